"""A folder of outputs is replaced whole or not at all, and nothing of the user's own is lost."""

import json
import os
import shutil
import stat
from contextlib import chdir
from pathlib import Path

import nbformat
import pytest
import yaml
from conftest import patients

import screening_nb as sn
from screening_nb.commands.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
QUICK = "history.csv --time days --event died --horizon 90 --model cox --censoring-model km --no-report"
COMPARE = f"compare {QUICK} --alpha 0.15 0.2"


def run(command):
    return main([*command.split(), "--out", "out", "--overwrite"])


def contents(folder="out"):
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")
    }


@pytest.fixture(scope="module")
def first_comparison(tmp_path_factory):
    X, (time, event) = patients(500, 5)
    with chdir(folder := tmp_path_factory.mktemp("first")):
        X.assign(days=time + 1, died=event * 1).to_csv("history.csv", index=False)
        assert run(f"{COMPARE} --save 0 1") == 0
    return folder


@pytest.fixture(autouse=True)
def compared(first_comparison, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first_comparison, tmp_path / "work"))


def fail_on(monkeypatch, call, fails, error=None):
    """Make `os.call` fail for the paths that `fails` picks, as Windows does for a file that is open."""
    real = getattr(os, call)

    def guarded(*paths, **options):
        if fails(*(Path(path).as_posix() for path in paths)):
            raise error or PermissionError(13, "Permission denied")
        return real(*paths, **options)

    monkeypatch.setattr(os, call, guarded)


@pytest.mark.parametrize("name", ["summary.json", "comparison.csv", "row-0/rule.zip", "row-1/summary.json"])
def test_a_locked_file_leaves_the_folder_as_it_was(name, monkeypatch, capsys):
    before = contents()
    fail_on(monkeypatch, "replace", lambda *paths: f"out/{name}" in paths)
    assert run(f"{COMPARE} --seed 1 --save 0") == 2
    assert contents() == before
    assert f"Cannot replace {Path('out', name)}" in capsys.readouterr().err


def test_an_interrupt_at_the_last_move_leaves_the_folder_as_it_was(monkeypatch):
    before = contents()
    fail_on(monkeypatch, "replace", lambda old, new: ".draft" in old and new == "out/summary.json", KeyboardInterrupt())
    assert run(f"{COMPARE} 0.25 --save 0 2") != 0
    assert contents() == before


def test_what_cannot_be_put_back_is_kept_and_named(monkeypatch, capsys):
    before = contents()
    fail_on(monkeypatch, "replace", lambda _, new: new == "out/comparison.csv")
    assert run(COMPARE) == 2
    assert contents()["earlier-1/comparison.csv"] == before["comparison.csv"]
    assert "earlier-1" in capsys.readouterr().err


def test_a_rule_that_cannot_be_removed_is_out_of_the_way_and_named(monkeypatch, capsys):
    fail_on(monkeypatch, "unlink", lambda path: path.endswith("row-1/rule.zip"))
    assert run(COMPARE) == 0
    assert [name for name in contents() if name.endswith(".zip")] == ["earlier-1/row-1/rule.zip"]
    assert "row-1/rule.zip" in capsys.readouterr().err


def test_the_last_comparisons_rows_go_with_it():
    assert run(f"{COMPARE} --save 1") == 0
    assert set(contents()) == {"comparison.csv", "summary.json", "row-1", "row-1/rule.zip", "row-1/summary.json"}


def test_other_files_in_a_rows_folder_stay_and_its_rule_does_not():
    own = {"row-0/.DS_Store": b"x", "row-0/protocol.html": b"<p>Ours</p>", "row-1/notes.txt": b"chosen"}
    for name, content in own.items():
        Path("out", name).write_bytes(content)
    assert run(f"compare {QUICK} --alpha 0.25 --save 0") == 0
    assert own.items() <= contents().items()
    assert sn.Screener.load("out/row-0/rule.zip").alpha == 0.25 and os.listdir("out/row-1") == ["notes.txt"]
    assert "protocol.html" in " ".join(json.loads(Path("out/summary.json").read_text())["notes"])


@pytest.mark.parametrize(
    ("command", "left"), [(COMPARE, ["row-9"]), (f"calibrate {QUICK}", ["row-0", "row-1", "row-9"])]
)
def test_a_rule_of_another_run_stays_and_is_named(command, left, capsys):
    shutil.copytree("out/row-0", "out/row-9")
    assert run(command) == 0
    said = capsys.readouterr().err
    assert sorted(path.parent.name for path in Path("out").glob("*/rule.zip")) == left
    assert all(f"{row}/rule.zip" in said for row in left)


@pytest.mark.parametrize("name", ["report.html", "selection.csv", "summary.json", "rule.zip"])
def test_a_users_file_with_the_name_of_an_output_is_set_aside(name, capsys):
    Path("out", name).write_text("Our own")
    assert run(f"calibrate {QUICK}") == 0
    assert contents("out/earlier-1") == {name: b"Our own"}
    assert f"the earlier {name!r}" in capsys.readouterr().err


def test_a_run_knows_all_its_own_outputs():
    shutil.rmtree("out")
    assert run(f"screen {QUICK.removesuffix(' --no-report')} --alpha 0.2") == 0
    assert run(f"calibrate {QUICK}") == 0
    assert set(contents()) == {"rule.zip", "summary.json"}


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
def test_outputs_have_ordinary_permissions_from_the_start(monkeypatch):
    """On Windows a file keeps the permissions of the folder in which it was made, so those must be ordinary too."""
    shutil.rmtree("out")
    made_in, umask = set(), os.umask(0o002)
    fail_on(monkeypatch, "replace", lambda old, _: made_in.add(stat.S_IMODE(Path(old).parent.stat().st_mode)))
    try:
        assert run(f"{COMPARE} --save 1") == 0
        screener = sn.Screener.load("out/row-1/rule.zip")
        screener.save("out/python/rule.zip")
        sn.write_calculator(screener, "out/python/calculator.html")
    finally:
        os.umask(umask)
    modes = {(path.is_dir(), path.stat().st_mode & 0o777) for path in Path("out").rglob("*")}
    assert modes == {(True, 0o775), (False, 0o664)} and {mode & 0o777 for mode in made_in} == {0o775}


def batch(**changes):
    data = {"file": "history.csv", "time": "days", "event": "died"}
    study = {"experiment": "real", "models": ["cox"], "censoring_model": "km", "horizons": [90], "replicates": 1}
    Path("study.yaml").write_text(yaml.safe_dump(study | {"data": data} | changes))
    return main(["batch", "study.yaml", "--out", "study", "--jobs", "1"])


def test_a_batch_on_another_drive_and_then_with_a_locked_file(monkeypatch, capsys):
    def no_way(path, start):
        raise ValueError("path is on mount 'C:', start on mount 'D:'")

    with monkeypatch.context() as windows:
        windows.setattr(os.path, "relpath", no_way)
        assert batch() == 0
    assert Path(nbformat.read("study/cox-90.ipynb", 4).metadata.papermill.parameters["folder"]).samefile(".")

    before = contents("study")
    fail_on(monkeypatch, "replace", lambda *paths: "study/results.csv" in paths)
    assert batch(seed=1) == 2 and "results.csv" in capsys.readouterr().err
    assert before.items() <= contents("study").items() and not Path("study/earlier-1").exists()
