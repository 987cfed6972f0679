"""Tables and follow-up as Python programs hold them, and scikit-learn's conventions."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import patients
from sklearn.exceptions import NotFittedError

import screening_nb as sn

(X, Y), (NEW, Y_NEW) = patients(900, 30), patients(300, 31)
Y, Y_NEW = tuple(pd.Series(part, X.index) for part in Y), tuple(pd.Series(part, NEW.index) for part in Y_NEW)
TABLES = {
    "polars": pl.from_pandas,
    "polars-categories": lambda table: pl.from_pandas(table.astype({"stage": "category"} if "stage" in table else {})),
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "batch": lambda table: pa.RecordBatch.from_pandas(table, preserve_index=False),
}
SPLIT = {"horizon": 90, "alpha": 0.2, "survival_model": "cox", "censoring_model": "km", "random_state": 3}
SPLIT |= {"cross_fit": None, "calibration_share": 0.65}


class ByAge:
    """A user's ready model."""

    rate = 0.0015

    def predict_curves(self, X, times):
        return np.exp(-np.outer(self.rate * np.exp((X["age"] - 60) / 10), times))


def quick(**keywords):
    return sn.Screener(**SPLIT | keywords)


@pytest.fixture(scope="module")
def expected():
    selection = quick().fit_calibrate(X, Y).select(NEW)
    assert 50 < selection.n_selected < 300
    return selection


@pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)
def test_other_tables_are_matched_by_name(convert, expected):
    follow_up = convert(pd.DataFrame({"days": Y[0], "died": Y[1]}))
    screener = quick().fit_calibrate(convert(X), (follow_up["days"], follow_up["died"]))
    reordered = convert(NEW.iloc[:, ::-1])
    selection = screener.select(reordered)
    assert selection.selected.tolist() == expected.selected.tolist()
    np.testing.assert_allclose(screener.survival_model_.predict_curves(reordered, [90])[:, 0], expected.scores)
    later = convert(pd.DataFrame({"days": Y_NEW[0], "died": Y_NEW[1]}))
    assert selection.evaluate((later["days"], later["died"])) == expected.evaluate(Y_NEW)
    with pytest.raises(sn.InputError, match="missing the column 'age'"):
        screener.select(convert(NEW.drop(columns="age")))
    with pytest.raises(sn.InputError, match="named 'CNSR'"):
        quick().fit(X, (Y[0], convert(pd.DataFrame({"CNSR": 1 - Y[1]}))["CNSR"]))


def test_a_population_in_polars_is_matched_by_name():
    older = NEW.assign(age=NEW.age + 2)
    rules = [quick().fit_calibrate(X, Y, population=table) for table in (older, pl.from_pandas(older.iloc[:, ::-1]))]
    assert rules[0].plan().equals(rules[1].plan())


def test_a_table_without_an_index_is_matched_to_y_by_position(expected):
    def backwards(y):
        return tuple(part.set_axis(np.arange(len(part))[::-1]) for part in y)

    selection = quick().fit_calibrate(pl.from_pandas(X), backwards(Y)).select(pl.from_pandas(NEW))
    assert selection.evaluate(backwards(Y_NEW)) == expected.evaluate(Y_NEW)
    with pytest.raises(sn.InputError, match="collect"):
        quick().fit(pl.from_pandas(X).lazy(), Y)


@pytest.mark.parametrize("name", ["censored", "is_alive", "CNSR"])
def test_a_reversed_flag_is_doubted_in_a_structured_array_as_in_a_series(name):
    said = []
    for y in (np.rec.fromarrays([~Y[1], Y[0]], names=[name, "days"]), (Y[0], (~Y[1]).rename(name))):
        with pytest.warns(sn.ScreeningWarning) as heard:
            assert not quick().fit_calibrate(X, y).calibrated_rule().guaranteed
        said.append([str(warning.message) for warning in heard if repr(name) in str(warning.message)])
    assert said[0] == said[1] != []


def test_trust_overrules_an_awkward_name_also_in_a_saved_rule(expected, tmp_path):
    name = "death_censored_graft_failure"
    y, y_new = ((time, event.astype(int).rename(name)) for time, event in (Y, Y_NEW))
    with pytest.raises(sn.InputError, match=rf"trust=\['{name}'\]"):
        quick(trust=["age"]).fit_calibrate(X, y)
    quick(trust=[name]).fit_calibrate(X, y).save(tmp_path / "rule.zip")
    assert sn.Screener.load(tmp_path / "rule.zip").select(NEW).evaluate(y_new) == expected.evaluate(Y_NEW)


REMARKS = pd.Series([f"seen on ward {row % 7}, in bed {row}" for row in range(len(X))], X.index)
FREE_TEXT = {
    "unique": REMARKS,
    "category": REMARKS.astype("category"),
    "in pairs": pd.Series(REMARKS.to_numpy()[np.arange(len(X)) // 2], X.index),
    "sparse": REMARKS.where(np.arange(len(X)) % 10 == 0),
    "only for the dead": REMARKS.where(Y[1]),
    "a stock phrase": REMARKS.mask(np.arange(len(X)) % 20 == 0, "nothing to add"),
}


@pytest.mark.parametrize("remarks", FREE_TEXT.values(), ids=FREE_TEXT)
def test_free_text_is_left_out_with_a_note(remarks, expected):
    screener = quick().fit_calibrate(X.assign(remarks=remarks), Y)
    for cohort in (NEW, NEW.assign(remarks="new")):
        selection = screener.select(cohort)
        assert selection.selected.tolist() == expected.selected.tolist() and selection.guaranteed
        assert selection.notes == ["Left out of the covariates: 'remarks' (free text)."]


def test_free_text_that_is_a_measurement_or_all_there_is_or_for_an_own_model():
    with pytest.warns(sn.ScreeningWarning, match="'age' holds numbers written as text"):
        quick().fit_calibrate(X.astype({"age": str}), Y)
    with pytest.raises(sn.InputError, match=r"only free text.*'remarks'"):
        quick().fit_calibrate(REMARKS.to_frame("remarks"), Y)
    own = quick(survival_model=ByAge()).fit_calibrate(X.assign(remarks=REMARKS), Y)
    assert own.select(NEW.assign(remarks="new")).n_selected > 50


def test_the_columns_are_known_as_in_scikit_learn(tmp_path):
    screener = quick()
    assert not hasattr(screener, "n_features_in_") and not hasattr(screener, "feature_names_in_")
    quick(rank_by=sn.Score("age")).fit_calibrate(X, Y).save(tmp_path / "rule.zip")
    for fitted in (screener.fit(X, Y), sn.Screener.load(tmp_path / "rule.zip")):
        assert fitted.n_features_in_ == 3 and fitted.feature_names_in_.tolist() == ["age", "stage", "marker"]
    screener.fit(X[["age", "marker"]].to_numpy(), Y)
    assert screener.n_features_in_ == 2 and not hasattr(screener, "feature_names_in_")


@pytest.mark.parametrize("step", [lambda s: s.select(NEW), lambda s: s.calibrate(X, Y), sn.Screener.describe])
def test_a_step_too_early_is_both_errors(step):
    with pytest.raises(NotFittedError) as refusal:
        step(quick())
    assert isinstance(refusal.value, sn.InputError)


def test_evaluating_before_anyone_has_reached_the_horizon_warns(expected):
    time, event = np.minimum(Y_NEW[0].to_numpy(), 30), (Y_NEW[1] & (Y_NEW[0] <= 30)).to_numpy()
    with pytest.warns(sn.ScreeningWarning, match="horizon 90: the longest follow-up is 30"):
        assert np.isnan(expected.evaluate((time, event))["event_rate"])
    first = np.arange(len(NEW)) == expected.selected.argmax()
    with pytest.warns(sn.ScreeningWarning, match="say nothing about the rate"):
        assert expected.evaluate((np.where(first, 31, time), event | first))["event_rate"] == 1
    with pytest.warns(sn.ScreeningWarning, match="time unit"):
        expected.evaluate((time, np.ones(len(NEW))))
    assert expected.evaluate((np.where(expected.selected, 10, 100), expected.selected))["event_rate"] == 1


def test_rs_missing_integer_is_refused():
    X, y = sn.load_example("gbsg2")
    nodes = X.pnodes.where(X.index != 3, -(2**31)).astype("int32")
    with pytest.raises(sn.InputError, match=r"'pnodes' is R's NA"):
        sn.Screener(730).fit_calibrate(X.assign(pnodes=nodes), y)
