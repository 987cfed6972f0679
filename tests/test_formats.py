"""What a file stores is not always what it says: dates, formulas, merged cells, long ids and encodings."""

import bz2
import gzip
import io
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter
import xlwt
from reader import read_history

from screening_nb.core.errors import InputError, ScreeningWarning
from screening_nb.reading.cohort import read_cohort
from screening_nb.reading.tables import read_table

DAY, NOON = pd.Timestamp("2020-07-01"), pd.Timestamp("2020-07-01 12:30:15")
SECONDS_1960, SECONDS_1582 = (NOON - pd.Timestamp("1960-01-01")).total_seconds(), 12_219_379_200 + NOON.timestamp()
DAYS_1960 = SECONDS_1960 // 86_400
DATES = [
    *[("dta", form, DAYS_1960, DAY) for form in ("%td", "%tdDD/NN/CCYY", "%-tdMon_dd,_CCYY", "%d", "%dD_m_Y")],
    *[("dta", form, SECONDS_1960 * 1000, NOON) for form in ("%tc", "%tcCCYY-NN-DD_HH:MM")],
    *[("dta", form, count, DAY) for form, count in (("%tm", 726), ("%tqCCYY!qq", 242), ("%th", 121), ("%tw", 3146))],
    *[("xport", form, DAYS_1960, DAY) for form in ("DATE7.", "DDMMYYP10.", "MONYY7.", "WORDDATE18.", "B8601DA8.")],
    *[("xport", form, SECONDS_1960, NOON) for form in ("DATETIME16.", "E8601DT19.", "DTDATE9.", "DATEAMPM22.")],
    *[("sav", form, SECONDS_1582 - 45_015, DAY) for form in ("DATE9", "ADATE8", "SDATE10", "MOYR8", "QYR8", "JDATE7")],
    ("sav", "DATETIME17", SECONDS_1582, NOON),
    ("sav", "DTIME12", 86_400 * 410.5, 410.5),
    ("xport", "TIME8.", 90_000, "25:00:00"),
    *[
        (kind, form, 2020, 2020)
        for kind, form in (("dta", "%ty"), ("dta", "%9.0g"), ("xport", "DOLLAR8."), ("sav", "F8.2"))
    ],
]
ROWS = [
    ["id", "stage", "albumin", "days", "died"],
    ["a", "I", 3.8, 5, 1],
    ["b", "IV", 2.9, 8, 0],
    ["c", "IV", 3.1, 3, 1],
]


def history(path, **options):
    return read_history(path, time="days", event="died", **options)


@pytest.mark.parametrize(("kind", "form", "stored", "expected"), DATES)
def test_dates_under_any_display_format(tmp_path, kind, form, stored, expected):
    frame = pd.DataFrame({"n": [1.0, 2], "seen": [float(stored), np.nan]})
    getattr(pyreadstat, f"write_{kind}")(frame, tmp_path / "a", variable_format={"seen": form})
    seen = read_table(tmp_path / "a")["seen"]
    assert seen[0] == expected and pd.isna(seen[1])


def test_a_formatted_date_is_no_follow_up_and_no_covariate(tmp_path):
    frame = pd.DataFrame({"entry": [21915.0, 21920], "days": [21925.0, 21950], "died": [1, 0], "age": [61, 58]})
    pyreadstat.write_dta(
        frame, path := tmp_path / "a.dta", variable_format=dict.fromkeys(["entry", "days"], "%tdD_m_Y")
    )
    with pytest.raises(InputError, match=r"holds dates.*--start"):
        history(path)
    read = history(path, start="entry")
    assert read.outcomes.time.tolist() == [10, 30] and list(read.X) == ["age"]


def write_book(path, writer, rows, merged=()):
    """`merged` holds first row, last row, first column and last column, from 0."""
    covered = {
        (r, c) for top, bottom, left, right in merged for r in range(top, bottom + 1) for c in range(left, right + 1)
    }
    cells = [(r, c, value) for r, row in enumerate(rows) for c, value in enumerate(row) if (r, c) not in covered]
    if writer == "xlwt":
        page = (book := xlwt.Workbook()).add_sheet("a")
        for r, c, value in cells:
            page.write(r, c, xlwt.Formula(value[1:]) if str(value).startswith("=") else value)
        for top, bottom, left, right in merged:
            page.write_merge(top, bottom, left, right, rows[top][left])
        book.save(path)
    elif writer == "xlsxwriter":
        with xlsxwriter.Workbook(path) as book:
            page = book.add_worksheet()
            for cell in cells:
                page.write(*cell)
            for top, bottom, left, right in merged:
                page.merge_range(top, left, bottom, right, rows[top][left])
    else:
        page = (book := openpyxl.Workbook()).active
        for row in rows:
            page.append(row)
        for top, bottom, left, right in merged:
            page.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
        book.save(path)
    return path


@pytest.mark.parametrize("writer", ["xlsxwriter", "openpyxl", "xlwt"])
def test_formulas_never_calculated(tmp_path, writer):
    path = write_book(tmp_path / "a.xlsx", writer, [*ROWS, ["d", "I", "=38/10", 9, 0]])
    for read in (history, lambda path: read_cohort(path, columns=["albumin"])):
        with pytest.raises(InputError, match="'albumin' has formulas without a stored result, the first in data row 4"):
            read(path)
    with pytest.warns(ScreeningWarning, match="formulas"):
        assert read_table(path)["albumin"].fillna(-1).tolist() == [3.8, 2.9, 3.1, -1]
    assert not history(path, drop=["albumin"]).warnings and not read_cohort(path, columns=["days"]).warnings
    with pytest.raises(InputError, match="'days' has formulas"):
        history(write_book(path, writer, [*ROWS, ["d", "I", 3.8, "=3*3", 0]]))


def test_formulas_with_results(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        page = book.add_worksheet()
        page.write_row(0, 0, ["n", "died"])
        for row, died in ((1, 0), (2, 1)):
            page.write(row, 0, row)
            page.write_formula(row, 1, f"=A{row + 1}-1", value=died)
        book.add_worksheet().write(0, 0, "=1+1")
    assert read_table(tmp_path / "a.xlsx")["died"].tolist() == [0, 1]


@pytest.mark.parametrize("writer", ["xlsxwriter", "openpyxl", "xlwt"])
def test_merged_cells(tmp_path, writer):
    rows, title = [["Trial 7"], [], *ROWS], (0, 1, 0, 4)
    read = history(write_book(tmp_path / "a.xlsx", writer, rows, [title]))
    assert read.X["stage"].tolist() == ["I", "IV", "IV"] and not read.warnings
    read = history(write_book(tmp_path / "a.xlsx", writer, rows, [title, (4, 5, 1, 1)]))
    assert read.X["stage"].tolist() == ["I", "IV", "IV"] and "merged cells under 'stage'" in read.warnings[0]
    two_rows = [["id", "Baseline", "", "days", "died"], ["", "stage", "albumin", "", ""], *ROWS[1:]]
    read = history(
        write_book(tmp_path / "a.xlsx", writer, two_rows, [(0, 1, 0, 0), (0, 0, 1, 2), (0, 1, 3, 3), (0, 1, 4, 4)])
    )
    assert list(read.X) == ["stage", "albumin"] and list(read.X.index) == ["a", "b", "c"] and not read.warnings


def test_stored_numbers_ignore_the_decimal_mark_of_text(tmp_path):
    frame = pd.DataFrame({"bmi": [Decimal("21.500"), Decimal("30.125"), None], "sites": ["1,2", "3", "2,4"]})
    frame.assign(id=[Decimal(10**17 + 1), Decimal(7), Decimal(8)]).to_parquet(tmp_path / "a.parquet")
    frame.astype({"bmi": float}).to_excel(tmp_path / "a.xlsx", index=False)
    for name in ("a.parquet", "a.xlsx"):
        for decimal in (None, ","):
            assert read_table(tmp_path / name, decimal=decimal)["bmi"].fillna(-1).tolist() == [21.5, 30.125, -1]
    assert read_table(tmp_path / "a.parquet")["id"].tolist() == [str(10**17 + 1), "7", "8"]


def test_long_ids_stored_as_floats(tmp_path):
    def stata(ids):
        pd.DataFrame({"id": np.float32(ids), "age": [61, 58]}).to_stata(tmp_path / "a.dta", write_index=False)
        return read_cohort(tmp_path / "a.dta", columns=["age"])

    short, long = stata([16_000_001, 16_000_002]), stata([100_000_016, 123_456_792])
    assert list(short.X.index) == ["16000001", "16000002"] and not short.warnings
    assert list(long.X.index) == ["100000016", "123456792"] and "last digits" in long.warnings[0]
    with pytest.raises(InputError, match=r"Stata's float.*as text"):
        stata([100_000_001, 100_000_002])
    (tmp_path / "a.csv").write_text("id,age\n1.23457E+11,61\n1.23457E+11,58\n")
    with pytest.raises(InputError, match="last digits"):
        read_cohort(tmp_path / "a.csv", columns=["age"])


@pytest.mark.parametrize("encoding", ["cp1252", "latin-1", "cp1251"])
def test_encoding_does_not_garble_a_file_that_shows_its_own(tmp_path, encoding):
    frame = pd.DataFrame({"site": ["Zürich", "Łódź"], "n": [1, 2]})
    frame.to_stata(tmp_path / "a.dta", version=118, write_index=False)
    pyreadstat.write_sav(frame, tmp_path / "a.sav")
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_csv(tmp_path / "a.txt", index=False, encoding="utf-16")
    for path in tmp_path.iterdir():
        assert read_table(path, encoding=encoding)["site"].tolist() == ["Zürich", "Łódź"]


def test_encoding_serves_a_file_that_does_not(tmp_path):
    disguised = "Шлюз".encode("cp1251").decode("latin-1")
    pd.DataFrame({"site": [disguised]}).to_stata(tmp_path / "a.dta", version=117, write_index=False)
    assert read_table(tmp_path / "a.dta", encoding="cp1251")["site"].tolist() == ["Шлюз"]


def zipped(name, content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.rds", gzip.compress(b"X\n\0\0\0\3\0\4\3\1"), "R data file.*write.csv"),
        ("a.RData", gzip.compress(b"RDX3\nX\n\0\0\0\3"), "R data file"),
        ("a.rda", bz2.compress(b"RDX2\nX\n\0\0\0\2"), "R data file"),
        ("a.ods", zipped("mimetype", "application/vnd.oasis.opendocument.spreadsheet"), "OpenDocument"),
        ("a.zip", zipped("a.csv", "x,y\n1,2\n"), "zip archive"),
        ("a.xpt", b"**COMPRESSED** **COMPRESSED**", "CPORT"),
        ("a.dta.gz", gzip.compress(b"<stata_dta><header>"), "compressed dta"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / name)


def test_a_portable_file_is_named(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"a": [1.0]}), tmp_path / "a.por")
    with pytest.raises(InputError, match=r"SPSS portable file.*\.sav"):
        read_table(tmp_path / "a.por")


@pytest.mark.parametrize("units", [["", "", "g/dL", "days", "0/1"], ["", "", "(g/dL)", "", ""]])
def test_a_units_row_is_set_aside(tmp_path, units):
    rows = [ROWS[0], units, *ROWS[1:]]
    pd.DataFrame(rows).to_csv(tmp_path / "a.csv", index=False, header=False)
    plain = history(write_book(tmp_path / "plain.xlsx", "xlsxwriter", ROWS))
    for path in (tmp_path / "a.csv", write_book(tmp_path / "a.xlsx", "xlsxwriter", rows)):
        pd.testing.assert_frame_equal(history(path).X, plain.X)
        assert any("holds units" in note for note in history(path).notes)


def test_a_row_of_descriptions_is_named(tmp_path):
    rows = [ROWS[0], ["Id", "Stage", "Serum albumin", "Follow-up", "Dead?"], *ROWS[1:]]
    pd.DataFrame(rows).to_csv(tmp_path / "a.csv", index=False, header=False)
    for path in (tmp_path / "a.csv", write_book(tmp_path / "a.xlsx", "xlsxwriter", rows)):
        with pytest.raises(InputError, match=r"Data row 1 .*row of units"):
            history(path)


@pytest.mark.parametrize(
    "notes",
    [
        "Exported by Ann, Bob, and Carl\n",
        "Includes stage, albumin, days, status, site, sex, age, and more, as agreed, in May, by all, of us\n",
        "Patients,3,Sites,2\nVersion,2,Draft\n",
    ],
)
def test_notes_above_the_header_are_skipped(tmp_path, notes):
    (tmp_path / "a.csv").write_text(notes + pd.DataFrame(ROWS).to_csv(index=False, header=False))
    assert history(tmp_path / "a.csv").X["albumin"].to_dict() == {"a": 3.8, "b": 2.9, "c": 3.1}


@pytest.mark.parametrize("notes", ["Study,Seven,Site,Oslo,Final\n", "Study,7,Site,2,Final\n"])
def test_notes_as_wide_as_the_table_are_named(tmp_path, notes):
    (tmp_path / "a.csv").write_text(notes + pd.DataFrame(ROWS).to_csv(index=False, header=False))
    with pytest.raises(InputError, match="remove the notes above it"):
        history(tmp_path / "a.csv")
