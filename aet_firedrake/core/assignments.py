"""Numbers given by name, as NAME=VALUE."""

from collections.abc import Iterable

from .errors import InputError


def parse_assignments(entries: Iterable[str], source: str, form: str) -> dict[str | int, float]:
    """`source` and `form` are for the error, such as "--conductivity" and "REGION=VALUE"."""
    values: dict[str | int, float] = {}
    for entry in entries:
        name, _, text = (part.strip() for part in entry.rpartition("="))
        try:
            value = float(text)
        except ValueError:
            name = ""
        if not name or name in values:
            raise InputError(f"cannot use {entry.strip()[:60]!r} in {source}; write each {form} once")
        values[name] = value
    return values
