"""What the fit cannot notice is said: units, and settings that come from a file or replace a file's."""

import io
import re
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from cli.command_line import QUICK, disc_data, sigma, summary
from cli.command_line import aet as command
from firedrake import SpatialCoordinate

import aet_firedrake as aet
from aet_firedrake.io.mesh_writers import write_vtu
from aet_firedrake.io.meshes.read_mesh import read_mesh

CURRENTS = "--current x --current y --current '(x+y)/sqrt(2)'"


@pytest.fixture(autouse=True)
def folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.vtu").write_bytes(disc_data())


def remembering(path, version=2, **experiment):
    data = read_mesh("data.vtu")
    changes = {"experiment": data.metadata["experiment"] | experiment, "experiment_format": version}
    write_vtu(path, replace(data, metadata=data.metadata | changes))


def test_text_in_metres_on_a_file_in_millimetres_is_warned_of():
    dataset = aet.read("data.vtu", length_unit="mm")

    def warned(model, **options):
        result = aet.reconstruct(model, dataset.data, beta=1, iterations=0, **options)
        return any("lengths are in mm" in warning for warning in result.warnings), result

    assert warned(aet.PowerDensity(dataset.mesh, ["x", "y", "(x+y)/sqrt(2)"]))[0]
    x, y = SpatialCoordinate(dataset.mesh)
    assert not warned(aet.PowerDensity(dataset.mesh, [x, y, x + y]))[0]
    assert warned(dataset.model(), window="x < 0.5")[0]
    is_warned, result = warned(dataset.model(), window="x < 0.5", length_unit="mm")
    assert not is_warned
    assert np.array_equal(np.isnan(result.data.dat.data_ro[:, 0]), dataset.mesh.coordinates.dat.data_ro[:, 0] >= 5e-4)


def test_the_range_the_units_and_overrides_are_told_everywhere():
    remembering("cm.vtu", length_unit="cm", blur=0.3)
    said = command("reconstruct cm.vtu --length-unit m --blur 0 --beta 0.03 --iterations 2 -o out")
    low, high = re.search(r"runs from (\S+) to (\S+) S/m, with lengths taken to be in m\.", said.out).groups()
    assert [float(low), float(high)] == pytest.approx([sigma("out").min(), sigma("out").max()], rel=1e-3)
    page = Path("out/report.html").read_text()
    assert "S/m" in page and "W/m³" in page
    for note in ("--length-unit gives m, which overrides the cm", "--blur gives 0, which overrides the 0.3"):
        assert said.err.count(note) == 1 and note in page and note in " ".join(summary("out")["notes"])


def test_a_mesh_file_lends_its_experiment_only_when_no_drive_is_given():
    remembering("blurred.vtu", blur=0.3)
    np.savez("H.npz", **{name: values for name, values in meshio.read("data.vtu").point_data.items() if name[0] == "H"})
    said = command(f"reconstruct H.npz --mesh blurred.vtu {CURRENTS} {QUICK} -o given")
    assert summary("given")["settings"]["blur"] is None and "blur that blurred.vtu remembers is not used" in said.err
    said = command(f"reconstruct H.npz --mesh blurred.vtu {QUICK} --iterations 0 -o lent")
    assert summary("lent")["settings"]["blur"] == 0.3 and "the one that blurred.vtu remembers" in said.err


def test_electrodes_without_effect_are_told_of():
    assert "only name parts" in command("simulate --size 0.3 --phantom 1 --electrodes 4 -o named.vtu").err
    assert "has no effect" in command(f"reconstruct data.vtu --contact-impedance 1 {QUICK} -o out").err
    remembering("old.vtu", version=1, electrodes=["1"], contact_impedance=1.0)
    assert "are left out" in command(f"reconstruct old.vtu {QUICK} -o old").err
    assert sigma("old") == pytest.approx(sigma("out"))


def test_electrode_drives_may_be_text():
    setup = {"size": 0.3, "electrodes": 4, "contact_impedance": 0.1}
    typed, given = (aet.simulate("2", [drive], **setup) for drive in ("electrode_1=1, 3=-1", {1: 1, 3: -1}))
    assert np.array_equal(typed.data[0].dat.data_ro, given.data[0].dat.data_ro)


def test_progress_is_shown_on_request_and_names_the_search_for_beta(capfd):
    dataset = aet.read("data.vtu")
    aet.reconstruct(dataset.model(), dataset.data, iterations=1)
    assert capfd.readouterr() == ("", "")
    result = aet.reconstruct(dataset.model(), dataset.data, progress=True)
    lines = [line for line in capfd.readouterr().err.splitlines() if "iteration" in line]
    assert len(lines) == len(result.history)
    assert lines[0].startswith("choosing β, trial 1, iteration") and lines[-1].startswith("iteration")


def test_progress_tells_of_the_refits_that_look_for_a_cause(capfd):
    dataset = aet.simulate("shapes", size=0.15)
    aet.reconstruct(dataset.model(), dataset.data[::-1], beta=0.05, iterations=3, progress=True)
    assert "fitting again to find the cause" in capfd.readouterr().err.splitlines()[-1]


def test_a_narrow_terminal_is_left_with_nothing_of_the_progress(monkeypatch):
    for name, value in {"TTY_COMPATIBLE": "1", "TTY_INTERACTIVE": "1", "TERM": "xterm", "COLUMNS": "30"}.items():
        monkeypatch.setenv(name, value)
    dataset = aet.read("data.vtu")
    with redirect_stderr(io.StringIO()) as terminal:
        aet.reconstruct(dataset.model(), dataset.data, beta=0.03, iterations=2, progress=True)
    screen, row = {}, 0
    for piece in re.split(r"(\x1b\[[?0-9]*[A-Za-z]|\n|\r)", terminal.getvalue()):
        row += (piece == "\n") - (piece == "\x1b[1A")
        if piece == "\x1b[2K":
            screen[row] = ""
        elif piece.isprintable():
            screen[row] = screen.get(row, "") + piece
            assert len(screen[row]) <= 30
    assert "iteration   2" in terminal.getvalue() and not "".join(screen.values())
