import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain import pseudo_outcome, random_case, value
from scipy.stats import false_discovery_control

import screening_nb as sn
from screening_nb.algorithms import conformal
from screening_nb.algorithms.conformal import selection_probability, tune_shift
from screening_nb.algorithms.thresholds import Starts, ladder_starts, learn_then_test, select_by_mean_risk
from screening_nb.core.outcomes import check_outcomes
from screening_nb.estimators.risk import Evidence
from studies.direct import direct_pvalues, direct_selection_probability

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 60), st.floats(0.01, 0.6))
def test_bh_agrees_with_scipy_and_grows_with_alpha(seed, m, alpha):
    rng = np.random.default_rng(seed)
    p = rng.choice(rng.random(m) ** 3, m)
    selected = sn.benjamini_hochberg(p, alpha)
    assert (selected == (false_discovery_control(p) <= alpha)).all()
    assert (selected <= sn.benjamini_hochberg(p, alpha * 1.5)).all()


@pytest.mark.parametrize("small", [0, 2, 5, 12, 60])
def test_selection_probability_agrees_with_resampling(small):
    p = np.append(np.linspace(0.0011, 0.001 * small, small), np.linspace(0.05, 1, 100 - small))
    direct = direct_selection_probability(p, 0.1, np.random.default_rng(0), 20_000)
    assert selection_probability(p, 0.1) == pytest.approx(direct, abs=4 * np.sqrt(direct * (1 - direct) / 950) + 1e-4)


@given(
    seeds, st.sampled_from(["horizon", 0, 1.5, 20]), st.sampled_from(["aipcw", "ipcw"]), st.booleans(), st.booleans()
)
def test_pvalues_equal_the_plain_loop(seed, gamma, estimator, shared_survival, shared_censoring):
    n, horizon = 8, 4
    time, event, survival, censoring = random_case(seed, (shared_survival, shared_censoring), n)
    moments = np.arange(0, horizon + 0.25, 0.5)

    def score(row, moment):
        return value(survival, row, horizon if gamma == "horizon" else moment + gamma)

    def estimate(z):
        ends = [max((moment for moment in moments if score(row, moment) >= z), default=-1) for row in range(n)]
        terms = (
            pseudo_outcome(row, time[row], event[row], ends[row], survival, censoring, estimator) for row in range(n)
        )
        return (1 + sum(terms)) / (n + 1)

    everywhere = {z: estimate(z) for z in {2, *(score(row, moment) for row in range(n) for moment in moments)}}
    asked = [0.01, 0.5, 0.999, *(score(row, horizon) for row in range(n))]
    expected = [min(1, max(p for other, p in everywhere.items() if other >= z)) for z in asked]
    cohort = sn.Curves([0], np.array(asked)[:, None])
    options = {"gamma": gamma, "estimator": estimator, "winsorize": None}
    p = sn.conformal_pvalues(
        time, event, horizon, survival=survival, censoring=censoring, cohort_survival=cohort, **options
    )
    np.testing.assert_allclose(p, expected, atol=1e-12)


def shifted_case(n=300):
    rng, grid = np.random.default_rng(0), np.arange(1.0, 13)
    rate = rng.uniform(0.01, 0.2, n)
    event_time, end = np.ceil(rng.exponential(1 / rate)), np.ceil(rng.exponential(8, n))
    curves = np.exp(-np.outer(rate, grid)), np.tile(np.exp(-grid / 8), (n, 1))
    return np.minimum(event_time, end), event_time <= end, grid, *curves


def shifted_pvalues(z):
    time, event, grid, survival, censoring = shifted_case()
    curves = {"survival": sn.Curves(grid, survival), "censoring": sn.Curves(grid, censoring)}
    return sn.conformal_pvalues(
        time, event, 4, cohort_survival=sn.Curves([0], z[:, None]), gamma=5, winsorize=None, **curves
    )


def test_pvalues_equal_the_direct_algorithm_and_ignore_the_rest_of_the_cohort():
    z = shifted_case()[3].ravel()
    p = shifted_pvalues(z)
    np.testing.assert_allclose(p, direct_pvalues(*shifted_case(), 4, 5, z), atol=1e-12)
    assert shifted_pvalues(z[[100]]) == p[100]


def test_pooling_scores_to_save_memory_moves_no_pvalue_far(monkeypatch):
    z = np.linspace(0.05, 0.95, 200)
    lower, upper = shifted_pvalues(z * (1 + 2**-15)), shifted_pvalues(z * (1 - 2**-15))
    monkeypatch.setattr(conformal, "_MOST_JUMPS", 10)
    pooled = shifted_pvalues(z)
    assert ((lower - 0.005 <= pooled) & (pooled <= upper + 0.005)).all()


@given(seeds, st.booleans())
def test_learn_then_test_equals_one_test_at_a_time(seed, carry):
    rng, thresholds = np.random.default_rng(seed), np.arange(12.0)
    p, starts = rng.uniform(0, 0.08, 12), np.sort(rng.choice(thresholds, 3, replace=False))
    reached = []
    for walk in [starts] if carry else starts[:, None]:
        level = 0
        for threshold in thresholds[::-1]:
            level += 0.1 / 3 * (threshold in walk)
            if p[int(threshold)] <= level:
                reached.append(threshold)
            else:
                level = 0
    found, _ = learn_then_test(
        thresholds, lambda level: 1.0 * (p > level), Starts(starts, np.full(3, 1 / 3), carry), 0.5, 0.1
    )
    assert found == min(reached, default=np.inf)


def test_the_ladder_never_looks_at_outcomes():
    rng = np.random.default_rng(0)
    risk = rng.uniform(0.01, 0.3, 2000)
    calm, wild = (Evidence(1 - risk, values, risk, risk / 10) for values in (np.zeros(2000), rng.normal(0.3, 3, 2000)))
    assert (ladder_starts(calm, 0.1, 0.1).thresholds == ladder_starts(wild, 0.1, 0.1).thresholds).all()


@given(st.lists(st.integers(0, 30), max_size=12), st.integers(1, 20))
def test_selection_by_mean_risk_equals_whole_number_arithmetic(percents, alpha):
    groups = [[other for other in percents if other <= cut] for cut in percents]
    highest = max((max(group) for group in groups if sum(group) <= alpha * len(group)), default=-1)
    assert select_by_mean_risk(np.array(percents) / 100, alpha / 100).tolist() == [one <= highest for one in percents]


def test_in_the_papers_example_no_shift_selects_nobody_and_the_horizon_score_four_sevenths():
    rng, n, low, high = np.random.default_rng(0), 200_000, 0.02, 0.3
    survival, cohort = 1 - rng.uniform(low, high, n), 1 - np.linspace(low, high, 1000)
    time = rng.exponential(-1 / np.log(survival))  # the horizon is 1
    died = time <= 1
    unshifted = conformal.pvalue_function([((survival**time)[died], np.ones(died.sum()))], n)(cohort)
    curves = {"survival": sn.Curves([1], survival[:, None]), "cohort_survival": sn.Curves([1], cohort[:, None])}
    at_horizon = sn.conformal_pvalues(time, np.ones(n), 1, censoring=sn.Curves([0], [1]), **curves)
    error = np.sqrt(0.1 / (n * 4 / 7)) / ((high - low) / 2)  # that of the selected patients' risk, over its slope
    assert not sn.benjamini_hochberg(unshifted, 0.1).any()
    assert sn.benjamini_hochberg(at_horizon, 0.1).mean() == pytest.approx(4 / 7, abs=4 * error)


@pytest.mark.parametrize("criterion", ["fisher", "yield"])
def test_tuning_prefers_the_longer_shift_for_exponential_times_and_the_shorter_of_equals(criterion):
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 21)
    rate = -np.log(1 - rng.uniform(0.02, 0.3, 2000))
    outcomes = check_outcomes(rng.exponential(1 / rate), np.ones(2000))
    shifted = {gamma: sn.Curves(times, np.exp(-np.outer(rate, times + min(gamma, 20)))) for gamma in (99, 0, 0.1, 20)}
    settings = {"floor": 1, "estimator": "ipcw", "alpha": 0.1, "criterion": criterion}
    assert tune_shift(outcomes, 1, shifted[0], sn.Curves([0], [1]), shifted, **settings) == 20
