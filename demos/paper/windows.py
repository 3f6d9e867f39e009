"""Data on an inner disc, and on the right half: what happens outside the window and at its edge, and why.

Algorithm 1 is stopped where the paper stops it, and much later. The default method minimises the same J.
"""

import numpy as np
from firedrake import Function, SpatialCoordinate, assemble, conditional, dx, sqrt
from setting import PAPER_BETA, field_grid, model_and_data, options, report_table, save, simulated

import aet_firedrake as aet

flags = options()
EARLY, LATE = (5, 40) if flags.quick else (50, 300)
FIRST_GUESSES = {"best constant": None} if flags.quick else {"best constant": None, "0.35": 0.35, "1": 1.0}
BAND = 0.1  # on each side of the window's edge
BACKGROUND = 0.5

dataset = simulated("shapes", 0.01, flags.quick)
model, data = model_and_data(dataset)
truth = dataset.truth
x, y = SpatialCoordinate(dataset.mesh)
SIGNED_DISTANCES = {"r < 0.6": sqrt(x**2 + y**2) - 0.6, "x > 0": -x}  # negative inside the window


def difference(field, reference, region):
    """The relative L1 distance on a region, in per cent."""
    weight = conditional(region, 1, 0)
    return 100 * assemble(abs(field - reference) * weight * dx(degree=2)) / assemble(reference * weight * dx(degree=2))


def overshoot(sigma, distance):
    """The 5th and 95th percentiles of σ/σ* - 1, in per cent, over the background's nodes in the band."""
    near = np.abs(Function(truth.function_space()).interpolate(distance).dat.data_ro) < BAND
    values = sigma.dat.data_ro[near & np.isclose(truth.dat.data_ro, BACKGROUND)]
    return np.percentile(100 * (np.concatenate(dataset.mesh.comm.allgather(values)) / BACKGROUND - 1), [5, 95])


def runs(window, first_guess):
    """The first guess as a field, and J and σ for each way to stop."""
    problem = {"beta": PAPER_BETA[0.01], "window": window, "first_guess": first_guess}
    kept = {}

    def keep(row, sigma):
        if row.iteration in (0, EARLY, LATE):
            kept[f"Algorithm 1, {row.iteration}"] = row.objective, sigma

    aet.reconstruct(model, data, method=aet.PaperMethod(), iterations=LATE, callback=keep, **problem)
    result = aet.reconstruct(model, data, **problem)
    kept[f"default, {result.iterations}{'' if result.converged else ', unconverged'}"] = (
        result.objective,
        result.conductivity,
    )
    return kept.pop("Algorithm 1, 0")[1], kept


table, errors_inside, changes_outside = [], {}, {}
for (name, distance), file_name in zip(SIGNED_DISTANCES.items(), ["window_disc", "window_half"], strict=True):
    window, pictures = distance < 0, []
    for guess_name, guess in FIRST_GUESSES.items():
        start, stops = runs(window, guess)
        errors_inside[name, guess_name] = [difference(sigma, truth, window) for _, sigma in stops.values()]
        changes_outside[name, guess_name] = [difference(sigma, start, distance > BAND) for _, sigma in stops.values()]
        pictures.append({f"{stop}\nfrom {guess_name}": sigma for stop, (_, sigma) in stops.items()})
        for stop, (objective, sigma) in stops.items():
            measures = [
                difference(sigma, truth, window),
                difference(sigma, truth, distance > 0),
                difference(sigma, start, distance > BAND),
            ]
            edge = "{:+.0f}% to {:+.0f}%".format(*overshoot(sigma, distance))
            table.append([name, guess_name, stop, f"{objective:.4f}", *(f"{value:.1f}%" for value in measures), edge])
    save(field_grid(pictures, (0, 1.5), windows=[window] * len(pictures)), flags, file_name)
header = ["Window", "First guess", "Method, iterations", "J", "Error inside", "Error outside", "Change outside", "Edge"]
report_table(header, table)

for name, limit in ({"x > 0": 7} if flags.quick else {"r < 0.6": 5, "x > 0": 2}).items():
    early, _, converged = errors_inside[name, "best constant"]
    assert converged < min(early, limit), f"the error inside {name} is {converged:.1f}%"
