"""Criteria, scores and cards as rules: what is printed is what decides, and what was tested."""

import re

import numpy as np
import pytest
from scipy.stats import beta

import screening_nb as sn
from screening_nb.simulation.running_example import running_example

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
PAST, NEW = running_example(2000), running_example(3000, seed=1)
COX = {"survival_model": "cox", "censoring_model": "cox"}


def calibrated(rank_by, alpha=0.15, y=PAST.y, **keywords):
    return sn.Screener(3, alpha, rank_by=rank_by, **COX | keywords).fit_calibrate(PAST.X, y)


@pytest.mark.parametrize("keywords", [{}, {"cross_fit": None, "random_state": 0}, {"method": "uniform"}], ids=str)
@pytest.mark.parametrize("items", [2, 6])
def test_adding_up_the_printed_card_gives_the_decision(items, keywords):
    screener = calibrated(sn.Points(items), **keywords)
    text = screener.describe()
    lines = re.findall(r"(\d+) points? if (\w+ [<>=]+ [\d.]+?)(?:;|\. )", text)
    totals = sum(int(points) * NEW.X.eval(item.replace(" = ", " == ")) for points, item in lines)
    by_hand = totals <= int(re.search(r"total is at most (\d+)", text)[1])
    own_columns = list({item.split()[0] for _, item in lines})
    selection = screener.select(NEW.X[own_columns])
    covered = ~NEW.X.index.isin(selection.withheld.index)
    assert 1 <= len(lines) <= items and covered.mean() > 0.99 and selection.n_selected > 300
    assert (selection.selected == by_hand & covered).all() and (selection.scores == totals).all()
    assert NEW.risk[selection.selected].mean() < 0.15


def test_uncensored_criteria_are_one_exact_binomial_test_at_the_full_delta():
    y = PAST.event_time.clip(max=4), PAST.event_time <= 4
    meets = (PAST.X.albumin >= 3.5) & (PAST.X.liver == 0)
    events, n = np.sum(PAST.event_time[meets] <= 3), meets.sum()
    bound, criteria = beta.ppf(0.9, events + 1, n - events), sn.Criteria("albumin >= 3.5", "liver = 0")
    for alpha, passes in ((bound + 0.002, True), (bound - 0.002, False)):
        selection = calibrated(criteria, alpha, y, censoring_model="km").select(PAST.X)
        assert (selection.selected == meets & passes).all() and f"{events / n:.1%}" in selection.message


def test_a_score_is_cut_where_the_text_says_and_its_wrong_end_selects_nobody():
    screener = calibrated(sn.Score("albumin", higher_is_safer=True))
    cut_off = float(re.search(r"albumin >= (\d\.?\d*\d|\d)", screener.describe())[1])
    selection = screener.select(NEW.X[["albumin"]])
    assert (selection.selected == (NEW.X.albumin >= cut_off)).all() and NEW.risk[selection.selected].mean() < 0.15
    assert calibrated(sn.Score("albumin")).select(NEW.X).n_selected == 0


@pytest.mark.parametrize("rank_by", [sn.Criteria("albumin < 3.2"), sn.Score("albumin", True), sn.Points(4)], ids=repr)
def test_high_risk_screening_starts_from_the_unsafe_end(rank_by):
    selection = calibrated(rank_by, alpha=0.72, target="high_risk").select(NEW.X)
    assert selection.n_selected > 100 and np.mean(1 - NEW.risk[selection.selected]) < 0.72


@pytest.mark.parametrize("method", ["conformal", "model"])
@pytest.mark.parametrize("rank_by", [sn.Criteria("liver = 0"), sn.Score("age"), sn.Points()], ids=repr)
def test_a_method_without_a_fixed_rule_is_refused_by_name(rank_by, method):
    with pytest.raises(sn.InputError, match=f"'{method}' makes no sense with {type(rank_by).__name__}"):
        calibrated(rank_by, method=method)


@pytest.mark.parametrize("rank_by", [None, sn.Points(4)], ids=repr)
def test_the_default_has_one_answer_for_any_order_of_the_rows(rank_by):
    X, (time, event), answers = PAST.X[:700], (part[:700] for part in PAST.y), []
    for seed in range(2):
        rows = np.random.default_rng(seed).permutation(700)
        screener = sn.Screener(3, 0.16, rank_by=rank_by, random_state=seed if rank_by is None else None)
        answers.append(screener.fit_calibrate(X.iloc[rows], (time[rows], event[rows])).select(NEW.X).selected)
    assert answers[0].any() and (answers[0] == answers[1]).all()


def test_only_the_columns_that_criteria_read_are_said_to_drive_them():
    X, y = sn.load_example("gbsg2")
    criteria = sn.Criteria("pnodes <= 3", "age < 62")
    screener = sn.Screener(730, 0.3, rank_by=criteria, survival_model="cox", censoring_model="km")
    portrait = screener.fit_calibrate(X, y).calibrated_rule().portrait
    assert {driver.column for driver in portrait.drivers} == {"pnodes", "age"}
    assert {subgroup.column for subgroup in portrait.subgroups} == set(X.columns)
