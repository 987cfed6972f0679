"""Agreement with the values of the paper's authors' R code, where a file of them is at hand."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import screening_nb as sn

NAME = "ipcw_exponential.json"
PATH = Path(
    os.environ.get("SCREENING_NB_REFERENCE") or next(Path(__file__).parents[2].glob(f"*/reference/{NAME}"), NAME)
)
pytestmark = pytest.mark.skipif(not PATH.is_file(), reason="the authors' reference values are not distributed")


@pytest.fixture(scope="module")
def reference():
    return json.loads(PATH.read_text())


def exponential(rates, times):
    grid = np.unique([times, np.nextafter(times, 0)])
    return sn.Curves(grid, np.exp(-np.outer(rates, grid)))


@pytest.mark.parametrize(("key", "estimator"), [("et", "ipcw"), ("ft", "ipcw_fixed")])
def test_risk_and_delta_bound(reference, key, estimator):
    rows, horizon = reference["calibration"], reference["horizon"]
    censoring = exponential(rows["censoring_rate"], [*rows["time"], horizon])
    values = sn.pseudo_outcomes(
        rows["time"], rows["status"], horizon, censoring=censoring, estimator=estimator, winsorize=None
    )
    scores = np.exp(-horizon * np.array(rows["event_rate"]))
    curve = sn.risk_curve(scores, values, reference["thresholds"], bound="delta", delta=reference["delta"])
    assert curve.n_selected.tolist() == reference[key]["n_selected"]
    np.testing.assert_allclose(curve.risk, reference[key]["risk"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(curve.upper, reference[key]["delta_upper"], rtol=0, atol=1e-4)


def test_conformal_pvalues_and_selection(reference):
    rows, horizon = reference["calibration"], reference["horizon"]
    times = np.array([*rows["time"], horizon])
    for name, expected in reference["conformal"].items():
        gamma = float(name.removeprefix("gamma_"))
        p = sn.conformal_pvalues(
            rows["time"],
            rows["status"],
            horizon,
            survival=exponential(rows["event_rate"], times + gamma),
            censoring=exponential(rows["censoring_rate"], times),
            cohort_survival=exponential(reference["cohort_event_rate"], [horizon + gamma]),
            gamma=gamma,
            estimator="ipcw",
            winsorize=None,
        )
        np.testing.assert_allclose(p, expected["p_values"], rtol=0, atol=1e-8)
        assert np.flatnonzero(sn.benjamini_hochberg(p, reference["alpha"])).tolist() == expected["selected"]
