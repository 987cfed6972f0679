"""Each feature from the command line: it agrees with Python, is saved with the rule, and is stated in the summary."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import screening_nb as sn
from screening_nb.commands.cli import main
from screening_nb.simulation.running_example import running_example

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
PAST, NEW = running_example(2000), running_example(300, seed=1)
HISTORY = PAST.X.assign(months=PAST.outcomes.time.round(4), died=PAST.outcomes.event * 1)
ASKED = ["--time", "months", "--event", "died", "--horizon", "3", "--alpha", "0.15", "--model", "cox", "--no-report"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*words, out):
    assert main([*map(str, words), "--out", out, "--overwrite"]) == 0
    rows = pd.read_csv(f"{out}/selection.csv") if Path(out, "selection.csv").exists() else None
    return json.loads(Path(out, "summary.json").read_text()), rows


def calibrate(*more, history=HISTORY):
    history.to_csv("history.csv", index=False)
    return run("calibrate", "history.csv", *ASKED, *more, out="rule")[0]


def apply(cohort, *more):
    cohort.to_csv("cohort.csv", index=False)
    return run("apply", "rule/rule.zip", "cohort.csv", *more, out="applied")


def in_python(y=(HISTORY.months, HISTORY.died), population=None, **options):
    screener = sn.Screener(3, 0.15, survival_model="cox", censoring_model="cox", random_state=0, **options)
    return screener.fit_calibrate(PAST.X, y, population=population)


def test_calibrate_uses_every_patient_and_the_users_words():
    summary = calibrate("--time-unit", "months", "--event-name", "death", "--enrol", 120)
    screener = in_python(time_unit="months", event_name="death")
    assert sorted(path.name for path in Path("rule").iterdir()) == ["rule.zip", "summary.json"]
    assert summary["calibration"]["n_patients"] == 2000 and summary["guaranteed"] and summary["n_withheld"] == 0
    assert summary["tipping_point"] == pytest.approx(screener.tipping_point())
    pd.testing.assert_frame_equal(pd.DataFrame(summary["plan"]), screener.plan(120))
    applied, rows = apply(NEW.X)
    assert "death within 3 months" in applied["message"] and list(rows) == ["row", "score", "selected"]
    assert rows.selected.tolist() == screener.select(NEW.X).selected.tolist()


@pytest.mark.parametrize(
    ("words", "options", "columns"),
    [
        (["--split"], {"cross_fit": None}, list(NEW.X)),
        (["--dropout-ratio", 3], {"dropout_ratio": 3}, list(NEW.X)),
        (
            ["--criteria", "albumin >= 3.8", "ecog in 0, 1"],
            {"rank_by": sn.Criteria("albumin >= 3.8", "ecog in 0, 1")},
            ["albumin", "ecog"],
        ),
        (
            ["--score", "albumin", "--higher-is-safer"],
            {"rank_by": sn.Score("albumin", higher_is_safer=True)},
            ["albumin"],
        ),
        (["--points", 3], {"rank_by": sn.Points(3)}, ["albumin", "ecog", "liver"]),
    ],
    ids=str,
)
def test_each_kind_of_rule_decides_as_in_python_from_its_own_columns(words, options, columns):
    expected = in_python(**options).select(NEW.X).selected
    calibrate(*words)
    summary, rows = apply(NEW.X[columns])
    assert 0 < expected.sum() < 300 and rows.selected.tolist() == expected.tolist() and summary["guaranteed"]
    screened = run("screen", "history.csv", "--cohort", "cohort.csv", *ASKED, *words, out="screened")[1]
    assert screened.equals(rows)


def test_a_blank_in_a_criterions_column_withholds_the_patient():
    calibrate(
        "--criteria", "albumin >= 3.8", history=HISTORY.assign(albumin=HISTORY.albumin.mask(HISTORY.index % 9 == 0))
    )
    summary, rows = apply(pd.DataFrame({"id": ["a", "b"], "albumin": [np.nan, 4.2]}))
    assert rows.selected.tolist() == [False, True] and "albumin" in rows.withheld[0] and summary["n_withheld"] == 1


def test_competing_events_and_a_population_reach_the_rule():
    other = (HISTORY.died == 0) & (HISTORY.index % 3 == 0)
    sicker = NEW.X[NEW.X.albumin < 4.3]
    sicker.to_csv("population.csv", index=False)
    history = HISTORY.assign(died=HISTORY.died + 2 * other)
    summary = calibrate("--event-value", 1, "--competing-value", 2, "--population", "population.csv", history=history)
    assert "cumulative incidence" in summary["message"] and "reweighted" in summary["message"]
    expected = in_python((HISTORY.months, HISTORY.died, other), sicker).select(sicker)
    applied, rows = apply(sicker)
    assert applied["guaranteed"] and rows.selected.tolist() == expected.selected.tolist()


def test_a_rule_withholds_outside_its_filter_and_notes_a_filter_that_it_cannot_check():
    history = HISTORY.assign(PARAMCD="OS", study="A", arm="x")
    calibrate("--where", "liver=0", "PARAMCD=OS", "--drop", "study", history=history)
    summary, rows = apply(NEW.X.assign(study="B", arm="X "))
    assert rows.withheld.notna().tolist() == (NEW.X.liver == 1).tolist() and not rows.selected[NEW.X.liver == 1].any()
    assert summary["guaranteed"] and f"{summary['n_withheld']} got no decision" in summary["message"]
    assert any("PARAMCD" in note for note in summary["notes"])

    summary, rows = apply(NEW.X, "--no-withhold")
    assert not summary["guaranteed"] and "withheld" not in rows and rows.selected[NEW.X.liver == 1].any()


def test_a_void_promise_stays_void_in_the_saved_rule_until_it_is_overruled():
    history = HISTORY.assign(on_treatment=(HISTORY.months * np.random.default_rng(0).random(2000)).round(2))
    cohort = history.drop(columns=["months", "died"])[:300]
    summary = calibrate("--censoring-model", "km", history=history)
    for answer in (summary, apply(cohort)[0]):
        assert not answer["guaranteed"] and "on_treatment" in answer["message"].split(". ")[0]
        assert "Guarantee" not in answer["message"] + answer["protocol"]
    for answer in (
        apply(cohort, "--trust", "on_treatment")[0],
        calibrate("--censoring-model", "km", "--trust", "on_treatment", history=history),
    ):
        assert (
            answer["guaranteed"] and answer["trusted"] == ["on_treatment"] and "on_treatment" in answer["overruled"][0]
        )


def test_saving_a_conformal_rule_needs_no_warning(capsys):
    assert calibrate("--method", "conformal")["share_selected"] > 0
    assert "patient data" not in capsys.readouterr().out


def test_version(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["--version"])
    assert stop.value.code == 0 and capsys.readouterr().out == f"screening-nb {sn.__version__}\n"
