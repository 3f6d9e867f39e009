"""Calls that fail on every rank together or on none."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from .array_types import Floats
from .errors import InputError, SolverError

T = TypeVar("T")


def unbounded(comm: MPI.Comm) -> MPI.Comm:
    """Return the same ranks, for objects that grow with the mesh: MPI's 32-bit counts end a plain pickle at 2 GiB."""
    return pkl5.Intracomm(comm)


def collectively(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task that does not communicate. If it raises on any rank, raise on all."""
    if comm.size == 1:
        return task()
    failure = None
    try:
        result = task()
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        failure = error
    reports = comm.allgather(failure and _portable(failure))
    if failure is not None:
        raise failure
    for report in filter(None, reports):
        raise report
    return result


def on_root(comm: MPI.Comm, task: Callable[[], Any]) -> Any:
    """Run a task on rank 0 alone. The other ranks get None, or its error."""
    return collectively(comm, task if comm.rank == 0 else lambda: None)


def from_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0 alone, and give its result to all."""
    return unbounded(comm).bcast(on_root(comm, task))


def total(comm: MPI.Comm, *parts: Any) -> Floats:
    """Return the sum over the ranks of each number, in one reduction."""
    sums = np.array(parts, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, sums)
    return sums


def extremes(comm: MPI.Comm, values: Floats) -> tuple[Floats, Floats]:
    """Return the least and the greatest entry of each column over the ranks."""
    # NumPy is ten times slower down the rows of a narrow array.
    parts = (np.ascontiguousarray(values[rows].T) for rows in blocks(len(values)))
    greatest = np.max(
        [[-part.min(axis=1, initial=np.inf), part.max(axis=1, initial=-np.inf)] for part in parts], axis=0
    )
    comm.Allreduce(MPI.IN_PLACE, greatest, op=MPI.MAX)
    return -greatest[0], greatest[1]


def blocks(count: int, size: int = 2**15) -> list[slice]:
    """Return at least one slice, which together cover so many rows. Temporary arrays of that size stay in the cache."""
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def capped_mean(comm: MPI.Comm, values: Floats, weights: Floats, typical: Floats | float) -> Floats:
    """Return the weighted mean size of values over the ranks, each capped at four times `typical`.

    `values` are (sites,) or (sites, columns), and `weights` are like them.
    """
    sums = sum(np.vecdot(weights[rows].T, np.minimum(abs(values[rows]), 4 * typical).T) for rows in blocks(len(values)))
    sums, weight = total(comm, sums, weights.sum(axis=0))
    return sums / np.where(weight > 0, weight, 1.0)


def typical_size(comm: MPI.Comm, values: Floats, weights: Floats) -> Floats:
    """Return the mean that outliers do not move: `capped_mean`, repeated with its own result until that settles."""
    mean = capped_mean(comm, values, weights, np.inf)
    # Where most sizes are zero the cap would sink for ever.
    previous, floor = np.full_like(mean, np.inf), 1e-12 * mean
    while ((floor < mean) & (mean < 0.9 * previous)).any():
        previous, mean = mean, capped_mean(comm, values, weights, mean)
    return mean


def means_by_size(comm: MPI.Comm, sizes: Floats, weights: Floats, *arrays: Floats) -> list[Floats]:
    """Return for each entry of each array the capped mean of its column's entries of like `sizes`.

    The classes are a factor of two apart. A small one leans on the column as a whole, as if that had 20 entries there.
    """
    columns, classes = np.arange(sizes.shape[1]), 24
    relative = sizes / np.maximum(capped_mean(comm, sizes, weights, np.inf), np.finfo(float).tiny)
    places = np.log2(np.clip(relative, 2.0**-12, 2.0**11) * 2**12.4142).astype(int) + classes * columns

    def sums(values: Floats) -> Floats:
        return total(comm, np.bincount(places.ravel(), values.ravel(), classes * len(columns)))[0]

    counts, means = sums((weights > 0).astype(float)), []
    for values in arrays:
        whole = np.repeat(typical_size(comm, values, weights), classes)
        mean = np.full(len(whole), np.inf)
        for _ in range(5):
            mean = (sums(np.minimum(values, 4 * mean[places]) * (weights > 0)) + 20 * whole) / (counts + 20)
        means.append(np.maximum(mean[places], np.finfo(float).tiny))
    return means


def _portable(error: BaseException) -> BaseException:
    """Return an error like the given one that is sure to survive pickling."""
    for kind in (InputError, SolverError, KeyboardInterrupt, MemoryError):
        if isinstance(error, kind):
            return kind(str(error))
    return RuntimeError(f"another rank failed with {type(error).__name__}: {error}")
