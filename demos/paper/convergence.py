"""J and the errors over the iterations of Algorithm 1, for exact data and for 1% noise."""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import assemble, dx, grad, inner, sqrt
from setting import PAPER_BETA, model_and_data, options, report_table, save, simulated

import aet_firedrake as aet

flags = options()
ITERATIONS = 15 if flags.quick else 50
NOISES = {"exact data": 0.0, "1% noise": 0.01}


def total_variation(sigma):
    return assemble(sqrt(inner(grad(sigma), grad(sigma))) * dx)


def experiment(noise):
    """J and the three errors at each iteration, J at the truth, and the default method's J at each iteration."""
    dataset = simulated("shapes", noise, flags.quick)
    model, data = model_and_data(dataset)
    truth, beta, errors = dataset.truth, PAPER_BETA[noise], []

    def measure(row, sigma):
        e_l1 = assemble(abs(sigma - truth) * dx(degree=2))
        e_tv = abs(total_variation(sigma) - total_variation(truth))
        errors.append([e_l1, e_tv, e_l1 + e_tv])

    paper = aet.reconstruct(model, data, beta=beta, method=aet.PaperMethod(), iterations=ITERATIONS, callback=measure)
    default = aet.reconstruct(model, data, beta=beta)
    at_truth = aet.reconstruct(model, data, beta=beta, first_guess=truth, iterations=0).objective
    objectives = [np.array([row.objective for row in result.history]) for result in (paper, default)]
    return *objectives, at_truth, np.array(errors)


results = {name: experiment(noise) for name, noise in NOISES.items()}
figure, grid = plt.subplots(2, 2, figsize=(8, 5.5), sharex=True, sharey="col", layout="constrained")
table = []
for (name, (paper, default, at_truth, errors)), (left, right) in zip(results.items(), grid, strict=True):
    left.semilogy(paper, label="Algorithm 1")
    left.semilogy(default, ".-", label="default method")
    left.axhline(at_truth, color="black", linestyle="--", label="J(σ*)")
    left.set(title=name, ylabel="J")
    right.semilogy(errors, label=["$e_{L^1}$", "$e_{TV}$", "$d_{BV}$"])
    right.set(title=name, ylabel="error of Algorithm 1")
    rises = np.sum(np.diff(paper) > 0)
    numbers = [at_truth, paper[-1], default[-1], *errors[-1]]
    table.append([name, *(f"{number:.3f}" for number in numbers), rises, len(default) - 1])
for top, bottom in grid.T:
    top.legend()
    bottom.set_xlabel("iteration")
save(figure, flags, "convergence")
header = ["Data", "J(σ*)", "J, Algorithm 1", "J, default", "e_L1", "e_TV", "d_BV", "Rises of J", "Default's iterations"]
report_table(header, table)

for paper, default, at_truth, errors in results.values():
    assert default[-1] < min(at_truth, paper[-1]), "the default method has not found the least J"
    assert errors[-1, 0] < errors[0, 0] / 2, "Algorithm 1 has not halved e_L1"
