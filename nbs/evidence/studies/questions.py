"""Choosing among rules, and judging one later: comparisons, baskets, a second cut-off, and wrong verdicts.

The true risks are known throughout. Where models are fitted, both are Cox models, for speed.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from screening_nb.calibration.settings import Settings
from screening_nb.comparison import compare
from screening_nb.core.curves import Bools, Floats
from screening_nb.core.errors import ScreeningWarning
from screening_nb.core.outcomes import Outcomes
from screening_nb.rankings.criteria import Criteria
from screening_nb.rankings.points import Points
from screening_nb.rankings.scorer import Score
from screening_nb.screener import Screener
from screening_nb.simulation.running_example import HORIZON, Departures
from screening_nb.validation.rate_limits import rate_limits

_CLINIC, _ALPHA, _LATER, _BLOCK, _REPLICATES = Departures(), 0.15, 6000, 10, 200
_COX: dict[str, Any] = {"survival_model": "cox", "censoring_model": "cox"}
_RULES = {
    "model": None,
    "card": Points(4),
    "score": Score("albumin", higher_is_safer=True),
    "moved": Criteria("albumin >= 3.8", "ecog <= 1", "age <= 70", adjust=True),
}


def _measures(arm: str, selected: Bools, risk: Floats, alpha: float = _ALPHA) -> dict[str, Any]:
    rate = risk[selected].mean() if selected.any() else 0.0
    return {"arm": arm, "alpha": alpha, "share": selected.mean(), "rate": rate, "fails": rate > alpha}


def _comparison(rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    """A comparison fails if any of its rows does, since any may be chosen."""
    X, later = _CLINIC.covariates(1500, rng), _CLINIC.covariates(_LATER, rng)
    y, risk, alphas = _CLINIC.follow(X, rng), _CLINIC.risk(later), (0.1, 0.125, 0.15)
    rules = {name: _RULES[name] for name in ("model", "score")}
    shared = list(compare(rules, X, y, horizons=HORIZON, alphas=alphas, **_COX))  # type: ignore[call-overload]
    alone = [Screener(HORIZON, one.alpha, rank_by=one.rank_by, **_COX).fit_calibrate(X, y) for one in shared]

    for arm, screeners in {"delta shared": shared, "each at the whole of delta": alone}.items():
        rows = pd.DataFrame(_measures(arm, one.select(later).selected, risk, one.alpha) for one in screeners)
        yield {"arm": arm, **rows[["alpha", "share", "rate"]].mean(), "fails": rows["fails"].any()}


_CANCERS = pd.DataFrame({"share": [0.45, 0.35, 0.2], "frailty": [0.6, 1, 1.8]}, index=["mild", "middling", "grave"])


def _with_cancers(n: int, rng: np.random.Generator) -> pd.DataFrame:
    cancer = rng.choice(_CANCERS.index, n, p=_CANCERS["share"])
    return _CLINIC.covariates(n, rng).assign(cancer=cancer, frailty=_CANCERS["frailty"][cancer].to_numpy())


def _baskets(rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    past, new = _with_cancers(2000, rng), _with_cancers(_LATER, rng)
    X, y, later, risk = (
        past.drop(columns="frailty"),
        _CLINIC.follow(past, rng),
        new.drop(columns="frailty"),
        _CLINIC.risk(new),
    )
    of_all = Screener(HORIZON, _ALPHA, **_COX).fit_calibrate(X, y).select(later).selected
    for cancer in _CANCERS.index:
        own = (later["cancer"] == cancer).to_numpy()
        yield _measures(f"one cut-off: {cancer}", of_all[own], risk[own])

    for name, rank_by in _RULES.items():
        result = compare({name: rank_by}, X, y, horizons=HORIZON, alphas=_ALPHA, within="cancer", **_COX)
        for row, cancer in enumerate(result.table["group"]):
            own = (later["cancer"] == cancer).to_numpy()
            yield _measures(f"{name}: {cancer}", result[row].select(later[own]).selected, risk[own])


def _after_a_verdict(rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    """A team keeps a rule that is confirmed and recalibrates any other, on the same later patients."""
    X = _CLINIC.covariates(1500, rng)
    rule = Screener(HORIZON, _ALPHA, **_COX).fit_calibrate(X, _CLINIC.follow(X, rng))
    later = _CLINIC.covariates(_LATER, rng)

    for frailty in (1, 1.2, 1.5):
        X_new = _CLINIC.covariates(1000, rng)
        y_new, risk = _CLINIC.follow(X_new.assign(frailty=frailty), rng), _CLINIC.risk(later.assign(frailty=frailty))
        kept, again = (one.select(later).selected for one in (rule, rule.recalibrate(X_new, y_new)))
        both = kept if rule.validate(X_new, y_new).verdict == "confirmed" else again
        for arm, selected in {"kept": kept, "recalibrated": again, "recalibrated unless confirmed": both}.items():
            yield _measures(f"hazard x {frailty}: {arm}", selected, risk)


_STUDIES = {"comparison": _comparison, "baskets": _baskets, "after a verdict": _after_a_verdict}


def run_questions(_: None, task: tuple[str, int, int]) -> pd.DataFrame:
    """The replicates of a scenario from one number up to another: a row for each arm."""
    name, first, stop = task
    with warnings.catch_warnings(action="ignore", category=ScreeningWarning):
        runs = (_STUDIES[name](np.random.default_rng([crc32(name.encode()), one])) for one in range(first, stop))
        return pd.DataFrame([{"scenario": name, **row} for run in runs for row in run])


def question_tasks() -> list[tuple[str, int, int]]:
    """The scenarios in blocks of replicates."""
    return [(name, first, first + _BLOCK) for name in _STUDIES for first in range(0, _REPLICATES, _BLOCK)]


# A verdict is most often wrong when the true rate is right at the limit, 0.1. Half and twice that show how often it
# decides. The horizon is 1.
_SIZES, _RATES, _AT_THE_LIMIT, _ELSEWHERE = (30, 100, 400, 1500), (0.05, 0.1, 0.2), 1500, 300


@dataclass(frozen=True)
class VerdictDesign:
    """How the eligible patients fare and are followed. Each has one standard normal covariate."""

    name: str
    loss: float = 0.3  # the cumulative hazard of censoring by the horizon, for an average patient
    shape: float = 1.0  # of the Weibull event time; over 1, events come late
    frailty: float = 0.0  # the covariate's effect on the log hazards of both the event and censoring
    competing: float = 0.0  # a cumulative hazard
    n_sites: int = 0
    site_spread: float = 0.0  # a standard deviation of the log hazard
    target: str = "low_risk"
    blind: bool = False  # the analysis does not get the covariate, or the sites


VERDICT_DESIGNS = (
    VerdictDesign("no censoring", loss=0),
    VerdictDesign("a quarter censored"),
    VerdictDesign("three quarters censored", loss=1.4),
    VerdictDesign("three quarters censored, late events", loss=1.4, shape=3),
    VerdictDesign("three quarters censored, early events", loss=1.4, shape=0.4),
    VerdictDesign("competing events", competing=0.4),
    VerdictDesign("high-risk target", loss=0.7, target="high_risk"),
    VerdictDesign("the frail leave sooner", loss=0.7, frailty=0.7),
    VerdictDesign("the frail leave sooner, unrecorded", loss=0.7, frailty=0.7, blind=True),
    VerdictDesign("5 sites", n_sites=5, site_spread=0.5),
    VerdictDesign("10 sites", n_sites=10, site_spread=0.5),
    VerdictDesign("25 sites", n_sites=25, site_spread=0.5),
    VerdictDesign("5 sites that differ much", n_sites=5, site_spread=0.8),
    VerdictDesign("10 sites that differ much", n_sites=10, site_spread=0.8),
    VerdictDesign("10 sites, undeclared", n_sites=10, site_spread=0.5, blind=True),
)


def _base_hazard(design: VerdictDesign, rate: float) -> float:
    """The hazard that gives the unwanted outcome this rate, over all patients and sites."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    ratios = np.exp(np.hypot(design.frailty, design.site_spread) * nodes)
    wanted = rate if design.target == "low_risk" else 1 - rate

    def excess(base: float) -> float:
        total = base * ratios + design.competing
        return float(np.average(base * ratios / total * -np.expm1(-total), weights=weights)) - wanted

    return float(brentq(excess, 1e-4, 50))


def _draw(design: VerdictDesign, base: float, n: int, rng: np.random.Generator) -> tuple[Outcomes, Floats]:
    covariate, site = rng.normal(size=n), np.arange(n) % max(design.n_sites, 1)
    frailty = np.exp(design.frailty * covariate)
    hazard = base * frailty * np.exp(rng.normal(0, design.site_spread, site.max() + 1))[site]
    death = rng.exponential(1 / hazard) ** (1 / design.shape)
    other, leaving = (
        rng.exponential(size=n) / np.maximum(one, 1e-9) for one in (design.competing, design.loss * frailty)
    )
    time = np.minimum.reduce([death, other, leaving])
    competing, declared = time == other if design.competing else None, design.n_sites and not design.blind
    return Outcomes(time, time == death, competing, site if declared else None), covariate[:, None]


def run_verdicts(_: None, task: tuple[VerdictDesign, tuple[int, ...]]) -> pd.DataFrame:
    """The share of a design's cohorts with each verdict, for each size and true rate."""
    (design, sizes), rows = task, []
    for n, rate in product(sizes, _RATES):
        settings, base = Settings(1.0, target=design.target), _base_hazard(design, rate)
        rng = np.random.default_rng([crc32(design.name.encode()), n, round(100 * rate)])
        found = []
        for _cohort in range(_AT_THE_LIMIT if rate == settings.alpha else _ELSEWHERE):
            outcomes, features = _draw(design, base, n, rng)
            found.append(rate_limits(outcomes, settings, None if design.blind else features).verdict(settings.alpha))
        shares = {verdict: found.count(verdict) / len(found) for verdict in ("confirmed", "refuted", "undecided")}
        rows.append({"design": design.name, "n_selected": n, "true_rate": rate, "replicates": len(found), **shares})
    return pd.DataFrame(rows)


def verdict_tasks() -> list[tuple[VerdictDesign, tuple[int, ...]]]:
    """The whole study."""
    return [(design, _SIZES) for design in VERDICT_DESIGNS]
