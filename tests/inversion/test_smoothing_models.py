"""Models that see their control only through the state: the preconditioner, and β from the evidence."""

from functools import cache
from time import sleep

import firedrake as fd
import numpy as np
import pytest
from fields import distance, taped
from firedrake import Function, dx, grad, inner

import aet_firedrake as aet
from aet_firedrake.inversion.methods.recycling import improved
from aet_firedrake.inversion.patterns import noise
from aet_firedrake.mesh.fields import fill, node_positions, owned

SQUARES = {"misfit": aet.L2(), "regulariser": aet.H1()}


def state(source):
    space = source.function_space()
    u, v, solution = fd.TrialFunction(space), fd.TestFunction(space), Function(space)
    aet.solve(inner(grad(u), grad(v)) * dx == source * v * dx, solution, fd.DirichletBC(space, 0, "on_boundary"))
    return solution


def source(cells):
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    x, y = node_positions(space).T
    return fill(Function(space), np.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / 0.03) - x * (1 - y) / 2)


@cache
def case(points=0):
    """The model, data with 1% noise from a finer mesh, and the truth."""
    truth = source(20)
    space = nodes = truth.function_space()
    data = Function(nodes).interpolate(state(source(47)))
    if points:
        positions = np.random.default_rng(0).uniform(0.05, 0.95, (points, 2))
        space = fd.FunctionSpace(fd.VertexOnlyMesh(nodes.mesh(), positions), "DG", 0)
        data = Function(space).interpolate(data)
    fill(data, owned(data) + 2e-4 * noise(space.comm, node_positions(space), 1).ravel())
    return taped(lambda f: aet.observe(state(f), space), Function(nodes)), data, truth


def test_the_updated_inverse_is_exact_on_conjugate_directions_and_stays_symmetric():
    random = np.random.default_rng(0)
    root = random.standard_normal((12, 12))
    matrix = root @ root.T + np.eye(12)
    directions = np.linalg.solve(np.linalg.cholesky(matrix).T, np.eye(12)[:, :5]).T
    inverse = np.array([improved(lambda x: x, directions, directions @ matrix, fd.COMM_SELF)(e) for e in np.eye(12)])
    assert directions @ matrix @ inverse == pytest.approx(directions, abs=1e-10) and inverse == pytest.approx(inverse.T)


@pytest.mark.parallel([1, 2])
def test_with_a_prior_a_few_precise_sensors_take_few_steps_to_the_control_that_passes_through_them():
    (model, data, _), settings = case(20), {"misfit": aet.L2(), "regulariser": aet.GaussianPrior(0.3), "beta": 1}
    precise, more_so = (aet.reconstruct(model, data, std=std, **settings) for std in (2e-5, 1e-6))
    assert sum(row.cg_steps for row in precise.history) < 50 and more_so.iterations < 10
    assert more_so.objective == pytest.approx(precise.objective, rel=2e-3)  # it tends to a limit


@pytest.mark.parallel([1, 2])
def test_a_linear_least_squares_problem_takes_few_iterations():
    model, data, _ = case()
    result = aet.reconstruct(model, data, beta=1e-8, **SQUARES)
    assert result.converged and result.iterations <= 6 and sum(row.cg_steps for row in result.history) < 40
    again = aet.reconstruct(model, data, beta=1e-8, first_guess=result.control, **SQUARES)
    assert again.objective == pytest.approx(result.objective, rel=1e-5)


@pytest.mark.parametrize("points", [0, 60])
@pytest.mark.parametrize("settings", [SQUARES, {}], ids=["L2 and H1", "L1 and TV"])
def test_the_automatic_beta_is_near_the_best(points, settings):
    model, data, truth = case(points)
    result = aet.reconstruct(model, data, **settings)
    sweep = [aet.reconstruct(model, data, beta=result.beta * factor, **settings) for factor in (0.1, 0.33, 3, 10)]
    assert distance(result.control, truth) < 1.3 * min(distance(one.control, truth) for one in sweep)
    assert result.converged and "evidence" in result.beta_reason and result.warnings == ()


@pytest.mark.parallel([1, 2])
def test_the_search_resumes_with_its_directions(common_path):
    model, data, _ = case(60)

    def interrupt(row, _):
        sleep(0.45 * (row.iteration == 8))  # so that the file is due
        if row.iteration == 9:
            raise KeyboardInterrupt

    whole = aet.reconstruct(model, data, **SQUARES)
    with pytest.raises(KeyboardInterrupt):
        aet.reconstruct(model, data, restart=common_path / "run.h5", callback=interrupt, **SQUARES)
    resumed = aet.reconstruct(model, data, restart=common_path / "run.h5", **SQUARES)
    assert whole.history[9].stage == 0 and resumed.beta == pytest.approx(whole.beta, rel=1e-6)
    assert distance(resumed.control, whole.control) < 1e-6


@pytest.mark.parallel([1, 2])
def test_a_control_on_another_mesh_from_the_boundary_and_points_together():
    coarse, fine = (fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1) for cells in (4, 9))
    mesh = fine.mesh()
    edge = fd.FunctionSpace(fd.Submesh(mesh, 1, 4), "CG", 1)
    wells = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, np.random.default_rng(0).random((60, 2))), "DG", 0)

    def forward(control):
        field = aet.observe(control, fine)
        return aet.observe([field, 100 * field], edge * wells)

    truth = fill(Function(coarse), 1 + node_positions(coarse) @ [1, 2])
    result = aet.reconstruct(taped(forward, Function(coarse)), forward(truth), std=[0.01, 1], beta=1e-3, **SQUARES)
    assert distance(result.control, truth) < 1e-3 and len(result.fit) == 2 and result.chi_squared < 1e-2


def test_a_level_that_nothing_sees_is_warned_of():
    """Between two fixed heads, the flow through the ground is the same for any multiple of its permeability."""
    _, data, truth = case(60)

    def heads(logarithm):
        space = logarithm.function_space()
        u, v, head = fd.TrialFunction(space), fd.TestFunction(space), Function(space)
        walls = fd.DirichletBC(space, fd.SpatialCoordinate(space.mesh())[1], (3, 4))
        aet.solve(fd.exp(logarithm) * inner(grad(u), grad(v)) * dx(degree=2) == fd.Constant(0) * v * dx, head, walls)
        return aet.observe(head, data.function_space())

    result = aet.reconstruct(taped(heads, Function(truth.function_space())), heads(truth), iterations=3)
    assert "see the level of the control" in " ".join(result.warnings)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("family", "degree", "regulariser"), [("CG", 1, aet.TV()), ("DG", 0, aet.TV()), ("CG", 1, aet.GaussianPrior(1))]
)
def test_a_control_on_an_extruded_mesh(family, degree, regulariser):
    space = fd.FunctionSpace(mesh := fd.ExtrudedMesh(fd.UnitIntervalMesh(6), 5), family, degree)
    truth = Function(space).interpolate(2 + fd.SpatialCoordinate(mesh)[1])
    model = taped(lambda m: aet.observe(m * m, space), Function(space).assign(1))
    result = aet.reconstruct(model, Function(space).interpolate(truth**2), regulariser=regulariser, beta=1e-4)
    assert owned(result.control) == pytest.approx(owned(truth), rel=1e-3)
