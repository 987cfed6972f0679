"""A rule's fingerprint survives saving, and tells rules apart."""

import json
from pathlib import Path

import pytest

import screening_nb as sn
from screening_nb.storage.rule_file import read_rule, rule_fingerprint, write_rule

FIXTURES = Path(__file__).with_name("fixtures")
PRINTED = json.loads((FIXTURES / "fingerprints.json").read_text())  # by their own release, or by 0.3.0 if older


def test_every_stored_rule_has_a_fingerprint_of_its_own():
    assert set(PRINTED) == {path.relative_to(FIXTURES).as_posix() for path in FIXTURES.rglob("*.zip")}
    assert len(set(PRINTED.values())) == len(PRINTED) > 40


@pytest.mark.parametrize("name", PRINTED)
def test_a_stored_rule_keeps_the_fingerprint_that_its_protocol_shows(name, tmp_path):
    rule = read_rule(FIXTURES / name)
    write_rule(rule, tmp_path / "again.zip")
    assert rule_fingerprint(rule) == rule_fingerprint(read_rule(tmp_path / "again.zip")) == PRINTED[name]


@pytest.mark.parametrize("rank_by", [None, sn.Points(3), sn.Score("age"), sn.Criteria("age <= 60")], ids=repr)
def test_a_new_rule_has_the_fingerprint_of_its_file(history, tmp_path, rank_by):
    screener = sn.Screener(90, 0.15, rank_by=rank_by, survival_model="additive", censoring_model="km")
    screener.fit_calibrate(*history).save(tmp_path / "rule.zip")
    assert rule_fingerprint(read_rule(tmp_path / "rule.zip")) == rule_fingerprint(screener.calibrated_rule())
