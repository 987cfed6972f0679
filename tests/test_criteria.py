"""Criteria and scores: what users write, what is refused, and that the printed words decide."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from screening_nb.checks.history import passing_label_findings
from screening_nb.core.encoding import plain_number, round_thresholds, roundest
from screening_nb.core.errors import InputError
from screening_nb.rankings.criteria import Criteria, match_criteria
from screening_nb.rankings.points import Points
from screening_nb.rankings.scorer import Score, Scorer, match_score
from screening_nb.storage.converters import from_record, to_record

rng = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "albumin": rng.normal(3.8, 0.5, 400).round(1),
        "age": rng.integers(10, 90, 400),
        "ecog": rng.integers(0, 4, 400),
        "dose": rng.choice([2, 2.5, 5], 400),
        "base excess": rng.normal(0, 3, 400).round(1),
        "Days in  Hospital": rng.integers(0, 9, 400),
        "PaO2/FiO2": rng.integers(100, 500, 400),
        "size (mm)": rng.choice(["<=20", "20-50", ">50"], 400),
        "stage": rng.choice(["I", "II", "III B", "IV"], 400),
        "site": pd.Categorical(rng.choice(["head and neck", "Crohn's", "lung, left", "skin or eye", "OR"], 400)),
        "grade": pd.Categorical(rng.choice([0.0, 1.0, 2.0], 400)),
        "liver": rng.random(400) < 0.3,
        "Größe": rng.integers(150, 200, 400),
    }
)
READ = {
    "albumin >= 3.5": X.albumin >= 3.5,
    "albumin>3.5": X.albumin > 3.5,
    " ALBUMIN\xa0≤ 3.5 ": X.albumin <= 3.5,
    "albumin ⩾ .35e1": X.albumin >= 3.5,
    "albumin =< 3.5": X.albumin <= 3.5,
    "3.5 < albumin": X.albumin > 3.5,
    "18 <= age <= 75": X.age.between(18, 75),
    "75 > age ≥ 18": (X.age >= 18) & (X.age < 75),
    "age between 18 and 75": X.age.between(18, 75),
    "age >= 18 AND ecog < 2": (X.age >= 18) & (X.ecog < 2),
    "age between 18 and 75 and ecog < 2": X.age.between(18, 75) & (X.ecog < 2),
    "\N{MINUS SIGN}2 <= base excess < +2": (X["base excess"] >= -2) & (X["base excess"] < 2),
    "days in hospital <= 5": X["Days in  Hospital"] <= 5,
    "days in hospital in 1, 2": X["Days in  Hospital"].isin([1, 2]),
    "pao2/fio2 > 300": X["PaO2/FiO2"] > 300,
    "größe > 170": X["Größe"] > 170,
    "ecog = 1": X.ecog == 1,
    "ecog == 1.0": X.ecog == 1,
    "ecog ≠ 3": X.ecog != 3,
    "ecog in 0,1": X.ecog <= 1,
    "ecog in [0, 1]": X.ecog <= 1,
    "ecog ∈ {0, 2}": X.ecog.isin([0, 2]),
    "ecog not in (2, 3)": X.ecog <= 1,
    "dose in 2, 5": X.dose != 2.5,
    "stage in I, II": X.stage.isin(["I", "II"]),
    "Stage IN i,iiib": X.stage.isin(["I", "III B"]),
    "stage in ['I', \"II\"]": X.stage.isin(["I", "II"]),
    "stage is not IV": X.stage != "IV",
    "stage <> “IV”": X.stage != "IV",
    "`size (mm)` in '<=20', 20-50": X["size (mm)"] != ">50",
    "size (mm) = '>50'": X["size (mm)"] == ">50",
    "site = head and neck": X.site == "head and neck",
    "site in Crohn's, 'lung, left'": X.site.isin(["Crohn's", "lung, left"]),
    "site != 'skin or eye'": X.site != "skin or eye",
    "site in OR, head and neck": X.site.isin(["OR", "head and neck"]),
    "grade in 0.0, 1": X.grade != 2,
    "liver = False": ~X.liver,
    "liver is no": ~X.liver,
    "liver = 1": X.liver,
    **dict.fromkeys(["ecog 0-1", "ECOG 0\N{EN DASH}1", "ecog: 0 - 1", "ecog 0 to 1", "ecog in 0-1"], X.ecog <= 1),
    **dict.fromkeys(["ecog = 0-1", "ecog is 0 to 1", "ECOG of 0 or 1", "ecog = 0 or 1", "ecog 0, 1"], X.ecog <= 1),
    **dict.fromkeys(["ecog 1 or less", "ecog at most 1", "ecog less than 2", "ecog in 0 or 1"], X.ecog <= 1),
    **dict.fromkeys(["ecog 0-2", "ECOG 0, 1, or 2", "ecog 0, 1 or 2"], X.ecog <= 2),
    **dict.fromkeys(["age from 18 to 75", "age between 18-75", "age ≥ 18 and ≤ 75"], X.age.between(18, 75)),
    **dict.fromkeys(["age 18 or older", "age at least 18"], X.age >= 18),
    **dict.fromkeys(["stage I or II", "stage in I or II", "stage is I or II"], X.stage.isin(["I", "II"])),
    "ecog 0 or 1 and age 18-75": (X.ecog <= 1) & X.age.between(18, 75),
    "albumin 3.5\N{EM DASH}4.5": X.albumin.between(3.5, 4.5),
    "base excess -2 to 2": X["base excess"].between(-2, 2),
    "base excess -2-2": X["base excess"].between(-2, 2),
    "base excess -5 - -1": X["base excess"].between(-5, -1),
    "base excess between -5 and -1": X["base excess"].between(-5, -1),
    "\N{EN DASH}2 ≤ base excess": X["base excess"] >= -2,
    "base excess > \N{EN DASH}2": X["base excess"] > -2,
    "'days in hospital' 0-5": X["Days in  Hospital"] <= 5,
    "size (mm) = 20-50": X["size (mm)"] == "20-50",
}


@pytest.mark.parametrize("text", READ)
def test_a_criterion_means_what_it_says_and_prints_as_one_that_means_the_same(text):
    checklist = match_criteria(Criteria(text), X)
    assert 0 < READ[text].sum() < len(X)
    np.testing.assert_array_equal(checklist.values(X), READ[text])
    printed = match_criteria(Criteria(*checklist.table().criterion), X)
    np.testing.assert_array_equal(printed.values(X), READ[text])
    assert from_record(json.loads(json.dumps(to_record(checklist))), Scorer) == checklist


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("", "compares nothing"),
        ("liver", "compares nothing"),
        ("albumin >=", "plain number"),
        (">= 3", "missing"),
        ("stage in I,, II", "missing"),
        ("stage != I or II", "no 'or'"),
        ("ecog = 0 or ecog = 1", "no 'or'"),
        ("stage in I or site in lung", "no 'or'"),
        ("diabetes or asthma", "no 'or'"),
        ("ecog not 0 or 1", "negated"),
        ("age not between 18 and 75", "negated"),
        ("age outside 18-75", "negated"),
        ("base excess -5 -2", "minus sign"),
        ("age 75-18", "No value"),
        ("age 18-75 years", "no unit"),
        ("albumin 3,5-4,5", "decimals or thousands"),
        ("stage I-III", "list them"),
        ("ecog 0/1", "compares nothing"),
        ("age < 60 OR ecog = 0", "no 'or'"),
        ("age < 60 | ecog = 0", "no 'or'"),
        ("albumin >= 3,5", "decimals or thousands"),
        ("3,5 <= albumin", "decimals or thousands"),
        ("1,000 < age < 2,000", "decimals or thousands"),
        ("albumin = 3,5", "comma"),
        ("albumin >= 3.5 g/dL", "no unit"),
        ("albumin >= 2 * 1.5", "arithmetic"),
        ("albumin / age > 1", "arithmetic"),
        ("log(albumin) > 1", "arithmetic"),
        ("__import__('os').getcwd() > 0", "arithmetic"),
        ("albumin > age", "second column"),
        ("albumin > nan", "plain number"),
        ("albumin > 1e999", "plain number"),
        ("stage <= II", "no order"),
        ("75 <= age <= 18", "No value"),
        ("18 <= age >= 75", "one way"),
        ("age > 18, ecog < 2", "separately"),
        ("1 < 2", "column's name"),
        ("stage = 'IV", "quotes"),
        ("size in <=20, 20-50", "quotes"),
        ("size in 20-50, >50", "quotes"),
    ],
)
def test_unreadable_text_is_refused_at_once(text, remedy):
    with pytest.raises(InputError, match=remedy):
        Criteria("age > 18", text)


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("albumen > 3", "Did you mean 'albumin'"),
        ("albumin/age > 3", "missing"),
        ("stage != 4", "never holds '4'.*'IV'"),
        ("stage >= 2", "no order"),
        ("ecog != 0-1", "write a range"),
        ("ecog in 1-0", "No value"),
        ("size (mm) 20-50", "no order"),
        ("site = skin or eye", "also one label"),
        ("ecog != 9", "never holds"),
        ("ecog = yes", "never holds"),
        ("dose in 2,5", "could mark decimals"),
        ("age in [18, 75]", "18 <= age <= 75"),
    ],
)
def test_a_criterion_that_does_not_fit_the_history_is_refused(text, remedy):
    with pytest.raises(InputError, match=remedy):
        match_criteria(Criteria(text), X)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from([*"<>=!,'\"()[]-.1 \0\n", "age", "stage", "I", " in ", " and ", " not ", " is "])))
def test_any_text_is_read_or_refused(pieces):
    try:
        values = match_criteria(Criteria("".join(pieces)), X).values(X)
    except InputError as error:
        assert str(error).startswith("The criterion")
    else:
        assert set(values) <= {0, 1}


# Each way to write a criterion, with what it means in Python. The limits are values that patients have.
ON_NUMBERS = {
    **{f"{{x}} {sign} {{a}}": "x >= a" for sign in (">=", "≥", "⩾", "≧", "=>", "at least")},
    **{f"{{x}} {sign} {{a}}": "x <= a" for sign in ("<=", "≤", "⩽", "≦", "=<", "at most")},
    **{f"{{x}} {sign} {{a}}": "x > a" for sign in (">", "more than", "greater than")},
    **{f"{{x}} {sign} {{a}}": "x < a" for sign in ("<", "less than")},
    **{f"{{x}} {sign} {{a}}": "x == a" for sign in ("=", "==", "is")},
    **{f"{{x}} {sign} {{a}}": "x != a" for sign in ("!=", "≠", "<>", "is not")},
    **{f"{{a}} {sign} {{x}}": f"a {sign} x" for sign in ("<", "<=", ">", ">=")},
    **{f"{{x}} {{a}} or {word}": "x >= a" for word in ("more", "greater", "higher", "above", "over", "older")},
    **{f"{{x}} {{a}} or {word}": "x <= a" for word in ("less", "fewer", "lower", "below", "under", "younger")},
    **dict.fromkeys(["{x} between {a} and {b}", "{x} {a} to {b}", "{x} >= {a} and <= {b}"], "a <= x <= b"),
    **dict.fromkeys(["{a} < {x} <= {b}", "{b} >= {x} > {a}", "{x} > {a} & {x} <= {b}"], "a < x <= b"),
    **dict.fromkeys(["{x} in {a}, {b}", "{x} ∈ {{{a}, {b}}}", "{x} = {a} or {b}"], "x == a or x == b"),
    **dict.fromkeys(["{x} not in {a}, {b}", "{x} ∉ {{{a}, {b}}}"], "x != a and x != b"),
}
ON_LABELS = {
    **dict.fromkeys(["{x} = {a}", "{x} is {a}"], "x == a"),
    **dict.fromkeys(["{x} != {a}", "{x} is not {a}"], "x != a"),
    **dict.fromkeys(["{x} in {a}, {b}", "{x} in ({a}, {b})", "{x} = {a} or {b}"], "x == a or x == b"),
    **dict.fromkeys(["{x} not in {a}, {b}", "{x} != {a} and {x} != {b}"], "x != a and x != b"),
}


@settings(max_examples=6, phases=[Phase.generate], deadline=None, derandomize=True, database=None)
@given(data=st.data(), case=st.sampled_from([str, str.upper, str.title]), space=st.sampled_from([" ", "  ", "\xa0"]))
@pytest.mark.parametrize("column", ["albumin", "base excess", "PaO2/FiO2", "site"])
def test_a_criterion_selects_whom_it_means_however_it_is_written(column, data, case, space):
    values, forms = X[column].to_numpy(), ON_LABELS if column == "site" else ON_NUMBERS
    a, b = sorted(data.draw(st.lists(st.sampled_from(sorted(set(values))), min_size=2, max_size=2, unique=True)))
    written = [f'"{one}"' if column == "site" else plain_number(one) for one in (a, b)]
    patients = pd.DataFrame({column: [*values[:40], a, b]})
    for form, meaning in forms.items():
        text = case(form.format(x=column, a=written[0], b=written[1])).replace(" ", space)
        expected = [eval(meaning, {"x": x, "a": a, "b": b}) for x in patients[column]]
        assert match_criteria(Criteria(text), X[[column]]).values(patients).tolist() == expected, text


@pytest.mark.parametrize("dtype", ["float64", "float32", "float16", "Float32", "Float64", "float32[pyarrow]", "object"])
def test_a_patient_on_the_cut_off_is_judged_by_the_number_that_is_seen(dtype):
    patients = pd.DataFrame({"albumin": pd.Series([3.6, 3.7, 3.8, None]).astype(dtype)})
    for text, expected in {
        "albumin <= 3.7": [1, 1, 0],
        "albumin >= 3.7": [0, 1, 1],
        "albumin != 3.7": [1, 0, 1],
    }.items():
        np.testing.assert_array_equal(match_criteria(Criteria(text), X).values(patients), [*expected, np.nan])


def test_a_blank_gives_no_value_unless_another_criterion_fails():
    checklist = match_criteria(Criteria("age < 50", "stage != IV"), X)
    patients = pd.DataFrame({"AGE": [40, 70, 40, 40, None], "stage": ["i", None, " ", "iv", "I"]})
    np.testing.assert_array_equal(checklist.oriented(checklist.values(patients)), [1, 0, -np.inf, 0, -np.inf])
    assert checklist.blanks_open == ("age", "stage")


def findings_about(excluded, *others):
    history = pd.DataFrame({"stage": [excluded, *others]})
    return passing_label_findings(match_criteria(Criteria(f"stage != '{excluded}'"), history))


@pytest.mark.parametrize(
    "pair",
    [
        "IV|IVB",
        "IV|iv-a",
        "IV|Stage IV",
        "IV|4",
        "IV|III/IV",
        "IVB|IV",
        "III|IIIC1",
        "T4|T4b",
        "M1|M1a",
        "4|4S",
        "metastatic|metastatc",
        "brain|brain stem",
        "IV|Unknown",
        "IV|UNK",
        "IV|N/A",
        "IV|not reported",
        "IV|?",
        "T4|TX",
        "IV|stage unknown",
        "IV|99",
    ],
)
def test_a_label_that_slips_past_an_exclusion_is_named(pair):
    excluded, other = pair.split("|")
    (finding,) = findings_about(excluded, other)
    assert repr(other) in finding.text and not finding.voids


@pytest.mark.parametrize(
    "pair",
    [
        "I|II",
        "II|III",
        "I|IV",
        "II|IIIA",
        "Stage II|Stage III",
        "T1|T10",
        "male|female",
        "smoker|non-smoker",
        "ER+|ER-",
        "<50|>50",
        "resectable|unresectable",
        "Pre|Post",
        "premenopausal|postmenopausal",
        "grade 2|grade 3",
        "yes|no",
        "severe|none",
    ],
)
def test_another_label_raises_no_doubt(pair):
    assert findings_about(*pair.split("|")) == ()


def test_the_text_lists_the_labels_that_pass():
    checklist = match_criteria(Criteria("stage != IV", "stage != I", "age > 18"), X)
    assert "The labels of stage that pass are 'II', 'III B'." in checklist.statement(1)


def test_two_columns_of_one_name_are_not_guessed_between():
    twice = pd.DataFrame({"Age": [1.0], "AGE": [2.0]})
    assert match_score(Score("AGE"), twice).values(twice) == [2]
    with pytest.raises(InputError, match="any of"):
        match_score(Score("age"), twice)


@pytest.mark.parametrize("spec", [Criteria("age > 1", "stage in I, II"), Score("a b", True), Score(2), Points(4)])
def test_the_users_objects_are_values(spec):
    copy = pickle.loads(pickle.dumps(spec))
    assert copy == spec and hash(copy) == hash(spec) and repr(spec).startswith(f"{type(spec).__name__}(")
    with pytest.raises(AttributeError):
        spec.columns = ()


@pytest.mark.parametrize(
    "make",
    [
        Criteria,
        lambda: Criteria(["age > 1"]),
        lambda: Score(X.age),
        lambda: Score(" "),
        lambda: Score("age", "no"),
        *(lambda order=order: Score("stage", order=order) for order in ("I II", {"I", "II"}, ["I"], 3, [["I"], "II"])),
        *(lambda order=order: Score("stage", order=order) for order in (["I", "i "], ["I", None], ["I", " "])),
        lambda: Score("stage", higher_is_safer=True, order=["I", "II"]),
        lambda: Points(0),
        lambda: Points(2.5),
        lambda: Points(True),
        lambda: match_score(Score("stage"), X),
        lambda: match_score(Score("age"), X.assign(age=np.nan)),
    ],
)
def test_bad_arguments_are_refused(make):
    with pytest.raises(InputError):
        make()


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=2, unique=True))
def test_the_roundest_number_is_inside_and_prints_exactly(ends):
    low, high = sorted(ends)
    number = roundest(low, high)
    assert low < number <= high and float(plain_number(number)) == number


@pytest.mark.parametrize("n", [5, 150, 20_000])
@pytest.mark.parametrize("scale", [1e-8, 1, -1e6])
def test_thresholds_increase_and_hold_no_patients_value(n, scale):
    scores = scale * np.random.default_rng(n).lognormal(size=n)
    thresholds = round_thresholds(np.append(scores, -np.inf))
    assert (
        (np.diff(thresholds) > 0).all() and thresholds[0] <= scores.min() and min(n // 3, 195) <= len(thresholds) <= 201
    )
    assert not np.isin(thresholds, scores).any()
