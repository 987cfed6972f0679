"""Past a size the models are fitted on a sample. Here that size is made small."""

import numpy as np
import pytest

import screening_nb as sn
from screening_nb.calibration import training
from screening_nb.calibration.fitting import Direct, cross_fit_models
from screening_nb.checks import history
from screening_nb.core import encoding
from screening_nb.simulation.running_example import Departures

CLINIC, RNG = Departures(), np.random.default_rng(0)
X, LATER = (CLINIC.covariates(n, RNG).assign(arm=RNG.choice(["a", "b"], n)) for n in (6000, 4000))
Y = CLINIC.follow(X, RNG)


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(training, "MOST_CROSS_FITTED", 3000)
    monkeypatch.setattr(training, "FITTED_SAMPLE", 1500)


@pytest.mark.parametrize("keywords", [{}, {"survival_model": "cox", "rank_by": sn.Points(3)}], ids=["default", "card"])
def test_the_rest_test_the_rule_and_the_order_of_the_table_does_not_matter(small, keywords):
    screener = sn.Screener(3, **keywords).fit_calibrate(X, Y)
    audit, selected = screener.calibrated_rule().audit, screener.select(LATER).selected
    assert audit.n_patients == 4500 and not audit.cross_fitted
    assert selected.any() and CLINIC.risk(LATER)[selected].mean() < 0.1
    order = np.random.default_rng(1).permutation(6000)
    again = sn.Screener(3, **keywords).fit_calibrate(X.iloc[order, ::-1], Y[order])
    assert (again.select(LATER).selected == selected).all()


def test_up_to_that_size_everyone_is_cross_fitted(small):
    assert sn.Screener(3).fit_calibrate(X[:3000], Y[:3000]).calibrated_rule().audit.cross_fitted


def test_remembered_ratios_give_the_models_own_curves():
    models, _ = cross_fit_models("ensemble", "km", X[:600], Y[:600], "auto", horizon=3)
    rows, times = np.array([5999, 17, 4100]), np.array([0.5, 3.0])
    assert np.allclose(models.hold_out(X, Y).survival(rows, times), Direct(models.survival, X)(rows, times))


def test_the_fits_of_a_run_share_one_encoding(monkeypatch):
    calls, learn = [], encoding.learn_encoder
    monkeypatch.setattr(encoding, "learn_encoder", lambda X: calls.append(len(X)) or learn(X))
    cross_fit_models("additive", "additive", X[:600], Y[:600], "auto", horizon=3)
    assert calls == [600]


def test_copies_in_a_large_history_are_found_through_a_sample_and_counted_in_full(monkeypatch):
    monkeypatch.setattr(history, "_MOST_SCREENED", 1000)
    rows = np.append(np.arange(6000), np.arange(600))
    (finding,) = history.check_history(X.iloc[rows].reset_index(drop=True), Y[rows], 3)
    assert finding.voids and "600 of the 6,600" in finding.text and history.check_history(X, Y, 3) == []
