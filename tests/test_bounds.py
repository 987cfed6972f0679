import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import screening_nb as sn
from screening_nb.estimators.bounds import BOUNDS, upper_band, upper_bound, variance_inflation
from screening_nb.estimators.risk import Evidence, SelectedSets
from studies.direct import direct_band


def weighted(n=400, seed=0):
    rng = np.random.default_rng(seed)
    scores = rng.random(n)
    return scores, (rng.random(n) < 0.4 - 0.3 * scores) * rng.uniform(1, 2, n)


@given(st.integers(1, 200), st.floats(0, 1), st.sampled_from([0.01, 0.1, 0.5]))
def test_binomial_is_clopper_pearson_without_censoring(n, share, delta):
    events = round(share * n)
    upper = sn.risk_curve(np.ones(n), np.arange(n) < events, delta=delta).upper.item()
    assert upper == pytest.approx(
        stats.binomtest(events, n, alternative="less").proportion_ci(1 - delta).high, abs=1e-9
    )


def test_delta_and_bernstein_equal_their_formulas():
    scores, values = weighted()
    thresholds, n, log = [0.985, 0.2, 0.7], 400, np.log(40)
    delta, bernstein = (sn.risk_curve(scores, values, thresholds, bound=bound) for bound in ("delta", "bernstein"))
    for row, threshold in enumerate(thresholds):
        chosen = scores >= threshold
        k, terms = chosen.sum(), chosen * values
        numerator = terms.mean() + np.sqrt(2 * terms.var(ddof=1) * log / n) + 7 * values.max() * log / (3 * (n - 1))
        finite = min(1, numerator / stats.beta.ppf(0.05, k, n - k + 1))
        normal = values[chosen].mean() + stats.norm.ppf(0.9) * values[chosen].std() / np.sqrt(k)
        assert bernstein.upper[row] == pytest.approx(finite)
        assert delta.upper[row] == pytest.approx(normal if k >= 15 else finite)
    assert delta.n_selected[0] < 15


def test_bootstrap_agrees_with_scipy():
    scores, values = weighted()
    result = stats.bootstrap(
        (scores, values),
        lambda s, v, axis: (v * (s >= 0.5)).sum(axis) / (s >= 0.5).sum(axis),
        paired=True,
        method="percentile",
        alternative="less",
        confidence_level=0.9,
        random_state=0,
    )
    upper = sn.risk_curve(scores, values, [0.5], bound="bootstrap").upper.item()
    # The 90% quantile of 1,000 draws has a standard error of 0.054 standard deviations.
    assert upper == pytest.approx(result.confidence_interval.high, abs=4 * 0.054 * result.standard_error)


@pytest.mark.parametrize("bound", BOUNDS)
def test_row_order_and_empty_sets(bound):
    scores, values = weighted()
    curve = sn.risk_curve(scores, values, [0.1, 0.6, np.inf], bound=bound)
    np.testing.assert_allclose(sn.risk_curve(scores[::-1], values[::-1], [0.1, 0.6, np.inf], bound=bound), curve)
    assert curve.iloc[-1].tolist() == [np.inf, 0, 0, 1]


def test_the_models_inflate_the_variance_when_no_event_was_seen():
    evidence = Evidence(np.ones(30), np.zeros(30), predicted=np.full(30, 0.1), variances=np.full(30, 0.09))
    assert variance_inflation(SelectedSets(evidence)) == pytest.approx(2)
    assert upper_bound(SelectedSets(evidence), "binomial", 0.1) == pytest.approx(1 - 0.1 ** (1 / 15))


def test_multiplier_band_has_the_law_of_the_direct_one():
    sets = SelectedSets(Evidence(*weighted()))
    fast = [upper_band(sets, "multiplier", "delta", 0.1, seed)[0] for seed in range(40)]
    direct = [direct_band(*weighted(), sets.thresholds, 0.1, np.random.default_rng(seed))[0] for seed in range(40)]
    assert stats.ttest_ind(fast, direct, equal_var=False).pvalue > 0.001


def test_bonferroni_divides_delta_among_the_sets_of_15_or_more():
    sets = SelectedSets(Evidence(*weighted()))
    covered = sets.count >= 15
    pointwise = sn.risk_curve(*weighted(), sets.thresholds, delta=0.1 / covered.sum()).upper
    np.testing.assert_allclose(upper_band(sets, "bonferroni", "binomial", 0.1), np.where(covered, pointwise, 1))
