"""Cards and criteria at a site: blanks, idle items, coarse covariates, and patients who are screened twice."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import screening_nb as sn
from screening_nb.calibration.search import _shuffled
from screening_nb.rankings.points import Card, Item, without_idle_items
from screening_nb.rankings.scorer import Condition
from screening_nb.simulation.running_example import running_example

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
PAST, NEW = running_example(2000), running_example(800, seed=1).X
QUICK = {"survival_model": "cox", "censoring_model": "km"}
CRITERIA = sn.Criteria("albumin >= 3.5", "ecog 0-1", "liver = 0")

VALUES = {"age": [30.0, 50.0, 65.0, 80.0], "stage": ["I", "II", "IV"], "liver": [0.0, 1.0]}
EVERYONE = pd.DataFrame(product(*VALUES.values()), columns=list(VALUES))
QUESTIONS = [
    Condition("age", "<", (40.0,)),
    Condition("age", ">=", (60.0,)),
    Condition("age", ">=", (70.0,)),
    Condition("stage", "in", ("IV",)),
    Condition("stage", "not in", ("I",)),
    Condition("liver", "in", (1.0,)),
]


def calibrated(rank_by, X=PAST.X, **keywords):
    return sn.Screener(3, 0.15, rank_by=rank_by, **QUICK | keywords).fit_calibrate(X, PAST.y)


def random_card(seed):
    rng = np.random.default_rng(seed)
    items = tuple(Item(question, int(rng.integers(1, 6)), "open") for question in QUESTIONS)
    card = Card(sn.Points(), items, highest_first=bool(seed % 2))
    return card, rng.choice(card.oriented(card.values(EVERYONE)))


def eligible(card, threshold, X):
    return card.oriented(card.values(X)) >= threshold


@pytest.mark.parametrize("seed", range(10))
def test_a_blank_is_decided_exactly_when_every_value_agrees(seed):
    card, threshold = random_card(seed)
    for blank in (["age"], ["stage"], ["age", "liver"]):
        known = [EVERYONE[name] for name in VALUES if name not in blank]
        share = pd.Series(eligible(card, threshold, EVERYONE)).groupby(known).transform("mean")
        patients = EVERYONE.assign(**dict.fromkeys(blank, np.nan))
        assert (eligible(card, threshold, patients) == (share == 1)).all()
        assert (card.undecided(patients, threshold) == share.between(0, 1, inclusive="neither")).all()


@pytest.mark.parametrize("seed", range(20))
def test_a_shortened_card_decides_alike_and_needs_every_column_that_it_keeps(seed):
    card, threshold = random_card(seed)
    shorter, limit = without_idle_items(card, threshold)
    decisions = pd.Series(eligible(card, threshold, EVERYONE))
    assert (eligible(shorter, limit, EVERYONE[list(shorter.columns)]) == decisions).all()
    for name in VALUES:
        matters = decisions.groupby([EVERYONE[other] for other in VALUES if other != name]).nunique().max() > 1
        assert (name in shorter.columns) == matters


@pytest.mark.parametrize("rank_by", [CRITERIA, sn.Points(5)], ids=repr)
@pytest.mark.parametrize("n_blank", [0, 25])
def test_a_saved_rule_withholds_only_those_whom_the_blank_decides(rank_by, n_blank, tmp_path):
    history = PAST.X.assign(albumin=PAST.X.albumin.mask(PAST.X.index < n_blank))
    fitted = calibrated(rank_by, history)
    fitted.save(tmp_path / "rule.zip")
    screener = sn.Screener.load(tmp_path / "rule.zip")
    low, high, blank = (screener.select(NEW.assign(albumin=value)) for value in (2.5, 5.0, np.nan))
    depends = low.selected != high.selected
    assert 0 < depends.sum() < len(NEW) and (blank.selected == low.selected).all() and blank.guaranteed
    assert list(blank.withheld.index) == list(NEW.index[depends]) and np.isnan(blank.scores[depends]).all()
    assert blank.withheld.str.startswith("albumin is blank").all()
    rule = fitted.calibrated_rule()
    assert rule.audit.count[rule.audit.chosen] == fitted.select(history).n_selected


def test_common_blanks_are_a_value_of_their_own():
    history = PAST.X.assign(albumin=PAST.X.albumin.mask(PAST.X.index % 5 == 0))
    assert calibrated(sn.Points(5), history).select(NEW.assign(albumin=np.nan)).withheld.empty


def coarse_history(cells, risks, rng, n=1500):
    kinds = rng.choice(len(cells), n)
    death, end = 90 * rng.exponential(size=n) / -np.log1p(-risks[kinds]), rng.uniform(30, 1500, n)
    return cells.iloc[kinds].reset_index(drop=True), (np.minimum(death, end), death <= end)


def test_a_site_need_not_measure_what_cannot_matter():
    cells = pd.DataFrame(product([0, 1], [0, 1]), columns=["metastases", "anaemia"])
    X, y = coarse_history(cells, np.array([0.01, 0.04, 0.5, 0.8]), np.random.default_rng(0), 3000)
    screener = sn.Screener(90, rank_by=sn.Points(4), **QUICK).fit_calibrate(X, y)
    assert screener.select(cells[["metastases"]]).selected.tolist() == [True, True, False, False]
    assert "anaemia" not in screener.calibrated_rule().ranking.columns


@pytest.mark.parametrize("target", ["low_risk", "high_risk"])
def test_a_card_on_four_grades_takes_the_two_that_keep_the_promise(target):
    cells, unwanted = pd.DataFrame({"grade": range(4)}), np.array([0.01, 0.04, 0.4, 0.62])
    risks = unwanted if target == "low_risk" else 1 - unwanted
    for seed in range(3):
        screener = sn.Screener(90, target=target, rank_by=sn.Points(4), **QUICK)
        screener.fit_calibrate(*coarse_history(cells, risks, np.random.default_rng(seed)))
        assert screener.select(cells).selected.tolist() == [True, True, False, False]


def test_the_order_of_columns_and_categories_changes_neither_the_folds_nor_the_card():
    X = PAST.X.assign(ecog=PAST.X.ecog.map(dict(enumerate("abc"))))
    other = X.iloc[:, ::-1].astype({"ecog": pd.CategoricalDtype(list("cab")), "liver": float})
    assert (_shuffled(X, PAST.outcomes, 0) == _shuffled(other, PAST.outcomes, 0)).all()
    first, second = (calibrated(sn.Points(4), table).calibrated_rule() for table in (X, other))
    assert first.ranking == second.ranking and first.cut_off.threshold == second.cut_off.threshold < np.inf


@pytest.mark.parametrize("rank_by", [None, CRITERIA, sn.Score("albumin", True), sn.Points(4)], ids=repr)
def test_the_enrolled_are_recognised_but_a_real_shift_is_not_excused(rank_by):
    screener = calibrated(rank_by)
    enrolled = NEW[screener.select(NEW).selected]
    again = screener.select(enrolled)
    assert again.guaranteed and again.selected.all() and len(again.warnings) == 1
    assert "enrolled under the rule already" in again.warnings[0] and "evaluate" in again.warnings[0]
    for column, values in {"albumin": 1.1 * enrolled.albumin, "age": enrolled.age - 10}.items():
        shifted = screener.select(enrolled.assign(**{column: values}))
        if column in screener.calibrated_rule().covariates.needed:
            assert not shifted.guaranteed and repr(column) in shifted.message
        else:
            assert repr(column) in " ".join([*shifted.warnings, *shifted.notes])


def test_the_conformal_promise_is_not_made_for_the_enrolled():
    screener = calibrated(None, method="conformal")
    again = screener.select(NEW[screener.select(NEW).selected])
    assert not again.guaranteed and any("enrolled under the rule already" in text for text in again.warnings)
