"""A problem is a value, and gives its derivatives to anyone who asks."""

from functools import cache

import numpy as np
import pytest
from firedrake.adjoint import stop_annotating

import aet_firedrake as aet
from aet_firedrake.core.parallel import total
from aet_firedrake.inversion.levels import Levels
from aet_firedrake.inversion.patterns import wave
from aet_firedrake.inversion.settings import Settings


@cache
def tank():
    """Two data terms and two unknowns, at a point with no symmetry, with a direction and some smoothing."""
    options = {"electrodes": 4, "contact_impedance": 0.1, "electrode_voltages": True}
    dataset = aet.simulate("shapes", ["opposite"], size=0.3, **options)
    model = dataset.model(electrode_voltages=dataset.electrode_voltages, unknown_scale=True)
    with stop_annotating():
        levels = Levels(model, dataset.data, None, None, Settings())
    problem = levels.problem_on(0)
    waves = [np.concatenate([wave(problem.comm, u.positions, 1, n)[:, 0] for u in problem.unknowns]) for n in (0, 3)]
    point = problem.evaluate(levels.models_guess() * (1 + 0.3 * waves[0]))
    epsilons = {term.name: term.typical(point.values[term.name]) for term in problem.terms}
    return problem, point, point.control * waves[1], {"sigma": 1e-7}, epsilons


def gradient(control):
    problem, _, _, betas, epsilons = tank()
    point = problem.evaluate(control)
    return problem.linearised(point).gradient(problem.slopes(point, epsilons), betas)


def norm(values):
    return total(tank()[0].comm, values @ values)[0] ** 0.5


@pytest.mark.parallel([1, 2])
def test_only_the_full_hessian_has_the_taylor_rate_of_the_gradient():
    problem, point, direction, betas, epsilons = tank()
    changes = [gradient(point.control + step * direction) - gradient(point.control) for step in (2e-3, 1e-3)]
    for is_full, rate in ((True, 2), (False, 1)):
        image = problem.linearised(point).hessian(betas, epsilons, full=is_full).apply(direction)
        assert np.log2(norm(changes[0] - 2e-3 * image) / norm(changes[1] - 1e-3 * image)) == pytest.approx(
            rate, abs=0.1
        )


@pytest.mark.parallel([1, 2])
def test_a_hessian_stays_what_it_was_wherever_the_problem_goes():
    problem, point, direction, betas, epsilons = tank()
    hessian = problem.linearised(point).hessian(betas, epsilons)
    before = hessian.apply(direction).copy()
    problem.linearised(problem.evaluate(2 * point.control)).hessian(betas, epsilons).apply(direction)
    assert norm(hessian.apply(direction) - before) < 1e-10 * norm(before)


@pytest.mark.parallel([1, 2])
def test_reweighting_leaves_the_problem_alone():
    problem, point, *_ = tank()
    before = problem.term_values(point, {})
    doubled = problem.reweighted({"data": np.full(len(point.values["data"]), 2.0)}).term_values(point, {})
    assert doubled == pytest.approx(before | {"data": 2 * before["data"]}) and problem.term_values(point, {}) == before
