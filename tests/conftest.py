import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def sampled(cases, *quick):
    """Cases for `parametrize`, of which all but the `quick` ones are marked slow."""
    assert all(case in cases for case in quick)
    rows = ((case if isinstance(case, tuple) else (case,), case in quick) for case in cases)
    return [pytest.param(*row, marks=() if is_quick else pytest.mark.slow) for row, is_quick in rows]


def patients(n, seed):
    """A table of mixed covariates and its (time, event) pair, in whole days."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.normal(60, 10, n),
            "stage": rng.choice(["I", "II", "III"], n),
            "marker": np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(size=n)),
        },
        index=[f"P{seed}-{row:05}" for row in range(n)],
    )
    rate = 0.0012 * np.exp((X.age - 60) / 10 + 0.8 * (X.stage == "III"))
    event_time, end = np.floor(rng.exponential(1 / rate)), np.floor(rng.exponential(600, n))
    return X, (np.minimum(event_time, end), event_time <= end)


@pytest.fixture(scope="session")
def history():
    return patients(1500, 0)


@pytest.fixture(scope="session")
def others():
    return patients(1500, 1)


@pytest.fixture(scope="session")
def cohort():
    return patients(400, 2)


@pytest.fixture
def unrounded(monkeypatch):
    """Exact steps and thresholds, and XGBoost's own cuts, as up to 0.4.0. test_no_patient tests the rounding."""
    monkeypatch.setattr("screening_nb.calibration.audit.short_thresholds", lambda thresholds, scores: thresholds)
    monkeypatch.setattr("screening_nb.calibration.cut_offs.pooled", lambda exact, scores: exact)
    monkeypatch.setattr("screening_nb.models.trees._round_cut", lambda recorded, cut: np.nextafter(cut, -np.inf))
