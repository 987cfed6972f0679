"""The same patients get the same answer by every way in, and honest ones draw no warning."""

import json
import os
import pickle
import signal
import subprocess
import sys
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import patients

import screening_nb as sn
from screening_nb.commands.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
QUICK = {"survival_model": "cox", "censoring_model": "km"}
FLAGS = ["--model", "cox", "--censoring-model", "km"]
MONTH = 365.25 / 12


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def registry(n, seed, hazard=0.12, ends=(4, 96)):
    """In months. The hazard is that of a year."""
    rng = np.random.default_rng(seed)
    marker, age, sex = rng.normal(size=n).round(2), rng.integers(40, 85, n), rng.choice(["F", "M"], n)
    due, end = 12 * rng.exponential(size=n) / (hazard * np.exp(marker + 0.02 * (age - 62))), rng.uniform(*ends, n)
    columns = {"patient_id": [f"S{seed}-{row}" for row in range(n)], "marker": marker, "age": age, "sex": sex}
    return pd.DataFrame(columns).assign(time=np.minimum(due, end).round(2), event=(due <= end) * 1)


def trial(seed, rate, n=100, span=30):
    """In the order of enrolment, with each patient's start."""
    rng = np.random.default_rng(seed)
    since, due = np.sort(rng.uniform(0.2, span, n))[::-1], rng.exponential(12 / -np.log1p(-rate), n)
    return pd.DataFrame({"time": np.minimum(due, since).round(2), "event": (due <= since) * 1}), since


def dated(table, since=None):
    """The follow-up as two dates."""
    since = np.full(len(table), 100.0) if since is None else since
    began = pd.Timestamp("2025-06-30") - pd.to_timedelta(np.round(since * MONTH), "D")
    return table.assign(began=began, time=began + pd.to_timedelta(np.ceil(table.time.to_numpy() * MONTH), "D"))


def read(source, **keywords):
    return sn.read_history(source, **{"time": "time", "event": "event"} | keywords)


PAST = registry(2000, 0)


@cache
def rule(**keywords):
    return sn.Screener(12, **{"time_unit": "months"} | QUICK | keywords).fit_calibrate(*read(PAST))


def command(*words):
    Path("out/summary.json").unlink(missing_ok=True)
    status = main([*map(str, words), "--out", "out", "--overwrite", "--no-report"])
    summary = json.loads(Path("out/summary.json").read_text()) if Path("out/summary.json").exists() else None
    assert status == (2 if summary is None or summary.get("alarm", False) is None else 0)
    return summary


def flags(reading):
    given = {"time": "time", "event": "event"} | reading
    pairs = ((f"--{name.replace('_', '-')}", value) for name, value in given.items())
    return [word for flag, value in pairs for word in ([flag] if value is True else [flag, value])]


def refused_or(call):
    try:
        return call()
    except sn.InputError:
        return None


def without_early_deaths(table):
    return table.assign(time=table.time.mask((table.event == 1) & (table.time < 12) & (table.index % 4 > 0)))


def with_the_true_time_apart(table):
    delay = np.random.default_rng(0).uniform(0, 18, len(table))
    return table.assign(relapse_month=table.time.where(table.event == 1), time=table.time + table.event * delay)


def in_days(table):
    return table.drop(columns="time").assign(os_days=np.ceil(table.time * MONTH))


def as_day_numbers(table):
    began = 43000 + np.arange(len(table)) % 900
    return table.assign(began=began, time=began + np.ceil(table.time * MONTH))


# What is done to a table, how it is then read, and words of the doubt: "" for none, and None for a refusal.
FAULTS = {
    "clean": (lambda table: table, {}, ""),
    "shuffled": (lambda table: table.sample(frac=1, random_state=0), {}, ""),
    "women only": (lambda table: table, {"where": "sex=F"}, ""),
    "converted but not renamed": (lambda table: table.rename(columns={"time": "days"}), {"time": "days"}, ""),
    "days by name": (in_days, {"time": "os_days"}, "seems to be in days"),
    "dates": (dated, {"start": "began"}, None),
    "dates as numbers": (as_day_numbers, {"start": "began"}, None),
    "deaths dropped": (without_early_deaths, {"drop_missing_outcomes": True}, "dropped for a missing outcome"),
    "the true time apart": (with_the_true_time_apart, {"drop": "relapse_month"}, "looks like the time of the event"),
    "a code for a time": (lambda table: table.assign(time=table.time.mask(table.index % 20 == 0, 999)), {}, "999"),
}


def same(answers, words):
    """`answers` hold each way's answer and warnings, or None for a refusal."""
    first, *others = (one and (one[0], {text.split(". ")[0] for text in one[1]}) for one in answers)  # causes alone
    assert all(other == first for other in others)
    assert (first is None) == (words is None)
    if first is not None:
        assert words in " ".join(answers[0][1]) and bool(first[1]) == bool(words)
    return first and first[0]


@pytest.mark.parametrize("fault", FAULTS)
def test_every_way_to_calibrate(fault):
    spoil, reading, words = FAULTS[fault]
    spoil(PAST).to_csv("past.csv", index=False)
    answers = []
    for source in ("past.csv", spoil(PAST)):
        screener = sn.Screener(12, time_unit="months", random_state=0, **QUICK)
        made = refused_or(lambda: screener.fit_calibrate(*read(source, **reading)).calibrated_rule())  # noqa: B023
        answers.append(made and (made.guaranteed, {finding.text for finding in made.standing}))
    summary = command("calibrate", "past.csv", *flags(reading), "--horizon", 12, "--time-unit", "months", *FLAGS)
    answers.append(summary and (summary["guaranteed"], set(summary["warnings"])))
    assert bool(same(answers, words)) == (words == "")


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("rank_by", [None, sn.Criteria("marker <= 0")], ids=["model", "criteria"])
def test_every_way_to_validate(fault, rank_by):
    spoil, reading, words = FAULTS[fault]
    later = spoil(registry(2500, 1, hazard=0.1))
    later.to_csv("later.csv", index=False)
    rule(rank_by=rank_by).save("rule.zip")
    kept = {name: value for name, value in reading.items() if name != "drop"}  # the command has no --drop
    answers = []
    for screener in (rule(rank_by=rank_by), sn.Screener.load("rule.zip")):
        for source, keywords in (("later.csv", reading), (later, kept)):
            result = refused_or(lambda: screener.validate(*read(source, **keywords)))  # noqa: B023
            answers.append(result and (result.verdict, set(result.warnings)))
    summary = command("validate", "rule.zip", "later.csv", *flags(kept))
    answers.append(summary and (summary["verdict"], set(summary["warnings"])))
    assert (same(answers, words) == "confirmed") == (words == "")


@pytest.mark.parametrize("fault", FAULTS)
def test_every_way_to_monitor(fault):
    spoil, reading, words = FAULTS[fault]
    reading = {name: value for name, value in reading.items() if name != "drop"}
    spoil(registry(300, 2, ends=(4, 40))).to_csv("trial.csv", index=False)
    rule().save("rule.zip")
    answers = []
    for screener in (rule(), sn.Screener.load("rule.zip")):
        y = read("trial.csv", follow_up_only=True, **reading)[1]
        status = refused_or(lambda: screener.monitor(y, 300))  # noqa: B023
        answers.append(status and (status.alarm_at, set(status.warnings)))
    summary = command("monitor", "rule.zip", "trial.csv", *flags(reading), "--enrol", 300)
    answers.append(summary and (summary["alarm_at"], set(summary["warnings"])))
    same(answers, words)


def test_converting_as_advised_ends_in_a_guarantee():
    months = sn.Screener(12, time_unit="months", **QUICK)
    X, y = read(dated(PAST), start="began")
    with pytest.raises(sn.InputError, match="in days, not months"):
        months.fit_calibrate(X, y)
    for converted in (y.time / MONTH, np.ceil(y.time / MONTH)):
        assert months.fit_calibrate(X, y.assign(time=converted)).select(X).guaranteed
        assert rule().monitor(y.assign(time=converted)[:100]).n_events == np.sum((y.event & (converted <= 12))[:100])
    days = in_days(PAST)
    assert "Divide it by 30.4375" in months.fit_calibrate(*read(days, time="os_days")).select(X).message
    assert months.fit_calibrate(*read(days.assign(os_days=days.os_days / 30.4375), time="os_days")).select(X).guaranteed


def test_a_rule_remembers_the_unit_that_its_history_showed():
    screener = sn.Screener(12, **QUICK).fit_calibrate(*read(PAST.rename(columns={"time": "months"}), time="months"))
    screener.save("rule.zip")
    result = sn.Screener.load("rule.zip").validate(*read(dated(registry(900, 1)), start="began"))
    assert "seems to be in days, but the horizon is in months" in result.obstacle
    assert "within 365 days" in sn.Screener(365, **QUICK).fit_calibrate(*read(dated(PAST), start="began")).describe()


@pytest.mark.parametrize("factor", [MONTH / 7, MONTH])
@pytest.mark.parametrize("seed", range(3))
def test_a_worse_cohort_in_a_shorter_unit_is_not_confirmed(factor, seed):
    later = registry(1500, 10 + seed, hazard=0.24)
    assert rule().validate(*read(later)).verdict == "refuted"
    assert rule().validate(*read(later.assign(time=later.time * factor))).verdict == "undecided"


@pytest.mark.parametrize("time_unit", ["months", None])
def test_a_trial_in_another_unit_is_doubted(time_unit):
    for seed in range(20):
        enrolled = trial(seed, 0.35)[0]
        for factor in (MONTH, 1 / 12):
            status = rule(time_unit=time_unit).monitor((enrolled.time * factor, enrolled.event))
            assert "Check that time is in" in " ".join(status.warnings)
            assert status.is_bad_news and status.message.startswith("Alarm" if status.alarm else "Cannot tell")


def test_a_trial_that_cannot_be_judged_can_be_once_the_advice_is_followed():
    enrolled = trial(0, 0.5)[0]
    enrolled.assign(time=enrolled.time * MONTH).to_csv("trial.csv", index=False)
    rule().save("rule.zip")
    look = command("monitor", "rule.zip", "trial.csv", *flags({}), "--enrol", 120)
    assert look["message"].startswith("Cannot tell") and "time is in months" in look["obstacle"]
    trusted = command("monitor", "rule.zip", "trial.csv", *flags({}), "--enrol", 120, "--trust", "time")
    assert trusted["message"].startswith("No alarm") and trusted["obstacle"] is None
    converted = rule().monitor((enrolled.time, enrolled.event))
    assert converted.alarm and converted.obstacle is None


def test_honest_trials_and_cohorts_hardly_ever_draw_a_warning():
    rng = np.random.default_rng(0)
    trials = (trial(seed, rng.uniform(0.02, 0.4), rng.integers(5, 200), rng.uniform(1, 60))[0] for seed in range(400))
    assert np.mean([bool(rule().monitor((one.time, one.event)).warnings) for one in trials]) <= 0.01
    for seed in range(30):
        later = registry(rng.integers(100, 1500), 100 + seed, rng.uniform(0.08, 0.2), (4, rng.uniform(20, 200)))
        assert rule().validate(*read(later)).warnings == ()


@pytest.mark.parametrize("pool", ["list", "concat", "columns", "command"])
def test_pooled_histories_keep_their_doubts_and_filters(pool):
    tables = [without_early_deaths(registry(1200, seed, 0.24)).assign(arm=["control", "x"] * 600) for seed in (1, 2)]
    reading = {"drop_missing_outcomes": True, "where": "arm=control"}
    screener = sn.Screener(12, **QUICK)
    if pool == "command":
        for name, table in zip("ab", tables, strict=True):
            table.to_csv(f"{name}.csv", index=False)
        command("calibrate", "a.csv", "b.csv", *flags(reading), "--horizon", 12, *FLAGS)
        screener = sn.Screener.load("out/rule.zip")
    elif pool == "list":
        screener.fit_calibrate(*read(tables, **reading))
    else:
        Xs, ys = zip(*(read(table, **reading) for table in tables), strict=True)
        y = pd.concat(ys) if pool == "concat" else tuple(pd.concat([y[name] for y in ys]) for name in ("time", "event"))
        screener.fit_calibrate(pd.concat(Xs), y)
    selection, source = screener.select(tables[0]), screener.calibrated_rule().source
    assert not selection.guaranteed and "dropped for a missing outcome" in selection.message
    assert (source.n_read, source.n_filtered) == (2400, 1200) and len(selection.withheld) >= 600


def test_pooling_clean_tables_gives_the_rule_of_one_table():
    north, south = PAST[:900].drop(columns="patient_id"), PAST[900:].drop(columns="patient_id")
    north.to_csv("north.csv", index=False, sep=";", decimal=",")
    south.rename(columns=str.upper).iloc[:, ::-1].to_parquet("south.parquet")
    whole = rule().select(PAST)
    for X, y in (read(["north.csv", "south.parquet"]), map(pd.concat, zip(read(north), read(south), strict=True))):
        selection = sn.Screener(12, **QUICK).fit_calibrate(X, y).select(PAST)
        assert selection.warnings == [] and selection.selected.tolist() == whole.selected.tolist()


def test_what_cannot_be_pooled_is_said():
    north, south = registry(900, 1), registry(900, 2)
    with pytest.raises(sn.InputError, match="'age' is not in 'table-2'"):
        read([north, south.drop(columns="age")])
    assert list(read([north, south.drop(columns="age")], drop="age")[0]) == ["marker", "sex"]
    with pytest.raises(sn.InputError, match="are the same"):
        read([north, north])
    with pytest.raises(sn.InputError, match="empty"):
        read([])
    tables = [north, south.assign(time=south.time * MONTH)]
    for X, y in (read(tables), map(pd.concat, zip(*map(read, tables), strict=True))):
        assert "different units of time" in sn.Screener(12, **QUICK).fit_calibrate(X, y).select(X).message
    X, y = map(pd.concat, zip(read(north[north.sex == "F"]), read(south), strict=True))
    assert "as one list" in " ".join(sn.Screener(12, **QUICK).fit_calibrate(X, y).select(X).warnings)


def test_the_account_survives_parquet_and_a_pickle():
    X, y = read(without_early_deaths(PAST), drop_missing_outcomes=True)
    y.to_parquet("y.parquet")
    for again in (pd.read_parquet("y.parquet"), pickle.loads(pickle.dumps(y))):
        assert not sn.Screener(12, **QUICK).fit_calibrate(X, again).select(X).guaranteed


OWN = {
    "the young": lambda: PAST[PAST.age < 60],
    "sorted": lambda: PAST.sort_values("time")[::3],
    "150 of them": lambda: PAST.sample(150, random_state=0),
    "among others": lambda: pd.concat([registry(1000, 5), PAST[:700]]).sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("part", OWN)
@pytest.mark.parametrize("keywords", [{}, {"cross_fit": None}, {"rank_by": sn.Criteria("marker <= 0")}], ids=str)
def test_a_loaded_rule_knows_a_part_of_its_own_patients(part, keywords):
    rule(**keywords).save("rule.zip")
    own = OWN[part]().drop(columns=["patient_id", *(["age", "sex"] if "rank_by" in keywords else [])])
    own.to_excel("own.xlsx", index=False)
    assert "its own patients" in sn.Screener.load("rule.zip").validate(*read(own)).obstacle
    assert "its own patients" in command("validate", "rule.zip", "own.xlsx", *flags({}))["message"]


def test_a_confirmation_says_where_overlap_cannot_be_ruled_out():
    assert "cannot rule out" not in rule().validate(*read(registry(2500, 1, 0.08))).message
    few = [rule().validate(*read(registry(60, seed, 0.02))) for seed in range(1, 21)]
    confirmed = [result for result in few if result.verdict == "confirmed"]
    assert 0.2 < np.mean([result.most_overlap for result in confirmed]) < 0.4  # 1.645 * 0.5 / sqrt(60) / 0.4 = 0.27
    assert all(("cannot rule out that up to" in one.message) == (one.most_overlap > 0.25) for one in confirmed)

    X, (time, event) = patients(1500, 77)
    old = sn.Screener.load(Path(__file__).with_name("fixtures") / "0.3.0" / "dropouts.zip").validate(
        X, (1.5 * time, event)
    )
    assert old.verdict == "confirmed" and "cannot rule out that some or all" in old.message


def test_trust_in_the_history_does_not_cover_later_patients():
    later = registry(1500, 3, hazard=0.3)
    X, y = later[["marker", "age", "sex"]], (later.time * MONTH, later.event)
    screener = sn.Screener(12, trust=["time"], **QUICK).fit_calibrate(*read(PAST))
    assert "give it again" in screener.validate(X, y).obstacle
    assert screener.validate(X, y, trust="time").obstacle is None
    assert (
        sn.Screener(12, **QUICK).fit_calibrate(*read(PAST)).set_params(trust=["time"]).validate(X, y).obstacle is None
    )


def test_one_file_in_two_parts():
    both = registry(3000, 4).assign(part=np.repeat(["development", "test"], 1500))
    card = sn.Screener(12, rank_by=sn.Score("marker"), **QUICK).fit_calibrate(*read(both, where="part=development"))
    result = card.validate(*read(both, where="part=test"))
    assert result.n_selected > 500 and result.obstacle is None
    assert "is tested on those whose part is test" in " ".join(result.notes)
    assert len(card.select(both).withheld) >= 1500

    card.set_params(trust=["part"]).fit_calibrate(*read(both, where="part=development"))
    sn.write_calculator(card, "calculator.html")
    assert len(card.select(both).withheld) < 30 and '"part"' not in Path("calculator.html").read_text()


def test_a_column_that_is_constant_in_a_subgroup_is_still_there():
    women = registry(1500, 9).query("sex == 'F'")
    X, y = read(women)
    assert "sex" not in X and rule().select(X).selected.tolist() == rule().select(women).selected.tolist()
    assert rule().validate(X.merge(X[[]], left_index=True, right_index=True), y).n_selected > 200


def test_start_dates_give_the_order_of_enrolment():
    days = sn.Screener(365, **QUICK).fit_calibrate(*read(dated(PAST), start="began"))
    n_alarms = 0
    for seed in range(30):
        enrolled = dated(*trial(seed, 0.05))
        by_status = enrolled.sort_values("event", ascending=False, kind="stable")
        status = days.monitor(read(by_status, start="began", follow_up_only=True)[1])
        in_order = days.monitor(read(enrolled, start="began", follow_up_only=True)[1])
        assert status.alarm_at == in_order.alarm_at and not status.warnings and "start dates" in status.message

        unordered = days.monitor(((by_status.time - by_status.began).dt.days, by_status.event))
        n_alarms += unordered.alarm
        assert "order of the rows" in unordered.message
        assert not unordered.alarm or "sorted by outcome" in unordered.warnings[0]
    assert n_alarms > 10


def test_screen_failures_are_not_silently_counted():
    died = np.arange(50) % 4 == 3
    dosed = pd.DataFrame({"time": np.where(died, 2 + np.arange(50) / 6, 30 - np.arange(50) / 4), "event": died})
    listed = pd.concat([dosed, pd.DataFrame({"time": 0.0, "event": False}, index=np.linspace(0, 49, 65))]).sort_index()
    status = rule().monitor(listed)
    assert not status.alarm and "Without them the count reaches the boundary" in status.warnings[0]
    assert status.message.startswith("Cannot tell")
    assert rule().monitor(dosed).alarm and not rule().monitor(dosed).warnings


def test_the_planned_size_is_saved_and_used():
    PAST.to_csv("past.csv", index=False)
    trial(0, 0.05, 40)[0].to_csv("trial.csv", index=False)
    rule().save("unplanned.zip")
    assert command("monitor", "unplanned.zip", "trial.csv", *flags({})) is None
    command("calibrate", "past.csv", *flags({}), "--horizon", 12, "--enrol", 80, *FLAGS)
    os.rename("out", "rule")
    planned = sn.Screener.load("rule/rule.zip")
    look = command("monitor", "rule/rule.zip", "trial.csv", *flags({}))
    assert (look["n_planned"], look["warnings"], len(planned.stopping_boundary())) == (80, [], 80)
    assert (
        "a trial of 80" in command("monitor", "rule/rule.zip", "trial.csv", *flags({}), "--enrol", 120)["warnings"][0]
    )
    for screener, size in ((planned, 80), (rule(), 120)):
        sn.write_protocol(screener, "protocol.html")
        assert f"boundary for {size} patients" in Path("protocol.html").read_text()
        assert screener.monitor(trial(0, 0.05, 40)[0]).n_planned == size


def test_a_folder_never_mixes_two_rules(capsys):
    PAST.to_csv("past.csv", index=False)
    rule().save("other.zip")
    command("calibrate", "past.csv", *flags({}), "--horizon", 12, "--score", "marker", *FLAGS)
    before = {path.name: path.read_bytes() for path in Path("out").iterdir()}
    assert main(["apply", "other.zip", "past.csv", "--out", "out", "--overwrite"]) == 2
    assert "of another rule" in capsys.readouterr().err
    assert before == {path.name: path.read_bytes() for path in Path("out").iterdir()}
    assert main(["apply", "out/rule.zip", "past.csv", "--out", "out", "--overwrite"]) == 0
    assert main(["apply", "out/rule.zip", "past.csv", "--out", "applied"]) == 0
    assert main(["validate", "other.zip", "past.csv", *flags({}), "--out", "applied", "--overwrite"]) == 2


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("ending", ["SIGTERM", "SIGKILL"])
def test_a_run_that_is_ended_leaves_no_patients_behind(ending):
    PAST.to_csv("past.csv", index=False)
    words = ["screen", "past.csv", *flags({}), "--horizon", "12", *FLAGS, "--out", "out"]
    stalled = (
        "import sys, time, pathlib; from screening_nb.commands import cli, screening;"
        "screening.render_report = lambda *a, **k: (pathlib.Path('drawing').touch(), time.sleep(60));"
        "sys.exit(cli.main(sys.argv[1:]))"
    )
    with subprocess.Popen([sys.executable, "-c", stalled, *words], stderr=subprocess.DEVNULL) as run:
        while run.poll() is None and not Path("drawing").exists():
            time.sleep(0.05)
        run.send_signal(getattr(signal, ending))
    left = [path for path in Path("out").rglob("*") if path.is_file()]
    assert Path("drawing").exists() and not any(b"S0-1" in path.read_bytes() for path in left)
    assert ending == "SIGKILL" or os.listdir("out") == []
    with warnings.catch_warnings(action="ignore"):
        assert main([*words, "--no-report"]) == 0
    assert not list(Path("out").glob(".*"))


@pytest.mark.parametrize(
    ("began", "ended", "days"),
    [
        (["2020-01-01"] * 2, ["2020-03-31 09:00", "2020-03-31"], [90, 90]),
        (["2020-01-01"] * 2, ["2020-03-31T23:30:00-05:00", "2020-03-31"], [90, 90]),
        (["2020-01-01 18:00"] * 2, ["2020-01-02 06:00", "2020-01-03 18:00"], [0.5, 2]),
        (["2020-01-01 18:00+01:00"] * 2, ["2020-01-02 05:00Z", "2020-01-03 17:00 UTC"], [0.5, 2]),
        ([43831, 43832], [43921.375, 43922], [90, 90]),
    ],
)
def test_hours_count_only_where_every_cell_has_one(began, ended, days):
    table = pd.DataFrame({"age": [50, 60], "began": began, "time": ended, "event": [1, 0]})
    assert read(table, start="began")[1].time.tolist() == days
