import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import yaml

import screening_nb as sn
from screening_nb.cli import main
from screening_nb.experiments.batch import compute_results
from screening_nb.experiments.figures import plot_experiment
from screening_nb.experiments.metrics import format_summary, summarize
from screening_nb.experiments.replicates import Replicate
from screening_nb.experiments.study_file import EXPERIMENTS, Study, fit_to_data, load_data, read_study

SMALL = {
    "experiment": "horizons",
    "models": ["cox"],
    "horizons": [2],
    "replicates": 3,
    "seed": 0,
    **{"n_train": 400, "n_calibration": 300, "n_test": 200},
}


@pytest.fixture(scope="module")
def data():
    return load_data(Study(**SMALL), Path())


def results(data, store, /, jobs=1, scheduler=None, **changes):
    table, failures = compute_results(fit_to_data(Study(**{**SMALL, **changes}), data.X), data, store, jobs, scheduler)
    assert failures == {}
    return table


def study_file(folder, **changes):
    (folder / "study.yaml").write_text(yaml.safe_dump({**SMALL, **changes}))
    return ["batch", str(folder / "study.yaml"), "--out", str(folder / "out"), "--jobs", "1"]


def test_a_failing_page_is_reported_and_loses_nothing_else(tmp_path, capsys):
    assert main(study_file(tmp_path, horizons=[2, 500])) == 1
    assert "cox-500 failed" in capsys.readouterr().err
    out = tmp_path / "out"
    table = pd.read_csv(out / "results.csv")
    assert table.groupby(["model", "horizon", "method", "replicate"]).size().tolist() == [1] * 30
    assert (
        "href='cox-2.html'" in (out / "index.html").read_text()
        and "past the longest" in (out / "index.html").read_text()
    )
    assert "ltt (paper)" in (out / "cox-2.html").read_text()
    assert nbformat.read(out / "cox-2.ipynb", 4).metadata.papermill.parameters == {"model": "cox", "horizon": 2}

    assert main(study_file(tmp_path, seed=1)) == 0
    assert pd.read_csv(out / "earlier-1/results.csv").equals(table) and not pd.read_csv(out / "results.csv").equals(
        table
    )


def test_results_do_not_depend_on_workers_or_on_what_else_is_run(data, tmp_path):
    alone = results(data, tmp_path / "a")
    among = results(data, tmp_path / "b", jobs=2, models=["km", "cox"], horizons=[3, 2], replicates=4)
    pd.testing.assert_frame_equal(
        among.query("model == 'cox' and horizon == 2 and replicate < 3").reset_index(drop=True), alone
    )


def test_a_killed_run_resumes_to_the_same_results(data, tmp_path):
    code = "import sys; from screening_nb.cli import main; main(sys.argv[1:])"
    store = tmp_path / "out/replicates"
    with subprocess.Popen(
        [sys.executable, "-c", code, *study_file(tmp_path, replicates=6)], stderr=subprocess.DEVNULL
    ) as run:
        while run.poll() is None and len(list(store.glob("*.parquet"))) < 2:
            time.sleep(0.02)
        run.send_signal(signal.SIGKILL)
    damaged, *kept = store.glob("*.parquet")
    damaged.write_bytes(b"PAR1")
    times = list(map(os.path.getmtime, kept))
    pd.testing.assert_frame_equal(results(data, store, replicates=6), results(data, tmp_path / "whole", replicates=6))
    assert kept and list(map(os.path.getmtime, kept)) == times


def test_a_dask_cluster_gives_the_same_results(data, tmp_path, monkeypatch):
    from distributed import LocalCluster

    (tmp_path / "workers").mkdir()
    monkeypatch.chdir(tmp_path / "workers")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        monkeypatch.chdir(tmp_path)  # the workers have another folder, so they cannot rely on ours
        on_cluster = results(data, Path("store"), scheduler=cluster.scheduler_address)
    pd.testing.assert_frame_equal(on_cluster, results(data, tmp_path / "here"))
    assert list((tmp_path / "workers").rglob("*.parquet")) == []


@pytest.mark.parametrize("experiment", [name for name in EXPERIMENTS if name != "real"])
def test_every_experiment_gives_a_table_and_a_figure(data, tmp_path, experiment):
    import matplotlib.pyplot as plt

    sweeps = {"deltas": [0.1, 0.5], "calibration_sizes": [100, 300], "mixtures": [0, 1], "gammas": [0, 10]}
    table = results(data, tmp_path, experiment=experiment, replicates=2, **sweeps)
    summary = summarize(table, 0.1)
    assert (summary.replicates == 2).all() and len(format_summary(summary, 0.1)) == len(table) / 2
    assert (table.query("method == 'oracle'").true_risk <= 0.1).all()
    figure = plot_experiment(table, experiment, 0.1)
    assert len(figure.axes) >= 8
    plt.close(figure)


def test_a_replicate_selects_as_the_screener_does(data, tmp_path):
    replicate = Replicate(data, fit_to_data(Study(**SMALL), data.X), 0)
    table = results(data, tmp_path, replicates=1).set_index("method")
    for method in ("ltt", "conformal"):
        screener = sn.Screener(
            2, method=method, survival_model="cox", censoring_model="cox", random_state=replicate.seed
        )
        screener.fit(*replicate.rows(replicate.train)).calibrate(*replicate.rows(replicate.calibration))
        assert screener.select(data.X.iloc[replicate.test]).n_selected == table.n_selected[method]


@pytest.mark.parametrize("experiment", ["real", "horizons"])
def test_a_study_on_the_users_own_file(tmp_path, history, experiment):
    X, (time, event) = history
    X.assign(days=time, died=event).to_csv(tmp_path / "mine.csv", index=False)
    own = {"experiment": experiment, "horizons": [90], "data": {"file": "mine.csv", "time": "days", "event": "died"}}
    data = load_data(Study(**{**SMALL, **own}), tmp_path)
    table = results(data, tmp_path, censoring_model="km", **own)
    assert table.n_lost.any() == table.true_risk.isna().all() == (experiment == "real")
    X.assign(days=np.flip(time), died=event).to_csv(tmp_path / "mine.csv", index=False)
    assert load_data(replace(Study(**{**SMALL, **own}), experiment="real"), tmp_path).key != data.key


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"replicats": 3}, "unknown key 'replicats'"),
        ({"models": "cox"}, "must be a list"),
        ({"models": ["weibull"]}, "Choose one of"),
        ({"horizons": [2, 2]}, "repeats"),
        ({"replicates": 0}, "at least 1"),
        ({"n_train": 7000}, "cannot be divided"),
        ({"experiment": "real"}, "needs real follow-up"),
        ({"data": {"file": "mine.csv", "time": "days"}}, "lacks the key 'event'"),
    ],
)
def test_bad_study_files(tmp_path, capsys, changes, cause):
    assert main(study_file(tmp_path, **changes)) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_the_repositorys_study_files_match_their_stored_results():
    for path in Path(__file__).parents[1].glob("nbs/studies/experiments/*.yaml"):
        study, table = read_study(path), pd.read_csv(path.parents[1] / f"results/{path.stem}.csv.gz")
        assert (set(table.model), set(table.horizon)) == (set(study.models), set(study.horizons))
        assert table.replicate.nunique() == study.replicates >= 50
