"""A user who does what a message says ends with a right answer, or with another clear message."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_door import FLAGS, QUICK, read, registry, rule, trial
from test_door import command as run
from test_samples import case_cohort, true_risk

import screening_nb as sn
from screening_nb.commands.cli import main
from screening_nb.reports.messages import TO_CONFIRM

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
PLAIN, JOINED = "--time time --event event", "--time time --event-time died_on --join deaths.csv"
PAST, FRESH = registry(2000, 0), registry(5000, 9)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def calibrate(capsys):
    def rule(table, words=PLAIN, **others):
        """The summary, or None; and all that was said."""
        for name, one in {"past": table, **others}.items():
            one.to_csv(f"{name}.csv", index=False)
        summary = run("calibrate", "past.csv", *shlex.split(words), "--horizon", 12, *FLAGS)
        said = capsys.readouterr()
        return summary, said.err + said.out

    return rule


def rate():
    """The true rate under the rule just made."""
    return true_risk(FRESH)[sn.Screener.load("out/rule.zip").select(FRESH).selected].mean()


def is_right(summary):
    """It is the rule that the plain table gives, or all but."""
    return summary["guaranteed"] and rate() == pytest.approx(
        true_risk(FRESH)[rule().select(FRESH).selected].mean(), abs=0.004
    )


@pytest.mark.parametrize("codes", [("Dead", "NED"), ("DOD", "AWD"), ("A", "B"), ("3", "7")])
def test_no_code_is_offered_as_a_guess(calibrate, codes):
    table = PAST.assign(event=np.where(PAST.event, *codes))
    summary, said = calibrate(table)
    assert summary is None and not any(f"--event-value {code}" in said for code in codes)
    assert is_right(calibrate(table, f"{PLAIN} --event-value {codes[0]}")[0])


def test_naming_the_living_as_the_event_is_questioned(calibrate):
    assert (
        "sounds like the event"
        in calibrate(PAST.assign(event=np.where(PAST.event, "Dead", "NED")), f"{PLAIN} --event-value NED")[1]
    )


def spells(table, share=0.6):
    rng = np.random.default_rng(0)
    change = (table.time * rng.uniform(0.4, 0.9, len(table))).round(2)
    two = (rng.random(len(table)) < share) & (change > 0) & (change < table.time)
    first = table.assign(tstart=0.0, time=table.time.mask(two, change), event=table.event * ~two, spell=1)
    return pd.concat([first, table.assign(tstart=change, spell=2)[two]]).sort_index(kind="stable")


@pytest.mark.parametrize("share", [0.05, 0.6, 1])
def test_spells_are_merged_and_never_filtered(calibrate, share):
    table = spells(PAST, share)
    summary, said = calibrate(table)
    assert summary is None and "are spells" in said and "--where" not in said
    for where in ("tstart=0", "spell=1", "spell=2"):
        summary, said = calibrate(table, f"{PLAIN} --where {where}")
        assert summary is None or (not summary["guaranteed"] and "Make one row for each patient" in said)
    merged = table.groupby("patient_id", sort=False).agg(
        dict.fromkeys(["marker", "age", "sex"], "first") | {"time": "last", "event": "last"}
    )
    assert is_right(calibrate(merged.reset_index())[0])


def test_the_first_spell_cannot_confirm_a_rule():
    later = registry(1500, 4, hazard=0.22)
    assert rule().validate(*read(later)).verdict == "refuted"
    assert "later rows" in rule().validate(*read(spells(later), where="tstart=0")).obstacle


def test_a_filter_on_the_endpoint_stays_sound(calibrate):
    death = PAST.assign(PARAMCD="OS", time=PAST.time + 5, event=np.maximum(PAST.event, PAST.index % 3 == 0))
    summary, said = calibrate(pd.concat([PAST.assign(PARAMCD="PFS"), death]))
    assert summary is None and "--where PARAMCD=PFS" in said
    assert is_right(calibrate(pd.concat([PAST.assign(PARAMCD="PFS"), death]), f"{PLAIN} --where PARAMCD=PFS")[0])


@pytest.mark.parametrize("drop", [[], ["--drop-missing-outcomes"]])
@pytest.mark.parametrize("blank", [["event"], ["time", "event"]])
def test_patients_with_no_outcome_yet_are_pending(drop, blank):
    enrolled = pd.DataFrame({"time": np.linspace(11, 0.1, 60).round(1), "event": 0.0})
    enrolled[blank] = np.nan
    enrolled.loc[[0, 3, 17, 31]] = [[12, 0], [2, 1], [4, 1], [1, 1]]
    enrolled.assign(id=range(60)).to_csv("trial.csv", index=False)
    rule().save("rule.zip")
    looks = [
        run("monitor", "rule.zip", "trial.csv", *PLAIN.split(), "--enrol", 120, *drop),
        rule().monitor(read("trial.csv", follow_up_only=True, drop_missing_outcomes=bool(drop))[1]).summary(),
        rule().monitor((enrolled.time, enrolled.event)).summary(),
    ]
    for look in looks:
        assert [look[key] for key in ("alarm", "n_enrolled", "n_events", "n_pending", "warnings")] == [
            False,
            60,
            3,
            56,
            [],
        ]


def test_a_trial_that_was_read_as_a_history_says_whom_it_lost():
    enrolled = trial(0, 0.1)[0].assign(age=60 + np.arange(100) % 9)
    enrolled.loc[(enrolled.event == 0) & (enrolled.time < 12), "event"] = np.nan
    assert "follow_up_only=True" in " ".join(rule().monitor(read(enrolled, drop_missing_outcomes=True)[1]).warnings)


def test_a_weight_is_declared_and_not_dropped(calibrate):
    sample = case_cohort(registry(12000, 0, ends=(9, 20)))
    summary, said = calibrate(sample)
    assert not summary["guaranteed"] and "--weight" in said
    assert calibrate(sample, f"{PLAIN} --weight stands_for")[0]["guaranteed"] and 0.07 < rate() < 0.105


def test_an_arm_is_filtered_and_not_dropped(calibrate, capsys):
    both = pd.concat([PAST.assign(ARM="Placebo"), registry(2000, 1, 0.04).assign(ARM="Active")])
    FRESH.to_csv("new.csv", index=False)
    calibrate(both)
    assert (
        main(["apply", "out/rule.zip", "new.csv", "--out", "applied"]) == 2
        and "of treatment arms, keep the one" in capsys.readouterr().err
    )
    with pytest.raises(sn.InputError, match=r"treatment arm.*where="):
        sn.Screener.load("out/rule.zip").select(FRESH)
    assert is_right(calibrate(both, f"{PLAIN} --where ARM=Placebo")[0])


def test_the_day_of_the_last_visit_names_what_was_measured_on_it(calibrate):
    table = PAST.assign(visit_day=(PAST.time * 30.4).round(), last_lab=PAST.marker + PAST.event)
    summary, said = calibrate(table)
    assert not summary["guaranteed"] and "measured on that day" in said and "--covariates" in said
    assert is_right(calibrate(table, f"{PLAIN} --covariates marker age sex")[0])


SUBJECTS = PAST.drop(columns="event")
DEATHS = PAST.loc[PAST.event == 1, ["patient_id", "time"]].rename(columns={"time": "died_on"})


def test_a_table_of_events_is_ordinary(calibrate):
    assert is_right(calibrate(SUBJECTS, JOINED, deaths=DEATHS)[0])
    summary, said = calibrate(SUBJECTS, JOINED, deaths=DEATHS.assign(why=np.where(DEATHS.index % 2, "cancer", "heart")))
    assert is_right(summary) and "known only after the event: 'why'" in said

    serious, mild = DEATHS.assign(grade="serious"), SUBJECTS[["patient_id"]].assign(died_on=0.0, grade="mild")[::2]
    events = pd.concat([serious.assign(died_on=serious.died_on + 1), mild, serious])
    assert is_right(
        calibrate(SUBJECTS.assign(time=SUBJECTS.time + PAST.event), f"{JOINED} --where grade=serious", deaths=events)[0]
    )


def test_an_empty_table_of_events_at_a_first_look():
    SUBJECTS[:20].assign(time=np.linspace(2, 0.1, 20)).to_csv("trial.csv", index=False)
    DEATHS[:0].to_csv("deaths.csv", index=False)
    rule().save("rule.zip")
    look = run("monitor", "rule.zip", "trial.csv", *JOINED.split(), "--enrol", 120)
    assert (look["n_enrolled"], look["n_events"], look["warnings"]) == (20, 0, [])


def test_events_that_match_nobody_void_the_promise_unless_their_patients_were_left_out(calibrate):
    misspelt = DEATHS.assign(patient_id=DEATHS.patient_id.mask(DEATHS.index % 9 == 0, DEATHS.patient_id + "x"))
    summary, said = calibrate(SUBJECTS, f"{JOINED} --trust deaths.csv died_on", deaths=misspelt)
    assert not summary["guaranteed"] and "matches no patient" in said
    assert not calibrate(SUBJECTS[SUBJECTS.sex == "F"], JOINED, deaths=DEATHS)[0]["guaranteed"]
    assert calibrate(SUBJECTS, f"{JOINED} --where sex=F", deaths=DEATHS)[0]["guaranteed"]


def as_advised(said, table):
    (code,) = re.findall(r"in pandas, (table\..*?\.reset_index\(\))", said)
    return eval(code, {"table": table})


def test_a_long_table_of_tests_is_pivoted(calibrate):
    subjects, labs = PAST.drop(columns=["marker", "age"]), PAST.melt("patient_id", ["marker", "age"], "test")
    summary, said = calibrate(subjects, f"{PLAIN} --join labs.csv", labs=labs)
    assert summary is None and is_right(calibrate(subjects, f"{PLAIN} --join labs.csv", labs=as_advised(said, labs))[0])


def test_genes_in_rows_are_transposed(calibrate):
    past = PAST[:900]
    subjects = past.drop(columns=["marker", "age"])
    genes = past.set_index("patient_id")[["marker", "age"]].T.rename_axis("gene").reset_index()
    summary, said = calibrate(subjects, f"{PLAIN} --join genes.csv", genes=genes)
    assert summary is None
    assert calibrate(subjects, f"{PLAIN} --join genes.csv", genes=as_advised(said, genes))[0][
        "threshold"
    ] == pytest.approx(calibrate(past[["patient_id", "sex", "time", "event", "marker", "age"]])[0]["threshold"])
    sideways = past.drop(columns="sex").set_index("patient_id").T.rename_axis("gene").reset_index()
    summary, said = calibrate(sideways)
    assert summary is None and calibrate(as_advised(said, sideways))[0]["guaranteed"]


def test_the_report_and_the_guide_hold_one_list_to_confirm():
    sn.write_report(sn.Screener(12, **QUICK).fit_calibrate(*read(PAST)), "report.html")
    guide = (Path(__file__).parents[1] / "nbs/guide/limits.ipynb").read_text()
    assert all(subject in Path("report.html").read_text() and subject in guide for subject in TO_CONFIRM)
