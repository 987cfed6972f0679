"""Every command, on every kind of rule, answers as release 0.4.0 did. Outputs may gain keys and files."""

import json
from contextlib import chdir

import pytest
from frozen_behaviour import CASES, EXPECTED, FOLDER, STORED, observe, printed_fingerprint, write_inputs

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
FROZEN = json.loads(EXPECTED.read_text())


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("frozen")):
        write_inputs()
    return folder


def agrees(key, seen, frozen):
    if key not in seen:
        return frozen == "..." and any(other.startswith(f"{key}/") for other in seen)
    if isinstance(frozen, float):
        return seen[key] == pytest.approx(frozen, rel=1e-4, abs=1e-7, nan_ok=True)
    return frozen == "..." or seen[key] == frozen


@pytest.mark.parametrize("case", CASES)
def test_the_answers_are_those_of_the_release(case, inputs, monkeypatch, unrounded):
    monkeypatch.chdir(inputs)
    seen = observe(case)
    changes = [
        f"{step}: {key} was {frozen!r}, is {seen[step].get(key, 'absent')!r}"
        for step, facts in FROZEN[case].items()
        for key, frozen in facts.items()
        if not agrees(key, seen[step], frozen)
    ]
    assert not changes, "\n".join(changes)


@pytest.mark.parametrize("kind", STORED)
def test_a_stored_rules_protocol_shows_the_fingerprint_that_it_did(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = json.loads((FOLDER.parent / "fingerprints.json").read_text())
    assert printed_fingerprint(FOLDER / f"{kind}.zip") == printed[f"0.4.0/{kind}.zip"]
