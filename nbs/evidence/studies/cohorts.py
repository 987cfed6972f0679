"""Real cohorts: how many patients are selected, how little that depends on luck, and what moving a draft gains.

A history of 1,500 is drawn from a cohort, and its rule is applied to everyone else. The four cohorts come from SurvSet
(Drysdale, 2022), less the columns that were recorded after entry or are another model's output.
"""

import warnings
from functools import cache
from itertools import product
from time import process_time
from typing import Any

import numpy as np
import pandas as pd

from screening_nb.commands.first_run import demo_screener
from screening_nb.commands.screening import example_history, hold_out_a_quarter
from screening_nb.core.curves import Bools, Floats, Ints
from screening_nb.core.errors import ScreeningWarning
from screening_nb.core.outcomes import Outcomes, check_outcomes
from screening_nb.examples import survset_table
from screening_nb.rankings.criteria import Criteria
from screening_nb.rankings.points import Points
from screening_nb.reading.declarations import as_pair
from screening_nb.screener import Screener
from screening_nb.selection import Selection
from screening_nb.validation.rate_limits import rate_by
from studies.scenarios import FOREST_SPLIT

# Each cohort's horizon, alpha, and the columns to leave out.
COHORTS = {
    "flchain": (3650, 0.1, "chapter sample_yr"),
    "rott2": (60, 0.15, ""),
    "support2": (30, 0.15, "sfdm2 dnr surv2m surv6m adlp adls num_co"),
    "rhc": (30, 0.2, "adld3p surv2md1"),
}
_ARMS: dict[str, dict[str, Any]] = {"default": {}, "forest, split": FOREST_SPLIT, "points": {"rank_by": Points(6)}}
_HISTORY, _DRAWS, _REPEATED_DRAWS, _SEEDS = 1500, 30, 3, 6


@cache
def load_cohort(name: str) -> tuple[pd.DataFrame, Outcomes]:
    """A cohort's baseline covariates and follow-up."""
    table = survset_table(name)
    X = table.drop(columns=["pid", "time", "event", *COHORTS[name][2].split()])
    return X, check_outcomes(table["time"], table["event"])


def _select(name: str, past: Ints, others: Ints, **keywords: Any) -> Selection:
    (X, outcomes), (horizon, alpha, _) = load_cohort(name), COHORTS[name]
    with warnings.catch_warnings(action="ignore", category=ScreeningWarning):
        screener = Screener(horizon, alpha, **keywords).fit_calibrate(X.iloc[past], outcomes[past])
        return screener.select(X.iloc[others])


def _hindsight(scores: Floats, outcomes: Outcomes, horizon: float, alpha: float) -> float:
    """The largest share of a ranking whose Kaplan-Meier rate is at most alpha."""
    best_first = np.argsort(-scores)
    for share in np.arange(100, 0, -1) / 100:
        if rate_by(outcomes[best_first[: round(share * len(scores))]], horizon)[0] <= alpha:
            return float(share)
    return 0.0


def _changing(name: str, past: Ints, others: Ints, keywords: dict[str, Any]) -> float:
    """The share of decisions that differ among six seeds, each with the history's rows in another order."""
    decisions: list[Bools] = []
    for seed in range(_SEEDS):
        reordered = np.random.default_rng(seed).permutation(past)
        decisions.append(_select(name, reordered, others, random_state=seed, **keywords).selected)
    return float(np.mean(np.any(decisions, axis=0) != np.all(decisions, axis=0)))


def run_cohort(_: None, task: tuple[str, int]) -> pd.DataFrame:
    """One history of a cohort: a row for each arm."""
    name, draw = task
    outcomes, (horizon, alpha, _left_out), rows = load_cohort(name)[1], COHORTS[name], []
    past, others = np.split(np.random.default_rng([draw, 7]).permutation(len(outcomes)), [_HISTORY])
    for label, keywords in _ARMS.items():
        selection = _select(name, past, others, random_state=draw, **keywords)
        row = {"cohort": name, "draw": draw, "arm": label, "alpha": alpha, "guaranteed": selection.guaranteed}
        row |= {"share": selection.selected.mean(), "withheld": len(selection.withheld) / len(others)}
        row["rate"] = selection.evaluate(outcomes[others])["event_rate"]
        if label == "default":
            row["hindsight"] = _hindsight(selection.scores, outcomes[others], horizon, alpha)
        if draw < _REPEATED_DRAWS:
            row["changing"] = _changing(name, past, others, keywords)
        rows.append(row)
    return pd.DataFrame(rows)


def cohort_tasks() -> list[tuple[str, int]]:
    """The whole study."""
    return list(product(COHORTS, range(_DRAWS)))


# Common clinical cut-offs, written before any was tried.
DRAFTS = {
    "flchain": ("age <= 65", "kappa <= 1.94", "lambda <= 2.63", "creatinine <= 1.5"),
    "rott2": ("nodes <= 0", "age <= 70", "progesterone >= 10", "estrogen >= 10"),
    "support2": ("age <= 75", "scoma <= 0", "meanbp >= 65", "crea <= 1.5", "sps <= 25"),
    "rhc": ("age <= 75", "scoma1 <= 0", "aps1 <= 60", "bili1 <= 2", "crea1 <= 2"),
}
_DRAFT_DRAWS = 10


def run_draft(_: None, task: tuple[str, int]) -> pd.DataFrame:
    """One history of a cohort: a row for the draft, for the moved draft, and for a card."""
    name, draw = task
    (X, outcomes), (horizon, alpha, _left_out), rows = load_cohort(name), COHORTS[name], []
    past, others = np.split(np.random.default_rng([draw, 7]).permutation(len(outcomes)), [_HISTORY])
    arms = {"draft": Criteria(*DRAFTS[name]), "moved": Criteria(*DRAFTS[name], adjust=True), "card": Points(6)}

    for arm, rank_by in arms.items():
        with warnings.catch_warnings(action="ignore", category=ScreeningWarning):
            start = process_time()
            screener = Screener(horizon, alpha, rank_by=rank_by).fit_calibrate(X.iloc[past], outcomes[past])
            seconds = process_time() - start
            selection = screener.select(X.iloc[others])
        found = selection.evaluate(outcomes[others])
        row = {"cohort": name, "draw": draw, "arm": arm, "alpha": alpha, "share": selection.selected.mean()}
        rows.append(row | {"rate": found["event_rate"], "seconds": seconds})
    return pd.DataFrame(rows)


def draft_tasks() -> list[tuple[str, int]]:
    """The whole study."""
    return list(product(DRAFTS, range(_DRAFT_DRAWS)))


SPLITS = range(100)  # the demo itself deals its patients with seed 0


def run_split(_: None, seed: int) -> pd.DataFrame:
    """The demo's result on one split, as one row."""
    X, y = as_pair(example_history("gbsg2"))
    past, new = hold_out_a_quarter(len(X), seed)
    with warnings.catch_warnings(action="ignore", category=ScreeningWarning):
        screener = demo_screener("gbsg2").fit_calibrate(X.iloc[past], y.iloc[past])
        guaranteed, result = screener.select(X.iloc[new]).guaranteed, screener.validate(X.iloc[new], y.iloc[new])
    row = {"seed": seed, "n_selected": result.n_selected, "share": result.n_selected / len(new), "rate": result.rate}
    limits = {"lower": result.lower, "upper": result.upper, "verdict": result.verdict}
    return pd.DataFrame([{**row, "guaranteed": guaranteed, **limits}])
