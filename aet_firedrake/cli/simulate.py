"""aet simulate"""

import os
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.parallel import on_root
from ..files.results import check_outputs, with_companions
from ..simulation import simulate
from .console import say, show
from .inputs import WORLD, experiment_from


def run(flags: Namespace) -> None:
    experiment, output = experiment_from(flags), flags.output
    if output.suffix.lower() != ".vtu":
        raise InputError(f"the output {output} would be a VTU file; give a name that ends in .vtu")
    inputs = with_companions([Path(name) for name in (flags.mesh, flags.phantom) if name and os.path.isfile(name)])
    remedy = "give --overwrite, or choose another name"
    on_root(
        WORLD, lambda: check_outputs(output.parent, [output.name], inputs, may_replace=flags.overwrite, remedy=remedy)
    )
    electrodes: Any = experiment.electrodes
    if flags.mesh in (None, "disc", "ball") and electrodes and flags.electrodes.strip().isdecimal():
        electrodes = int(flags.electrodes)
    dataset = simulate(
        flags.phantom,
        experiment.drives,
        mesh=flags.mesh,
        size=flags.size,
        conductivity=_conductivities(flags.conductivity),
        noise=flags.noise,
        impulsive=flags.impulsive,
        seed=flags.seed,
        boundary=experiment.boundary,
        electrodes=electrodes,
        contact_impedance=experiment.contact_impedance,
        blur=experiment.blur,
        length_unit=experiment.length_unit,
    )
    for note in dataset._notes:
        say(note)
    dataset.write(output)
    show(f"Wrote {output}. Next: aet reconstruct {shlex.quote(str(output))} -o out")


def _conductivities(entries: list[str]) -> dict[str | int, float]:
    values: dict[str | int, float] = {}
    for entry in entries:
        region, _, text = (part.strip() for part in entry.rpartition("="))
        try:
            value = float(text)
        except ValueError:
            region = ""
        if not region or region in values:
            raise InputError(f"cannot use --conductivity {entry!r}; write REGION=VALUE, once for each region")
        values[region] = value
    return values
