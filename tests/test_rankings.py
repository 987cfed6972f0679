"""Criteria, scores and cards as rules: what is printed is what decides, and what was tested."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import beta

import screening_nb as sn
from screening_nb.core.encoding import label_key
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


STAGES = ["I", "II", "III B", "IV"]


def staged(clinic):
    return clinic.X.assign(stage=pd.cut(-clinic.X.albumin, [-np.inf, -4.3, -3.9, -3.4, np.inf], labels=STAGES))


@pytest.mark.parametrize(
    "keywords",
    [{}, {"method": "uniform"}, {"method": "pointwise"}, {"target": "high_risk", "alpha": 0.75}],
    ids=str,
)
def test_ordered_labels_select_as_their_places_do(keywords, tmp_path):
    X, new = staged(PAST), staged(NEW)[["stage"]]
    keywords = {"alpha": 0.15, **COX, **keywords}
    places = sn.Screener(3, rank_by=sn.Score("place"), **keywords).fit_calibrate(
        X.assign(place=X.stage.cat.codes + 1), PAST.y
    )
    expected = places.select(new.assign(place=new.stage.cat.codes + 1))
    screener = sn.Screener(3, rank_by=sn.Score("stage", order=["i", " II", "iiib", "IV"]), **keywords)
    screener.fit_calibrate(X, PAST.y).save(tmp_path / "rule.zip")
    loaded = sn.Screener.load(tmp_path / "rule.zip")
    assert loaded.rank_by == screener.rank_by and 0 < expected.n_selected < len(new)
    for rule in (screener, loaded):
        selection = rule.select(new.astype(str))
        assert (selection.selected == expected.selected).all() and (selection.scores == expected.scores).all()

    whole, passing = loaded.calibrated_rule(), {label_key(label) for label in new.stage[expected.selected]}
    table = whole.ranking.table(threshold=whole.cut_off.threshold)
    stated = re.search(r"eligible if stage (?:in|=) (.+?), and not", loaded.describe())[1]
    assert set(map(label_key, table.label[table.eligible])) == set(map(label_key, stated.split(","))) == passing
    if "method" not in keywords:
        sn.write_report(loaded, tmp_path / "report.html")
        assert stated in (tmp_path / "report.html").read_text()


def test_an_order_holds_every_label_of_the_history_and_withholds_any_other():
    def fitted(*order):
        return sn.Screener(3, 0.15, rank_by=sn.Score("stage", order=order), **COX).fit_calibrate(staged(PAST), PAST.y)

    with pytest.raises(sn.InputError, match=r"holds 'III B', which the order .* lacks"):
        fitted("I", "II", "IV")
    selection = fitted("0", *STAGES).select(pd.DataFrame({"stage": ["i", "0", "V", None, "IV"]}))
    assert selection.selected.tolist() == [True] + [False] * 4 and selection.withheld.index.tolist() == [1, 2, 3]


def test_ordered_codes_that_look_like_a_range_withhold_a_code_between_them():
    codes = PAST.X.albumin.rank(method="first", ascending=False) // 150 * 2
    score = sn.Score("code", order=range(0, 28, 2))
    screener = sn.Screener(3, 0.15, rank_by=score, **COX).fit_calibrate(PAST.X.assign(code=codes), PAST.y)
    selection = screener.select(pd.DataFrame({"code": [2.0, 3.0, 26.0]}))
    assert selection.selected.tolist() == [True, False, False] and selection.withheld.index.tolist() == [1]


@pytest.mark.parametrize(
    ("score", "keywords", "hint"),
    [
        (sn.Score("albumin"), {}, "higher_is_safer=True"),
        (sn.Score("albumin"), {"target": "high_risk"}, "patients with higher values had fewer events"),
        (sn.Score("ecog", higher_is_safer=True), {}, "leave out higher_is_safer=True"),
        (sn.Score("stage", order=STAGES[::-1]), {}, "reverse the labels"),
        (sn.Score("albumin", higher_is_safer=True), {"alpha": 0.02}, None),
        (sn.Score("age"), {}, None),
    ],
    ids=str,
)
def test_a_score_that_selects_nobody_is_called_reversed_only_if_it_is(score, keywords, hint):
    screener = sn.Screener(3, rank_by=score, **COX | keywords).fit_calibrate(staged(PAST), PAST.y)
    selection = screener.select(staged(NEW))
    assert selection.n_selected == 0 and ("wrong way round" in selection.message) == (hint is not None)
    assert hint is None or hint in selection.message
