"""The settings for which the answers of release 0.3.0, in rule format 3, are frozen in `fixtures/0.3.0`.

Run with that release installed, this file writes the fixtures, and the fingerprints of all rules up to it.
"""

import json
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from conftest import patients
from released_0_2 import SMOOTH, WITH_STRANGERS, facts

import screening_nb as sn
from screening_nb.storage.rule_file import read_rule, rule_fingerprint

FIXTURES = Path(__file__).with_name("fixtures")
FOLDER = FIXTURES / "0.3.0"
COHORT = WITH_STRANGERS.assign(era="early", part="development", marker=WITH_STRANGERS.marker.round(2))
CASES = {
    "ensemble-from-files": {"time_unit": "days", "labels": {"age": "Age (years)"}},
    "criteria": {"rank_by": sn.Criteria("age <= 65", "stage != III", "marker < 6"), **SMOOTH},
    "staged-score": {"rank_by": sn.Score("stage", order=["I", "II", "III"]), "alpha": 0.2, **SMOOTH},
    "points": {"rank_by": sn.Points(4), **SMOOTH},
    "sites": SMOOTH,
    "dropouts": {"dropout_ratio": 2, **SMOOTH},
    "unfollowed": SMOOTH,
    "unlike-sites": {"alpha": 0.03, **SMOOTH},
    "nobody": {"alpha": 0.005, "horizon": 1200, **SMOOTH},
}


def history(name):
    """`X` and `y`, read from a file that uses what the case is about."""
    X, (time, event) = patients(900, 30)
    row, more = np.arange(len(X)), {}
    table = X.round(2).assign(days=time, status=np.where(event, "dead", np.where(row % 5, "alive", "lost")))
    with TemporaryDirectory() as folder:
        if name == "ensemble-from-files":
            table.pop("marker").to_csv(Path(folder, "labs.csv"), index_label="patient_id")
            table = table.assign(part=np.where(row % 9, "development", "test"), entered=np.minimum(row % 50 == 1, time))
            more = {"join": Path(folder, "labs.csv"), "where": "part=development", "entry": "entered"}
        if name == "sites":
            table, more = table.assign(hospital=[f"H{n % 14}" if n % 90 else "tiny" for n in row]), {"site": "hospital"}
        if name == "dropouts":
            more = {"dropout_value": "lost"}
        if name == "unlike-sites":
            table = table.assign(hospital=[f"H{n % 12}" for n in row], days=np.where(row % 12 < 3, time / 20, time))
            more = {"site": "hospital"}
        if name == "unfollowed":
            late = row % 6 == 0
            table.loc[late & (time > 60), ["days", "status"]] = [60, "alive"]
            table["era"] = np.where(late, "late", "early")
        table.to_csv(Path(folder, "history.csv"), index_label="patient_id")
        return sn.read_history(Path(folder, "history.csv"), time="days", event="status", event_value="dead", **more)


def refitted(name):
    return sn.Screener(**{"horizon": 90, "alpha": 0.15, "random_state": 3} | CASES[name]).fit_calibrate(*history(name))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sn.ScreeningWarning)
    screeners = {name: refitted(name) for name in CASES}
    for name, screener in screeners.items():
        screener.save(FOLDER / f"{name}.zip", overwrite=True)
    decisions = {name: screener.select(COHORT).to_frame() for name, screener in screeners.items()}
    pd.concat(decisions, names=["case", "id"]).to_csv(FOLDER / "decisions.csv", float_format="%.12g")
    (FOLDER / "facts.json").write_text(json.dumps({name: facts(screener) for name, screener in screeners.items()}))
    rules = sorted([*FIXTURES.glob("*.zip"), *FIXTURES.glob("0.[123].0/*.zip")])
    prints = {path.relative_to(FIXTURES).as_posix(): rule_fingerprint(read_rule(path)) for path in rules}
    (FIXTURES / "fingerprints.json").write_text(json.dumps(prints, indent=1) + "\n")
