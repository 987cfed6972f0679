"""The plan's counts, against simulated trials."""

import numpy as np
import pytest
from scipy.stats import betanbinom

from screening_nb.algorithms.planning import enrolment_plan, screened_at_most
from screening_nb.core.errors import InputError
from screening_nb.estimators.bounds import upper_band
from screening_nb.estimators.risk import Evidence, SelectedSets


@pytest.mark.parametrize(("n", "k"), [(50, 1), (200, 30), (1500, 120)])
def test_the_number_to_screen_is_the_beta_negative_binomial_quantile(n, k):
    selected = np.array([n // 10, n // 3, n])
    screened = screened_at_most(selected / n, n, k, 0.1)
    law = betanbinom(k, selected, n - selected + 1)
    assert (law.cdf(screened - k - 1) < 0.9).all() and (law.cdf(screened - k) >= 0.9).all()


def test_the_limits_hold_in_trials_that_choose_their_row_after_reading_the_plan():
    """A uniform score u, with risk 0.3 (1 - u): the best share s has risk 0.15 s."""
    rng, n, k, trials = np.random.default_rng(0), 300, 400, []
    thresholds = np.arange(9) / 10
    for history in range(300):
        score = rng.random(n)
        sets = SelectedSets(Evidence(score, 1.0 * (rng.random(n) < 0.3 * (1 - score))), thresholds)
        band = upper_band(sets, "multiplier", "binomial", 0.1, history)
        plan = enrolment_plan(sets.count / n, sets.risk, band, k, n_patients=n)
        luckiest, fixed = plan.index[(plan.rate_limit - 0.15 * (1 - thresholds[plan.index])).argmin()], 7
        arrivals = rng.random(6000)
        enrolled = arrivals[arrivals >= thresholds[luckiest]][:k]
        events = np.sum(rng.random(k) < 0.3 * (1 - enrolled))
        screened = np.flatnonzero(arrivals >= thresholds[fixed])[k - 1] + 1
        row = plan.loc[fixed]
        trials.append(
            [events <= plan.events_at_most[luckiest], screened <= row.screen_at_most, screened / row.screen_expected]
        )
    events_within, screened_within, ratio = np.mean(trials, axis=0)
    assert events_within >= 0.8
    assert 0.865 <= screened_within <= 0.96  # 0.9, give or take two standard errors and one step of the count
    assert ratio == pytest.approx(1, abs=0.02)


def test_a_fine_ranking_gets_every_five_percent_and_the_rules_own_row():
    share = np.arange(200, -1, -1) / 200
    plan = enrolment_plan(share, share / 5, share / 4, 100, n_patients=1000, keep=77)
    assert plan.share.tolist() == pytest.approx(sorted([*np.arange(1, 21) / 20, share[77]]))
    assert (plan.share == share[plan.index]).all() and plan.screen_expected.iloc[0] == 2000


def test_a_coarse_ranking_gets_each_step_once_and_no_empty_row():
    share = np.array([1, 0.4, 0.4, 0.02, 0])
    assert enrolment_plan(share, share, share, 10, n_patients=100, keep=2).index.tolist() == [3, 2, 0]
    assert enrolment_plan(share[-1:], share[-1:], np.ones(1), 10, n_patients=100, keep=0).empty


@pytest.mark.parametrize("n_enrolled", [0, -1, 2.5, "120", None])
def test_a_bad_number_to_enrol_is_refused(n_enrolled):
    with pytest.raises(InputError, match="n_enrolled"):
        enrolment_plan(np.ones(1), np.ones(1), np.ones(1), n_enrolled, n_patients=10)
