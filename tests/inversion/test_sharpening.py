"""The second stage, and the field that says where the data decide."""

from functools import cache
from time import sleep

import firedrake as fd
import numpy as np
import pytest
from fields import CURRENTS, small_case, taped
from support import run, shared

import aet_firedrake as aet
from aet_firedrake.core.parallel import total
from aet_firedrake.io.meshes.read_mesh import read_mesh
from aet_firedrake.mesh.fields import fill, node_positions, node_volumes, owned


def error(control, truth, where=True):
    masses = node_volumes(truth.function_space()) * where
    return np.divide(*total(truth.comm, masses @ abs(owned(control) - owned(truth)), masses @ abs(owned(truth))))


@cache
def sharpened(phantom="shapes", noise=0.01):
    dataset = small_case(phantom, size=0.05, noise=noise)
    return aet.reconstruct(dataset.model(), dataset.data, sharpen=True), dataset


@pytest.mark.parametrize("phantom", ["shapes", "1 - 0.95*((x-0.2)^2 + 2*y^2 < 0.15)"], ids=["shapes", "contrast 20"])
def test_it_lowers_the_error_of_a_piecewise_constant_body(phantom):
    result, dataset = sharpened(phantom)
    plain = aet.reconstruct(dataset.model(), dataset.data)
    assert owned(result.unsharpened) == pytest.approx(owned(plain.control)) and plain.unsharpened is None
    assert error(result.control, dataset.truth) < 0.8 * error(plain.control, dataset.truth)
    assert result.converged and result.pde_solves < 2.5 * plain.pde_solves
    assert result.beta == pytest.approx(plain.beta, rel=1e-8) and result.objective > plain.objective


def test_only_a_smooth_body_is_warned_of():
    assert sharpened()[0].warnings == ()
    result, dataset = sharpened("smooth")
    assert error(result.control, dataset.truth) > error(result.unsharpened, dataset.truth)
    assert "not piecewise constant" in result.warnings[0]


@pytest.mark.parametrize(
    ("name", "refine", "limit"),
    [("shapes_1pct", 0, 0.008), ("shapes_5pct", 0, 0.0115), ("head_1pct", 0, 0.048), ("shapes_1pct", 1, 0.006)],
)
def test_the_shared_cases(name, refine, limit):
    dataset = aet.read(shared(f"cases/{name}.vtu"))
    result = aet.reconstruct(dataset.model(CURRENTS), dataset.data, sharpen=True, refine=refine)
    assert error(result.control, dataset.truth) < limit and result.warnings == ()


def test_units_do_not_matter():
    result, dataset = sharpened()
    scaled = [fill(fd.Function(field), 1e-6 * owned(field)) for field in dataset.data]
    other = aet.reconstruct(dataset.model(), scaled, sharpen=True)
    assert 1e-6 * owned(other.control) == pytest.approx(owned(result.control), rel=1e-3)
    assert owned(other.determinacy) == pytest.approx(owned(result.determinacy), abs=1e-3)


def test_two_ranks_agree_with_one(tmp_path):
    result, dataset = sharpened()
    dataset.write(tmp_path / "data.vtu")
    run("aet", "reconstruct", "data.vtu", "--sharpen", "--no-report", "-o", "two", ranks=2, cwd=tmp_path)
    arrays = read_mesh(tmp_path / "two" / "sigma.vtu").point_arrays
    assert abs(arrays["sigma"] - result.to_numpy()).sum() < 3e-3 * arrays["sigma"].sum()
    assert np.sort(arrays["determinacy"]) == pytest.approx(np.sort(owned(result.determinacy)), abs=0.01)


@pytest.mark.parallel([1, 2])
def test_it_resumes_within_the_second_stage(common_path):
    (whole, dataset), rows = sharpened(), []

    def interrupt(row, _):
        sleep(0.45 * (row.iteration == whole.iterations - 6))  # so that the file is due
        if row.iteration == whole.iterations - 5:
            raise KeyboardInterrupt

    settings = {"sharpen": True, "restart": common_path / "run.h5"}
    with pytest.raises(KeyboardInterrupt):
        aet.reconstruct(dataset.model(), dataset.data, callback=interrupt, **settings)
    resumed = aet.reconstruct(dataset.model(), dataset.data, callback=lambda row, _: rows.append(row), **settings)
    assert len(rows) == 5 and error(resumed.control, whole.control) < 1e-8
    assert error(resumed.unsharpened, whole.unsharpened) < 1e-8


def test_it_restores_the_contrast_of_any_model():
    """TV lowers each side of this step by 0.1."""
    cells = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "DG", 0)
    data = fill(fd.Function(cells), np.where(node_positions(cells)[:, 0] > 0.5, 0.5, -0.5))
    model = taped(lambda m: aet.observe(m, cells), fd.Function(cells))
    result = aet.reconstruct(model, data, beta=0.05, misfit=aet.L2(), sharpen=True)
    assert error(result.unsharpened, data) == pytest.approx(0.2, abs=0.01) and error(result.control, data) < 0.01
    with pytest.raises(aet.InputError, match="sharpen"):
        aet.reconstruct(model, data, beta=0.05, regulariser=aet.Tikhonov(), sharpen=True)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("is_window", [True, False], ids=["window", "limited angle"])
def test_the_determinacy_separates_the_sides_and_their_errors(is_window):
    dataset = small_case(size=0.05) if is_window else aet.simulate("shapes", size=0.05, noise=0.01, boundary="x > 0.7")
    result = aet.reconstruct(dataset.model(), dataset.data, window="x > 0" if is_window else None)
    x, shares = node_positions(dataset.truth.function_space())[:, 0], owned(result.determinacy)
    assert (shares[x > 0.5] > 0.5).all() and (shares[x < -0.6] < 0.5).all() and (shares >= 0).all()
    assert error(result.control, dataset.truth, shares < 0.5) > 1.2 * error(result.control, dataset.truth, shares > 0.5)


def test_full_data_determine_everything():
    assert (owned(sharpened()[0].determinacy) > 0.5).all()


@pytest.mark.parametrize("first_guess", [0.1, 0.35, 3])
def test_in_a_window_the_first_guess_does_not_matter(first_guess):
    dataset = aet.read(shared("cases/shapes_1pct.vtu"))
    settings = {"beta": 0.035, "window": "x^2+y^2<0.36", "first_guess": first_guess}
    result = aet.reconstruct(dataset.model(CURRENTS), dataset.data, **settings)
    inside = (node_positions(dataset.truth.function_space()) ** 2).sum(axis=1) < 0.36
    assert result.converged and result.pde_solves <= 1000 and error(result.control, dataset.truth, inside) < 0.035


def test_the_level_of_a_first_guess_is_the_first_step():
    dataset, starts = small_case(), []
    settings = {"beta": 0.035, "window": "x^2+y^2<0.36"}
    low = aet.reconstruct(
        dataset.model(), dataset.data, first_guess=0.1, callback=lambda _, m: starts.append(m), **settings
    )
    assert set(owned(starts[0])) == {0.1}
    assert error(low.control, aet.reconstruct(dataset.model(), dataset.data, **settings).control) < 0.01
