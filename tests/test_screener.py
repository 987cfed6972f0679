import pickle
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import train_test_split

import screening_nb as sn
from screening_nb.calibration.settings import METHODS
from screening_nb.estimators.bounds import BANDS, BOUNDS
from screening_nb.simulation.populations import KnownCensoring, KnownSurvival, Population

COX = {"survival_model": "cox", "censoring_model": "km", "random_state": 0}


def screen(history, others, cohort, horizon=90, **options):
    return sn.Screener(horizon, **{**COX, **options}).fit(*history).calibrate(*others).select(cohort[0])


def known(population, n, seed=0, kind="right", **options):
    rng = np.random.default_rng(seed)
    X, outcomes = population.draw(n, rng)
    models = {"survival_model": KnownSurvival(population, kind), "censoring_model": KnownCensoring(population)}
    screener = sn.Screener(3, target=population.target, random_state=0, **models, **options)
    return screener.calibrate(X, (outcomes.time, outcomes.event)), population.draw(1000, rng)[0]


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in METHODS),
        *({"method": "uniform", "band": band, "bound": bound} for band, bound in product(BANDS, BOUNDS[:3])),
        *({"bound": bound, "alpha": 0.15} for bound in BOUNDS[1:]),
        *(
            {"estimator": name, "method": method}
            for name, method in product(["ipcw", "ipcw_fixed"], ["ltt", "conformal"])
        ),
        *({"start": start} for start in ("anchors", "predicted")),
        {"method": "conformal", "gamma": 900},
        {"method": "conformal", "gamma": "tune"},
        {"method": "conformal", "gamma": "tune", "gamma_criterion": "yield", "estimator": "ipcw"},
        {"survival_model": "boosting", "censoring_model": "boosting", "winsorize": None},
    ],
    ids=str,
)
def test_every_option_selects_a_truly_low_risk_group(history, others, cohort, options):
    selection, X = screen(history, others, cohort, **options), cohort[0]
    risk = -np.expm1(-91 * 0.0012 * np.exp((X.age - 60) / 10 + 0.8 * (X.stage == "III")))
    assert selection.n_selected >= 50
    assert risk[selection.selected].mean() < options.get("alpha", 0.1) + 0.03  # three standard errors of calibration
    assert selection.to_frame().index.equals(X.index)
    assert ("p_value" in selection.to_frame()) == (options.get("method") == "conformal")
    assert ("No guarantee" in selection.message) == (options.get("method") in ("pointwise", "model"))
    if selection.threshold is not None:
        assert (selection.selected == (selection.scores >= selection.threshold)).all()


@pytest.mark.parametrize("method", METHODS)
def test_row_order_does_not_matter(history, others, cohort, method):
    X, (time, event) = others
    backwards = screen(history, (X[::-1], (time[::-1], event[::-1])), (cohort[0][::-1],), method=method)
    assert (backwards.selected[::-1] == screen(history, others, cohort, method=method).selected).all()


@pytest.mark.parametrize(("model", "method"), [("forest", "ltt"), ("cox", "conformal"), ("boosting", "uniform")])
def test_the_time_unit_does_not_matter(history, others, cohort, model, method):
    options = {"survival_model": model, "censoring_model": model, "method": method}
    months = [(X, (time / 30.4375, event)) for X, (time, event) in (history, others)]
    in_days, in_months = screen(history, others, cohort, **options), screen(*months, cohort, 90 / 30.4375, **options)
    np.testing.assert_allclose(in_days.scores, in_months.scores)
    assert (in_days.selected == in_months.selected).all()


@pytest.mark.parametrize("method", ["uniform", "pointwise", "conformal", "model"])
def test_a_larger_alpha_selects_more(history, others, cohort, method):
    chosen = [screen(history, others, cohort, alpha=alpha, method=method).selected for alpha in (0.07, 0.1, 0.13, 0.4)]
    assert (np.diff(np.array(chosen, dtype=int), axis=0) >= 0).all()


def test_follows_scikit_learn(history, cohort):
    X, state = history[0].copy(), np.random.RandomState(0)
    screener = sn.Screener(90, random_state=state)
    first = screener.fit_calibrate(X, history[1]).select(cohort[0])
    second = clone(screener).set_params(n_jobs=2).fit_calibrate(*history).select(cohort[0])
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), check_exact=True)
    pd.testing.assert_frame_equal(X, history[0])
    assert state.rand() == np.random.RandomState(0).rand()
    assert pickle.loads(pickle.dumps(screener)).select(cohort[0]).message == first.message
    assert sn.Screener("anything", alpha=7).get_params()["alpha"] == 7


def test_ready_models_agree_with_the_array_functions(unrounded):
    population, grid = Population(0.85, censoring="covariate", monthly=True), np.arange(1.0, 25)
    X, outcomes = population.draw(3000, np.random.default_rng(0))
    survival, censoring = KnownSurvival(population), KnownCensoring(population)
    for gamma in ("horizon", 6):
        screener, cohort = known(population, 3000, method="conformal", gamma=gamma)
        expected = sn.conformal_pvalues(
            outcomes.time,
            outcomes.event,
            3,
            survival=sn.Curves(grid, survival.predict_curves(X, grid)),
            censoring=sn.Curves(grid, censoring.predict_curves(X, grid)),
            cohort_survival=sn.Curves(grid, survival.predict_curves(cohort, grid)),
            gamma=gamma,
        )
        np.testing.assert_allclose(screener.select(cohort).p_values, expected, atol=1e-12)


@pytest.mark.parametrize("model", ["forest", "cox", "boosting", "km"])
def test_follow_up_may_stop_for_everyone_at_the_horizon(model):
    population = Population(0.85, censoring="trial", monthly=True)
    X, outcomes = population.draw(4000, np.random.default_rng(0))
    screener = sn.Screener(3, estimator="ipcw_fixed", survival_model="cox", censoring_model=model, random_state=0)
    everyone = screener.fit_calibrate(X, (outcomes.time, outcomes.event)).select(X).risk_curve().iloc[0]
    assert everyone.risk == pytest.approx(population.risk(X, 3).mean(), abs=0.04)


@pytest.mark.parametrize("method", METHODS)
def test_high_risk_screening_selects_those_who_have_the_event(method):
    population = Population(0.5, target="high_risk")
    screener, cohort = known(population, 3000, method=method)
    selection = screener.select(cohort)
    assert selection.n_selected > 250 and "stay event-free past" in selection.message
    assert population.risk(cohort, 3)[selection.selected].mean() > 0.875
    assert (selection.selected == (selection.scores <= selection.threshold)).all()


@pytest.mark.parametrize("method", ["ltt", "uniform", "conformal"])
def test_cross_fitting_calibrates_on_everyone_and_says_what_it_rests_on(history, cohort, method):
    selection = sn.Screener(90, method=method, cross_fit=3, **COX).fit_calibrate(*history).select(cohort[0])
    assert selection.risk_curve().n_selected.max() == 1500
    assert selection.n_selected > 0 and "simulation" in selection.message


@pytest.mark.filterwarnings("ignore:The conformal method would select anyone")
@pytest.mark.parametrize("method", ["ltt", "uniform", "conformal"])
def test_selecting_nobody_is_a_result_with_advice_that_works(method):
    screener, cohort = known(Population(0.5), 300, method=method, alpha=0.02)
    selection = screener.select(cohort)
    assert selection.n_selected == 0 and "no guarantee" in selection.message
    assert np.isnan(selection.evaluate((np.ones(1000), np.ones(1000)))["event_rate"])
    advised = float(selection.message.split("alpha = ")[1].split()[0])
    assert known(Population(0.5), 300, method=method, alpha=advised)[0].select(cohort).n_selected > 0


def test_advice_names_a_calibration_size_when_data_are_the_problem():
    screener, cohort = known(Population(flat=0.1), 1000)
    screener.calibrate(cohort[:20], (np.arange(20) + 2.5, np.arange(20) > 0))  # twenty patients, no event by month 3
    assert "past patients would have a chance of" in screener.select(cohort[:20]).message


def test_warnings_about_shift_and_weights(history, others, cohort):
    screener, X = sn.Screener(90, **COX).fit(*history).calibrate(*others), cohort[0]
    with pytest.warns(sn.ScreeningWarning, match="'age'|their scores"):
        older = screener.select(X.assign(age=X.age + 8))
    assert not older.guaranteed and older.message.startswith("The cohort's patients differ")
    assert "'age'" in older.warnings[0] and "their scores" in older.warnings[1] and "Guarantee" not in older.message
    with pytest.warns(sn.ScreeningWarning, match="'marker'"):
        screener.select(X.assign(marker=X.marker + 1))
    assert (
        screener.select(X.head(1).assign(stage="iii ")).scores == screener.select(X.head(1).assign(stage="III")).scores
    )
    with pytest.warns(sn.ScreeningWarning, match="weights are extreme"):
        screener.set_params(horizon=2000, winsorize=None).calibrate(*others)


def test_conformal_warns_from_the_chance_of_selecting_and_not_from_the_count():
    sure, cohort = known(Population(flat=0.2), 3000, kind="useless", method="conformal")
    assert sure.select(cohort[:15]).n_selected == 15  # few, but every study would select them

    warned = []
    for seed in range(40):
        screener, cohort = known(Population(flat=1.3), 1000, seed, "useless", method="conformal")
        with warnings.catch_warnings(action="ignore"):
            selection = screener.select(cohort)
        if selection.n_selected >= 30:
            warned.append(any("would select anyone in only" in text for text in selection.warnings))
    assert 5 <= len(warned) < 20 and np.mean(warned) >= 0.6


@pytest.mark.parametrize(("name", "horizon"), [("flchain", 3650), ("gbsg2", 365), ("gbsg2", 730), ("veterans", 30)])
def test_the_examples_raise_no_warning(name, horizon):
    X, y = sn.load_example(name)
    X = X.drop(columns="sample.yr", errors="ignore")  # a calendar: its last years were not followed for ten years
    X_history, X_cohort, y_history, _ = train_test_split(X, y, random_state=0)
    assert sn.Screener(horizon, random_state=0).fit_calibrate(X_history, y_history).select(X_cohort).warnings == []


def test_display_keeps_labels_as_text(history, others, cohort):
    with pytest.warns(sn.ScreeningWarning):
        selection = screen(history, others, (cohort[0].head(2).assign(stage="<script>"),))
    assert "&lt;script&gt;" in selection._repr_html_() and "<script>" not in selection._repr_html_()


@pytest.mark.parametrize("model", ["forest", "cox", "boosting"])
@pytest.mark.parametrize("end", [np.inf, 3])
def test_with_no_loss_before_the_horizon_the_risk_is_the_plain_rate(model, end):
    rng = np.random.default_rng(0)
    X, event_time = rng.normal(size=(600, 2)), rng.exponential(20, 600)
    y = np.minimum(event_time, end), event_time <= end
    screener = sn.Screener(3, survival_model="cox", censoring_model=model, cross_fit=2, random_state=0)
    assert screener.fit_calibrate(X, y).select(X).risk_curve().risk.iloc[0] == pytest.approx(np.mean(event_time <= 3))
