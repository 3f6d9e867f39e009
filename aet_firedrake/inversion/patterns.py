"""Test patterns over a set of points, which are the same in any units and on any number of ranks."""

from collections.abc import Iterator
from itertools import count

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from ..core.array_types import Floats, Indices
from ..core.parallel import extremes


def in_unit_box(comm: MPI.Comm, positions: Floats) -> Floats:
    """Return the points in the unit box. All axes shrink alike, since points on a line have no width across it."""
    low, high = extremes(comm, positions)
    shifted = positions - low
    return np.divide(shifted, (high - low).max() or 1.0, out=shifted)


def random_numbers(comm: MPI.Comm, positions: Floats, draw: int = 0) -> Floats:
    """Return a number in [0, 1) for each point, as if random."""
    return _drawn(_seeds(comm, positions), draw)


def noise(comm: MPI.Comm, positions: Floats, components: int, first_draw: int = 0) -> Floats:
    """Return (points, components) numbers between -1 and 1."""
    return next(noises(comm, positions, components, first_draw))


def noises(comm: MPI.Comm, positions: Floats, components: int, first_draw: int = 0) -> Iterator[Floats]:
    """Yield ever new `noise`."""
    seeds = _seeds(comm, positions)[:, None]
    return (2 * _drawn(seeds, draw + np.arange(components)) - 1 for draw in count(first_draw, components))


def wave(comm: MPI.Comm, positions: Floats, components: int, number: float = 0) -> Floats:
    """Return (points, components) values of oblique sine waves, which get shorter as `number` grows."""
    numbers = number + np.arange(components) / components
    vectors = numbers + np.array([3.1, 4.7, 2.3])[: positions.shape[1], None]
    phases = in_unit_box(comm, positions) @ vectors
    phases += numbers + 1
    return np.sin(phases, out=phases)


def patches(comm: MPI.Comm, positions: Floats, components: int, across: float, seed: int) -> Floats:
    """Return (points, components) values that are constant on random patches, about so many `across` the domain.

    The patches are Voronoi cells, and their values are standard normal.
    """
    generator, count = np.random.Generator(np.random.Philox(key=seed)), round(across ** positions.shape[1])
    nearest = KDTree(generator.random((count, positions.shape[1]))).query(in_unit_box(comm, positions))[1]
    return generator.standard_normal((count, components))[nearest]


def _seeds(comm: MPI.Comm, positions: Floats) -> Floats:
    """Continuous in the position, so that rounding moves no number far; curved, so that no grid resonates."""
    scaled = in_unit_box(comm, positions) + np.sqrt([2, 3, 5][: positions.shape[1]])
    return scaled**2 @ np.sqrt([7, 11, 13][: positions.shape[1]])


def _drawn(seeds: Floats, draws: Indices | int) -> Floats:
    numbers = seeds * (331 + 97 * draws)
    numbers -= np.floor(numbers)
    return numbers
