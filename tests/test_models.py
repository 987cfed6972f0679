import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter, WeibullAFTFitter
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import kaplan_meier_estimator

import screening_nb as sn
from screening_nb.core.encoding import learn_encoder
from screening_nb.core.outcomes import Outcomes, as_outcomes
from screening_nb.models.catalogue import MODELS, fit_model
from screening_nb.models.own_models import UserModel

TIMES = np.array([0, 0.5, 30, 90, 400, 1e9])


def assert_curves(curves, n):
    assert curves.shape == (n, len(TIMES))
    assert ((curves >= 0) & (curves <= 1)).all() and (np.diff(curves) <= 1e-12).all()


@pytest.mark.parametrize("censoring", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_built_in_models_cope_with_a_messy_table(history, name, censoring):
    X, y = history
    X = X.assign(copy=X.age * 1e9, constant=0.1, rare=np.arange(len(X)) < 2, empty=np.nan, name=X.index)
    model = fit_model(name, X, as_outcomes(y), censoring=censoring)
    curves = model.predict_curves(X, TIMES)
    assert_curves(curves, len(X))
    marginal = sn.Curves(*kaplan_meier_estimator(y[1], y[0], reverse=censoring)).on(TIMES[:5])
    np.testing.assert_allclose(curves.mean(axis=0)[:5], marginal, atol=0.03)
    np.testing.assert_array_equal(model.predict_curves(X.iloc[[7], ::-1].assign(extra=1), TIMES)[0], curves[7])
    assert_curves(model.predict_curves(X.head(3).assign(stage=["IV", None, "I"], age=[np.nan, 1e12, -5]), TIMES), 3)


@pytest.mark.parametrize("name", ["forest", "cox", "boosting"])
def test_built_in_models_find_the_truth(history, cohort, name):
    X = cohort[0]
    truth = np.exp(-91 * 0.0012 * np.exp((X.age - 60) / 10 + 0.8 * (X.stage == "III")))
    predicted = fit_model(name, history[0], as_outcomes(history[1])).predict_curves(X, np.array([90]))[:, 0]
    assert np.mean((predicted - truth) ** 2) < 0.25 * truth.var()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("n", [6, 12, 40])
def test_tiny_and_separable_training_sets(name, n):
    X = pd.DataFrame({"order": np.arange(n), "label": "same"})
    model = fit_model(name, X, Outcomes(np.arange(n) * 1.0, np.ones(n, dtype=bool)))
    assert_curves(model.predict_curves(X, TIMES), n)


def test_cox_agrees_with_lifelines(history):
    X, (time, event) = history[0][["age"]], history[1]
    theirs = CoxPHFitter().fit(X.assign(time=time, event=event), "time", "event").predict_survival_function(X, [90])
    ours = fit_model("cox", X, as_outcomes(history[1])).predict_curves(X, np.array([90]))
    np.testing.assert_allclose(ours, theirs.T, atol=0.01)


@pytest.mark.parametrize("choice", ["km", "forest", KaplanMeierFitter()], ids=str)
def test_tied_events_leave_the_censoring_risk_set_first(choice):
    time, event = np.repeat([1.0, 1, 2, 2, 3], 400), np.repeat([True, False, True, False, False], 400)
    X = np.zeros((2000, 1))
    curves = fit_model(choice, X, Outcomes(time, event), censoring=True).predict_curves(X[:1], np.array([1.0, 2]))
    np.testing.assert_allclose(curves[0], [3 / 4, 3 / 8], atol=0.005 if choice == "forest" else 1e-12)


@pytest.mark.parametrize("censoring", [False, True])
def test_the_forest_does_not_blur_a_jump_inside_a_bin(censoring):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"value": rng.random(5000)})
    outcomes = Outcomes(rng.exponential(np.where(X.value > 0.52, 0.2, 5)), np.full(5000, not censoring))
    model = fit_model("forest", X, outcomes, censoring=censoring)
    below, above = model.predict_curves(pd.DataFrame({"value": [0.515, 0.525]}), np.array([1.0]))[:, 0]
    assert below - above > 0.6  # the truth is 0.81; one shared bin gives 0


def test_the_forest_does_not_lose_a_dominant_covariate_among_many():
    rng = np.random.default_rng(0)
    X, new = (pd.DataFrame(rng.random((n, 60))) for n in (1000, 200))
    outcomes = Outcomes(rng.exponential(np.where(X[0] > 0.5, 0.5, 50)), np.ones(1000, dtype=bool))
    survival = fit_model("forest", X, outcomes).predict_curves(new[new[0] > 0.55], np.array([2.0]))
    assert survival.mean() == pytest.approx(np.exp(-4), abs=0.05)


def test_the_forest_is_the_same_for_any_number_of_threads(history):
    one, two = (fit_model("forest", history[0], as_outcomes(history[1]), n_jobs=jobs) for jobs in (1, 2))
    np.testing.assert_array_equal(one.predict_curves(history[0], TIMES), two.predict_curves(history[0], TIMES))


def user_models():
    encoding = make_column_transformer((OneHotEncoder(drop="first"), ["stage"]), ("passthrough", ["age"]))
    return [
        (make_pipeline(encoding, CoxPHSurvivalAnalysis()), ["age", "stage"]),
        (RandomSurvivalForest(5, min_samples_leaf=30), ["age"]),
        (CoxPHFitter(strata=["stage"]), ["age", "stage"]),
        (WeibullAFTFitter(), ["age"]),
    ]


@pytest.mark.parametrize("censoring", [False, True])
@pytest.mark.parametrize(("choice", "columns"), user_models(), ids=["pipeline", "forest", "stratified", "weibull"])
def test_user_models_are_copied_and_keep_the_row_order(history, choice, columns, censoring):
    X, before = history[0][columns].head(300), set(vars(choice))
    model = fit_model(choice, X, as_outcomes(history[1])[:300], censoring=censoring)
    curves = model.predict_curves(X.head(8).set_axis([0] * 8), TIMES)
    assert_curves(curves, 8)
    np.testing.assert_allclose(curves, [model.predict_curves(X.iloc[[row], ::-1], TIMES)[0] for row in range(8)])
    assert set(vars(choice)) == before


def test_a_ready_model_is_read_at_its_own_steps(history):
    X, outcomes = history[0][["age"]], as_outcomes(history[1])
    model = CoxPHSurvivalAnalysis().fit(X, outcomes.structured())
    expected = [function(TIMES[1:5]) for function in model.predict_survival_function(X.head())]
    np.testing.assert_allclose(UserModel(model).predict_curves(X.head(), TIMES[1:5]), expected)


def test_labels_match_across_types_and_gaps():
    encoder = learn_encoder(pd.DataFrame({"grade": pd.Categorical([1, 2] * 3), "flag": [True, False, None] * 2}))
    new = pd.DataFrame({"grade": [2.0, np.nan], "flag": pd.array([True, None], dtype="boolean")})
    assert encoder(new).tolist() == [[0, 1, 1, 0], [0, 0, 0.5, 1]]


@pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
def test_the_default_rule_does_not_depend_on_the_last_bit_of_the_expected_counts(monkeypatch):
    """Processors differ in the last bit of a logarithm."""
    from screening_nb.models import ensemble
    from screening_nb.models import ensemble as rate_forest

    X, y = sn.load_example("gbsg2")
    exact, rng = rate_forest.observed_and_expected, np.random.default_rng(0)

    def nudged(sets, edges):
        observed, expected = exact(sets, edges)
        return observed, expected * (1 + np.finfo(float).eps * rng.integers(-2, 3, expected.shape))

    first = sn.Screener(730, 0.15).fit_calibrate(X, y).select(X)
    for module in (ensemble, rate_forest):
        monkeypatch.setattr(module, "observed_and_expected", nudged)
    for _ in range(4):
        again = sn.Screener(730, 0.15).fit_calibrate(X, y).select(X)
        np.testing.assert_allclose(again.scores, first.scores, atol=1e-6)
        assert again.selected.tolist() == first.selected.tolist()
