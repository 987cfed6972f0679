"""The methods one at a time, below the `Screener`: whether each is valid, and which defaults select the most.

A cell is a population, a number of patients and a pair of models. Each replicate calibrates every method, and computes
the true risk of its rule on a quasi-random sample of the population. The false discovery rate is the mean true risk of
those selected from a cohort of 1,000, or 0 if there are none.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self
from zlib import crc32

import numpy as np
import pandas as pd

from screening_nb.algorithms.thresholds import Starts, anchor_starts, ladder_starts, learned_start, select_by_mean_risk
from screening_nb.calibration.cut_offs import calibrate_cut_off, decide, walk_from
from screening_nb.calibration.fitting import Models, cross_fit_models, fit_models
from screening_nb.calibration.held_out import HeldOut
from screening_nb.calibration.settings import PAPER, SPLIT_SHARE, Settings
from screening_nb.core.curves import Floats
from screening_nb.core.outcomes import as_outcomes
from screening_nb.estimators.risk import SelectedSets, orient, unwanted
from screening_nb.models.catalogue import MODELS, fit_model
from screening_nb.rankings.model import predict_at
from screening_nb.simulation.populations import (
    HORIZON,
    KnownCensoring,
    KnownSurvival,
    Population,
    Truth,
    reference_patients,
)

_COHORT, _FOLDS = 1000, 5
_SHARES = (0.2, 0.35, 0.5, 0.65, 0.8)  # of a history that calibrates


class BoldCox:
    """A Cox model that cuts every hazard to a third: it learns the ranking, and is over-confident."""

    def fit(self, X: Any, y: Any) -> Self:
        self.cox = fit_model("cox", X, as_outcomes(y))
        return self

    def predict_curves(self, X: Any, times: Floats) -> Floats:
        return self.cox.predict_curves(X, times) ** (1 / 3)


@dataclass(frozen=True)
class Cell:
    """One setting of the study."""

    name: str
    population: Population
    n: int = 1000  # calibration patients for known models; all patients for fitted ones
    survival: str = "right"  # or "bold", "useless"; or fitted: "cox", "bold cox", "forest"
    censoring: str = "right"  # or "wrong"; for fitted cells, "km" in place of the survival model's family
    also_easy: bool = False  # also use the horizon at which the oracle selects 85%

    @property
    def fitted(self) -> bool:
        return self.survival.removeprefix("bold ") in MODELS

    @property
    def replicates(self) -> int:
        return 200 if self.survival == "forest" else 1000

    @property
    def meets_assumptions(self) -> bool:
        return self.population.censoring != "informative" and (self.censoring != "wrong" or self.survival == "right")


# "Just unsafe" gives everyone a risk of 1.05 alpha, so that every selection is a failure.
_HARD, _EASY, _UNSAFE = Population(0.5), Population(0.85), Population(flat=1.05)
_COVARIATE, _HIGH = replace(_EASY, censoring="covariate"), Population(0.5, target="high_risk")

CELLS = (
    *(Cell(f"{n:,} patients", _EASY, n) for n in (50, 100, 300, 1000, 5000)),
    *(Cell(f"just unsafe, {n:,} patients", _UNSAFE, n, "useless") for n in (50, 100, 300, 1000, 5000)),
    Cell("oracle selects half", _HARD),
    *(Cell(f"{kind} censoring", replace(_EASY, censoring=kind)) for kind in ("heavy", "covariate", "administrative")),
    Cell("follow-up stops at the horizon", replace(_EASY, censoring="trial", monthly=True)),
    Cell("monthly times, heavy censoring", replace(_EASY, censoring="heavy", monthly=True)),
    Cell("crossing hazards, heavy censoring", replace(_EASY, censoring="heavy", crossing=True)),
    Cell("just unsafe, heavy censoring", replace(_UNSAFE, censoring="heavy"), 300, "useless"),
    Cell("just unsafe, covariate censoring", replace(_UNSAFE, censoring="covariate"), 1000, "bold"),
    Cell("just unsafe, monthly, heavy", replace(_UNSAFE, censoring="heavy", monthly=True), 300, "useless"),
    Cell("all at twice alpha, heavy, 50 patients", Population(flat=2, censoring="heavy"), 50, "useless"),
    Cell("over-confident model", _COVARIATE, survival="bold"),
    Cell("useless model", _COVARIATE, survival="useless"),
    Cell("wrong censoring model", _COVARIATE, censoring="wrong"),
    Cell("just unsafe, wrong censoring model", replace(_UNSAFE, censoring="heavy"), censoring="wrong"),
    *(Cell(f"alpha {alpha}", replace(_EASY, alpha=alpha)) for alpha in (0.05, 0.2)),
    *(Cell(f"just unsafe, alpha {alpha}", replace(_UNSAFE, alpha=alpha), 300, "useless") for alpha in (0.05, 0.2)),
    Cell("high risk", _HIGH),
    Cell("high risk, heavy censoring, 100 patients", replace(_HIGH, oracle=0.85, censoring="heavy"), 100),
    Cell("high risk, just unsafe, heavy censoring", replace(_HIGH, flat=1.05, censoring="heavy"), 300, "useless"),
    Cell("informative censoring", replace(_HARD, censoring="informative")),
    Cell("both models wrong", replace(_HARD, censoring="heavy"), survival="bold", censoring="wrong"),
    Cell("Cox, 6,000 patients", _HARD, 6000, "cox", also_easy=True),
    Cell("Cox, 300 patients", _EASY, 300, "cox"),
    Cell("Cox, just unsafe", _UNSAFE, 1200, "cox"),
    Cell("Cox, just unsafe, heavy censoring, 300 patients", replace(_UNSAFE, censoring="heavy"), 300, "cox"),
    Cell("Cox, covariate censoring, monthly", replace(_COVARIATE, monthly=True), 1200, "cox"),
    Cell(
        "Cox, crossing hazards, administrative", replace(_EASY, crossing=True, censoring="administrative"), 1200, "cox"
    ),
    Cell("Cox, over-confident", _HARD, 1200, "bold cox"),
    *(
        Cell(f"Cox, alpha {alpha}, monthly", replace(_EASY, alpha=alpha, monthly=True), 1200, "cox")
        for alpha in (0.05, 0.2)
    ),
    Cell("Cox, high risk, monthly", replace(_HIGH, monthly=True), 1200, "cox"),
    Cell("forest, 6,000 patients", _HARD, 6000, "forest", "km", also_easy=True),
    Cell("forest, just unsafe", _UNSAFE, 600, "forest", "km"),
    Cell("forest, covariate censoring", _COVARIATE, 600, "forest"),
)


def _designs(cell: Cell, rng: np.random.Generator) -> Iterator[tuple[str, Models, HeldOut]]:
    """Known models calibrate on all the patients. Fitted ones use the paper's split, our split, and five folds."""
    population, seed = cell.population, int(rng.integers(2**31))
    X, outcomes = population.draw(cell.n, rng)
    if not cell.fitted:
        models = Models(KnownSurvival(population, cell.survival), KnownCensoring(population, cell.censoring))
        held_out = models.hold_out(X, outcomes)
        yield from (("paper", models, held_out), ("ours", models, held_out))
        return
    family = cell.survival.removeprefix("bold ")
    choices = (family if family == cell.survival else BoldCox()), "km" if cell.censoring == "km" else family
    for design, share in (("paper", 1 / 6), ("ours", SPLIT_SHARE)):
        cut = round(cell.n * share)
        models = fit_models(*choices, X[cut:], outcomes[cut:], seed)
        yield design, models, models.hold_out(X[:cut], outcomes[:cut])
    yield "cross-fit", *cross_fit_models(*choices, X, outcomes, _FOLDS, seed)


def _paper_settings(cell: Cell, rng: np.random.Generator) -> dict[str, Any]:
    population = cell.population
    if population.target == "high_risk":
        return {**PAPER, "gamma": "horizon"}
    if cell.fitted:
        return PAPER
    models = Models(KnownSurvival(population, cell.survival), KnownCensoring(population, cell.censoring))
    tuning = models.hold_out(*population.draw(1000, rng))
    return {**PAPER, "gamma": tuning.best_shift(Settings(HORIZON, population.alpha), 0)}


def run_block(_: None, task: tuple[Cell, int, int]) -> pd.DataFrame:
    """The replicates of a cell from one number up to another: a row for each horizon, design and method.

    The paper's conformal method is slow, so it runs with known models alone, in every fifth replicate. Its time
    shift is tuned on 1,000 further patients, once for each block of replicates.
    """
    cell, first, stop = task
    population, key, rows = cell.population, crc32(cell.name.encode()), []
    paper = _paper_settings(cell, np.random.default_rng([key, first, 1]))
    reference = reference_patients(12 if cell.fitted else 14, first)
    horizons = (HORIZON, population.horizon_for(0.85)) if cell.also_easy else (HORIZON,)
    for replicate in range(first, stop):
        rng = np.random.default_rng([key, replicate, 0])
        cohort = population.draw(_COHORT, rng)[0]
        for (design, models, held_out), horizon in product(_designs(cell, rng), horizons):
            base = Settings(horizon, population.alpha, target=population.target, **(paper if design == "paper" else {}))
            risks, cohort_risks = (unwanted(population.risk(X, horizon), base.target) for X in (reference, cohort))
            scores, cohort_scores = (predict_at(models.survival, X, horizon) for X in (reference, cohort))
            labels = {"cell": cell.name, "horizon": round(horizon, 2), "replicate": replicate, "design": design}
            oracle = select_by_mean_risk(cohort_risks, base.alpha).sum()
            skip_shift = design == "paper" and (cell.fitted or replicate % 5 > 0)
            for method in ("ltt", "uniform") if skip_shift else ("ltt", "uniform", "conformal"):
                rule = calibrate_cut_off(replace(base, method=method), held_out, models.pilot, replicate, exact=True)
                selected = decide(rule, models.survival, cohort, cohort_scores).selected
                fdp = cohort_risks[selected].mean() if selected.any() else 0.0
                admitted = (
                    np.empty(0) if rule.threshold is None else risks[orient(scores, base.target) >= rule.threshold]
                )
                risk = fdp if rule.threshold is None else np.mean(admitted) if len(admitted) else 0.0
                results = {"oracle": oracle, "yield": selected.sum(), "fdr": fdp, "exceeds": risk > base.alpha}
                rows.append({**labels, "method": method, **results})
    return pd.DataFrame(rows)


def validity_tasks() -> list[tuple[Cell, int, int]]:
    """The whole study in blocks of replicates."""
    sizes = {cell: 5 if cell.survival == "forest" else 50 for cell in CELLS}
    return [(cell, first, first + size) for cell, size in sizes.items() for first in range(0, cell.replicates, size)]


def summarize_validity(results: pd.DataFrame) -> pd.DataFrame:
    """Means over replicates, with Monte Carlo standard errors."""
    groups = results.astype({"exceeds": float}).groupby(["cell", "horizon", "design", "method"], sort=False)
    measures = groups[["yield", "fdr", "exceeds"]]
    summary = pd.concat([groups.size().rename("replicates"), groups.oracle.mean(), measures.mean()], axis=1)
    summary = summary.join(measures.sem().add_suffix("_se")).reset_index()
    facts = {cell.name: (cell.population.alpha, cell.fitted, cell.meets_assumptions) for cell in CELLS}
    return summary.join(
        pd.DataFrame.from_dict(facts, "index", columns=["alpha", "fitted", "meets_assumptions"]), on="cell"
    )


def start_designs(settings: Settings, calibration: HeldOut, pilot: HeldOut | None) -> dict[str, Starts]:
    """Every candidate design for these patients."""
    alpha, delta, evidence = settings.alpha, settings.delta, calibration.evidence(settings)
    designs = {
        "anchors": anchor_starts(alpha),
        "predicted": ladder_starts(evidence, alpha, delta, rungs=(1.0,)),
        "ladder": ladder_starts(evidence, alpha, delta),
        "long ladder": ladder_starts(evidence, alpha, delta, rungs=(0.5, 0.25, 0.25)),
    }
    if pilot is not None:
        sets = SelectedSets(pilot.evidence(settings))
        boundary = sets.thresholds[(sets.risk <= alpha).argmax()]
        surest = sets.thresholds[np.argmax((alpha - sets.risk) * np.sqrt(sets.count))]
        designs["pilot's boundary"] = Starts(np.array([boundary]), np.ones(1))
        designs["pilot's surest"] = Starts(np.array([surest]), np.ones(1))
        designs["learned"] = learned_start(sets.evidence, evidence.scores, alpha, delta)
    return designs


def run_design(truth: Truth, task: tuple[str, int, int]) -> pd.DataFrame:
    """One replicate for a model and a history size: a row for each share, horizon and start.

    The history is divided by each share, and walked from every kind of start. The last 1,000 patients are the cohort.
    """
    model, n, replicate = task
    rng = np.random.default_rng([n, replicate])
    outcomes, order = truth.draw(rng)[0], rng.permutation(len(truth.X))
    X, outcomes, cohort = truth.X.iloc[order[:n]], outcomes[order[:n]], order[-1000:]
    choices = BoldCox() if model == "bold cox" else model, "km"
    splits: dict[float, tuple[Models, HeldOut]] = {}
    for share in _SHARES:
        cut = round(n * share)
        models = fit_models(*choices, X.iloc[cut:], outcomes[cut:], replicate)
        splits[share] = models, models.hold_out(X.iloc[:cut], outcomes[:cut])
    if model != "forest":
        splits[1.0] = cross_fit_models(*choices, X, outcomes, 5, replicate)

    rows = []
    for (share, (models, held_out)), horizon in product(splits.items(), (2, 3)):
        settings, scores = Settings(horizon), predict_at(models.survival, truth.X.iloc[cohort], horizon)
        labels = {"model": model, "patients": n, "replicate": replicate, "share": share, "horizon": horizon}
        for start, starts in start_designs(settings, held_out, models.pilot).items():
            threshold = walk_from(starts, held_out.evidence(settings), settings).threshold
            assert threshold is not None
            rows.append({**labels, "start": start, "yield": int(np.sum(scores >= threshold))})
    return pd.DataFrame(rows)


def design_tasks() -> list[tuple[str, int, int]]:
    """The whole study: 30 replicates for each model and size."""
    return list(product(("cox", "bold cox", "forest"), (1500, 6000), range(30)))
