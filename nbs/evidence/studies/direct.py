"""The paper's algorithms in vectorized NumPy, with no shortcuts: the yardstick for tests and benchmarks.

They follow Sesia and Svetnik's pseudocode step by step, with our treatment of ties, and share no code with the package.
Both curves must be given on one grid, a row for each patient. Weights are not capped.
"""

import numpy as np
from scipy.stats import chi2

from screening_nb.core.curves import Bools, Floats, Ints


class DirectPseudoOutcomes:
    """AIPCW pseudo-outcomes at any horizon on the grid, from the paper's two prefix sums."""

    def __init__(self, time: Floats, event: Bools, grid: Floats, survival: Floats, censoring: Floats) -> None:
        self.rows, self.event = np.arange(len(time))[:, None], event[:, None]
        self.S, G = (np.pad(curves, ((0, 0), (1, 0)), constant_values=1) for curves in (survival, censoring))
        self.A = 1 / G - 1
        self.B = np.pad(np.cumsum(np.diff(1 / G) / survival, axis=1), ((0, 0), (1, 0)))
        self.before, self.until = (np.searchsorted(grid, time, side)[:, None] for side in ("left", "right"))
        self.weight = 1 / G[self.rows, self.before]

    def __call__(self, steps: Ints, passed: Bools) -> Floats:
        """At horizons of `steps` grid steps, shape (n, m); `passed` marks those that the patient's time is within."""
        last = self.S[self.rows, steps]
        own = passed * np.where(self.event, 1, 1 - last / self.S[self.rows, self.until]) * self.weight
        followed = np.minimum(self.before, steps)
        values: Floats = own - self.A[self.rows, followed] + last * self.B[self.rows, followed]
        return values


def direct_pvalues(
    time: Floats,
    event: Bools,
    grid: Floats,
    survival: Floats,
    censoring: Floats,
    horizon: float,
    gamma: float,
    z: Floats,
) -> Floats:
    """Augmented p-values of the shifted scores `z`: a pseudo-outcome for every patient and every score."""
    pseudo = DirectPseudoOutcomes(time, event, grid, survival, censoring)
    shifted = pseudo.S[:, np.searchsorted(grid, grid[grid <= horizon] + gamma, "right")]
    own = pseudo.S[pseudo.rows[:, 0], np.searchsorted(grid, time + gamma, "right")] * (time <= horizon)
    order = np.argsort(-z)
    totals = []
    for scores in np.array_split(z[order], 1 + len(z) // 500):
        steps = np.array([np.searchsorted(-row, -scores, "right") for row in shifted])
        totals.append(pseudo(steps, own[:, None] >= scores).sum(axis=0))
    p = np.empty(len(z))
    p[order] = np.maximum.accumulate((1 + np.concatenate(totals).clip(0)) / (len(time) + 1)).clip(max=1)
    return p


def direct_selection_probability(p: Floats, alpha: float, rng: np.random.Generator, resamples: int = 1000) -> float:
    """Resample the cohort, and run BH on every resample."""
    ordered = np.sort(rng.choice(p, (resamples, len(p))), axis=1)
    return float((ordered <= alpha * np.arange(1, len(p) + 1) / len(p)).any(axis=1).mean())


def direct_band(scores: Floats, values: Floats, thresholds: Floats, delta: float, rng: np.random.Generator) -> Floats:
    """The studentized multiplier band, with a multiplier for every patient in each of 1,000 draws."""
    n, selected = len(scores), scores[:, None] >= thresholds
    count = selected.sum(axis=0)
    risk = values @ selected / count
    influence = selected * (values[:, None] - risk) * (n / count)
    spread = np.sqrt((influence**2).mean(axis=0) * count / chi2.ppf(0.05, np.maximum(count - 1, 1)))
    usable = (count >= 15) & (spread > 0)
    process = rng.standard_normal((1000, n)) @ influence[:, usable] / np.sqrt(n) / spread[usable]
    upper = risk + np.quantile(process.max(axis=1), 1 - delta) * spread / np.sqrt(n)
    return np.where(count >= 15, upper.clip(0, 1), 1.0)
