import json
import os
import subprocess
import sys

import pandas as pd
import pytest
from browser import opened
from matplotlib.figure import Figure

from screening_nb.commands.cli import main
from studies.cohorts import run_split

FAST = ["--time", "days", "--event", "died", "--horizon", "90", "--model", "cox"]


def table(patients):
    X, (time, event) = patients
    return X.round(3).assign(days=time, died=event.astype(int)).rename_axis("id").reset_index()


@pytest.fixture
def files(tmp_path, history, cohort, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table(history).to_csv("history.csv", index=False)
    table(cohort).drop(columns=["days", "died"]).to_csv("cohort.csv", index=False)
    return tmp_path


def screen(*more, history="history.csv", cohort="cohort.csv", out="out"):
    return main(["screen", history, "--cohort", cohort, *FAST, "--out", out, *more])


def test_demo(tmp_path):
    """Through the installed command, with a python3 kernelspec of the user's that cannot start."""
    spec = tmp_path / "jupyter/kernels/python3/kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": ["absent-python"], "display_name": "Other", "language": "python"}))
    command = [os.path.join(os.path.dirname(sys.executable), "screening-nb"), "demo"]
    environment = {**os.environ, "JUPYTER_PATH": str(tmp_path / "jupyter")}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    summary = json.loads((tmp_path / "screening-demo/summary.json").read_text())
    result = summary["validation"]
    assert (
        result["verdict"].capitalize() in run.stdout and f"{result['lower']:.1%} to {result['upper']:.1%}" in run.stdout
    )
    assert summary["guaranteed"] and summary["warnings"] == [] and result["n_selected"] == summary["n_selected"] > 40
    assert summary["evaluation"]["event_rate_ci_lower"] < 0.15 and summary["evaluation"]["event_rate"] < 0.25
    studied = run_split(None, 0).iloc[0]  # the evidence about the demo is about this run
    assert (studied.n_selected, studied.rate) == pytest.approx((result["n_selected"], result["rate"]), rel=1e-3)
    for page in ("calculator.html", "protocol.html", "validation.html"):
        assert page in run.stdout and "Positive lymph nodes" in (tmp_path / "screening-demo" / page).read_text()
    with opened(tmp_path / "screening-demo/report.html") as (page, problems):
        assert page.inner_text(".headline").startswith(f"Selected {summary['n_selected']:,}")
        assert set(page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth > 0)")) == {True}
        page.click(".appendix > summary")
        assert page.locator("h2").all_inner_texts()[-1] == "Files and settings"
        assert summary["files"]["rule"]["sha256"] in page.inner_text("main") and "import " not in page.inner_text(
            "main"
        )
    assert problems == []


def test_the_flchain_demo_is_still_there(tmp_path):
    assert main(["demo", "--example", "flchain", "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["n_selected"] > 900 and summary["evaluation"]["event_rate"] < 0.125 and summary["warnings"] == []


def test_users_text_stays_text_when_nobody_is_selected(files, history, cohort):
    column, names = "<img src=x onerror=alert(1)> $a_b$", ["=1+1", "@SUM(A1)", "<script>alert(2)</script>", "007"]
    table(history).rename(columns={"stage": column}).to_csv("history.csv", index=False)
    new = table(cohort).rename(columns={"stage": column})
    new.loc[:3, "id"] = names
    new.to_csv("cohort.csv", index=False)
    assert screen("--alpha", "0.005", "--method", "conformal") == 0
    written = pd.read_csv("out/selection.csv", dtype={"id": str})
    assert list(written) == ["id", "score", "selected", "p_value"] and not written.selected.any()
    assert written.id[:4].tolist() == ["'=1+1", "'@SUM(A1)", *names[2:]]
    with opened(files / "out/report.html") as (page, problems):
        assert page.inner_text(".headline").startswith("Nobody was selected")
        assert column in page.inner_text("main") and page.locator("script").count() == 0
    assert problems == []


def test_every_format_and_the_saved_rule_give_the_same_selection(files, history, cohort, capsys):
    assert screen("--no-report") == 0
    assert f"{history[1][1].sum():,} events" in capsys.readouterr().out
    expected = (files / "out/selection.csv").read_text()
    assert "True" in expected and "False" in expected

    table(history).assign(died=lambda rows: rows.died.map({1: "Dead", 0: "Alive"})).to_excel(
        "history.xlsx", index=False
    )
    table(cohort).rename(columns={"age": " AGE"}).to_csv(
        "cohort.txt", sep=";", decimal=",", encoding="utf-16", index=False
    )
    table(history).to_stata("history.dta", write_index=False)
    table(cohort).to_parquet("cohort.parquet")
    assert screen("--no-report", history="history.xlsx", cohort="cohort.txt", out="excel") == 0
    assert screen("--no-report", history="history.dta", cohort="cohort.parquet", out="stata") == 0
    assert main(["apply", "out/rule.zip", "cohort.txt", "--out", "applied"]) == 0
    assert {(files / name / "selection.csv").read_text() for name in ("excel", "stata", "applied")} == {expected}

    table(cohort).head(1).to_csv("one.csv", index=False)
    assert main(["apply", "out/rule.zip", "one.csv", "--out", "one"]) == 0
    assert (files / "one/selection.csv").read_text().splitlines() == expected.splitlines()[:2]


def test_an_earlier_run_is_kept_unless_asked(files, capsys):
    assert screen("--no-report") == 0
    (files / "out/report.html").write_text("The first run's report, by screening-nb")
    before = (files / "out/selection.csv").read_text()
    assert screen("--no-report", "--alpha", "0.2") == 2 and "--overwrite" in capsys.readouterr().err
    assert (files / "out/selection.csv").read_text() == before
    assert screen("--no-report", "--alpha", "0.2", "--cross-fit", "3", "--overwrite") == 0
    assert sorted(os.listdir("out")) == ["explanation.csv", "rule.zip", "selection.csv", "summary.json"]
    assert (files / "out/selection.csv").read_text() != before


def test_a_failed_report_loses_nothing_else(files, monkeypatch, capsys):
    def fail(*arguments, **options):
        raise RuntimeError("no font")

    monkeypatch.setattr(Figure, "savefig", fail)
    assert screen() == 1 and "no font" in capsys.readouterr().err
    assert sorted(os.listdir("out")) == [
        "calculator.html",
        "explanation.csv",
        "protocol.html",
        "rule.zip",
        "selection.csv",
        "summary.json",
    ]


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["--alpha", "10"], "alpha must be"),
        (["--horizon", "99999"], "time unit"),
        (["--event", "dead"], "'dead'"),
        (["--cohort", "absent.csv"], "absent.csv"),
        (["--cross-fit", "1"], "cross_fit"),
        (["--seed", "-1"], "--seed"),
        (["--enrol", "0"], "--enrol"),
        (["--dropout-ratio", "0.5"], "dropout_ratio"),
        (["--higher-is-safer"], "--score"),
        (["--score", "weight"], "weight"),
        (["--criteria", "__import__('os').getcwd()"], "__import__"),
        (["--points", "--method", "conformal"], "makes no sense with Points"),
        (["--out", "history.csv"], "is a file"),
    ],
)
def test_bad_input_is_one_message_and_no_output(files, capsys, more, cause):
    assert screen(*more) == 2
    error = capsys.readouterr().err
    assert cause in error and error.count("\n") == 1
    assert not (files / "out").exists()


def test_warnings_reach_the_summary(files, history):
    assert screen("--no-report", cohort="history.csv") == 0
    assert "also in the development data" in json.loads((files / "out/summary.json").read_text())["warnings"][0]


def test_help_loads_no_scientific_library():
    code = "import sys, screening_nb.commands.cli as cli; cli._parser(); print({'numpy', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
