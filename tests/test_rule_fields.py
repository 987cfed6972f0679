"""The rule file field by field: what is written, what is refused, and how the format grows."""

import inspect
import json
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest

import screening_nb as sn
from screening_nb.checks.promise import ASKED
from screening_nb.core.findings import Finding
from screening_nb.storage import converters
from screening_nb.storage import converters as rule_record
from screening_nb.storage.converters import rule_from_record
from screening_nb.storage.rule_file import read_record, read_rule, write_record, write_rule

FIXTURES = Path(__file__).with_name("fixtures")
RULES = sorted(path.stem for path in (FIXTURES / "0.2.0").glob("*.zip"))
RULES += sorted(f"{path.parent.name}/{path.stem}" for path in FIXTURES.glob("0.[34].0/*.zip"))


def fixture(name):
    return FIXTURES / (f"{name}.zip" if "/" in name else f"0.2.0/{name}.zip")


def contents(path):
    with ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["rule.json"]) | {"package_version": None, "format_version": None}
    return members | {"rule.json": document}


def as_far_as(new, old):
    """A document without the keys that the old one lacks."""
    if isinstance(old, dict):
        return {key: as_far_as(new[key], old[key]) for key in old}
    return [as_far_as(*pair) for pair in zip(new, old, strict=True)] if isinstance(old, list) else new


def place_of(document, path):
    *steps, last = [int(step) if step.isdigit() else step for step in path.split(".")]
    for step in steps:
        document = document[step]
    return document, last


def with_first(value):
    def edit(array):
        array = array.astype(np.result_type(array, value))
        array.flat[0] = value
        return array

    return edit


@pytest.mark.parametrize("name", RULES)
def test_a_released_file_is_written_again_as_it_was(name, tmp_path):
    write_rule(read_rule(fixture(name)), tmp_path / "rule.zip")
    released = contents(fixture(name))
    assert as_far_as(contents(tmp_path / "rule.zip"), released) == released
    assert read_record(tmp_path / "rule.zip")["format_version"] == 5


TREES = "model.parameters.trees"
EDITS = [
    ("ensemble", "decision.threshold", "0.9", r"decision\.threshold must be a valid number, not '0.9'"),
    ("ensemble", "decision.threshold", True, "not True"),
    ("ensemble", "decision.threshold", None, "threshold must not be null"),
    ("ensemble", "decision.threshold", -0.5, "threshold must be between 0 and 1"),
    ("cox-high-risk", "decision.threshold", 0.5, "threshold must be between -1 and 0"),
    ("points", "decision.threshold", -1000, "threshold must be between"),
    ("criteria", "decision.threshold", -1, "threshold must be between 0 and 1"),
    ("nobody", "decision.kind", "mean_risk", "kind cannot be 'mean_risk' for the method 'ltt'"),
    ("ensemble", "settings.alpha", 15, r"settings\.alpha must be between 0 and 1"),
    ("ensemble", "settings.bound", "guess", "settings cannot be used: .*bound"),
    ("ensemble", "settings.colour", "red", r"settings\.colour is unknown"),
    ("ensemble", "doubts", [{"text": "", "voids": False, "column": None, "code": "c", "severity": "voids"}], "agree"),
    ("ensemble", "audit.events", -1, r"audit\.events must be 0 or more, not -1"),
    ("ensemble", "audit.chosen", 5000, r"audit\.chosen must be among the curve's"),
    ("ensemble", "audit.curve.risk", lambda risk: risk[1:], r"audit\.curve\.risk has \d+ entries"),
    (
        "ensemble",
        "doubts",
        [{"text": "", "voids": "no", "column": None}],
        r"doubts\[0\]\.voids must be a valid boolean",
    ),
    ("ensemble", "doubts", None, "doubts must not be null"),
    ("ensemble", "coverage", None, "coverage must not be null"),
    ("ensemble", "coverage.covariates.0.values.low", 1e6, r"covariates\[0\]\.values\.low must not be above high"),
    ("ensemble", "format_version", "2", "format_version must be a whole number"),
    ("additive-conformal", "decision.p_values.values", with_first(1.5), r"p_values\.values must be between 0 and 1"),
    ("additive-conformal", "decision.p_values.values", lambda values: values[1:], "one more than scores"),
    ("additive-conformal", "decision.p_values.scores", with_first(np.nan), "scores must hold finite numbers"),
    ("forest-uniform", f"{TREES}.children", with_first(0), "children must come after their parents"),
    ("forest-uniform", f"{TREES}.children", with_first(10**7), "children must be among the"),
    ("forest-uniform", f"{TREES}.children", with_first(1.5), "children must be an array of whole numbers"),
    ("forest-uniform", f"{TREES}.feature", with_first(99), "feature must be among the . features"),
    ("forest-uniform", f"{TREES}.feature", with_first(-(10**7)), r"feature must be among the \d+ leaves"),
    ("forest-uniform", "model.kind", "cox", r"model\.parameters\.centre is missing"),
    ("criteria", "ranking.criteria.0.0.relation", "~", r"criteria\[0\]\[0\]\.relation must be '<'"),
    ("criteria", "ranking.criteria.0.0.operands", ["65"], "operands must be one number"),
    ("0.3.0/sites", "portrait.sites.n_sites", 0, r"sites\.n_sites must be above 0"),
    ("0.3.0/sites", "portrait.sites.rates.0.n_patients", -3, r"rates\[0\]\.n_patients must be 0 or more"),
    ("0.3.0/unfollowed", "source.n_unfollowed", -1, "n_unfollowed must be 0 or more"),
    ("points", "ranking.items.0.blank", "maybe", r"items\[0\]\.blank must be 'yes'"),
]


@pytest.mark.parametrize(("name", "path", "value", "told"), EDITS, ids=[edit[1] for edit in EDITS])
def test_a_refusal_names_the_field_the_cause_and_the_remedy(name, path, value, told, tmp_path):
    document = read_record(fixture(name))
    owner, key = place_of(document, path)
    owner[key] = value(owner[key]) if callable(value) else value
    write_record(document, tmp_path / "rule.zip")
    with pytest.raises(sn.InputError, match=f"{told}.*Copy it again from its source, or calibrate anew"):
        sn.Screener.load(tmp_path / "rule.zip")


def places(node, path=(), every=False):
    """Every field of a document, with a list's first entry standing for the others unless `every` one is wanted."""
    for key in node if isinstance(node, dict) else range(len(node) if every else min(len(node), 1)):
        yield node, key, (*path, key)
        if isinstance(node[key], dict | list):
            yield from places(node[key], (*path, key), every)


def of_another_type(value):
    if isinstance(value, np.ndarray):
        return ["text", value[None], value.astype(str), *([with_first(np.nan)(value)] if value.size else [])]
    return [float("nan"), {"other": [[None]]}, [[None]] if value is None or isinstance(value, str) else "text"]


def test_every_field_refuses_a_value_of_another_type():
    seen = set()
    for name in RULES:
        document = read_record(fixture(name))
        parts = {key: part for key, part in document.items() if "format" not in key and key != "package_version"}
        for owner, key, path in places(parts):
            if path in seen:
                continue
            seen.add(path)
            others = {part: None for part in ("model", "audit", "portrait") if part != path[0]}  # for speed
            original = owner[key]
            for owner[key] in of_another_type(original):
                with pytest.raises(sn.InputError, match=path[0]):
                    rule_from_record(parts | others)
            owner[key] = original
    assert len(seen) > 300


@pytest.mark.parametrize("name", ["ensemble", "forest-uniform", "boosting"])
def test_no_array_can_lose_an_entry(name):
    document = read_record(fixture(name))
    arrays = [(owner, key) for owner, key, _ in places(document) if isinstance(owner[key], np.ndarray)]
    assert len(arrays) > 5
    for owner, key in arrays:
        original = owner[key]
        if key != "roots" and original.size:  # fewer roots are a smaller forest
            owner[key] = original[:-1]
            with pytest.raises(sn.InputError):
                rule_from_record(document)
        owner[key] = original


def test_a_finding_keeps_its_code_severity_and_facts(tmp_path):
    finding = Finding("few_followed", "narrows", "age", "Few were followed.", {"n": 3, "ages": [80.5, None]})
    write_rule(replace(read_rule(fixture("score")), findings=(finding,)), tmp_path / "rule.zip")
    (loaded,) = read_rule(tmp_path / "rule.zip").findings
    assert vars(loaded) == vars(finding)


def test_no_field_of_a_class_is_lost_unawares():
    lost = {
        f"{cls.__name__}.{one.name}"
        for cls, converter in converters.CONVERTERS.items()
        for one in fields(cls)
        if one.name not in {converter.names.get(key, key) for key in converter.record.model_fields}
    }
    reshaped = {"Checklist.spec", "Scale.spec", "Card.spec", "Item.condition", "DensityRatio.coefficients"}
    reshaped |= {f"Audit.{key}" for key in converters.schema.Curve.model_fields}
    reshaped |= {f"Promise.{one.name}" for one in fields(sn.Promise) if one.name not in ASKED}  # as the first promise's
    assert lost - reshaped == {"Ensemble.left_out", "Ensemble.in_sample", "Probe.X", "Sketch.hashes"}
    for cls in (rule_record.Rule, rule_record.CutOff, sn.Promise, rule_record.Source, rule_record.Coverage, Finding):
        unread = [one.name for one in fields(cls) if cls is sn.Promise or cls not in converters.CONVERTERS]
        assert [one for one in unread if f"{one}=" not in inspect.getsource(rule_record)] == (
            list(ASKED) if cls is sn.Promise else []  # which stand in the settings
        )


def test_pydantic_waits_for_a_file_and_the_records_know_no_class():
    script = "import sys, screening_nb.screener; assert 'pydantic' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert "from .." not in inspect.getsource(converters.schema)
