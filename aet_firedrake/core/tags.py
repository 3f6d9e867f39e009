"""Regions and boundaries, by number or by name."""

import re
from collections.abc import Collection, Mapping

from .errors import InputError

_MOST_LISTED = 40


def find_tag(key: str | int, tags: Collection[int], names: Mapping[str, int], kind: str) -> int:
    """The tag that `key` means. `kind` is the word for it in an error, such as "region" or "boundary"."""
    text = str(key).strip()
    present = {int(tag) for tag in tags}
    if names.get(text) in present:
        return int(names[text])
    if re.fullmatch(r"[+-]?[0-9]{1,18}", text) and int(text) in present:
        return int(text)
    alike = {int(tag) for name, tag in names.items() if name.casefold() == text.casefold() and tag in present}
    if len(alike) == 1:
        return alike.pop()
    if not present:
        raise InputError(f"there is no {kind} {text!r}, since none is tagged; use a mesh with {kind} tags")
    raise InputError(f"there is no {kind} {text!r}; choose from {describe_tags(present, names)}")


def describe_tags(tags: Collection[int], names: Mapping[str, int]) -> str:
    """A list for messages: `1 (skull), 2`."""
    name_of = {tag: name for name, tag in names.items()}
    listed = [f"{tag} ({name_of[tag]})" if tag in name_of else str(tag) for tag in sorted(tags)[:_MOST_LISTED]]
    return ", ".join(listed) + (f" and {len(tags) - len(listed)} more" if len(tags) > len(listed) else "")
