"""A quick slice of the validity study."""

import numpy as np
import pytest

import screening_nb as sn
from screening_nb.simulation.simulated import simulated_cohort
from screening_nb.studies.validity import CELLS, run_block, summarize_validity

REPLICATES = 150


def summary(name):
    (cell,) = (cell for cell in CELLS if cell.name == name)
    return summarize_validity(run_block(None, (cell, 0, REPLICATES))).set_index(["design", "method"]).sort_index()


@pytest.mark.parametrize(
    "name",
    [
        "just unsafe, 100 patients",
        "just unsafe, monthly, heavy",
        "high risk, just unsafe, heavy censoring",
        "Cox, just unsafe, heavy censoring, 300 patients",
    ],
)
def test_our_defaults_keep_the_promise_where_the_papers_band_does_not(name):
    table, limit = summary(name), 0.1 + 2 * np.sqrt(0.1 * 0.9 / REPLICATES)
    assert table.exceeds["paper", "uniform"] > limit
    for (_, method), row in table.drop("paper").iterrows():
        assert row.fdr <= 0.1 + 2 * row.fdr_se if method == "conformal" else row.exceeds <= limit


def test_the_default_screener_warns_on_the_adversarial_cohort():
    truth = simulated_cohort()
    above = (truth.X.lab_8 > truth.X.lab_8.median()).to_numpy()
    outcomes, _ = truth.tilt(-1.0 + 4 * above, -1.0 + 6 * above).draw(np.random.default_rng(0))
    with pytest.warns(sn.ScreeningWarning):
        screener = sn.Screener(2, random_state=0).fit_calibrate(truth.X[:6000], outcomes[:6000].structured())
        selection = screener.select(truth.X[6000:])
    assert any("chance of being followed" in warning for warning in selection.warnings)
