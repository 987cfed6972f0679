"""One patient as a dict or a Series, and the reason for every decision."""

from dataclasses import replace
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released_0_2 import WITH_STRANGERS

import screening_nb as sn
from screening_nb.commands.outputs import explanation_csv
from screening_nb.rankings.points import Card, Item
from screening_nb.rankings.scorer import Condition
from screening_nb.selection import apply_rule

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
FIXTURES = Path(__file__).parent / "fixtures"
QUICK = {"survival_model": "additive", "censoring_model": "km"}
PATIENT = {"age": 50, "stage": "I", "marker": 1.0}


def stored(name):
    return sn.Screener.load(FIXTURES / "0.2.0" / f"{name}.zip")


@pytest.fixture(scope="module")
def criteria(history):
    rank_by, labels = sn.Criteria("age <= 60.1", "stage in I, II"), {"age": "Age (years)"}
    return sn.Screener(90, 0.15, rank_by=rank_by, labels=labels, **QUICK).fit_calibrate(*history)


@pytest.mark.parametrize("name", ["ensemble", "cox-high-risk", "points", "criteria", "score", "population-dropout"])
def test_one_patient_is_decided_as_in_a_cohort(name):
    screener, cohort = stored(name), WITH_STRANGERS.iloc[[0, 1, 2, 3, -1]].assign(marker=[1, np.nan, 2, 0.5, 1])
    together = screener.select(cohort).explain()
    for key, row in cohort.iterrows():
        assert screener.select(row).explain().loc[key, "decision"] == together.decision[key]
        assert screener.select(row.to_dict()).explain().reason.tolist() == [together.reason[key]]


@pytest.mark.parametrize("blank", [None, np.nan, pd.NA, "", " "], ids=repr)
def test_every_kind_of_blank_is_a_blank(criteria, blank):
    assert criteria.select({"age": 50, "stage": blank}).explain().decision[0] == "no decision"
    assert criteria.select({"age": blank, "stage": "III"}).explain().decision[0] == "not eligible"
    model = stored("ensemble")
    expected = model.select(pd.DataFrame([PATIENT | {"marker": np.nan}])).scores
    assert model.select(PATIENT | {"marker": blank}).scores == expected


def test_numbers_as_text_junk_and_single_precision(criteria):
    ages = ["60.1", np.float32(60.1), "60.2", "old", np.inf]
    decisions = [criteria.select({"age": age, "stage": " ii"}).explain().decision[0] for age in ages]
    assert decisions == ["eligible", "eligible", "not eligible", "no decision", "no decision"]


@pytest.mark.parametrize(
    ("patient", "words"),
    [
        ({"age": 50, "stge": "I"}, "has 'stge'.*lacks 'stage'"),
        ({"Age": 50, "stage": "I"}, "has 'Age'.*lacks 'age'"),
        ({"age": 50}, "lacks 'stage'.*None"),
        ({}, "has nothing"),
        ({"age": [50, 60], "stage": ["I", "II"]}, "pass a DataFrame"),
        (pd.Series([50, 60], name="age"), "lacks 'age', 'stage'"),
    ],
)
def test_a_wrong_key_does_not_pass(criteria, patient, words):
    with pytest.raises(sn.InputError, match=words):
        criteria.select(patient)


def test_a_misspelt_filter_does_not_pass_but_other_keys_do(criteria):
    rule = criteria.calibrated_rule()
    rule = rule.covering(rule.coverage.within({"histology": ["ductal"]}, {}))
    with pytest.raises(sn.InputError, match="has 'histolgy'"):
        apply_rule(rule, PATIENT | {"histolgy": "lobular"})
    assert len(apply_rule(rule, PATIENT | {"Histology": "lobular"}).withheld) == 1
    assert apply_rule(rule, PATIENT | {"nurse": "on call"}).n_selected == 1


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("0.[12].0/*.zip")), ids=lambda path: path.parent.name + path.stem)
def test_every_stored_rule_explains_its_own_decisions(path):
    selection = sn.Screener.load(path).select(WITH_STRANGERS)
    table = selection.explain()
    assert table.index.equals(WITH_STRANGERS.index) and (table.reason.str.len() > 10).all()
    assert ((table.decision == "eligible") == selection.selected).all()
    assert table.reason[table.decision == "no decision"].to_dict() == selection.withheld.to_dict()
    decided = table[table.decision != "no decision"]
    if "cut_off" in table:
        wrong_side = "above the cut-off" if selection.target == "low_risk" else "below the cut-off"
        assert (decided.reason.str.contains(wrong_side) == (decided.decision == "not eligible")).all()
    if "predicted_risk" in table:
        np.testing.assert_allclose(decided.predicted_risk, 1 - selection.to_frame().score[decided.index])
        own = decided.predicted_risk if selection.target == "low_risk" else 1 - decided.predicted_risk
        over = (decided.decision == "eligible") & (own > selection.alpha)
        assert (decided.reason.str.contains("as a group") == over).all()
    assert decided.reason.str.contains("p-value").all() == (selection.method == "conformal")


def test_criteria_name_what_failed(criteria):
    cohort = pd.DataFrame({"age": [50, 70, 70, np.nan], "stage": ["I", "I", "III", "I"]}, index=[7, 7, 3, 1])
    assert criteria.select(cohort, withhold=False).explain().reason.tolist() == [
        "Every criterion is met.",
        "Not met: Age (years) <= 60.1 (is 70).",
        "Not met: Age (years) <= 60.1 (is 70); stage in I, II (is III).",
        "Not known: Age (years) <= 60.1 (is blank).",
    ]
    assert criteria.select({"age": 600, "stage": "I"}).explain().reason[0].startswith("Age (years) is 600, above")


@pytest.mark.parametrize("high", [False, True])
def test_a_card_names_its_items(criteria, high):
    items = (Item(Condition("age", ">=", (60.0,)), 3, "open"), Item(Condition("stage", "in", ("III",)), 1, "open"))
    rule = criteria.calibrated_rule()
    rule = replace(
        rule, ranking=Card(sn.Points(), items, high), cut_off=replace(rule.cut_off, threshold=2.0 if high else -1.0)
    )
    table = apply_rule(rule, pd.DataFrame({"age": [50, 65, 50], "stage": ["I", "III", None]})).explain()
    few, many = (
        ("below the minimum of 2", "at least the minimum of 2")
        if high
        else ("within the limit of 1", "above the limit of 1")
    )
    assert table.reason.tolist() == [
        f"Total 0 points, {few}.",
        f"Total 4 points, {many}: 3 points for Age (years) >= 60 (is 65); 1 point for stage = III (is III).",
        f"Total 0 to 1 point, {few}. Not known: stage = III (is blank).",
    ]


def test_scores_on_stages_and_on_an_array(history):
    X, y = history
    staged = sn.Screener(90, 0.2, rank_by=sn.Score("stage", order=["I", "II", "III"]), **QUICK).fit_calibrate(X, y)
    assert staged.select({"stage": "I"}).explain().reason[0].startswith("Met: stage ")
    array = X[["marker", "age"]].to_numpy()
    by_place = sn.Screener(90, 0.15, rank_by=sn.Score(1), **QUICK).fit_calibrate(array, y)
    selection = by_place.select(np.array([[1, 85.0]]))
    assert selection.explain().reason[0] == f"Not met: 1 <= {selection.threshold:g} (is 85)."
    assert by_place.select(pd.Series([1, 40.0])).n_selected == 1


def test_a_changed_table_is_not_explained(criteria):
    cohort = pd.DataFrame([PATIENT])
    selection = criteria.select(cohort)
    selection.cohort.loc[0, "age"] = 80
    with pytest.raises(sn.InputError, match="has changed"):
        selection.explain()


def test_the_csv_runs_no_formula(history):
    X, y = history
    screener = sn.Screener(90, 0.15, rank_by=sn.Score("=age"), **QUICK).fit_calibrate(
        X.rename(columns={"age": "=age"}), y
    )
    cohort = pd.DataFrame({"=age": [40, 900]}, index=pd.Index(["@a", "b"], name="reason"))
    table = pd.read_csv(StringIO(explanation_csv(screener.select(cohort))))
    assert list(table) == ["reason_id", "decision", "reason", "score"]
    assert table.reason_id[0] == "'@a" and table.reason[1].startswith("'=age is 900")
