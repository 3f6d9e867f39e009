"""Nonlinear diffusion: the coefficient k in -div(k (1 + u²) grad u) = 0, from u inside, in two experiments."""

import matplotlib.pyplot as plt
import numpy as np
from common import options, report, save
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    conditional,
    dot,
    ds,
    dx,
    grad,
)
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape

import aet_firedrake as aet

BOUNDS = (0.1, 10.0)
MISFIT = aet.L2()  # the noise is Gaussian
NOISE = 0.002


def forward(coefficient, solve=aet.solve, observe=aet.observe):
    """u, when a unit flux enters one side and u = 1/2 on the opposite one: right to left, then top to bottom."""
    V = coefficient.function_space()
    v, states = TestFunction(V), [Function(V), Function(V)]
    for u, (cold, hot) in zip(states, [(1, 2), (3, 4)], strict=True):
        residual = coefficient * (1 + u**2) * dot(grad(u), grad(v)) * dx - v * ds(hot)
        solve(residual == 0, u, DirichletBC(V, 0.5, cold))
    return observe(as_vector(states), VectorFunctionSpace(V.mesh(), "CG", 1))


def phantom(mesh):
    x, y = SpatialCoordinate(mesh)
    disc = conditional((x - 0.33) ** 2 + (y - 0.64) ** 2 < 0.18**2, 1.0, 0.0)
    bar = conditional(abs(x - 0.62) < 0.21, conditional(abs(y - 0.27) < 0.11, 1.0, 0.0), 0.0)
    return Function(FunctionSpace(mesh, "CG", 1)).interpolate(1 + disc - 0.5 * bar)


def synthetic_data(quick):
    """The first guess, noisy data from a finer mesh that is no refinement of this one, and the truth."""
    cells, fine_cells = (16, 37) if quick else (32, 75)
    mesh = UnitSquareMesh(cells, cells)
    exact = forward(phantom(UnitSquareMesh(fine_cells, fine_cells)))
    data = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(exact)
    # The noise is looked up by position, so it does not depend on how the ranks share the mesh.
    positions = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh))
    i, j = np.rint(cells * positions.dat.data_ro.T).astype(int)
    draws = np.random.default_rng(0).standard_normal((cells + 1, cells + 1, 2))
    data.dat.data[:] *= 1 + NOISE * draws[i, j]
    truth = phantom(mesh)
    return Function(truth.function_space()).assign(1.0), data, truth


if __name__ == "__main__":
    flags = options()
    coefficient, data, truth = synthetic_data(flags.quick)
    continue_annotation()
    with set_working_tape():
        model = ReducedFunctional(forward(coefficient), Control(coefficient))
    pause_annotation()

    result = aet.reconstruct(model, data, bounds=BOUNDS, misfit=MISFIT)
    error = result.errors(truth)["relative_l1"]
    report(f"β = {result.beta:.3g}, {result.iterations} iterations, relative L1 error {error:.2%}")

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    panels = {"u, heated from the right": data.sub(0), "True k": truth, "Reconstructed k": result.control}
    for panel, (title, field) in zip(axes, panels.items(), strict=True):
        if image := aet.plot(field, panel, limits=None if panel is axes[0] else (0.4, 2.1)):
            figure.colorbar(image)
        panel.set_title(title)
    save(figure, flags, "nonlinear_diffusion")
    assert result.converged and error < (0.1 if flags.quick else 0.045)
