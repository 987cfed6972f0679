"""The rules of release 0.4.0, in rule format 4, that are frozen in `fixtures/0.4.0`.

Run with that release installed, this file writes the fixtures, and adds their fingerprints to the earlier ones.
"""

import json
import warnings

import numpy as np
import pandas as pd
from conftest import patients
from released_0_2 import SMOOTH, facts
from released_0_3 import COHORT, FIXTURES

import screening_nb as sn
from screening_nb.storage.rule_file import rule_fingerprint

FOLDER = FIXTURES / "0.4.0"
SETTINGS = {"random_state": 3, "time_unit": "days", **SMOOTH}
DRAFT = sn.Criteria("age <= 55", "marker < 5", adjust={"age": (50, 75), "marker": (4, 9)})


def history(seed=30, **declared):
    """`X` and `y`, from a table with the columns that are `declared`."""
    X, (time, event) = patients(900, seed)
    spare = {"stands_for": 1 + np.arange(len(X)) % 3, "clear": np.where(event, 0.8 * time, time)}
    table = X.round(2).assign(days=time, died=event * 1, **{name: spare[name] for name in declared.values()})
    return sn.read_history(table, time="days", event="died", **declared)


def screener(**keywords):
    return sn.Screener(90, 0.15, **SETTINGS | keywords)


def compared(rules, alphas, **keywords):
    return sn.compare(rules, *history(), horizons=90, alphas=alphas, **SETTINGS, **keywords)


CASES = {
    "ensemble": lambda: screener(survival_model="ensemble", time_origin="first dose").fit_calibrate(*history()),
    "moved": lambda: screener(rank_by=DRAFT, n_enrolled=120).fit_calibrate(*history()),
    "subgroups": lambda: screener(subgroups=["stage", "age > 70"]).fit_calibrate(*history()),
    "weights": lambda: screener().fit_calibrate(*history(weight="stands_for")),
    "last-clear": lambda: screener().fit_calibrate(*history(last_clear="clear")),
    "one-of-four": lambda: compared({"card": sn.Points(4), "model": None}, [0.15, 0.2])[0],
    "basket": lambda: compared({"model": None}, 0.15, within="stage")[0],
    "recalibrated": lambda: screener(rank_by=DRAFT).fit_calibrate(*history()).recalibrate(*history(31)),
}


def freeze(cases, folder):
    """Store each rule, with its decisions, its figures and its fingerprint."""
    warnings.simplefilter("ignore", sn.ScreeningWarning)
    screeners = {name: make() for name, make in cases.items()}
    prints = json.loads((FIXTURES / "fingerprints.json").read_text())
    for name, made in screeners.items():
        made.save(folder / f"{name}.zip", overwrite=True)
        prints[f"{folder.name}/{name}.zip"] = rule_fingerprint(made.calibrated_rule())
    decisions = {name: made.select(COHORT).to_frame() for name, made in screeners.items()}
    pd.concat(decisions, names=["case", "id"]).to_csv(folder / "decisions.csv", float_format="%.12g")
    (folder / "facts.json").write_text(json.dumps({name: facts(made) for name, made in screeners.items()}))
    (FIXTURES / "fingerprints.json").write_text(json.dumps(prints, indent=1) + "\n")


if __name__ == "__main__":
    freeze(CASES, FOLDER)
