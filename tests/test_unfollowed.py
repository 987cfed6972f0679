"""Kinds of patient that were never, or only rarely, followed to the horizon."""

import numpy as np
import pandas as pd
import pytest

import screening_nb as sn
from screening_nb.commands.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
QUICK = {"survival_model": "additive", "censoring_model": "additive"}
N = 2000
RNG = np.random.default_rng(0)
MARKER, RECENT, SPREAD = RNG.normal(size=N).round(2), RNG.random(N) < 0.3, RNG.random(N)
MARKS = {
    "a label": np.where(RECENT, "new", np.where(SPREAD < 0.5, "old", "older")),
    "a flag": RECENT * 1,
    "a code between others": np.where(RECENT, 7, np.where(SPREAD < 0.5, 1, 8) + (SPREAD * 120).astype(int) % 6),
    "the last years": np.where(RECENT, 2020 + (2 * SPREAD).astype(int), 2005 + (15 * SPREAD).astype(int)),
    "days before the cut-off": np.where(RECENT, 45 * SPREAD, 100 + 1400 * SPREAD),
    "a blank": np.where(RECENT, np.nan, 200 + 30 * SPREAD),
}


def follow_up(end, seed=1):
    """The recent patients' deaths come late: 35% by day 90, and almost none by day 45."""
    risk = np.where(RECENT, 0.35, 1 / (1 + np.exp(2.6 - MARKER)))
    death = 90 * (np.random.default_rng(seed).exponential(size=N) / -np.log1p(-risk)) ** np.where(RECENT, 0.2, 1)
    return np.minimum(death, end), death <= end


Y = follow_up(np.where(RECENT, RNG.uniform(5, 45, N), RNG.uniform(90, 1500, N)))


def table(mark):
    return pd.DataFrame({"marker": MARKER, "mark": MARKS[mark]})


@pytest.mark.parametrize("mark", MARKS)
def test_the_kind_is_withheld_by_name_and_the_rest_get_their_own_rule(mark, tmp_path):
    X = table(mark)
    with pytest.warns(sn.ScreeningWarning, match="'mark' is .* nobody was followed to the horizon.*drop it from X"):
        sn.Screener(90, **QUICK).fit_calibrate(X, Y).save(tmp_path / "rule.zip")
    selection = sn.Screener.load(tmp_path / "rule.zip").select(X)
    withheld = X.index.isin(selection.withheld.index)
    assert withheld[RECENT].all() and withheld[~RECENT].mean() < 0.005
    assert selection.withheld.str.contains("mark is .* not followed to the horizon.*shorten").all()
    alone = sn.Screener(90, **QUICK).fit_calibrate(X[~withheld], (Y[0][~withheld], Y[1][~withheld]))
    assert selection.n_selected and (selection.selected[~withheld] == alone.select(X[~withheld]).selected).all()

    looks_like_a_leak = mark == "a blank"  # it is blank almost only for the censored
    assert [finding.column for finding in selection.rule.standing if finding.voids] == ["mark"] * looks_like_a_leak
    trusting = sn.Screener(90, trust=["mark"], **QUICK).fit_calibrate(X, Y).select(X)
    assert trusting.guaranteed and not trusting.selected[RECENT].any()


@pytest.mark.parametrize(
    "keywords",
    [
        {"rank_by": sn.Criteria("marker <= 0")},
        {"rank_by": sn.Score("marker")},
        {"rank_by": sn.Points(3)},
        {"method": "conformal"},
        {"cross_fit": None, "random_state": 0},
    ],
    ids=str,
)
def test_every_kind_of_rule_withholds_them(keywords):
    X = table("a label")
    selection = sn.Screener(90, **QUICK, **keywords).fit_calibrate(X, Y).select(X)
    assert list(selection.withheld.index) == list(X.index[RECENT]) and selection.guaranteed and selection.n_selected


def test_so_do_two_steps_and_an_array():
    X, half = table("a flag").to_numpy(), np.arange(N) % 2 == 0
    screener = sn.Screener(90, **QUICK).fit(X[half], (Y[0][half], Y[1][half]))
    selection = screener.calibrate(X[~half], (Y[0][~half], Y[1][~half])).select(X)
    assert list(selection.withheld.index) == list(np.flatnonzero(RECENT))


def test_one_patient_who_was_followed_does_not_speak_for_hundreds():
    time, event = Y[0].copy(), Y[1].copy()
    time[RECENT.argmax()], event[RECENT.argmax()] = 400, False
    for mark in ("a label", "the last years"):
        selection = sn.Screener(90, **QUICK).fit_calibrate(table(mark), (time, event)).select(table(mark))
        assert len(selection.withheld) == RECENT.sum()


def test_neither_a_handful_nor_a_kind_that_dies_early_is_withheld():
    time, event = follow_up(np.random.default_rng(2).uniform(20, 600, N))
    label = np.full(N, "usual", dtype=object)
    label[np.flatnonzero(~event & (time < 90))[:4]] = "lost by chance"
    label[np.flatnonzero(event & (time < 60))[-40:]] = "dies early"
    X = pd.DataFrame({"marker": MARKER, "label": label})
    assert sn.Screener(90, **QUICK).fit_calibrate(X, (time, event)).select(X).withheld.empty


def test_the_command_line_counts_them_in_the_report_and_withholds_them_later(tmp_path):
    table("a label").assign(days=Y[0], died=Y[1] * 1).to_csv(tmp_path / "past.csv", index=False)
    outcome = ["--time", "days", "--event", "died", "--horizon", "90", "--model", "additive"]
    filtered = ["--where", "mark=old", "mark=new"]
    assert main(["calibrate", str(tmp_path / "past.csv"), *outcome, *filtered, "--out", str(tmp_path / "rule")]) == 0
    assert f"{RECENT.sum()} of a kind that was not followed" in (tmp_path / "rule/report.html").read_text()
    files = str(tmp_path / "rule/rule.zip"), str(tmp_path / "past.csv")
    assert main(["apply", *files, "--out", str(tmp_path / "now")]) == 0
    reasons = pd.read_csv(tmp_path / "now/selection.csv").withheld
    assert (reasons.str.contains("not followed", na=False) == RECENT).all()


def test_a_rarely_followed_kind_is_named_only_where_it_holds_the_rule_back():
    rng = np.random.default_rng(3)
    death = 90 * rng.exponential(size=N) / -np.log1p(-1 / (1 + np.exp(2.2 - 0.6 * MARKER)))
    end = np.where(RECENT, rng.exponential(28, N), rng.uniform(90, 1500, N))
    X, y = table("a blank"), (np.minimum(death, end), death <= end)
    held_back = sn.Screener(90, **QUICK).fit_calibrate(X, y).select(X)
    assert "'mark' is blank had a" in held_back.message and held_back.withheld.empty
    hopeless = sn.Screener(90, 0.002, **QUICK).fit_calibrate(X, y).select(X)
    assert hopeless.n_selected == 0 and "'mark'" not in hopeless.message
