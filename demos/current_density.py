"""Current density imaging: the conductivity σ from |σ grad u|, for two voltages on the boundary."""

import matplotlib.pyplot as plt
import numpy as np
from common import options, report, save
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    conditional,
    dot,
    dx,
    grad,
    sqrt,
)
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape

import aet_firedrake as aet

BOUNDS = (0.1, 10.0)
MISFIT = aet.L1()
NOISE = 0.02


def forward(conductivity, solve=aet.solve, observe=aet.observe):
    """|σ grad u| in each cell, where div(σ grad u) = 0, and u = x or u = y on the boundary."""
    V = conductivity.function_space()
    u, v = TrialFunction(V), TestFunction(V)
    magnitudes = []
    for voltage in SpatialCoordinate(V.mesh()):
        potential, driven = Function(V), DirichletBC(V, voltage, "on_boundary")
        solve(conductivity * dot(grad(u), grad(v)) * dx == Constant(0) * v * dx, potential, driven)
        magnitudes.append(conductivity * sqrt(dot(grad(potential), grad(potential))))
    return observe(as_vector(magnitudes), VectorFunctionSpace(V.mesh(), "DG", 0))


def phantom(mesh):
    x, y = SpatialCoordinate(mesh)
    disc = conditional((x - 0.33) ** 2 + (y - 0.64) ** 2 < 0.18**2, 1.0, 0.0)
    bar = conditional(abs(x - 0.62) < 0.21, conditional(abs(y - 0.27) < 0.11, 1.0, 0.0), 0.0)
    return Function(FunctionSpace(mesh, "CG", 1)).interpolate(1 + disc - 0.5 * bar)


def synthetic_data(quick):
    """The first guess, noisy data from a finer mesh that is no refinement of this one, and the truth."""
    cells, fine_cells = (16, 37) if quick else (64, 149)
    mesh = UnitSquareMesh(cells, cells)
    exact = forward(phantom(UnitSquareMesh(fine_cells, fine_cells)))
    data = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(exact)
    # The noise is looked up by position, so it does not depend on how the ranks share the mesh.
    positions = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh))
    i, j = np.rint(3 * cells * positions.dat.data_ro.T).astype(int)
    draws = np.random.default_rng(0).standard_normal((3 * cells + 1, 3 * cells + 1, 2))
    data.dat.data[:] *= 1 + NOISE * draws[i, j]
    truth = phantom(mesh)
    return Function(truth.function_space()).assign(1.0), data, truth


if __name__ == "__main__":
    flags = options()
    conductivity, data, truth = synthetic_data(flags.quick)
    continue_annotation()
    with set_working_tape():
        model = ReducedFunctional(forward(conductivity), Control(conductivity))
    pause_annotation()

    result = aet.reconstruct(model, data, bounds=BOUNDS, misfit=MISFIT)
    error = result.errors(truth)["relative_l1"]
    report(f"β = {result.beta:.3g}, {result.iterations} iterations, relative L1 error {error:.2%}")

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    panels = {"|σ grad u| for u = x": data.sub(0), "True σ": truth, "Reconstructed σ": result.control}
    for panel, (title, field) in zip(axes, panels.items(), strict=True):
        if image := aet.plot(field, panel, limits=None if panel is axes[0] else (0.4, 2.1)):
            figure.colorbar(image)
        panel.set_title(title)
    save(figure, flags, "current_density")
    assert result.converged and error < (0.06 if flags.quick else 0.02)
