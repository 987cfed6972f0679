"""The analysis notebook, run by papermill on a user's file, alone and from a study file."""

import ast
import json
import re
from pathlib import Path

import nbformat
import pytest
from conftest import patients

import screening_nb as sn
from screening_nb.commands.cli import main
from screening_nb.reports.html import NotebookError, run_template, template_parameters

CELLS = [
    cell.source
    for cell in nbformat.read(Path(__file__).parents[1] / "nbs/templates/analysis.ipynb", 4).cells
    if cell.cell_type == "code"
]
COLUMNS = {"time": "days", "event": "died"}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, seed in (("history.csv", 0), ("later.csv", 1)):
        X, (time, event) = patients(1200, seed)
        X.rename(columns={"marker": "the marker"}).assign(days=time, died=1 * event, leak=time > 90).to_csv(
            name, index=False
        )


def asked(**given):
    """The parameters as the notebook gets them, with no kernel."""
    variables = {}
    exec(CELLS[0], variables)
    injected = "# Parameters\n" + "\n".join(f"{name} = {value!r}" for name, value in given.items())
    return sn.read_parameters(variables | given | {"In": ["", CELLS[0], injected]})


def printed(notebook):
    outputs = [one for cell in notebook.cells for one in cell.get("outputs", ())]
    return "".join(one.get("text") or one.get("data", {}).get("text/html", "") for one in outputs)


def test_it_is_copied_out_and_uses_public_names_alone():
    assert main(["notebook", "--analysis"]) == 0 and Path("analysis.ipynb").exists()
    nodes = [node for cell in CELLS for node in ast.walk(ast.parse(cell))]
    assert not any(isinstance(node, ast.ImportFrom) and "screening_nb" in node.module for node in nodes)
    assert set(re.findall(r"\bsn\.(\w+)", "\n".join(CELLS))) <= set(sn.__all__) and "calibrated_rule" not in str(CELLS)


def test_papermill_sees_every_parameter():
    assert template_parameters("analysis") == re.findall(r"(?m)^(\w+) = ", CELLS[0])


def test_it_runs_as_it_is():
    text = printed(run_template("analysis", {}, Path.cwd()))
    assert "The checks raised no warning" in text and "Warning" not in text
    assert sn.Screener.load("flchain-rule/rule.zip").horizon == 3650


def test_a_users_file_gives_the_rule_that_python_does():
    given = {"history": "history.csv", "covariates": "age, stage, the marker", "horizon": 90, "model": "cox"}
    given |= {"rule": "points", "later": "later.csv", "null": 0.2, "out": 2024, **COLUMNS}
    text = printed(run_template("analysis", given, Path.cwd()))
    X, y = sn.read_history("history.csv", drop="leak", **COLUMNS)
    own = sn.Screener(90, rank_by=sn.Points(), survival_model="cox", censoring_model="cox").fit_calibrate(X, y)
    saved = sn.Screener.load("2024/rule.zip")
    assert (saved.select(X).selected == own.select(X).selected).all() and saved.trial == own.design_trial(0.2).trial
    assert Path("2024/validation.html").exists() and f"With no screening: {own.unscreened_rate():.1%}" in text
    with pytest.raises(sn.InputError, match="overwrite=True"):
        sn.write_folder(own, "2024")


def test_nobody_is_an_answer_and_a_leak_is_shown():
    given = {"history": "history.csv", "horizon": 90, "model": "cox", **COLUMNS}
    assert "Nobody can be selected" in printed(
        run_template("analysis", given | {"drop": "leak", "alpha": 0.002}, Path.cwd())
    )
    assert "Warning: Column 'leak'" in printed(run_template("analysis", given | {"out": "leaky"}, Path.cwd()))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"history": "history.csv"}, "'time', 'event', 'horizon'"),
        ({"history": "history.csv", **COLUMNS}, "-p horizon"),
        (COLUMNS, "-p history FILE"),
        ({"horizn": 90}, "Did you mean 'horizon'"),
        ({"rule": "criteria"}, "-p criteria"),
        ({"rule": "points", "score": "age"}, "not for the rule 'points'"),
        ({"rule": "card"}, "'points'"),
        ({"overwrite": "perhaps"}, "overwrite is true or false"),
    ],
)
def test_a_parameter_that_is_missing_or_wrong_is_named(given, cause):
    with pytest.raises(sn.InputError, match=cause):
        asked(**given)


def test_parameters_mean_what_they_seem_to():
    given = asked(
        history=2024, time=1, event="status", horizon=5, drop="a b", event_value=2, criteria="a < 1; b in x, y"
    )
    assert given.reading == {"time": "1", "event": "status", "drop": ["a", "b"], "event_value": ["2"]}
    assert (given.history, given.rank_by) == ("2024", sn.Criteria("a < 1", "b in x, y"))


def test_a_cell_that_was_edited_by_hand_is_read_as_it_stands():
    cell, variables = 'history="a.csv"\ntime: str = "t"\nevent ="e"\nhorizon=5\ndrop="leak"', {}
    exec(cell, variables)
    assert sn.read_parameters(variables | {"In": [cell]}).reading == {"time": "t", "event": "e", "drop": ["leak"]}


def test_a_misspelt_parameter_stops_the_batch():
    with pytest.raises(NotebookError, match="alpah"):
        run_template("analysis", {"alpah": 0.2}, Path.cwd())


def test_a_study_shares_delta_over_its_rules_and_a_failure_loses_nothing_else():
    data = {"file": "history.csv", "drop": ["leak"], **COLUMNS}
    study = {"experiment": "analysis", "data": data, "models": ["cox"], "horizons": [90, 99999], "alpha": 0.12}
    Path("study.yaml").write_text(json.dumps(study))
    Path("out/cox-90").mkdir(parents=True)
    Path("out/cox-90/rule.zip").write_text("an earlier run's")
    assert main(["batch", "study.yaml", "--out", "out"]) == 1
    assert Path("out/earlier-1/cox-90/rule.zip").read_text() == "an earlier run's"

    X, y = sn.read_history("history.csv", drop="leak", **COLUMNS)
    alone = sn.Screener(90, 0.12, delta=0.05, survival_model="cox", censoring_model="cox").fit_calibrate(X, y)
    assert (sn.Screener.load("out/cox-90/rule.zip").select(X).selected == alone.select(X).selected).all()
    index = Path("out/index.html").read_text(encoding="utf-8")
    assert "any may be chosen" in index and "cox-90/report.html" in index and "cox-99999" in index
