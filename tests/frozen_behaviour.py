"""What release 0.4.0 answers, through `sn.` and the command line alone. `test_frozen_behaviour` holds us to it.

Run with that release installed, this file writes `fixtures/0.4.0/behaviour.json`, and any stored rule that is missing.
Sentences are not frozen: of a reason, only the columns that it names.
"""

import json
import re
import shlex
import shutil
import warnings
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from conftest import patients

import screening_nb as sn
from screening_nb.commands.cli import main

FOLDER = Path(__file__).resolve().with_name("fixtures") / "0.4.0"
EXPECTED = FOLDER / "behaviour.json"
COLUMNS = ("age", "stage", "marker", "sex", "arm")
COVARIATES = "--covariates age stage marker"
DIED = "--time days --event died"
PROMISE = "--horizon 90 --alpha 0.15 --model cox --censoring-model km --seed 3 --time-unit days --enrol 60"
DRAFT = "--criteria 'age <= 58' 'stage != III'"
CODES = "--time days --event status --event-value relapse death"

# For each kind of rule: how its follow-up is read, at every step, and what else makes it.
KINDS = {
    "model": (DIED, COVARIATES),
    "split-uniform": (DIED, f"{COVARIATES} --split --method uniform --alpha 0.2"),
    "high-risk": (DIED, f"{COVARIATES} --target high_risk --horizon 600 --alpha 0.4"),
    "criteria": (DIED, f"{COVARIATES} {DRAFT}"),
    "adjusted": (DIED, f"{COVARIATES} {DRAFT} --adjust age=50:75"),
    "score": (DIED, f"{COVARIATES} --score age --subgroups stage"),
    "points": (DIED, f"{COVARIATES} --points 3"),
    "nobody": (DIED, f"{COVARIATES} --alpha 0.005"),
    "weights": (f"{DIED} --weight stands_for", COVARIATES),
    "competing": ("--time days --event status --event-value relapse --competing-value death", COVARIATES),
    "filter": (f"{DIED} --where arm=control", f"{COVARIATES} sex"),
    "event-codes": (CODES, COVARIATES),
    "sites": (DIED, f"{COVARIATES} --site hospital"),
    "population": (DIED, f"{COVARIATES} --population younger.csv"),
    "conformal": (DIED, f"{COVARIATES} --method conformal"),
    "boosting": (DIED, f"{COVARIATES} --model boosting --split --alpha 0.2"),
}
STORED = ("filter", "event-codes", "sites", "population", "conformal", "boosting")
ONLY_STORED = ("boosting",)  # its trees differ between processors
ONLY_APPLIED = ("sites", "population", "nobody", "weights")
ONLY_PRESENT = {
    "most_overlap",  # read off a sketch, which since 0.4.0 leaves out the times
    "versions",
    "reading",
    "settings",
    "warnings",
    "notes",
    "overruled",
    "files",
    "parent",
    "outcome",
    "covariates",
}

RUNS = {
    "screen": f"screen history.csv {DIED} {COVARIATES} {PROMISE} --cohort cohort.csv --no-report",
    "screen-held-out": f"screen history.csv {DIED} {COVARIATES} {PROMISE} --score age --no-report",
    "compare": f"compare history.csv {DIED} {COVARIATES} {PROMISE} {DRAFT} --score age --save 0 --no-report",
    "no-such-column": f"calibrate history.csv --time weeks --event died {PROMISE}",
    "no-such-file": f"calibrate absent.csv {DIED} {PROMISE}",
    "codes-unexplained": f"calibrate history.csv --time days --event status {COVARIATES} {PROMISE}",
    "beyond-follow-up": f"calibrate history.csv {DIED} {COVARIATES} {PROMISE} --horizon 90000",
    "not-a-rule": "apply history.csv cohort.csv",
    "column-missing": f"apply {shlex.quote(str(FOLDER / 'event-codes.zip'))} ageless.csv",
    "refuted": f"validate {shlex.quote(str(FOLDER / 'event-codes.zip'))} worse.csv {CODES} --no-report",
    "alarm": f"monitor {shlex.quote(str(FOLDER / 'event-codes.zip'))} worse-trial.csv {CODES} --enrol 60 --no-report",
}
RANKINGS = {
    "model": None,
    "criteria": sn.Criteria("age <= 58", "stage != III"),
    "score": sn.Score("age"),
    "points": sn.Points(3),
}


def followed(n, seed, pace=1):
    """Patients as a file holds them. At a `pace` of 8, their events come eight times as soon."""
    X, (time, event) = patients(n, seed)
    row = np.arange(n)
    table = X.round(2).assign(sex="F", arm=np.where(row % 4, "control", "treated"), stands_for=1 + row % 3)
    table["hospital"] = [f"H{number % 15:02}" for number in row]
    table["days"] = np.where(event, time // pace, time) + 1
    table["died"] = event * 1
    table["status"] = np.where(event, np.where(row % 5, "relapse", "death"), "alive")
    return table.rename_axis("patient_id")


def candidates():
    """New patients, of whom the first five are unlike the past ones in one column each."""
    cohort = followed(60, 42)[list(COLUMNS)].assign(arm="control")
    odd = [("age", 640), ("age", np.nan), ("stage", "IV"), ("sex", "M"), ("arm", "treated")]
    for patient, (column, value) in zip(cohort.index, odd, strict=False):
        cohort.loc[patient, column] = value
    return cohort


def write_inputs():
    """The files that the commands read, in the current folder."""
    worse, others = followed(700, 43, pace=8), followed(900, 44)
    tables = {
        "history": followed(1000, 40),
        "later": followed(700, 41),
        "worse": worse,
        "worse-trial": worse.query("age < 58 and stage != 'III' and marker < 4").head(60),
        "younger": others.query("age < 60 or stands_for > 1")[["age", "stage", "marker"]],
        "cohort": candidates(),
        "ageless": candidates().drop(columns="age"),
    }
    for name, table in tables.items():
        table.to_csv(f"{name}.csv")


def facts(value, path=""):
    """Each key of a summary with its value, or with `...` if that is not frozen. Of a long list, the middle item."""
    key = path.rpartition("/")[2]
    if key in ONLY_PRESENT:
        return {path: "..."}
    if isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, list):
        parts = enumerate(value) if len(value) <= 4 else [(len(value) // 2, value[len(value) // 2])]
    elif isinstance(value, str):
        return {path: value if key in ("verdict", "target", "method") else "..."}
    else:
        return {path: float(f"{value:.7g}") if isinstance(value, float) else value}
    found = {path: "..."} if path and not value else {}
    for name, part in parts:
        found |= facts(part, f"{path}/{name}")
    return found


def decisions(selection, explanation):
    """A letter for each patient; the scores' mean; and the columns that the first patients' reasons name."""
    withheld = selection.get("withheld", pd.Series(index=selection.index)).notna()
    named = [" ".join(name for name in COLUMNS if re.search(rf"\b{name}\b", text)) for text in explanation.reason[:12]]
    return {
        "decisions": "".join(np.where(withheld, "?", np.where(selection.selected, "+", "-"))),
        "kinds of decision": sorted(set(explanation.decision)),
        "mean score": float(f"{selection.score[~withheld].mean():.7g}"),
        "reasons": named,
    }


def run(command, out):
    """What one command leaves: its exit status, files, CSV columns, summary and decisions."""
    out = Path(out)
    try:
        status = main([*shlex.split(command), "--out", str(out)])
    except SystemExit as stop:
        status = stop.code
    seen = {"status": status} | {f"file {path.relative_to(out).as_posix()}": "..." for path in sorted(out.rglob("*"))}
    tables = {path.stem: pd.read_csv(path) for path in sorted(out.glob("*.csv"))}
    seen |= {f"columns of {name}": list(table) for name, table in tables.items()}
    if (out / "summary.json").exists():
        seen |= facts(json.loads((out / "summary.json").read_text(encoding="utf-8")))
    if "explanation" in tables and len(tables["explanation"]):
        seen |= decisions(tables["selection"], tables["explanation"])
    return seen


def calibrate(kind, out):
    reading, making = KINDS[kind]
    return run(f"calibrate history.csv {reading} {PROMISE} {making} --no-report", out)


def life_of(kind):
    """Each command on one kind of rule. Those after the first take the stored rule, if there is one."""
    steps = {} if kind in ONLY_STORED else {"calibrate": calibrate(kind, kind)}
    path = FOLDER / f"{kind}.zip" if kind in STORED else Path(kind, "rule.zip")
    rule, reading = shlex.quote(str(path)), KINDS[kind][0]
    steps["apply"] = run(f"apply {rule} cohort.csv --enrol 60", f"{kind}-apply")
    if kind in ONLY_APPLIED:
        return steps
    for command in ("validate", "recalibrate"):
        steps[command] = run(f"{command} {rule} later.csv {reading} --no-report", f"{kind}-{command}")
    later = pd.read_csv("later.csv", index_col=0).query("arm == 'control'")
    eligible = sn.Screener.load(path).select(later[list(COLUMNS)]).selected
    later[np.asarray(eligible)].head(50).to_csv(f"{kind}-trial.csv")
    steps["monitor"] = run(f"monitor {rule} {kind}-trial.csv {reading} --enrol 60 --no-report", f"{kind}-monitor")
    return steps


def pair(name):
    return sn.read_history(f"{name}.csv", time="days", event="died", covariates=["age", "stage", "marker"])


def in_python(ranking):
    """The same steps through `sn.`, for one ranking."""
    models = {"survival_model": "cox", "censoring_model": "km", "random_state": 3, "n_enrolled": 60}
    screener = sn.Screener(90, 0.15, rank_by=RANKINGS[ranking], **models).fit_calibrate(*pair("history"))
    X, y = pair("later")
    X.join(pd.read_csv("later.csv", index_col=0)[["days", "died"]])[screener.select(X).selected].head(50).to_csv(
        "t.csv"
    )
    selections = {"select": screener, "recalibrate": screener.recalibrate(X, y)}
    selections = {step: rule.select(candidates()) for step, rule in selections.items()}
    return {
        **{step: decisions(one.to_frame(), one.explain()) for step, one in selections.items()},
        "validate": facts(screener.validate(X, y).summary()),
        "monitor": facts(screener.monitor(pair("t")[1], 60).summary()),
        "plan": facts(screener.plan(60).to_dict("records")),
    }


def printed_fingerprint(path):
    """The fingerprint that a rule's text for the protocol shows."""
    sn.write_protocol(sn.Screener.load(path), page := Path(f"{path.stem}.html"))
    return re.search(r"Fingerprint of the rule: ([\w-]+)", page.read_text(encoding="utf-8"))[1]


def observe(case):
    """The facts of one of the `CASES`, step by step."""
    group, name = case.split(" ")
    if group == "commands":
        return life_of(name)
    return in_python(name) if group == "python" else {name: run(RUNS[name], name)}


CASES = [
    f"{group} {name}" for group, names in {"commands": KINDS, "run": RUNS, "python": RANKINGS}.items() for name in names
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", sn.ScreeningWarning)
    prints = json.loads((FOLDER.parent / "fingerprints.json").read_text())
    with TemporaryDirectory() as scratch, chdir(scratch):
        write_inputs()
        for kind in STORED:
            if not (stored := FOLDER / f"{kind}.zip").exists():
                calibrate(kind, f"stored-{kind}")
                shutil.copyfile(f"stored-{kind}/rule.zip", stored)
            prints[f"{FOLDER.name}/{stored.name}"] = printed_fingerprint(stored)
        lines = [f"{json.dumps(case)}:{json.dumps(observe(case), separators=(',', ':'))}" for case in CASES]
    EXPECTED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (FOLDER.parent / "fingerprints.json").write_text(json.dumps(prints, indent=1) + "\n")
