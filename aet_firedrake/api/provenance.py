"""What a reconstruction was given, in the words that its summary, its restart file and its warnings use."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

from firedrake import Function
from firedrake.mesh import MeshGeometry

from ..core.parallel import total
from ..core.recording import Signals, digest_of
from ..inversion.settings import as_list
from ..mesh.symbolic import symbolic
from ..physics.experiment import Experiment, describe
from ..physics.power_density import PowerDensity
from .origins import SETUPS, SOURCES, Source, fingerprint, known_global_mesh, model_mesh

#: Stands in the settings for what has no text, and so cannot be compared.
OPAQUE = "given in Python"
_COORDINATE = re.compile(r"\b[xyz]\b", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Provenance:
    """`settings` are all that must be the same for a run to resume. `summary` is that of a result read back."""

    source: Source = field(default_factory=Source)
    settings: Mapping[str, Any] = field(default_factory=dict)
    is_conductivity: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    restart: Path | None = None
    summary: Mapping[str, Any] | None = None
    signal_axes: Mapping[str, Any] | None = None  # if the data are signals, any `times` and `transducers`
    electrodes: Sequence[int] = ()  # Firedrake's tags
    beta_rule: str | None = None
    use: Function | None = None  # like the result's data: each value's `Use`, if any was set aside

    def drive_labels(self, count: int) -> list[str]:
        drives = Experiment.from_json({"drives": self.settings.get("drives", ())}).drives or ()
        return [describe(drive) for drive in drives] if len(drives) == count else [""] * count


@dataclass(frozen=True)
class Restart:
    """A restart file's path, with the settings by which the file is known. `afresh` replaces it."""

    path: Path
    settings: Mapping[str, Any]
    afresh: bool

    def __fspath__(self) -> str:
        return str(self.path)


def trace(
    model: object,
    data: object,
    settings: Mapping[str, Any],
    *,
    window: object = None,
    first_guess: object = None,
    length_unit: str | None = None,
    std: object = None,
) -> Provenance:
    """The arguments are those of `reconstruct`, which has yet to check them."""
    mesh, fields = model_mesh(model), _functions(data)
    signals = signals_among(data)
    source = SOURCES.get(signals or [*fields, mesh.coordinates][0]) or SOURCES.get(mesh.coordinates) or Source()
    setup = SETUPS.get(model) if isinstance(model, PowerDensity) else None
    if setup and not data:
        source = replace(source, truth=setup.truth)
    named = {**settings, "window": _as_text(window), "sigma0": _as_text(first_guess)}
    unit = (known := known_global_mesh(mesh)) and known.length_unit
    named |= {**setup.experiment.to_json(), **setup.settings} if setup else {"model": OPAQUE, "length_unit": unit}
    named |= {
        "data": _content_hash(fields) if data else source.content_hash,
        "std": _content_hash(_functions(std)) if _functions(std) else _as_text(std),
    }

    if signals and not fields and digest_of(signals) == source.fingerprint:
        named["data"] = source.content_hash

    warnings = [*source.warnings, *(setup.warnings if setup else ())]
    if unit not in (None, "m"):
        if not setup and any(map(_COORDINATE.search, getattr(model, "texts", ()))):
            warnings.append(
                f"The dataset's lengths are in {unit}, but PowerDensity read x, y and z in metres, so the level of σ "
                f"may be wrong. dataset.model(drives) reads them in {unit}, as the command line does."
            )
        for name, text in (("window", window), ("first_guess", first_guess)):
            if isinstance(text, str) and _COORDINATE.search(text) and length_unit is None:
                warnings.append(
                    f"The dataset's lengths are in {unit}, but `{name}=` was read in metres. "
                    f'Say which is meant with `length_unit="{unit}"` or `length_unit="m"`.'
                )
    if isinstance(window, str) or isinstance(first_guess, str):
        named["text_unit"] = length_unit or "m"
    notes = (*source.notes, *(setup.notes if setup else ()))
    axes = {"times": signals.times, "transducers": signals.transducers} if signals else None
    given = Provenance(source, named, notes=notes, warnings=tuple(warnings), signal_axes=axes)
    if isinstance(model, PowerDensity):
        return replace(given, is_conductivity=True, electrodes=model.electrodes)
    return given


def signals_among(data: object) -> Signals | None:
    first = data[0] if isinstance(data, list | tuple) and data else data
    return first if isinstance(first, Signals) else None


def in_metres(text: Any, mesh: MeshGeometry, length_unit: str | None) -> Any:
    """Text whose x, y and z are in another unit becomes UFL. Anything else stays as it is."""
    metres = Experiment(length_unit=length_unit).metres
    return symbolic(text, mesh, metres) if isinstance(text, str) and metres != 1 else text


def _functions(given: object) -> list[Function]:
    return [one for one in as_list(given) if isinstance(one, Function)]


def _content_hash(fields: Sequence[Function]) -> str | None:
    """That of the dataset, if these are all its data, or all their deviations, and unedited."""
    source = SOURCES.get(fields[0]) if fields else None
    is_edited = source is None or total(fields[0].comm, fingerprint(fields) != source.fingerprint)[0]
    return source.content_hash if source and not is_edited else OPAQUE


def _as_text(value: object) -> str | float | None:
    if isinstance(value, Real):
        return float(value)
    return value if value is None or isinstance(value, str) else OPAQUE
