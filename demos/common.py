"""What all demos share: their two flags, and printing, drawing and saving from rank 0 only."""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

import aet_firedrake as aet

plt.switch_backend("Agg")  # the demos write files, and need no display


def options():
    """The flags: `quick` asks for a tiny problem, and `output` is the folder for figures."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--quick", action="store_true", help="run at a tiny size, as the tests do")
    parser.add_argument("-o", "--output", type=Path, default="figures", metavar="DIR", help="default: figures")
    for flag in ("--quick", "-o", "--output"):
        PETSc.Options().delValue(flag)  # PETSc reads the command line too, and would warn of these at exit
    return parser.parse_args()


def report(text):
    """Print once, however many ranks there are."""
    if COMM_WORLD.rank == 0:
        print(text, flush=True)


def report_table(header, rows):
    """Print a Markdown table."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    report("\n".join(["", *lines, ""]))


def field_grid(rows, limits, label="conductivity σ", windows=None):
    """A figure of fields on one colour scale. Each row is a dict from titles to fields, and may have a window."""
    size = (2.3 * len(rows[0]) + 0.9, 2.4 * len(rows) + 0.3)
    figure, grid = plt.subplots(len(rows), len(rows[0]), figsize=size, squeeze=False, layout="constrained")
    for row, row_axes, window in zip(rows, grid, windows or [None] * len(rows), strict=True):
        for (title, field), axes in zip(row.items(), row_axes, strict=True):
            image = aet.plot(field, axes, limits=limits, window=window)
            axes.set_title(title, fontsize=10)
            axes.label_outer()
    if image is not None:  # only rank 0 draws
        figure.colorbar(image, ax=grid, label=label, aspect=15 * len(rows), extend="both")
    return figure


def save(figure, options, name):
    """Write the figure as `name`.png in the output folder, and close it."""
    if COMM_WORLD.rank == 0:
        path = (options.output / name).with_suffix(".png")
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=50 if options.quick else 150, bbox_inches="tight")
        report(f"Wrote {path}")
    plt.close(figure)
