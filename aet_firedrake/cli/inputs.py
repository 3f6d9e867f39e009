"""Flags that several commands share, as the library's arguments."""

import re
from argparse import Namespace
from typing import Any

from .. import H1, L1, L2, TV, Dataset, InputError, PowerDensity, Voltage, read
from .console import busy, say
from .flag_names import with_flags


def experiment_from(flags: Namespace, *, may_count: bool = True) -> dict[str, Any]:
    """The arguments that `simulate` and `Dataset.model` share."""
    electrodes = None if flags.electrodes is None else [name.strip() for name in flags.electrodes.split(",")]
    # A lone number is a count, since no current can flow through one electrode alone.
    is_count = may_count and re.fullmatch(r"\s*[0-9]{1,9}\s*", flags.electrodes or "")
    return {
        "drives": [Voltage(text) if kind == "voltage" else text for kind, text in flags.drives or ()] or None,
        "boundary": flags.boundary,
        "electrodes": int(flags.electrodes) if is_count else electrodes,
        "contact_impedance": flags.contact_impedance,
        "blur": flags.blur,
    }


class Inversion:
    """The `model`, the `data` and the other `options` that `reconstruct_into` and `sweep` share."""

    def __init__(self, flags: Namespace) -> None:
        with busy("reading the data; a first run also compiles kernels"):
            dataset = read(
                flags.data, mesh=flags.mesh, arrays=flags.arrays, extent=flags.extent, length_unit=flags.length_unit
            )
            self.data = dataset.signals or dataset.samples or dataset.data
            self.model = _model(flags, dataset)
        self._early = [*dataset.notes, *(f"warning: {warning}" for warning in dataset.warnings)]
        self._said: set[str] = set()
        self.options: dict[str, Any] = {
            "bounds": flags.bounds and tuple(flags.bounds),
            "misfit": L1() if flags.misfit == "l1" else L2(),
            "regulariser": TV() if flags.regulariser == "tv" else H1(),
            "iterations": flags.iterations,
            "refine": flags.refine,
            "sharpen": flags.sharpen,
            "window": flags.window,
            "first_guess": flags.sigma0,
            "std": dataset.samples_std if dataset.samples else dataset.std,
            "length_unit": dataset.length_unit,
            "overwrite": flags.overwrite,
            "progress": True,
            # Only once the run is under way, so that bad input gets its one line and no other.
            "callback": lambda row, control: self.say_once(self._early),
        }

    def say_once(self, lines: list[str]) -> None:
        for line in map(with_flags, lines):
            if line not in self._said:
                self._said.add(line)
                say(line)


def _model(flags: Namespace, dataset: Dataset) -> PowerDensity:
    if not (dataset.signals or dataset.data) and flags.electrode_voltages is None:
        fault = f"{flags.data[0]} is a mesh with no data" if flags.data else "no data file is given"
        raise InputError(f"{fault}; name a file of data, or give --electrode-voltages")
    names = "electrode_voltages", "reference_voltages", "unknown_scale", "boundary_conductivity"
    model = dataset.model(**experiment_from(flags), **{name: getattr(flags, name) for name in names})
    if dataset.signals and len(model.drives) != (count := len(dataset.signals.values)):
        raise InputError(f"the signals are of {count} drives, not {len(model.drives)}; give `drives=` for each")
    if flags.drives and dataset.data and len(model.drives) != len(dataset.data):
        raise InputError(
            f"the data have {len(dataset.data)} power densities but {len(model.drives)} drives were given; give one "
            "--current or --voltage for each, in order, or choose among the arrays with --arrays"
        )
    return model
