import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import yaml
from conftest import sampled
from sksurv.nonparametric import kaplan_meier_estimator

import screening_nb as sn
from screening_nb.commands.cli import main
from screening_nb.core.outcomes import as_outcomes
from screening_nb.experiments.batch import RESULT_COLUMNS, all_results, compute_results, run_tasks
from screening_nb.experiments.replicates import Replicate, format_summary, run_replicate, summarize
from screening_nb.experiments.results import definitions, plot_experiment
from screening_nb.experiments.study_file import EXPERIMENTS, Study, StudyData, fit_to_data, load_data, read_study

SMALL = {
    "experiment": "horizons",
    "models": ["cox"],
    "horizons": [2],
    "replicates": 3,
    "seed": 0,
    **{"n_train": 400, "n_calibration": 300, "n_test": 200},
}
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
RELEASED = Path(__file__).parent / "fixtures/batch-0.1.0"  # less its pages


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
    page = nbformat.read(out / "cox-2.ipynb", 4)
    assert (page.metadata.papermill.parameters["model"], page.metadata.papermill.parameters["horizon"]) == ("cox", 2)
    assert "are run again" not in str(page) and "running the other" not in str(page)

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


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")
def test_a_killed_run_resumes_to_the_same_results(data, tmp_path):
    code = "import sys; from screening_nb.commands.cli import main; main(sys.argv[1:])"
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
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL) as cluster:
        monkeypatch.chdir(tmp_path)  # the workers have another folder, so they cannot rely on ours
        on_cluster = results(data, Path("store"), scheduler=cluster.scheduler_address)
    pd.testing.assert_frame_equal(on_cluster, results(data, tmp_path / "here"))
    assert list((tmp_path / "workers").rglob("*.parquet")) == []


@pytest.mark.parametrize("experiment", sampled([name for name in EXPERIMENTS if name != "real"], "delta"))
def test_every_experiment_gives_a_table_and_a_figure(data, tmp_path, experiment):
    import matplotlib.pyplot as plt

    sweeps = {"deltas": [0.1, 0.5], "calibration_sizes": [100, 300], "mixtures": [0, 1], "gammas": [0, 10]}
    table = results(data, tmp_path, experiment=experiment, replicates=2, **sweeps)
    summary = summarize(table, 0.1)
    assert (summary.replicates == 2).all() and len(format_summary(summary, 0.1)) == len(table) / 2
    assert (table.query("method == 'oracle'").true_risk <= 0.1).all()
    columns, methods = definitions(format_summary(summary, 0.1), table, experiment)
    assert all(columns.values()) and {family for family in table.family if not family.startswith("gamma")} <= {*methods}
    splits = EXPERIMENTS[experiment] in ("calibration_sizes", "mixtures")
    assert ("default" in set(table.settings)) != splits == ("(split)" in methods)
    figure = plot_experiment(table, experiment, 0.1)
    assert len(figure.axes) >= 8
    plt.close(figure)


@pytest.mark.filterwarnings("ignore::screening_nb.core.errors.ScreeningWarning")
@pytest.mark.parametrize(
    ("model", "horizons"),
    sampled([("cox", [30, 60]), ("forest", [60]), ("additive", [30, 60]), ("ensemble", [60])], ("additive", [30, 60])),
)
def test_our_defaults_are_what_a_user_gets(tmp_path, history, model, horizons):
    X, y = history
    X = X.assign(stage=X.stage.mask(X.age.rank() <= 30, "new " + X.index))  # young, so they would be selected
    data = StudyData(X, as_outcomes(y), "", [], [])
    study = {**SMALL, "experiment": "real", "models": [model], "horizons": horizons, "replicates": 1}
    table = results(data, tmp_path, **study).set_index(["horizon", "method"])
    replicate = Replicate(data, fit_to_data(Study(**study), X), 0)
    assert sorted(replicate.history) == sorted([*replicate.train, *replicate.calibration])
    models = dict(zip(("survival_model", "censoring_model"), replicate.choices, strict=True))
    assert replicate.choices[1] == (model if model in ("additive", "ensemble") else "forest")
    new, followed = replicate.rows(replicate.test)
    for horizon, method in product(horizons, ("ltt", "conformal")):
        screener = sn.Screener(horizon, method=method, random_state=replicate.seed, **models)
        selection = screener.fit_calibrate(*replicate.rows(replicate.history)).select(new)
        row, chosen = table.loc[horizon, method], followed[np.asarray(selection.selected)]
        assert row.n_selected == selection.n_selected > 0 and len(selection.withheld)
        times, survival = kaplan_meier_estimator(chosen.event, chosen.time)
        assert row.kaplan_meier == pytest.approx(1 - survival[times <= horizon][-1])


@pytest.mark.filterwarnings("ignore::screening_nb.core.errors.ScreeningWarning")
def test_a_split_arm_selects_as_fit_and_calibrate_do(data, tmp_path):
    study = {**SMALL, "experiment": "calibration_size", "calibration_sizes": [300], "replicates": 1}
    replicate = Replicate(data, fit_to_data(Study(**study), data.X), 0)
    table = results(data, tmp_path, **study).set_index("method")
    for method in ("ltt", "conformal"):
        screener = sn.Screener(
            2, method=method, survival_model="cox", censoring_model="cox", random_state=replicate.seed
        )
        screener.fit(*replicate.rows(replicate.train)).calibrate(*replicate.rows(replicate.calibration))
        selection = screener.select(data.X.iloc[replicate.test], withhold=False)
        assert selection.n_selected == table.n_selected[f"{method} (split)"]


@pytest.mark.slow
def test_a_folder_of_the_release_is_redone_and_kept(tmp_path, capsys):
    out = shutil.copytree(RELEASED, tmp_path / "out")
    old = pd.read_csv(out / "results.csv")
    for path in out.glob("replicates/*"):  # a number that shows if it is reused
        pd.read_parquet(path).assign(n_selected=99_999).to_parquet(path)
    stored = {path: path.read_bytes() for path in out.glob("replicates/*")}
    assert main(["batch", str(out / "study.yaml"), "--out", str(out), "--jobs", "1"]) == 0
    said = capsys.readouterr()
    assert (
        "2 replicates from another version" in said.err and "2 of this study's 2 replicates are run again" in said.err
    )
    assert "earlier-1" in said.out and "none reused" in said.out
    assert pd.read_csv(out / "earlier-1/results.csv").equals(old) and all(
        p.read_bytes() == b for p, b in stored.items()
    )

    new = pd.read_csv(out / "results.csv")
    assert new.n_selected.max() <= 98 and list(new) == list(RESULT_COLUMNS)
    pd.testing.assert_frame_equal(*(table.query("settings != 'default'")[list(old)] for table in (new, old)))
    page = (out / "cox-365.html").read_text()
    assert "<dt>FDP, Kaplan-Meier</dt>" in page and "<dt>(paper)</dt>" in page


def wait_until(condition):
    while not condition():
        time.sleep(0.05)


@pytest.mark.slow
@pytest.mark.parametrize("upset", ["one worker is replaced", "the cluster is restarted"])
def test_a_batch_survives_a_restart_and_says_when_it_waits(tmp_path, capsys, upset):
    from distributed import Client, LocalCluster

    def work(shared, task):  # local, so that it is sent to the worker whole
        while task > 1 and not (tmp_path / "go").exists():
            time.sleep(0.05)
        return pd.DataFrame({"sum": [shared + task]})

    said = []

    def waits():
        said.append(capsys.readouterr().err)
        return "".join(said).count("Waiting for workers")

    with LocalCluster(n_workers=0, threads_per_worker=4, **LOCAL) as cluster, ThreadPoolExecutor() as pool:
        run = pool.submit(
            run_tasks, work, range(4), tmp_path / "store", shared=100, scheduler=cluster.scheduler_address
        )
        wait_until(lambda: run.done() or waits() == 1)
        cluster.scale(1)
        wait_until(lambda: run.done() or len(list(tmp_path.glob("store/*.parquet"))) == 2)
        if upset == "one worker is replaced":
            cluster.scale(0)
            wait_until(lambda: run.done() or waits() == 2)
            cluster.scale(1)
        else:
            with Client(cluster, set_as_default=False) as operator:
                operator.restart()
        (tmp_path / "go").touch()
        assert all_results(run.result())["sum"].tolist() == [100, 101, 102, 103]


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
        (
            {"data": {"file": "a.csv", "time": "t", "event": "e", "competing_values": [2]}},
            "'competing_values' in a batch",
        ),
        ({"data": {"file": "a.csv", "time": "t", "event": "e", "where": {"stage": "I"}}}, "where must be a value"),
        ({"experiment": "double_robustness", "follow_up": "real"}, "follow_up in the double_robustness experiment"),
        ({"data": "simulated", "follow_up": "real"}, "needs real follow-up"),
    ],
)
def test_bad_study_files(tmp_path, capsys, changes, cause):
    assert main(study_file(tmp_path, **changes)) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_any_experiment_can_keep_real_follow_up(tmp_path):
    def first_replicate(**keys):
        study = Study(models=("cox",), horizons=(730,), replicates=1, data="gbsg2", censoring_model="km", **keys)
        data = load_data(study, tmp_path)
        return run_replicate(data, (fit_to_data(study, data.X), 0)).set_index("method")

    swept, real = (
        first_replicate(experiment="delta", follow_up="real", alpha=0.2),
        first_replicate(experiment="real", alpha=0.2),
    )
    at_default, measures = swept[swept.value == 0.1], ["n_selected", "n_events", "n_lost", "kaplan_meier"]
    assert swept.true_risk.isna().all() and at_default.n_selected.max() > 0
    pd.testing.assert_frame_equal(at_default[measures], real.loc[at_default.index, measures])


def test_the_repositorys_study_files_match_their_stored_results():
    for path in Path(__file__).parents[1].glob("nbs/evidence/studies/experiments/*.yaml"):
        study, table = read_study(path), pd.read_csv(path.parents[1] / f"results/{path.stem}.csv.gz")
        assert (set(table.model), set(table.horizon)) == (set(study.models), set(study.horizons))
        assert table.replicate.nunique() == study.replicates >= 50
