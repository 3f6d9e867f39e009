"""Earlier results are kept, and killed runs continue."""

import os
import shlex
import signal
import subprocess
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from cli.command_line import AET, QUICK, aet, contents, disc_data, distance, refusal, sigma, summary
from support import command, outside_mpi, run

from aet_firedrake.api import folders
from aet_firedrake.io.mesh_writers import write_vtu
from aet_firedrake.io.meshes.read_mesh import read_mesh
from aet_firedrake.io.results.folder_claim import claim


@pytest.fixture(autouse=True)
def folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.vtu").write_bytes(disc_data())


def change_data():
    data = read_mesh("data.vtu")
    data.point_arrays["H1"][0] *= 1.001
    write_vtu("changed.vtu", data)


def test_finished_result_changes_only_when_asked():
    aet(f"reconstruct data.vtu {QUICK} --xdmf --resume -o out")
    Path("out/notes.txt").write_text("mine")
    finished = contents("out")
    assert "--resume or --overwrite" in refusal(f"reconstruct data.vtu {QUICK} -o out")
    assert "left as it is" in aet(f"reconstruct data.vtu {QUICK} --resume -o out").out
    assert contents("out") == finished
    change_data()
    assert "data" in refusal(f"reconstruct changed.vtu {QUICK} --resume -o out")
    assert "beta was 0.03 and is now 0.1" in refusal(f"reconstruct data.vtu {QUICK} --beta 0.1 --resume -o out")
    aet(f"reconstruct data.vtu {QUICK} --beta 0.1 --overwrite -o out")
    assert summary("out")["beta"] == 0.1
    assert set(os.listdir("out")) == {"notes.txt", "sigma.vtu", "sigma.png", "summary.json", "history.csv"}


def test_a_finished_result_gains_the_files_that_are_asked_for():
    aet(f"reconstruct data.vtu {QUICK} --refine 1 --pixels 9 -o direct")
    aet(f"reconstruct data.vtu {QUICK} --refine 1 --pixels 4 -o out")
    before = contents("out")
    said = aet("reconstruct data.vtu --beta 0.03 --iterations 3 --refine 1 --resume --pixels 9 --xdmf -o out")
    assert "now has report.html and sigma.xdmf and sigma.npz" in said.out and "misfit" not in said.err
    assert np.load("out/sigma.npz")["sigma"] == pytest.approx(np.load("direct/sigma.npz")["sigma"], nan_ok=True)
    assert [path.name for path in before if path.read_bytes() != before[path]] == ["sigma.npz"]


@pytest.mark.parametrize(
    "line", ["reconstruct data.vtu --overwrite", "reconstruct data.vtu --resume", "sweep data.vtu"]
)
def test_a_folder_in_use_is_refused(line):
    with claim(Path("out")):
        assert "another run is using out" in refusal(f"{line} -o out")


def test_demo_replaces_only_its_own_folder(monkeypatch):
    assert "there already" in refusal("demo -o .")
    aet("demo")
    assert summary("aet-demo")["converged"] and summary("aet-demo")["errors"]["relative_l1"] < 0.03
    Path("aet-demo/report.html").write_text("stale")
    monkeypatch.setattr(folders, "simulate", partial(folders.simulate, size=0.2))  # a coarse mesh will do from here
    aet("demo")
    assert Path("aet-demo/report.html").read_text() != "stale"
    aet("reconstruct aet-demo/data.vtu --beta 1 --iterations 0 --no-report --overwrite -o aet-demo")
    assert "there already" in refusal("demo")


def kill(line, ranks, moment, how):
    """Signal each rank of a real run soon after it prints `moment`. Returns its status and its last words."""
    words = command(*AET, *shlex.split(line), ranks=ranks)
    with subprocess.Popen(
        words,
        env=outside_mpi(),
        stderr=subprocess.PIPE,
        text=True,
        # A shell that starts the tests in the background has them ignore SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert any(moment in said for said in process.stderr)
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
        workers = [process.pid] if ranks == 1 else [int(pid) for pid in children.read_text().split()]
        # A pause makes the restart file due, so that it holds this moment rather than the start.
        os.kill(workers[0], signal.SIGSTOP)
        time.sleep(0.5)
        os.kill(workers[0], signal.SIGCONT)
        process.stderr.readline(), process.stderr.readline()
        for worker in workers:
            os.kill(worker, how)
        last_words = process.stderr.read()
    return process.returncode, last_words


@pytest.mark.parametrize(
    ("flags", "moment", "how", "ranks", "tolerance"),
    [
        ("", "iteration   7", signal.SIGINT, 1, 1e-3),
        ("--beta 0.03 --refine 1", "refinement 1, iteration   1", signal.SIGTERM, 2, 1e-3),
        ("--beta 0.03 --method paper", "iteration  10", signal.SIGKILL, 2, 5e-3),
    ],
    ids=["search", "refined", "paper"],
)
def test_killed_run_continues_on_other_ranks_to_the_same_result(flags, moment, how, ranks, tolerance):
    line = f"reconstruct data.vtu --no-report {flags}"
    aet(f"{line} -o whole")
    status, last_words = kill(f"{line} -o out", ranks, moment, how)
    assert status != 0 and "Traceback" not in last_words
    if how == signal.SIGINT:
        assert status == 130 and last_words.endswith("continue with --resume\n")
    assert Path("out/restart.h5").exists() and not Path("out/summary.json").exists()

    change_data()
    assert "--resume" in refusal(f"{line} -o out")
    assert "bounds was" in refusal(f"{line} --bounds 0.1 9 --resume -o out")
    assert "data" in refusal(f"{line.replace('data.vtu', 'changed.vtu')} --resume -o out")

    resume = f"{line} --resume -o out"
    said = run(*AET, *shlex.split(resume), ranks=2).stderr if ranks == 1 else aet(resume).err
    assert "iteration   0" not in said.splitlines()[0]
    assert distance(sigma("out"), sigma("whole")) < tolerance
    assert summary("out")["beta"] == pytest.approx(summary("whole")["beta"], rel=1e-3)
    assert set(os.listdir("out")) == set(os.listdir("whole"))
