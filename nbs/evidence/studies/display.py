"""The table and the figure that the pages of evidence share.

A failure rate of 11% in 200 replicates is not over the 10% allowed: its Monte Carlo standard error is 2 points.
An arm keeps its promise here if it is within two standard errors of its limit.
"""

from typing import Any

import numpy as np
import pandas as pd

_DELTA = 0.1


def read_scenarios(path: str) -> pd.DataFrame:
    """A stored summary, with the Monte Carlo error that a failure rate of delta would have."""
    results = pd.read_csv(path)
    return results.assign(allowance=2 * np.sqrt(_DELTA * (1 - _DELTA) / results.replicates))


def keeps_the_promise(results: pd.DataFrame) -> pd.Series:
    """For each row, whether its method's own promise held within Monte Carlo error."""
    on_average = results.rate <= results.alpha + 2 * results.rate_se
    mostly = results.fails <= _DELTA + results.allowance
    return mostly.where(~results.arm.str.startswith("conformal"), on_average)


def scenario_table(results: pd.DataFrame) -> pd.DataFrame:
    """The share selected, beside the oracle's, and how often the promise failed, in percent."""
    names = {"oracle": "oracle, %", "share": "selected, %", "fails": "fails, %", "silent": "silent, %"}
    percent = 100 * results.set_index(["scenario", "arm"]).filter(names)
    return percent.round().astype(int).rename(columns=names)


def failure_plot(results: pd.DataFrame) -> Any:
    """Each arm's chance of failing, with two standard errors."""
    import matplotlib.pyplot as plt
    import seaborn as sns

    scenarios, arms = list(results.scenario.unique()), list(results.arm.unique())
    _, axes = plt.subplots(figsize=(7, 1.2 + 0.13 * len(results)), dpi=80, layout="constrained")
    for number, (arm, colour) in enumerate(zip(arms, sns.color_palette("colorblind", len(arms)), strict=True)):
        rows = results[results.arm == arm]
        place = rows.scenario.map(scenarios.index) + 0.6 * (number + 0.5) / len(arms) - 0.3
        reach = [np.minimum(2 * rows.fails_se, room) for room in (rows.fails, 1 - rows.fails)]
        axes.errorbar(rows.fails, place, xerr=reach, fmt="os^Dv<>"[number], color=colour, ms=4, label=arm)
    axes.axvline(_DELTA, color="black", linestyle="--", linewidth=1)
    axes.set_yticks(range(len(scenarios)), scenarios)
    axes.set(xlabel="Chance that the true rate is over the limit", ylim=(len(scenarios) - 0.5, -0.5))
    axes.figure.legend(loc="outside upper right", ncols=len(arms), frameon=False)
    return axes
