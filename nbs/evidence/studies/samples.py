"""Weighted samples, and events found at visits.

Each replicate draws a cohort with a known truth, and the default `Screener` is run on it as it is and as a study would
have recorded it. Where the risk is `flat`, every patient is just over the limit, so any selection is wrong.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from screening_nb.core.curves import Floats
from screening_nb.core.errors import ScreeningWarning
from screening_nb.core.outcomes import check_outcomes
from screening_nb.estimators.risk import unwanted
from screening_nb.examples import survset_table
from screening_nb.screener import Screener
from screening_nb.simulation.populations import at_visits, marker_patients
from screening_nb.validation.rate_limits import rate_by

_HORIZON, _LATER, _BLOCK = 180, 4000, 10


@dataclass(frozen=True)
class SampledStudy:
    """A law of patients, and how a study records them."""

    design: str  # "case-cohort", "survey", or the days between visits
    n: int  # in the cohort
    target: str = "low_risk"
    flat: bool = False
    replicates: int = 200

    @property
    def alpha(self) -> float:
        """The limit."""
        return 0.1 if self.target == "low_risk" else 0.5

    def patients(self, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, Floats]:
        """The covariates, and the cumulative hazard by the horizon."""
        X, hazard = marker_patients(n, rng)
        if self.flat:
            return X, np.full(n, -np.log1p(-unwanted(np.array(1.05 * self.alpha), self.target)))
        return X, hazard

    def histories(self, rng: np.random.Generator) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
        """Each arm's `X` and `y`, from one cohort."""
        X, hazard = self.patients(self.n, rng)
        due, end = _HORIZON * rng.exponential(size=self.n) / hazard, _HORIZON * rng.uniform(0.6, 2.5, self.n)
        y = pd.DataFrame({"time": np.minimum(due, end), "event": due <= end})
        if self.design.isdigit():
            found = at_visits(due, end, int(self.design), rng)
            yield "exact times", X, y
            yield "undeclared", X, found[["time", "event"]]
            yield "declared", X, found
            return
        by_marker = np.select([X["marker"] > 0.5, X["marker"] > -0.5], [0.8, 0.3], 0.1)
        chance = np.where(y["event"], 1, 0.15) if self.design == "case-cohort" else by_marker
        drawn = rng.random(self.n) < chance
        if not self.flat:
            yield "undeclared", X[drawn], y[drawn]
        yield "declared", X[drawn], y.assign(weight=1 / chance)[drawn]


SAMPLED_STUDIES = {
    "case-cohort": SampledStudy("case-cohort", 4000),
    "case-cohort, just unsafe": SampledStudy("case-cohort", 3000, flat=True),
    "case-cohort, high risk": SampledStudy("case-cohort", 4000, "high_risk"),
    "case-cohort, high risk, just unsafe": SampledStudy("case-cohort", 1500, "high_risk", flat=True),
    "survey": SampledStudy("survey", 3000),
    "survey, just unsafe": SampledStudy("survey", 3000, flat=True),
    "visits every 56 days": SampledStudy("56", 1500, replicates=100),
    "visits every 120 days": SampledStudy("120", 1500, replicates=100),
    "visits every 120 days, high risk": SampledStudy("120", 1500, "high_risk", replicates=100),
}


_WILMS_HORIZON, _WILMS_DRAWS = 1095, 30


def _wilms(draw: int) -> Iterator[dict[str, Any]]:
    """A rule from a case-cohort sample of the National Wilms Tumor Study, judged by the whole cohort.

    The first draw uses the subcohort that is marked in the data, and the others draw their own.
    """
    table = survset_table("nwtco")
    X, y = table[["age", "stage", "histol"]], table[["time", "event"]]
    marked = table["in_subcohort"].astype(str).str.lower().isin(["true", "1"]).to_numpy()
    subcohort = np.random.default_rng(draw).permutation(marked) if draw else marked
    drawn, weight = subcohort | (y["event"] == 1), np.where(y["event"] == 1, 1, 1 / marked.mean())
    arms = {"undeclared": (X[drawn], y[drawn]), "declared": (X[drawn], y.assign(weight=weight)[drawn])}
    for arm, history in (arms | ({} if draw else {"whole cohort": (X, y)})).items():
        selected = Screener(_WILMS_HORIZON, 0.1).fit_calibrate(*history).select(X).selected
        rate = rate_by(check_outcomes(y["time"], y["event"])[selected], _WILMS_HORIZON)[0] if selected.any() else 0.0
        name = "nwtco, other subcohorts" if draw else "nwtco"
        yield {"scenario": name, "arm": arm, "alpha": 0.1, "share": selected.mean(), "rate": rate}


def _simulated(name: str, replicate: int) -> Iterator[dict[str, Any]]:
    study, rng = SAMPLED_STUDIES[name], np.random.default_rng([crc32(name.encode()), replicate])
    later, hazard = study.patients(_LATER, rng)
    risk = unwanted(-np.expm1(-hazard), study.target)
    for arm, X, y in study.histories(rng):
        selected = Screener(_HORIZON, study.alpha, target=study.target).fit_calibrate(X, y).select(later).selected
        rate = risk[selected].mean() if selected.any() else 0.0
        yield {"scenario": name, "arm": arm, "alpha": study.alpha, "share": selected.mean(), "rate": rate}


def run_samples(_: None, task: tuple[str, int, int]) -> pd.DataFrame:
    """The replicates of a scenario from one number up to another: a row for each arm."""
    name, first, stop = task
    with warnings.catch_warnings(action="ignore", category=ScreeningWarning):
        runs = (_wilms(one) if name == "nwtco" else _simulated(name, one) for one in range(first, stop))
        rows = pd.DataFrame([row for run in runs for row in run])
    return rows.assign(fails=rows["rate"] > rows["alpha"])


def sample_tasks() -> list[tuple[str, int, int]]:
    """The scenarios in blocks of replicates."""
    sizes = {name: study.replicates for name, study in SAMPLED_STUDIES.items()} | {"nwtco": _WILMS_DRAWS}
    return [(name, first, first + _BLOCK) for name, size in sizes.items() for first in range(0, size, _BLOCK)]
