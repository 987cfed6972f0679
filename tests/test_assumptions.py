"""Competing events, another population and informative drop-out, each against a known answer."""

from itertools import product

import numpy as np
import pytest
from sksurv.nonparametric import cumulative_incidence_competing_risks

import screening_nb as sn
from screening_nb.core.curves import Curves
from screening_nb.core.outcomes import Outcomes
from screening_nb.estimators.pseudo_outcomes import patient_terms
from screening_nb.estimators.risk import Evidence, SelectedSets, Shift
from screening_nb.simulation.running_example import Departures

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
COX = {"survival_model": "cox", "censoring_model": "cox"}
RANKINGS = [None, sn.Criteria("albumin >= 3.8", "ecog <= 1", "liver = 0"), sn.Score("albumin", True), sn.Points(4)]


def drawn(clinic, n):
    """A history with its (time, event, competing), a new population, and later patients of it."""
    rng = np.random.default_rng(0)
    X = clinic.covariates(n, rng)
    outcomes = clinic.follow(X, rng)
    y = (outcomes.time, outcomes.event) + (() if outcomes.competing is None else (outcomes.competing,))
    return X, y, clinic.covariates(1000, rng, new=True), clinic.covariates(10_000, rng, new=True)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("wrong", ["events", "censoring"])
def test_the_competing_pseudo_outcome_is_exact_on_a_tied_law_with_one_model_wrong(seed, wrong):
    rng, months = np.random.default_rng(seed), np.arange(1.0, 6)
    (events, other_events), (leaving, other_leaving) = rng.dirichlet(np.ones(10), 2), rng.dirichlet(np.ones(5), 2)
    kind, first, end = np.array(list(product(range(2), range(5), range(5)))).T
    chance, seen = events.reshape(2, 5)[kind, first] * leaving[end], first <= end
    everyone = Outcomes(months[np.minimum(first, end)], seen & (kind == 0), seen & (kind == 1))

    own, rival = (other_events if wrong == "events" else events).reshape(2, 5)
    ends = (own, own + rival, other_leaving if wrong == "censoring" else leaving)
    spared, free, followed = (Curves(months, (1 - end.cumsum()).clip(0)) for end in ends)
    values = patient_terms(everyone, 4, spared, followed, 1e-12, event_free=free)["aipcw"]
    assert chance @ values == pytest.approx(events[:4].sum(), abs=1e-13)


@pytest.mark.parametrize("estimator", ["aipcw", "ipcw", "ipcw_fixed"])
def test_with_no_covariates_the_rate_is_aalen_johansens(estimator):
    X, (time, event, competing), *_ = drawn(Departures(competing=0.15, loss=0.15), 600)
    time, models = np.ceil(time * 2) / 2, {"survival_model": "km", "censoring_model": "km"}
    screener = sn.Screener(3, 0.5, estimator=estimator, winsorize=None, **models)
    selection = screener.fit_calibrate(X, (time, event, competing)).select(X)
    steps, incidence = cumulative_incidence_competing_risks(event + 2 * competing, time)
    own, rival = incidence[1:, steps <= 3][:, -1]
    found = selection.evaluate((time, event, competing))
    assert selection.selected.all() and selection.risk_curve().risk.iloc[0] == pytest.approx(own)
    assert (found["event_rate"], found["competing_rate"]) == pytest.approx((own, rival))


def test_the_reweighted_rate_is_its_formula():
    rng = np.random.default_rng(0)
    scores, psi, mu, weights, new_scores, new_mu = rng.random((6, 40))
    sets = SelectedSets(Evidence(scores, psi, shift=Shift(weights, mu, new_scores, new_mu)), np.array([0.2, 0.6]))
    for threshold, risk in zip(sets.thresholds, sets.risk, strict=True):
        past = scores >= threshold
        correction = np.average((psi - mu)[past], weights=weights[past])
        assert risk == pytest.approx(new_mu[new_scores >= threshold].mean() + correction)


@pytest.mark.parametrize(
    ("clinic", "keywords"), [(Departures(shift=1), {}), (Departures(loss=0.12, ratio=3), {"dropout_ratio": 3})]
)
def test_in_a_large_history_the_corrected_estimate_is_the_true_rate_and_the_plain_one_is_not(clinic, keywords):
    X, y, population, later = drawn(clinic, 30_000)
    plain = sn.Screener(3, 0.15, **COX).fit_calibrate(X, y)
    corrected = sn.Screener(3, 0.15, **COX, **keywords).fit_calibrate(X, y, population=None if keywords else population)
    truth = [clinic.risk(later)[screener.select(later).selected].mean() for screener in (plain, corrected)]
    assert truth[0] > 0.165 and truth[1] == pytest.approx(corrected.plan().query("chosen").rate.iloc[0], abs=0.01)


@pytest.mark.parametrize("rank_by", RANKINGS, ids=repr)
def test_all_three_work_with_every_ranking_and_are_saved(rank_by, tmp_path):
    clinic = Departures(competing=0.05, shift=0.5, loss=0.1, ratio=2)
    X, y, population, later = drawn(clinic, 3000)
    screener = sn.Screener(3, 0.18, rank_by=rank_by, dropout_ratio=2, **COX).fit_calibrate(X, y, population=population)
    screener.save(tmp_path / "rule.zip")
    selection, loaded = screener.select(later), sn.Screener.load(tmp_path / "rule.zip")
    assert selection.guaranteed and selection.n_selected > 1000 and clinic.risk(later)[selection.selected].mean() < 0.18
    assert all(words in selection.message for words in ("cumulative incidence", "reweighted", "2 times the hazard"))
    assert loaded.select(later).message == selection.message and loaded.tipping_point() == screener.tipping_point()


@pytest.mark.parametrize("model", ["ensemble", "additive", "forest", "boosting"])
def test_each_built_in_model_takes_competing_events(model, tmp_path):
    clinic = Departures(competing=0.15)
    X, y, _, later = drawn(clinic, 1200)
    screener = sn.Screener(3, 0.14, survival_model=model, censoring_model="cox").fit_calibrate(X, y)
    screener.save(tmp_path / "rule.zip")
    scores = sn.Screener.load(tmp_path / "rule.zip").select(later[:1000]).scores
    np.testing.assert_array_equal(scores, screener.select(later[:1000]).scores)
    assert np.mean(1 - scores) == pytest.approx(clinic.risk(later).mean(), abs=0.03)


def test_the_warning_of_a_shift_offers_the_remedy_and_the_remedy_silences_it():
    X, y, population, later = drawn(Departures(shift=1), 2000)
    plain = sn.Screener(3, 0.2, **COX).fit_calibrate(X, y).select(later)
    assert not plain.guaranteed and "population=" in plain.message
    corrected = sn.Screener(3, 0.2, **COX).fit_calibrate(X, y, population=population)
    assert corrected.select(later).guaranteed and not corrected.select(X).guaranteed


def test_a_population_that_the_history_lacks_is_refused():
    X, y, population, _ = drawn(Departures(), 1000)
    young = X.age < 64
    with pytest.raises(sn.InputError, match=r"overlap too little|covers none"):
        sn.Screener(3, 0.2, **COX).fit_calibrate(
            X[young], (y[0][young], y[1][young]), population=population[population.age > 66]
        )


def test_at_the_tipping_point_the_same_patients_are_estimated_at_alpha():
    X, y, *_ = drawn(Departures(loss=0.12), 2000)
    criteria = sn.Criteria("albumin >= 3.8", "liver = 0")
    point = sn.Screener(3, 0.16, rank_by=criteria, **COX).fit_calibrate(X, y).tipping_point()
    tipped = sn.Screener(3, 0.16, rank_by=criteria, dropout_ratio=point, **COX).fit_calibrate(X, y)
    assert point > 1 and tipped.calibrated_rule().certification.selected.rate == pytest.approx(0.16)


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"method": "conformal", "gamma": 2}, "time shift"),
        ({"method": "model"}, "method='model'"),
        ({"bound": "bootstrap"}, "bound='bootstrap'"),
    ],
)
def test_what_cannot_be_made_valid_is_refused_by_name(keywords, name):
    X, y, population, _ = drawn(Departures(), 300)
    with pytest.raises(sn.InputError, match=f"{name}.*population"):
        sn.Screener(3, **keywords).fit_calibrate(X, y, population=population)
