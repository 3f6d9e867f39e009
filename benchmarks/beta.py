"""The automatic β against the best of a sweep, in error and in cost."""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "demos"))
FLAGS, sys.argv = sys.argv[1:], sys.argv[:1]  # or PETSc takes the flags for its options

from common import report_table  # noqa: E402

import aet_firedrake as aet  # noqa: E402

PHANTOMS, NOISES = ("shapes", "head", "smooth", "layers", "contrast"), (0, 0.01, 0.05, 0.1)
SWEEP = (0.001, 0.003, 0.006, 0.012, 0.025, 0.05, 0.1, 0.2)


def compared(name, dataset):
    third = "z" if dataset.mesh.geometric_dimension == 3 else "(x+y)/sqrt(2)"
    model = dataset.model(["x", "y", third])
    sweep = {beta: aet.reconstruct(model, dataset.data, beta=beta) for beta in SWEEP}
    errors = {beta: result.errors(dataset.truth)["relative_l1"] for beta, result in sweep.items()}
    best = min(errors, key=errors.get)
    automatic = aet.reconstruct(model, dataset.data)
    given = aet.reconstruct(model, dataset.data, beta=automatic.beta)
    error = automatic.errors(dataset.truth)["relative_l1"]
    ratios = error / errors[best], automatic.pde_solves / given.pde_solves, automatic.seconds / given.seconds
    row = [name, f"{automatic.beta:.2g}", f"{error:.2%}", best, f"{errors[best]:.2%}", *(f"{r:.2f}" for r in ratios)]
    print(*row, sep="; ", file=sys.stderr)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="more cases: data of the default drives, with sigma_true")
    parser.add_argument("--quick", action="store_true", help="one tiny case, to see that this runs")
    flags = parser.parse_args(FLAGS)
    cases = [("shapes", 0.01)] if flags.quick else [(phantom, noise) for phantom in PHANTOMS for noise in NOISES]
    rows = [
        compared(f"{phantom}, {noise:.0%} noise", aet.simulate(phantom, size=0.2 if flags.quick else None, noise=noise))
        for phantom, noise in cases
    ]
    rows += [compared(path.stem, aet.read(path)) for path in flags.files]
    report_table(["case", "β", "error", "best β", "its error", "error ratio", "solves ratio", "time ratio"], rows)


if __name__ == "__main__":
    main()
