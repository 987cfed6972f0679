"""How far rounding moves the tables that were made without it.

The conformal arms of `defaults` and `coarse` were run with exact steps, which a rule now pools. The experiments'
boosting was run with XGBoost's own cuts, which are now rounded. This study repeats the first replicates of each.
"""

from dataclasses import replace
from pathlib import Path
from unittest.mock import patch
from zlib import crc32

import numpy as np
import pandas as pd

from screening_nb.estimators.risk import unwanted
from screening_nb.experiments.replicates import replicate_tasks, run_replicate
from screening_nb.experiments.study_file import fit_to_data, load_data, read_study
from studies.scenarios import COARSE, DEFAULTS, SCENARIOS, selections

_FOLDER = Path(__file__).parent
_HISTORIES = 3  # of each scenario


def _conformal(table: str, name: str, replicate: int) -> pd.DataFrame:
    """One history of a scenario, with exact and with pooled steps on the same fit."""
    scenario = SCENARIOS[name]
    draw = scenario.draw(np.random.default_rng([crc32(name.encode()), replicate]))
    both = dict.fromkeys(("then", "now"), scenario.arms["conformal"])
    arms = selections(replace(scenario, arms=both), draw, replicate)
    with patch("screening_nb.calibration.cut_offs.pooled", lambda exact, scores: exact):
        then = next(arms)[1].selected
    now, risk = next(arms)[1].selected, unwanted(draw.risk, scenario.target)
    rates = {f"rate_{when}": risk[one].mean() if one.any() else 0.0 for when, one in (("then", then), ("now", now))}
    row = {"table": table, "case": name, "replicate": replicate, "n_then": then.sum(), "n_now": now.sum()}
    return pd.DataFrame([row | {"n": len(risk), "alpha": scenario.alpha, **rates}])


def _boosting(table: str, replicate: int) -> pd.DataFrame:
    """One replicate of an experiment's boosting, beside its stored rows."""
    study = read_study(_FOLDER / f"experiments/{table}.yaml")
    data = load_data(study, _FOLDER)
    study = replace(fit_to_data(study, data.X), models=("boosting",))
    now = run_replicate(data, replicate_tasks(study)[replicate]).astype({"value": float})
    then = pd.read_csv(_FOLDER / f"results/{table}.csv.gz").astype({"value": float})
    both = then.merge(now, on=["model", "horizon", "method", "replicate", "value"], suffixes=("_then", "_now"))
    columns = {"method": "case", "replicate": "replicate", "n_selected_then": "n_then", "n_selected_now": "n_now"}
    return both[list(columns)].rename(columns=columns).assign(table=table, n=study.n_test)


def run_rounding(_: None, task: tuple[str, str, int]) -> pd.DataFrame:
    """The numbers selected then and now, in one replicate of a table's scenario or of its boosting."""
    table, case, replicate = task
    return _boosting(table, replicate) if case == "boosting" else _conformal(table, case, replicate)


def rounding_tasks() -> list[tuple[str, str, int]]:
    """The whole study."""
    scenarios = [("defaults", one.name) for one in DEFAULTS] + [("coarse", one.name) for one in COARSE]
    experiments = [path for path in sorted(_FOLDER.glob("experiments/*.yaml")) if "boosting" in read_study(path).models]
    conformal = [(*scenario, replicate) for scenario in scenarios for replicate in range(_HISTORIES)]
    return conformal + [(path.stem, "boosting", 0) for path in experiments]
