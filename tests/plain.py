"""The formulas as plain loops, and random tied data to try them on."""

import numpy as np

import screening_nb as sn


def value(curves, row, time, before=False):
    values = curves.values if curves.values.ndim == 1 else curves.values[row]
    result = 1.0
    for step, level in zip(curves.times, values, strict=True):
        if step < time or (step == time and not before):
            result = level
    return result


def pseudo_outcome(row, time, event, horizon, survival, censoring, estimator="aipcw", floor=0.0):
    def G(u, before=False):
        return max(value(censoring, row, u, before), floor)

    def Q(u):
        return 1 - value(survival, row, horizon) / value(survival, row, u)

    def watched(u):
        return time > u or (time == u and not event)

    if estimator == "ipcw_fixed":
        return 1 - watched(horizon) / G(horizon, True)
    result = (event and time <= horizon) / G(time, True)
    if estimator == "aipcw":
        result += Q(time) / G(time) if not event and time <= horizon else 0
        result -= sum(watched(u) * Q(u) * (1 / G(u) - 1 / G(u, True)) for u in censoring.times if u <= horizon)
    return result


def random_curves(rng, n, shared=False):
    times = np.sort(rng.choice(np.arange(0, 9, 0.5), rng.integers(1, 12), replace=False))
    return sn.Curves(times, rng.uniform(0.75, 1, (len(times),) if shared else (n, len(times))).cumprod(axis=-1))


def random_case(seed, shared=(False, False), n=25):
    rng = np.random.default_rng(seed)
    time = np.append(rng.integers(0, 8, n - 1), 8).astype(float)
    return time, rng.random(n) < 0.6, random_curves(rng, n, shared[0]), random_curves(rng, n, shared[1])
