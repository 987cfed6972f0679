"""The reader, sites, validation and monitoring, used together."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import screening_nb as sn
from screening_nb.commands.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
COVARIATES = ["age", "albumin", "stage", "sex"]


def trial(n, seed):
    rng = np.random.default_rng(seed)
    stage, albumin = rng.choice(["I", "II", "IV"], n), rng.normal(4, 0.5, n).round(1)
    event_day = np.ceil(rng.exponential(12_000 * np.exp(albumin - 4 - 2.5 * (stage == "IV"))))
    last_day = rng.integers(200, 1500, n)
    columns = {"age": rng.integers(35, 85, n), "albumin": albumin, "stage": stage, "sex": rng.choice(["F", "M"], n)}
    follow_up = {"days": np.minimum(event_day, last_day), "died": (event_day <= last_day).astype(int)}
    return pd.DataFrame({"pid": [f"P{seed}-{row}" for row in range(n)], **columns, **follow_up})


PAST, LATER = trial(700, 0), trial(600, 1)


def quick(horizon=365, **keywords):
    return sn.Screener(horizon, 0.15, survival_model="cox", censoring_model="km", **keywords)


def read(table, **keywords):
    return sn.read_history(table, time="days", event="died", id="pid", **keywords)


def test_follow_up_from_dates_is_refused_by_a_rule_in_months():
    start = pd.Timestamp("2020-01-01")
    X, y = read(PAST.assign(start=start, days=start + pd.to_timedelta(PAST.days, "D")), start="start")
    with pytest.raises(sn.InputError, match="in days, not months"):
        quick(24, time_unit="months").fit_calibrate(X, y)
    assert quick(time_unit="Days").fit_calibrate(X, y).select(X).guaranteed
    monthly = quick(12, time_unit="months").fit_calibrate(LATER[COVARIATES], (LATER.days / 30.4, LATER.died))
    with pytest.raises(sn.InputError, match="in days, not months"):
        monthly.validate(X, y)
    with pytest.raises(sn.InputError, match="in days, not months"):
        monthly.monitor(y[:100])


SPELLINGS = {
    "full width": lambda table: table.assign(stage=table.stage.str.replace("I", "\uff29")),
    "invisible": lambda table: table.assign(stage="Stage\xa0" + table.stage + "\u200b"),
    "accent": lambda table: table.assign(sex=table.sex.replace({"F": "Fe\u0301minin"})),
    "limit": lambda table: table.assign(age=table.age.astype(str).where(table.age < 83, ">83")),
    "blank": lambda table: table.assign(sex=table.sex.where(table.index % 9 > 0, "[Not Available]")),
    "truth": lambda table: table.assign(sex=table.sex.map({"F": "TRUE", "M": "FALSE"})),
    "comma": lambda table: table.assign(albumin=table.albumin.astype(str).str.replace(".", ",")),
    "grade": lambda table: table.assign(stage=table.stage.map({"I": "1.0", "II": "2.0", "IV": "high"})),
    "name": lambda table: table.rename(columns={"albumin": " albumin "}),
}


@pytest.mark.parametrize("spelt", SPELLINGS.values(), ids=SPELLINGS)
def test_a_raw_table_is_screened_like_the_one_that_was_read(spelt):
    raw = spelt(PAST)
    X, y = read(raw)
    screener = quick().fit_calibrate(X, y)
    expected, selection = screener.select(X), screener.select(raw)
    assert selection.guaranteed and 0 < selection.n_selected < len(raw) and selection.withheld.empty
    np.testing.assert_array_equal(selection.scores, expected.scores)
    assert raw.equals(spelt(PAST))


def test_text_that_the_reader_refuses_is_still_withheld():
    screener = quick().fit_calibrate(*read(PAST))
    cohort = LATER[:3].assign(albumin=["g/dL", "4.1", "3.9"], stage=["I", "V", "II"])
    assert screener.select(cohort).withheld.index.tolist() == [0, 1]
    assert len(screener.select({**LATER.iloc[0], "albumin": "<4"}).withheld) == 1  # the history had no limits


def test_a_stored_rule_knows_its_patients_with_longer_follow_up(tmp_path):
    quick().fit_calibrate(*read(PAST)).save(tmp_path / "rule.zip")
    screener = sn.Screener.load(tmp_path / "rule.zip")
    updated = PAST.assign(days=PAST.days + 90 * (1 - PAST.died)).sample(frac=1, random_state=0)
    assert "hold the development data" in screener.validate(*read(updated)).obstacle
    assert screener.validate(*read(trial(len(PAST), 2))).obstacle is None


def test_a_filtered_rule_knows_its_patients_in_the_whole_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    both = pd.concat([PAST.assign(half="old"), LATER.assign(half="new")]).sample(frac=1, random_state=0)
    quick().fit_calibrate(*read(both, where="half=old")).save("rule.zip")
    assert "hold the development data" in sn.Screener.load("rule.zip").validate(*read(both)).obstacle

    both.to_csv("both.csv", index=False)
    options = "both.csv --time days --event died --no-report"
    assert main(f"calibrate {options} --horizon 365 --model cox --where half=old --drop half --out made".split()) == 0
    for out, where, is_own in (("all", "", True), ("new", "--where half=new", False)):
        assert main(f"validate made/rule.zip {options} {where} --out {out}".split()) == 0
        assert ("the file from which the rule was made" in (tmp_path / out / "summary.json").read_text()) == is_own


def test_a_screener_knows_the_patients_of_a_separate_calibration():
    screener = quick().fit(*read(PAST)).calibrate(*read(LATER))
    assert "300 of the 300 patients" in screener.validate(*read(LATER[100:400])).obstacle


def test_a_raw_population_is_read_like_the_history():
    X, y = read(SPELLINGS["full width"](PAST))
    raw = quick().fit_calibrate(X, y, population=SPELLINGS["full width"](LATER))
    assert raw.describe() == quick().fit_calibrate(X, y, population=LATER).describe()


def test_sites_reach_a_verdict_from_any_table_and_the_rules_own_are_named():
    past, later = (table.assign(hospital=table.index % 12) for table in (PAST, LATER))
    screener = quick().fit_calibrate(*read(past, site="hospital"))
    X, y = read(later, site="hospital")
    expected = screener.validate(X, y)
    assert "12 of them have the names of sites that made the rule" in expected.message
    assert screener.validate(pl.from_pandas(X), y).message == expected.message
    columns = y.to_dict("list")
    for follow_up in (pl.DataFrame(columns), pa.table(columns)):
        assert screener.validate(X, follow_up).upper == expected.upper
    assert "for other such hospitals too" in screener.validate(X.assign(hospital=X.hospital + "b"), y).message


def test_a_young_trial_is_read_and_rows_set_aside_are_told():
    screener = quick().fit_calibrate(*read(PAST))
    young = pd.DataFrame({"pid": list("abcd"), "days": [40, 30, 20, 9], "died": 0, "entry": [0, 5, 0, 0]})
    status = screener.monitor(read(young, entry="entry", follow_up_only=True)[1])
    assert (status.n_pending, status.n_events) == (3, 0)
    assert any("1 of 4 patients" in note and "set aside" in note for note in status.notes)
    gaps = LATER.assign(days=LATER.days.where(LATER.index % 50 > 0))
    undated = gaps.days.isna()
    kept = read(gaps, follow_up_only=True, drop_missing_outcomes=True)[1]
    assert len(kept) == len(gaps) - (undated & (gaps.died == 1)).sum()
    assert kept["event"].isna().sum() == (undated & (gaps.died == 0)).sum()  # no outcome yet: they are pending


def test_screen_joins_a_file_for_the_history_and_another_for_the_cohort(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in {"past": PAST, "new": LATER, "stranger": trial(50, 2)}.items():
        table[["pid", "age", "days", "died"]].to_csv(f"{name}.csv", index=False)
        table[["pid", "albumin", "stage"]].to_csv(f"{name}-lab.csv", index=False)
    command = "screen past.csv --cohort new.csv --time days --event died --horizon 365 --model cox --no-report"
    command += " --join past-lab.csv new-lab.csv"
    assert main([*command.split(), "--out", "both"]) == 0
    summary = json.loads((tmp_path / "both" / "summary.json").read_text())
    assert summary["covariates"] == ["age", "albumin", "stage"] and summary["n_selected"] > 0
    assert main([*command.split(), "stranger-lab.csv", "--out", "neither"]) == 2
    assert "none of the history's ids and none of the cohort's" in capsys.readouterr().err
