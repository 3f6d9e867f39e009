import sys

import pytest
from mpi4py import MPI

del sys.argv[1:]  # or PETSc takes pytest's flags for its own options


@pytest.fixture
def common_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)
