"""Reading a history and a cohort: event coding, ids, dates, and the mistakes that void the guarantee."""

import hashlib

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from reader import read_history

from screening_nb.core.errors import InputError
from screening_nb.reading.cohort import read_cohort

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
    assert said(read.notes, "2 events, 2 censored") and not read.warnings and read.origin.n_dropped == 0
    assert read.origin.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()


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
        ({}, {"event_values": ["2"]}, "The code '2' is not in .* Check --event-value"),
        ({}, {"where": ["age"]}, "COLUMN=VALUE"),
        ({}, {"where": ["age=1"]}, "No row has age=1"),
        ({}, {"start": "age"}, "is before 'age' in data rows 1, 2, 3, 4"),
        ({"event": [0] * 4}, {}, "no events"),
        ({"time": [5, -1, 3, 9]}, {}, "'-1' in data row 2"),
        ({"time": [5, ">60", 3, 9]}, {}, "'>60' in data row 2"),
        ({"time": ["2020-01-01"] * 4}, {}, "--start"),
        ({"time": [5, None, 3, 9]}, {}, r"data rows 2\).*--drop-missing-outcomes"),
        ({"time": [None] * 4}, {"drop_missing_outcomes": True}, "4 of 4 rows"),
        ({"psa": [1.5, "(0.5)", 2, 3]}, {}, r"'\(0.5\)' in data row 2.*--categorical"),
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
    assert list(read.X.index) == [1, 2, 4] and read.outcomes.time.tolist() == [5, 8, 9] and read.origin.n_dropped == 1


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
        (["9999-12-31", "2020-02-01"], 'stand for "never"'),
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
    rows = patients()
    warnings = history(dict(rows.assign(age=rows.age.mask(rows.index % 30 == 0, 999)))).warnings
    assert sum("999" in warning for warning in warnings) == 1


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
    assert not said(cohort.warnings, "also in the development data") and said(cohort.warnings, "value for 'site'")


def test_cohort_checks(save):
    path = save({"ID": [7, 8], "age": [61, 58], "psa": ["low", "2"]})
    cohort = read_cohort(path, columns=["Age"], history_ids=["007", "009"])
    assert cohort.X.to_dict() == {"Age": {"7": 61, "8": 58}} and said(cohort.warnings, "1 of the 2 cohort patients")
    with pytest.raises(InputError, match="lacks the covariates 'sex'"):
        read_cohort(path, columns=["age", "sex"])
    with pytest.raises(InputError, match="'psa' should hold numbers"):
        read_cohort(path, columns=["psa"])


def patients(n=300, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"time": rng.integers(1, 2000, n), "event": rng.integers(2, size=n), "age": rng.integers(40, 90, n)}
    return pd.DataFrame(columns | {"sex": rng.choice(["F", "M"], n), "albumin": rng.normal(3.8, 0.5, n).round(1)})


def read(path, **options):
    return read_history(path, time="time", event="event", **options)


def test_filters_and_constants_are_recorded_as_the_cohort_spells_them(save):
    extra = {"stage": [1, 1, 4, 1], "dose": 1.5, "ward": "B", "study": "S", "export": "2020-01-31", "note": np.nan}
    path = save(BASE | extra, "sav", variable_value_labels={"stage": {1: "I", 4: "IV"}})
    past = read(path, where=["STAGE=1"], drop=["study"])
    assert past.origin.filters == {"stage": ("I", "1")} and past.origin.constants == {
        "stage": "I",
        "dose": 1.5,
        "ward": "B",
        "note": None,
    }
    assert (past.origin.n_read, past.origin.n_filtered, past.origin.endpoint.columns) == (4, 1, ("time", "event"))
    path = save({"Stage": [1.0, 4.0], "DOSE": ["1.50", None], "age": [50, 60]})
    new = read_cohort(path, columns=["age"], context={**past.origin.filters, **past.origin.constants})
    assert new.X.fillna("").to_dict("list") == {"age": [50, 60], "stage": ["1", "4"], "dose": ["1.5", ""]}
    new = read_cohort(path, columns=["age"], where=["stage=1", "stage=2"])
    assert (len(new.X), new.n_read, new.n_filtered) == (1, 2, 1)


def test_a_constant_flag_is_the_same_in_every_format(save):
    constants = read(save(BASE | {"treated": True})).origin.constants
    for flags in ([True, False], [1, 0]):
        new = read_cohort(save({"age": [50, 60], "treated": flags}), columns=["age"], context=constants)
        assert constants == {"treated": 1} and new.X["treated"].tolist() == ["1", "0"]


def test_a_dropped_column_is_not_checked_and_a_kept_one_stays(history):
    past = history({"study": list("AAAB"), "stage": "I"}, where=["study=A"], drop=["study"], keep=["Stage"])
    assert not past.origin.filters and not past.origin.constants and list(past.X) == ["age", "stage"]
    assert said(past.warnings, "not checked against that filter")


def test_a_filter_on_the_outcome_is_doubted(history):
    (finding,) = history({"event": [1, 0, 2, 0]}, where=["event=0", "event=1"]).findings
    assert finding.voids and finding.column == "event"


def test_the_filter_that_is_suggested_for_repeated_ids_may_be_a_blank(save):
    main = pd.DataFrame(BASE | {"record_id": list("abcd")})
    path = save(pd.concat([main, main.assign(form="labs", time=np.nan, event=np.nan)]))
    assert read(path).X.equals(read(path, where=["form="]).X)
    path = save(pd.concat([main, main.assign(form="labs", time=main.time + 1)]))
    with pytest.raises(InputError, match="--where form= or --where form=labs"):
        read(path)
    past = read(path, where=["form="])
    assert past.outcomes.time.tolist() == BASE["time"] and past.origin.filters == {"form": ("",)}


@pytest.mark.parametrize("name", ["case.id", "patient_no", "subject_id", "family_id"])
def test_a_cluster_code_beside_a_unique_id(save, name):
    rows = patients().assign(**{name: np.arange(300) // 5, "id": [f"P{i}" for i in range(300)]})
    if name == "case.id":  # matched on age and sex
        rows[["age", "sex"]] = rows.groupby(name)[["age", "sex"]].transform("first")
    past = read(save(rows))
    assert past.X.index.name == "id" and not past.findings
    assert read_cohort(save(rows.assign(**{name: 0})), columns=["age"]).X.index.name == "id"


@pytest.mark.parametrize(
    ("name", "row_id", "visits"),
    [
        ("study_id", False, False),
        ("trial_id", False, True),
        ("case_id", True, False),
        ("patient_id", True, True),
        ("subject", True, True),
    ],
)
def test_several_rows_for_one_patient(save, name, row_id, visits):
    rows = pd.concat([patients(100).assign(**{name: range(1000, 1100)})] * 3, ignore_index=True)
    if visits:  # only age and sex stay the same
        rows[["time", "albumin"]] = patients(seed=1)[["time", "albumin"]]
    path = save(rows.assign(record_id=range(300)) if row_id else rows)
    past = read(path)
    assert [(finding.column, finding.voids) for finding in past.findings] == [(name, True)] and name not in past.X
    assert past.findings[0].text in past.warnings and read(path, drop=[name]).findings
    for options in ({"trust": [name]}, {"check": False}):
        assert past.findings[0].text not in read(path, **options).warnings


def test_competing_events(history):
    with pytest.raises(InputError, match="--competing-value"):
        history({"event": [1, 0, 2, 0]})
    for options in ({}, {"event_values": [1]}):
        past = history({"event": [1, 0, 2, 0]}, competing_values=[2], **options)
        assert past.outcomes.event.tolist() == [True, False, False, False] and not past.warnings
        assert past.outcomes.competing.tolist() == [False, False, True, False]
    with pytest.raises(InputError, match="both --event-value and --competing-value"):
        history({"event": [1, 0, 2, 0]}, competing_values=[2], event_values=[1, 2])
    assert history({}).outcomes.competing is None


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"time": [5, "Unknown", 3, 9]}, {}),
        ({"time": [5, "lost to follow-up", 3, 9]}, {}),
        ({"event": ["Dead", "Unknown", "Dead", "Alive"]}, {}),
        ({"entry": "2020-01-01", "time": ["2020-01-06", "UNK", "2020-01-04", "2020-01-10"]}, {"start": "entry"}),
    ],
)
def test_an_unknown_outcome_can_be_dropped(history, columns, options):
    with pytest.raises(InputError, match=r"data rows 2\).*--drop-missing-outcomes"):
        history(columns, **options)
    past = history(columns, drop_missing_outcomes=True, **options)
    assert past.outcomes.time.tolist() == [5, 3, 9] and past.origin.n_dropped == 1


def test_dropped_rows_are_compared_with_the_rest(save):
    rows = patients(600)
    for lost, voids in (((rows.event == 1) & (rows.index % 3 == 0), True), (rows.index % 10 == 0, False)):
        past = read(save(rows.assign(time=rows.time.mask(lost))), drop_missing_outcomes=True)
        assert any(finding.voids for finding in past.findings) == voids


def test_a_numeric_start_is_subtracted_and_delayed_entry_is_named(history):
    began = [0, 2, 0, 1.5]
    read = history({"entry": began}, start="entry")
    assert read.outcomes.time.tolist() == [time - start for time, start in zip(BASE["time"], began, strict=True)]
    assert any("--entry" in note for note in read.notes)


def test_padded_measurements(save):
    rows = patients()
    path = save(rows.assign(age=rows.age.map("{:03d}".format)))
    assert said(read(path).warnings, "name it in --numeric")
    past = read(path, numeric=["Age"])
    assert past.X["age"].tolist() == rows.age.tolist() and not past.warnings
    assert read_cohort(path, columns=["age"]).X["age"].tolist() == rows.age.tolist()


def test_options_meant_for_the_history_do_not_stop_the_cohort(save):
    options = {"columns": ["age"], "id": "chart", "sheet": "OS"}
    assert len(read_cohort(save(BASE, "xlsx"), history_ids=[], **options).X) == 4
    assert len(read_cohort(save(BASE), columns=["age"], separator=":").X) == 4
    with pytest.raises(InputError, match="no sheet 'OS'"):
        read_cohort(save(BASE, "xlsx"), **options)


def test_a_code_in_a_cohort_is_warned_of(save):
    rows = patients()
    path = save(rows.assign(albumin=rows.albumin.mask(rows.index % 30 == 0, 99)))
    assert said(read_cohort(path, columns=["albumin"]).warnings, "'99'")
