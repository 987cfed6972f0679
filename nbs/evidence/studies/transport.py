"""Cohorts that differ: few rules meet many cohorts.

A source gives one history and many cohorts, none of whose patients is in it. In the public data the cohorts are other
centres, later years, or fitter and sicker choices of patients, and the rate among the selected is Kaplan and Meier's.
In the simulated clinic it is known. Sources marked for tuning were looked at while the check's constants were set.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from screening_nb.checks.shift import DIFFERS
from screening_nb.core.curves import Bools, Floats, Ints
from screening_nb.core.errors import ScreeningWarning
from screening_nb.core.outcomes import Outcomes, check_outcomes
from screening_nb.estimators.risk import unwanted
from screening_nb.examples import survset_table
from screening_nb.rankings.criteria import Criteria
from screening_nb.rankings.points import Points
from screening_nb.rankings.scorer import Score
from screening_nb.screener import Screener
from screening_nb.simulation.running_example import HORIZON, Departures
from screening_nb.validation.rate_limits import rate_by

_HISTORY, _COHORT, _POOL = 3000, 1000, 40_000  # at most so many patients
_FEWEST_SELECTED = 50  # in a smaller group a real rate is mostly noise
_CENTRE_DRAWS, _CENTRES, _TILTS = 12, 6, 36


@dataclass(frozen=True, eq=False)
class _Transport:
    """Patients, of whom some are the history and others make up cohorts."""

    X: pd.DataFrame
    outcomes: Outcomes
    horizon: float
    past: Ints
    cohorts: Sequence[tuple[str, Ints]]  # the kind of change, and the rows
    rules: dict[str, dict[str, Any]]  # keywords of `Screener`
    risk: Floats | None = None  # each patient's true risk

    def rate(self, rows: Ints, target: str) -> float:
        """The rate of the unwanted outcome among these patients."""
        risk = rate_by(self.outcomes[rows], self.horizon)[0] if self.risk is None else self.risk[rows].mean()
        return float(unwanted(np.array(risk), target))


def _rules(alpha: float, criteria: Criteria, score: Score) -> dict[str, dict[str, Any]]:
    kinds: dict[str, dict[str, Any]] = {
        "model": {},
        "conformal": {"method": "conformal"},
        "criteria": {"rank_by": criteria},
        "score": {"rank_by": score},
        "card": {"rank_by": Points(4)},
    }
    return {name: {"alpha": alpha, **keywords} for name, keywords in kinds.items()}


@dataclass(frozen=True)
class _Public:
    """A public cohort. `past`, `later`, `fitter` and `sicker` are queries; no patient of the history is used again."""

    dataset: str
    columns: str
    horizon: float
    rules: dict[str, dict[str, Any]]
    fitter: tuple[str, ...]
    sicker: tuple[str, ...]
    past: str | None = None
    later: tuple[str, ...] = ()
    centre: str | None = None


def _some(rng: np.random.Generator, members: Bools, most: int) -> Ints:
    return rng.permutation(np.flatnonzero(members))[:most]


def _public(source: _Public, rng: np.random.Generator) -> _Transport:
    table, cohorts = survset_table(source.dataset), []
    if "year_tx" in table:
        table["year_tx"] = table["year_tx"].astype(int)

    def where(query: str) -> Bools:
        return np.asarray(table.eval(query, engine="python"), dtype=bool)

    home = np.full(len(table), True) if source.past is None else where(source.past)
    if source.centre is not None:
        centres = table[source.centre].astype(str)
        own, others = np.array_split(rng.permutation(np.unique(centres)), 2)
        home = centres.isin(own).to_numpy()
        for _ in range(_CENTRE_DRAWS):
            members = centres.isin(rng.choice(others, _CENTRES, replace=False)).to_numpy()
            cohorts.append(("other centres", _some(rng, members, _COHORT)))
    past = _some(rng, home, min(_HISTORY, 2 * home.sum() // 3))
    rest = home & ~np.isin(np.arange(len(table)), past)
    cohorts += [("later years", _some(rng, where(query), _COHORT)) for query in source.later]
    for change, queries in (("fitter", source.fitter), ("sicker", source.sicker)):
        cohorts += [(change, _some(rng, rest & where(query), _COHORT)) for query in queries]
    outcomes = check_outcomes(table["time"], table["event"])
    return _Transport(table[source.columns.split()], outcomes, source.horizon, past, cohorts, source.rules)


def _years(column: str, *spans: tuple[int, int]) -> tuple[str, ...]:
    return tuple(f"{first} <= {column} <= {last}" for first, last in spans)


_PUBLIC = {
    "Dialysis": _Public(
        "Dialysis",
        "age disease",
        12,
        _rules(0.2, Criteria("age <= 55"), Score("age", False)),
        fitter=("age < 55", "age < 65", "disease != 'diabetes'"),
        sicker=("age > 40", "age > 50", "disease == 'diabetes'"),
        centre="center",
    ),
    "flchain": _Public(
        "flchain",
        "age sex kappa lambda creatinine mgus",
        2500,
        _rules(0.08, Criteria("age <= 70", "kappa <= 2.5"), Score("age", False)),
        fitter=("age < 62", "age < 70", "kappa < 1.5", "flc_grp <= 6"),
        sicker=("age > 58", "age > 64", "kappa > 1.3", "flc_grp >= 8"),
        past="sample_yr <= 1996",
        later=_years("sample_yr", (1997, 1997), (1998, 1998), (1999, 2000), (2001, 2003), (1997, 2003)),
    ),
    "Rotterdam": _Public(
        "rott2",
        "age meno tsize grade nodes progesterone estrogen hormon chemo",
        60,
        _rules(0.2, Criteria("nodes <= 1"), Score("nodes", False)),
        fitter=("nodes == 0", "nodes <= 3", "age < 60", "progesterone > 20"),
        sicker=("nodes >= 1", "age > 55", "progesterone < 50"),
        past="year <= 1989",
        later=_years("year", (1990, 1990), (1991, 1991), (1992, 1993), (1990, 1993)),
    ),
    "DIVAT": _Public(
        "dataDIVAT3",
        "ageR ageD sexeR ante_diab pra",
        1095,
        _rules(0.05, Criteria("ageR <= 55"), Score("ageR", False)),
        fitter=("ageR < 50", "ageR < 60", "ageD < 55"),
        sicker=("ageR > 45", "ageD > 50"),
        past="year_tx <= 2005",
        later=_years("year_tx", (2006, 2006), (2007, 2007), (2006, 2007), (2006, 2010)),
    ),
    "SUPPORT": _Public(
        "support2",
        "age sex dzgroup num_co ca scoma meanbp hrt resp temp crea sod sps",
        30,
        _rules(0.15, Criteria("sps <= 22", "scoma <= 0"), Score("sps", False)),
        fitter=("age < 65", "scoma == 0", "sps < 25", "ca == 'no'", "dzgroup in ['CHF', 'COPD', 'Cirrhosis']"),
        sicker=("age > 65", "sps > 18", "ca != 'no'", "dzgroup in ['Lung Cancer', 'Colon Cancer']", "hday > 1"),
    ),
}


def _simulated(clinic: Departures, rng: np.random.Generator) -> _Transport:
    """Cohorts drawn from a large pool with random exponential tilts, of which three in four lean towards the sick."""
    X = clinic.covariates(_HISTORY + _POOL, rng)
    pool = X.iloc[_HISTORY:][["albumin", "ecog", "liver", "age"]]
    sickness, cohorts = ((pool - pool.mean()) / pool.std() * [-1, 1, 1, 1]).to_numpy(), []
    for number in range(_TILTS):
        change, reach = ("fitter", -0.6) if number % 4 == 0 else ("sicker", 1.5)
        weights = np.exp(sickness @ (reach * rng.random(4) * (rng.random(4) < 0.75)))
        cohorts.append((change, _HISTORY + rng.choice(_POOL, _COHORT, p=weights / weights.sum())))
    rules = _rules(0.12, Criteria("albumin >= 3.8", "ecog <= 1"), Score("albumin", True))
    rules |= {"high risk": {"alpha": 0.65, "target": "high_risk"}, "reweighted": {"alpha": 0.12, "population": True}}
    if clinic.competing:
        rules = {"competing events": rules["model"], **{name: rules[name] for name in ("criteria", "score", "card")}}
    return _Transport(X, clinic.follow(X, rng), HORIZON, np.arange(_HISTORY), cohorts, rules, clinic.risk(X))


_SOURCES: dict[str, Callable[[np.random.Generator], _Transport]] = {
    **{name: partial(_public, source) for name, source in _PUBLIC.items()},
    "clinic": partial(_simulated, Departures()),
    "clinic, misfitted": partial(_simulated, Departures(bend=0.5, noise=4)),
    "clinic, competing": partial(_simulated, Departures(competing=0.05)),
}
_TUNING = ("Dialysis", "flchain", "clinic")


def _meet(source: _Transport, keywords: dict[str, Any], rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    """One rule's result for each cohort; none if the history itself carries no promise.

    The check on consequences only ever excuses a difference, and says so in a note. So a check that voids at any
    clear difference keeps the promise exactly where this one keeps it without a note.
    """
    keywords = {"survival_model": "cox", "censoring_model": "cox", **keywords}
    population = Departures(shift=0.4).covariates(_COHORT, rng, new=True) if keywords.pop("population", 0) else None
    if population is not None:
        population = source.X.iloc[-_COHORT:].reset_index(drop=True).assign(**population)
    screener = Screener(source.horizon, **keywords)
    screener.fit_calibrate(source.X.iloc[source.past], source.outcomes[source.past], population=population)
    for change, rows in source.cohorts if screener.calibrated_rule().guaranteed else []:
        selection = screener.select(source.X.iloc[rows].reset_index(drop=True))
        if selection.n_selected >= _FEWEST_SELECTED:
            noted = any(note.startswith(DIFFERS) for note in selection.notes)
            yield {
                "change": change,
                "n_selected": selection.n_selected,
                "rate_over_alpha": source.rate(rows[selection.selected], selection.target) / selection.alpha,
                "kept": selection.guaranteed,
                "kept_if_any_voids": selection.guaranteed and not noted,
            }


def run_transport(_: None, task: tuple[str, int]) -> pd.DataFrame:
    """One history of a source: a row for each kind of rule and each cohort."""
    name, draw = task
    rng = np.random.default_rng([crc32(name.encode()), draw])
    source = _SOURCES[name](rng)
    facts = {"source": name, "draw": draw, "real": name in _PUBLIC, "tuning": name in _TUNING}
    with warnings.catch_warnings(action="ignore", category=ScreeningWarning):
        rules = source.rules.items()
        return pd.DataFrame([{**facts, "rule": kind, **row} for kind, one in rules for row in _meet(source, one, rng)])


def transport_tasks() -> list[tuple[str, int]]:
    """The whole study."""
    return [(name, draw) for name in _SOURCES for draw in range(2)]
