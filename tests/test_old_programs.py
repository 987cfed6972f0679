"""Programs written against a release keep running: their imports, their calls, their subclasses and their pickles."""

import gzip
import json
import pickle
import subprocess
import sys
from dataclasses import asdict, fields, is_dataclass, replace
from functools import cache
from importlib import import_module
from inspect import signature
from pathlib import Path

import numpy as np
import pytest
from released_0_2 import CASES
from released_0_2 import FOLDER as RULES
from released_python import COHORT, FOLDER, HISTORY, LATER, SPLIT, Ours
from sklearn.base import clone

import screening_nb as sn
from screening_nb.moved import MOVED, RENAMED, RESHAPED, RETIRED
from screening_nb.storage.archive import read_record

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning", "ignore::DeprecationWarning")
RELEASES = ("0.1.0", "0.2.0", "0.3.0", "0.4.0")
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
    assert len(" ".join(released.values()).split()) > 200
    for path, names in released.items():
        starred = {}
        exec(f"from {path} import *", starred)
        assert set(names.split()) <= set(starred), path
        assert all(starred[name] is getattr(import_module(path), name) for name in names.split())


@pytest.mark.parametrize("version", RELEASES)
def test_every_released_class_and_function_has_its_methods_and_arguments(version):
    """A name that imports could still be the wrong thing: the heir of another, or a class stripped of a method."""
    lost = {}
    for path, released in json.loads((FOLDER / f"members-{version}.json").read_text()).items():
        module, name = path.rsplit(".", 1)
        found = getattr(import_module(f"screening_nb.{module}"), name)
        if isinstance(found, type):
            members = {*dir(found), *(one for cls in found.__mro__ for one in vars(cls).get("__annotations__", ()))}
        else:
            parameters = signature(found).parameters
            passes_on = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
            members = set(released.split() if passes_on else parameters)
            former = RESHAPED.get((module, name))
            if former:
                home, function = former.rsplit(".", 1)
                members |= set(signature(getattr(import_module(f"screening_nb.{home}"), function)).parameters)
        lost[path] = set(released.split()) - members
    assert {path: names for path, names in lost.items() if names} == {}


@pytest.mark.parametrize(("old", "new"), RENAMED.items())
def test_a_renamed_name_gives_its_heir_and_says_so(old, new):
    (old_module, old_name), (new_module, new_name) = old.rsplit(".", 1), new.rsplit(".", 1)
    module = import_module(f"screening_nb.{old_module}")
    with pytest.warns(DeprecationWarning, match=f"moved to screening_nb.{new}") as heard:
        found = module.__getattr__(old_name)
    assert found is getattr(module, old_name)  # if the module has the name too, it means the same by it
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
    write_rule(saved=saved, path=tmp_path / "rule.zip", overwrite=True)
    X_NEW.to_csv(tmp_path / "new.csv", index_label="id")
    summary = run_apply(tmp_path / "rule.zip", tmp_path / "new.csv", tmp_path / "applied", {}, overwrite=False)
    assert summary["n_selected"] == screener.select(X_NEW).n_selected > 0

    unfitted, history = sn.Screener(**SPLIT | {"horizon": 365}), example_history("gbsg2")
    summary, _ = run_screen(unfitted, history, None, tmp_path, {"history": "gbsg2"}, report=False, overwrite=True)
    assert summary["n_cohort"] == 686 // 4 and Path(tmp_path, "selection.csv").is_file()


def test_an_audit_takes_the_covariates_as_in_the_first_release():
    from screening_nb.calibration.audit import audit_rule
    from screening_nb.calibration.fitting import cross_fit_models
    from screening_nb.calibration.rules import calibrate_rule
    from screening_nb.calibration.settings import Settings
    from screening_nb.outcomes import as_outcomes

    X, y = sn.load_example("gbsg2")
    held_out = cross_fit_models("cox", "km", X, as_outcomes(y), 3)[1]
    audit = audit_rule(calibrate_rule(Settings(730, 0.2), held_out, None, 0), held_out, None, X)
    assert audit.profile.n == len(X) and [column.name for column in audit.profile.columns] == list(X)


def test_the_retired_warnings_still_warn(screener):
    from screening_nb.calibration.audit import follow_up_warnings, rarely_followed_share, weight_warnings

    audit = screener.calibrated_rule().audit
    assert weight_warnings(audit) == follow_up_warnings(audit, 0.5) == []
    bad = replace(audit, weights=replace(audit.weights, cap=50.0), rarely_followed=audit.share)
    assert rarely_followed_share(bad, 0.5) == pytest.approx(0.5, abs=0.02)
    assert len(weight_warnings(bad)) == len(follow_up_warnings(bad, 0.5)) == 1 and follow_up_warnings(bad, 0) == []


def parts_of(value):
    """Every dataclass within a value."""
    if is_dataclass(value):
        yield value
        value = [getattr(value, one.name) for one in fields(value)]
    for item in value if isinstance(value, tuple | list) else ():
        yield from parts_of(item)


def records_in(value):
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from records_in(item)


def same(first, second):
    return len({json.dumps(one, sort_keys=True, default=np.ndarray.tolist) for one in (first, second)}) == 1


def test_the_record_methods_give_what_the_second_release_wrote_in_its_files():
    recorded = {path.split(".")[-2] for path, (_, heir) in RETIRED.items() if heir.endswith(".part_record")}
    tried = set()
    for name in CASES:
        stored = list(records_in(read_record(RULES / f"{name}.zip")))
        for part in parts_of(sn.Screener.load(RULES / f"{name}.zip").calibrated_rule()):
            if type(part).__name__ not in recorded - tried:
                continue
            with pytest.warns(DeprecationWarning, match="to_record is retired") as heard:
                record = part.to_record()
            alike = [one for one in stored if set(record) <= set(one)]
            assert any(same(record, {key: one[key] for key in record}) for one in alike), type(part)
            read = type(part).from_record(record)
            assert type(read) is type(part) and same(read.to_record(), record) and heard[0].filename == __file__
            tried.add(type(part).__name__)
    assert recorded - tried <= {"Probe", "Doubt", "Forest", "Boosting"}  # which these files need not hold


def test_the_other_retired_methods_answer_as_they_did():
    from screening_nb.models.catalogue import MODELS
    from screening_nb.models.competing import CompetingRisks
    from screening_nb.models.criteria import match_criteria
    from screening_nb.models.protocol import fit_model
    from screening_nb.outcomes import as_outcomes
    from screening_nb.storage.models import model_from_record, model_record

    X, y = sn.load_example("gbsg2")
    assert match_criteria(sn.Criteria("age < 50", "tgrade != III"), X).label_columns == ("tgrade",)
    cox, km, times = fit_model("cox", X, as_outcomes(y)), fit_model("km", X, as_outcomes(y)), np.array([700.0])
    assert np.array_equal(MODELS["cox"].from_record(cox.model.to_record()).coefficients, cox.model.coefficients)
    record = CompetingRisks(cox, km, times).to_record(model_record)
    neither = CompetingRisks.from_record(record, model_from_record).predict_event_free(X, times)
    np.testing.assert_allclose(neither, cox.predict_curves(X, times) * km.predict_curves(X, times))
