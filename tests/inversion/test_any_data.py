"""Data at points, on the boundary, on another mesh and of mixed kinds, with standard deviations.

The data come from the model's own mesh: these tests check identities and plumbing. The demos measure accuracy.
"""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import SingleMemoryStorageSchedule
from fields import distance, small_case, taped
from firedrake import Constant, Function, FunctionSpace
from firedrake.adjoint import get_working_tape

import aet_firedrake as aet
from aet_firedrake.core.parallel import total
from aet_firedrake.inversion.data.given_data import observations_of
from aet_firedrake.inversion.data.observations import Use
from aet_firedrake.inversion.patterns import noise
from aet_firedrake.mesh.fields import fill, node_positions, owned

SMOOTH = {"misfit": aet.L2(), "regulariser": aet.H1()}


@cache
def nodes():
    return FunctionSpace(fd.UnitSquareMesh(12, 12), "CG", 1)


@cache
def points(count, mesh=None):
    positions = np.random.default_rng(0).random((count, 2))
    return FunctionSpace(
        fd.VertexOnlyMesh(mesh or nodes().mesh(), positions * 1.3 - 0.65 if mesh else positions), "DG", 0
    )


def truth():
    x, y = fd.SpatialCoordinate(nodes().mesh())
    return Function(nodes()).interpolate(2 + fd.sin(3 * x) * y)


def seen_in(space):
    return taped(lambda m: aet.observe(m, space), Function(nodes()))


def noisy(field, std):
    """With uniform noise of this standard deviation."""
    space = field.function_space()
    return fill(Function(space), owned(field) + std * 3**0.5 * noise(space.comm, node_positions(space), 1).ravel())


@pytest.mark.parallel([1, 2])
def test_a_point_counts_once_and_by_its_deviation():
    data = Function(points(30)).interpolate(truth())
    std = fill(Function(data), 0.5 + node_positions(points(30))[:, 0])
    result = aet.reconstruct(seen_in(points(30)), data, std=std, beta=1, iterations=0, **SMOOTH)
    squares = total(data.comm, np.sum((owned(data) / owned(std)) ** 2))[0]
    assert result.misfit == pytest.approx(squares / 2) and result.chi_squared == pytest.approx(squares / 30)
    assert result.fit.function_space().mesh() is points(30).mesh() and not owned(result.fit).any()


@pytest.mark.parallel([1, 2])
def test_samples_of_a_field_give_what_an_output_at_those_points_gives():
    data = noisy(Function(points(200)).interpolate(truth()), 0.01)
    at_points = aet.reconstruct(seen_in(points(200)), data, beta=0.2, **SMOOTH)
    sampled = aet.reconstruct(seen_in(nodes()), data, beta=0.2 / 200, **SMOOTH)
    assert distance(sampled.control, at_points.control) < 1e-4 and distance(sampled.control, truth()) < 0.02
    assert owned(sampled.fit) == pytest.approx(owned(Function(points(200)).interpolate(sampled.control)))


@pytest.mark.parallel([1, 2])
def test_the_discrepancy_principle_brings_chi_squared_to_one():
    data = noisy(Function(points(200)).interpolate(truth()), 0.05)
    result = aet.reconstruct(seen_in(points(200)), data, std=0.05, beta="discrepancy", **SMOOTH)
    assert result.chi_squared == pytest.approx(1, abs=0.05) and result.warnings == ()
    assert distance(result.control, truth()) < 0.02
    impossible = aet.reconstruct(seen_in(points(200)), data, std=1e-6, beta="discrepancy", **SMOOTH)
    assert any("no best value" in warning for warning in impossible.warnings)
    with pytest.raises(aet.InputError, match="std="):
        aet.reconstruct(seen_in(points(200)), data, beta="discrepancy")


def test_a_datum_with_a_large_deviation_has_no_say():
    data, std, spoilt = truth(), Function(nodes()).assign(1), slice(None, None, 5)
    data.dat.data[spoilt], std.dat.data[spoilt] = 50, 1e6
    assert distance(aet.reconstruct(seen_in(nodes()), data, std=std, beta=1e-5, **SMOOTH).control, truth()) < 0.01
    std.dat.data[3] = 0
    with pytest.raises(aet.InputError, match="above zero"):
        aet.reconstruct(seen_in(nodes()), data, std=std)


def test_observations_tell_missing_from_outside_the_window():
    data, (x, y) = truth(), node_positions(nodes()).T
    data.dat.data[y > 0.9] = np.nan
    (observations,) = observations_of(data, None, "x < 0.52", [nodes()], {})
    expected = np.select([y > 0.9, x > 0.52], [Use.MISSING, Use.OUTSIDE_WINDOW], Use.USED)
    assert (observations.use.ravel() == expected).all()
    assert np.array_equal(observations.values.ravel(), owned(data), equal_nan=True)


@pytest.mark.parallel([1, 2])
def test_the_fit_has_the_gaps_of_a_discontinuous_output():
    cells = FunctionSpace(nodes().mesh(), "DG", 0)
    seen = fill(Function(cells), noise(cells.comm, node_positions(cells), 1).ravel() < -0.4)
    data = fill(Function(cells), np.where(owned(seen) > 0, owned(aet.observe(truth(), cells)), np.nan))
    model = taped(lambda m: aet.observe(seen * m, cells), Function(nodes()))
    result = aet.reconstruct(model, data, beta=1e-8, **SMOOTH)
    assert np.nanmax(abs(owned(result.fit) - owned(result.data))) < 1e-2 and result.warnings == ()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("refine", [0, 1])
def test_power_densities_are_fitted_at_their_own_points(refine):
    dataset = small_case()
    samples = [Function(points(600, dataset.mesh)).interpolate(field) for field in dataset.data]
    result = aet.reconstruct(dataset.model(), samples, refine=refine)
    assert result.errors(dataset.truth)["relative_l1"] < 0.06 and result.warnings == ()


def test_swapped_samples_are_noticed():
    dataset = small_case()
    samples = [Function(points(600, dataset.mesh)).interpolate(dataset.data[index]) for index in (0, 2, 1)]
    assert "Swapping H2 and H3" in " ".join(aet.reconstruct(dataset.model(), samples, beta=0.1).warnings)


def test_a_tape_that_does_not_replay_is_refused_every_time():
    gain = Constant(1.0)

    def forward(m):
        first = fd.assemble(fd.interpolate(gain * m, nodes()))
        return fd.assemble(fd.interpolate(first + gain.assign(5.0) * m, nodes()))

    model = taped(forward, truth())
    for _ in range(2):
        with pytest.raises(aet.InputError, match="replaying"):
            aet.reconstruct(model, truth(), beta=1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("drift", [0.0, 0.2])
def test_a_tape_that_is_off_only_beside_its_variation_is_warned_of(drift):
    kelvin = Constant(310.0)

    def forward(m):
        first = fd.assemble(fd.interpolate(kelvin + m, nodes()))
        return fd.assemble(fd.interpolate(first + kelvin.assign(310.0 + drift), nodes()))

    result = aet.reconstruct(taped(forward, truth()), fill(Function(nodes()), 620.0), beta=0, misfit=aet.L2())
    assert any("does not replay exactly" in warning for warning in result.warnings) == bool(drift)


@pytest.mark.parallel([1, 2])
def test_a_body_at_one_temperature_is_said_not_to_depend_on_its_conductivity():
    def forward(conductivity):
        u, v, state = fd.TrialFunction(nodes()), fd.TestFunction(nodes()), Function(nodes())
        conduction = conductivity * fd.dot(fd.grad(u), fd.grad(v))
        aet.solve((1e7 * u * v + conduction) * fd.dx == Constant(310e7) * v * fd.dx, state)
        return state

    model = taped(forward, fill(Function(nodes()), 0.5))
    assert aet.check_derivatives(model).passed
    data = fill(Function(nodes()), 310 + owned(truth()))
    # With a regulariser that leaves the level open, rounding decides whether CG fails first.
    result = aet.reconstruct(model, data, beta=1, regulariser=aet.Tikhonov(0.5), bounds=(0.05, 5))
    assert any("does not depend on the control" in warning for warning in result.warnings)


def test_a_bare_array_is_refused_as_data():
    with pytest.raises(aet.InputError, match="bare array"):
        aet.reconstruct(taped(lambda m: aet.observe(2 * m, nodes()), truth()), owned(truth()))


def test_a_constant_that_was_changed_after_taping_has_its_latest_value():
    gain = Constant(1.0)
    model = taped(lambda m: aet.observe(gain * m, nodes()), truth())
    gain.assign(4.0)
    for _ in range(2):
        result = aet.reconstruct(model, truth(), beta=0, misfit=aet.L2())
        assert owned(result.control) == pytest.approx(owned(truth()) / 4) and float(gain) == 4


def test_a_constant_that_differs_between_our_block_and_firedrakes_is_refused():
    gain = Constant(1.0)

    def forward(m):
        first = aet.observe(gain * m, nodes())
        return fd.assemble(fd.interpolate(first + gain.assign(5.0) * m, nodes()))

    with pytest.raises(aet.InputError, match="replaying"):
        aet.reconstruct(taped(forward, truth()), truth(), beta=1)
    assert float(gain) == 5


def test_a_control_that_was_updated_is_the_first_guess():
    model = seen_in(nodes())
    model.controls[0].update(truth())
    assert distance(aet.reconstruct(model, truth(), beta=1, iterations=0).control, truth()) < 1e-14


def test_a_checkpoint_schedule_is_refused():
    def forward(m):
        get_working_tape().enable_checkpointing(SingleMemoryStorageSchedule())
        return [aet.observe(m, nodes()) for _ in get_working_tape().timestepper(iter(range(2)))][-1]

    with pytest.raises(aet.InputError, match="checkpoint schedule"):
        aet.reconstruct(taped(forward, truth()), truth())
