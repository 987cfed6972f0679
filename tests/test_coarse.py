"""Cross-fitting on few, coarse covariates tests what it deploys; the order of a table decides nothing."""

import numpy as np
import pandas as pd
import pytest
from conftest import patients, sampled
from scipy.stats import beta

import screening_nb as sn
from screening_nb.examples import survset_table
from screening_nb.simulation.populations import flag_and_grade, graded, rounded_marker

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
THREE_GRADES = [0.55, 0.3, 0.15], [0.01, 0.05, 0.62]  # 2.4% in the first two, 11.4% in all
QUICK = {"survival_model": "additive", "censoring_model": "km"}


def history(registry, n, seed=0, target="low_risk"):
    rng = np.random.default_rng(seed)
    X, risk = registry.patients(n, target, rng)
    return X, registry.follow(risk, rng), risk


def share_tested(screener):
    audit = screener.calibrated_rule().audit
    return 0 if audit.chosen is None else audit.share[audit.chosen]


@pytest.mark.parametrize("target", ["low_risk", "high_risk"])
@pytest.mark.parametrize(
    "keywords",
    sampled(
        [
            *({"survival_model": model} for model in ("ensemble", "additive", "forest", "cox", "boosting")),
            {"survival_model": "cox", "cross_fit": 3, "random_state": 0},
            *({"method": method} for method in ("uniform", "pointwise", "conformal")),
            {"dropout_ratio": 1.5},
        ],
        {"survival_model": "additive"},
        {"survival_model": "cox"},
        {"method": "uniform"},
        {"method": "conformal"},
    ),
    ids=str,
)
def test_the_safe_grades_are_selected_whole_and_the_worst_is_not(keywords, target):
    X, y, _ = history(graded(*THREE_GRADES), 3000, target=target)
    screener = sn.Screener(3, target=target, **QUICK | keywords).fit_calibrate(X, y)
    selected = screener.select(X).selected
    assert (selected == (X.grade < 2)).all() and share_tested(screener) == pytest.approx(selected.mean())
    assert screener.calibrated_rule().portrait.selected.n_patients == selected.sum()


def test_so_it_is_with_a_time_shift_competing_events_and_another_population():
    X, y, _ = history(graded(*THREE_GRADES), 3000)
    other_cause = ~y.event & (np.arange(3000) % 4 == 0)
    for screener in (
        sn.Screener(3, method="conformal", gamma=1.0, **QUICK).fit_calibrate(X, y),
        sn.Screener(3, **QUICK).fit_calibrate(X, (y.time, y.event, other_cause)),
        sn.Screener(3, **QUICK).fit_calibrate(X, y, population=history(graded([0.4, 0.4, 0.2], 0.1), 800)[0]),
    ):
        assert (screener.select(X).selected == (X.grade < 2)).all()


@pytest.mark.slow
def test_a_large_history_selects_its_safe_group():
    X, y, _ = history(graded([0.8, 0.2], [0.005, 0.53]), 8000)
    assert (sn.Screener(3).fit_calibrate(X, y).select(X).selected == (X.grade == 0)).all()


@pytest.mark.parametrize("model", sampled(["additive", "cox"], "cox"))
@pytest.mark.parametrize("registry", [flag_and_grade(), rounded_marker(), graded(1, np.linspace(0.02, 0.3, 12))])
def test_the_deployed_share_is_the_tested_share(registry, model):
    for seed in range(3):
        X, y, _ = history(registry, 1200, seed)
        screener = sn.Screener(3, survival_model=model, censoring_model="km").fit_calibrate(X, y)
        assert screener.select(X).selected.mean() == pytest.approx(share_tested(screener))


def test_a_useless_marker_beside_the_grade_does_not_hide_the_cells():
    for seed in range(5):
        X, y, _ = history(graded(*THREE_GRADES, noise=1), 3000, seed)
        screener = sn.Screener(3, survival_model="cox", censoring_model="km").fit_calibrate(X, y)
        assert screener.select(X).selected.mean() == pytest.approx(share_tested(screener), abs=0.02)


@pytest.mark.slow
def test_the_luckiest_of_like_cells_are_not_vouched_for_by_their_own_luck():
    """Every label is just unsafe. Ranked by their own outcomes, the best few pass in most histories."""
    registry, runs = graded([1] * 12, 0.105, labelled=True), 30
    screeners = (sn.Screener(3, **QUICK).fit_calibrate(*history(registry, 1000, seed)[:2]) for seed in range(runs))
    assert np.mean([share_tested(screener) > 0 for screener in screeners]) <= 0.1 + 2 * np.sqrt(0.09 / runs)


@pytest.mark.parametrize(
    "keywords",
    sampled([{}, {"rank_by": sn.Points(4)}, {"survival_model": "forest"}, {"survival_model": "boosting"}], {}),
    ids=str,
)
def test_neither_the_order_of_the_columns_nor_of_their_categories_matters(keywords):
    X, y = sn.load_example("gbsg2")
    turned = X.iloc[:, ::-1].copy()
    for name, column in turned.select_dtypes("category").items():
        turned[name] = pd.Categorical(column, column.cat.categories[::-1])
    first, second = (sn.Screener(730, 0.2, **keywords).fit_calibrate(table, y).select(X) for table in (X, turned))
    assert first.n_selected > 0 and (first.selected == second.selected).all()
    np.testing.assert_allclose(first.scores, second.scores, rtol=1e-9)


def test_nor_does_it_under_reweighting():
    (X, y), new = patients(900, 3), patients(500, 4)[0]
    new = new.assign(age=new.age + 4)
    first, second = (
        sn.Screener(90, 0.15, **QUICK).fit_calibrate(X[names], y, population=new).select(new)
        for names in (["age", "stage", "marker"], ["marker", "stage", "age"])
    )
    assert first.n_selected > 0 and (first.selected == second.selected).all()


@pytest.mark.parametrize("cross_fit", ["auto", None])
def test_the_band_holds_for_whichever_of_twelve_cells_leads(cross_fit):
    """Without censoring the leading cell's limit is Clopper and Pearson's, at a twelfth of delta unless on a split."""
    rng = np.random.default_rng(0)
    label = rng.choice(12, 6000)
    event = rng.random(6000) < np.where(label == 0, 0.02, 0.3 + 0.02 * label)
    X, y = pd.DataFrame({"label": label.astype(str)}, dtype="category"), (np.where(event, 1.0, 5.0), event)
    screener = sn.Screener(3, method="uniform", cross_fit=cross_fit, random_state=0, **QUICK).fit_calibrate(X, y)
    audit = screener.calibrated_rule().audit
    n, events = audit.count[-1], audit.count[-1] * audit.risk[-1]
    bonferroni = beta.ppf(1 - 0.1 / 12, events + 1, n - events)
    if cross_fit:
        assert audit.upper[-1] == pytest.approx(bonferroni, rel=1e-3)
    else:
        assert audit.upper[-1] < 0.98 * bonferroni


@pytest.mark.slow
def test_a_start_that_pools_many_small_cells_pays_nothing_for_a_few_large_ones():
    registry = survset_table("Dialysis")  # whole years of age, of which a few are common
    X, y = registry[["age", "disease"]], (registry.time, registry.event)
    learned, predicted = (
        sn.Screener(12, 0.15, start=start).fit_calibrate(X, y, site=registry.center)
        for start in ("learned", "predicted")
    )
    assert share_tested(learned) == share_tested(predicted) > 0.3
