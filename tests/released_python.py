"""What programs could import from each release, and screeners that they could have pickled.

Run with a release installed, as `python released_python.py VERSION`, this file writes that release's fixtures.
"""

import gzip
import json
import pickle
import pkgutil
import sys
import warnings
from importlib import import_module
from inspect import isfunction, signature
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from conftest import patients

import screening_nb as sn

FOLDER = Path(__file__).with_name("fixtures") / "python"
HISTORY, LATER, COHORT = patients(400, 20), patients(400, 21), patients(100, 22)
SPELT_OUT = {"horizon": 90, "alpha": 0.2, "survival_model": "cox", "censoring_model": "km", "random_state": 3}
SPLIT = {**SPELT_OUT, "cross_fit": None, "calibration_share": 0.65}


class ByAge:
    """A user's ready model."""

    rate = 0.0015

    def predict_curves(self, X, times):
        return np.exp(-np.outer(self.rate * np.exp((X["age"] - 60) / 10), times))


class FittedByAge(ByAge):
    """A user's model that can be fitted."""

    def fit(self, X, y):
        self.rate = y["event"].sum() / y["time"].sum()


class Ours(sn.Screener):
    def __init__(self, site="north"):
        super().__init__(**SPLIT)
        self.site = site


def screeners(version):
    cases = {
        "split": {},
        "cross-fit": {"cross_fit": 3},
        "conformal": {"method": "conformal"},
        "tuned-shift": {"method": "conformal", "gamma": "tune"},
        "high-risk": {"target": "high_risk", "horizon": 900, "alpha": 0.4},
        "nobody": {"alpha": 0.005},
        "forest": {"survival_model": "forest", "calibration_share": 0.85},
        "boosting": {"survival_model": "boosting"},
        "own": {"survival_model": FittedByAge()},
        "own-cross-fit": {"survival_model": FittedByAge(), "cross_fit": 2},
        "ready": {"survival_model": ByAge(), "censoring_model": ByAge()},
    }
    if version != "0.1.0":
        cases["ensemble"] = {"survival_model": "ensemble", "calibration_share": 0.85}
        cases["additive"] = {"survival_model": "additive", "cross_fit": "auto", "calibration_share": None}
        cases["criteria"] = {"rank_by": sn.Criteria("age <= 62", "stage in I, II")}
        cases["score"] = {"rank_by": sn.Score("age")}
        cases["points"] = {"rank_by": sn.Points(3)}
    made = {name: sn.Screener(**SPLIT | case).fit_calibrate(*HISTORY) for name, case in cases.items()}
    made["uncalibrated"] = sn.Screener(**SPLIT, method="model").fit(*HISTORY)
    if version not in ("0.1.0", "0.2.0"):
        from released_0_3 import history

        made["from-files"] = sn.Screener(**SPLIT).fit_calibrate(*history("dropouts"))
    if version == "0.1.0":
        made["subclass"] = Ours().fit_calibrate(*HISTORY)
    with TemporaryDirectory() as folder:
        made["split"].save(Path(folder, "rule.zip"))
        made["loaded"] = sn.Screener.load(Path(folder, "rule.zip"))
    return made


def members(thing):
    """A function's arguments, or a class's own fields and methods."""
    if isfunction(thing):
        return " ".join(signature(thing).parameters)
    own = dict.fromkeys([*vars(thing).get("__annotations__", ()), *vars(thing)])
    return " ".join(name for name in own if not name.startswith("_"))


def write(version):
    modules = ["screening_nb", *(module.name for module in pkgutil.walk_packages(sn.__path__, "screening_nb."))]
    released = [name for name in modules if "templates" not in name and "_modidx" not in name]  # nbdev's index is local
    names = {name: " ".join(getattr(import_module(name), "__all__", [])) for name in released}
    (FOLDER / f"names-{version}.json").write_text(json.dumps(names, indent=1) + "\n")
    listed = {(path, name): vars(import_module(path)).get(name) for path in names for name in names[path].split()}
    own = {
        f"{path.removeprefix('screening_nb.')}.{name}": members(thing)
        for (path, name), thing in listed.items()
        if (isfunction(thing) or isinstance(thing, type)) and thing.__module__ == path
    }
    (FOLDER / f"members-{version}.json").write_text(json.dumps(own, indent=1) + "\n")

    made = screeners(version)
    selections = {name: screener.select(COHORT[0]) for name, screener in made.items()}
    unfinished = {"unfitted": sn.Screener(**SPLIT), "fitted": sn.Screener(**SPLIT).fit(*HISTORY)}
    pickled = {"screeners": made | unfinished, "selections": selections}
    if "from-files" in made:
        pickled["history"] = import_module("released_0_3").history("ensemble-from-files")
    (FOLDER / f"pickles-{version}.gz").write_bytes(gzip.compress(pickle.dumps(pickled, protocol=4), mtime=0))

    finished = {
        "unfitted": unfinished["unfitted"].fit_calibrate(*HISTORY).select(COHORT[0]),
        "fitted": unfinished["fitted"].calibrate(*LATER).select(COHORT[0]),
    }
    chosen = {name: "".join(map(str, found.selected * 1)) for name, found in (selections | finished).items()}
    (FOLDER / f"selected-{version}.json").write_text(json.dumps(chosen, indent=1) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sn.ScreeningWarning)
    import_module("released_python").write(sys.argv[1])  # so that the pickles name this module, not __main__
