"""Limits keep their level where the leavers, the hospitals or the sampled controls are unevenly spread."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import screening_nb as sn
from screening_nb.calibration.settings import Settings
from screening_nb.calibration.subgroups import group_rate
from screening_nb.core.outcomes import Outcomes
from screening_nb.estimators.bounds import upper_bound
from screening_nb.estimators.pseudo_outcomes import patient_terms
from screening_nb.estimators.risk import Evidence, SelectedSets, allow_for_dropout
from screening_nb.estimators.sampling import Sampling
from screening_nb.validation.rate_limits import rate_limits

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")


def at_most(level, runs):
    """The highest share of misses that the simulation's own error explains."""
    return level + 2 * np.sqrt(level * (1 - level) / runs)


@pytest.mark.parametrize("tied", [True, False], ids=["criteria", "score"])
def test_the_bound_holds_when_only_the_selected_leave(tied):
    """The censored among the best fifth all left, and then had ten times the hazard. The rest met the study's end."""
    rng, n, hazard, censoring, ratio, runs = np.random.default_rng(0), 4000, 0.03, 1.0, 10, 400
    grid, selected = np.linspace(0, 1, 21), np.arange(n) < n / 5
    scores = selected + (0 if tied else np.linspace(0.5, 0, n))
    either = hazard + censoring
    spared = np.exp(-either) + censoring * (np.exp(-ratio * hazard) - np.exp(-either)) / (either - ratio * hazard)
    misses = 0
    for _ in range(runs):
        due, ended = rng.exponential(1 / hazard, n), rng.exponential(1 / censoring, n)
        outcomes = Outcomes(np.minimum(due, ended), due < ended, dropout=selected & (ended < due))
        fitted = outcomes.event_by(1)[selected].sum() / outcomes.time[selected].clip(max=1).sum()
        curves = sn.Curves(grid, np.exp(-fitted * grid)), sn.Curves(grid, np.exp(-censoring * grid))
        terms = patient_terms(outcomes, 1, *curves, 1e-9, dropout=True)
        plain = Evidence(scores, terms["aipcw"], 1 - terms["survival"], terms["aipcw_variance"], terms["ipcw"])
        sets = SelectedSets(allow_for_dropout(plain, terms, ratio, "low_risk"), np.ones(1))
        misses += upper_bound(sets, "binomial", 0.1)[0] < 1 - spared
    assert 0.02 < misses / runs <= at_most(0.1, runs)


@pytest.mark.parametrize("n_sites", [5, 10])
def test_hospitals_that_differ_much_are_not_confirmed_too_often(n_sites):
    """Their log hazards have a standard deviation of 0.8, and the rate over all such hospitals is the limit."""
    rng, site, runs = np.random.default_rng(n_sites), np.arange(1500) % n_sites, 2000
    factors = np.exp(0.8 * norm.ppf(np.arange(0.5, 10_000) / 10_000))
    base = brentq(lambda hazard: np.mean(-np.expm1(-hazard * factors)) - 0.1, 0.01, 1)
    verdicts = []
    for _ in range(runs):
        event = rng.exponential(size=len(site)) < base * rng.choice(factors, n_sites)[site]
        verdicts.append(rate_limits(Outcomes(np.where(event, 0.5, 2), event, site=site), Settings(1)).verdict(0.1))
    assert 0.05 < verdicts.count("confirmed") / runs <= at_most(0.1, runs)
    assert verdicts.count("refuted") / runs <= at_most(0.1, runs)


def case_cohort(rng, rate_in_first=0.07):
    """All the cases and one in twenty of the others, of one common tumour and twenty rare ones."""
    tumour = rng.choice(21, 3000, p=[2 / 3] + [1 / 60] * 20)
    event = rng.random(3000) < np.where(tumour == 0, rate_in_first, 0.07)
    drawn = event | (rng.random(3000) < 0.05)
    return tumour[drawn], event[drawn], np.where(event, 1, 20.0)[drawn]


def test_sound_subgroups_of_a_case_cohort_sample_are_seldom_named():
    rng, named, runs = np.random.default_rng(0), np.zeros(2), 100
    for _ in range(runs):
        tumour, event, weight = case_cohort(rng)
        groups = [tumour == kind for kind in range(21) if np.sum(tumour == kind) >= 5]
        evidence = Evidence(np.ones(len(event)), event * 1.0, sampling=Sampling.of(weight, event))
        outcomes, strict = Outcomes(np.where(event, 0.5, 2), event, weight=weight), Settings(1, delta=0.1 / len(groups))
        named += (
            any(group_rate(evidence, rows, strict.delta).lower > 0.1 for rows in groups),
            any(rate_limits(outcomes[rows], strict, whole=outcomes).lower > 0.1 for rows in groups),
        )
    assert (named / runs <= 0.1).all()


def test_cases_without_their_controls_are_not_named_but_a_subgroup_that_is_over_is():
    def sample(seed, rate):
        rng = np.random.default_rng(seed)
        tumour, event, weight = case_cohort(rng, rate_in_first=rate)
        kind = np.where(event & (np.cumsum(event) <= 6), "cases alone", np.where(tumour == 0, "common", "other"))
        X = pd.DataFrame({"age": rng.normal(60, 10, len(event)).round(), "tumour": kind})
        return X, (np.where(event, rng.random(len(event)), 1.2), event), weight

    (X, y, weight), (later_X, later_y, later_weight) = sample(1, 0.05), sample(2, 0.25)
    models = {"survival_model": "km", "censoring_model": "km"}
    screener = sn.Screener(1, rank_by=sn.Criteria("age < 200"), subgroups=["tumour"], **models)
    table = screener.fit_calibrate(X, y, weight=weight).subgroup_table()
    assert table.rate[0] == 1 and not table.clearly_over.any()
    table = screener.validate(later_X, later_y, weight=later_weight).subgroups
    assert table.subgroup[table.clearly_over].tolist() == ["tumour = common"]
