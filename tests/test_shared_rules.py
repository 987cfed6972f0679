"""A conformal or a boosting rule is saved without a patient's score or value, and decides nearly as if it had them."""

import json
import warnings
from io import BytesIO
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
from released import CASES, COHORT, FOLDER, refitted

import screening_nb as sn
from screening_nb.algorithms.conformal import pooled, pvalue_function

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
FIXTURES = Path(__file__).with_name("fixtures")
RELEASED = pd.read_csv(FOLDER / "decisions.csv", index_col=["case", "id"])
QUICK = {"survival_model": "cox", "censoring_model": "km", "cross_fit": None, "random_state": 0}


def numbers_in(path):
    """Every number of a rule file, without its sign."""
    numbers = []
    with ZipFile(path) as archive:
        json.loads(archive.read("rule.json"), parse_float=lambda text: numbers.append(float(text)))
        arrays = [np.load(BytesIO(archive.read(name))).ravel() for name in archive.namelist() if name != "rule.json"]
    return np.unique(np.abs(np.concatenate([numbers, *arrays])))


def found_among(numbers, planted, tolerance):
    return np.isclose(planted[:, None], numbers, rtol=tolerance, atol=0).any(axis=1).sum()


def save_quietly_and_reopen(screener, path, X):
    with warnings.catch_warnings(action="error"):
        screener.save(path)
        loaded = sn.Screener.load(path)
        loaded.save(path, overwrite=True)
    assert loaded.select(X).to_frame().equals(screener.select(X).to_frame())


@pytest.mark.parametrize(
    "options", [{}, {"gamma": 60}, {"target": "high_risk", "horizon": 600, "alpha": 0.4}], ids=["low", "shift", "high"]
)
def test_a_conformal_rule_holds_no_patients_score(history, others, cohort, options, tmp_path):
    options = {"horizon": 90, "method": "conformal", **QUICK, **options}
    screener = sn.Screener(**options).fit(*others).calibrate(*history)
    save_quietly_and_reopen(screener, tmp_path / "rule.zip", cohort[0])

    X, (time, _) = history
    read_at = time.clip(max=90) + 60 if "gamma" in options else np.full(len(X), options["horizon"])
    times, place = np.unique(read_at, return_inverse=True)
    scores = screener.calibrated_rule().model.predict_curves(X, times)[np.arange(len(X)), place]
    assert found_among(numbers_in(tmp_path / "rule.zip"), scores, 1e-10) == 0
    steps = np.sort(np.abs(screener.calibrated_rule().cut_off.pvalues.scores))
    assert len(steps) > 20 and np.bincount(np.searchsorted(steps, scores), minlength=len(steps) + 1).min() >= 5


@pytest.mark.parametrize("competing", [False, True])
def test_a_boosting_rule_holds_no_patients_value(history, cohort, competing, tmp_path):
    """The ages are planted: seven digits that end in 371, so that no round number is one by chance."""
    X, (time, event) = history
    X = X[["age", "stage"]].assign(age=X.age.round(2) + 0.00371)
    y = (time, event, ~event & (np.arange(len(X)) % 3 == 0)) if competing else (time, event)
    options = QUICK | {"survival_model": "boosting", "cross_fit": 2 if competing else None}
    save_quietly_and_reopen(sn.Screener(90, **options).fit_calibrate(X, y), tmp_path / "rule.zip", cohort[0])
    numbers = numbers_in(tmp_path / "rule.zip")
    ages = numbers[(numbers > 30) & (numbers < 90)]
    assert len(ages) > 30 and found_among(ages, X.age.unique(), 2e-7) == 0


@pytest.mark.parametrize(
    "path",
    [
        *FIXTURES.glob("0.[1-4].0/*conformal*.zip"),
        *FIXTURES.glob("0.[1-4].0/boosting*.zip"),
        FOLDER / "cox-tuned-shift.zip",
    ],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_saving_an_earlier_releases_rule_again_still_warns(path, tmp_path):
    for source, name in ((path, "again.zip"), (tmp_path / "again.zip", "and-again.zip")):
        with pytest.warns(sn.ScreeningWarning) as caught:
            sn.Screener.load(source).save(tmp_path / name)
        said = " ".join(str(warning.message) for warning in caught)
        assert ("exact covariate values" in said) == ("boosting" in path.stem)
        assert ("exact score" in said) == ("conformal" in path.stem or "shift" in path.stem)


def test_a_stored_rule_with_pooled_steps_is_saved_again_with_no_warning(tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        sn.Screener.load(FIXTURES / "0.5.0/conformal.zip").save(tmp_path / "again.zip")
    assert not caught


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("cox") and "conformal" in name])
def test_pooled_steps_select_most_of_the_released_selection_and_nobody_else(name):
    before, now = RELEASED.loc[name], refitted(name).select(COHORT).to_frame()
    assert (now.p_value >= before.p_value * (1 - 1e-6)).all() and (now.selected <= before.selected).all()
    assert now.selected.sum() >= 0.95 * before.selected.sum()


def test_round_cuts_change_the_scores_of_few():
    before, now = RELEASED.loc["boosting"], refitted("boosting").select(COHORT).to_frame()
    assert np.isclose(now.score, before.score, rtol=1e-6).mean() > 0.9
    assert (now.selected == before.selected).mean() > 0.97


def test_pooled_steps_keep_the_false_discovery_rate_in_a_small_history():
    rng, proportions = np.random.default_rng(0), []
    for _ in range(1500):
        past, new = rng.uniform(0.4, 1, 80), rng.uniform(0.4, 1, 60)
        exact = pvalue_function([(past, 1.0 * (rng.random(80) > past))], 80)
        selected = sn.benjamini_hochberg(pooled(exact, past)(new), 0.2)
        proportions.append(np.sum(1 - new[selected]) / max(selected.sum(), 1))
    assert 0.15 < np.mean(proportions) <= 0.2


@pytest.mark.parametrize("scores", [np.linspace(0.5, 0.9, 9), np.full(50, 0.9)], ids=["nine patients", "one score"])
def test_patients_who_cannot_fill_two_steps_share_one_p_value(scores):
    function = pooled(pvalue_function([(scores, 1.0 * (np.arange(len(scores)) < 2))], len(scores)), scores)
    assert function(np.array([0, 0.9, 1])).tolist() == [3 / (len(scores) + 1)] * 3
