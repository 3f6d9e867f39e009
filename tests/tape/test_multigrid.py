"""Several loads at once under the multigrid that large meshes get, here on a small one."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from firedrake.petsc import PETSc

from aet_firedrake.core.parallel import total
from aet_firedrake.mesh.fields import node_positions
from aet_firedrake.tape.linear_solver import LinearSolver, solving_to

pytestmark = pytest.mark.usefixtures("multigrid_on_any_mesh")


@pytest.fixture(autouse=True)
def own_log_stage():
    PETSc.Log.begin()
    with PETSc.Log.Stage("multigrid"):
        yield


def calls(event):
    return PETSc.Log.Event(event).getPerfInfo()["count"]


@cache
def space():
    return fd.FunctionSpace(fd.UnitSquareMesh(40, 40), "CG", 1)


def matrix(contrast=2, mass=1):
    u, v, (x, y) = fd.TrialFunction(space()), fd.TestFunction(space()), fd.SpatialCoordinate(space().mesh())
    conductivity = fd.conditional((x - 0.4) ** 2 + (y - 0.5) ** 2 < 0.06, fd.Constant(contrast), 1)
    return fd.assemble((conductivity * inner(grad(u), grad(v)) + fd.Constant(mass) * u * v) * dx).petscmat


def solver_of(operator):
    solver = LinearSolver(space(), "the test", None, "test_")
    solver.update(operator)
    return solver


def waves(count):
    return np.sin(np.arange(1, count + 1)[:, None] * (node_positions(space()) @ [2.0, 3.0]))


def times(operator, rows):
    source, image = operator.createVecs()
    images = np.empty_like(rows)
    for row, result in zip(rows, images, strict=True):
        source.array[:] = row
        operator.mult(source, image)
        result[:] = image.array_r
    return images


def errors_in_energy(operator, found, exact):
    energies = (total(space().comm, *np.vecdot(rows, times(operator, rows))) for rows in (found - exact, exact))
    return np.sqrt(np.divide(*energies))


@pytest.mark.parametrize("contrast", [1e-3, 2, 1e3])
@pytest.mark.parallel([1, 2])
def test_each_load_is_solved_to_the_tolerance_whatever_its_size(contrast):
    operator, exact = matrix(contrast), waves(11) * np.logspace(-20, 20, 11)[:, None]
    solver, before = solver_of(operator), calls("MatMatMultNum")
    for tolerance in (1e-2, 1e-5, 1e-9):
        with solving_to(tolerance):
            errors = errors_in_energy(operator, solver.solve(times(operator, exact)), exact)
        assert 1e-3 * tolerance < errors.max() < 10 * tolerance
    assert calls("MatMatMultNum") > before


@pytest.mark.parallel([1, 2])
def test_a_load_of_zero_beside_others_has_the_solution_zero():
    operator, exact = matrix(), waves(3) * np.array([[1], [0], [1]])
    assert solver_of(operator).solve(times(operator, exact)) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parallel([1, 2])
def test_a_guess_that_is_off_by_a_factor_saves_nearly_all_the_work():
    operator, exact = matrix(), waves(2)
    solver, counts = solver_of(operator), [calls("MatMatMultNum")]
    for guess in (None, exact * np.array([[40], [-0.1]])):
        assert solver.solve(times(operator, exact), guess=guess) == pytest.approx(exact, abs=1e-8)
        counts.append(calls("MatMatMultNum"))
    assert counts[2] - counts[1] < (counts[1] - counts[0]) / 5


@pytest.mark.parallel([1, 2])
def test_coarse_matrices_are_kept_through_slight_changes_until_those_add_up():
    solver, exact, rebuilt = solver_of(matrix(2)), waves(2), []
    for contrast in (2.1, 2.2, 2.6, 2.7, 50):
        before, operator = calls("MatPtAPNumeric"), matrix(contrast)
        solver.update(operator)
        assert solver.solve(times(operator, exact)) == pytest.approx(exact, abs=1e-7)
        rebuilt.append(calls("MatPtAPNumeric") > before)
    assert rebuilt == [False, False, True, False, True]


@pytest.mark.parallel([1, 2])
def test_an_indefinite_matrix_goes_to_a_factorisation():
    operator, exact = matrix(mass=-300), waves(3)
    solver = solver_of(operator)
    assert solver.solve(times(operator, exact)) == pytest.approx(exact, abs=1e-7)
    assert solver.is_direct
