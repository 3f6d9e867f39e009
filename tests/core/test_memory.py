from pathlib import Path

import pytest
from mpi4py import MPI

import aet_firedrake as aet
from aet_firedrake.core import memory


@pytest.fixture
def container_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_CONTAINER_LIMIT", tmp_path / "memory.max")
    return tmp_path / "memory.max"


@pytest.mark.parallel([1, 2])
@pytest.mark.skipif(not Path("/proc/meminfo").exists(), reason="needs Linux")
def test_a_machine_counts_once_however_many_ranks(container_limit):
    container_limit.write_text("max\n")
    kilobytes = int(Path("/proc/meminfo").read_text().split()[1])
    assert memory.memory_at_hand(MPI.COMM_WORLD) == pytest.approx(1024 * kilobytes, rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_what_cannot_fit_is_refused_before_it_is_made(container_limit):
    container_limit.write_text("100000000\n")
    dataset = aet.simulate("shapes", size=0.3)
    with pytest.raises(aet.InputError, match=r"refining 5 times .* where there are 0\.1 GB"):
        aet.reconstruct(dataset.model(), dataset.data, refine=5)
    with pytest.raises(aet.InputError, match="memory.*choose a larger size"):
        aet.simulate("shapes", size=0.01)
