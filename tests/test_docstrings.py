"""Every public name says what it takes and gives, is in the API reference, and has an example that runs."""

import doctest
import inspect
import re
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import screening_nb as sn
from screening_nb.checks.promise import ASKED

REFERENCE = (Path(__file__).parents[1] / "nbs/api.md").read_text(encoding="utf-8")
METHODS = {
    f"{owner.__name__}.{name}": getattr(owner, name)
    for owner in (sn.Screener, sn.Selection)
    for name in vars(owner)
    if not name.startswith(("_", "set_")) and inspect.isroutine(getattr(owner, name))  # scikit-learn adds the set_*
}
del METHODS["Screener.calibrated_rule"]  # for the package's own use
PUBLIC = {name: getattr(sn, name) for name in sn.__all__} | METHODS


def section(heading, text):
    found = re.search(rf"(?ms)^{heading}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", text)
    return found[1] if found else ""


def lacks(thing):
    """The parameters that a docstring does not list, and the sections that it should have and has not."""
    text, missing = inspect.cleandoc(thing.__doc__ or ""), []
    is_called = not (inspect.isclass(thing) and issubclass(thing, Exception | sn.Selection))
    if is_called:
        signature = inspect.signature(thing)
        entries = re.findall(r"(?m)^\S[^:\n]*", section("Parameters", text) + section("Other Parameters", text))
        listed = {"self", *re.findall(r"\w+", " ".join(entries))}
        asked = ASKED if thing is sn.Promise else signature.parameters  # its other fields are a rule's to fill in
        missing += [name for name in asked if name not in listed]
        gives_something = not inspect.isclass(thing) and signature.return_annotation not in (None, "None")
        if gives_something and not section("Returns", text):
            missing.append("Returns")
    examples = doctest.DocTestParser().get_examples(section("Examples", text))
    if not examples or any(example.options.get(doctest.SKIP) for example in examples):
        missing.append("Examples")
    return missing


def failures(name, text, given=None):
    """What went wrong in the examples of a docstring, which may take three imports and the `given` for granted."""
    examples = doctest.DocTestParser().get_doctest(text, {"sn": sn, "np": np, "pd": pd} | (given or {}), name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    runner.run(examples, out=report.append)
    plt.close("all")
    return "".join(report)


@cache
def left_by(owner):
    """The variables of a class's example, from which those of its methods go on."""
    variables = {"sn": sn}
    for example in doctest.DocTestParser().get_examples(owner.__doc__):
        exec(example.source, variables)
    return variables


@pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert lacks(PUBLIC[name]) == []
    given = left_by(PUBLIC[name.partition(".")[0]]) if name in METHODS else None
    assert failures(name, PUBLIC[name].__doc__, given) == ""
    assert re.search(rf"(?m)(:: |:members: .*)\b{name.rpartition('.')[2]}\b", REFERENCE)


def test_a_poor_docstring_is_noticed():
    def double(number: int, unlisted: int) -> int:
        """Twice a number.

        Parameters
        ----------
        number : int
            The other one is unlisted.

        Examples
        --------
        >>> 2 * 2
        5
        >>> double(2)  # doctest: +SKIP
        """

    assert lacks(double) == ["unlisted", "Returns", "Examples"]
    assert "Expected:\n    5\nGot:\n    4" in failures("double", double.__doc__)
