"""DataFrames go through the reader of files, and joined files give what a merge by hand would."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

from screening_nb.core.errors import InputError
from screening_nb.core.findings import overrule
from screening_nb.core.outcomes import check_outcomes
from screening_nb.reading.cells import as_dates
from screening_nb.reading.cohort import read_cohort
from screening_nb.reading.covariates import filter_rows, sort_columns
from screening_nb.reading.joins import join_tables, unmatched_findings
from screening_nb.reading.tables import table_of

PATIENTS = pd.DataFrame({"PATIENT_ID": ["A", "B", "C"], "AGE": [61, 58, 70]})
SAMPLES = pd.DataFrame(
    {"PATIENT_ID": list("AABC"), "KIND": ["Metastasis", "Primary", "Primary", "Metastasis"], "TMB": [9, 1, 2, 8]}
)


def join(first, *others, **options):
    return join_tables(table_of(first), others, **options)


@pytest.mark.parametrize("kind", ["pandas", "nullable", "arrow", "polars"])
def test_a_frame_keeps_its_meaning(kind):
    frame = pd.DataFrame(
        {
            "dose": [1.234, 0.1 + 0.2, np.nan],
            "single": np.float32([1.1, 2.2, 3.3]),
            "exact": [Decimal("1.125"), Decimal("2.250"), None],
            "wait": pd.to_timedelta(["27h", "48h", None]),
            "flag": [True, False, None],
            "region": pd.Categorical(["NA", "west", None]),
            "ecog": pd.Categorical(["0", "1", "2"]),
            "comma": ["0,5", "1,25", "2"],
            "seen": pd.to_datetime(["2020-02-01", "2020-03-04", None]),
        }
    )
    source = frame.convert_dtypes() if kind == "nullable" else frame if kind == "pandas" else pa.table(frame)
    table = table_of(pytest.importorskip("polars").from_arrow(source) if kind == "polars" else source)
    X = sort_columns(table, list(table.cells)).X
    numbers = frame[["dose", "single", "exact", "flag"]].astype(float).assign(wait=[1.125, 2, np.nan])
    np.testing.assert_array_equal(X[numbers.columns], numbers)
    assert X[["region", "ecog"]].fillna("").to_dict("list") == {"region": ["NA", "west", ""], "ecog": ["0", "1", "2"]}
    assert X["comma"].tolist() == [0.5, 1.25, 2]
    assert as_dates(table.text("seen")).tolist()[:2] == frame["seen"].tolist()[:2]


def test_the_index_of_a_frame():
    indexed = PATIENTS.set_index("PATIENT_ID")
    for frame in (indexed, PATIENTS.set_index("PATIENT_ID", drop=False), PATIENTS.set_axis([5, 5, 2])):
        pd.testing.assert_frame_equal(table_of(frame).cells, table_of(PATIENTS).cells)
    assert table_of(indexed.rename_axis(None)).text("row_name").tolist() == ["A", "B", "C"]
    assert table_of(indexed).sha256 == table_of(PATIENTS).sha256 != table_of(PATIENTS[:2]).sha256


@pytest.mark.parametrize("source", [np.ones((2, 2)), None, PATIENTS.AGE, PATIENTS[:0], pd.DataFrame()])
def test_what_is_no_table_of_patients(source):
    with pytest.raises(InputError, match=r"or a DataFrame|no patients"):
        table_of(source)


def test_each_file_keeps_its_own_ways(tmp_path):
    (tmp_path / "a.csv").write_text("id,dose\n1,1.234\n2,0.5\n3,2\n")
    (tmp_path / "b.csv").write_text("ID;cells;bmi;ort\n3;1.234;21,5;Köln\n1;87;30;Bonn\n", encoding="utf-16")
    pyreadstat.write_sav(
        pd.DataFrame({"id": [2, 1, 3], "sex": [1, 2, 1]}),
        tmp_path / "c.sav",
        column_labels={"sex": "Sex at birth"},
        variable_value_labels={"sex": {1: "male", 2: "female"}},
    )
    joined = join(tmp_path / "a.csv", tmp_path / "b.csv", tmp_path / "c.sav", decimal=".", separator=",")
    X = sort_columns(joined.table, ["dose", "cells", "ort", "sex"]).X.fillna(0)
    assert X.to_numpy().tolist() == [[1.234, 87, "Bonn", "female"], [0.5, 0, 0, "male"], [2, 1234, "Köln", "male"]]
    assert {file: list(rows) for file, rows in joined.unmatched.items()} == {"b.csv": [2], "c.sav": []}
    assert joined.table.variable_labels == {"sex": "Sex at birth"}


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ([7, 10], ["10.0", "7.0"], [2, 1]),
        (["007", "010"], [10, 7], [2, 1]),
        (["007", "7"], ["7", "007"], [2, 1]),
        (["007", "010"], ["010", "07"], [0, 1]),
        (["A", None], [None, "A"], [2, 0]),
        ([2**60, 2**60 + 1], [str(2**60 + 1), str(2**60)], [2, 1]),
    ],
)
def test_ids_match_across_types(ours, theirs, expected):
    joined = join(pd.DataFrame({"id": ours}), pd.DataFrame({"id": theirs, "x": [1, 2]}))
    assert joined.table.cells["x"].fillna(0).tolist() == expected


@pytest.mark.parametrize(
    ("first", "other", "message"),
    [
        (PATIENTS, SAMPLES, "repeated: 'A'"),
        (PATIENTS, SAMPLES.rename(columns={"PATIENT_ID": "who"}), "share no id"),
        (PATIENTS, PATIENTS.assign(PATIENT_ID=list("XYZ")), "None of its ids"),
        (pd.DataFrame({"id": ["007", "7"]}), pd.DataFrame({"id": [7], "x": [1]}), "leading zeros"),
    ],
)
def test_refusals_name_the_file(tmp_path, first, other, message):
    other.to_csv(tmp_path / "more.csv", index=False)
    with pytest.raises(InputError, match=rf"^more.csv \(join=\): .*{message}"):
        join(first, tmp_path / "more.csv")


def test_a_filter_may_be_in_either_file():
    for first, other in ((PATIENTS, SAMPLES), (SAMPLES, PATIENTS)):
        joined = join(first, other, where=["kind=Primary"])
        table, _ = filter_rows(joined.table, ["kind=Primary"])
        assert table.cells[["AGE", "TMB"]].to_numpy().tolist() == [[61, 1], [58, 2]]
        assert joined.unmatched["table-1"].empty


def test_columns_in_both_files():
    first = PATIENTS.assign(bmi=[21.5, 30, None], seen=["2020-01-31"] * 3)
    other = PATIENTS.assign(AGE=[61, 59, 70], bmi=["21,50", "30", ""], seen=["31.01.2020"] * 3)
    table = join(first, other[::-1]).table
    assert list(table.cells) == list(first) and list(table.remarks.flaws) == ["AGE"]
    with pytest.raises(InputError, match=r"'AGE' is also in table-1.*row 2 has '58' here and '59' there"):
        sort_columns(table, ["AGE", "bmi"])


def test_unmatched_patients_void_only_if_they_fared_differently():
    rng = np.random.default_rng(0)
    first = pd.DataFrame({"id": range(600), "days": rng.exponential(300, 600), "arm": ["a", "b"] * 300})
    kept = first[first.arm == "a"]
    outcomes = check_outcomes(kept.days, np.ones(300))

    def findings(present):
        joined = join(first, first.loc[present, ["id"]].assign(x=1))
        return unmatched_findings(joined, outcomes, filter_rows(joined.table, ["arm=a"])[0].cells.index)

    assert findings(rng.random(600) < 0.8) == findings(first.arm == "a") == []
    (finding,) = findings(first.days > 60)
    assert finding.voids and "table-1" in finding.text and overrule([finding], ["table-1"])[0] == []


def test_a_cohort_is_joined_too():
    more, past = pd.DataFrame({"PATIENT_ID": ["C", "A"], "TMB": [3, 1]}), SAMPLES.assign(PATIENT_ID=list("WXYZ"))
    cohort = read_cohort(PATIENTS, columns=["AGE", "TMB"], join=[past, more], history_ids=list("WXYZ"))
    assert cohort.X["TMB"].fillna(0).to_dict() == {"A": 1, "B": 0, "C": 3}
    assert any("table-2 lacks 1 of the 3" in warning for warning in cohort.warnings)
