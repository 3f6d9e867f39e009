"""Run every experiment of the paper, and draw all its figures."""

import runpy
from pathlib import Path

from setting import options, report

EXPERIMENTS = [
    "overview",
    "phantoms",
    "power_densities",
    "convergence",
    "reconstructions",
    "windows",
    "mesh_convergence",
]

options()  # answers --help; each script reads the same flags for itself
for name in EXPERIMENTS:
    report(f"\n## {name}.py")
    # In this process, so that the scripts share their simulated data.
    runpy.run_path(str(Path(__file__).with_name(f"{name}.py")), run_name="__main__")
