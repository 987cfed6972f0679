"""Programs written against a release keep running: their imports, their calls, their subclasses and their pickles."""

import gzip
import json
import pickle
import subprocess
import sys
from dataclasses import asdict, replace
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from released_python import COHORT, FOLDER, HISTORY, LATER, SPLIT, Ours
from sklearn.base import clone

import screening_nb as sn
from screening_nb.moved import MOVED, RENAMED

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning", "ignore::DeprecationWarning")
RELEASES = ("0.1.0", "0.2.0")
SELECTED = {version: json.loads((FOLDER / f"selected-{version}.json").read_text()) for version in RELEASES}
X_NEW, Y_NEW = COHORT


@cache
def unpickled(version):
    return pickle.loads(gzip.decompress((FOLDER / f"pickles-{version}.gz").read_bytes()))


def digits(selection):
    return "".join(map(str, selection.selected * 1))


@pytest.fixture(scope="module")
def screener():
    return sn.Screener(**SPLIT).fit_calibrate(*HISTORY)


@pytest.mark.parametrize("version", RELEASES)
def test_every_released_name_imports_from_where_it_was(version):
    released = json.loads((FOLDER / f"names-{version}.json").read_text())
    modules = {path: import_module(path) for path in released}
    pairs = [(path, name) for path, names in released.items() for name in names.split()]
    assert len(pairs) > 200 and [(path, name) for path, name in pairs if not hasattr(modules[path], name)] == []


@pytest.mark.parametrize(("old", "new"), RENAMED.items())
def test_a_renamed_name_gives_its_heir_and_says_so(old, new):
    (old_module, old_name), (new_module, new_name) = old.rsplit(".", 1), new.rsplit(".", 1)
    module = import_module(f"screening_nb.{old_module}")
    with pytest.warns(DeprecationWarning, match=f"moved to screening_nb.{new}") as heard:
        found = getattr(module, old_name)
    assert found is vars(import_module(f"screening_nb.{new_module}"))[new_name] and heard[0].filename == __file__
    assert new_module not in MOVED and not hasattr(module, "never_released")


def test_a_pickle_finds_a_class_that_was_renamed_in_a_module_that_was_split():
    program = """
import pickle
from screening_nb import moved
moved.MOVED["gone.away"] = "core.files"
moved._NEW_NAMES["screening_nb.gone.away"] = "screening_nb.core.files"
moved.RENAMED["gone.away.Mistake"] = "core.errors.InputError"
print(*(pickle.loads(b"cscreening_nb.gone.away\\n%s\\n." % name).__name__ for name in (b"Mistake", b"replacing")))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["InputError", "replacing"]


@pytest.mark.parametrize(("version", "name"), [(version, name) for version in RELEASES for name in SELECTED[version]])
def test_a_pickled_screener_decides_as_it_did(version, name, tmp_path):
    screener = pickle.loads(pickle.dumps(unpickled(version)["screeners"][name]))
    if name == "unfitted":
        screener.fit_calibrate(*HISTORY)
    if name == "fitted":
        with pytest.raises(sn.InputError, match="training rows"):
            screener.calibrate(*HISTORY)
        screener.calibrate(*LATER)
    assert digits(screener.select(X_NEW)) == SELECTED[version][name]
    assert "90" in screener.describe() and clone(screener).horizon == screener.horizon

    screener.save(tmp_path / "rule.zip")
    own = None if isinstance(screener.survival_model, str) else screener.survival_model_
    assert digits(sn.Screener.load(tmp_path / "rule.zip", survival_model=own).select(X_NEW)) == SELECTED[version][name]


@pytest.mark.parametrize("version", RELEASES)
def test_a_pickled_selection_answers_as_a_new_one(version):
    for name, old in unpickled(version)["selections"].items():
        new = unpickled(version)["screeners"][name].select(X_NEW)
        assert digits(old) == SELECTED[version][name] and old.guaranteed == new.guaranteed
        assert old.to_frame().index.equals(X_NEW.index) and old.headline in repr(old) and old._repr_html_()
        np.testing.assert_equal(old.evaluate(Y_NEW), new.evaluate(Y_NEW))
        assert name == "uncalibrated" or old.risk_curve().equals(new.risk_curve())


class Fixed(sn.Screener):
    def __init__(self, alpha=0.1):
        super().__init__(**SPLIT | {"alpha": alpha})


class PassesOn(sn.Screener):
    def __init__(self, site="north", **keywords):
        super().__init__(90, **keywords)
        self.site = site


class NeedsMore(sn.Screener):
    def __init__(self, protocol):
        super().__init__(**SPLIT)
        self.protocol = protocol


@pytest.mark.parametrize(
    "ours",
    [Ours(), Fixed(0.2), NeedsMore("A-1"), PassesOn(**{key: SPLIT[key] for key in SPLIT if key != "horizon"})],
    ids=lambda ours: type(ours).__name__,
)
def test_a_subclass_with_its_own_init_fits_clones_saves_and_loads(ours, screener, tmp_path):
    expected = digits(screener.select(X_NEW))
    twin = clone(ours).fit_calibrate(*HISTORY)
    twin.save(tmp_path / "rule.zip")
    loaded = type(ours).load(tmp_path / "rule.zip")
    for copy in (twin, loaded, pickle.loads(pickle.dumps(twin))):
        assert type(copy) is type(ours) and digits(copy.select(X_NEW)) == expected and "1" in expected
        assert type(ours).__name__ in repr(copy) and getattr(copy, "site", "north") == "north"


def test_a_selection_is_made_with_the_arguments_of_either_release(screener):
    from screening_nb.calibration.cohort import screen_cohort
    from screening_nb.calibration.messages import selection_message
    from screening_nb.calibration.rules import decide

    whole, expected = screener.calibrated_rule(), screener.select(X_NEW)
    first = {"decision": decide(whole.rule, whole.model, X_NEW), "rule": whole.rule, "audit": whole.audit}
    first |= {"index": X_NEW.index, "warnings": ["Mind this."]}
    second = {"calibrated": whole, "screened": screen_cohort(whole, X_NEW)}
    for arguments in (first, second):
        for made in (sn.Selection(*arguments.values()), sn.Selection(**arguments)):
            assert made.to_frame().equals(expected.to_frame()) and made.risk_curve().equals(expected.risk_curve())
            assert made.headline == expected.headline and made.warnings == arguments.get("warnings", expected.warnings)
    assert selection_message(whole.rule, whole.audit, first["decision"]) == sn.Selection(**first).message
    with pytest.raises(TypeError, match="screened"):
        sn.Selection(whole)


def test_the_storage_and_the_commands_take_the_arguments_of_the_first_release(screener, tmp_path):
    from screening_nb.models.protocol import BuiltIn
    from screening_nb.reports.screening import example_history, run_apply, run_screen
    from screening_nb.storage import Saved, write_rule

    whole = screener.calibrated_rule()
    saved = Saved(whole.rule, whole.audit, BuiltIn(whole.model.encoder, whole.model.model), asdict(whole.design))
    write_rule(saved, tmp_path / "rule.zip")
    X_NEW.to_csv(tmp_path / "new.csv", index_label="id")
    summary = run_apply(tmp_path / "rule.zip", tmp_path / "new.csv", tmp_path / "applied", {}, overwrite=False)
    assert summary["n_selected"] == screener.select(X_NEW).n_selected > 0

    unfitted, history = sn.Screener(**SPLIT | {"horizon": 365}), example_history("gbsg2")
    summary, _ = run_screen(unfitted, history, None, tmp_path, {"history": "gbsg2"}, report=False, overwrite=True)
    assert summary["n_cohort"] == 686 // 4 and Path(tmp_path, "selection.csv").is_file()


def test_the_retired_warnings_still_warn(screener):
    from screening_nb.calibration.audit import follow_up_warnings, rarely_followed_share, weight_warnings

    audit = screener.calibrated_rule().audit
    assert weight_warnings(audit) == follow_up_warnings(audit, 0.5) == []
    bad = replace(audit, weights=replace(audit.weights, cap=50.0), rarely_followed=audit.share)
    assert rarely_followed_share(bad, 0.5) == pytest.approx(0.5, abs=0.02)
    assert len(weight_warnings(bad)) == len(follow_up_warnings(bad, 0.5)) == 1 and follow_up_warnings(bad, 0) == []
