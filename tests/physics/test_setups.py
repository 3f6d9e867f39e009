"""Voltages, partial boundaries, electrodes and blur, each against something independent."""

import numpy as np
import pytest
from fields import distance, nodal, unit_mesh, wavy
from firedrake import (
    BoxMesh,
    Constant,
    RectangleMesh,
    SpatialCoordinate,
    assemble,
    conditional,
    cos,
    ds,
    dx,
    exp,
    pi,
)

import aet_firedrake as aet

IMPEDANCE = 0.05
PATTERNS = [{1: 1.0, 5: -1.0}, {2: 1.0, 4: -1.0}]


def bar(dimension):
    """Two long, with a cross-section of one half. Its ends are the boundaries 1 and 2."""
    return RectangleMesh(8, 3, 2, 0.5) if dimension == 2 else BoxMesh(4, 2, 2, 2, 0.5, 1)


def with_electrodes(electrodes=range(1, 9)):
    mesh = unit_mesh(2, 0.1, 8)
    return aet.PowerDensity(mesh, PATTERNS, electrodes=list(electrodes), contact_impedance=IMPEDANCE), wavy(mesh)


def electrode_voltage(u, tag, amperes):
    area = assemble(1 * ds(tag, domain=u.function_space().mesh()))
    return (assemble(u * ds(tag)) + IMPEDANCE * amperes) / area


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("drive", "settings", "density"),
    [
        (aet.Voltage("3*x"), {"boundary": [1, 2]}, 4 * 3**2),
        ("x-1", {"boundary": [1, 2]}, 1 / 4),
        ("x-1", {"boundary": "abs(x-1) > 0.9999"}, 1 / 4),
        ({1: 3.0, 2: -3.0}, {"contact_impedance": IMPEDANCE}, (3 / 0.5) ** 2 / 4),
    ],
    ids=["voltage", "current", "current by condition", "electrodes"],
)
def test_a_bar_driven_at_its_ends_obeys_ohms_law(dimension, drive, settings, density):
    mesh = bar(dimension)
    densities = aet.PowerDensity(mesh, [drive], **settings)(nodal(mesh, Constant(4)))
    assert densities.dat.data_ro == pytest.approx(density, rel=1e-9)


@pytest.mark.parallel([1, 2])
def test_drives_of_different_kinds_keep_their_order():
    mesh = bar(2)
    drives = [aet.Voltage("x"), "x-1", {1: 3.0, 2: -3.0}, aet.Voltage("2*x")]
    model = aet.PowerDensity(mesh, drives, boundary=[1, 2], contact_impedance=IMPEDANCE)
    assert np.allclose(model(nodal(mesh, Constant(4))).dat.data_ro, [4, 1 / 4, 9, 16])


@pytest.mark.parallel([1, 2])
def test_a_limited_angle_balances_power_on_its_own_part():
    mesh = unit_mesh(2, 0.1)
    model, sigma, y = aet.PowerDensity(mesh, ["y"], boundary="y > 0"), wavy(mesh), SpatialCoordinate(mesh)[1]
    driven = conditional(y > 0, 1, 0)
    mean = assemble(driven * y * ds) / assemble(driven * ds)
    put_in = assemble(driven * (y - mean) * model.potentials(sigma)[0] * ds)
    assert assemble(model(sigma)[0] * dx) == pytest.approx(put_in, rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_voltage_holds_on_its_part_and_not_beyond():
    mesh = unit_mesh(2, 0.1)
    x, y = SpatialCoordinate(mesh)
    (u,) = aet.PowerDensity(mesh, [aet.Voltage(x)], boundary=y > 0).potentials(wavy(mesh))
    assert assemble(conditional(y > 0.1, abs(u - x), 0) * ds) < 1e-12
    assert assemble(conditional(y < -0.1, abs(u - x), 0) * ds) > 0.1


@pytest.mark.parallel([1, 2])
def test_electrodes_are_reciprocal():
    model, sigma = with_electrodes()
    first, second = model.potentials(sigma)
    across = [
        sum(amps * electrode_voltage(u, tag, 0) for tag, amps in pattern.items())
        for u, pattern in ((first, PATTERNS[1]), (second, PATTERNS[0]))
    ]
    assert abs(across[0]) > 0.1
    assert across[0] == pytest.approx(across[1], rel=1e-10)


@pytest.mark.parallel([1, 2])
def test_the_body_and_the_contacts_dissipate_what_the_electrodes_put_in():
    model, sigma = with_electrodes()
    u, pattern = model.potentials(sigma)[0], PATTERNS[0]
    voltages = {tag: electrode_voltage(u, tag, pattern.get(tag, 0)) for tag in range(1, 9)}
    in_contacts = sum(assemble((Constant(voltage) - u) ** 2 * ds(tag)) for tag, voltage in voltages.items()) / IMPEDANCE
    put_in = sum(amps * voltages[tag] for tag, amps in pattern.items())
    assert assemble(model(sigma)[0] * dx) + in_contacts == pytest.approx(put_in, rel=1e-10)


@pytest.mark.parallel([1, 2])
def test_undriven_electrodes_shunt_current():
    resistances = []
    for electrodes in (range(1, 9), (1, 2, 4, 5)):
        model, sigma = with_electrodes(electrodes)
        u = model.potentials(sigma)[0]
        resistances.append(electrode_voltage(u, 1, 1) - electrode_voltage(u, 5, -1))
    assert resistances[0] < 0.999 * resistances[1]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("wave_number", [1, 2, 4])
def test_the_blur_damps_a_wave_as_a_gaussian_does(wave_number):
    """Between two plates, a conductivity that varies across the field is its own power density."""
    mesh, width = RectangleMesh(160, 8, 2, 0.1), 0.4
    wave = 0.5 * cos(Constant(pi * wave_number) * SpatialCoordinate(mesh)[0])
    model = aet.PowerDensity(mesh, [aet.Voltage("y")], boundary=[3, 4], blur=width)
    damping = exp(-((pi * wave_number * width) ** 2) / (16 * np.log(2)))
    assert distance(model(nodal(mesh, 1 + wave))[0], 1 + Constant(damping) * wave) < 0.01


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("drives", "settings"),
    [
        ([aet.Voltage("x"), aet.Voltage("y")], {"boundary": "y > 0"}),
        (PATTERNS, {"contact_impedance": IMPEDANCE}),
        (["x", "y"], {"blur": 0.3}),
    ],
    ids=["voltages", "electrodes", "blur"],
)
def test_every_setup_has_right_derivatives(drives, settings):
    model = aet.PowerDensity(unit_mesh(2, 0.1, 8), drives, **settings)
    model.functional(wavy(model.mesh))
    check = aet.check_derivatives(model.functional)
    assert 1.95 < check.taylor_rate < 2.05
    assert check.adjoint_error < 1e-11


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("drives", "settings", "cause"),
    [
        ([{1: 1.0, 5: -0.9}], {"contact_impedance": 1}, "sum to 0.1"),
        ([{1: 0.0, 5: 0.0}], {"contact_impedance": 1}, "zero"),
        (PATTERNS, {}, "contact impedance.*contact_impedance="),
        (PATTERNS, {"contact_impedance": 1, "electrodes": [1, 5]}, "boundary 2, which is no electrode"),
        ([{1: 1.0, 99: -1.0}], {"contact_impedance": 1}, "tag 99"),
        (["x", "3"], {}, "current 2 is zero or constant"),
        (["0"], {}, "current 1 is zero or constant"),
        ([aet.Voltage("1")], {}, "voltage 1 is zero or constant"),
        (["1e200*x"], {}, "too large"),
        (["sqrt(x)"], {}, "not finite"),
        (["x"], {"boundary": "x > 2"}, "no boundary"),
        (["x"], {"blur": -1}, "blur"),
        ("x", {}, "list"),
    ],
)
def test_a_bad_setup_is_refused_by_its_cause(drives, settings, cause):
    with pytest.raises(aet.InputError, match=cause):
        aet.PowerDensity(unit_mesh(2, 0.1, 8), drives, **settings)
