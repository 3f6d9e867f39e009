"""Room for a new mesh: those that cannot fit are refused, and old ones are freed."""

import gc
import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from .errors import InputError
from .limits import check_cell_count

# Less than any run takes, so that none that would fit is refused.
_LEAST_BYTES_PER_CELL = 2000
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_CELLS_WORTH_FREEING = 10_000
_cells_since_freeing = 0.0


def free_dropped_meshes(new_cells: float) -> None:
    """Firedrake's meshes hold reference cycles, which Python leaves for dozens of meshes, however large."""
    global _cells_since_freeing
    if _cells_since_freeing > _CELLS_WORTH_FREEING:
        gc.collect()
        _cells_since_freeing = 0
    _cells_since_freeing += new_cells


def check_memory(comm: MPI.Comm, cells: float, cause: str, remedy: str) -> None:
    """Refuse cells past the fixed limit, or past the memory. Call it on every rank."""
    check_cell_count(cells, cause, remedy)
    needed, at_hand = cells * _LEAST_BYTES_PER_CELL, memory_at_hand(comm)
    if needed > at_hand:
        raise InputError(
            f"{cause} gives {cells:.3g} cells, which need at least {needed / 1e9:.3g} GB of memory where there are "
            f"{at_hand / 1e9:.3g} GB; {remedy}, or use more machines"
        )


def memory_at_hand(comm: MPI.Comm) -> int:
    """In bytes, summed over the machines that the ranks run on."""
    here = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):  # no such file, or "max"
        here = min(here, int(_CONTAINER_LIMIT.read_text()))
    return sum(dict(comm.allgather((MPI.Get_processor_name(), here))).values())
