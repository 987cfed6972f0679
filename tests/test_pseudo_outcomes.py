from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain import pseudo_outcome, random_case, value
from sksurv.nonparametric import kaplan_meier_estimator

import screening_nb as sn
from screening_nb.calibration.fitting import Models
from screening_nb.calibration.settings import Settings
from screening_nb.core.outcomes import Outcomes
from screening_nb.estimators.pseudo_outcomes import ESTIMATORS, patient_terms

TIMES = np.arange(6.0)
EVENT, END = np.array([0.05, 0.1, 0.2, 0.15, 0.2, 0.3]), np.array([0.1, 0.15, 0.05, 0.3, 0.1, 0.3])
WRONG = sn.Curves(TIMES, [0.97, 0.7, 0.66, 0.5, 0.2, 0.1])


def law(masses):
    return sn.Curves(TIMES, (1 - masses.cumsum()).clip(0).round(12))


def enumerated(end=END):
    event_time, end_time = np.array(list(product(TIMES, TIMES))).T
    chance = np.outer(EVENT, end).ravel()
    possible = chance > 0
    return np.minimum(event_time, end_time)[possible], (event_time <= end_time)[possible], chance[possible]


@pytest.mark.parametrize("horizon", [1, 2.5, 3])
@pytest.mark.parametrize("end", [END, np.array([0.1, 0.1, 0.1, 0.7, 0, 0])], ids=["open", "stops at 3"])
@pytest.mark.parametrize(("estimator", "right"), [("aipcw", "S"), *product(ESTIMATORS, "G")])
def test_exact_mean_when_one_model_is_right(estimator, right, end, horizon):
    time, event, chance = enumerated(end)
    curves = {"survival": law(EVENT) if right == "S" else WRONG, "censoring": law(end) if right == "G" else WRONG}
    values = sn.pseudo_outcomes(time, event, horizon, estimator=estimator, winsorize=None, **curves)
    assert chance @ values == pytest.approx(EVENT[horizon >= TIMES].sum(), abs=1e-12)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_added_variance_is_exact(estimator):
    time, event, chance = enumerated()
    terms = patient_terms(Outcomes(time, event), 3, law(EVENT), law(END), 1e-12)
    assert chance @ (terms[estimator] - 0.5) ** 2 == pytest.approx(0.25 + terms[f"{estimator}_variance"][0], abs=1e-8)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_kaplan_meier_identity_on_a_real_cohort(estimator):
    y = sn.load_example("gbsg2")[1]
    time, event = np.ceil(y["time"] / 30), y["event"]
    survival, censoring = (sn.Curves(*kaplan_meier_estimator(event, time, reverse=flag)) for flag in (False, True))
    values = sn.pseudo_outcomes(
        time, event, 48, survival=survival, censoring=censoring, estimator=estimator, winsorize=None
    )
    assert values.mean() == pytest.approx(1 - survival.at(48), abs=1e-12)


@given(
    st.integers(0, 10**6),
    st.tuples(st.booleans(), st.booleans()),
    st.sampled_from(ESTIMATORS),
    st.sampled_from([None, 0.7]),
    st.sampled_from([3, 4.25, 8]),
)
def test_equals_the_plain_loop(seed, shared, estimator, winsorize, horizon):
    time, event, survival, censoring = random_case(seed, shared)
    weights = [1 / value(censoring, row, min(own, horizon), True) for row, own in enumerate(time)]
    floor = 1 / np.quantile(weights, winsorize) if winsorize else 0
    expected = [
        pseudo_outcome(row, time[row], event[row], horizon, survival, censoring, estimator, floor) for row in range(25)
    ]
    options = {"survival": survival, "censoring": censoring, "estimator": estimator, "winsorize": winsorize}
    np.testing.assert_allclose(sn.pseudo_outcomes(time, event, horizon, **options), expected, atol=1e-12)


def test_infinite_weights_are_refused():
    with pytest.raises(sn.InputError, match="no chance of being followed"):
        sn.pseudo_outcomes([1, 3], [1, 1], 3, censoring=sn.Curves([2], [0]), estimator="ipcw")


def test_a_survival_curve_that_reaches_zero_gives_finite_values():
    curves = {"survival": sn.Curves([1], [0]), "censoring": sn.Curves([0.5, 2], [0.9, 0.5])}
    assert np.isfinite(sn.pseudo_outcomes([2, 2.5, 4], [0, 1, 0], 3, **curves)).all()


class Rate:
    def __init__(self, column, unit):
        self.column, self.unit = column, unit

    def predict_curves(self, X, times):
        return np.exp(-np.outer(X[:, self.column], np.floor(times) if self.unit else times))


@pytest.mark.parametrize("days", [False, True])
def test_the_grid_agrees_with_the_exact_estimate_under_heavy_censoring(days):
    rng, n, horizon = np.random.default_rng(0), 100_000, 365
    X = np.exp(rng.normal(size=(n, 1)) * [0.7, 0.3]) * [0.12, 0.9] / horizon
    event_time, end = (np.ceil(times) if days else times for times in rng.exponential(1 / X).T)
    outcomes = Outcomes(np.minimum(event_time, end), event_time <= end)
    assert outcomes.lost_before(horizon).mean() > 0.5
    terms = Models(Rate(0, days), Rate(1, days)).hold_out(X, outcomes).terms(Settings(horizon, winsorize=None))[0]

    (a, b), until = X.T, np.minimum(outcomes.time, horizon)
    if days:  # geometric sums over the days before `until`
        weight = np.exp(b * (until - 1))
        growth_over_survival = -np.expm1(-b) * np.exp(a + b) * np.expm1((a + b) * (until - 1)) / np.expm1(a + b)
    else:
        weight, growth_over_survival = np.exp(b * until), b / (a + b) * np.expm1((a + b) * until)
    event, lost = outcomes.event_by(horizon), outcomes.lost_before(horizon)
    credit = lost * -np.expm1(-a * (horizon - until))
    exact = {
        "ipcw": event * weight,
        "ipcw_fixed": 1 - ~(event | lost) * weight,
        "aipcw": (event + credit) * weight - (weight - 1) + np.exp(-a * horizon) * growth_over_survival,
    }
    for name, values in exact.items():
        assert abs(terms[name].mean() - values.mean()) < 0.1 * values.std() / np.sqrt(n), name
