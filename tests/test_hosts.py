"""Inside someone else's program: its workers, its working folder and its matplotlib settings."""

import multiprocessing
import os
import re

import matplotlib as mpl
import papermill
import pytest
from joblib import Parallel, delayed, parallel_config

import screening_nb as sn
from screening_nb.reports.html import run_template, write_page
from screening_nb.reports.sections import Contents, cohort_facts, write_contents
from screening_nb.simulation.running_example import running_example

PAST = running_example(400)


def scores(model):
    screener = sn.Screener(3, 0.3, survival_model=model, censoring_model="km", n_jobs=2)
    return screener.fit_calibrate(PAST.X, PAST.y).select(PAST.X).to_frame().score.tolist()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("model", ["ensemble", "forest"])
def test_forests_grow_alike_under_any_workers(model):
    expected = scores(model)
    with parallel_config(backend="multiprocessing"):
        assert scores(model) == expected
        assert Parallel(2)([delayed(scores)(model)]) == [expected]
    with multiprocessing.Pool(1) as daemons:
        assert daemons.map(scores, [model]) == [expected]


def test_a_report_is_the_templates_page_and_leaves_the_process_alone(tmp_path, monkeypatch):
    screener = sn.Screener(3, 0.3, survival_model="cox", censoring_model="km").fit_calibrate(PAST.X, PAST.y)
    selection = screener.select(PAST.X.head(50))
    write_contents(Contents(selection.rule, cohort_facts(selection)), tmp_path)
    visited = set()
    with monkeypatch.context() as patched:
        patched.setattr(os, "chdir", visited.add)
        write_page(run_template("report", {"folder": "."}, tmp_path), tmp_path / "kernel.html", "")
        patched.setattr(papermill, "execute_notebook", lambda *_, **__: pytest.fail("a kernel was started"))
        with mpl.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
            sn.write_report(screener, tmp_path / "direct.html", selection)
            assert mpl.rcParams["axes.facecolor"] == "black"

    assert visited <= {os.getcwd()}
    pages = [(tmp_path / name).read_text(encoding="utf-8") for name in ("kernel.html", "direct.html")]
    kernel, direct = (re.sub(r"\d{4}-\d\d-\d\d \d\d:\d\d", "", page.partition("<main>")[2]) for page in pages)
    same = kernel == direct  # a diff of two pages with their images would take minutes
    assert same and "<img" in direct
