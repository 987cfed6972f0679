"""Files as people have them: every format gives one frame, and what is ambiguous is refused."""

import gzip
import io
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from screening_nb.core.errors import InputError, ScreeningWarning
from screening_nb.reading import layout
from screening_nb.reading.cells import plain
from screening_nb.reading.tables import read_table

PATIENTS = pd.DataFrame(
    {
        "id": ["007", "010", "123", "200"],
        "age": [61, 58, 70, 45],
        "dose": [1.234, np.nan, 0.1 + 0.2, -2500.5],
        "site": ["Zürich", "a, b; c", np.nan, "None"],
        "entry": pd.to_datetime(["2020-02-01", "2021-12-31", None, "1959-03-04"]).astype("datetime64[ns]"),
    }
)
CSV = PATIENTS.to_csv(index=False, lineterminator="\n")
WRITERS = {
    "comma.csv": lambda path: PATIENTS.to_csv(path, index=False),
    "row_numbers.csv": lambda path: PATIENTS.to_csv(path, na_rep="NA"),
    "r_table.txt": lambda path: PATIENTS.to_csv(path, sep=" ", index_label=False, na_rep="NA"),
    "german.csv": lambda path: PATIENTS.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y"),
    "unicode.txt": lambda path: PATIENTS.to_csv(path, index=False, sep="\t", encoding="utf-16", na_rep="."),
    "unmarked.txt": lambda path: PATIENTS.to_csv(path, index=False, encoding="utf-16-be"),
    "marked.csv": lambda path: PATIENTS.to_csv(path, index=False, encoding="utf-8-sig", na_rep="[Not Available]"),
    "text.xls": lambda path: PATIENTS.to_csv(path, index=False, sep="|", date_format="%m/%d/%Y"),
    "mac.csv": lambda path: path.write_bytes(CSV.replace("\n", "\r").encode()),
    "titled.csv": lambda path: path.write_bytes(f"Trial 7,,,,\nSaved:,today\n\n#a,b,c,d,e\n{CSV},,,,\n \n".encode()),
    "grouped.csv": lambda path: path.write_bytes(f"Who,,What,Where,\n{CSV}# the end\n".encode()),
    "hash.csv": lambda path: path.write_bytes(f"sep=,\n# {CSV}".encode()),
    "packed.csv.gz": lambda path: path.write_bytes(gzip.compress(CSV.encode())),
    "book.xlsx": lambda path: PATIENTS.to_excel(path, index=False, startrow=2, startcol=1),
    "plain.parquet": lambda path: PATIENTS.to_parquet(path),
    "indexed.parquet": lambda path: PATIENTS.astype({"site": "category"}).set_index("id").to_parquet(path),
    "sas.xpt": lambda path: pyreadstat.write_xport(PATIENTS.fillna({"site": ""}), str(path)),
    "stata.dta": lambda path: PATIENTS.fillna({"site": ""}).to_stata(path, write_index=False, version=118),
    "spss.sav": lambda path: pyreadstat.write_sav(PATIENTS.fillna({"site": ""}), str(path)),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_frame(tmp_path, name):
    WRITERS[name](tmp_path / name)
    exact = not name.endswith("xlsx")  # a workbook keeps 15 or 16 digits
    pd.testing.assert_frame_equal(read_table(tmp_path / name), PATIENTS, check_exact=exact, rtol=1e-14)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('x,y\n"1,234",0.5\n7,1\n', {}, [1234, 7]),
        ("x;y\n1.234;0,5\n7;1\n", {}, [1234, 7]),
        ("x;y\n1.234,5;a\n7;b\n", {}, [1234.5, 7]),
        ("x;y\n1,234;a\n7;b\n", {"decimal": ","}, [1.234, 7]),
        ("x,y\n1.234,a\n7,b\n", {}, [1.234, 7]),
        ("x,y\n\u22121.5,a\n+1E3 ,b\n1\xa0000,c\n", {}, [-1.5, 1000, 1000]),
        ("x,y\n12345678901234567,a\n7,b\n", {}, ["12345678901234567", "7"]),
        ("x,y\n1.10,a\n7,b\n", {"text_columns": ["X"]}, ["1.10", "7"]),
        ("x,y\nTRUE,a\nfalse,b\n", {}, [True, False]),
        ("x,y\n#1,2\n#2,3\n#3,4\n", {}, ["#1", "#2", "#3"]),
        ("x,y\n#1,2\n#2,3\nA,4\n", {}, ["#1", "#2", "A"]),
        ("x,y\n01/02/2020,a\n03/04/2020,b\n", {}, ["01/02/2020", "03/04/2020"]),
        ("x,y\n1,a,\n2,b,\n", {}, [1, 2]),
        ("x\n1\n2\n", {}, [1, 2]),
        ("x\nstage I\nstage II\n", {}, ["stage I", "stage II"]),
        ("x y z\n1 a|b 5\n2 c|d 6\n", {}, [1, 2]),
        ("x,y\n1,liver;lung\n2,bone;lung\n", {}, [1, 2]),
        ("x;dose, mg\n61,5;2\n70,1;3\n", {}, [61.5, 70.1]),
        ("x:y\n1:2\n", {"separator": ":"}, [1]),
        ("x,y\nШлюз,1\n".encode("cp1251"), {"encoding": "cp1251"}, ["Шлюз"]),
    ],
)
def test_values(read, content, options, expected):
    assert read(content, **options)["x"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y\n", "no patients"),
        ("1,61,F\n2,58,M\n", "Add a header row"),
        ("x,x\n1,2\n", "'x' more than once"),
        ("x,,y\n1,5,2\n", "Column 2 has no name"),
        ("x,,y\n1,5,2\n3,4,5\n", "Column 2 has no name"),
        ("x,,y\na,b,c\nd,e,f\n", "Column 2 has no name"),
        ("x,y,z\n1,2,3\n4,5\n", "Line 3 has 2 cells"),
        ("x,y,z\n61,2,5,3\n", "Line 2 has 4 cells"),
        ('x,y\n1,"a\n2,b\n', "Line 2 cannot be split"),
        ("x;y\n1,234;a\n", "decimal="),
        ("x;y\n1.234;a\n", "decimal="),
        ("id,y\na,1\nb,2\nTotal,3\n", "summary"),
        ("x,y\n東京、,1\n".encode("cp932"), "encoding="),
        ("x,y\n東京、,12\n".encode("cp932"), "encoding="),  # an even number of bytes, as UTF-16 has
        ("x,y\n1,a\0b\n", "Line 2 holds a zero byte"),
        (bytes(range(256)), "not a table"),
        ('{"x": [1, 2]}', "not a table"),
        (b"PK\x03\x04broken", "damaged"),
        (b"PAR1\x15broken", "damaged"),
        (b"$FL2broken", "damaged"),
        (b"\xd0\xcf\x11\xe0broken", "damaged"),
        (bytes(12) + b"\xc2\xea\x81\x60broken", "as sas7bdat"),
        (",".join(f"x{n}" for n in range(5001)), "limit of 5,000 columns"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_refusals_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"^data.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize("option", [{"encoding": "nope"}, {"separator": "::"}, {"decimal": ";"}])
def test_bad_options(read, option):
    with pytest.raises(InputError, match=f"{next(iter(option))}="):
        read(CSV, **option)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("words", [["≥5", "m²"], ["½", "€5", "±2"], ["Genève", "décédé"] * 30, ["Łódź"] * 60, ["北京"]])
def test_unicode_is_read_however_little_it_looks_like_prose(read, words, encoding):
    table = pd.DataFrame({"x": words, "y": 1}).to_csv(index=False)
    assert read(table.encode(encoding), text_columns=["x"])["x"].tolist() == [plain(word) for word in words]


def test_a_wrong_guess_of_the_encoding_shows_and_its_remedy_works(read):
    russian, damaged = "x,y\nШлюз,1\n".encode("cp1251"), "x,y\né,1\n".encode() + b"\xff,2\n"
    for content, word in ((russian, "Øëþç"), (damaged, "Ã")):
        with pytest.warns(ScreeningWarning, match=f"cp1252.*{word}.*encoding="):
            read(content)
    assert read(russian, encoding="cp1251")["x"].tolist() == ["Шлюз"]
    with pytest.raises(InputError, match="Line 3 is not utf-8"):
        read(damaged, encoding="utf-8")


def test_missing_file(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(InputError, match="Cannot open"):
            read_table(path)


def test_doubts_are_reported(read):
    with pytest.warns(ScreeningWarning, match="'<0.5' in data row 2"):
        read("x,y\n1.5,a\n<0.5,b\n2,c\n")
    with pytest.warns(ScreeningWarning, match=r"cp1252.*Zürich"):
        pd.testing.assert_frame_equal(read(CSV.encode("cp1252")), PATIENTS)
    with pytest.warns(ScreeningWarning, match="formulas without a stored result"):
        read(workbook(a=[["x", "y"], [1, "=A2*2"]]), "a.xlsx")


def test_sheets(read):
    table = [["x", "y"], [1.234, "0,5"], ["2,5", "#N/A"]]
    with pytest.warns(ScreeningWarning, match="looks like numbers"):
        assert read(workbook(about=[["Notes"]], a=table), "a.xlsx")["x"][0] != 1234
    two = workbook(a=[["x", "y"], [1, 2]], b=[["x", "y"], [3, 4]])
    with pytest.raises(InputError, match="Choose one with sheet="):
        read(two, "a.xlsx")
    assert read(two, "a.xlsx", sheet="B")["x"][0] == read(two, "a.xlsx", sheet=3)["x"][0] == 3


def test_stored_types(tmp_path):
    frame = pd.DataFrame(
        {
            "single": np.float32([1.1, 2.2]),
            "exact": [Decimal("1.25"), None],
            "long": [2**60 + 1, 5],
            "flag": [True, None],
            "count": pd.array([3, None], dtype="Int64"),
        }
    )
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_csv(tmp_path / "a.csv", index=False)
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.parquet"), read_table(tmp_path / "a.csv"), check_exact=True)


def test_value_labels(tmp_path):
    frame = pd.DataFrame({"sex": [1, 2], "grade": [1, 2], "age": [61, 99]})
    labels = {"sex": {1: "male", 2: "female"}, "grade": {1: "0", 2: "3"}}
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_value_labels=labels, missing_ranges={"age": [99]})
    expected = {"sex": ["male", "female"], "grade": [0, 3], "age": [61, -1]}
    assert read_table(tmp_path / "a.sav").fillna({"age": -1}).to_dict("list") == expected


def test_row_limit(read):
    assert len(read("x,y\n" + "1,a\n" * 1_000_000)) == 1_000_000
    with pytest.raises(InputError, match="limit of 5,000,000 rows"):
        read("x,y\n" + "1,a\n" * (layout.MAX_ROWS + 1000))
