"""Flags that several commands share, as the library's objects."""

from argparse import Namespace
from typing import Any

from mpi4py import MPI

from ..core.expressions import Expression
from ..core.parallel import on_root
from ..core.refinement import check_refinement
from ..core.symbolic import symbolic
from ..dataset import Dataset
from ..files.data import read_data
from ..inversion.penalties import H1, L1, L2, TV
from ..inversion.settings import Settings
from ..physics.experiment import Experiment, Voltage, parse_current

WORLD = MPI.COMM_WORLD


def experiment_from(flags: Namespace) -> Experiment:
    drives = [Voltage(text) if kind == "voltage" else parse_current(text) for kind, text in flags.drives or ()]
    electrodes = None if flags.electrodes is None else tuple(name.strip() for name in flags.electrodes.split(","))
    return Experiment(
        tuple(drives) or None, flags.boundary, electrodes, flags.contact_impedance, flags.blur, flags.length_unit
    )


def settings_from(flags: Namespace) -> Settings:
    if flags.window is not None:
        Expression(flags.window)
    check_refinement(0, 2, flags.refine)
    return Settings(
        bounds=flags.bounds and tuple(flags.bounds),
        misfit=L1() if flags.misfit == "l1" else L2(),
        regulariser=TV() if flags.regulariser == "tv" else H1(),
        iterations=flags.iterations,
        refine=flags.refine,
    )


def dataset_from(flags: Namespace) -> Dataset:
    experiment = experiment_from(flags)
    whole = on_root(WORLD, lambda: read_data(flags.data, flags.mesh, flags.arrays, flags.extent))
    on_root(WORLD, lambda: check_refinement(len(whole.cells), whole.dimension, flags.refine))
    return Dataset(whole, experiment, WORLD)


def window_from(flags: Namespace, dataset: Dataset) -> Any:
    """The flag is in the file's unit, and the mesh in metres."""
    unit = dataset._experiment.metres
    return flags.window if flags.window is None or unit == 1 else symbolic(flags.window, dataset.mesh, unit)
