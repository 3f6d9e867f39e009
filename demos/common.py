"""What all demos share: their two flags, and printing and saving from rank 0 only."""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import COMM_WORLD

plt.switch_backend("Agg")  # the demos write files, and need no display


def options():
    """The flags: `quick` asks for a tiny problem, and `output` is the folder for figures."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--quick", action="store_true", help="run at a tiny size, as the tests do")
    parser.add_argument("-o", "--output", type=Path, default="figures", metavar="DIR", help="default: figures")
    return parser.parse_args()


def report(text):
    """Print once, however many ranks there are."""
    if COMM_WORLD.rank == 0:
        print(text, flush=True)


def save(figure, options, name):
    """Write the figure as `name`.png in the output folder, and close it."""
    if COMM_WORLD.rank == 0:
        path = (options.output / name).with_suffix(".png")
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=50 if options.quick else 150, bbox_inches="tight")
        report(f"Wrote {path}")
    plt.close(figure)
