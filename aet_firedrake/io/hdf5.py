"""Opening and writing HDF5 files, also on file systems without locks, as many clusters have."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from math import prod
from operator import call
from pathlib import Path
from typing import TypeVar

import h5py
import numpy as np
from mpi4py import MPI

from ..core.parallel import collectively, from_root, on_root
from .atomic import atomic_path, cannot_write

T = TypeVar("T")


def open_hdf5(path: Path, mode: str = "r") -> h5py.File:
    # The default comes first, since HDF5 refuses to open with other locking a file that the caller has open.
    try:
        return h5py.File(path, mode)
    except OSError as error:
        if "lock file" not in str(error):
            raise
        return h5py.File(path, mode, locking=False)


def write_in_parallel(
    path: Path,
    comm: MPI.Comm,
    header: str,
    arrays: Mapping[str, np.ndarray],
    attributes: Mapping[str, Mapping[str, np.generic]] | None = None,
    finish: Callable[[Callable[[], None]], object] = call,
) -> None:
    """Rank 0 lays the file out, and then each rank writes its own rows into the gaps, so no array is gathered.

    On rank 0, `finish` is given the task that waits for the disk and then renames the file.
    """
    counts = np.array(comm.allgather([len(values) for values in arrays.values()]))
    kinds = {name: "<f8" if values.dtype.kind == "f" else "<i8" for name, values in arrays.items()}

    def lay_out() -> tuple[Path, list[int]]:
        temporary, early = renaming.enter_context(atomic_path(path)), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        with open_hdf5(temporary, "w") as file:
            file["header"] = np.frombuffer(header.encode(), dtype=np.uint8)
            for (name, values), rows in zip(arrays.items(), counts.sum(axis=0), strict=True):
                file.create_dataset(name, (rows, *values.shape[1:]), kinds[name], dcpl=early, fill_time="never")
                file[name].attrs.update((attributes or {}).get(name, {}))
            return temporary, [file[name].id.get_offset() or 0 for name in arrays]

    def write_rows() -> None:
        with open(temporary, "r+b") as file:
            for name, offset, before in zip(arrays, offsets, counts[: comm.rank].sum(axis=0), strict=True):
                file.seek(offset + 8 * int(before) * prod(arrays[name].shape[1:]))
                file.write(np.ascontiguousarray(arrays[name], dtype=kinds[name]).ravel().data)
            if MPI.Get_processor_name() != machine:  # rank 0 flushes all that its own machine wrote
                file.flush()
                os.fsync(file.fileno())

    def checked(task: Callable[[], T]) -> T:
        try:
            return task()
        except OSError as error:
            raise cannot_write(path, error) from error

    machine = comm.bcast(MPI.Get_processor_name())
    with ExitStack() as renaming:
        temporary, offsets = from_root(comm, lambda: checked(lay_out))
        collectively(comm, lambda: checked(write_rows))
        on_root(comm, lambda: finish(renaming.pop_all().close))
