"""Leak warnings fire for copies of the outcome, and stay quiet for honest predictors."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sksurv import datasets

from screening_nb.checks.columns import read_columns
from screening_nb.checks.history import check_history
from screening_nb.checks.leaks import leak_findings
from screening_nb.core.outcomes import Outcomes, as_outcomes


def leak_warnings(X, outcomes):
    return [finding.text for finding in leak_findings(read_columns(X), outcomes)]


@pytest.mark.parametrize("name", ["flchain", "gbsg2", "veterans_lung_cancer", "whas500", "aids", "breast_cancer"])
def test_only_the_cause_of_death_is_found_in_public_cohorts(name):
    X, y = getattr(datasets, f"load_{name}")()
    found = [message.split("'")[1] for message in leak_warnings(X, as_outcomes(y))]
    assert found == (["chapter"] if name == "flchain" else [])


COPIES = {
    "months": lambda time, event: np.round(time / 30.4, 1),
    "whole years": lambda time, event: time // 365,
    "time left": lambda time, event: -np.log(time),
    "event": lambda time, event: event,
    "status": lambda time, event: np.where(event, "dead", "alive"),
    "status with slips": lambda time, event: 1 + (event ^ (np.arange(len(time)) % 100 == 0)),
    "event within two years": lambda time, event: event & (time <= 730),
    "time of the event, else zero": lambda time, event: time * event,
    "cause, for half of the events": lambda time, event: np.where(event & (time % 2 == 0), "cancer", None),
    "weight at two years": lambda time, event: np.where(time > 730, 70 + time % 7, np.nan),
}


@pytest.mark.parametrize("name", COPIES)
def test_copies_of_the_outcome(name):
    outcomes = as_outcomes(datasets.load_gbsg2()[1])
    (message,) = leak_warnings(pd.DataFrame({name: COPIES[name](outcomes.time, outcomes.event)}), outcomes)
    assert repr(name) in message and "drop it from X" in message


@pytest.mark.parametrize("n", [1, 30, 200, 20_000])
def test_honest_strong_predictors(n):
    rng = np.random.default_rng(n)
    risk, entry = rng.normal(size=n), rng.uniform(0, 5, n)
    time = rng.exponential(np.exp(-3 * risk))  # a hazard ratio of 20 for each standard deviation
    X = pd.DataFrame({"risk": risk, "high": risk > 0, "entry": entry, "empty": np.nan, "constant": 1})
    X["site"], X["lab"] = rng.integers(40, size=n).astype(str), np.where(rng.random(n) < 0.3, np.nan, risk)
    assert leak_warnings(X, Outcomes(np.minimum(time, 5 - entry), time <= 5 - entry)) == []


def trial(n, seed):
    """Whole days to death, with a baseline predictor, a relapse time and an end of follow-up."""
    rng = np.random.default_rng(seed)
    z, relapse, end = rng.normal(size=n), np.ceil(rng.exponential(900, n)), np.ceil(rng.uniform(30, 2500, n))
    death = np.ceil(rng.exponential(700 * np.exp(-z)))
    return SimpleNamespace(rng=rng, n=n, z=z, relapse=relapse, end=end, death=death, time=np.minimum(death, end))


def doubted(p, **columns):
    findings = check_history(pd.DataFrame({"z": p.z, **columns}), Outcomes(p.time, p.death <= p.end), 90)
    return [finding.column for finding in findings if finding.voids]


LATER = {
    "a second time": lambda p: np.minimum(p.relapse, p.time),
    "in months": lambda p: np.round(np.minimum(p.relapse, p.time) / 30.44, 1),
    "only if it happened": lambda p: np.where(p.relapse < p.time, p.relapse, np.nan),
    "weeks on treatment": lambda p: np.ceil(p.time * p.rng.uniform(size=p.n) / 7),
    "up to six cycles": lambda p: np.minimum(6, p.time // 21 + 1),
    "total dose": lambda p: np.minimum(6, p.time // 21 + 1) * p.rng.normal(130, 20, p.n),
    "visits": lambda p: p.rng.poisson(p.time / 60),
    "a later endpoint": lambda p: np.minimum(p.death + p.rng.exponential(400, p.n), p.end) / 30.44,
    "a later endpoint's flag": lambda p: p.death + p.rng.exponential(400, p.n) <= p.end,
    "an earlier endpoint's flag": lambda p: np.minimum(p.relapse, p.death) <= p.end,
    "time since diagnosis at the end": lambda p: p.time + p.rng.exponential(500, p.n),
    "a scan at six months": lambda p: np.where(p.time > 180, p.rng.choice(["CR", "PR", "SD"], p.n), "NE"),
    "a weight at six months": lambda p: np.where((p.time > 180) & (p.rng.random(p.n) < 0.7), p.z + 70, np.nan),
}


@pytest.mark.parametrize("n", [600, 3000])
@pytest.mark.parametrize("kind", LATER)
def test_columns_recorded_later_are_found_without_a_name(kind, n):
    p = trial(n, seed=n)
    assert doubted(p, v1=LATER[kind](p)) == ["v1"]


def test_a_flag_is_named_with_its_time():
    p = trial(200, seed=0)
    assert doubted(p, a=np.minimum(p.relapse, p.time), b=np.where(p.relapse < p.time, "yes", "no")) == ["a", "b"]


def test_the_age_at_last_contact():
    p = trial(600, seed=0)
    age = p.rng.normal(60, 10, p.n)
    assert doubted(p, a=age, b=age + p.time / 365.25) == ["b"]


def test_a_name_alone_voids_nothing():
    p = trial(2000, seed=0)
    names = {"prior_relapse": p.z > 0, "recurrence_score": p.z, "os": p.rng.integers(2, size=p.n)}
    assert doubted(p, **names, months_since_diagnosis=p.rng.exponential(20, p.n)) == []


def test_the_date_of_entry_may_limit_follow_up():
    p = trial(3000, seed=0)
    assert doubted(p, entry=2500 - p.end, year=2020 - p.end // 365, days_to_closing=p.end) == []


@pytest.mark.parametrize("shape", [0.6, 1, 2])
@pytest.mark.parametrize("censoring", ["none", "one date", "the sick leave sooner"])
def test_strong_baseline_predictors_under_other_laws(shape, censoring):
    p = trial(2000, seed=1)
    ill = p.rng.random(p.n) < 0.35
    ratio = np.exp(p.z + 2 * ill)
    p.death = np.ceil(900 * (p.rng.exponential(size=p.n) / ratio) ** (1 / shape))
    p.end = {"none": np.inf, "one date": 730}.get(censoring) or np.ceil(p.rng.exponential(2000 / np.sqrt(ratio)))
    p.time = np.minimum(p.death, p.end)
    assert doubted(p, ill=ill, ratio=ratio, expected_days=900 / ratio) == []
