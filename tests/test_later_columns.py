"""Columns that show a wrong clock, or that are known by their names: later records, and hospitals."""

import numpy as np
import pandas as pd
import pytest
from reader import read_history

import screening_nb as sn
from screening_nb.checks.clocks import left_out_findings
from screening_nb.checks.history import check_history
from screening_nb.checks.leaks import recorded_later
from screening_nb.checks.repeats import site_columns
from screening_nb.core.outcomes import Outcomes
from screening_nb.core.patients import Endpoint

N = 600
rng = np.random.default_rng(0)
ALBUMIN = rng.normal(3.8, 0.5, N).round(1)
ONSET, END = np.ceil(rng.exponential(2500 * np.exp(ALBUMIN - 3.8))), np.ceil(rng.uniform(30, 4000, N))
DAYS, EVENT = np.minimum(ONSET, END), ONSET <= END
EVENT_DAY = np.where(EVENT, DAYS, np.nan)
RIGHT, LAST_CONTACT = Outcomes(DAYS, EVENT), Outcomes(DAYS + EVENT * rng.integers(30, 900, N), EVENT)
LUCK = rng.random(N)


def kept(outcomes, **columns):
    return check_history(pd.DataFrame({"albumin": ALBUMIN, **columns}), outcomes, 365)


def dropped(outcomes, **columns):
    return left_out_findings(pd.DataFrame(columns), outcomes)


EVENT_TIMES = {
    "blank without the event": EVENT_DAY,
    "zero without the event": np.nan_to_num(EVENT_DAY),
    "a code without the event": np.nan_to_num(EVENT_DAY, nan=-9),
    "one part of a composite": np.where(LUCK < 0.6, EVENT_DAY, np.nan),
    "in months": EVENT_DAY / 30.44,
    "with a slip": np.where(np.arange(N) == np.argmin(EVENT), 50, EVENT_DAY),
}


@pytest.mark.parametrize("check", [kept, dropped])
@pytest.mark.parametrize("kind", EVENT_TIMES)
def test_the_time_of_the_event_beside_the_last_contact(kind, check):
    (finding,) = check(LAST_CONTACT, v1=EVENT_TIMES[kind])
    assert finding.voids and finding.column == "v1" and "event_time='v1'" in finding.text


HARMLESS = {
    "days_to_death": EVENT_DAY,
    "days counted from 0": EVENT_DAY - 1,
    "months to death": np.round(EVENT_DAY / 30.44, 1),
    "years to death": EVENT_DAY // 365,
    "cause": np.where(EVENT, np.ceil(4 * LUCK), np.nan),
    "age at death": np.where(EVENT, np.round(50 + 40 * LUCK), np.nan),
    "days to relapse, also in the living": np.where(ALBUMIN < 3.8, np.ceil(DAYS * LUCK), np.nan),
    "days on treatment": np.ceil(DAYS * LUCK),
    "age at entry": np.round(50 + 40 * LUCK),
    "days from diagnosis to entry": np.ceil(2000 * LUCK),
    "text": np.where(EVENT, "dead", None),
    "empty": np.full(N, np.nan),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_dropped_columns_that_leave_the_follow_up_right(name):
    assert dropped(RIGHT, **{name: HARMLESS[name]}) == []


def test_a_kept_copy_of_the_event_time_is_a_leak():
    (finding,) = kept(RIGHT, v1=EVENT_DAY)
    assert finding.voids and "drop it from X" in finding.text and "event_time='v1'" in finding.text


@pytest.mark.parametrize(("check", "name"), [(kept, "v1"), (kept, "entry"), (dropped, "entry"), (dropped, "tstart")])
def test_late_entry(check, name):
    entry = np.ceil(2000 * LUCK) * (np.arange(N) % 4 > 0)
    seen = entry < DAYS
    table = pd.DataFrame({name: entry})[seen]
    (finding,) = check_history(table, RIGHT[seen], 365) if check is kept else left_out_findings(table, RIGHT[seen])
    assert finding.voids and f"entry={name!r}" in finding.text


def codes(findings):
    return [(finding.column, finding.code) for finding in findings if finding.voids]


DIED = EVENT & (LUCK < 0.7)
LAST_SCAN = np.where(EVENT, DAYS, np.ceil(DAYS * (1 - LUCK / 6)))


@pytest.mark.parametrize("check", [kept, dropped])
@pytest.mark.parametrize("days", [DAYS, np.round(DAYS / 30.44, 1), 7 * DAYS, LAST_SCAN])
def test_a_flag_with_another_endpoint_s_time(days, check):
    assert codes(check(LAST_CONTACT, v1=days)) == [("v1", "time_of_another_endpoint")]
    assert dropped(Outcomes(LAST_CONTACT.time, DIED), v1=days, v2=EVENT) == []
    assert dropped(Outcomes(LAST_CONTACT.time, DIED), v1=days) == []
    assert dropped(Outcomes(days, EVENT), v1=LAST_CONTACT.time, v2=DIED) == []


def test_another_flag_or_a_name_explains_an_earlier_time():
    relapsed = EVENT & (LUCK < 0.8)  # all of whom died
    relapse_day = np.where(relapsed, DAYS, LAST_CONTACT.time)
    assert dropped(LAST_CONTACT, v1=relapse_day) and not dropped(LAST_CONTACT, v1=relapse_day, v2=relapsed)
    assert not dropped(LAST_CONTACT, days_to_last_follow_up=DAYS)


def test_names_show_a_later_endpoint_s_flag_with_an_earlier_time():
    table = pd.DataFrame({"OS_MONTHS": LAST_CONTACT.time / 30.44, "PFS_STATUS": EVENT})
    mixed = left_out_findings(table, Outcomes(DAYS, DIED), Endpoint("PFS_DAYS", "OS_STATUS"))
    assert codes(mixed) == [("OS_MONTHS", "time_of_another_endpoint")]
    assert not left_out_findings(table[["OS_MONTHS"]], Outcomes(LAST_CONTACT.time, DIED), Endpoint("t", "OS_STATUS"))


@pytest.mark.parametrize("check", [kept, dropped])
@pytest.mark.parametrize("day", [EVENT_DAY, np.nan_to_num(EVENT_DAY), np.round(EVENT_DAY / 30.44, 1)])
def test_a_day_of_death_beside_alive(day, check):
    (finding,) = check(Outcomes(DAYS, DIED), time_to_death=day)
    assert finding.voids and finding.code == "dated_yet_censored"
    assert finding.facts["n_censored"] == np.sum(EVENT & ~DIED & (day > 0))


def test_a_day_of_death_that_the_flag_rightly_passes_over():
    assert not dropped(Outcomes(DAYS, DIED, EVENT & ~DIED), days_to_death=EVENT_DAY)
    assert not dropped(Outcomes(DAYS, DIED), days_to_death=EVENT_DAY, vital_status=np.where(EVENT, "Dead", "Alive"))
    assert not dropped(Outcomes(np.minimum(DAYS, 1000), EVENT & (DAYS <= 1000)), days_to_death=EVENT_DAY)


OPEN = np.ceil(10 + 1500 * LUCK)  # days from entry to the closing date
CLOSED = Outcomes(np.minimum(ONSET / 5, OPEN), ONSET / 5 <= OPEN)
ENTERED = {
    "a date": pd.Timestamp("2024-12-31") - pd.to_timedelta(OPEN, "D"),
    "a day number": 45657 - OPEN,
    "a year": 2024 - OPEN // 365,
}


@pytest.mark.parametrize("check", [kept, dropped])
@pytest.mark.parametrize("kind", ENTERED)
def test_recent_entrants_who_all_had_the_event(kind, check):
    def found(rows):
        table = pd.DataFrame({"v1": ENTERED[kind]})[rows]
        return check_history(table, CLOSED[rows], 365) if check is kept else left_out_findings(table, CLOSED[rows])

    assert codes(found(CLOSED.event | (OPEN >= 365))) == [("v1", "recent_entrants_all_events")]
    assert found(OPEN > 0) == found(OPEN >= 365) == []


def test_a_declared_start_and_event_time_are_examined_too():
    rows = CLOSED.event | (OPEN >= 365)
    started = left_out_findings(pd.DataFrame({"v1": -OPEN})[rows], CLOSED[rows], Endpoint("t", "e", start="v1"))
    dated = left_out_findings(pd.DataFrame({"v1": EVENT_DAY}), Outcomes(DAYS, DIED), Endpoint("t", event_times=("v1",)))
    assert codes(started + dated) == [("v1", "recent_entrants_all_events"), ("v1", "dated_yet_censored")]


def test_a_label_that_only_the_early_dead_have():
    days = np.ceil(DAYS**2 / 8000)
    in_hospital = EVENT & (days <= 3 + 12 * LUCK)
    outcomes = Outcomes(np.where(EVENT, days, 2000 + END), EVENT)
    outcome = np.where(in_hospital, "expired", np.where(np.arange(N) % 2, "home", "care"))
    assert codes(kept(outcomes, v1=outcome)) == [("v1", "gives_outcome_away")]
    assert kept(outcomes, shock=in_hospital & (np.arange(N) % 2 == 0)) == []


LATER = """best_response; BestOverallResponse; BOR; BESTRESP; OVRLRESP; Tumor response; responder; response_6m
new_tumor_event_after_initial_treatment; New Neoplasm Event Post Initial Therapy Indicator; new tumour event
PERSON_NEOPLASM_CANCER_STATUS; primary_therapy_outcome_success; treatment_outcome_first_course; DFS_STATUS; OS.time
Overall Survival (Months); diagnoses.progression_or_recurrence; days_to_last_follow_up; demographic.vital_status
cycles_received; n_cycles; Number of chemo cycles; NCYCLES; completed cycles; cycles; TRTDURD; EOTSTT; DCSREAS; TR01EDT
cause_of_death; causeofdeath; DTHCAUS; DTHFL; DTHCGR1; LSTALVDT; death_cause; COD to site recode; Survival months
SEER cause-specific death classification; SEER other cause of death classification; Year of death recode"""
KNOWN = """prior best response; best_response_to_previous_therapy; PriorCycles; planned cycles; baseline_tumor_status
donor cause of death; father_age_at_death; recurrence_score; labor; born; cod_liver_oil; cycle_length; os; PFI; DFI
disease_free_interval; performance_status; glasgow_motor_response; Year of diagnosis; TRT01P; dose; tumor_size
history_of_neoadjuvant_treatment; predicted_survival_months; months from diagnosis to treatment; new_patient"""


def names(text):
    return text.replace("\n", "; ").split("; ")


def test_standard_names():
    assert [name for name in names(LATER) if not recorded_later(name)] == []
    assert [name for name in names(KNOWN) if recorded_later(name)] == []


def test_a_standard_name_voids_without_help_from_the_data():
    response = np.where(LUCK < 0.3, "PR", "SD")
    (finding,) = kept(RIGHT, best_response=response, prior_best_response=response, cause_of_death="none")
    assert finding.voids and finding.column == "best_response" and "trust=['best_response']" in finding.text


# pandas.to_timedelta warns of an overflow, at random, on numbers with blanks.
DEATH_DATE = (pd.Timestamp("2015-01-01") + pd.Index(EVENT_DAY) * pd.Timedelta("1D")).strftime("%Y-%m-%d")
COPIES_OF_TIME = {
    "days_to_death": EVENT_DAY,
    "v1": EVENT_DAY,
    "v2": DAYS,
    "v3": np.round(DAYS / 30.44, 2),
    "v4": DEATH_DATE,
}


def warnings_with_dropped(folder, name, column, rows=slice(None)):
    table = pd.DataFrame({"albumin": ALBUMIN, "days": DAYS, "died": EVENT * 1, name: column})
    table.iloc[rows].to_csv(folder / "history.csv", index=False)
    return read_history(folder / "history.csv", time="days", event="died", drop=[name]).warnings


@pytest.mark.parametrize("name", COPIES_OF_TIME)
def test_a_dropped_copy_of_the_time_is_no_repeated_id(name, tmp_path):
    assert 0.9 < pd.Series(COPIES_OF_TIME[name]).nunique() / pd.Series(COPIES_OF_TIME[name]).count() < 1
    assert warnings_with_dropped(tmp_path, name, COPIES_OF_TIME[name]) == []


def test_a_dropped_code_still_shows_repeated_patients(tmp_path):
    rows = np.append(np.arange(N), np.arange(40))
    assert any("'v1' has 600 values" in text for text in warnings_with_dropped(tmp_path, "v1", np.arange(N), rows))


SITES = "site; SITEID; SITEGR1; Centre; study_center; hospital_id; inst; tissue_source_site; COUNTRY; Treating hospital"
NO_SITES = """primary site; tumor_site; number of metastatic sites; n_sites; site_of_metastasis; Site recode ICD-O-3
hospital_days; in_hospital; country_of_birth; clinical_stage; percent; instability; biopsy_site"""


def test_sites_by_name():
    table = pd.DataFrame(dict.fromkeys(names(SITES) + names(NO_SITES), np.arange(N) % 12))
    assert site_columns(table) == names(SITES)


@pytest.mark.parametrize(
    "values", [np.where(LUCK < 0.5, "Lung", "Left colon"), np.where(LUCK < 0.5, "yes", "no"), LUCK < 0.5, LUCK, 1]
)
def test_values_that_are_no_sites(values):
    assert site_columns(pd.DataFrame({"albumin": ALBUMIN, "site": values})) == []


def test_yes_and_no_are_no_sites_but_1_and_2_are():
    for pair, sites in (([0, 1], []), (["0", "1"], []), (["Y", "N"], []), ([1, 2], ["HOSP"])):
        assert site_columns(pd.DataFrame({"HOSP": pair * 50})) == sites


@pytest.mark.parametrize("as_dates", [False, True])
def test_the_reader_examines_the_start_and_the_event_time_that_it_was_given(as_dates):
    def said(table, **follow_up):
        X, y = sn.read_history(table.assign(age=np.arange(len(table)) % 47), covariates="age", **follow_up)
        with pytest.warns(sn.ScreeningWarning):
            return sn.Screener(90, 0.3, survival_model="km", censoring_model="km").fit_calibrate(X, y).describe()

    def on_the_calendar(days):
        return pd.Timestamp("2024-01-01") + pd.to_timedelta(np.round(days), "D") if as_dates else np.round(days) + 9000

    began, ended = on_the_calendar(-OPEN), on_the_calendar(np.ceil(CLOSED.time) - OPEN)
    recent = pd.DataFrame({"began": began, "ended": ended, "died": CLOSED.event})[CLOSED.event | (OPEN >= 365)]
    assert "'began'" in said(recent, start="began", time="ended", event="died")
    stale = pd.DataFrame({"days": DAYS, "v1": EVENT_DAY, "died": DIED})
    assert "'v1'" in said(stale, time="days", event_time="v1", event="died")
