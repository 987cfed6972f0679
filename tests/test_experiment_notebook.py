"""The experiment notebook, run by papermill in an empty folder as a user would."""

import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from test_door import PAST

from screening_nb.commands.cli import main


@pytest.fixture(autouse=True)
def copied(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["notebook"]) == 0


def papermill(**parameters):
    flags = [word for name, value in parameters.items() for word in ("-p", name, str(value))]
    command = [sys.executable, "-m", "papermill", "experiment.ipynb", "out.ipynb", *flags]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_a_users_history_is_analysed_at_the_alpha_given():
    PAST.assign(leak=PAST["time"], arm="A").to_csv("history.csv", index=False)
    own = {"experiment": "real", "data": "history.csv", "time": "time", "event": "event", "censoring_model": "km"}
    run = papermill(
        model="cox", horizon=12, alpha=0.3, replicates=2, jobs=1, drop="leak arm", horizons="[12, 24]", **own
    )
    assert run.returncode == 0, run.stderr
    outputs = [one for cell in nbformat.read("out.ipynb", 4).cells for one in cell.get("outputs", ())]
    page = "".join(one.get("data", {}).get("text/html", "") for one in outputs)
    assert "alpha = 0.3" in page and "selected most: 100%" in page  # with no screening the rate is 17%
    assert "<img" in page and len(list(Path("replicates").iterdir())) == 2 and "Warnings about the data" not in page


def test_a_page_shows_a_leak_first_and_judges_nothing_from_one_replicate():
    PAST.assign(leak=PAST["time"]).to_csv("history.csv", index=False)
    own = {"experiment": "real", "data": "history.csv", "time": "time", "event": "event", "censoring_model": "km"}
    assert papermill(model="cox", horizon=12, replicates=1, jobs=1, **own).returncode == 0
    page = Path("out.ipynb").read_text(encoding="utf-8")
    assert page.index("Warnings about the data") < page.index(
        "One replicate cannot show"
    ) and " kept " not in page.replace("are kept", "")


@pytest.mark.parametrize(
    ("parameters", "cause"), [({"alpah": 0.2}, "no parameter 'alpah'"), ({"data": "a.csv"}, "-p time")]
)
def test_a_bad_parameter_is_named(parameters, cause):
    run = papermill(**parameters)
    assert run.returncode != 0 and cause in run.stderr


def test_the_copy_replaces_nothing():
    Path("experiment.ipynb").write_text("mine")
    assert main(["notebook"]) == 2 and Path("experiment.ipynb").read_text() == "mine"
