"""Whom a rule covers, and whether a cohort is like the history."""

import json

import numpy as np
import pandas as pd
import pytest

from screening_nb.checks.coverage import Coverage, coverage_from_encoding, learn_coverage
from screening_nb.checks.shift import Profile, difference_finding, differences, profile, withheld_findings
from screening_nb.core.encoding import Column, learn_encoder
from screening_nb.storage.converters import from_record, to_record


def patients(n, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "albumin": rng.normal(3.8, 0.5, n).round(1),
            "creatinine": rng.lognormal(4.4, 0.4, n),
            "weight": rng.normal(75, 14, n).round(1),
            "age": rng.integers(18, 91, n),
            "cd4": rng.gamma(1, 300, n).round(),
            "ecog": rng.integers(0, 4, n),
            "liver": rng.random(n) < 0.3,
            "stage": rng.choice(["I", "II", "Stage IV"], n),
            "marker": np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n)),
            "country": "NL",
        }
    )


HISTORY, COHORT = patients(1500, 0), patients(300, 1)
COVERAGE = from_record(json.loads(json.dumps(to_record(learn_coverage(HISTORY)), allow_nan=False)), Coverage)
PROFILE = from_record(json.loads(json.dumps(to_record(profile(HISTORY, np.ones(1500))), allow_nan=False)), Profile)


def reason(coverage=COVERAGE, **values):
    (found,) = coverage.reasons(COHORT[:1].assign(**values))
    return found


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("albumin", 38),
        ("albumin", 0),
        ("albumin", "<2"),
        ("albumin", np.inf),
        ("creatinine", 1.1),
        ("weight", 75000),
        ("age", 99),
        ("age", -9),
        ("age", 0.5),
        ("age", 720),
        ("cd4", -9),
        ("cd4", -1),
        ("cd4", 9999),
        ("ecog", 4),
        ("ecog", 1.5),
        ("liver", 2),
        ("stage", "4"),
        ("country", "BE"),
    ],
)
def test_a_cohort_of_one_is_withheld_by_column_and_value(column, value):
    assert reason(**{column: value}).replace("'", "").startswith(f"{column} is {value},")


@pytest.mark.parametrize(
    "values",
    [
        {"age": 93},
        {"age": 17},
        {"weight": 99},
        {"albumin": 1.7},
        {"albumin": "3.8"},
        {"ecog": 2.0},
        {"liver": 1},
        {"marker": np.nan},
        {"marker": -5},
        {"stage": " stage  iv"},
        {"stage": pd.Categorical(["STAGEIV"])},
    ],
)
def test_ordinary_patients_are_covered(values):
    assert reason(**values) is None


def test_a_reason_gives_the_limit_of_a_count_as_the_rules_and_in_whole_numbers():
    nodes = np.append(np.random.default_rng(0).geometric(0.2, 685), 51)
    coverage = learn_coverage(pd.DataFrame({"nodes": nodes}))
    none, covered, too_many = coverage.reasons(pd.DataFrame({"nodes": [0, 110, 111]}))
    assert covered is None and "rule covers" in none and "rule covers" in too_many
    assert "margin, up to 110" in too_many and "51" not in too_many and "." not in none + too_many


def test_every_offending_column_is_named():
    found = reason(albumin=38, stage=None)
    assert "albumin is 38" in found and "stage is blank" in found


def test_a_patient_with_nothing_recorded():
    gaps = pd.DataFrame({"a": [1, 2, None] * 9, "b": [None, 1, 2] * 9})
    assert learn_coverage(gaps).reasons(pd.DataFrame({"a": [None, None], "b": [1, None]})).notna().tolist() == [0, 1]


@pytest.mark.parametrize("slips", [[999] * 3, [999] * 100, [-9] * 40 + [99] * 40, [380], [38, 41]])
def test_slips_in_the_history_do_not_widen_the_range(slips):
    coverage = learn_coverage(HISTORY.assign(albumin=[*slips, *HISTORY.albumin[len(slips) :]]))
    assert reason(coverage, albumin=30) and reason(coverage, albumin=0.38) and not reason(coverage, albumin=5)
    assert (reason(coverage, albumin=slips[0]) is None) == (len(slips) >= 15)


def test_rare_labels_are_covered_and_not_stored():
    coverage = learn_coverage(
        HISTORY.assign(stage=["Smith", "IIc", "IIc", *HISTORY.stage[3:]], name=HISTORY.index.map("N{}x".format))
    )
    assert reason(coverage, stage="smith", name="other") is None and reason(coverage, stage="4")
    assert not any(word in json.dumps(to_record(coverage)) for word in ("Smith", "IIc", "N1x"))


def test_no_patients_value_is_stored():
    history = pd.DataFrame({"x": np.random.default_rng(0).lognormal(size=300)})
    span, known = learn_coverage(history).covariates[0].values, profile(history, history.x.to_numpy())
    assert not np.isin([span.low, span.high, *known.cuts[0][0], *known.scores], history.x).any()


def test_filters_and_constants():
    coverage = COVERAGE.within({"arm": ["A", ""], "dose": ["1.0"], "PARAMCD": ["OS"]}, {"site": 7.0, "memo": None})
    coverage = from_record(to_record(coverage), Coverage)
    assert coverage.statement() == "site is 7; arm is A or blank; dose is 1.0; PARAMCD is OS; country is NL"
    for values in ({"arm": "a"}, {"arm": np.nan}, {"ARM": " "}, {"dose": 1}, {"site": "7"}, {"memo": None}):
        assert reason(coverage, **values) is None
    for column, value in {"arm": "B", "dose": np.nan, "site": 8, "memo": "x"}.items():
        assert reason(coverage, **{column: value}).startswith(f"{column} is ")
    (note,) = coverage.notes(COHORT.assign(arm="A", dose=1, site=7))
    assert "PARAMCD" in note


def test_a_rule_that_needs_only_its_own_columns():
    coverage = COVERAGE.only(["marker"]).requiring(["marker"])
    assert coverage.columns == ("marker",) and reason(coverage, marker=0, albumin=38) is None
    assert "marker is blank" in reason(coverage, marker=np.nan) and "country" in reason(
        coverage, marker=0, country="BE"
    )
    assert coverage.reasons(pd.DataFrame({"marker": [0.0]})).tolist() == [None]


def test_arrays_odd_columns_and_any_index():
    numbers = HISTORY[["albumin", "age"]]
    for history in (numbers, numbers.to_numpy()):
        assert learn_coverage(history).reasons(np.array([[3.8, 60], [60, 3.8]])).notna().tolist() == [False, True]
    odd = HISTORY.assign(image=[[0]] * 1500, seen=pd.Timestamp("2020")).set_axis([0] * 1500)
    reasons = learn_coverage(odd).reasons(odd[:3].assign(seen=pd.Timestamp("2030"), stage=["I", [1], "I"]))
    assert reasons.index.tolist() == [0, 1, 2] and reasons.notna().tolist() == [False, True, False]
    assert COVERAGE.reasons(COHORT[:0]).empty


def test_a_format_1_rule_withholds_on_what_it_knows():
    coverage = coverage_from_encoding(PROFILE.columns, PROFILE.moments)
    assert coverage.reasons(COHORT).isna().all()
    for column, value in [("albumin", 38), ("albumin", 0.38), ("liver", 2), ("stage", "4"), ("age", np.nan)]:
        assert column in reason(coverage, **{column: value})
    labels_only = coverage_from_encoding(PROFILE.columns)
    assert reason(labels_only, albumin=38) is None and reason(labels_only, stage="4")


def test_spellings_of_a_label_are_encoded_alike():
    encoder = learn_encoder(pd.DataFrame({"stage": ["IV", "IV", "iv", " I V", "II", "II", "ii"]}))
    assert encoder.columns[0].levels == ("II", "IV")
    assert encoder(pd.DataFrame({"stage": ["Iv", "iI"]})).tolist() == [[0, 1], [1, 0]]
    released = Column("stage", ("IV", "iv"), 0.0, False, False)
    assert released.positions(pd.Series(["IV", "iv"])).tolist() == [0, 1]


def shift_findings(known, cohort, scores):
    return [difference_finding(name, found) for name, found in differences(known, cohort, scores).items()]


def shifted(cohort, scores=None):
    return [finding.column for finding in shift_findings(PROFILE, cohort, scores) if finding.voids]


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("weight", COHORT.weight * 2.2),
        ("weight", COHORT.weight * np.where(COHORT.index % 5, 1, 2.2)),
        ("cd4", COHORT.cd4 / 1000),
        ("albumin", COHORT.albumin - 0.25),
        ("albumin", 3.8 + 2 * (COHORT.albumin - 3.8)),
        ("liver", ~COHORT.liver),
        ("stage", COHORT.stage.replace("I", "Stage IV")),
        ("marker", COHORT.marker.mask(COHORT.index % 3 == 0)),
    ],
)
def test_a_shifted_column_is_named(column, values):
    assert shifted(COHORT.assign(**{column: values})) == [column]


def test_a_dozen_patients_in_pounds():
    assert shifted(COHORT[:12].assign(weight=COHORT.weight * 2.2)) == ["weight"]


def test_what_is_no_shift():
    assert shifted(COHORT) == shifted(COHORT[["age"]]) == shifted(COHORT[:1]) == shifted(COHORT[:0]) == []
    assert shifted(COHORT.astype({"albumin": "float32"})) == shifted(COHORT.to_numpy()) == []


def test_scores_differ_by_their_mean_and_not_their_spread():
    rng = np.random.default_rng(0)
    known, nothing = profile(HISTORY[[]], rng.normal(0.8, 0.03, 1500)), COHORT[[]]
    assert shift_findings(known, nothing, np.full(300, 0.8)) == []
    (finding,) = shift_findings(known, nothing, rng.normal(0.77, 0.03, 300))
    assert finding.column == "scores" and "population=" in finding.text and "--population" not in finding.text


def test_many_withheld_cast_doubt_on_the_rest():
    def suspect(**values):
        return [finding.column for finding in withheld_findings(COVERAGE, COHORT.assign(**values))]

    assert suspect(weight=COHORT.weight * 2.8) == ["weight"] and suspect(ecog=COHORT.ecog + 1) == ["ecog"]
    assert suspect(albumin=COHORT.albumin * np.where(COHORT.index % 5, 1, 10)) == []  # plainly apart
    assert suspect(age=COHORT.age.mask(COHORT.index < 200, -9)) == suspect(country="BE") == suspect() == []
