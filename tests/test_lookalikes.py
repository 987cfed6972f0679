"""Counts that look like ids or like decimals, and labels that look like blanks."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from reader import read_history

import screening_nb as sn
from screening_nb.checks.repeats import id_columns
from screening_nb.commands.cli import main
from screening_nb.reading.cohort import read_cohort

COUNTS = {
    "normal": lambda rng, n: rng.normal(4.5e6, 5e5, n),
    "skewed": lambda rng, n: rng.lognormal(np.log(3e7), 0.25, n),
    "two sexes": lambda rng, n: rng.normal(rng.choice([4.3e6, 5.1e6], n), 3e5),
    "some anaemic": lambda rng, n: rng.normal(rng.choice([3e6, 4.8e6], n, p=[0.1, 0.9]), 4e5),
}
IDS = {
    "random": lambda rng, n: rng.uniform(1e6, 1e7, n),
    "a narrow range": lambda rng, n: rng.uniform(4.1e8, 4.2e8, n),
    "mostly recent": lambda rng, n: rng.triangular(1e6, 9e6, 9e6, n),
    "by site": lambda rng, n: 1e7 * (1 + rng.binomial(6, 0.5, n)) + rng.uniform(0, 1e6, n),
    "one large site": lambda rng, n: 1e7 * rng.choice([1, 2, 3], n, p=[0.08, 0.84, 0.08]) + rng.uniform(0, 1e6, n),
}


@pytest.mark.parametrize("n", [300, 1500])
@pytest.mark.parametrize("kind", [*COUNTS, *IDS])
def test_long_unique_numbers_are_told_apart_by_their_shape(kind, n):
    rng, draw = np.random.default_rng(0), (COUNTS | IDS)[kind]
    tables = (pd.DataFrame({"v": pd.unique(draw(rng, n).round())}) for _ in range(100))
    assert np.mean([bool(id_columns(table)) == (kind in IDS) for table in tables]) >= 0.95


def test_a_name_outranks_the_shape():
    rng = np.random.default_rng(0)
    heap, even = (pd.unique(draw(rng, 400).round())[:300] for draw in (COUNTS["normal"], IDS["random"]))
    table = pd.DataFrame({"mrn": heap, "cell_count": even, "cells_id": even, "count": np.arange(300)})
    assert id_columns(table) == ["mrn", "cells_id", "count"]


def test_an_open_mark_is_announced(tmp_path):
    path, outcome = tmp_path / "a.csv", {"time": "days", "event": "died", "check": False}
    path.write_text("age,platelets,days,died\n50,397.000,10,1\n60,251.500,20,0\n")
    with pytest.warns(sn.ScreeningWarning, match=r"'397.000' .* read as 397: .*decimal=','"):
        assert sn.read_table(path).platelets.tolist() == [397, 251.5]
    assert sn.read_table(path, decimal=",").platelets.tolist() == [397_000, 251_500]
    assert len(read_history(path, **outcome).warnings) == len(read_cohort(path, columns=["platelets"]).warnings) == 1
    assert not read_history(path, drop=["platelets"], **outcome).warnings
    assert not read_history(path, decimal=".", **outcome).warnings

    for cell, n_warnings in (("397.000", 1), ("1.234", 0)):
        path.write_text(f"age,x\n50,{cell}\n")
        one = read_cohort(path, columns=["x"])
        assert len(one.warnings) == n_warnings and "was read as" in " ".join(one.notes + one.warnings)

    path.write_text('age,platelets,days,died\n50.5,"397,000",10,1\n60,"251,500",20,0\n')
    settled = read_history(path, **outcome)
    assert not settled.warnings and any("read as 397000" in note for note in settled.notes)


def patients(labels, n=600):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.integers(40, 85, n), "region": np.resize(np.array(labels, dtype=object), n)})
    days = rng.exponential(np.where(X.region == labels[0], 9000, 100)).round() + 1
    return X, (days.clip(max=200), days < 200)


def run(*words):
    assert main([*map(str, words), "--out", "out", "--overwrite"]) == 0
    with open("out/summary.json") as summary:
        return json.load(summary)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("label", "file"),
    [("NA", "a.csv"), ("None", "a.csv"), ("null", "a.parquet"), ("N/A", "a.xlsx"), ("?", "a.csv"), ("NA", "a.sav")],
)
def test_apply_keeps_a_label_that_the_rule_knows(folder, label, file):
    X, y = patients([label, "south", "east"])
    screener = sn.Screener(90, survival_model="cox", censoring_model="km").fit_calibrate(X, y)
    screener.save("rule.zip")
    today = pd.DataFrame({"age": [50, 60, 70], "Region": [label, label, "nan"]})
    if file.endswith("sav"):
        pyreadstat.write_sav(today.assign(Region=[1, 1, None]), file, variable_value_labels={"Region": {1: label}})
    else:
        getattr(today, "to_" + file[2:].replace("xlsx", "excel"))(file, index=False)
    run("apply", "rule.zip", file)
    decided = pd.read_csv("out/selection.csv")
    assert decided.selected.tolist() == [True, True, False] and "blank" in decided.withheld[2]


@pytest.mark.parametrize("where", [(), ("--where", "region=NA")])
def test_north_america_from_file_to_file(folder, where):
    X, (days, died) = patients(["NA", "EU", "AP"], 1200)
    X.assign(days=days, died=died).to_csv("past.csv", index=False)
    X[X.region == "NA"].head(5).to_csv("today.csv", index=False)
    options = "--time", "days", "--event", "died", "--horizon", 90, "--model", "cox", "--no-report", *where
    screened = run("screen", "past.csv", "--cohort", "today.csv", *options)
    with open("out/rule.zip", "rb") as made, open("rule.zip", "wb") as kept:
        kept.write(made.read())
    for summary in (screened, run("apply", "rule.zip", "today.csv")):
        assert summary["n_selected"] == 5 and not summary["warnings"]


def test_na_stays_a_blank_elsewhere(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("response,region,country,age\nCR,North,DE,50\nNA,NA,NA,NA\nPD,South,ZA,60\n")
    assert sn.read_table(path).iloc[1].isna().tolist() == [True, True, False, True]
    cohort = read_cohort(path, columns=["country"], text_columns=["country"], labels={"country": ["DE", "ZA"]})
    assert cohort.X.country.isna().tolist() == [False, True, False]
