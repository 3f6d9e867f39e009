"""What must not change the result: units, ranks, solvers, and values that are not used."""

import numpy as np
import pytest
from fields import CURRENTS, small_case
from firedrake import Function
from support import run

import aet_firedrake as aet
from aet_firedrake.io.meshes.read_mesh import read_mesh
from aet_firedrake.mesh.fields import fill, node_positions, owned


def relative_distance(values, reference):
    return np.abs(values - reference).sum() / np.abs(reference).sum()


def in_other_units(length=1.0, current=1.0, conductivity=1.0, **settings):
    case = small_case()
    points, cells = case.mesh.coordinates.dat.data_ro, case.mesh.coordinates.cell_node_map().values
    data = [owned(field) * current**2 / conductivity for field in case.data]
    dataset = aet.Dataset.from_arrays(points * length, cells, data)
    drives = [f"({text})*{current / length}" for text in CURRENTS]
    result = aet.reconstruct(dataset.model(drives), dataset.data, **settings)
    return result.to_numpy() / conductivity, result


@pytest.mark.parametrize(
    "units",
    [
        {"length": 1e-3},
        {"length": 1e3},
        {"current": 1e-6},
        {"conductivity": 1e4},
        {"length": 1e-6, "conductivity": 1e-9},
    ],
    ids=str,
)
def test_units_do_not_matter(units):
    (expected, reference), (sigma, result) = in_other_units(), in_other_units(**units)
    assert relative_distance(sigma, expected) < 1e-6
    assert result.iterations == reference.iterations


def test_units_do_not_matter_to_l2_and_h1():
    penalties = {"misfit": aet.L2(), "regulariser": aet.H1()}
    expected, _ = in_other_units(**penalties)
    assert relative_distance(in_other_units(1e-3, 1e-6, 1e4, **penalties)[0], expected) < 1e-6


@pytest.mark.parametrize(
    ("flags", "ranks", "tolerance"),
    [
        ([], (2,), 1e-3),
        (["--beta", "0.05", "--iterations", "4"], (3, 4), 1e-3),
        (["--method", "paper", "--beta", "0.035"], (2,), 5e-3),
    ],
    ids=["default", "oversubscribed", "paper"],
)
def test_the_number_of_ranks_does_not_matter(tmp_path, flags, ranks, tolerance):
    small_case().write(tmp_path / "data.vtu")
    results = []
    for count in (1, *ranks):
        run("aet", "reconstruct", "data.vtu", *flags, "--no-report", "-o", count, ranks=count, cwd=tmp_path)
        results.append(read_mesh(tmp_path / str(count) / "sigma.vtu").point_arrays["sigma"])
    assert max(relative_distance(sigma, results[0]) for sigma in results[1:]) < tolerance


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("phantom", ["shapes", "0.5 - 0.495*((x-0.2)^2 + y^2 < 0.1)"], ids=["shapes", "contrast 100"])
def test_multigrid_gives_what_a_factorisation_gives(phantom, request):
    dataset = small_case(phantom)
    direct = aet.reconstruct(dataset.model(), dataset.data, beta=0.05)
    request.getfixturevalue("multigrid_on_any_mesh")
    for chosen in (None, {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_reuse_interpolation": True}):
        model = aet.PowerDensity(dataset.mesh, CURRENTS, solver_parameters=chosen)
        result = aet.reconstruct(model, dataset.data, beta=0.05, solver_parameters={"preconditioner": chosen or {}})
        assert result.converged
        assert 0 < result.errors(direct.control)["relative_l1"] < 1e-3


@pytest.mark.parametrize("refine", [0, 1])
def test_values_outside_the_window_have_no_effect_at_all(refine):
    dataset = small_case()
    space = dataset.truth.function_space()
    outside = node_positions(space)[:, 0] <= 0.1
    results = []
    for filler, window in ((1e200, "x > 0.1"), (-np.inf, "x > 0.1"), (np.nan, None)):
        data = [fill(Function(space), np.where(outside, filler, owned(field))) for field in dataset.data]
        results.append(
            owned(aet.reconstruct(dataset.model(), data, window=window, refine=refine, iterations=8).control)
        )
    for result in results[1:]:
        assert result == pytest.approx(results[0], rel=1e-9)


def test_each_array_has_its_own_gaps():
    dataset = small_case()
    space = dataset.truth.function_space()
    third = np.floor(1.4999 * (node_positions(space)[:, 0] + 1))
    data = [fill(Function(space), np.where(third == j, np.nan, owned(field))) for j, field in enumerate(dataset.data)]
    gappy, full = (aet.reconstruct(dataset.model(), given, beta=0.05) for given in (data, dataset.data))
    assert (np.isnan(gappy.data.dat.data_ro) == (third[:, None] == np.arange(3))).all()
    assert gappy.errors(dataset.truth)["relative_l1"] < 1.3 * full.errors(dataset.truth)["relative_l1"]
