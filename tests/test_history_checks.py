"""Histories that cannot carry a promise are doubted for the right cause; their honest look-alikes are not."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import screening_nb as sn
from screening_nb.checks.columns import stray_codes
from screening_nb.checks.history import check_history, dropped_rows_findings
from screening_nb.checks.repeats import id_columns
from screening_nb.core.findings import Finding, overrule
from screening_nb.core.outcomes import Outcomes

N = 800
ROWS = np.arange(N)
rng = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "albumin": rng.normal(3.8, 0.5, N).round(1),
        "stage": rng.choice(["I", "II", "IV"], N, p=[0.4, 0.25, 0.35]),
        "age": rng.normal(64, 10, N).round(),
        "sex": rng.choice(["f", "m"], N),
    }
)
DEATH = rng.exponential(1800 / np.exp(-1.2 * (X.albumin - 3.8) + 2.8 * (X.stage == "IV")))
END = rng.uniform(30, 4000, N)
DAYS, DIED = np.ceil(np.minimum(DEATH, END)), DEATH <= END
VISITS = np.repeat(ROWS, rng.integers(1, 5, N))
NEW_LAB = rng.normal(3.8, 0.5, len(VISITS)).round(1)


def voiding(table=X, time=DAYS, event=DIED, horizon=90):
    findings = check_history(table, Outcomes(np.asarray(time, dtype=float), event), horizon, time_name="days")
    assert not any("Guarantee" in finding.text for finding in findings)
    return {finding.column: finding.text for finding in findings if finding.voids}


def test_a_clean_history_raises_no_doubt():
    assert check_history(X, Outcomes(DAYS, DIED), 90) == []


ENDED = pd.Timestamp("2015-01-01") + pd.to_timedelta(DAYS, "D")
DATES = {
    "Excel": DAYS + 42005,
    "SAS and Stata": DAYS + 20089,
    "R": DAYS + 9000,
    "Unix": ENDED.astype("int64") / 1e9,
    "SPSS": (DAYS + 157_863) * 86400,
    "yyyymmdd": ENDED.strftime("%Y%m%d").astype(int),
    "yyyymm": ENDED.strftime("%Y%m").astype(int),
    "years": ENDED.year,
    "where the entry was blank": DAYS + 42005 * (ROWS % 20 == 0),
    "with zeros for blanks": (DAYS + 42005) * (ROWS % 20 > 0),
}


@pytest.mark.parametrize("name", DATES)
def test_dates_as_follow_up(name):
    for horizon in (None, 90, float(np.median(DATES[name]))):
        assert "dates" in voiding(time=DATES[name], horizon=horizon)["days"]


def test_a_horizon_before_every_time():
    months = np.ceil(DAYS / 30)
    assert "horizon 0.5" in voiding(time=months, horizon=0.5)["days"]
    assert "horizon 0.5" in voiding(time=np.where(~DIED & (ROWS < 9), 0, months), horizon=0.5)["days"]
    assert "horizon 5" in voiding(X[["stage"]], X.age + DAYS / 365, horizon=5)["days"]
    assert voiding(time=months, horizon=1) == {}


@pytest.mark.parametrize(
    ("code", "unit"), [(9999, 1), (999, 1), (888, 1), (99999, 1), (99, 365), (999.9, 30), (88, 365)]
)
def test_codes_as_follow_up(code, unit):
    time = np.where(DIED & (ROWS % 20 == 0), code, np.round(DAYS / unit, 2))
    assert f"holds {code} in" in voiding(time=time, horizon=90 / unit)["days"]


@pytest.mark.parametrize("never", [1e5, 1e6, 1e9, 2958465])
def test_a_stand_in_for_never(never):
    assert 'stand-in for "never"' in voiding(time=np.where(DIED, DAYS, never))["days"]


@pytest.mark.parametrize(("form", "named"), [("%Y%m", "yyyymm."), ("%Y%m%d", "yyyymmdd.")])
def test_packed_dates_that_were_subtracted(form, named):
    began = pd.Timestamp("2010-01-01") + pd.to_timedelta(ROWS, "D")
    start, end = (day.strftime(form).astype(int) for day in (began, began + pd.to_timedelta(np.asarray(DAYS), "D")))
    assert named in voiding(time=end - start)["days"]


@pytest.mark.parametrize("end", [28, 96, 98, 365, 1000, 1825])
def test_the_end_of_a_study_is_no_code(end):
    assert voiding(time=np.minimum(DAYS, end), event=DIED & (end >= DAYS), horizon=20) == {}


def test_scheduled_visits_are_no_codes():
    schedule = np.array([4, 8, 12, 24, 48, 96])
    weeks = schedule[np.minimum(np.searchsorted(schedule, DAYS / 7), 5)]
    assert voiding(time=weeks, event=DIED & (DAYS <= 96 * 7), horizon=12) == {}


def visits(rows=VISITS):
    return X.iloc[rows].reset_index(drop=True)


SOME, SURVIVORS = np.append(ROWS, ROWS[:160]), np.concatenate([ROWS, ROWS[~DIED], ROWS[~DIED]])
TEN = np.tile(ROWS[:80], 10)
REPEATS = {
    "the table twice": (np.tile(ROWS, 2), visits(np.tile(ROWS, 2))[["stage"]], "rows"),
    "a fifth copied": (SOME, visits(SOME), "rows"),
    "survivors copied": (SURVIVORS, visits(SURVIVORS), "rows"),
    "copies under fresh ids": (VISITS, visits().assign(id=range(len(VISITS))), "rows"),
    "visits": (VISITS, visits().assign(albumin=NEW_LAB), "rows"),
    "visits, with only the stage fixed": (VISITS, visits().assign(albumin=NEW_LAB)[["albumin", "stage"]], "rows"),
    "ten visits, nothing fixed": (TEN, pd.DataFrame({"albumin": NEW_LAB[:800]}), "rows"),
    "a nameless number": (VISITS, visits().assign(albumin=NEW_LAB, v1=VISITS * 7), "v1"),
    "a nameless text": (VISITS, visits().assign(kennung=[f"K{row}" for row in VISITS]), "kennung"),
    "the index": (VISITS, X.iloc[VISITS].assign(albumin=NEW_LAB), "index"),
    "an array": (VISITS, visits()[["albumin", "age"]].to_numpy(), "rows"),
}


@pytest.mark.parametrize("name", REPEATS)
def test_several_rows_for_one_patient(name):
    rows, table, column = REPEATS[name]
    found = voiding(table, DAYS[rows], DIED[rows])
    assert list(found) == [column] and "several rows" in found[column]
    assert not re.search(r"K\d", found[column])  # no patient's id


@pytest.mark.parametrize("key", ["k", "study_id", "SUBJID"])
def test_rows_whose_follow_up_starts_at_each_visit(key):
    remaining = np.ceil(DAYS[VISITS] * np.random.default_rng(1).uniform(size=len(VISITS)))
    assert list(voiding(visits().assign(albumin=NEW_LAB, **{key: VISITS}), remaining, DIED[VISITS])) == [key]


def test_groups_of_patients_are_not_one_patient():
    site = ROWS % 40
    table = X.assign(code=site, region=site // 8, volume=site * 13 % 17, family_id=ROWS // 3, v2=ROWS // 2)
    closing = 1000 + 50 * site
    assert voiding(table, np.minimum(DAYS, closing), DIED & (closing >= DAYS)) == {}
    assert voiding(X.set_axis(ROWS % 400)) == {}  # two tables joined
    assert voiding(X.assign(id=ROWS, case_id=ROWS // 5)) == {}
    assert voiding(X[["stage", "sex"]], np.ceil(DAYS / 30), horizon=3) == {}


def test_a_few_copies_only_warn():
    rows = np.append(ROWS, np.flatnonzero(DIED)[:12])
    (finding,) = check_history(visits(rows), Outcomes(DAYS[rows], DIED[rows]), 90)
    assert not finding.voids and "several rows" in finding.text


def test_columns_for_a_users_model_are_passed_over():
    odd = X.assign(
        image=list(np.eye(N)[:, :3]),
        record=[{"a": 1}] * N,
        seen=pd.date_range("2020", periods=N, tz="UTC"),
        waited=pd.to_timedelta(ROWS % 9, "D"),
        month=pd.period_range("2020", periods=N, freq="D").asfreq("M"),
        band=pd.cut(X.age, 3),
        mixed=[1, "a", None, (2, 3)] * (N // 4),
        money=[Decimal("1.5"), None] * (N // 2),
        nullable=pd.array([True, None] * (N // 2), dtype="boolean"),
        infinite=np.where(ROWS % 7, X.age, np.inf),
        empty=np.nan,
        nothing=None,
        wave=np.exp(1j * ROWS),
    ).set_axis(pd.MultiIndex.from_arrays([ROWS % 3, ROWS]))
    assert voiding(odd) == {} and id_columns(odd) == []
    assert voiding(X[[]]) == {} and voiding(X.to_numpy()) == {}
    for n in (1, 2, 5):
        assert voiding(odd[:n], DAYS[:n], np.ones(n, dtype=bool), None) == {}


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        (X.albumin, [-9]),
        (X.albumin, [88, 99]),
        (X.albumin, [99.9]),
        (X.age, [-999, 999]),
        (X.age, [888]),
        (X.age.clip(upper=85), [99]),
        (X.age, [-1]),
        (X.age, [5000]),
        (ROWS % 4, [9]),
        (ROWS % 2, [8, 9]),
        (ROWS * 5, [-9]),
        (X.albumin.astype("float32"), [99.9]),
    ],
)
def test_stray_codes(column, codes):
    assert stray_codes(column) == []
    coded = np.append(column, np.repeat(codes, 10).astype(column.dtype))
    assert stray_codes(coded) == pytest.approx(codes)


def test_ordinary_values_with_the_digits_of_a_code():
    for column in (ROWS % 100, ROWS % 10, ROWS % 3 - 1, 99 - rng.geometric(0.4, N) + 1, [1, 99], []):
        assert stray_codes(column) == []


def test_a_code_in_a_covariate_only_warns():
    (finding,) = check_history(X.assign(age=X.age.mask(ROWS < 8, -9)), Outcomes(DAYS, DIED), 90)
    assert (finding.column, finding.voids) == ("age", False) and "-9" in finding.text


def test_ids():
    draw = np.random.default_rng(2)
    ids = {
        "Unnamed: 0": ROWS,
        "nr": draw.permutation(N) + 1000.0,
        "v3": np.cumsum(draw.integers(1, 500, N)),
        "x": draw.choice(9 * 10**8, N, replace=False) + 10**8,
        "USUBJID": [f"01-{row // 2}" for row in ROWS],
        "study_id": ROWS // 10,
        "name": [f"Patient {row}" for row in ROWS],
    }
    covariates = {
        "ID2": draw.normal(size=N),
        "PID1": draw.poisson(300, N),
        "cost": draw.lognormal(12, 1, N).round(),
        "site_id": ROWS % 50,
        "arm_id": ROWS % 3,
        "pt": draw.integers(10, 40, N),
        "patient_age": X.age,
        "case": ROWS % 2,
        "note": [f"seen in clinic on day {row} and well" for row in ROWS],
    }
    assert id_columns(pd.DataFrame(ids | covariates)) == list(ids)


def dropping(time=False, event=False):
    return dropped_rows_findings(X, np.where(time, np.nan, DAYS), np.where(event, np.nan, DIED))


def test_dropped_rows_that_differ():
    tenth = ROWS % 10 == 0
    for findings, word in (
        (dropping(time=DIED & tenth), "event"),
        (dropping(time=~DIED & tenth), "event"),
        (dropping(event=(DAYS < 90) & (ROWS % 3 == 0)), "follow-up"),
        (dropping(*[(X.stage == "IV") & (ROWS % 3 == 0)] * 2), "'stage'"),
        (dropping(*[X.albumin < 3.2] * 2), "'albumin'"),
    ):
        assert findings[0].voids and word in findings[0].text


def test_dropped_rows_that_do_not_matter():
    assert dropping() == dropping(time=np.isin(ROWS, np.flatnonzero(DIED)[:2])) == []
    for seed in range(10):
        chance = np.random.default_rng(seed).random(N)
        assert dropping(time=chance < 0.2, event=chance > 0.9) == dropping(*[chance < 0.3] * 2) == []


def test_trust_sets_aside_only_the_named_column():
    findings = [Finding("late", "voids", column, "Drop it.") for column in ("OS months", "OS", None)]
    assert overrule(findings, ["os Months"]) == (findings[1:], findings[:1])
    assert overrule(findings, "OS") == ([findings[0], findings[2]], [findings[1]])


def test_recurrent_events_without_an_id():
    draw = np.random.default_rng(3)
    table = X.assign(height=draw.normal(170, 9, N).round(), weight=draw.normal(75, 14, N).round(1)).iloc[VISITS]
    time = np.ceil(draw.exponential(300, len(VISITS)))
    assert list(voiding(table.reset_index(drop=True), time, draw.random(len(VISITS)) < 0.6)) == ["rows"]


def test_sets_matched_on_age_and_sex_beside_a_unique_id():
    matched = X.iloc[ROWS // 4 * 4].assign(albumin=X.albumin.to_numpy(), stage=X.stage.to_numpy())
    assert voiding(matched.reset_index(drop=True).assign(id=ROWS, case_id=ROWS // 4)) == {}


@pytest.mark.parametrize("errors", [0.02, 0.05])
def test_a_copy_of_the_event_with_some_errors_is_found_without_its_name(errors):
    wrong = np.random.default_rng(1).random(N) < errors
    assert list(voiding(X.assign(k=(DIED ^ wrong).astype(int)))) == ["k"]


@pytest.mark.parametrize("name", ["CNSR", "censored", "isAlive"])
def test_a_boolean_flag_named_like_censoring_is_judged_by_the_data(name):
    def select(flag, **keywords):
        screener = sn.Screener(90, survival_model="cox", censoring_model="km", **keywords)
        return screener.fit_calibrate(X, (DAYS, pd.Series(flag, name=name))).select(X)

    right = select(DIED)
    assert right.guaranteed and not right.warnings
    with pytest.warns(sn.ScreeningWarning, match="wrong way round"):
        swapped = select(~DIED)
    assert not swapped.guaranteed and swapped.message.startswith(f"The event flag {name!r}")
    assert select(~DIED, trust=[name]).guaranteed


def test_such_a_flag_gets_a_warning_where_the_data_cannot_tell():
    findings = check_history(X[["age", "sex"]], Outcomes(DAYS, ~DIED), 90, censoring_name="alive")
    assert [(finding.column, finding.voids) for finding in findings] == [("alive", False)]
