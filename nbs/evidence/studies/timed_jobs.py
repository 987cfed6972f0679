"""Time a user's everyday jobs with whichever `screening_nb` is on the path, and print the seconds as JSON.

`benchmarks.beside` runs this file once for each version, so it uses only names that every release since 0.4.0 has.
"""

import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import screening_nb as sn


def jobs(history: Path, later: Path, out: Path) -> dict[str, Callable[[], object]]:
    """Each job by its name. Those after the second use the rule that it makes."""
    (X, y), (X_later, y_later) = (sn.read_history(path, time="months", event="died") for path in (history, later))
    screener, draft = sn.Screener(3), sn.Criteria("albumin >= 3.8", "ecog <= 1", "age <= 70", adjust=True)
    cox: dict[str, Any] = {"survival_model": "cox", "censoring_model": "km"}
    return {
        "read the file": lambda: sn.read_history(history, time="months", event="died"),
        "make the default rule": lambda: screener.fit_calibrate(X, y),
        "make a conformal rule, Cox": lambda: sn.Screener(3, method="conformal", **cox).fit_calibrate(X, y),
        "move a draft, Cox": lambda: sn.Screener(3, 0.12, rank_by=draft, **cox).fit_calibrate(X, y),
        "learn a card, Cox": lambda: sn.Screener(3, 0.12, rank_by=sn.Points(4), **cox).fit_calibrate(X, y),
        "select": lambda: screener.select(X_later),
        "validate": lambda: screener.validate(X_later, y_later),
        "save": lambda: screener.save(out / "rule.zip"),
        "load": lambda: sn.Screener.load(out / "rule.zip"),
        "write the report": lambda: sn.write_report(screener, out / "report.html"),
    }


def seconds(history: Path, later: Path) -> dict[str, float]:
    """The processor time of each job."""
    taken = {}
    with TemporaryDirectory() as out, warnings.catch_warnings(action="ignore", category=sn.ScreeningWarning):
        for name, job in jobs(history, later, Path(out)).items():
            start = process_time()
            job()
            taken[name] = process_time() - start
    return taken


if __name__ == "__main__":
    data, package = map(Path, sys.argv[1:])
    assert Path(sn.__file__).parent.samefile(package), f"{sn.__file__} is not in {package}"
    seconds(data / "warm_up.csv", data / "later.csv")
    print(json.dumps(seconds(data / "history.csv", data / "later.csv")))
