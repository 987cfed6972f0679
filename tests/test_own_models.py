"""Slips that only Python allows: with a user's model, an array, or keywords that change after a fit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, LogNormalAFTFitter, WeibullAFTFitter
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.preprocessing import OneHotEncoder

import screening_nb as sn
from screening_nb.simulation.running_example import running_example

PAST, EARLIER, NEW = running_example(1200), running_example(300, seed=1), running_example(200, seed=2)


def screener(model="cox", **options):
    return sn.Screener(3, 0.15, **{"survival_model": model, "censoring_model": "km", "random_state": 0, **options})


def fitted_cox():
    return CoxPHSurvivalAnalysis().fit(EARLIER.X, EARLIER.outcomes.structured())


def lifelines_table(**more):
    return EARLIER.X.assign(months=EARLIER.outcomes.time, died=EARLIER.outcomes.event, **more)


class Exponential:
    def __init__(self, rate):
        self.rate = rate

    def predict_curves(self, X, times):
        return np.exp(-np.outer(self.rate * np.exp(3.8 - X.to_numpy(float)[:, 0]), times))


def test_a_fitted_model_is_not_refitted_silently_and_the_remedy_keeps_it():
    model = fitted_cox()
    with pytest.warns(sn.ScreeningWarning, match="fitted already.*FrozenEstimator"):
        assert not np.allclose(screener(model).fit_calibrate(PAST.X, PAST.y).survival_model_.coef_, model.coef_)
    kept = screener(FrozenEstimator(model)).fit_calibrate(PAST.X, PAST.y)
    assert kept.survival_model_ is model
    np.testing.assert_allclose(kept.select(NEW.X).scores, [S(3) for S in model.predict_survival_function(NEW.X)])


def test_load_takes_the_calibrated_model_and_no_other(tmp_path):
    X = PAST.X.assign(ecog=pd.Categorical(PAST.X.ecog.map({0: "none", 1: "mild", 2: "bad"})))
    pipeline = make_pipeline(OneHotEncoder(), CoxPHSurvivalAnalysis())
    original = screener(pipeline).fit_calibrate(X, PAST.y)
    original.save(tmp_path / "rule.zip")
    stored = pickle.loads(pickle.dumps(original.survival_model_))
    assert sn.Screener.load(tmp_path / "rule.zip", survival_model=stored).select(X).n_selected > 0
    for other in (pipeline, make_pipeline(OneHotEncoder(), CoxPHSurvivalAnalysis()).fit(X, PAST.outcomes.structured())):
        with pytest.raises(sn.InputError, match="not the model"):
            sn.Screener.load(tmp_path / "rule.zip", survival_model=other)


def test_a_model_that_cannot_be_probed_loads_with_a_warning(tmp_path):
    class ById:
        def predict_curves(self, X, times):
            return PAST.survival.predict_curves(PAST.X.loc[X.index], times)

    screener(ById()).fit_calibrate(PAST.X, PAST.y).save(tmp_path / "rule.zip")
    with pytest.warns(sn.ScreeningWarning, match="cannot check"):
        sn.Screener.load(tmp_path / "rule.zip", survival_model=ById())


def test_a_model_changed_after_calibration_is_refused():
    model = Exponential(0.05)
    ready = screener(model, censoring_model=PAST.censoring).calibrate(PAST.X, PAST.y)
    assert ready.select(NEW.X.iloc[:, ::-1]).selected.tolist() == ready.select(NEW.X).selected.tolist()
    model.rate = 0.02
    with pytest.raises(sn.InputError, match="changed since calibration"):
        ready.select(NEW.X)

    copied = screener(CoxPHSurvivalAnalysis()).fit_calibrate(PAST.X, PAST.y)
    copied.survival_model_.fit(EARLIER.X, EARLIER.outcomes.structured())
    with pytest.raises(sn.InputError, match="changed since calibration"):
        copied.select(NEW.X)


@pytest.mark.parametrize(
    "change",
    [
        {"survival_model": "forest"},
        {"censoring_model": "cox"},
        {"survival_model": CoxPHSurvivalAnalysis()},
        {"survival_model__alpha": 5.0},
    ],
    ids=str,
)
def test_set_params_cannot_relabel_a_fit(change, tmp_path):
    fitted = screener(CoxPHSurvivalAnalysis()).fit(EARLIER.X, EARLIER.y).calibrate(PAST.X, PAST.y).set_params(**change)
    for call in (
        lambda: fitted.select(NEW.X),
        lambda: fitted.calibrate(PAST.X, PAST.y),
        lambda: fitted.save(tmp_path / "rule.zip"),
    ):
        with pytest.raises(sn.InputError, match="Call fit"):
            call()
    assert fitted.fit(EARLIER.X, EARLIER.y).calibrate(PAST.X, PAST.y).select(NEW.X).guaranteed


@pytest.mark.filterwarnings("ignore:The survival_model is a")
@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        (WeibullAFTFitter, {"formula": "albumin + C(ecog)", "ancillary": "liver"}),
        (LogNormalAFTFitter, {"weights_col": "weight"}),
        (CoxPHFitter, {"formula": "albumin * liver", "weights_col": "weight"}),
    ],
)
def test_a_lifelines_refit_is_the_same_model(fitter, options):
    weight = 1 + np.arange(300) % 3
    model = fitter().fit(lifelines_table(weight=weight), "months", "died", **options)
    refitted = screener(model).fit(EARLIER.X.assign(weight=weight), EARLIER.y).survival_model_
    assert refitted is not model
    pd.testing.assert_series_equal(refitted.params_, model.params_, rtol=1e-4)
    if "weights_col" in options:
        with pytest.raises(sn.InputError, match="weights_col='weight', which X lacks"):
            screener(model).fit(EARLIER.X, EARLIER.y)


def test_a_rare_stratum_gets_a_result_or_an_input_error():
    X = PAST.X.assign(site=np.where(np.arange(1200) % 2, "north", "south"))
    fitted = screener(CoxPHFitter(strata=["site"])).fit(X[:400], PAST.outcomes[:400])
    with pytest.raises(sn.InputError, match=r"StatError.*merge the rare ones"):
        fitted.calibrate(X[400:].assign(site=["west", *X.site[401:]]), PAST.outcomes[400:])
    with pytest.warns(sn.ScreeningWarning, match="site"):
        selection = fitted.calibrate(X[400:], PAST.outcomes[400:]).select(NEW.X[:2].assign(site=["west", "north"]))
    assert list(selection.withheld.index) == [0] and np.isnan(selection.scores).tolist() == [True, False]


def test_a_low_memory_forest_gets_a_result_or_an_input_error():
    forest = RandomSurvivalForest(5, min_samples_leaf=30, low_memory=True)
    assert screener(forest).fit_calibrate(PAST.X, PAST.y).select(NEW.X).scores.std() > 0
    forest.fit(EARLIER.X, EARLIER.outcomes.structured())
    with pytest.raises(sn.InputError, match="low_memory=True"):
        screener(forest, censoring_model=PAST.censoring).calibrate(PAST.X, PAST.y)


@pytest.mark.parametrize("array_first", [False, True])
def test_an_array_beside_a_data_frame_is_matched_by_position_with_a_warning(array_first):
    first, second = (PAST.X.to_numpy(), NEW.X) if array_first else (PAST.X, NEW.X.to_numpy())
    fitted = screener().fit_calibrate(first, PAST.y)
    with pytest.warns(sn.ScreeningWarning, match="columns"):
        selection = fitted.select(second)
    assert (selection.scores == fitted.select(NEW.X.to_numpy() if array_first else NEW.X).scores).all()
    with pytest.raises(sn.InputError, match="3 columns"):
        fitted.select(np.asarray(second)[:, :3])


def test_indexes_must_agree_also_in_evaluate():
    selection = screener().fit_calibrate(PAST.X, PAST.y).select(NEW.X)
    time, event = pd.Series(NEW.outcomes.time), pd.Series(NEW.outcomes.event)
    assert selection.evaluate((time, event)) == selection.evaluate(NEW.y)
    with pytest.raises(sn.InputError, match="index"):
        selection.evaluate((time[::-1], event[::-1]))


def test_an_id_is_never_a_covariate():
    with_id = screener().fit_calibrate(PAST.X.assign(patient_id=np.argsort(np.argsort(PAST.X.age))), PAST.y)
    assert (with_id.select(NEW.X).scores == screener().fit_calibrate(PAST.X, PAST.y).select(NEW.X).scores).all()


def test_calibration_patients_define_whom_the_rule_covers():
    without_liver = PAST.X.liver.to_numpy() == 0
    fitted = screener().fit(EARLIER.X, EARLIER.y).calibrate(PAST.X[without_liver], PAST.outcomes[without_liver])
    with warnings.catch_warnings(action="ignore"):
        assert fitted.select(NEW.X).withheld.index.equals(NEW.X.index[NEW.X.liver == 1])


@pytest.mark.parametrize(
    ("options", "calibrated_on"),
    [
        ({}, 1200),
        ({"cross_fit": None}, 780),
        ({"calibration_share": 0.5}, 600),
        ({"method": "conformal", "gamma": "tune"}, 780),
        ({"survival_model": CoxPHSurvivalAnalysis()}, 780),
    ],
    ids=str,
)
def test_auto_cross_fits_unless_the_call_needs_or_asks_for_a_split(options, calibrated_on):
    assert screener(**options).fit_calibrate(PAST.X, PAST.y).calibrated_rule().audit.n_patients == calibrated_on
