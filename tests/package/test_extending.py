"""The kind of data, the stage and the rule of docs/code.md, added from outside the package."""

import json
import re
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from support import CHECKOUT

import aet_firedrake as aet
from aet_firedrake.inversion import plan
from aet_firedrake.io.results import restart
from aet_firedrake.mesh.fields import columns, scalar_space

BLOCKS = re.findall(r"```python\n(.*?)```", (CHECKOUT / "docs" / "code.md").read_text(), re.DOTALL)


@cache
def examples():
    exec("\n".join(BLOCKS), names := {"__name__": __name__})
    return SimpleNamespace(**names)


@cache
def dataset(size=0.15):
    return aet.simulate("1 + (x > 0.1)", size=size, noise=0.01)


def interrupted_and_resumed(folder, data, row, monkeypatch, **options):
    """The result of a run that was stopped after a row, as it is read back. It must be that of a whole run."""
    monkeypatch.setattr(restart, "_SECONDS_BETWEEN_WRITES", 0)
    whole, rows = aet.reconstruct(dataset().model(), data, **options), []

    def stop(latest, control):
        rows.append(latest)
        if len(rows) == row % len(whole.history):
            raise InterruptedError

    with pytest.raises(InterruptedError):
        aet.reconstruct_into(folder, dataset().model(), data, callback=stop, **options)
    aet.reconstruct_into(folder, dataset().model(), data, callback=stop, resume=True, **options)
    resumed = aet.read_result(folder)
    assert len(rows) == len(whole.history) == len(resumed.history)
    assert resumed.to_numpy() == pytest.approx(whole.to_numpy(), rel=1e-6)
    return whole, resumed, json.loads((folder / "summary.json").read_text()), (folder / "report.html").read_text()


@pytest.mark.parallel([1, 2])
def test_a_kind_of_data(common_path, monkeypatch):
    assert "aet_firedrake." not in BLOCKS[0]
    fine, blobs = dataset(0.08), examples().Blobs
    densities = fine.model()(fine.truth)
    matrix = np.array(blobs([0]).matrix(scalar_space(densities.function_space())))
    values = fine.mesh.comm.allreduce(matrix @ columns(densities))
    options = {"beta": 1e-4, "iterations": 12}
    whole, resumed, summary, report = interrupted_and_resumed(common_path, blobs(values), 3, monkeypatch, **options)
    assert whole.errors(dataset().truth)["relative_l1"] < 0.1
    assert np.array_equal(resumed.data, values) and resumed.fit == pytest.approx(values, rel=0.05)
    assert summary["measurements"]["blobs"]["data"] == values.tolist() and "Blobs and fit" in report


@pytest.mark.parallel([1, 2])
def test_a_stage(common_path, monkeypatch):
    usual = plan.stages_for
    monkeypatch.setattr(plan, "stages_for", lambda *of: [*(own := usual(*of)), examples().Average(own[-1].parts[0])])
    whole, resumed, summary, report = interrupted_and_resumed(common_path, dataset().data, -2, monkeypatch, beta=0.03)
    assert [row.stage for row in resumed.history[-5:]] == [1, 10, 10, 10, 10]
    assert [row["J"] for row in summary["objectives"]] == [row.objective for row in resumed.history[-5:-1]]
    assert summary["spread"] == pytest.approx(whole.summary()["spread"], rel=1e-4)
    assert resumed.errors(resumed.outputs["sigma_mean"].value)["relative_l1"] < 1e-3
    for words in ("averaging", "Mean of the last iterates", "Spread of J", "The last objectives"):
        assert words in report


@pytest.mark.parallel([1, 2])
def test_a_rule_for_beta(common_path, monkeypatch):
    monkeypatch.setattr(plan, "RULES", [examples().Corner, *plan.RULES])
    whole, resumed, summary, report = interrupted_and_resumed(common_path, dataset().data, 9, monkeypatch)
    assert summary["beta_rule"] == "corner" and len(resumed.beta_trials) == 3
    assert resumed.beta == pytest.approx(min(whole.beta_trials, key=lambda trial: trial.score).beta)
    assert "corner of the L-curve" in report and "misfit times regulariser" in report
