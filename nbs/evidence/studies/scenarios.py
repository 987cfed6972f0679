"""Simulated histories on which the `Screener` is run as a user would run it, with every model fitted.

A scenario draws a history, and 4,000 later patients whose true risks are known. Each of its arms is a set of `Screener`
keywords. An arm fails if the true mean risk of the later patients whom it selects is over alpha. Selecting nobody is no
failure, and a failure is silent if the selection still says that it is guaranteed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from screening_nb.algorithms.thresholds import select_by_mean_risk
from screening_nb.calibration.assembly import assemble
from screening_nb.calibration.past_patients import admit, without_unfollowed
from screening_nb.calibration.request import request_of
from screening_nb.calibration.training import train_and_hold_out
from screening_nb.core.curves import Floats
from screening_nb.core.outcomes import Outcomes
from screening_nb.estimators.risk import unwanted
from screening_nb.rankings.criteria import Criteria
from screening_nb.rankings.points import Points
from screening_nb.rankings.scorer import Score
from screening_nb.screener import Screener
from screening_nb.selection import Selection, apply_rule
from screening_nb.simulation.populations import (
    Population,
    Registry,
    Truth,
    flag_and_grade,
    graded,
    rounded_marker,
    simulated_cohort,
)
from screening_nb.simulation.running_example import Departures, Network

_LATER, _DESCRIBED, _BLOCK = 4000, 1000, 10


@dataclass(frozen=True, eq=False)
class Draw:
    """A history, and later patients with their true risks."""

    X: pd.DataFrame
    outcomes: Outcomes
    later: pd.DataFrame
    risk: Floats
    population: pd.DataFrame | None = None  # other patients like the later ones
    site: pd.Series | None = None


def _from_population(population: Population, n: int, rng: np.random.Generator) -> Draw:
    names = [f"x{number + 1}" for number in range(population.width)]
    (X, outcomes), later = population.draw(n, rng), population.draw(_LATER, rng)[0]
    return Draw(pd.DataFrame(X, columns=names), outcomes, pd.DataFrame(later, columns=names), population.risk(later, 3))


def _from_clinic(clinic: Departures, n: int, rng: np.random.Generator) -> Draw:
    X, later = clinic.covariates(n, rng), clinic.covariates(_LATER, rng, new=True)
    return Draw(X, clinic.follow(X, rng), later, clinic.risk(later), clinic.covariates(_DESCRIBED, rng, new=True))


def _from_network(network: Network, n: int, rng: np.random.Generator) -> Draw:
    (X, outcomes), later = network.history(n, rng), network.later(_LATER, rng)
    return Draw(
        X.drop(columns="hospital"), outcomes, later, network.risk(later), network.later(_DESCRIBED, rng), X["hospital"]
    )


def _from_registry(registry: Registry, n: int, target: str, rng: np.random.Generator) -> Draw:
    X, risk = registry.patients(n, target, rng)
    return Draw(X, registry.follow(risk, rng), *registry.patients(_LATER, target, rng))


@cache
def _papers_cohort(kind: str) -> Truth:
    truth = simulated_cohort(6000 + _LATER)
    above = (truth.X.lab_8 > truth.X.lab_8.median()).to_numpy()
    return truth.adversarial(above) if kind == "adversarial" else truth


def _from_papers_cohort(kind: str, n: int, horizon: float, rng: np.random.Generator) -> Draw:
    truth = _papers_cohort(kind)
    order = rng.permutation(len(truth.X))
    past, later = order[:n], order[-_LATER:]
    risk = 1 - truth.survival.at(horizon)[later]
    return Draw(truth.X.iloc[past], truth.draw(rng)[0][past], truth.X.iloc[later], risk)


# Besides the Screener's keywords, an arm may say population=True, to pass 1,000 new patients' covariates; site=True,
# to declare each patient's hospital; or competing=False, to enter the competing event as censoring.
_METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "uniform": {"method": "uniform"},
    "conformal": {"method": "conformal"},
}
FOREST_SPLIT: dict[str, Any] = {"survival_model": "forest", "censoring_model": "forest", "cross_fit": None}


@dataclass(frozen=True, eq=False)
class Scenario:
    """A law of patients, a history's size, and the ways of calibrating that are tried on it."""

    name: str
    law: Population | Departures | Network | Registry | str  # a word names the paper's cohort, plain or adversarial
    n: int
    arms: dict[str, dict[str, Any]] = field(default_factory=lambda: _METHODS)
    alpha: float = 0.1
    horizon: float = 3.0
    target: str = "low_risk"
    replicates: int = 200
    blank: float = 0.0  # the share of the first covariate that is not recorded

    def draw(self, rng: np.random.Generator) -> Draw:
        """One history and its later patients."""
        whole = self._whole(rng)
        if not self.blank:
            return whole
        first = whole.X.columns[0]
        X, later = (
            one.assign(**{first: one[first].mask(rng.random(len(one)) < self.blank)}) for one in (whole.X, whole.later)
        )
        return replace(whole, X=X, later=later)

    def _whole(self, rng: np.random.Generator) -> Draw:
        if isinstance(self.law, Population):
            return _from_population(replace(self.law, alpha=self.alpha, target=self.target), self.n, rng)
        if isinstance(self.law, Registry):
            return _from_registry(self.law, self.n, self.target, rng)
        if isinstance(self.law, Network):
            return _from_network(self.law, self.n, rng)
        if isinstance(self.law, Departures):
            return _from_clinic(self.law, self.n, rng)
        return _from_papers_cohort(self.law, self.n, self.horizon, rng)


# "Just unsafe" gives everyone a risk of 1.05 alpha, so that any selection is a failure. A fitted model then ranks by
# noise, and any trace of a patient's own outcome in their score would show.
_EASY, _UNSAFE = Population(0.85), Population(flat=1.05)
_BENT = Population(0.64, censoring="steep", bent=True)
_COMPARED = _METHODS | {"forest, split": FOREST_SPLIT}

DEFAULTS = (
    Scenario("300 patients", _EASY, 300),
    Scenario("oracle selects half", Population(0.5), 1500),
    Scenario("heavy censoring, monthly times", replace(_EASY, censoring="heavy", monthly=True), 1000),
    Scenario("crossing hazards", replace(_EASY, censoring="administrative", crossing=True), 1000),
    Scenario("bends and interactions; the sicker leave sooner", _BENT, 3000, _COMPARED),
    Scenario("the same with 800 patients", replace(_BENT, oracle=0.85), 800),
    Scenario("200 covariates, 300 patients", replace(_EASY, width=200), 300),
    Scenario("rare events: alpha 0.02", _EASY, 2500, alpha=0.02),
    Scenario("high risk", Population(0.5, censoring="covariate"), 1000, target="high_risk"),
    Scenario("just unsafe, 300 patients", _UNSAFE, 300, replicates=400),
    Scenario("just unsafe, 1,500 patients", _UNSAFE, 1500, replicates=400),
    Scenario("just unsafe, heavy censoring", replace(_UNSAFE, censoring="heavy"), 600, replicates=400),
    Scenario("just unsafe, bent censoring", replace(_UNSAFE, censoring="steep", bent=True), 1000),
    Scenario("just unsafe, 200 covariates", replace(_UNSAFE, width=200), 300),
    Scenario("just unsafe, rare events", _UNSAFE, 1500, alpha=0.02),
    Scenario("the paper's cohort", "plain", 6000, replicates=100),
    Scenario("the paper's adversarial cohort", "adversarial", 6000, horizon=2, replicates=100),
)


def _kinds(score: Score, *criteria: str) -> dict[str, dict[str, Any]]:
    return {"default": {}, "criteria": {"rank_by": Criteria(*criteria)}, "score": {"rank_by": score}}


_CARD = {"points": {"rank_by": Points(6)}}
_CLINIC_KINDS = _kinds(Score("albumin", higher_is_safer=True), "albumin >= 3.5", "ecog <= 1", "liver = 0")
_PLAIN_KINDS = _kinds(Score("x1"), "x1 <= 0.5", "-1 <= x2 <= 1")

RULES = (
    Scenario("the clinic", Departures(), 1500, _CLINIC_KINDS | _CARD, alpha=0.15),
    Scenario("rules, bends and interactions", replace(_BENT, oracle=0.85), 1000, _PLAIN_KINDS | _CARD),
    Scenario("rules, just unsafe", replace(_UNSAFE, width=20), 800, _PLAIN_KINDS | _CARD),
    Scenario("the clinic, criteria just unsafe", Departures(), 1500, _CLINIC_KINDS, alpha=0.095),
)


def _allowing(plain: dict[str, Any], **allowance: Any) -> dict[str, dict[str, Any]]:
    """The plain rule, which ignores a departure, and rules that allow for it, by the model and by a score."""
    by_score = {**allowance, "rank_by": Score("albumin", higher_is_safer=True)}
    return {"plain": plain, "allowed for": allowance, "allowed for, score": by_score}


_REWEIGHTED = _allowing({}, population=True)

ASSUMPTIONS = (
    Scenario("competing deaths", Departures(competing=0.15), 1500, _allowing({"competing": False})),
    Scenario("a sicker population", Departures(shift=1), 3000, _REWEIGHTED, alpha=0.15),
    Scenario("a sicker and older population", Departures(shift=0.5, spread=1.3, bend=0.5), 2000, _REWEIGHTED, 0.15),
    Scenario("the same population", Departures(), 3000, _REWEIGHTED, alpha=0.15),
    Scenario(
        "drop-out at three times the hazard", Departures(loss=0.12, ratio=3), 2000, _allowing({}, dropout_ratio=3), 0.15
    ),
    Scenario(
        "all three at once",
        Departures(competing=0.05, shift=0.5, loss=0.12, ratio=2),
        2000,
        _allowing({"competing": False}, population=True, dropout_ratio=2),
        alpha=0.15,
    ),
)


_COX = {"survival_model": "cox", "censoring_model": "km"}
_COARSE_ARMS = _METHODS | {f"{label}, Cox": arm | _COX for label, arm in _METHODS.items()}
_THREE_GRADES = [0.55, 0.3, 0.15], [0.01, 0.05, 0.62]
_REGISTRIES = {
    "2 groups": (graded([0.8, 0.2], [0.005, 0.53]), 3000),
    "3 grades": (graded(*_THREE_GRADES), 1500),
    "3 grades and a useless marker": (graded(*_THREE_GRADES, noise=1), 1500),
    "a flag and 4 grades": (flag_and_grade(), 1000),
    "a marker in half units": (rounded_marker(), 1000),
    "12 labels, 3 of them safe": (graded(1, [0.03] * 3 + [0.2] * 9, labelled=True), 1000),
    "12 labels, just unsafe": (graded([1] * 12, 0.105, labelled=True), 1000),
}
COARSE = tuple(
    Scenario(name + suffix, registry, n, _COARSE_ARMS, target=target, replicates=300 if "just unsafe" in name else 100)
    for name, (registry, n) in _REGISTRIES.items()
    for target, suffix in {"low_risk": "", "high_risk": "; high risk"}.items()
)


_BY_SITE: dict[str, dict[str, Any]] = {"by patient": {}, "by site": {"site": True}}
_SITE_KINDS = {
    "by site, uniform": {"site": True, "method": "uniform"},
    **{f"by site, {kind}": {"site": True, **_CLINIC_KINDS[kind]} for kind in ("criteria", "score")},
}
_QUICK: dict[str, Any] = {"survival_model": "additive", "censoring_model": "additive"}
_SITE_DESIGNS = {
    "by patient": _QUICK,
    "by site": _QUICK | {"site": True},
    "by site, split": _QUICK | {"site": True, "cross_fit": None},
    "by site, points": _QUICK | {"site": True, **_CARD["points"]},
}
_ALLOWED = _QUICK | {"population": True, "dropout_ratio": 2}
_ALL_AT_ONCE = Departures(competing=0.05, shift=0.5, loss=0.12, ratio=2)

SITES = (
    Scenario("10 hospitals", Network(10), 3000, _BY_SITE | _SITE_KINDS),
    Scenario("25 hospitals", Network(25), 3000, _BY_SITE | _SITE_KINDS),
    Scenario("10 hospitals that do not differ", Network(10, sd=0), 3000, _BY_SITE, replicates=50),
    Scenario("25 hospitals that do not differ", Network(25, sd=0), 3000, _BY_SITE, replicates=50),
    Scenario("25 hospitals of very unequal size", Network(25, size_sd=1), 3000, _SITE_DESIGNS, replicates=100),
    Scenario(
        "15 hospitals, with competing events, drop-out and a sicker population",
        Network(15, clinic=_ALL_AT_ONCE),
        3000,
        {"by patient": _ALLOWED, "by site": _ALLOWED | {"site": True}},
        alpha=0.15,
        replicates=100,
    ),
)


def _moving(*criteria: str, **keywords: Any) -> dict[str, dict[str, Any]]:
    both = {"draft": Criteria(*criteria), "moved": Criteria(*criteria, adjust=True)}
    return {arm: _COX | keywords | {"rank_by": rank_by} for arm, rank_by in both.items()}


_DRAFT, _LOOSE = ("albumin >= 3.8", "ecog <= 1", "age <= 70"), ("albumin >= 3", "ecog <= 2", "age <= 80")
_NOISE = tuple(f"marker_{number} <= 1" for number in (1, 2, 3))
_WITH_COX = {"censoring_model": "cox"}  # in the clinic, the sicker leave sooner
MOVED = (
    Scenario("a strict draft", Departures(), 1500, _moving(*_DRAFT, **_WITH_COX), 0.15),
    Scenario("a loose draft", Departures(), 1500, _moving(*_LOOSE, **_WITH_COX), 0.12),
    Scenario("three noise criteria", Departures(noise=3), 1500, _moving(*_DRAFT, *_NOISE, **_WITH_COX), 0.15),
    Scenario(
        "noise alone, just unsafe", replace(_UNSAFE, width=6), 800, _moving(*(f"x{k} <= 0.5" for k in range(1, 7)))
    ),
    Scenario("coarse columns", Departures(), 1500, _moving("ecog <= 0", "liver <= 0", **_WITH_COX), 0.15),
    Scenario("albumin blank in a fifth", Departures(), 1500, _moving(*_DRAFT, **_WITH_COX), 0.15, blank=0.2),
    Scenario("a draft with competing deaths", Departures(competing=0.15), 1500, _moving(*_DRAFT, **_WITH_COX), 0.12),
    Scenario("a draft at 15 hospitals", Network(15), 2000, _moving(*_DRAFT, site=True, **_WITH_COX), 0.15),
    Scenario("a draft for high risk", Population(0.5), 1000, _moving("x1 >= 0.5", "x2 >= -1"), target="high_risk"),
)


SCENARIOS = {scenario.name: scenario for scenario in (*DEFAULTS, *RULES, *ASSUMPTIONS, *COARSE, *SITES, *MOVED)}


def selections(scenario: Scenario, draw: Draw, seed: int) -> Iterator[tuple[str, Selection]]:
    """Each arm's selection among the later patients.

    The steps are those of `Screener.fit_calibrate`, but arms with the same models share one fit.
    """
    fits: dict[Any, Any] = {}
    for label, arm in scenario.arms.items():
        keywords = {"alpha": scenario.alpha, "target": scenario.target, "random_state": seed, **arm}
        population = draw.population if keywords.pop("population", False) else None
        site = draw.site if keywords.pop("site", False) else None
        competing = keywords.pop("competing", draw.outcomes.competing is not None)
        request = request_of(Screener(scenario.horizon, **keywords).get_params(deep=False))
        key = (request.choices, request.folds, competing, site is None)
        if key not in fits:
            y = draw.outcomes if competing else (draw.outcomes.time, draw.outcomes.event)
            history = admit(request, draw.X, y, site=site)
            history = without_unfollowed(history, scenario.horizon)
            fits[key] = history, *train_and_hold_out(request, history)
        history, trained, testing = fits[key]
        yield label, apply_rule(assemble(request, trained, history, testing, population), draw.later)


def run_scenario(_: None, task: tuple[str, int, int]) -> pd.DataFrame:
    """The replicates of a scenario from one number up to another: a row for each arm."""
    name, first, stop = task
    scenario, rows = SCENARIOS[name], []
    for replicate in range(first, stop):
        draw = scenario.draw(np.random.default_rng([crc32(name.encode()), replicate]))
        risk = unwanted(draw.risk, scenario.target)
        oracle = select_by_mean_risk(risk, scenario.alpha).mean()
        for label, selection in selections(scenario, draw, replicate):
            rate = risk[selection.selected].mean() if selection.n_selected else 0.0
            fails = bool(rate > scenario.alpha)
            measures = {"oracle": oracle, "share": selection.selected.mean(), "rate": rate, "fails": fails}
            promise = {"guaranteed": selection.guaranteed, "silent": fails and selection.guaranteed}
            rows.append({"scenario": name, "arm": label, "alpha": scenario.alpha, **measures, **promise})
    return pd.DataFrame(rows)


def scenario_tasks(scenarios: Sequence[Scenario]) -> list[tuple[str, int, int]]:
    """The scenarios in blocks of replicates."""
    return [(one.name, first, first + _BLOCK) for one in scenarios for first in range(0, one.replicates, _BLOCK)]


def summarize_scenarios(results: pd.DataFrame) -> pd.DataFrame:
    """Means over replicates, with Monte Carlo standard errors."""
    groups = results.set_index(["scenario", "arm"]).astype(float).groupby(["scenario", "arm"], sort=False)
    errors = groups[["share", "rate", "fails"]].sem().add_suffix("_se")
    return pd.concat([groups.size().rename("replicates"), groups.mean(), errors], axis=1).reset_index()
