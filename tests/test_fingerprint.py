"""A rule's fingerprint survives saving, and tells rules apart."""

from pathlib import Path

import pytest

import screening_nb as sn
from screening_nb.storage.fingerprint import rule_fingerprint
from screening_nb.storage.rule_file import read_rule, write_rule

STORED = sorted((Path(__file__).parent / "fixtures").glob("0.[12].0/*.zip"))


def test_stored_rules_keep_distinct_fingerprints_when_saved_again(tmp_path):
    found = set()
    for path in STORED:
        rule = read_rule(path)
        write_rule(rule, tmp_path / "again.zip", overwrite=True)
        assert rule_fingerprint(read_rule(tmp_path / "again.zip")) == rule_fingerprint(rule), path.name
        found.add(rule_fingerprint(rule))
    assert len(found) == len(STORED) > 30


@pytest.mark.parametrize("rank_by", [None, sn.Points(3), sn.Score("age"), sn.Criteria("age <= 60")], ids=repr)
def test_a_new_rule_has_the_fingerprint_of_its_file(history, tmp_path, rank_by):
    screener = sn.Screener(90, 0.15, rank_by=rank_by, survival_model="additive", censoring_model="km")
    screener.fit_calibrate(*history).save(tmp_path / "rule.zip")
    assert rule_fingerprint(read_rule(tmp_path / "rule.zip")) == rule_fingerprint(screener.calibrated_rule())
