"""Calls on one tape share their kernels and factorisations, and give what Firedrake's own blocks give."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, Function
from firedrake.petsc import PETSc
from pyadjoint import ReducedFunctional
from tape.side_by_side import (
    OURS,
    PLAIN,
    assert_agree,
    assert_close,
    assert_second_order,
    diffusion,
    grounded,
    load,
    solved,
    space,
    square,
    taped,
    wave,
)

import aet_firedrake as aet
from aet_firedrake.core.parallel import total
from aet_firedrake.mesh.fields import fill, owned
from aet_firedrake.tape.linear_steps import FactorisedStep
from aet_firedrake.tape.solver_options import ALWAYS_KEPT
from aet_firedrake.tape.taped_map import TapedMap

STEPS = ALWAYS_KEPT + 2


@pytest.fixture(autouse=True)
def own_log_stage():
    """PETSc no longer counts an event in a stage where it once failed, as other tests make it."""
    PETSc.Log.begin()
    with PETSc.Log.Stage("time steps"):
        yield


def factorisations():
    return sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in ("MatCholFctrNum", "MatLUFactorNum"))


def stepped(m, ops, *, changing=False, number=Constant, steps=STEPS):
    """The forms, the conditions and the numbers are new in each step. Only `changing` puts the time in the operator."""
    old = Function(space()).assign(m)
    for step in range(steps):
        time = 1.1 + step / 7
        equation = diffusion(number(time if changing else 0.3) * m) == load(number(time + 0.05) * old)
        old.assign(solved(ops, equation, grounded(Constant(time))))
    return old


def swept(linearisation, control=2):
    """Return the output, a tangent and an adjoint, as the driver takes them."""
    (output,) = linearisation.evaluate(owned(wave(space(), control)))
    change = linearisation.tangent(owned(wave(space(), 3)))[0].copy()
    linearisation.seeds()[0][:] = owned(wave(space(), 4))
    return [fill(Function(space()), values) for values in (output, change, linearisation.adjoint())]


def assert_sweeps_agree(ours, theirs):
    expected = theirs(wave(space(), 2)), theirs.tlm(wave(space(), 3))
    expected = [field.copy(deepcopy=True) for field in expected] + [theirs.derivative(wave(space().dual(), 4))]
    for pair in zip(swept(TapedMap(ours)), expected, strict=True):
        assert_close(*pair)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("changing", [False, True])
def test_steps_agree_with_firedrake(changing):
    def model(m, ops):
        return stepped(m, ops, changing=changing)

    assert_sweeps_agree(taped(model, OURS, space()), taped(model, PLAIN, space()))
    assert_agree(lambda m, ops: stepped(m, ops, changing=changing, steps=2))


def test_steps_have_second_derivatives():
    assert_second_order(lambda m, ops: ops.observe(stepped(m, ops, steps=3) ** 3, space()))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("number", [Constant, float])
def test_one_operator_is_factorised_once_for_each_control(number):
    before = factorisations()
    functional = taped(lambda m, ops: stepped(m, ops, number=number), OURS, space())
    swept(TapedMap(functional))
    assert factorisations() - before == 2
    assert_close(functional(wave(space(), 2)), stepped(wave(space(), 2), OURS))


def test_other_loads_share_the_operator_and_other_boundaries_do_not():
    def model(m, ops):
        first = solved(ops, diffusion(m) == load(m), grounded(1))
        second = solved(ops, diffusion(m) == load(Constant(2)), grounded(first))
        return solved(ops, diffusion(m) == load(second), fd.DirichletBC(space(), 1, 2))

    before = factorisations()
    taped(model, OURS, space())
    assert factorisations() - before == 2
    assert_agree(model)


def test_untaped_steps_share_a_factorisation_from_the_second_on():
    before = factorisations()
    stepped(wave(space(), 9), OURS)
    assert factorisations() - before <= 2


@pytest.mark.parallel([1, 2])
def test_beyond_the_budget_operators_are_factorised_again_with_the_same_results():
    def sweep():
        functional = taped(lambda m, ops: stepped(m, ops, changing=True, steps=6), OURS, space())
        before = factorisations()
        return swept(TapedMap(functional)), factorisations() - before

    unlimited, count = sweep()
    PETSc.Options()["aet_kept_factorisations"] = 2
    try:
        limited, limited_count = sweep()
    finally:
        del PETSc.Options()["aet_kept_factorisations"]
    assert (count, limited_count) == (6, 6 + 4 + 3)
    for pair in zip(limited, unlimited, strict=True):
        assert_close(*pair, 1e-12)


@pytest.mark.parametrize(("changing", "kept", "quick"), [(False, 2, 6), (True, 6, 6), (True, 2, 0)])
def test_later_sweeps_at_a_point_skip_the_bookkeeping_and_give_the_same(changing, kept, quick):
    def model(m, ops):
        old = m
        for step in range(6):
            u, v = fd.TrialFunction(space()), fd.TestFunction(space())
            operator = diffusion(Constant(1 + changing * step) * m) + u.dx(0) * v * fd.dx
            old = solved(ops, operator == load(old), grounded(1))
        return old

    PETSc.Options()["aet_kept_factorisations"] = kept
    try:
        ours = TapedMap(taped(model, OURS, space()))
    finally:
        del PETSc.Options()["aet_kept_factorisations"]
    theirs = taped(model, PLAIN, space())
    for point in (2, 5):
        swept(ours, point), theirs(wave(space(), point))
        for number in (6, 7, 8):
            before = ours.solves
            change = fill(Function(space()), ours.tangent(owned(wave(space(), number)))[0])
            assert_close(change, theirs.tlm(wave(space(), number)))
            ours.seeds()[0][:] = owned(wave(space(), number))
            assert_close(fill(Function(space()), ours.adjoint()), theirs.derivative(wave(space().dual(), number)))
            assert ours.solves == before + 12
        assert sum(isinstance(step, FactorisedStep) for step in ours._sweeps._settled or ()) == quick


def test_the_output_of_a_replay_is_freed_by_the_next():
    linearisation = TapedMap(taped(lambda m, ops: stepped(m, ops, steps=2), OURS, space()))
    gc.disable()
    try:
        output = weakref.ref(linearisation.evaluate(owned(wave(space(), 2)))[0].base)
        assert output() is not None
        linearisation.evaluate(owned(wave(space(), 3)))
        assert output() is None
    finally:
        gc.enable()


@pytest.mark.parallel(2)
def test_an_operator_that_changes_on_one_rank_alone_is_factorised_on_all():
    def model(m, ops):
        bumped = wave(space(), 8)
        bumped.dat.data[:] += square().comm.rank
        first = solved(ops, diffusion(wave(space(), 8)) == load(m), grounded(1))
        return solved(ops, diffusion(bumped) == load(first), grounded(1))

    assert_agree(model)


def test_a_scaled_functional_is_linearised_at_the_unscaled_state():
    plain = taped(lambda m, ops: stepped(m, ops, steps=2), OURS, space())
    last = plain.tape.get_blocks()[-2].get_outputs()[0].output
    scaled = ReducedFunctional(last, plain.controls[0], tape=plain.tape, scale=3.0)
    plain(wave(space(), 2))
    expected = plain.tlm(wave(space(), 3)).copy(deepcopy=True)
    scaled(wave(space(), 2))
    assert_close(scaled.tlm(wave(space(), 3)), expected)


@pytest.mark.parallel([1, 2])
def test_firedrakes_own_blocks_are_swept_with_kept_matrices():
    def model(m, ops):
        weight, state = Constant(0.25), stepped(m, ops, steps=3)
        state.assign(weight * state - m / 3 + state)
        state += m
        return ops.observe(state * m, space())

    assert_sweeps_agree(taped(model, PLAIN, space()), taped(model, PLAIN, space()))
    linearisation = TapedMap(taped(model, PLAIN, space()))
    swept(linearisation)
    before = factorisations()
    linearisation.adjoint()
    assert factorisations() == before


def test_firedrakes_blocks_keep_their_own_derivatives_where_the_mesh_moves():
    V = fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)

    def model(m, ops):
        for _ in range(2):
            V.mesh().coordinates.assign(1.5 * V.mesh().coordinates)
            m = solved(ops, diffusion(m, V) == m * fd.TestFunction(V) * fd.dx, fd.DirichletBC(V, 1, 1), V)
        return m

    assert aet.check_derivatives(taped(model, PLAIN, V)).passed


@pytest.mark.parallel([1, 2])
def test_readings_of_every_step_are_stacked_without_a_kernel():
    points = fd.VertexOnlyMesh(square(), [(0.1, 0.02), (0.02, 0.1), (0.05, 0.06)])
    sensors = fd.FunctionSpace(points, "DG", 0)

    def model(m, ops):
        readings = [ops.observe(m**3, sensors)]
        for _ in range(2):
            m = ops.observe(m**3, space())
            readings.append(ops.observe(m**3, sensors))
        return ops.observe([*readings, readings[0], m], fd.VectorFunctionSpace(points, "DG", 0, dim=5))

    functional = taped(model, OURS, space())
    last = aet.observe(fill(Function(space()), owned(wave(space(), 1)) ** 9), sensors)
    assert not total(points.comm, not np.allclose(owned(functional.functional)[4::5], owned(last)))[0]
    assert aet.check_derivatives(functional).passed
