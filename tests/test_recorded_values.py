"""Limits, full-width text, empty forms and rows of units, as laboratories and REDCap write them."""

import numpy as np
import pandas as pd
import pytest

from screening_nb.checks.coverage import Labels
from screening_nb.core.encoding import as_written
from screening_nb.core.errors import InputError
from screening_nb.reading.cohort import read_cohort
from screening_nb.reading.covariates import sort_columns
from screening_nb.reading.tables import table_of


def wide(text):
    return "".join(chr(ord(letter) + 0xFEE0) for letter in text)


@pytest.fixture
def save(tmp_path):
    def save(*lines):
        (tmp_path / "a.csv").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "a.csv"

    return save


def covariate(cells):
    table = table_of(pd.DataFrame({"x": cells}))
    return sort_columns(table, ["x"]).X["x"].tolist(), " ".join(table.remarks.notes + table.remarks.warnings)


@pytest.mark.parametrize(
    ("cell", "meaning"),
    [
        *[(cell, cell) for cell in ("<0.5", ">89")],
        *[("<= 5", "<=5"), ("≥90", ">=90"), ("<0,5", "<0.5"), ("<.01", "<0.01"), (wide("<2.5"), "<2.5")],
    ],
)
def test_a_limit_is_read_as_itself(cell, meaning):
    values, said = covariate([cell, "7", "12"])
    assert (
        list(map(as_written, values)) == [meaning, "7", "12"] and "read as the limit" in said and "beyond" not in said
    )
    assert values[0] == pytest.approx(float(meaning.lstrip("<>=")), rel=1e-11)
    assert read_cohort(pd.DataFrame({"x": [cell]}), columns=["x"]).X["x"].tolist() == values[:1]


@pytest.mark.parametrize("bands", [["<50", "50-59", ">=60"], ["<65", ">=65"], ["0", "1-3", ">3", ">9"], ["<1", "<5"]])
def test_bands_stay_labels(bands):
    mostly_outer = bands + [bands[0], bands[-1]] * 10
    assert covariate(bands)[0] == bands and covariate(mostly_outer)[0] == mostly_outer


def test_limits_that_are_none():
    with pytest.raises(InputError, match="has bands"):
        sort_columns(table_of(pd.DataFrame({"age": ["<65", ">=65"]})), ["age"], numeric=["age"])
    with pytest.raises(InputError, match="but has 'high' in data row 11"):
        covariate(["<1", *range(2, 11), "high"])
    assert "lie beyond '>60'" in covariate([">60", "72", "65", "41"])[1]
    known = read_cohort(pd.DataFrame({"x": ["<1", "2"]}), columns=["x"], text_columns=["x"])
    assert known.X["x"].tolist() == ["<1", "2"]


def test_full_width_text():
    assert covariate([wide("3.8"), "4"])[0] == [3.8, 4]
    assert covariate([wide("IV"), "IV", "I"])[0] == ["IV", "IV", "I"]
    new = pd.DataFrame({wide("stage"): [wide("IV"), wide("II")]})
    for known in (["II", wide("IV")], Labels.of(pd.Series(["II", wide("IV")])).refuses):
        for name in ("stage", wide("stage")):
            cohort = read_cohort(new, columns=[name], text_columns=[name], labels={name: known})
            assert cohort.X[name].tolist() == [wide("IV"), "II"]


@pytest.mark.parametrize(
    ("common", "rare", "noted"),
    [
        ("Non-smoker", "Non smoker", True),
        ("IV", "IV.", True),
        ("Crohn's", "Crohns", True),
        ("ER+", "ER-", False),
        ("ER", "ER-", False),
        ("pT1.2", "pT12", False),
        ("M", "m", False),
    ],
)
def test_punctuation(common, rare, noted):
    assert ("only by punctuation" in covariate([common] * 10 + [rare])[1]) == noted


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("a___1,a___2,size,one_complete,b___1,two_complete", {}),
        (
            "A (choice=x),A (choice=y),Size,Complete?,B (choice=z),Complete?",
            {"n": "Unchecked", "y": "Checked", "open": "Incomplete", "done": "Complete"},
        ),
    ],
)
def test_an_empty_form(save, header, words):
    rows = ["n,n,,done,n,open", "n,y,,open,n,done", "n,n,7,open,y,open", "n,n,,open,y,done", "n,n,,,n,done"]
    words = words or {"n": "0", "y": "1", "open": "0", "done": "2"}
    path = save(header, *(",".join(words.get(cell, cell) for cell in row.split(",")) for row in rows))
    boxes = [header.split(",")[at] for at in (0, 4)]
    blank = read_cohort(path, columns=boxes, text_columns=boxes).X.isna()
    assert blank.to_numpy().T.tolist() == [[0, 0, 0, 1, 1], [1, 0, 0, 0, 0]]


BODY = ["P1,M,3.8,<2,90,1", "P2,F,4.1,7,12,0"]


@pytest.mark.parametrize(
    "units",
    [
        ",,g/dL,,,",
        ",,-,,-,-",
        ",,[g/dL],10^9/L,d,1=dead",
        "-,M/F,(g/L),mL/min/1.73m2,days,-",
        "text,,µmol/L,%,months,flag",
    ],
)
def test_a_row_of_units_is_set_aside(save, units):
    path = save("id,sex,a,b,time,event", units, *BODY)
    for table in (table_of(path), table_of(pd.read_csv(path))):
        assert table.text("id").to_dict() == {2: "P1", 3: "P2"} and "holds units" in table.remarks.notes[0]
        np.testing.assert_array_equal(table.numbers("a", ""), [3.8, 4.1])


@pytest.mark.parametrize(
    "patient",
    [
        "P0,M,,,,",
        "P0,,-,-,-,-",
        ",M,,,,",
        "Smith,,n/d,(pending),,",
        ",,g/dL,,30,1",
        "P0,,g/dL,,,",
        ",F,g/dL,,,",
        ",,U,,,",
    ],
)
def test_a_patient_is_never_taken_for_units(patient):
    frame = pd.DataFrame([row.split(",") for row in (patient, *BODY)], columns=list("uvwxyz"))
    assert len(table_of(frame).cells) == 3
