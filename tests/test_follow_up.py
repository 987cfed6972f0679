"""Follow-up as it is recorded: each layout gives the outcomes of a plain loop, in Python and on the command line."""

import json
import os
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, train_test_split

import screening_nb as sn
from screening_nb.commands.cli import main
from screening_nb.core.curves import Curves
from screening_nb.core.outcomes import as_outcomes
from screening_nb.estimators.pseudo_outcomes import patient_terms
from screening_nb.estimators.risk import allow_for_dropout, evidence_from
from screening_nb.experiments.study_file import Study, load_data
from screening_nb.reading.follow_up import FollowUp, read_followed
from screening_nb.reading.tables import table_of

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
QUICK = {"survival_model": "cox", "censoring_model": "cox", "random_state": 0}


def registry(n=900):
    """Days to relapse and to death, blank if they did not come before the last contact."""
    rng = np.random.default_rng(0)
    marker = rng.normal(size=n).round(2)
    relapse = np.ceil(rng.exponential(700 * np.exp(-1.3 * marker)))
    death, end = np.ceil(rng.exponential(2500, n)), rng.integers(20, 900, n)
    last = np.minimum(death, end)
    columns = {"patient_id": [f"P-{i:04}" for i in range(n)], "marker": marker, "age": rng.integers(40, 80, n)}
    times = {"relapse": np.where(relapse <= last, relapse, np.nan), "death": np.where(death <= end, death, np.nan)}
    return pd.DataFrame({**columns, **times, "last": last})


TABLE = registry()
TO_RELAPSE = {"time": "last", "event_time": "relapse", "competing_time": "death"}
FLAGS = ["--time", "last", "--event-time", "relapse", "--competing-time", "death", "--horizon", "90", "--model", "cox"]


def by_hand(table):
    """The time and the ending of each patient: 0 censored, 1 relapse, 2 death."""
    rows = []
    for patient in table.itertuples():
        endings = [(patient.relapse, 1), (patient.death, 2), (patient.last, 3)]
        time, ending = min(pair for pair in endings if not np.isnan(pair[0]))
        rows.append((time, ending % 3))
    return rows


def endings(y):
    return list(zip(y.time, y.event + 2 * y.get("competing", 0), strict=True))


def as_dates(table, form="%Y-%m-%d"):
    start = pd.Series(pd.Timestamp("2019-01-01") + pd.to_timedelta(np.arange(len(table)), "D"))
    dates = {name: start + table[name] * pd.Timedelta("1D") for name in ("relapse", "death", "last")}
    return table.assign(began=start.dt.strftime(form), **{name: day.dt.strftime(form) for name, day in dates.items()})


def shifted(table):
    began = np.arange(len(table)) / 10
    return table.assign(began=began, **{name: table[name] + began for name in ("relapse", "death", "last")})


RELAPSED, DIED = TABLE.relapse.notna(), TABLE.death.notna()
FIRST = TABLE[["patient_id", "marker"]].assign(days=TABLE.relapse.fillna(TABLE["last"]))
LAYOUTS = {
    "numbers": (TABLE, TO_RELAPSE),
    "dates": (as_dates(TABLE), {**TO_RELAPSE, "start": "began"}),
    "day first": (as_dates(TABLE, "%d.%m.%Y"), {**TO_RELAPSE, "start": "began"}),
    "packed dates": (as_dates(TABLE, "%Y%m%d"), {**TO_RELAPSE, "start": "began"}),
    "a numeric start": (shifted(TABLE), {**TO_RELAPSE, "start": "began"}),
    "a start with an exponent": (
        shifted(TABLE).assign(began=lambda table: table.began.map("{:.3E}".format)),
        {**TO_RELAPSE, "start": "began"},
    ),
    "no last contact for the dead": (TABLE.assign(last=TABLE["last"].mask(DIED)), TO_RELAPSE),
    "a flag beside a full column": (
        TABLE.assign(relapse=FIRST.days, relapsed=RELAPSED * 1),
        {**TO_RELAPSE, "event": "relapsed"},
    ),
    "death as a code": (
        TABLE.assign(death=np.where(DIED, "Dead", "Alive")),
        {"time": "last", "event_time": "relapse", "competing_value": "death=dead"},
    ),
    "Y or blank": (
        FIRST.assign(flag=RELAPSED.map({True: "Y"}), other=(DIED & ~RELAPSED).map({True: "Y"})),
        {"time": "days", "event": "flag", "blank_is_censored": True, "competing_value": "other=Y"},
    ),
    "a cause that is blank for the well": (
        FIRST.assign(cause=np.select([RELAPSED, DIED], ["cancer", "other"], "")),
        {"time": "days", "event": "cause", "blank_is_censored": True, "event_values": "cancer"}
        | {"competing_values": ["other"]},
    ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def calibrate(table, *flags):
    table.to_csv("history.csv", index=False)
    assert main(["calibrate", "history.csv", *flags, "--no-report", "--out", "rule", "--overwrite"]) == 0
    return json.loads(Path("rule/summary.json").read_text())


def rule_of(X, y, **options):
    return sn.Screener(90, **QUICK, **options).fit_calibrate(X, y).calibrated_rule()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_follow_up(layout):
    table, options = LAYOUTS[layout]
    table.to_csv("history.csv", index=False)
    for source in (table, "history.csv"):
        X, y = sn.read_history(source, **options)
        assert endings(y) == by_hand(TABLE) and set(X) <= {"marker", "age"} and y.index[0] == "P-0000"


def test_of_several_event_times_the_first_counts():
    _, y = sn.read_history(TABLE, time="last", event_time=["death", "relapse"])
    assert endings(y) == [(time, min(ending, 1)) for time, ending in by_hand(TABLE)]


def test_an_event_with_its_hour_on_the_day_of_the_last_contact():
    table = pd.DataFrame({"x": [1, 2], "began": "2020-01-01", "died": ["2020-01-11 12:00", None], "last": "2020-01-11"})
    assert endings(sn.read_history(table, time="last", start="began", event_time="died")[1]) == [(10, 1), (10, 0)]


SMALL = pd.DataFrame({"x": [1, 2, 3, 4], "last": [50, 60, 70, 80], "at": [10, None, 70, None], "flag": [1, 0, 1, 0]})


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"at": [10, 61, 70, None]}, {}, r"after the last contact.*data rows 2\."),
        ({"at": [10, -1, 70, None]}, {}, "negative.*data row 2"),
        ({"began": [11, 0, 0, 0]}, {"start": "began"}, r"'at' is before 'began' in data rows 1\."),
        ({"at": [10, "Unknown", 70, None]}, {}, r"missing or 'Unknown' in 1 of 4 rows \(data rows 2\)"),
        ({"flag": [1, 1, 1, 0]}, {"event": "flag"}, r"missing in 1 of 4 rows \(data rows 2\)"),
        ({"last": [50, None, 70, 80]}, {}, r"missing in 1 of 4 rows \(data rows 2\)"),
        ({"came": [0, None, 0, 0]}, {"entry": "came"}, r"missing in 1 of 4 rows \(data rows 2\)"),
        ({"at": ["2020-01-01", None, None, None]}, {}, r"\(event_time=\) holds dates.*start="),
        ({"began": "2020-01-01", "last": "2021-01-01"}, {"start": "began"}, r"\(event_time=\) should hold dates"),
        ({"at": np.nan}, {}, "None of the 4 patients"),
        ({"came": [0, 5, 5, 5]}, {"entry": "came"}, "too few remain.*start="),
        ({}, {"event_time": None}, "event=.*event_time="),
        ({}, {"competing_time": "at"}, "different columns"),
        ({}, {"competing_value": 1}, "COLUMN=1"),
        ({}, {"competing_value": "flog=1"}, "no column 'flog'"),
        ({}, {"dropout_value": "flag=lost"}, "'lost' is not in column 'flag'.*dropout_value="),
        ({}, {"event": "flag", "event_value": 1, "dropout_value": 1}, "both event_value= and dropout_value="),
        ({"flag": ["Y", None, "Y", None]}, {"event": "flag", "event_time": None}, "blank_is_censored=True"),
        (
            {"flag": ["Y", "Unknown", "Y", None]},
            {"event": "flag", "blank_is_censored": True},
            r"'Unknown' in 1 of 4 rows \(data rows 2\)",
        ),
        ({}, {"event": "flag", "event_time": None, "competing_value": "x=3"}, "rows 3 have both.*event_time="),
        ({}, {"covariates": ["x", "at"]}, "covariates= names 'at'"),
        ({}, {"horizon": 90}, "no keyword 'horizon'"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(sn.InputError, match=message):
        sn.read_history(SMALL.assign(**columns), **{"time": "last", "event_time": "at", **options})


def test_blanks_among_zeros_and_ones_are_not_offered_as_censoring():
    with pytest.raises(sn.InputError, match="drop_missing_outcomes=True") as refusal:
        sn.read_history(SMALL.assign(flag=[1, 0, None, 0]), time="last", event="flag")
    assert "blank_is_censored" not in str(refusal.value)


def test_everyone_has_the_event_only_if_nobody_has_a_competing_one(recwarn):
    sn.read_history(SMALL.assign(flag=[1, 2, 1, 2]), time="last", event="flag", competing_value=2)
    assert not recwarn
    sn.read_history(SMALL.assign(at=[1, 2, 3, 4]), time="last", event_time="at")
    assert "Every patient has the event" in str(recwarn.pop().message)


def test_a_competing_time_with_no_blank_is_doubted():
    with pytest.warns(sn.ScreeningWarning, match="Every patient has a time in 'os'.*competing_value="):
        sn.read_history(SMALL.assign(os=SMALL["last"]), time="last", event_time="at", competing_time="os")


def test_a_trial_that_has_just_begun_needs_no_event():
    table = table_of(SMALL.assign(at=np.nan, flag="alive"))
    for follow_up in (FollowUp("last", event_time=["at"]), FollowUp("last", "flag", event_values=["dead"])):
        assert read_followed(table, follow_up, early=True).outcomes.censored.all()
    assert "'dead' is not in column" in table.remarks.warnings[0]


@pytest.mark.parametrize(
    ("table", "options"),
    [(TABLE, {}), (as_dates(TABLE), {"start": "began"}), (shifted(TABLE), {"start": "began"})],
    ids=["numbers", "dates", "shifted"],
)
def test_the_last_contact_taken_for_the_time_of_the_event_voids(table, options):
    table = table.assign(relapsed=RELAPSED * 1)
    rule = rule_of(*sn.read_history(table, time="last", event="relapsed", covariates="marker", **options))
    assert not rule.guaranteed and any("event_time" in finding.text for finding in rule.standing if finding.voids)


MESSY = TABLE.assign(
    study=np.where(TABLE.index % 10 == 0, "B", "A"),
    country="NO",
    came=np.where(TABLE.index % 10 == 1, 15, 0),
    last=TABLE["last"].mask((TABLE.index % 100 == 2) & ~RELAPSED & ~DIED),
)
TIDYING = {"where": "study=A", "entry": "came", "drop_missing_outcomes": True}
N_BLANK = int(MESSY["last"].isna().sum())


def test_python_and_the_command_line_make_the_same_rule():
    summary = calibrate(MESSY, *FLAGS, "--where", "study=A", "--entry", "came", "--drop-missing-outcomes")
    screener = sn.Screener(90, **QUICK).fit_calibrate(*sn.read_history("history.csv", **TO_RELAPSE, **TIDYING))
    ours, theirs = screener.calibrated_rule(), sn.Screener.load("rule/rule.zip").calibrated_rule()
    assert (ours.source, ours.findings, ours.coverage.context) == (
        theirs.source,
        theirs.findings,
        theirs.coverage.context,
    )
    assert screener.describe() == summary["protocol"] and f"Outcome. {summary['outcome']}" in summary["protocol"]
    assert "recorded by the time in 'relapse'" in summary["outcome"] and summary["n_late"] == 90
    assert len(set(summary["notes"])) == len(summary["notes"]) and len(summary["warnings"]) == len(ours.standing) == 1

    with zipfile.ZipFile("rule/rule.zip") as archive:
        saved = b"".join(archive.read(name) for name in archive.namelist())
    assert "data rows" in " ".join(summary["notes"]) and b"data row" not in saved and b"P-0" not in saved

    sn.write_report(screener, "report.html")
    page = Path("report.html").read_text()
    assert all(text in page for text in ("90 set aside", "90 filtered out", "Outcome.", "without an outcome"))
    assert "that have no outcome" in page and not screener.select(TABLE.assign(study="A", country="NO")).notes


@pytest.mark.parametrize(
    "take",
    [
        lambda X, y: (X[X.age < 70], y[X.age < 70]),
        lambda X, y: train_test_split(X, y, stratify=y.event, random_state=0)[::2],
        lambda X, y: [part.iloc[next(KFold().split(X))[0]] for part in (X, y)],
        lambda X, y: pickle.loads(pickle.dumps((X, pd.concat([y[:100], y[100:]])))),
    ],
)
def test_the_readers_account_survives_taking_rows(take):
    X, y = take(*sn.read_history(MESSY, **TO_RELAPSE, **TIDYING))
    rule = rule_of(X, y)
    source = rule.source
    assert (source.n_read, source.n_filtered, source.n_late, source.n_dropped) == (900, 90, 90, N_BLANK)
    assert source.n_held_out == 720 - N_BLANK - len(X) and rule.coverage.context_columns == ("country", "study")
    assert any("without an outcome" in finding.text for finding in rule.standing) and rule.promise.competing


def test_a_rule_quotes_no_cell_of_a_single_patient():
    table = TABLE.assign(
        patient_id=TABLE.index + 7000,
        last=TABLE["last"].astype(object).mask(TABLE.index == 3, "moved to Oslo"),
        ward=["Hill top.", "HILL  top", *["Hill top", "Vale"] * 449],
        code=["0042", *["11", "12", "13"] * 299, "11", "12"],
    )
    more = pd.DataFrame({"patient_id": [f"0{number}" for number in table.patient_id], "sex": ["F", "M"] * 450})
    more.to_csv("more.csv", index=False)
    summary = calibrate(table, *FLAGS, "--join", "more.csv", "--drop-missing-outcomes")
    rule = sn.Screener.load("rule/rule.zip").calibrated_rule()
    told = " ".join(summary["notes"] + summary["warnings"])
    kept = " ".join([*rule.source.reading, *(finding.text for finding in rule.findings)])
    for cell in ("Oslo", "Hill top.", "HILL", "0042", "07000"):
        assert cell in told and cell not in kept


def test_rows_of_x_and_y_in_different_orders_are_refused():
    X, y = sn.read_history(TABLE, **TO_RELAPSE)
    with pytest.raises(sn.InputError, match="another order"):
        rule_of(X.sort_values("age"), y)


def test_a_joined_file_that_lacks_those_who_fared_badly_voids():
    baseline = TABLE[["patient_id", "age"]]
    X, y = sn.read_history(TABLE.drop(columns="age"), **TO_RELAPSE, join=baseline[::-1])
    assert X.age.tolist() == TABLE.age.tolist() and rule_of(X, y).guaranteed
    baseline[~RELAPSED | (TABLE.index % 2 == 0)].to_csv("baseline.csv", index=False)
    summary = calibrate(TABLE.drop(columns="age"), *FLAGS, "--join", "baseline.csv")
    assert not summary["guaranteed"] and "baseline.csv" in summary["message"]

    TABLE[["patient_id", "marker"]][:50].to_csv("new.csv", index=False)
    assert main(["apply", "rule/rule.zip", "new.csv", "--join", "baseline.csv", "--out", "applied"]) == 0


def test_a_wide_file_is_told_that_every_column_was_taken():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(900, 35)).round(2)).add_prefix("lab")
    told = [note for note in calibrate(TABLE.join(noise), *FLAGS)["notes"] if "known at screening" in note]
    assert len(told) == 1 and all(repr(name) in told[0] for name in noise)
    summary = calibrate(TABLE.join(noise), *FLAGS, "--covariates", "AGE", "--score", "marker")
    assert summary["covariates"] == ["marker", "age"] and "known at screening" not in " ".join(summary["notes"])


def test_numeric_rescues_a_column_that_looks_like_an_id():
    table = TABLE.assign(v=TABLE.marker.rank(method="first") + 5000).drop(columns="marker")
    assert calibrate(table, *FLAGS)["share_selected"] == 0
    assert calibrate(table, *FLAGS, "--numeric", "v")["share_selected"] > 0.3
    leaking = table.assign(v=FIRST.days.rank(method="first") + 5000)
    assert not calibrate(leaking, *FLAGS, "--numeric", "v")["guaranteed"]


def test_a_study_file_reads_the_same_follow_up():
    TABLE.drop(columns="age").to_csv("history.csv", index=False)
    TABLE[["patient_id", "age"]].to_csv("more.csv", index=False)
    data = {"file": "history.csv", "time": "last", "event_time": ["relapse", "death"], "join": "more.csv"}
    loaded = load_data(Study("real", ("cox",), (90,), 1, data=data), Path())
    assert loaded.source.time.tolist() == FIRST.days.tolist() and list(loaded.X) == ["marker", "age"]


def test_only_those_who_left_get_the_higher_hazard():
    """With the true curves, the mean pseudo-outcome is the rate in a world where the lost fare three times worse."""
    rng, n, hazard, leaving, ending = np.random.default_rng(0), 100_000, 0.2, 0.3, 0.6
    event, left, ended = (rng.exponential(1 / rate, n) for rate in (hazard, leaving, ending))
    time = np.minimum.reduce([event, left, ended])
    true_event = np.where(time == left, left + rng.exponential(1 / (3 * hazard), n), event)
    grid = np.linspace(0, 1, 201)
    curves = Curves(grid, np.exp(-hazard * grid)), Curves(grid, np.exp(-(leaving + ending) * grid))

    def estimates(**mark):
        outcomes = as_outcomes({"time": time, "event": time == event, **mark})
        terms = patient_terms(outcomes, 1, *curves, 1e-9, dropout=True)
        evidence = allow_for_dropout(evidence_from(terms, "aipcw", "low_risk"), terms, 3, "low_risk")
        return evidence.pseudo_outcomes.mean(), evidence.predicted.mean()

    truth, three_errors = np.mean(true_event <= 1), 3 * np.sqrt(0.25 / n)
    assert estimates(dropout=time == left) == pytest.approx((truth, truth), abs=three_errors)
    assert estimates()[0] > truth + 10 * three_errors and estimates() == estimates(dropout=time < event)


def test_the_tipping_point_and_the_text_follow_the_marks():
    X, time, lost = TABLE[["marker", "age"]], FIRST.days, ~RELAPSED & (TABLE.index % 3 == 0)
    marked, nobody, unmarked = (
        sn.Screener(90, **QUICK, dropout_ratio=3).fit_calibrate(X, {"time": time, "event": RELAPSED, **mark})
        for mark in ({"dropout": lost}, {"dropout": lost & False}, {})
    )
    plain = sn.Screener(90, **QUICK).fit_calibrate(X, (time, RELAPSED))
    shares = [screener.select(X).n_selected for screener in (unmarked, marked, nobody, plain)]
    assert shares[0] < shares[1] <= shares[2] == shares[3] and nobody.tipping_point() == np.inf
    assert "marked as lost" in marked.describe() and "marked as lost" not in unmarked.describe()

    table = X.assign(days=time, status=np.select([RELAPSED, lost], ["relapse", "lost"], "alive"))
    flags = ["--time", "days", "--event", "status", "--horizon", "90", "--model", "cox", "--dropout-ratio", "3"]
    summary = calibrate(table, *flags, "--dropout-value", "lost")
    assert summary["threshold"] == pytest.approx(marked.calibrated_rule().cut_off.threshold) and not summary["warnings"]


def test_a_misspelt_column_of_y_is_refused():
    with pytest.raises(sn.InputError, match="no others but"):
        as_outcomes(pd.DataFrame({"time": [1, 2], "event": [1, 0], "competng": [0, 1]}))


def test_the_first_screen_of_help_is_enough_for_a_first_run(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pytest.raises(SystemExit):
        main(["screen", "--help"])
    first = "\n".join(capsys.readouterr().out.splitlines()[:24])
    assert all(f"\n  --{flag} " in first for flag in ("cohort", "time", "event", "horizon", "alpha", "out"))


@pytest.mark.parametrize("words", [["--help"], ["history.csv", *FLAGS, "--no-report", "--out", "rule"]])
def test_output_that_nobody_reads_is_no_error(words):
    TABLE.to_csv("history.csv", index=False)
    reader, writer = os.pipe()
    os.close(reader)
    program = "import sys; from screening_nb.commands.cli import main; sys.exit(main())"
    run = subprocess.run([sys.executable, "-c", program, "calibrate", *words], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, run.stderr) == (0, b"")


def test_both_readings_of_a_censoring_flag_are_offered_and_work():
    table = FIRST.assign(cens=RELAPSED * 1)
    with pytest.raises(sn.InputError) as refusal:
        sn.read_history(table, time="days", event="cens")
    offers = re.findall(r"event_value='(\d)' gives (\d+) events", str(refusal.value))
    assert offers == [("0", f"{(~RELAPSED).sum()}"), ("1", f"{RELAPSED.sum()}")]
    for code, n_events in offers:
        assert sn.read_history(table, time="days", event="cens", event_value=code)[1].event.sum() == int(n_events)


@pytest.mark.parametrize(
    "never", [1_000_000, 9999, -1, "9999-12-31", "2099-12-31", "1900-01-01", "31.12.9999", "31DEC9999", "99991231"]
)
def test_a_stand_in_for_never_is_named(never):
    table, options = (as_dates(TABLE), {"start": "began"}) if isinstance(never, str) else (TABLE, {})
    with pytest.raises(sn.InputError, match=f"'{never}'.*stand for \"never\".*blank 'relapse'"):
        sn.read_history(table.fillna({"relapse": never}), **TO_RELAPSE, **options)


def test_packed_months_are_not_subtracted():
    table = SMALL.assign(began=[202311, 202312, 202401, 202402], last=202403)
    with pytest.raises(sn.InputError, match="YYYYMM"):
        sn.read_history(table, time="last", event="flag", start="began")


def longitudinal(**forms):
    visits = [TABLE[["patient_id", *names]].assign(visit=visit) for visit, names in forms.items()]
    return pd.concat(visits).sort_index(kind="stable")


ENDS = ["relapse", "death", "last"]


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (longitudinal(baseline=["marker", "age"], end=ENDS), {}),
        (longitudinal(baseline=["marker", "age"], end=ENDS).drop(columns="visit"), {}),
        (longitudinal(baseline=["marker", "age"], relapsed=ENDS[:1], end=ENDS[1:]), {}),
        (longitudinal(baseline=["marker", "age"], end=ENDS), {"where": "visit=baseline"}),
        (longitudinal(screening=["marker"], baseline=["age"], end=ENDS), {"covariates": ["marker", "age"]}),
        (longitudinal(end=ENDS, baseline=["marker", "age"]), {"covariates": ["marker", "age"]}),
    ],
)
def test_a_patient_spread_over_rows_is_read_as_one(table, options):
    X, y = sn.read_history(table, **TO_RELAPSE, **options)
    assert endings(y) == by_hand(TABLE) and X.to_dict("list") == TABLE[["marker", "age"]].to_dict("list")
    assert X.index.tolist() == TABLE.patient_id.tolist()


def test_a_later_visits_values_are_no_covariates_unasked():
    table = longitudinal(baseline=["marker"], end=["age", *ENDS])
    with pytest.warns(sn.ScreeningWarning, match="first row: 'age'.*covariates="):
        X, y = sn.read_history(table, **TO_RELAPSE)
    assert list(X) == ["marker"] and rule_of(X, y).source.n_read == len(TABLE)

    table = longitudinal(baseline=["marker", "age"], end=["marker", *ENDS])
    table["marker"] += table.visit == "end"
    with pytest.raises(sn.InputError, match=r"repeated.*visit=baseline"):
        sn.read_history(table, **TO_RELAPSE)
    X, y = sn.read_history(table, **TO_RELAPSE, where="visit=baseline")
    assert X.marker.tolist() == TABLE.marker.tolist() and endings(y) == by_hand(TABLE)
    with pytest.raises(sn.InputError, match="'marker' differs between the rows"):
        sn.read_history(table.drop(columns="visit"), **TO_RELAPSE, covariates="marker")


def test_a_longitudinal_export_is_calibrated_on_and_screened():
    assert calibrate(longitudinal(baseline=["marker", "age"], end=ENDS), *FLAGS)["guaranteed"]
    longitudinal(screening=["marker"], baseline=["age"]).to_csv("new.csv", index=False)
    assert main(["apply", "rule/rule.zip", "new.csv", "--out", "applied"]) == 0
    expected = sn.Screener.load("rule/rule.zip").select(TABLE).selected
    assert pd.read_csv("applied/selection.csv").selected.tolist() == expected.tolist() and expected.any()


@pytest.mark.parametrize("ids", [None, ["1.0", "2.0", "3.5", "4.0"], list("abcd")])
def test_a_patient_has_one_row_label_whatever_rows_are_dropped(ids):
    table = SMALL.assign(other=[1, 0, None, 1], **({} if ids is None else {"id": ids}))
    reading = {"time": "last", "covariates": "x", "drop_missing_outcomes": True}
    everyone, some = (sn.read_history(table, event=event, **reading)[1] for event in ("flag", "other"))
    assert some.index.tolist() == everyone.index[[0, 1, 3]].tolist()
