"""Nothing that is meant to be shared holds a patient: ids, rare labels and odd values are planted, and searched for."""

import pickle
import re
from contextlib import chdir
from functools import cache
from io import BytesIO
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest

import screening_nb as sn
from screening_nb.commands.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
N = 613  # no other array has this length
WORDS = ("ZQ7-", "Erdheim", "Chordoma", "Outpost")  # in every id; in labels that one or two patients have


def planted_history():
    rng = np.random.default_rng(0)
    marker = 7000 + 300 * rng.normal(size=N)  # every value is one patient's own, to all its digits
    marker[:2] = 4321.987654, 9876.543219
    due, end = rng.exponential(1500 * np.exp((7000 - marker) / 300)), rng.exponential(900, N)
    table = pd.DataFrame({"patient_id": [f"ZQ7-{row:04}" for row in range(N)], "marker": marker})
    table["cancer"] = ["Erdheim-Chester", "Chordoma", "Chordoma", *rng.choice(["lung", "colon"], N - 3)]
    table["hospital"] = [*rng.choice(list("ABCDEFGH"), N - 2), "Outpost", "Outpost"]
    return table.assign(days=1 + np.minimum(due, end), died=1 * (due <= end))


HISTORY = planted_history()
X, Y = HISTORY.set_index("patient_id")[["marker", "cancer"]], (HISTORY.days.to_numpy(), HISTORY.died.to_numpy())
QUICK = {"survival_model": "additive", "censoring_model": "additive"}
RULES = {
    "default": {},
    "cox": {"survival_model": "cox", "censoring_model": "km"},
    "forest": {"survival_model": "forest", "censoring_model": "km"},
    "boosting": {"survival_model": "boosting", "censoring_model": "km", "cross_fit": None},
    "conformal": QUICK | {"method": "conformal"},
    "split": QUICK | {"cross_fit": None},
    "card": QUICK | {"rank_by": sn.Points(3)},
    "score": QUICK | {"rank_by": sn.Score("marker")},
    "moved criteria": QUICK | {"rank_by": sn.Criteria("marker <= 7000", adjust=True)},
}
WITH_EVENT_TIMES = ("cox", "forest", "boosting")  # as the page on the rule file says


class NumberCollector(pickle.Pickler):
    """A pickler that notes every float and every array that it writes."""

    def __init__(self, file):
        super().__init__(file)
        self.arrays = []

    def persistent_id(self, value):
        if isinstance(value, float | np.floating | np.ndarray):
            self.arrays.append(np.atleast_1d(value))


def in_text(text):
    return text, [np.array(re.findall(r"\d+\.\d+(?:e-?\d+)?", text.replace(",", " ")), dtype=float)]


def in_pickle(value):
    (collector := NumberCollector(file := BytesIO())).dump(value)
    return file.getvalue().decode("latin-1"), collector.arrays


def in_file(path):
    if path.suffix != ".zip":
        return in_text(path.read_text(encoding="utf-8"))
    with ZipFile(path) as archive:
        text, numbers = in_text(archive.read("rule.json").decode())
        return text, numbers + [np.load(BytesIO(archive.read(n))) for n in archive.namelist() if n != "rule.json"]


def count_found(planted, arrays, tolerance):
    numbers = np.unique(np.abs(np.concatenate([array.ravel() for array in arrays if array.dtype.kind == "f"])))
    lowest, highest = np.abs(planted) * (1 - tolerance), np.abs(planted) * (1 + tolerance)
    return int(np.sum(np.searchsorted(numbers, lowest) < np.searchsorted(numbers, highest, "right")))


def traces(text, arrays):
    """What an output holds of single patients."""
    found = {word: word.casefold() in text.casefold() for word in WORDS}
    found["values"] = count_found(HISTORY.marker.to_numpy(), arrays, 1e-10) + count_found(
        HISTORY.marker.to_numpy(np.float32).astype(float), arrays, 1e-10
    )
    found["extremes"] = re.search(r"4,?321\.9|9,?876\.5", text)
    found["times"] = count_found(HISTORY.days.to_numpy(), arrays, 1e-10)
    found["rows"] = any(N in array.shape for array in arrays)
    return {name for name, is_there in found.items() if is_there}


@cache
def calibrated(name):
    screener = sn.Screener(250, 0.15, subgroups=["cancer"], random_state=0, **RULES[name])
    return screener.fit_calibrate(X, Y)


def test_the_search_finds_what_was_planted():
    assert traces(*in_pickle(HISTORY)) == {*WORDS, "values", "times", "rows"}
    assert traces(*in_text(HISTORY.to_csv())) == {*WORDS, "values", "extremes", "times"}


@pytest.mark.parametrize("name", RULES)
def test_a_rule_file_and_a_pickle_hold_no_patient(name, tmp_path):
    assert 0.2 < calibrated(name).select(X).selected.mean() < 0.95
    calibrated(name).save(tmp_path / "rule.zip")
    expected = {"times"} if name in WITH_EVENT_TIMES else set()
    assert traces(*in_file(tmp_path / "rule.zip")) == expected
    assert traces(*in_pickle(calibrated(name))) == expected


@pytest.mark.parametrize("step", ["calibrate", "recalibrate", "population"])
def test_nor_does_a_pickle_after_another_step(step):
    screener, (first, second) = sn.Screener(250, 0.15, random_state=0, **QUICK), (slice(300), slice(300, None))
    later = X[second], (Y[0][second], Y[1][second])
    if step == "calibrate":
        screener.fit(X[first], (Y[0][first], Y[1][first])).calibrate(*later)
    elif step == "recalibrate":
        screener = screener.fit_calibrate(X[first], (Y[0][first], Y[1][first])).recalibrate(*later)
    else:
        screener.fit_calibrate(X, Y, population=X[X.marker > 6800])
    text, arrays = in_pickle(screener)
    assert traces(text, arrays) == set() and not any({300, N - 300} & {*array.shape} for array in arrays)


@pytest.mark.parametrize("method", ["ltt", "uniform", "conformal", "model"])
def test_no_score_is_stored_but_that_at_the_cut_off(method, history, others, tmp_path):
    screener = sn.Screener(90, method=method, survival_model="cox", censoring_model="km").fit(*others)
    screener.calibrate(*history).save(tmp_path / "rule.zip")
    rule = screener.calibrated_rule()
    scores = rule.model.predict_curves(history[0], np.array([90]))[:, 0]
    assert count_found(scores, in_file(tmp_path / "rule.zip")[1], 1e-10) == (method in ("ltt", "uniform"))
    assert ((scores[:, None] >= rule.audit.thresholds).sum(axis=0) == rule.audit.count).all()


def test_a_small_conformal_rules_curve_moves_by_five_patients_or_more():
    count = calibrated("conformal").calibrated_rule().audit.count
    assert count[0] == N and len(count) > 50 and np.abs(np.diff(count, append=0)).min() >= 5


@pytest.mark.parametrize("flags", ["--site hospital", "--drop hospital --points", "--drop hospital --score marker"])
def test_no_output_of_the_command_holds_a_patient(flags, tmp_path):
    command = "calibrate history.csv --time days --event died --horizon 250 --alpha 0.15 --model additive --out out"
    with chdir(tmp_path):
        HISTORY.to_csv("history.csv", index=False)
        assert main([*command.split(), "--subgroups", "cancer", *flags.split()]) == 0
    found = {path.name: traces(*in_file(path)) for path in (tmp_path / "out").iterdir()}
    assert {"rule.zip", "summary.json", "report.html", "protocol.html", "calculator.html"} <= set(found)
    assert found == {name: set() for name in found}
