"""What a user waits for besides the optimisation, as three ratios of whole commands on one core.

Start this without mpiexec, on a machine that is otherwise idle. It takes about 15 minutes.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import meshio
import numpy as np
from common import arguments, report_table
from spread import median_and_range

REPEATS = 3
BODIES = {"disc": ("--phantom shapes", 0.0236, "triangle"), "ball": ("--phantom spheres", 0.04, "tetra")}
# What any Firedrake program must do before it can solve on a mesh that it has as arrays.
BARE_FIREDRAKE = """
import firedrake as fd, firedrake.adjoint, numpy as np
arrays = np.load("mesh.npz")
points, cells = arrays["points"], arrays["cells"]
mesh = fd.Mesh(fd.mesh.plex_from_cell_list(points.shape[1], cells, points, fd.COMM_WORLD))
fd.Function(fd.FunctionSpace(mesh, "CG", 1)).dat.data, mesh.coordinates.dat.data
"""
# Other numbers, sizes and noise than those with which the install compiles its kernels.
FIRST_RUNS = {
    "currents, disc": "--phantom head --current 2*x --current 0.5*y --current '(x+y)/sqrt(3)'",
    "voltages, disc": "--phantom head --voltage x --voltage y --voltage '(x+y)/sqrt(5)'",
    "electrodes, disc": "--phantom shapes --electrodes 16 --contact-impedance 0.02 "
    "--current 1=2,9=-2 --current 5=2,13=-2 --current 3=2,11=-2",
    "currents, ball": "--phantom spheres",
}
CACHES = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")


def seconds(command, folder, caches=None):
    # A copy of the environment lacks what this process's MPI has put there.
    environment = os.environ | ({name: str(caches / name) for name in CACHES} if caches else {})
    started = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return time.perf_counter() - started


def aet(line, folder, caches=None):
    return seconds([sys.executable, "-m", "aet_firedrake", *shlex.split(line), "--overwrite"], folder, caches)


def row(name, above, below):
    ratios = np.divide(above, below)
    return name, median_and_range(above, ".1f"), median_and_range(below, ".1f"), median_and_range(ratios, ".2f")


def whole_commands(name, folder, is_quick):
    phantom, size, kind = BODIES[name]
    simulate = f"simulate {phantom} --noise 0.01 -o data.vtu --size"
    aet(f"{simulate} 0.3", folder)
    aet("reconstruct data.vtu -o out", folder)  # so that all is compiled
    runs = []
    for _ in range(REPEATS):  # in turns, so that a drift of the machine falls on all alike
        simulating = aet(f"{simulate} {0.3 if is_quick else size}", folder)
        mesh = meshio.read(folder / "data.vtu")
        cells = mesh.cells_dict[kind]
        np.savez(folder / "mesh.npz", points=mesh.points[:, : cells.shape[1] - 1], cells=cells)
        whole = aet("reconstruct data.vtu -o out", folder)
        outside = whole - json.loads((folder / "out" / "summary.json").read_text())["seconds"]
        runs.append((outside, seconds([sys.executable, "-c", BARE_FIREDRAKE], folder), simulating, whole))
    outside, bare, simulating, whole = zip(*runs, strict=True)
    return [
        row(f"outside the optimisation, over bare Firedrake: {name}", outside, bare),
        row(f"simulate, over reconstruct: {name}", simulating, whole),
    ]


def first_runs(folder):
    """Each begins with a copy of the caches as the install leaves them."""
    installed, caches, rows = folder / "installed", folder / "caches", []
    seconds([Path(__file__).parents[1] / "scripts" / "compile-kernels"], folder, installed)
    for name, flags in FIRST_RUNS.items():
        aet(f"simulate {flags} --noise 0.02 -o data.vtu", folder)
        runs = []
        for _ in range(REPEATS):
            shutil.copytree(installed, caches)
            runs.append([aet("reconstruct data.vtu -o out", folder, caches) for _ in ("first", "later")])
            shutil.rmtree(caches)
        rows.append(row(f"first run, over a later one: {name}", *zip(*runs, strict=True)))
    return rows


def main():
    parts = [*BODIES, "first"]
    flags = arguments(
        ("--only", {"nargs": "+", "choices": parts, "default": parts}),
        ("--quick", {"action": "store_true", "help": "tiny meshes, to see that this runs"}),
    )
    rows = []
    for name in flags.only:
        with tempfile.TemporaryDirectory() as folder:
            rows += first_runs(Path(folder)) if name == "first" else whole_commands(name, Path(folder), flags.quick)
    report_table(("measure", "seconds", "over seconds", "ratio"), rows)


if __name__ == "__main__":
    main()
