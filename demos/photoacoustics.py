"""Quantitative photoacoustics: the optical absorption μ from the absorbed energy μu, with the diffusion known."""

import matplotlib.pyplot as plt
import numpy as np
from common import options, report, save
from firedrake import (
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    UnitSquareMesh,
    VectorFunctionSpace,
    conditional,
    dot,
    ds,
    dx,
    grad,
)
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape

import aet_firedrake as aet

BOUNDS = (0.01, 5.0)
MISFIT = aet.L1()
NOISE = 0.05


def forward(absorption, solve=aet.solve, observe=aet.observe):
    """μu, where -div(D grad u) + μu = 0, and light enters from all sides: D du/dn + u/2 = 1."""
    V = absorption.function_space()
    u, v, fluence = TrialFunction(V), TestFunction(V), Function(V)
    diffusion = 0.02
    solve((diffusion * dot(grad(u), grad(v)) + absorption * u * v) * dx + u * v / 2 * ds == v * ds, fluence)
    return observe(absorption * fluence, V)


def phantom(mesh):
    x, y = SpatialCoordinate(mesh)
    shallow = conditional((x - 0.25) ** 2 + (y - 0.72) ** 2 < 0.13**2, 1.0, 0.0)
    deep = conditional((x - 0.56) ** 2 + (y - 0.43) ** 2 < 0.17**2, 1.0, 0.0)
    return Function(FunctionSpace(mesh, "CG", 1)).interpolate(0.3 + 0.6 * (shallow + deep))


def synthetic_data(quick):
    """The first guess, noisy data from a finer mesh that is no refinement of this one, and the truth."""
    cells, fine_cells = (16, 37) if quick else (64, 149)
    mesh = UnitSquareMesh(cells, cells)
    exact = forward(phantom(UnitSquareMesh(fine_cells, fine_cells)))
    data = Function(FunctionSpace(mesh, "CG", 1)).interpolate(exact)
    # The noise is looked up by position, so it does not depend on how the ranks share the mesh.
    positions = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh))
    i, j = np.rint(cells * positions.dat.data_ro.T).astype(int)
    draws = np.random.default_rng(0).standard_normal((cells + 1, cells + 1))
    data.dat.data[:] *= 1 + NOISE * draws[i, j]
    truth = phantom(mesh)
    return Function(truth.function_space()).assign(0.5), data, truth


if __name__ == "__main__":
    flags = options()
    absorption, data, truth = synthetic_data(flags.quick)
    continue_annotation()
    with set_working_tape():
        model = ReducedFunctional(forward(absorption), Control(absorption))
    pause_annotation()

    result = aet.reconstruct(model, data, bounds=BOUNDS, misfit=MISFIT)
    error = result.errors(truth)["relative_l1"]
    report(f"β = {result.beta:.3g}, {result.iterations} iterations, relative L1 error {error:.2%}")

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    panels = {"Absorbed energy μu": data, "True μ": truth, "Reconstructed μ": result.control}
    for panel, (title, field) in zip(axes, panels.items(), strict=True):
        if image := aet.plot(field, panel, limits=None if panel is axes[0] else (0.2, 1.0)):
            figure.colorbar(image)
        panel.set_title(title)
    save(figure, flags, "photoacoustics")
    assert result.converged and error < (0.1 if flags.quick else 0.05)
