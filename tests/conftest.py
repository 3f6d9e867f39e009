import gc
import sys
from copy import deepcopy

import pytest
from mpi4py import MPI

from aet_firedrake.synthetic import bodies

del sys.argv[1:]  # or PETSc takes pytest's flags for its own options


def pytest_collection_finish():
    """The modules' objects live until the end, and searching them makes every later collection slow."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def common_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)


meshes, mesh_with_gmsh = {}, bodies._meshed


@pytest.fixture(autouse=True)
def each_mesh_once(request, monkeypatch):
    """Gmsh takes a process for each body, and the tests of other things ask for the same few many times."""

    def meshed(body):
        if repr(body) not in meshes:
            meshes[repr(body)] = mesh_with_gmsh(body)
        return deepcopy(meshes[repr(body)])

    if request.path.parent.name != "synthetic":
        monkeypatch.setattr(bodies, "_meshed", meshed)


@pytest.fixture
def multigrid_on_any_mesh(monkeypatch):
    for name in ("LARGEST_FACTORISED", "LARGEST_FACTORISED_IN_PARALLEL", "LARGEST_FACTORISED_FOR_MANY_LOADS"):
        monkeypatch.setattr(f"aet_firedrake.tape.solver_options.{name}", dict.fromkeys((1, 2, 3), 0))
