"""The trial: the level and the power of its final test, and how well a small history foretells a larger one."""

import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from screening_nb.algorithms.single_arm import power_at, trial_size
from screening_nb.calibration.cut_offs import calibrate_cut_off
from screening_nb.calibration.past_patients import admit, without_unfollowed
from screening_nb.calibration.request import request_of
from screening_nb.calibration.settings import Settings
from screening_nb.calibration.training import train_and_hold_out
from screening_nb.calibration.trial_design import history_table, with_trial
from screening_nb.core.curves import Floats, Ints
from screening_nb.core.errors import ScreeningWarning
from screening_nb.core.outcomes import Outcomes
from screening_nb.screener import Screener
from screening_nb.validation.conclusion import upper_limit
from studies.cohorts import COHORTS, load_cohort

_LEVEL, _POWER, _TRIALS = 0.05, 0.8, 2000
_RATES = ((0.05, 0.01), (0.12, 0.07), (0.2, 0.1))  # the null, and the expected
_LOSSES = {
    "nobody": 0.0,
    "10%, evenly": 0.1,
    "25%, evenly": 0.25,
    "25%, early": 0.25,
    "25%, late": 0.25,
    "10%, with competing events": 0.1,
    "10%, the sicker more often": 0.1,
}
_LATENESS = {"25%, early": 0.2, "25%, late": 5.0}  # the power in the distribution of the time of a loss


def _trial(rng: np.random.Generator, n: int, rate: float, losses: str) -> Outcomes:
    """Follow-up in which the event comes by time 1 with the chance `rate`."""
    luck, lost = rng.random(n), _LOSSES[losses]
    has_event = luck < rate
    competes = (luck > 0.85) & ("competing" in losses)
    ends = np.where(has_event | competes, rng.random(n), 2.0)
    chance_lost = lost * np.where(has_event, 3, (1 - 3 * rate) / (1 - rate)) if "sicker" in losses else lost
    leaves = np.where(rng.random(n) < chance_lost, rng.power(_LATENESS.get(losses, 1), n), 1.5)
    seen = ends < leaves
    return Outcomes(np.minimum(ends, leaves), has_event & seen, competes & seen if competes.any() else None)


def run_final_tests(_: None, task: tuple[float, float, str, int]) -> pd.DataFrame:
    """How often one design succeeds, at its null and at its expected rate."""
    null, expected, losses, n_trials = task
    size, settings, rng = (
        trial_size(null, expected, _LEVEL, _POWER, _LOSSES[losses]),
        Settings(1),
        np.random.default_rng(0),
    )
    assert size is not None

    def successes(rate: float) -> float:
        limits = [upper_limit(_trial(rng, size, rate, losses), settings, _LEVEL) for _ in range(n_trials)]
        return float(np.mean(np.array(limits) <= null))

    row = {"null": null, "expected": expected, "losses": losses, "n_enrolled": size, "trials": n_trials}
    stated = float(power_at(expected, size, null, _LEVEL, _LOSSES[losses]))
    return pd.DataFrame([{**row, "level": successes(null), "power": successes(expected), "stated": stated}])


def final_test_tasks() -> list[tuple[float, float, str, int]]:
    """The whole study of the final test."""
    return [(*rates, losses, _TRIALS) for rates, losses in product(_RATES, _LOSSES)]


_SMALL, _LARGE, _DRAWS = 600, 2400, 15
_PARTS = (0.3, 0.4, 0.5, 0.6, 0.8, 1.0)  # of a cohort's usual limit


def _shares(name: str, rows: Ints, alphas: Floats) -> list[float]:
    """What the default selects of its own history at each limit, from one fit of the models."""
    (X, outcomes), (horizon, alpha, _) = load_cohort(name), COHORTS[name]
    request = request_of(Screener(horizon, alpha).get_params())
    history = without_unfollowed(admit(request, X.iloc[rows], outcomes[rows]), horizon)
    held_out = train_and_hold_out(request, history)[1].held_out
    scores = held_out.evidence(request.settings).scores
    cut_offs = (calibrate_cut_off(replace(request.settings, alpha=limit), held_out) for limit in alphas)
    return [float(np.mean(scores >= np.float64(cut_off.threshold))) for cut_off in cut_offs]


def _foretold(screener: Screener, name: str, others: Ints) -> dict[str, float]:
    """The power and the assurance of a trial against 1.5 times the limit, and its power at the other patients' rate."""
    (X, outcomes), rule = load_cohort(name), screener.calibrated_rule()
    if rule.cut_off.threshold == np.inf:
        return {}
    trial = with_trial(rule, null=1.5 * rule.promise.alpha).trial
    assert trial is not None
    rate = screener.select(X.iloc[others]).evaluate(outcomes[others])["event_rate"]
    return {"power": trial.power, "assurance": trial.assurance, "achieved": float(trial.power_at(rate))}


def run_histories(_: None, task: tuple[str, int]) -> pd.DataFrame:
    """One small history of a cohort, and a larger one that contains it: a row for each limit."""
    name, draw = task
    (X, outcomes), (horizon, alpha, _left_out) = load_cohort(name), COHORTS[name]
    rows, alphas = np.random.default_rng([draw, 8]).permutation(len(outcomes)), alpha * np.array(_PARTS)
    with warnings.catch_warnings(action="ignore", category=ScreeningWarning):
        small = Screener(horizon, alpha).fit_calibrate(X.iloc[rows[:_SMALL]], outcomes[rows[:_SMALL]])
        table = history_table(small.calibrated_rule(), alphas, _LARGE)
        table["share_now"] = _shares(name, rows[:_SMALL], alphas)
        table["share_then"] = _shares(name, rows[:_LARGE], alphas)
        return table.assign(cohort=name, draw=draw, **_foretold(small, name, rows[_SMALL:]))


def history_tasks() -> list[tuple[str, int]]:
    """The whole study of larger histories."""
    return list(product(COHORTS, range(_DRAWS)))
