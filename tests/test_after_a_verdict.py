"""Declared subgroups, baskets, and a second cut-off."""

import json
import re
from functools import cache
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from test_door import FLAGS, QUICK, command, read, registry

import screening_nb as sn
from screening_nb.commands.cli import main
from screening_nb.storage.rule_file import rule_fingerprint

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
HAZARDS, FOLLOW_UP = {"renal": 0.06, "lung": 0.12, "gastric": 0.3, "rare": 0.06}, ["--time", "time", "--event", "event"]
KINDS = {
    "model": None,
    "card": sn.Points(3),
    "score": sn.Score("marker"),
    "moved": sn.Criteria("marker <= -0.5", "age <= 65", adjust=True),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cancers(seed, sizes=(1500, 1500, 500, 15)):
    parts = (
        registry(n, 10 * seed + place, hazard).assign(cancer=name)
        for place, ((name, hazard), n) in enumerate(zip(HAZARDS.items(), sizes, strict=True))
    )
    return pd.concat(parts).sample(frac=1, random_state=0).reset_index(drop=True)


def risk(table, hazard):
    return -np.expm1(-hazard * np.exp(table.marker + 0.02 * (table.age - 62)))


PAST, LATER = cancers(1), cancers(2)


@cache
def described():
    """The rule never sees the cancer."""
    declared = ["cancer", "age > 75"]
    return sn.Screener(12, subgroups=declared, **QUICK).fit_calibrate(*read(PAST, drop=["cancer"], subgroups=declared))


def test_each_row_is_what_a_count_and_lifelines_give():
    result = described().validate(*read(LATER))
    table, eligible = result.subgroups.set_index("subgroup"), described().select(LATER).selected
    assert list(table.index) == [*(f"cancer = {name}" for name in sorted(HAZARDS)), "age > 75"]
    for name, own in {"cancer = gastric": LATER.cancer == "gastric", "age > 75": LATER.age > 75}.items():
        row, theirs = table.loc[name], LATER[own & eligible]
        assert (row.n, row.n_events) == (own.sum(), ((theirs.event == 1) & (theirs.time <= 12)).sum())
        assert row.share == pytest.approx(eligible[own].mean(), abs=1e-5)
        assert row.rate == pytest.approx(1 - KaplanMeierFitter().fit(theirs.time, theirs.event).predict(12), abs=0.01)
        assert row.lower < row.rate < row.upper


def test_a_subgroup_clearly_over_is_named_beside_the_verdict():
    result = described().validate(*read(LATER))
    assert list(result.subgroups.subgroup[result.subgroups.clearly_over]) == ["cancer = gastric"]
    assert "gastric" in result.message and "gastric" in json.dumps(result.summary())
    for thing in (result, described()):
        sn.write_report(thing, "page.html")
        assert "cancer = rare" in Path("page.html").read_text()


def test_a_column_for_subgroups_is_no_covariate_and_may_be_absent_later():
    described().save("rule.zip")
    loaded, without = sn.Screener.load("rule.zip"), LATER.drop(columns="cancer")
    pd.testing.assert_frame_equal(loaded.subgroup_table(), described().subgroup_table())
    result = loaded.validate(*read(without))
    assert list(result.subgroups.subgroup) == ["age > 75"] and any("cancer" in note for note in result.notes)
    assert result.rate == pytest.approx(loaded.validate(*read(LATER)).rate)


def test_the_commands_keep_subgroups_and_monitoring_counts_them():
    PAST.to_csv("past.csv", index=False)
    declared = ["--drop", "cancer", "--subgroups", "cancer", "age > 75"]
    summary = command("calibrate", "past.csv", *FOLLOW_UP, *FLAGS, "--horizon", 12, *declared)
    assert [row["n"] for row in summary["subgroups"]] == list(described().subgroup_table().n)

    Path("out/rule.zip").rename("rule.zip")
    Path("out/summary.json").unlink()
    enrolled = LATER[described().select(LATER).selected][:90].assign(hospital=["North", "South"] * 45)
    enrolled.to_csv("trial.csv", index=False)

    assert (
        main(
            ["monitor", "rule.zip", "trial.csv", *FOLLOW_UP, "--site", "hospital", "--enrol", "120", "--out", "status"]
        )
        == 0
    )
    page = Path("status/report.html").read_text()
    assert "cancer = lung" in page and "North" in page


def test_a_label_that_few_have_stands_in_no_output():
    def with_rare(table, *labels):
        return table.assign(cancer=[*labels, *table.cancer[len(labels) :]])

    with_rare(PAST, "Erdheim", *["Castleman"] * 4, *["thymoma"] * 5).to_csv("past.csv", index=False)
    declared = ["--horizon", 12, "--drop", "cancer", "--subgroups", "cancer"]
    assert main([str(word) for word in ("calibrate", "past.csv", *FOLLOW_UP, *FLAGS, *declared, "--out", "rule")]) == 0
    rule = sn.Screener.load("rule/rule.zip")
    sizes = rule.subgroup_table().set_index("subgroup").n
    assert sizes["cancer has a rare label"] == sizes["cancer = thymoma"] == 5 and sizes.sum() == len(PAST)

    with_rare(LATER, "Erdheim").to_csv("later.csv", index=False)
    with_rare(LATER[rule.select(LATER).selected][:90], "Castleman").to_csv("trial.csv", index=False)
    assert main(["validate", "rule/rule.zip", "later.csv", *FOLLOW_UP, "--out", "verdict"]) == 0
    assert main(["monitor", "rule/rule.zip", "trial.csv", *FOLLOW_UP, "--enrol", "120", "--out", "status"]) == 0
    for folder in ("rule", "verdict", "status"):
        texts = [path.read_text() for path in Path(folder).iterdir() if path.suffix != ".zip"]
        texts += [ZipFile(path).read("rule.json").decode() for path in Path(folder).glob("*.zip")]
        assert "cancer has a rare label" in "".join(texts) and not re.search("(?i)Erdheim|Castleman", "".join(texts))


@pytest.mark.parametrize("text", ["ward", "marker", "age >> 3"])
def test_bad_subgroups_are_refused(text):
    with pytest.raises(sn.InputError, match=text):
        sn.Screener(12, subgroups=[text], **QUICK).fit_calibrate(*read(PAST))


@cache
def baskets(kind):
    return sn.compare({kind: KINDS[kind]}, *read(PAST), horizons=12, within="cancer", **QUICK)


@pytest.mark.parametrize("kind", KINDS)
def test_each_basket_has_its_own_cut_off_and_covers_its_label_alone(kind):
    rows = {group: row for row, group in enumerate(baskets(kind).table.group)}
    assert baskets(kind).table.share[rows["renal"]] > baskets(kind).table.share[rows["lung"]] > 0
    baskets(kind)[rows["lung"]].save("rule.zip")
    lung = sn.Screener.load("rule.zip")
    selection = lung.select(LATER)
    assert (
        set(LATER.cancer[selection.selected]) == {"lung"} and len(selection.withheld) >= (LATER.cancer != "lung").sum()
    )
    own, row = PAST[lung.select(PAST).selected], baskets(kind).table.loc[rows["lung"]]
    assert row.rate == pytest.approx(1 - KaplanMeierFitter().fit(own.time, own.event).predict(12), abs=0.01)
    assert "lung" in lung.describe() and len(lung.stopping_boundary(50)) == 50


def test_a_basket_too_small_says_how_many_it_would_take():
    (rare,) = baskets("model").table.query("group == 'rare'").itertuples()
    assert rare.share == 0 and rare.n_needed >= np.log(0.1) / np.log(0.9)  # even with no event


@cache
def parent(kind):
    return sn.Screener(12, rank_by=(KINDS | {"card": sn.Points(8)})[kind], **QUICK).fit_calibrate(
        *read(registry(2000, 0))
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("hazard", [0.06, 0.2])
def test_recalibrating_keeps_the_ranking_and_moves_the_cut_off(kind, hazard):
    parent(kind).save("old.zip")
    old, new, cohort = sn.Screener.load("old.zip"), registry(3000, 5, hazard), registry(4000, 6)
    before = old.select(cohort)
    old.recalibrate(*read(new)).save("new.zip")
    child = sn.Screener.load("new.zip")
    after = child.select(cohort)

    narrow, wide = (before, after) if hazard < 0.12 else (after, before)
    assert 0 < narrow.n_selected < wide.n_selected and wide.selected[narrow.selected].all()
    assert kind == "moved" or np.array_equal(after.scores, before.scores, equal_nan=True)
    assert after.guaranteed and risk(cohort, hazard)[after.selected].mean() < 0.11
    assert (old.select(cohort).selected == before.selected).all()
    assert rule_fingerprint(old.calibrated_rule()) in child.describe()
    assert "With separate calibration patients this is proved" in child.describe()
    assert all(child.validate(*read(own)).overlap for own in (new, registry(2000, 0)))


def test_the_parents_own_patients_cannot_recalibrate():
    parent("model").save("old.zip")
    for rule in (parent("model"), sn.Screener.load("old.zip")):
        with pytest.raises(sn.InputError, match="Use other patients"):
            rule.recalibrate(*read(registry(2000, 0)[::2]))


def test_follow_up_in_another_unit_gives_no_guarantee():
    new = registry(3000, 5)
    child = parent("model").recalibrate(*read(new.assign(time=new.time * 30)))
    assert not child.select(new).guaranteed


def test_validation_says_what_recalibrating_gives_and_the_command_gives_it():
    new = registry(3000, 5, 0.2)
    result = parent("card").validate(*read(new))
    parent("card").save("old.zip")
    new.to_csv("new.csv", index=False)
    assert command("recalibrate", "old.zip", "new.csv", *FOLLOW_UP)["guaranteed"]
    share = sn.Screener.load("out/rule.zip").select(new).selected.mean()
    assert result.verdict == "refuted" and f"{share:.0%} eligible" in result.message
