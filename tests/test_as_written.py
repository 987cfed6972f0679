"""A value at a limit is an interval, and single precision stands for its decimals, by every way in."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from browser import opened
from test_calculator import TYPE_ALL

import screening_nb as sn
from screening_nb.commands.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
QUICK = {"survival_model": "cox", "censoring_model": "km"}
SIGNS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
SPELT = {"<": ["<", "< ", "\uff1c"], "<=": ["<=", "≤", "=<"], ">": [">", "> ", "\uff1e"], ">=": [">=", "≥ ", "⩾"]}
RULES = {
    "criteria": sn.Criteria("lab >= 4", "lab < 5.5", "age <= 70"),
    "moved": sn.Criteria("lab >= 4.5", "age <= 60", adjust=True),
    "score": sn.Score("lab", higher_is_safer=True),
    "card": sn.Points(4),
}


def people(n, seed):
    rng = np.random.default_rng(seed)
    lab, age = rng.uniform(2, 6, n).round(1), rng.integers(40, 80, n)
    due = rng.exponential(60 * np.exp(1.2 * (lab - 4) - 0.04 * (age - 60)))
    return pd.DataFrame({"lab": lab, "age": age, "time": due.clip(0.01, 20).round(2), "event": (due < 20) * 1})


def hidden(table):
    """As a laboratory reports them that measures from 2.5 to 5.7."""
    return table.assign(lab=table.lab.astype(str).mask(table.lab < 2.5, "<2.5").mask(table.lab > 5.7, ">5.7"))


def read(table):
    return sn.read_history(table, time="time", event="event")


PAST = people(1500, 0)
BY_HAND = PAST[["lab", "age"]], (PAST.time, PAST.event)


@cache
def screener(kind, from_file=False):
    patients = read(hidden(PAST)) if from_file else BY_HAND
    return sn.Screener(12, 0.15, rank_by=RULES.get(kind), **QUICK).fit_calibrate(*patients)


def decisions(selection):
    words = selection.explain().decision.map({"eligible": "eligible", "not eligible": "ineligible"})
    return words.fillna("withheld").tolist()


def intervals():
    """Patients whose lab is an interval, in every spelling."""
    rows = [
        (f"{SPELT[sign][(tenths + age) % 3]}{tenths / 10}", age, sign, tenths / 10)
        for sign in SIGNS
        for tenths in range(25, 58)
        for age in (45, 62, 76)
    ]
    return pd.DataFrame(rows, columns=["lab", "age", "sign", "limit"])


def by_enumeration(rule, cohort):
    """The decision that all measured values of each interval share."""
    values, expected = np.arange(-100, 1000) / 100, []
    every = {age: rule.select(pd.DataFrame({"lab": values, "age": age}), withhold=False) for age in set(cohort.age)}
    for patient in cohort.itertuples():
        selected = every[patient.age].selected[SIGNS[patient.sign](values, patient.limit)]
        expected.append("eligible" if selected.all() else "withheld" if selected.any() else "ineligible")
    return expected


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize("kind", RULES)
def test_an_interval_gets_the_decision_that_all_its_values_share(kind, from_file, tmp_path):
    rule, cohort = screener(kind, from_file), intervals()
    expected, cohort = by_enumeration(rule, cohort), cohort[["lab", "age"]]
    assert {"ineligible", "withheld"} <= set(expected)
    assert decisions(rule.select(cohort)) == expected
    assert [decisions(rule.select(row))[0] for row in cohort[::50].to_dict("records")] == expected[::50]

    rule.save(tmp_path / "rule.zip")
    cohort.to_csv(tmp_path / "new.csv", index=False)
    files = [str(tmp_path / name) for name in ("rule.zip", "new.csv", "out")]
    assert main(["apply", *files[:2], "--out", files[2]]) == 0
    applied = pd.read_csv(tmp_path / "out" / "selection.csv")
    assert applied.selected.tolist() == [one == "eligible" for one in expected]
    assert applied.withheld.notna().tolist() == [one == "withheld" for one in expected]


def test_the_calculator_decides_alike(tmp_path):
    cohort, path = intervals()[["lab", "age"]], tmp_path / "calculator.html"
    cohort = pd.concat(
        [cohort, pd.DataFrame({"lab": ["<900", "<4,5", "4", "<", "<<4", "4"], "age": [50] * 5 + [">60"]})]
    )
    path.write_text("")
    with opened(path) as (page, problems):
        for kind in (*RULES, "model"):
            rule = screener(kind, from_file=True)
            sn.write_calculator(rule, path)
            page.goto(path.as_uri())
            typed = cohort.astype(str).to_dict("records")
            alone = [decisions(rule.select(patient))[0] for patient in typed[-6:]]
            assert page.evaluate(TYPE_ALL, json.dumps(typed)) == decisions(rule.select(cohort[:-6])) + alone
        assert problems == []


def test_the_reasons_show_the_value_as_written():
    cohort = pd.DataFrame({"lab": ["<4", "≤4", "4.0", "pending"], "age": 50})
    assert screener("criteria").select(cohort).explain().reason.tolist()[:3] == [
        "Not met: lab >= 4 (is <4).",
        "lab is <=4, but the rule needs a measured value to decide",
        "Every criterion is met.",
    ]


@pytest.mark.parametrize("kind", RULES)
def test_the_patients_who_test_a_rule_are_those_whom_it_selects(kind):
    """Those who are safest and those who are not are all written "<5.7" or ">2.5", if they are in the first third."""
    for cell, true in (("<5.7", PAST.lab < 5.7), (">2.5", PAST.lab > 2.5)):
        raw = PAST.assign(lab=PAST.lab.astype(str).mask(true & (PAST.index < 500), cell))
        X, y = read(raw)
        shuffled = np.random.default_rng(0).permutation(len(X))
        X, y = X.iloc[shuffled].reset_index(drop=True), y.iloc[shuffled].reset_index(drop=True)
        rule = sn.Screener(12, 0.15, rank_by=RULES[kind], **QUICK).fit_calibrate(X, y)
        selection = rule.select(raw)
        audit = selection.rule.audit
        assert audit.count[audit.chosen] == selection.n_selected > 0
        assert rule.validate(X, y).n_selected == selection.n_selected
        assert PAST.event[selection.selected & (PAST.time <= 12)].sum() < 0.15 * selection.n_selected


def test_a_model_takes_the_limits_of_its_history_alone():
    cohort = pd.DataFrame({"lab": ["<2.5", "2.5", ">5.7", "5.7", "<5.7", ">3"], "age": 50})
    selection = screener("model", from_file=True).select(cohort)
    assert selection.scores[0] == selection.scores[1] and selection.scores[2] == selection.scores[3]
    assert selection.withheld.index.tolist() == [4, 5] and "lab is <5.7" in selection.withheld[4]
    assert screener("model").select(cohort).withheld.index.tolist() == [0, 2, 4, 5]

    clipped = sn.Screener(12, 0.15, **QUICK).fit_calibrate(*read(PAST.assign(lab=PAST.lab.clip(2.5, 5.7))))
    np.testing.assert_array_equal(clipped.select(PAST).scores, screener("model", True).select(PAST).scores)


@pytest.mark.parametrize("rank_by", [None, sn.Points(3)])
def test_single_precision_stands_for_its_decimals(rank_by):
    X, y = BY_HAND[0][:600], (PAST.time[:600], PAST.event[:600])
    double, single = (
        sn.Screener(12, 0.15, rank_by=rank_by, survival_model="additive", censoring_model="km").fit_calibrate(table, y)
        for table in (X, X.astype("float32"))
    )
    expected = double.select(X)
    for rule, table in (
        (single, X),
        *((double, X.astype(kind)) for kind in ("float32", "Float32", "float32[pyarrow]")),
    ):
        selection = rule.select(table)
        np.testing.assert_array_equal(selection.scores, expected.scores)
        assert selection.threshold == expected.threshold and selection.n_selected > 0
