"""The summaries of the history that a rule carries for its report."""

import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest
from sklearn.metrics import roc_auc_score
from sksurv.metrics import cumulative_dynamic_auc
from sksurv.nonparametric import cumulative_incidence_competing_risks, kaplan_meier_estimator

from screening_nb.calibration.descriptives import auc_at, read_covariate
from screening_nb.calibration.held_out import HeldOut
from screening_nb.calibration.settings import Settings
from screening_nb.calibration.subgroups import binomial_estimate
from screening_nb.calibration.summary import MOST_COLUMNS, Portrait, portray
from screening_nb.core.outcomes import Outcomes
from screening_nb.estimators.incidence import incidence_and_variance, incidence_interval
from screening_nb.storage.converters import from_record, to_record


def follow(rate, rng, leaving=0.2):
    event_time, end = rng.exponential(1 / rate), rng.exponential(1 / leaving, len(rate))
    return Outcomes(np.minimum(event_time, end), event_time <= end)


def held_out(rate, outcomes):
    return HeldOut(
        outcomes,
        lambda rows, times: np.exp(-np.outer(rate[rows], times)),
        lambda rows, times: np.exp(-np.outer(np.full(len(rows), 0.2), times)),
    )


def odd_table(n, rng):
    return pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "name": [f"patient-{row}" for row in range(n)],
            "blank": np.nan,
            "constant": 7.0,
            "flag": rng.random(n) < 0.5,
            "nullable": pd.array(np.where(rng.random(n) < 0.3, None, rng.random(n) < 0.5), dtype="boolean"),
            "stage": pd.Categorical(rng.choice(["I", "II", None], n), categories=["I", "II", "unused"]),
            "infinite": np.where(rng.random(n) < 0.1, np.inf, rng.lognormal(size=n) * 1e9),
            "mostly zero": np.where(rng.random(n) < 0.9, 0, rng.random(n)),
            "decimal": [Decimal(int(value)) / 7 for value in rng.integers(100, size=n)],
            "lists": [[row] for row in range(n)],
            "mixed": [[1, "one", None, 2.5][row % 4] for row in range(n)],
            3: pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=n), "D"),
        }
    )


def test_incidence_is_scikit_survivals_under_ties():
    rng = np.random.default_rng(0)
    time, code = rng.integers(1, 25, 300).astype(float), rng.integers(3, size=300)
    steps, incidence, limits = cumulative_incidence_competing_risks(
        code, time, conf_type="log-log", var_type="Dinse_Approx"
    )
    rate, variance = incidence_and_variance(Outcomes(time, code == 1, code == 2), steps)
    stretch = np.exp(1.959963984540054 * np.sqrt(variance) / (rate * -np.log(rate)))
    assert rate == pytest.approx(incidence[1]) and (rate**stretch)[:-1] == pytest.approx(limits[1, 0, :-1])

    steps, survival, limits = kaplan_meier_estimator(code == 1, time, conf_type="log-log")
    rate, lower, upper = incidence_interval(Outcomes(time, code == 1), steps)
    assert np.array([rate, upper, lower]) == pytest.approx(1 - np.vstack([survival, limits]))


@pytest.mark.parametrize("events", [0, 3, 20])
def test_intervals_without_censoring_are_exact(events):
    exact, estimate = binomtest(events, 20).proportion_ci(), binomial_estimate(events / 20, 20)
    assert (estimate.lower, estimate.upper) == pytest.approx(exact, abs=1e-4)
    if events != 3:
        _, lower, upper = incidence_interval(Outcomes(np.ones(20), np.full(20, events > 0)), np.ones(1))
        assert (lower[0], upper[0]) == pytest.approx(exact)


def test_the_auc_is_scikit_survivals_and_its_interval_covers():
    rng = np.random.default_rng(1)
    rate = 0.3 * np.exp(rng.normal(size=100_000))
    truth = roc_auc_score(rng.exponential(1 / rate) <= 1, rate)
    covered = []
    for part in np.split(rate, 250):
        outcomes = follow(part, rng)
        auc = auc_at(outcomes, part, 1)
        covered.append(auc.lower <= truth <= auc.upper)
    y = Outcomes(outcomes.time.clip(max=2), outcomes.event_by(1.5)).structured()
    assert auc.value == pytest.approx(cumulative_dynamic_auc(y, y, part, [1])[1], abs=1e-4)
    assert 0.91 < np.mean(covered) < 0.99


@pytest.mark.parametrize("n", [1, 4, 11, 60, 400])
@pytest.mark.parametrize("share", [0, 0.02, 0.5, 1])
def test_any_history_gives_a_portrait_that_ignores_row_order_and_hides_small_cells(n, share):
    rng = np.random.default_rng(n)
    X = odd_table(n, rng)
    rate = 0.3 * np.exp(X.x.to_numpy())
    outcomes, selected = follow(rate, rng), rate.argsort().argsort() < share * n
    portrait = portray(X, held_out(rate, outcomes), Settings(1), selected)
    text = json.dumps(to_record(portrait), allow_nan=False)
    assert from_record(json.loads(text), Portrait) == portrait

    order = rng.permutation(n)
    assert portray(X.iloc[order], held_out(rate[order], outcomes[order]), Settings(1), selected[order]) == portrait

    assert "patient-" not in text and not any(repr(value)[:8] in text for value in [*X.x, *outcomes.time])
    counts = [cell[0] for row in portrait.baseline for cell in (row.selected, row.others) if len(cell) == 1]
    counts += [count for one in portrait.subgroups for count in (one.n_patients, one.n_selected) if count]
    counts += [count for one in (portrait.selected, portrait.others) if one.course for count in one.course.at_risk]
    assert not any(0 < count < 5 for count in counts)


def test_the_tables_agree_with_pandas():
    rng = np.random.default_rng(2)
    X = pd.DataFrame({"age": rng.integers(30, 90, 801), "sex": rng.choice(["F", "f ", "M", None], 801)})
    rate = 0.3 * np.exp((X.age.to_numpy() - 60) / 20)
    outcomes, selected = follow(rate, rng, leaving=1e-9), X.age.to_numpy() < 70
    certain = HeldOut(outcomes, held_out(rate, outcomes).survival, lambda rows, times: np.ones((len(rows), len(times))))
    portrait = portray(X, certain, Settings(1), selected)

    age, women, _, missing = portrait.baseline
    female = X.sex.isin(["F", "f "]).to_numpy()
    assert age.selected == pytest.approx(X.age[selected].quantile([0.25, 0.5, 0.75]), abs=0.051)
    assert women.selected == (np.sum(female & selected),) and missing.others == (X.sex[~selected].isna().sum(),)
    subgroup = next(one for one in portrait.subgroups if one.column == "sex")
    assert subgroup.n_patients == female.sum()
    assert subgroup.rate.value == pytest.approx(np.mean(outcomes.time[female & selected] <= 1), abs=1e-4)
    assert portrait.selected.course.at_risk[30] == np.sum(outcomes.time[selected] >= 1)


@pytest.mark.parametrize(("centre", "spread"), [(7.4, 0.03), (2005, 4), (0, 1e-6), (3e5, 1e5)])
def test_a_subgroups_label_says_exactly_who_is_in_it(centre, spread):
    values = np.random.default_rng(3).normal(centre, spread, 300)
    grouping = read_covariate("x", pd.Series(values)).groups(3)
    cut = float(grouping.labels[0].removeprefix("up to ").replace(",", ""))
    assert np.array_equal(grouping.codes == 0, values <= cut) and 90 < np.sum(values <= cut) < 110


def test_a_wide_array_keeps_the_column_that_matters_and_a_bystander_gets_no_credit():
    rng = np.random.default_rng(4)
    X = rng.normal(size=(1500, 90))
    X[:, 0] += X[:, 89]
    rate = 0.3 * np.exp(X[:, 89])
    portrait = portray(X, held_out(rate, follow(rate, rng)), Settings(1), rate < 0.2)
    shares = {driver.column: driver.share for driver in portrait.drivers}
    assert len(shares) == MOST_COLUMNS < portrait.n_columns
    assert (portrait.drivers[0].column, portrait.drivers[0].trend) == ("89", -1) and shares["0"] < shares["89"] / 10


def test_a_ranking_that_leaves_patients_out_has_its_own_auc():
    rng = np.random.default_rng(5)
    X = pd.DataFrame({"x": rng.normal(size=600), "noise": rng.normal(size=600)})
    rate = 0.3 * np.exp(X.x.to_numpy())
    scores = np.where(X.noise < -1, -np.inf, X.noise)
    portrait = portray(X, held_out(rate, follow(rate, rng)).ranked(scores), Settings(1), scores > 0)
    assert portrait.drivers[0].column == "noise"
    assert portrait.ranking_auc.lower < 0.5 < portrait.ranking_auc.upper < portrait.model_auc.lower
