"""Leak warnings fire for copies of the outcome, and stay quiet for honest predictors."""

import numpy as np
import pandas as pd
import pytest
from sksurv import datasets

from screening_nb.checks.leaks import leak_warnings
from screening_nb.outcomes import Outcomes, as_outcomes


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
    assert repr(name) in message and "--drop" in message


@pytest.mark.parametrize("n", [1, 30, 200, 20_000])
def test_honest_strong_predictors(n):
    rng = np.random.default_rng(n)
    risk, entry = rng.normal(size=n), rng.uniform(0, 5, n)
    time = rng.exponential(np.exp(-3 * risk))  # a hazard ratio of 20 for each standard deviation
    X = pd.DataFrame({"risk": risk, "high": risk > 0, "entry": entry, "empty": np.nan, "constant": 1})
    X["site"], X["lab"] = rng.integers(40, size=n).astype(str), np.where(rng.random(n) < 0.3, np.nan, risk)
    assert leak_warnings(X, Outcomes(np.minimum(time, 5 - entry), time <= 5 - entry)) == []
