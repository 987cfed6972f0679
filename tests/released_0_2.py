"""The settings for which the answers of release 0.2.0, in rule format 2, are frozen in `fixtures/0.2.0`.

Run with that release installed, this file writes the fixtures.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from conftest import patients
from released import COHORT, HISTORY

import screening_nb as sn

FOLDER = Path(__file__).with_name("fixtures") / "0.2.0"
WITH_STRANGERS = COHORT.assign(age=[640, *COHORT.age[1:]], stage=[*COHORT.stage[:-1], "IV"])
SMOOTH = {"survival_model": "additive", "censoring_model": "km"}
CASES = {
    "ensemble": {"time_unit": "days", "event_name": "death"},
    "additive-conformal": {"method": "conformal", **SMOOTH},
    "cox-high-risk": {"survival_model": "cox", "target": "high_risk", "horizon": 900, "alpha": 0.3},
    "forest-uniform": {"survival_model": "forest", "censoring_model": "km", "method": "uniform"},
    "boosting": {"survival_model": "boosting", "censoring_model": "km", "cross_fit": 2},
    "nobody": {"alpha": 0.005, **SMOOTH},
    "criteria": {"rank_by": sn.Criteria("age <= 65", "stage in I, II"), **SMOOTH},
    "score": {"rank_by": sn.Score("age"), **SMOOTH},
    "points": {"rank_by": sn.Points(4), **SMOOTH},
    "competing": SMOOTH,
    "population-dropout": {"dropout_ratio": 2, **SMOOTH},
}


def refitted(name):
    X, (time, event) = HISTORY
    y = (time, event, ~event & (np.arange(len(X)) % 3 == 0)) if name == "competing" else (time, event)
    others = patients(500, 12)[0]
    population = others.assign(age=others.age + 3) if name.startswith("population") else None
    spelt_out = {"horizon": 90, "alpha": 0.15, "survival_model": "ensemble", "censoring_model": "ensemble"}
    return sn.Screener(**spelt_out | {"cross_fit": "auto", "random_state": 3} | CASES[name]).fit_calibrate(
        X, y, population=population
    )


def facts(screener):
    """What a rule says besides its decisions."""
    plan = screener.plan(100)
    return {"share": plan.share.tolist(), "limit": plan.rate_limit.tolist(), "tipping": screener.tipping_point()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", sn.ScreeningWarning)
    screeners = {name: refitted(name) for name in CASES}
    for name, screener in screeners.items():
        screener.save(FOLDER / f"{name}.zip")
    decisions = {name: screener.select(WITH_STRANGERS).to_frame() for name, screener in screeners.items()}
    pd.concat(decisions, names=["case", "id"]).to_csv(FOLDER / "decisions.csv", float_format="%.12g")
    (FOLDER / "facts.json").write_text(json.dumps({name: facts(screener) for name, screener in screeners.items()}))
