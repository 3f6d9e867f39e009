"""Minimisers on ever finer meshes, at fixed data and β: of J, and of J with H linearised at the first guess.

The paper's appendix proves that both converge in L1, up to a subsequence. It gives no rate.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import ds, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape
from setting import PAPER_BETA, model_and_data, options, report_table, save, simulated

import aet_firedrake as aet

flags = options()
REFINEMENTS = [1, 2, 3, 4] if flags.quick else [3, 4, 5, 6, 7]  # each halves h; the disc has 8·4^n triangles
FIRST_GUESS = 0.5
BOUNDS = (0.1, 10)  # the theorems are about conductivities between two bounds


def linearised(model, space):
    """σ ↦ H(σ0) + H'(σ0)(σ - σ0), on a tape of its own."""
    sigma0, sigma = fd.Function(space).assign(FIRST_GUESS), fd.Function(space).assign(FIRST_GUESS)
    potentials, output_space = model.potentials(sigma0), model(sigma0).function_space()
    changes = [fd.Function(space) for _ in potentials]
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    conduction = sigma0 * inner(grad(trial), grad(test)) * dx
    equations = [conduction == -(sigma - sigma0) * inner(grad(u), grad(test)) * dx for u in potentials]
    densities = [
        sigma * inner(grad(u), grad(u)) + 2 * sigma0 * inner(grad(u), grad(change))
        for u, change in zip(potentials, changes, strict=True)
    ]
    with set_working_tape() as tape:
        continue_annotation()
        control = Control(sigma)
        aet.solve(equations, changes, nullspace=fd.VectorSpaceBasis(constant=True, comm=space.mesh().comm))
        output = aet.observe(fd.as_vector(densities), output_space)
        pause_annotation()
    return ReducedFunctional(output, control, tape=tape)


def distance(coarse, fine):
    """The relative L1 distance, on the finer mesh."""
    moved = fd.Function(fine.function_space()).interpolate(coarse)
    return fd.assemble(abs(moved - fine) * dx) / fd.assemble(fine * dx)


# One set of noisy data serves every mesh: it is a fixed function, which each mesh samples at its nodes.
_, fixed_data = model_and_data(simulated("shapes", 0.01, flags.quick))
results, sizes = {"nonlinear": [], "linearised": []}, []
for refinement in REFINEMENTS:
    mesh = fd.UnitDiskMesh(refinement)
    space = fd.FunctionSpace(mesh, "CG", 1)
    data = [fd.Function(space).interpolate(h) for h in fixed_data]
    model = aet.PowerDensity(mesh, ["x", "y", "(x+y)/sqrt(2)"])
    for name, forward in {"nonlinear": model, "linearised": linearised(model, space)}.items():
        result = aet.reconstruct(forward, data, beta=PAPER_BETA[0.01], first_guess=FIRST_GUESS, bounds=BOUNDS)
        results[name].append(result)
    sizes.append(fd.assemble(1 * ds(domain=mesh)) / (8 * 2**refinement))  # the mean edge on the boundary

distances = {
    name: np.array([distance(result.conductivity, series[-1].conductivity) for result in series[:-1]])
    for name, series in results.items()
}
figure, axes = plt.subplots(figsize=(5, 3.6), layout="constrained")
for (name, values), marker in zip(distances.items(), "os", strict=True):
    axes.loglog(sizes[:-1], values, marker=marker, label=name)
axes.loglog(sizes[:-1], 0.6 * distances["nonlinear"][0] * np.array(sizes[:-1]) / sizes[0], "k--", label="slope 1")
axes.set(xlabel="mesh size h", ylabel="relative $L^1$ distance to the finest")
axes.set_xticks(sizes[:-1], [f"{size:.3f}" for size in sizes[:-1]])
axes.set_xticks([], minor=True)
axes.legend()
save(figure, flags, "mesh_convergence")

table = [[8 * 4**refinement, f"{size:.4f}"] for refinement, size in zip(REFINEMENTS, sizes, strict=True)]
for name, series in results.items():
    for row, result, gap in zip(table, series, [*(f"{value:.2%}" for value in distances[name]), ""], strict=True):
        row += [f"{result.objective:.4f}", result.iterations if result.converged else "unconverged", gap]
report_table(
    ["Triangles", "h", "Nonlinear: J", "Iterations", "Distance", "Linearised: J", "Iterations", "Distance"], table
)

for name, values in distances.items():
    assert np.all(values[1:] < 0.8 * values[:-1]), f"the {name} minimisers do not approach the finest: {values}"
