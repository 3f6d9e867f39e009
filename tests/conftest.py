import pytest
from mpi4py import MPI


@pytest.fixture
def common_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)
