"""Sites, labels, the folder that is sent on, `validate` and `monitor`, from the command line and `read_history`."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import patients as released_patients

import screening_nb as sn
from screening_nb.commands import first_run
from screening_nb.commands.cli import main
from screening_nb.simulation.running_example import running_example

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
FOLLOW = ["--time", "months", "--event", "died"]
ASKED = [*FOLLOW, "--horizon", 3, "--alpha", 0.15, "--model", "cox"]
COX = {"survival_model": "cox", "censoring_model": "cox", "random_state": 0}


def patients(n, seed):
    clinic = running_example(n, seed=seed)
    hospital = np.random.default_rng(seed).integers(1, 13, n)
    table = clinic.X.assign(hospital=hospital, months=clinic.outcomes.time.round(4), died=clinic.outcomes.event * 1)
    return table.set_axis([f"P{seed}-{row}" for row in range(n)]).rename_axis("id")


PAST, LATER = patients(1500, 0), patients(1200, 1)
COVARIATES = list(PAST.columns[:-3])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def screener():
    screener = sn.Screener(3, 0.15, rank_by=sn.Score("albumin", higher_is_safer=True), time_unit="months", **COX)
    return screener.fit_calibrate(PAST[COVARIATES], (PAST.months, PAST.died))


@pytest.fixture
def rule(screener, folder):
    screener.save("rule.zip")
    return "rule.zip"


def status(command, table, *words):
    table.to_csv("file.csv")
    return main([*command.split(), "file.csv", *map(str, words), "--out", "out", "--overwrite"])


def run(command, table, *words, report=False):
    assert status(command, table, *words, *([] if report else ["--no-report"])) == 0
    return json.loads(Path("out/summary.json").read_text())


@pytest.mark.parametrize("coded", [lambda site: site, lambda site: f"Site {site:02}"], ids=["numbers", "labels"])
def test_a_site_is_no_covariate_and_gives_the_rule_of_python(coded):
    table = PAST.assign(hospital=PAST.hospital.map(coded))
    summary = run("calibrate", table, *ASKED, "--site", "HOSPITAL", "--covariates", *COVARIATES, "hospital")
    expected = sn.Screener(3, 0.15, **COX).fit_calibrate(table.iloc[:, :-2], (PAST.months, PAST.died), site="hospital")
    assert summary["covariates"] == COVARIATES and summary["threshold"] == expected.calibrated_rule().cut_off.threshold
    assert [row["site"] for row in summary["sites"]] == expected.sites()["site"].tolist()
    assert summary["between_sites"]["n_sites"] == 12 and summary["guaranteed"]
    LATER[COVARIATES].to_csv("new.csv")
    assert main(["apply", "out/rule.zip", "new.csv", "--out", "applied"]) == 0


def test_read_history_carries_the_site_to_calibration_and_validation():
    X, y = sn.read_history(PAST, time="months", event="died", site="hospital")
    merged = X[:1400].join(pd.DataFrame(index=X.index))
    screener = sn.Screener(3, 0.15, **COX).fit_calibrate(merged, y[:1400])
    assert list(screener.feature_names_in_) == COVARIATES and screener.sites()["n_sites"].sum() == 12
    result = screener.validate(*sn.read_history(LATER, time="months", event="died", site="hospital"))
    assert len(result.sites) == 12 and result.limits.for_other_sites
    with pytest.raises(sn.InputError, match="lost that column"):
        screener.fit_calibrate(X[COVARIATES], y)


def test_screen_holds_out_whole_sites_and_one_site_gives_no_guarantee():
    PAST[["hospital"]].to_csv("sites.csv")
    summary = run("screen", PAST.drop(columns="hospital"), *ASKED, "--join", "sites.csv", "--site", "hospital")
    held_out = PAST.hospital[pd.read_csv("out/selection.csv").id]
    assert held_out.nunique() == 3 and PAST.hospital.isin(held_out).sum() == len(held_out)
    assert summary["between_sites"]["n_sites"] == 9
    summary = run("screen", PAST.assign(hospital="North"), *ASKED, "--site", "hospital")
    assert not summary["guaranteed"] and "one site" in summary["message"]


@pytest.mark.parametrize("words", [[], ["--drop", "hospital"], ["--covariates", "albumin"]], ids=str)
def test_an_undeclared_site_is_offered_once_after_the_answer(words, capsys):
    summary = run("calibrate", PAST, *ASKED, *words)
    printed = capsys.readouterr().out
    assert printed.startswith(summary["message"]) and printed.count("--site hospital") == 1


def test_labels_come_from_the_file_and_then_from_the_flag():
    PAST.to_stata("past.dta", variable_labels={"albumin": "Albumin (g/dL)", "ecog": "Status", "months": "Months"})
    X, y = sn.read_history("past.dta", time="months", event="died")
    in_python = sn.Screener(3, 0.15, labels={"ecog": "ECOG"}, **COX).fit_calibrate(X, y)
    expected = {"albumin": "Albumin (g/dL)", "ecog": "ECOG"}
    assert in_python.calibrated_rule().wording.labels == expected
    Path("labels.csv").write_text("Name;Label\nECOG;ECOG\nalbumen;Albumin\ndied;Death\n")
    assert main(["calibrate", "past.dta", *map(str, ASKED), "--labels", "labels.csv", "--no-report", "--out", "o"]) == 0
    assert sn.Screener.load("o/rule.zip").labels == expected
    (note,) = [note for note in json.loads(Path("o/summary.json").read_text())["notes"] if "labels.csv" in note]
    assert "'albumen'" in note and "died" not in note


def test_no_calculator_outlives_its_rule_and_no_file_of_the_users_is_touched(monkeypatch):
    monkeypatch.setattr("screening_nb.commands.screening.render_report", lambda *given, **more: None)
    run("screen", PAST, *ASKED, "--criteria", "albumin >= 3.8", report=True)
    assert {"calculator.html", "protocol.html", "explanation.csv"} < set(os.listdir("out"))
    selection, explanation = pd.read_csv("out/selection.csv"), pd.read_csv("out/explanation.csv")
    assert explanation.id.equals(selection.id) and (explanation.decision == "eligible").equals(selection.selected)

    Path("out/protocol.html").write_text("the trial's own")
    notes = " ".join(run("calibrate", PAST, *ASKED, "--model", "boosting", report=True)["notes"])
    assert sorted(os.listdir("out")) == ["protocol.html", "rule.zip", "summary.json"]
    assert Path("out/protocol.html").read_text() == "the trial's own" and "left as it is" in notes
    assert "--points" in notes


def test_validate_agrees_with_python_and_a_refuted_rule_is_an_answer(screener, rule):
    summary = run(f"validate {rule}", LATER.rename(columns=str.upper), *FOLLOW, "--site", "hospital")
    expected = screener.validate(LATER.iloc[:, :-2], (LATER.months, LATER.died), site="hospital")
    assert (summary["verdict"], summary["n_selected"]) == (expected.verdict, expected.n_selected)
    assert summary["upper"] == pytest.approx(expected.upper) and len(summary["sites"]) == 12

    worse = LATER[["albumin", "months", "died"]].assign(months=LATER.months.where(LATER.died == 0, LATER.months / 3))
    assert run(f"validate {rule}", worse, *FOLLOW, report=True)["verdict"] == "refuted"
    assert "Refuted" in Path("out/report.html").read_text()


def test_the_readers_doubts_stop_a_verdict_until_they_are_overruled(rule):
    safe = LATER[(LATER.died == 0) | (LATER.months > 3)]
    assert run(f"validate {rule}", safe, *FOLLOW)["verdict"] == "confirmed"
    blanked = LATER.assign(months=safe.months)
    summary = run(f"validate {rule}", blanked, *FOLLOW, "--drop-missing-outcomes")
    assert summary["verdict"] == "undecided" and "dropped" in summary["message"]

    worded = safe.assign(died=safe.died.map({0: "alive", 1: "dead"}))
    words = [*FOLLOW, "--event-value", "dead", "relapsed"]
    assert "'relapsed'" in run(f"validate {rule}", worded, *words)["message"]
    assert run(f"validate {rule}", worded, *words, "--trust", "died")["verdict"] == "confirmed"
    assert run(f"validate {rule}", PAST, *FOLLOW)["verdict"] == "undecided"  # the rule's own patients


@pytest.mark.parametrize("name", ["0.1.0/cox-ltt", "0.1.0/cox-conformal", "0.2.0/points", "0.2.0/nobody"])
def test_the_rules_of_earlier_releases_are_validated_and_monitored(name):
    path, (X, (days, died)) = Path(__file__).with_name("fixtures") / f"{name}.zip", released_patients(400, 21)
    Path("old.zip").write_bytes(path.read_bytes())
    table, words = X.assign(days=days, died=died).rename_axis("id"), ["--time", "days", "--event", "died"]
    summary, expected = run("validate old.zip", table, *words), sn.Screener.load(path).validate(X, (days, died))
    assert (summary["verdict"], summary["n_selected"]) == (expected.verdict, expected.n_selected)
    assert summary["upper"] == pytest.approx(expected.upper)
    assert run("monitor old.zip", table, *words, "--enrol", 400)["n_events"] == (died & (days <= 90)).sum()


@pytest.mark.parametrize("n", [1, 30])
def test_a_trial_that_has_just_begun(rule, n):
    begun = LATER[:n].assign(months=0, died=0, consent="2024-03-01")
    summary = run(f"monitor {rule}", begun, *FOLLOW, "--enrol", 120, "--enrolled-on", "consent")
    assert (summary["alarm"], summary["n_pending"], summary["warnings"]) == (False, n, [])
    assert run(f"validate {rule}", begun, *FOLLOW)["verdict"] == "undecided"


def test_the_alarm_follows_the_order_of_enrolment(screener, rule):
    first = pd.date_range("2024-01-10", periods=60).strftime("%d/%m/%Y")
    trial = pd.DataFrame({"consent": first, "months": [1.5] * 6 + [4.0] * 54, "died": [1] * 6 + [0] * 54})[::-1]
    words = [*FOLLOW, "--enrol", 120, "--false-alarm", 0.1]
    assert not run(f"monitor {rule}", trial, *words)["alarm"]
    summary = run(
        f"monitor {rule}", trial.assign(centre=["A", "B"] * 30), *words, "--enrolled-on", "consent", "--site", "centre"
    )
    boundary = screener.stopping_boundary(120, 0.1)
    assert summary["alarm_at"] == boundary.n_enrolled[boundary.events <= boundary.n_enrolled].iloc[0]
    assert summary["sites"] == [{"site": site, "n_enrolled": 30, "n_events": 3} for site in "AB"]


@pytest.mark.parametrize(
    ("command", "table", "words", "cause"),
    [
        ("validate", LATER.drop(columns="albumin"), [], "albumin"),
        ("validate", LATER, ["--where", "arm=A"], "'arm'"),
        ("validate", LATER.assign(hospital=LATER.hospital.mask(LATER.hospital == 3)), ["--site", "hospital"], "blank"),
        ("validate", LATER, ["--site", "died"], "--site"),
        ("validate", LATER.assign(months="2021-05-01", t0="2020-01-01"), ["--start", "t0"], "counts in months"),
        ("monitor", LATER, ["--enrol", 0], "--enrol"),
        ("monitor", LATER, ["--enrol", 50, "--false-alarm", 5], "--false-alarm"),
        ("monitor", LATER.assign(day=None), ["--enrol", 50, "--enrolled-on", "day"], "blank"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_one_message_and_no_output(rule, capsys, command, table, words, cause):
    assert status(f"{command} {rule}", table, *FOLLOW, *words) == 2
    error = capsys.readouterr().err
    assert cause in error and error.count("\n") == 1 and not Path("out").exists()


def test_the_demos_words_follow_the_verdict(screener):
    result = screener.validate(LATER[COVARIATES], (LATER.months, LATER.died))
    for verdict, words in {"confirmed": "test confirms", "refuted": "test refutes", "undecided": "neither"}.items():
        assert words in first_run._limits_explained(replace(result, verdict=verdict))[0]
    assert first_run._limits_explained(replace(result, obstacle="A slip.")) == []


def test_python_heeds_the_readers_doubts_and_its_drop_outs(screener):
    blanked = LATER.assign(months=LATER.months.where((LATER.died == 0) | (LATER.months > 3)))
    X, y = sn.read_history(blanked, time="months", event="died", drop_missing_outcomes=True, site="hospital")
    result = screener.validate(X.merge(X[[]], left_index=True, right_index=True), y)
    assert result.verdict == "undecided" and "dropped" in result.obstacle and len(result.sites) == 12
    trial = pd.DataFrame({"time": [1.0, 2.0], "event": [False, False], "dropout": [True, False]})
    assert (screener.monitor(trial).n_lost, screener.monitor(trial).n_pending) == (1, 1)
