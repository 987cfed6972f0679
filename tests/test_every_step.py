"""Each part of a promise, at each later step, in Python and on the command line: given, forgotten and changed.

Where a part is given, the answer is plain. Otherwise the answer is the same, or it names the part. A new field of
`Promise` fails here until it has a case, which every step must then pass.
"""

import json
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cache
from inspect import signature

import numpy as np
import pandas as pd
import pytest

import screening_nb as sn
from screening_nb.commands.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
CHEAP = {"survival_model": "cox", "censoring_model": "km"}
STEPS, TRIAL_STEPS = ("validate", "recalibrate", "monitor", "conclude"), ("monitor", "conclude")


def people(n, seed):
    """Men and renal cancers do worse. Follow-up is in months, and everyone is followed for a year."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"patient_id": [f"S{seed}-{row}" for row in range(n)], "marker": rng.normal(size=n).round(2)})
    table["sex"], table["cancer"] = rng.choice(["F", "M"], n), rng.choice(["lung", "renal"], n)
    hazard = 0.008 * np.exp(table["marker"] + 0.8 * (table["sex"] == "M") + 0.8 * (table["cancer"] == "renal"))
    due, again, end = rng.exponential(1 / hazard), rng.exponential(0.9 / hazard), rng.uniform(13, 60, n)
    time, event = np.minimum(due, end).round(2) + 0.01, due <= end
    return table.assign(
        time=time,
        event=1 * event,
        status=np.where(event, rng.choice(["relapse", "dead"], n), "alive"),
        rtime=np.minimum(again, end).round(2) + 0.01,
        recur=1 * (again <= end),
        centre=[f"Hospital {seed}-{number}" for number in rng.integers(20, size=n)],
        wt=rng.choice([1.0, 3.0], n),
        seen=np.where(event, (0.9 * time).round(2), time),
    )


@dataclass(frozen=True)
class Given:
    """A file's columns and how it is read, with the step's own keywords."""

    columns: str = ""
    reading: dict = field(default_factory=dict)
    keywords: dict = field(default_factory=dict)
    edit: Callable = lambda table: table

    def table(self, everyone):
        outcome = ["status"] if self.reading.get("event") == "status" else ["event"]
        return self.edit(everyone[["patient_id", "marker", "time", *outcome, *self.columns.split()]])

    def read(self, table, **more):
        drop = {"drop": ["rtime", "recur"]} if "rtime" in table else {}
        return sn.read_history(table, **{"time": "time", "event": "event"} | self.reading | drop | more)


@dataclass(frozen=True)
class Case:
    given: Given
    forgotten: Given
    changed: Given
    named: str  # what an answer that differs must say
    history: Given | None = None  # if not as `given`
    rule: dict = field(default_factory=dict)
    always_said: tuple = ()  # the steps that cannot be given the part, and so say that their answer is narrower


def in_unit(factor, name="time"):
    return lambda table: table.assign(time=(table["time"] * factor).round(6)).rename(columns={"time": name})


def kinds(column, own, other):
    return Given(column, {"where": f"{column}={own}"}), Given(column), Given(column, {"where": f"{column}={other}"})


def with_column(column, keyword):
    return Given(column, {keyword: column}), Given(column), Given()


def by_status(**codes):
    return Given(reading={"event": "status", **codes})


DAYS, WEEKS = 365.25 / 12, 365.25 / 12 / 7
UNITS = (
    Given(keywords={"time_unit": "days"}, edit=in_unit(DAYS)),
    Given(edit=in_unit(DAYS)),
    Given(keywords={"time_unit": "weeks"}, edit=in_unit(WEEKS)),
)
ELSEWHERE = people(1500, 7).query("marker > -1")[["marker"]]
FIXED = {"horizon": 12, "alpha": 0.15, "target": "low_risk", "event_name": "death", "time_origin": "surgery"}
CASES = {
    "coverage": Case(*kinds("sex", "F", "M"), "sex"),
    "basket": Case(*kinds("cancer", "lung", "renal"), "cancer", history=Given("cancer")),
    "population": Case(
        Given(keywords={"population": ELSEWHERE}), Given(), Given(), "population", always_said=("validate",)
    ),
    "sites": Case(*with_column("centre", "site"), "other hospitals"),
    "weights": Case(*with_column("wt", "weight"), "weights"),
    "visits": Case(*with_column("seen", "last_clear"), "last clear visit"),
    "endpoint": Case(by_status(event_value=["relapse", "dead"]), by_status(), by_status(event_value="dead"), "relapse"),
    "competing": Case(
        by_status(event_value="relapse", competing_value="dead"),
        by_status(event_value="relapse"),
        by_status(event_value=["relapse", "dead"]),
        "competing|dead",
    ),
    "time_unit": Case(*UNITS, "unit", history=Given(), rule={"time_unit": "months"}),
    "shown_unit": Case(*UNITS, "unit", history=Given(reading={"time": "os_months"}, edit=in_unit(1, "os_months"))),
    "outcome": Case(
        Given("rtime recur", keywords={"outcomes": True}),
        Given("rtime recur"),
        Given(),
        "recurrence|rtime",
        rule={"also": [sn.Promise(12, 0.2, outcome="recurrence")]},
    ),
    "among": Case(
        Given("sex"),
        Given("sex"),
        Given("sex", edit=lambda table: table.drop(columns="sex")),
        "sex",
        rule={"also": [sn.Promise(12, 0.25, among="sex = M")]},
    ),
    "riskiest": Case(  # the rule's own scores find them, in whatever order the rows are
        Given(),
        Given(),
        Given(edit=lambda table: table[::-1]),
        "riskiest",
        rule={"also": [sn.Promise(12, 0.35, riskiest=0.2)]},
    ),
}


def further(table):
    return {
        "recurrence": sn.read_history(table[["patient_id", "marker", "rtime", "recur"]], time="rtime", event="recur")[1]
    }


@cache
def rule_of(part):
    case = CASES[part]
    past = case.history or case.given
    X, y = past.read(table := past.table(people(3000, 0)))
    if part == "basket":
        screener = sn.compare({"model": None}, X, y, horizons=12, alphas=0.15, within="cancer", **CHEAP)[0]
    else:
        more = {"outcomes": further(table)} if "outcomes" in past.keywords else past.keywords
        screener = sn.Screener(12, 0.15, **CHEAP, **case.rule).fit_calibrate(X, y, **more)
    return screener.design_trial(null=0.25)


@cache
def later_patients(part, is_trial):
    everyone = people(1600, 1)
    if not is_trial:
        return everyone
    as_if_covered = everyone.assign(**{"coverage": {"sex": "F"}, "basket": {"cancer": "lung"}}.get(part, {}))
    return everyone[rule_of(part).select(as_if_covered).selected][:240]


def in_python(screener, step, given, table):
    keywords = {
        name: value for name, value in given.keywords.items() if name in signature(getattr(screener, step)).parameters
    }
    keywords |= {"outcomes": further(table)} if "outcomes" in keywords else {}
    X, y = given.read(table)
    if step == "recalibrate":
        child = screener.recalibrate(X, y, **keywords)
        return {"promises": child.promise_table().to_dict("records"), "protocol": child.describe()}
    if step == "validate":
        return screener.validate(X, y, **keywords).summary()
    return getattr(screener, step)(y, X=X, **keywords, **{"trust": ["size"]} if step == "conclude" else {}).summary()


def by_command(screener, step, given, table):
    screener.save("rule.zip", overwrite=True)
    table.to_csv("later.csv", index=False)
    flags = {"time": "time", "event": "event"} | given.reading | given.keywords
    flags.pop("outcomes", None)  # a command reads the rule's own columns
    if flags.pop("population", None) is not None and step == "recalibrate":
        ELSEWHERE.to_csv(flags.setdefault("population", "elsewhere.csv"), index=False)
    if step == "conclude":
        flags = {name: value for name, value in flags.items() if name != "site"} | {"trust": "size"}
    words = [word for name, value in flags.items() for word in (f"--{name.replace('_', '-')}", *np.atleast_1d(value))]
    return main([step, "rule.zip", "later.csv", *words, "--no-report", "--out", "out", "--overwrite"])


def answer(part, step, way, state, capsys):
    """The figures, which are None if it gives none; and all that it says."""
    given = getattr(CASES[part], state)
    arguments = rule_of(part), step, given, given.table(later_patients(part, step in TRIAL_STEPS))
    if way == "python":
        try:
            with warnings.catch_warnings(action="ignore"):
                summary = in_python(*arguments)
        except sn.InputError as error:
            return None, str(error)
    elif by_command(*arguments) == 2:
        return None, " ".join(capsys.readouterr())
    else:
        with open("out/summary.json", encoding="utf-8") as file:
            summary = json.load(file)

    if step == "conclude":
        figures = [summary["n_enrolled"], summary["upper"]]
    else:
        names = ("n_events", "alarm") if step == "monitor" else ("n", "upper")
        figures = [row[name] for row in summary["promises"] for name in names] + [
            summary.get("n_enrolled", 0) * (step == "monitor")
        ]
    said = " ".join([summary.get("message", ""), summary.get("protocol", ""), *summary.get("warnings", ())])
    return None if any(pd.isna(figures)) else figures, said


def test_every_part_has_a_case():
    assert {part.name for part in fields(sn.Promise)} == {*FIXED, *CASES}


@pytest.mark.parametrize("way", ["python", "command"])
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("part", CASES)
def test_a_part_is_matched_applied_or_named(part, step, way, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    case, (figures, said) = CASES[part], answer(part, step, way, "given", capsys)
    assert figures is not None and not re.search("no guarantee|cannot test|Cannot tell", said), said
    assert step not in case.always_said or re.search(case.named, said)
    for state in ("forgotten", "changed"):
        now, says = answer(part, step, way, state, capsys)
        new_sentences = " ".join(set(says.split(". ")) - set(said.split(". ")))
        is_the_same = now is not None and now == pytest.approx(figures, rel=1e-4)
        assert is_the_same or re.search(case.named, new_sentences), (state, figures, now, says)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("part", FIXED)
def test_no_later_step_takes_another_question(part, step, capsys):
    assert part not in signature(getattr(sn.Screener, step)).parameters
    with pytest.raises(SystemExit):
        main([step, "rule.zip", "later.csv", "--time", "t", "--out", "out", f"--{part.replace('_', '-')}", "1"])
    assert "unrecognized" in capsys.readouterr().err


def test_a_recalibrated_and_a_loaded_rule_keep_the_question(tmp_path):
    screener = sn.Screener(**FIXED, **CHEAP).fit_calibrate(*Given().read(Given().table(people(1500, 0))))
    screener.recalibrate(*Given().read(Given().table(people(1500, 1)))).save(tmp_path / "rule.zip")
    assert {part: getattr(sn.Screener.load(tmp_path / "rule.zip"), part) for part in FIXED} == FIXED


HALF_READ = {"weight": "wt", "where": "sex=F"}
JOURNEYS = {
    "concat": lambda X, y: (pd.concat([X[700:], X[:700]]), pd.concat([y[700:], y[:700]])),
    "concat after a plain table": lambda X, y: (pd.concat([pd.DataFrame(X[:1].to_dict()), X[1:]]), y),
    "parquet": lambda X, y: (X.to_parquet("X"), y.to_parquet("y"), pd.read_parquet("X"), pd.read_parquet("y"))[2:],
    "a pair": lambda X, y: (X, (y["time"], y["event"])),
    "a pair of arrays": lambda X, y: (X, (y["time"].to_numpy(), y["event"].to_numpy())),
    "an array": lambda X, y: (X.to_numpy(), y),
}


@pytest.mark.parametrize("journey", JOURNEYS)
def test_a_declaration_survives_or_its_loss_is_an_error(journey, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = Given("wt sex", HALF_READ)
    X, y = JOURNEYS[journey](*given.read(given.table(people(3000, 0))))
    try:
        said = sn.Screener(12, 0.15, **CHEAP).fit_calibrate(X, y).describe()
    except sn.InputError as error:
        assert "pair" in journey and "weight" in str(error)
    else:
        assert "sample with weights" in said and "sex is F" in said


@pytest.mark.parametrize("retimed", [np.ceil, lambda time: time + 1, lambda time: time.round(1)], ids=range(3))
@pytest.mark.parametrize("is_coarse", [False, True])
def test_a_rule_knows_its_own_patients_when_their_times_are_shifted_or_rounded(retimed, is_coarse):
    table = Given("sex cancer").table(people(2000, 0))
    if is_coarse:
        table = table.assign(marker=table["marker"].round()).drop(columns="patient_id")
    screener = sn.Screener(12, 0.15, **CHEAP).fit_calibrate(*Given().read(table))
    X, y = Given().read(table.assign(time=retimed(table["time"])))
    assert screener.validate(X, y).obstacle is not None
    with pytest.warns(sn.ScreeningWarning, match="made the rule|helped to make|own patients"):
        screener.select(X).evaluate(y)
