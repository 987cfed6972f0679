"""Reading a history and a cohort: event coding, ids, dates, and the mistakes that void the guarantee."""

import hashlib

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from screening_nb.errors import InputError
from screening_nb.reading.patients import read_cohort, read_history

BASE = {"time": [5, 8, 3, 9], "event": [1, 0, 1, 0], "age": [61, 58, 70, 45]}


@pytest.fixture
def save(tmp_path):
    def save(columns, suffix="csv", **options):
        frame, path = pd.DataFrame(columns), tmp_path / f"data.{suffix}"
        if suffix in ("sav", "xpt"):
            (pyreadstat.write_sav if suffix == "sav" else pyreadstat.write_xport)(frame, str(path), **options)
        else:
            getattr(frame, f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False)
        return path

    return save


@pytest.fixture
def history(save):
    return lambda columns, **options: read_history(save(BASE | columns), **{"time": "time", "event": "event"} | options)


def said(messages, text):
    return any(text in message for message in messages)


def test_a_plain_history(save):
    path = save(BASE)
    read = read_history(path, time=" Time", event="EVENT", horizon=9)
    assert read.X.to_dict("list") == {"age": BASE["age"]} and read.outcomes.time.tolist() == BASE["time"]
    assert read.X.index.name == "row" and list(read.X.index) == [1, 2, 3, 4]
    assert said(read.notes, "2 events, 2 censored") and not read.warnings and read.n_dropped == 0
    assert read.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.mark.parametrize(
    "codes",
    [
        ("1.0", "0.0"),
        ("TRUE", "false"),
        ("Yes", "no"),
        ("Dead", "Alive"),
        ("event", "censored"),
        ("1:DECEASED", "0:LIVING"),
        ("1:Recurred/Progressed", "0:DiseaseFree"),
        ("1:DEAD WITH TUMOR", "0:ALIVE OR DEAD TUMOR FREE"),
        ("2:Dead", "3:Alive"),
    ],
)
def test_evident_codes(history, codes):
    assert history({"event": codes * 2}).outcomes.event.tolist() == [True, False] * 2


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        ("status", [2, 1, 2, 1]),
        ("status", [2, 1, 2, 0]),
        ("status", ["D", "A"] * 2),
        ("status", ["dead", "alive", "dead", "lost"]),
        ("status", ["0:DEAD", "1:ALIVE"] * 2),
        ("status", ["0:Relapse", "1:No relapse"] * 2),
        ("status", ["0:verstorben", "1:lebt"] * 2),
        *[(name, [0, 1] * 2) for name in ("CNSR", "os_cens", "isCensored", "alive", "event_free", "survived")],
        ("Censored", ["no", "yes"] * 2),
    ],
)
def test_doubtful_codes_need_an_event_value(history, name, codes):
    with pytest.raises(InputError, match="--event-value"):
        history({name: codes}, event=name)
    read = history({name: codes}, event=name, event_values=[codes[0]])
    assert read.outcomes.event.tolist() == [True, False] * 2
    assert said(read.warnings, "--competing-value") == (len(set(codes)) > 2)


def test_value_labels_are_checked_against_their_codes(save):
    path = save(BASE, "sav", variable_value_labels={"event": {0: "Dead", 1: "Alive"}, "age": {70: "unknown"}})
    with pytest.raises(InputError, match="--event-value"):
        read_history(path, time="time", event="event")
    for value in ("dead", "0"):
        read = read_history(path, time="time", event="event", event_values=[value])
        assert read.outcomes.event.tolist() == [False, True] * 2 and said(read.warnings, "70 (unknown)")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"time": "tmie"}, "Did you mean 'time'"),
        ({}, {"event": "time"}, "different columns"),
        ({}, {"drop": ["nope"]}, r"'nope' \(--drop\)"),
        ({}, {"drop": ["age"]}, "No covariates"),
        ({}, {"horizon": 365}, "time unit"),
        ({}, {"event_values": ["2"]}, "--event-value '2' is not in"),
        ({}, {"where": ["age"]}, "COLUMN=VALUE"),
        ({}, {"where": ["age=1"]}, "No row has age=1"),
        ({}, {"start": "age"}, "should hold dates"),
        ({"event": [0] * 4}, {}, "no events"),
        ({"time": [5, -1, 3, 9]}, {}, "'-1' in data row 2"),
        ({"time": [5, ">60", 3, 9]}, {}, "'>60' in data row 2"),
        ({"time": ["2020-01-01"] * 4}, {}, "--start"),
        ({"time": [5, None, 3, 9]}, {}, r"data rows 2\).*--drop-missing-outcomes"),
        ({"time": [None] * 4}, {"drop_missing_outcomes": True}, "4 of 4 rows"),
        ({"psa": [1.5, "<0.5", 2, 3]}, {}, "'<0.5' in data row 2.*--categorical"),
        ({"change": ["(1.5)", 2, "0.5-", 3]}, {}, "looks like numbers"),
        ({"psa": [1.5, np.inf, 2, 3]}, {}, "'inf' in data row 2"),
        ({"patient_id": [1, 2, 2, 3]}, {}, "repeated: '2'"),
        ({"id": [1, None, 2, 3]}, {}, "missing in data rows 2"),
    ],
)
def test_refusals(history, columns, options, message):
    with pytest.raises(InputError, match=message):
        history(columns, **options)


def test_dropping_missing_outcomes(history):
    read = history({"event": [1, 0, "NA", 0]}, drop_missing_outcomes=True)
    assert list(read.X.index) == [1, 2, 4] and read.outcomes.time.tolist() == [5, 8, 9] and read.n_dropped == 1


def test_skipped_lines_are_noted(tmp_path):
    (tmp_path / "a.csv").write_text("Export\nage,sex\n61,F\n,\n# checked\n58,M\n\n")
    notes = read_cohort(tmp_path / "a.csv", columns=["age"]).notes
    assert said(notes, "header is on line 2") and said(notes, "blank lines 4;") and said(notes, "comments on lines 5")


def test_adtte(save):
    columns = {"STUDYID": "S", "USUBJID": ["01", "01", "02", "02"], "SUBJID": [1, 1, 2, 2], "AGE": [61, 61, 58, 58]}
    columns |= {"PARAM": ["Overall", "Progression"] * 2, "PARAMCD": ["OS", "PFS"] * 2, "AVAL": [9, 4, 7, 7]}
    columns |= {"CNSR": [0, 0, 1, 1], "EVNTDESC": list("abcc"), "ADT": pd.date_range("2020-01-01", periods=4)}
    path, options = save(columns, "xpt"), {"time": "aval", "event": "cnsr", "event_values": ["0"]}
    with pytest.raises(InputError, match="--where PARAMCD=OS or --where PARAMCD=PFS"):
        read_history(path, **options)
    read = read_history(path, where=["paramcd=os"], **options)
    assert read.X.to_dict() == {"AGE": {"01": 61, "02": 58}} and read.X.index.name == "USUBJID"
    assert read.outcomes.event.tolist() == [True, False] and said(read.warnings, "'ADT' (dates")
    assert len(read_cohort(path, columns=["AGE"], where=["PARAMCD=OS", "absent=1"]).X) == 2


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%B %d, %Y", "%Y%m%d", "%d.%m.%Y %H:%M"]
)
def test_follow_up_from_dates(history, form):
    start = pd.to_datetime(["2020-02-01", "2020-02-25", "2019-12-31", "2020-06-13"])
    end = start + pd.to_timedelta(BASE["time"], "D")
    read = history({"entry": start.strftime(form), "time": end.strftime(form)}, start="entry")
    assert read.outcomes.time.tolist() == BASE["time"] and list(read.X) == ["age"]


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["01/02/2020", "03/04/2020"], "day or the month"),
        (["13/02/2020", "02/13/2020"], "day or the month"),
        (["13/02/20", "14/02/20"], "should hold dates"),
        (["2020-02-30", "2020-02-01"], "'2020-02-30' in data row 1"),
        (["9999-12-31", "2020-02-01"], "should hold dates"),
        (["2018-01-01", "2020-02-01"], "before 'entry' in data rows 1, 3"),
    ],
)
def test_doubtful_dates(history, dates, message):
    with pytest.raises(InputError, match=message):
        history({"entry": "2019-01-01", "time": dates * 2}, start="entry")


def test_what_is_not_a_covariate(save):
    rng, n = np.random.default_rng(0), 3000
    columns = {"time": rng.exponential(size=n), "event": rng.integers(2, size=n), "age": rng.integers(40, 90, n)}
    columns |= {"X": np.arange(n) + 1, "note": [f"seen {i}x" for i in range(n)], "lab_id": rng.permutation(n)}
    columns |= {"Patient ID": rng.permutation(n), "site_id": rng.integers(5, size=n), "copy": columns["time"] * 12}
    read = read_history(save(columns), time="time", event="event")
    assert list(read.X) == ["age", "site_id", "copy"] and read.X.index.name == "Patient ID"
    assert said(read.warnings, "'copy' may give the outcome away")
    with pytest.raises(InputError, match="limit of 1,000"):
        read_history(save(columns), time="time", event="event", categorical=["note"])


def test_doubtful_covariates(history):
    assert said(history({"sex": ["M", "m", "F", "F"]}).warnings, "look alike: 'M', 'm'")
    assert said(history({"age": [61, -99, 20, 999]}).warnings, "'999'")


@pytest.mark.parametrize("first", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("second", ["csv", "xlsx", "parquet", "sav"])
def test_one_patient_gets_the_labels_of_the_history(save, first, second):
    extra = {"stage": ["1", "2b", "3", "3a"], "smoker": ["TRUE", "former", "FALSE", "former"]}
    extra |= {"arm": [1.5, 2, None, 2], "male": [True, False] * 2, "site": [None, "a", "b", "a"]}
    X = read_history(save(BASE | extra, first), time="time", event="event", categorical=["arm"]).X
    patient = {"AGE": [61], "Stage": [1.0], "smoker": ["true" if second == "sav" else True], "arm": [1.5]}
    path = save(patient | {"male": [True], "site": [np.nan], "other": ["x"]}, second)
    text = list(X.select_dtypes(exclude="number"))
    cohort = read_cohort(path, columns=list(X), text_columns=text, history_ids=X.index)
    pd.testing.assert_frame_equal(cohort.X.astype(object), X.head(1).astype(object))
    assert not said(cohort.warnings, "also in the history") and said(cohort.warnings, "value for 'site'")


def test_cohort_checks(save):
    path = save({"ID": [7, 8], "age": [61, 58], "psa": ["<0.5", "2"]})
    cohort = read_cohort(path, columns=["Age"], history_ids=["007", "009"])
    assert cohort.X.to_dict() == {"Age": {"7": 61, "8": 58}} and said(cohort.warnings, "1 of the 2 cohort patients")
    with pytest.raises(InputError, match="lacks the covariates 'sex'"):
        read_cohort(path, columns=["age", "sex"])
    with pytest.raises(InputError, match="'psa' should hold numbers"):
        read_cohort(path, columns=["psa"])
