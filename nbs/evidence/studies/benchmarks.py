"""Time, memory and accuracy against yardsticks, in one run.

Each measurement runs in a fresh process on one thread, after a small warm-up that loads the libraries. Memory is the
peak resident size over that of the warmed-up process with its data (Linux only). comprisk needs the `benchmarks` extra.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any, TypeAlias
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.stats import spearmanr
from threadpoolctl import threadpool_limits

from screening_nb.algorithms.conformal import benjamini_hochberg, conformal_pvalues, selection_probability
from screening_nb.calibration.cut_offs import calibrate_cut_off, decide
from screening_nb.calibration.fitting import Models, cross_fit_models
from screening_nb.calibration.settings import Settings
from screening_nb.core.curves import Curves, Floats
from screening_nb.core.encoding import learn_encoder
from screening_nb.core.outcomes import Outcomes, as_outcomes, kaplan_meier
from screening_nb.estimators.bounds import upper_band
from screening_nb.estimators.pseudo_outcomes import pseudo_outcomes
from screening_nb.estimators.risk import Evidence, SelectedSets, quantile_thresholds
from screening_nb.examples import load_example
from screening_nb.models.catalogue import fit_model
from screening_nb.models.own_models import UserModel
from screening_nb.rankings.model import predict_at
from screening_nb.screener import Screener
from screening_nb.simulation.populations import KnownCensoring, KnownSurvival, Population, simulated_cohort
from studies.direct import (
    DirectPseudoOutcomes,
    direct_band,
    direct_pvalues,
    direct_selection_probability,
)

RELEASE = "8c023b6"  # 0.4.0
_CHECKOUT, _SHIFT = Path(__file__).resolve().parents[3], 20.0
Job: TypeAlias = Callable[[], dict[str, float]]  # the work to be timed; it returns any further figures


def _megabytes(field: str) -> float:
    return float(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _processor_seconds() -> float:
    """Of this process and of those that it has waited for. Unlike the clock, other work hardly moves it."""
    times = os.times()
    return process_time() + times.children_user + times.children_system


def _measure_here(prepare: Callable[..., Job], size: int, repeats: int) -> dict[str, float]:
    prepare(300)()
    job, seconds = prepare(size), []
    Path("/proc/self/clear_refs").write_text("5")  # restart the peak
    before = _megabytes("VmRSS")
    with threadpool_limits(1):
        for _ in range(repeats):
            start = _processor_seconds()
            figures = job()
            seconds.append(_processor_seconds() - start)
    peak = _megabytes("VmHWM")
    return {"seconds": min(seconds), "added_mb": peak - before, "peak_mb": peak, **figures}


def measure(prepare: Callable[..., Job], size: int, repeats: int = 1) -> dict[str, float]:
    """The best time and the memory of the job that `prepare(size)` returns."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure_here, prepare, size, repeats).result()


def _split(name: str, n_train: int, seed: int) -> tuple[float, list[tuple[pd.DataFrame, Outcomes]]]:
    rng = np.random.default_rng([seed, 100])
    if name == "simulated":
        truth = simulated_cohort()
        X, outcomes, horizon = truth.X, truth.draw(rng)[0], 3.0
    else:
        X, y = load_example(name)
        outcomes, horizon = as_outcomes(y), {"flchain": 3650.0, "gbsg2": 730.0}[name]
    parts = np.split(rng.permutation(len(X)), [n_train, n_train + (len(X) - n_train) // 2])
    return horizon, [(X.iloc[rows], outcomes[rows]) for rows in parts]


def _stock_scores(X: pd.DataFrame, outcomes: Outcomes, new: pd.DataFrame, horizon: float) -> Floats:
    from sksurv.ensemble import RandomSurvivalForest

    encode = learn_encoder(X)
    forest = RandomSurvivalForest(100, min_samples_leaf=15, random_state=0).fit(encode(X), outcomes.structured())
    return Curves(forest.unique_times_, forest.predict_survival_function(encode(new), return_array=True)).at(horizon)


def _comprisk_scores(X: pd.DataFrame, outcomes: Outcomes, new: pd.DataFrame, horizon: float) -> Floats:
    from comprisk import CompetingRiskForest

    encode = learn_encoder(X)
    forest = CompetingRiskForest(100, random_state=0, n_jobs=1).fit(
        encode(X), outcomes.time, outcomes.event.astype(int)
    )
    scores: Floats = 1 - forest.predict_cif(encode(new), times=np.array([horizon]))[:, 0, 0]
    return scores


def _our_scores(X: pd.DataFrame, outcomes: Outcomes, new: pd.DataFrame, horizon: float) -> Floats:
    return Screener(horizon).fit_calibrate(X, outcomes).select(new).scores


_SCORERS = {"ours": _our_scores, "scikit-survival": _stock_scores, "comprisk": _comprisk_scores}


def _whole_job(side: str, tied: bool, n: int) -> Job:
    """Our side is the default `Screener` and a selection. A yardstick only fits 100 trees, and scores the patients."""
    truth, rng = simulated_cohort(), np.random.default_rng(0)
    outcomes, true_survival = truth.draw(rng)[0][:n], truth.survival.at(3)[-1000:]
    if not tied:  # spread each day's times over that day
        outcomes = Outcomes(outcomes.time - rng.random(n) / 30, outcomes.event)

    def job() -> dict[str, float]:
        scores = _SCORERS[side](truth.X[:n], outcomes, truth.X[-1000:], 3.0)
        return {"rank_correlation": float(spearmanr(scores, true_survival)[0])}

    return job


def accuracy(name: str, n_train: int, splits: int) -> Iterator[dict[str, Any]]:
    """The censoring-weighted Brier score and AUC of our model and the stock forest, on the same splits."""
    from sklearn.metrics import roc_auc_score

    for split in range(splits):
        horizon, (train, *rest) = _split(name, n_train, split)
        X = pd.concat([part[0] for part in rest])
        test = as_outcomes(np.concatenate([part[1].structured() for part in rest]))
        weights = ~test.lost_before(horizon) / kaplan_meier(test, censoring=True).before(np.minimum(test.time, horizon))
        event = test.event_by(horizon)
        for side in ("ours", "yardstick"):
            if side == "ours":
                scores = predict_at(fit_model("ensemble", *train, seed=split, horizon=horizon), X, horizon)
            else:
                scores = _stock_scores(*train, X, horizon)
            brier, auc = (
                np.mean(weights * (1 - scores - event) ** 2),
                roc_auc_score(event, -scores, sample_weight=weights),
            )
            yield {"benchmark": f"accuracy, {name}", "side": side, "size": n_train, "brier": brier, "auc": auc}


def _algorithm(task: str, direct: bool, n: int) -> Job:
    """Both sides get the same curves, on 100 steps up to the horizon."""
    population, rng, steps = Population(censoring="covariate"), np.random.default_rng(0), np.arange(1, 101) / 100 * 3
    grid = np.append(steps, steps + _SHIFT)
    (X, raw), new = population.draw(n, rng), population.draw(n, rng)[0]
    time, event = grid[np.searchsorted(grid, raw.time).clip(max=199)], raw.event & (raw.time <= 3)
    S, G = KnownSurvival(population).predict_curves(X, grid), KnownCensoring(population).predict_curves(X, grid)
    cohort, scores = Curves(grid, KnownSurvival(population).predict_curves(new, grid)), S[:, 99].copy()
    G = G.clip(1e-6)  # the direct version divides by G at every time
    curves: dict[str, Any] = {"survival": Curves(grid, S), "censoring": Curves(grid, G), "winsorize": None}
    ready = pseudo_outcomes(time, event, 3, **curves)

    def band() -> dict[str, float]:
        values = ready
        if task == "band from curves" and direct:
            values = DirectPseudoOutcomes(time, event, grid, S, G)(np.full((n, 1), 100), (time <= 3)[:, None])[:, 0]
        elif task == "band from curves":
            values = pseudo_outcomes(time, event, 3, **curves)
        if direct:
            return {"answer": direct_band(scores, values, quantile_thresholds(scores), 0.1, rng)[100]}
        return {"answer": upper_band(SelectedSets(Evidence(scores, values)), "multiplier", "delta", 0.1)[100]}

    def conformal() -> dict[str, float]:
        if direct:
            p = direct_pvalues(time, event, grid, S, G, 3, _SHIFT, cohort.at(3 + _SHIFT))
            stable = direct_selection_probability(p, 0.1, rng)
        else:
            gamma: float | str = "horizon" if task == "conformal, horizon score" else _SHIFT
            p = conformal_pvalues(time, event, 3, cohort_survival=cohort, gamma=gamma, **curves)
            stable = selection_probability(p, 0.1)
        return {"answer": benjamini_hochberg(p, 0.1).sum() * (stable >= 0.9), "mean_p": float(p.mean())}

    return band if task.startswith("band") else conformal


def _ready_models(method: str, n: int) -> Job:
    population, rng = Population(censoring="covariate"), np.random.default_rng(0)
    (X, outcomes), cohort = population.draw(n, rng), population.draw(n, rng)[0]
    models: dict[str, Any] = {
        "survival_model": KnownSurvival(population),
        "censoring_model": KnownCensoring(population),
    }
    return lambda: {"answer": Screener(3, method=method, **models).calibrate(X, outcomes).select(cohort).n_selected}


def _built_in(model: str, n: int) -> Job:
    rng = np.random.default_rng(0)
    X, outcomes = Population(censoring="heavy").draw(n, rng)
    table = pd.DataFrame(np.column_stack([X, rng.normal(size=(n, 44))]))

    screener = Screener(3, survival_model=model, censoring_model=model)
    return lambda: {"answer": screener.fit_calibrate(table, outcomes).select(table[:1000]).n_selected}


def _default(n: int) -> Job:
    population, rng = Population(censoring="covariate", width=20), np.random.default_rng(0)
    later, (X, outcomes) = population.draw(20_000, rng)[0], population.draw(n, rng)

    def job() -> dict[str, float]:
        selected = Screener(3).fit_calibrate(X, outcomes).select(later).selected
        return {
            "answer": selected.mean(),
            "true_rate": np.sum(population.risk(later, 3)[selected]) / max(selected.sum(), 1),
        }

    return job


def _share_outside(X: Any, outcomes: Outcomes) -> float:
    """The share of a default fit that does not go into fitting the two models.

    Both are timed within one fit: a machine's speed drifts, so the difference of two runs is mostly noise.
    """
    in_models = 0.0

    def timed(*arguments: Any) -> Any:
        nonlocal in_models
        start = process_time()
        fitted = cross_fit_models(*arguments)
        in_models += process_time() - start
        return fitted

    with patch("screening_nb.calibration.training.cross_fit_models", timed):
        start = process_time()
        Screener(3).fit_calibrate(X, outcomes)
        whole = process_time() - start
    return 1 - in_models / whole


def _outside_the_models(wide: bool, n: int) -> Job:
    rng = np.random.default_rng(0)
    if wide:
        X = pd.DataFrame(rng.normal(size=(n, 1500)).round(3)).add_prefix("gene")
        due, end = rng.exponential(15 * np.exp(-X["gene0"].to_numpy())), rng.uniform(1, 11, n)
        outcomes = Outcomes(np.minimum(due, end), due <= end)
    else:
        X, outcomes = simulated_cohort().X[:n], simulated_cohort().draw(rng)[0][:n]

    return lambda: {"answer": float(np.median([_share_outside(X, outcomes) for _ in range(7)]))}


def _bare_arithmetic(n: int) -> Job:
    """What ready models cannot do without: curves, pseudo-outcomes, the threshold and the cohort's scores."""
    population, rng = Population(censoring="covariate"), np.random.default_rng(0)
    (X, outcomes), cohort = population.draw(n, rng), population.draw(n, rng)[0]
    models = Models(UserModel(KnownSurvival(population)), UserModel(KnownCensoring(population)))

    def job() -> dict[str, float]:
        rule = calibrate_cut_off(Settings(3), models.hold_out(X, outcomes))
        return {"answer": decide(rule, models.survival, cohort).selected.sum()}

    return job


def _start_up(code: str, _: int) -> Job:
    command = [sys.executable, "-c", code]
    return lambda: {"answer": subprocess.run(command, capture_output=True, check=True).returncode}


def run_benchmarks() -> pd.DataFrame:
    """Every benchmark, one after another."""
    plan: list[tuple[str, str, Callable[..., Job], int, int]] = []
    for side in _SCORERS:
        repeats = 1 if side == "scikit-survival" else 3
        for times, tied in (("daily", True), ("continuous", False)):
            plan.append((f"whole job, {times} times", side, partial(_whole_job, side, tied), 5000, repeats))
    for side, other in (("ours", False), ("yardstick", True)):
        for task in ("band from curves", "band from pseudo-outcomes", "conformal, time shift"):
            plan.append((task, side, partial(_algorithm, task, other), 10_000, 3))
        code = "import pandas" if other else "from screening_nb.commands.cli import main; main(['--help'])"
        plan.append(("--help", side, partial(_start_up, code), 0, 3))
    plan.append(("conformal, horizon score", "ours", partial(_algorithm, "conformal, horizon score", False), 10_000, 3))
    for method in ("ltt", "conformal"):
        plan += [(f"ready models, {method}", "ours", partial(_ready_models, method), n, 1) for n in (10**5, 10**6)]
    plan.append(("ready models, ltt", "yardstick", _bare_arithmetic, 10**6, 1))
    plan += [("20 covariates, the default", "ours", _default, n, 1) for n in (10**5, 10**6)]
    for model in ("ensemble", "additive", "cox"):
        plan += [(f"50 covariates, {model}", "ours", partial(_built_in, model), n, 1) for n in (10**4, 10**5)]
    plan.append(("outside the models, 43 covariates", "ours", partial(_outside_the_models, False), 5000, 1))
    plan.append(("outside the models, 1,500 covariates", "ours", partial(_outside_the_models, True), 295, 1))
    rows = [
        {"benchmark": name, "side": side, "size": size, **measure(job, size, repeats)}
        for name, side, job, size, repeats in plan
    ]
    for name, n_train, splits in (("simulated", 5000, 6), ("flchain", 5000, 3), ("gbsg2", 480, 20)):
        rows += accuracy(name, n_train, splits)
    return pd.DataFrame(rows)


def _copy_package(version: str, folder: Path) -> Path:
    """The package of a checkout or a commit, laid out in `folder` as a wheel would have it."""
    source = Path(version)
    if not source.is_dir():
        source, archive = folder / "checkout", folder.with_suffix(".zip")
        subprocess.run(["git", "-C", _CHECKOUT, "archive", "-o", archive, version], check=True)
        shutil.unpack_archive(archive, source)
    package = Path(shutil.copytree(source / "screening_nb", folder / "screening_nb"))
    shutil.copytree(source / "nbs/templates", package / "templates", dirs_exist_ok=True)
    return package


def _write_patients(folder: Path) -> None:
    truth = simulated_cohort()
    outcomes = truth.draw(np.random.default_rng(0))[0]
    table = truth.X.assign(months=outcomes.time, died=outcomes.event.astype(int))
    for name, rows in {"warm_up": table[:600], "history": table[:5000], "later": table[5000:]}.items():
        rows.to_csv(folder / f"{name}.csv", index=False)


def beside(other: str = RELEASE, rounds: int = 7) -> pd.DataFrame:
    """The everyday jobs with this checkout and with another, or a commit: the best processor times, and their ratio.

    The two take turns, so that a machine whose speed drifts slows both alike.
    """
    rows = []
    with TemporaryDirectory() as scratch:
        versions = {"ours": str(_CHECKOUT), "other": other}
        packages = {side: _copy_package(version, Path(scratch, side)) for side, version in versions.items()}
        _write_patients(Path(scratch))
        for side, package in [*packages.items()] * rounds:
            command = [sys.executable, "-P", str(Path(__file__).with_name("timed_jobs.py")), scratch, str(package)]
            settings = {"PYTHONPATH": str(package.parent), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            taken = json.loads(subprocess.check_output(command, env=os.environ | settings))
            rows += [{"job": job, "side": side, "seconds": seconds} for job, seconds in taken.items()]
    best = pd.DataFrame(rows).pivot_table("seconds", "job", "side", aggfunc="min", sort=False)
    return best.assign(ratio=best["ours"] / best["other"]).rename_axis(columns=None).reset_index()
