"""Sampling weights, and events found at visits."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter
from sksurv.linear_model import CoxPHSurvivalAnalysis
from test_door import FLAGS, QUICK, command, flags, read, registry

import screening_nb as sn
from screening_nb.calibration.settings import Settings
from screening_nb.checks.history import stretch_findings
from screening_nb.core.outcomes import Outcomes, cumulative_incidence, risk_sets
from screening_nb.estimators.bounds import upper_bound
from screening_nb.estimators.risk import Evidence, SelectedSets
from screening_nb.estimators.sampling import Sampling
from screening_nb.models.catalogue import fit_model
from screening_nb.models.cox import fit_cox
from screening_nb.validation.rate_limits import rate_limits
from studies.samples import SampledStudy

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def case_cohort(table, share=0.15, seed=0):
    drawn = (table.event == 1) | (np.random.default_rng([seed, 99]).random(len(table)) < share)
    return table.assign(stands_for=np.where(table.event == 1, 1, 1 / share))[drawn]


def true_risk(table, hazard=0.12):
    return -np.expm1(-hazard * np.exp(table.marker + 0.02 * (table.age - 62)))


WHOLE = registry(12000, 0, ends=(9, 20))
SAMPLE = case_cohort(WHOLE)
OUTCOMES = Outcomes(SAMPLE.time.to_numpy(), SAMPLE.event.to_numpy() == 1, weight=SAMPLE.stands_for.to_numpy())


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_the_weighted_curve_and_cox_model_are_those_of_lifelines():
    curve = KaplanMeierFitter().fit(SAMPLE.time, SAMPLE.event, weights=SAMPLE.stands_for)
    assert cumulative_incidence(OUTCOMES).at(12) == pytest.approx(1 - curve.predict(12))
    theirs = CoxPHFitter().fit(
        SAMPLE[["marker", "age", "time", "event", "stands_for"]], "time", "event", weights_col="stands_for"
    )
    ours = fit_cox(SAMPLE[["marker", "age"]].to_numpy(float), risk_sets(OUTCOMES))
    np.testing.assert_allclose(ours.coefficients / ours.scale, theirs.params_, rtol=0.02)


@pytest.mark.parametrize("model", ["ensemble", "additive", "cox", "km"])
def test_the_models_predict_for_the_population(model):
    X = SAMPLE[["marker", "age"]]
    predicted = {
        weighted: 1
        - fit_model(model, X, OUTCOMES if weighted else replace(OUTCOMES, weight=None), horizon=12).predict_curves(
            WHOLE, [12]
        )
        for weighted in (True, False)
    }
    assert (
        predicted[True].mean() == pytest.approx(true_risk(WHOLE).mean(), abs=0.015) and predicted[False].mean() > 0.35
    )


@pytest.mark.parametrize("design", ["cases", "controls", "safe patients are rare", "lognormal"])
@pytest.mark.parametrize("n", [150, 1500])
def test_the_bounds_of_calibration_and_validation_keep_their_level(design, n):
    rng, misses, runs = np.random.default_rng(n), np.zeros(3), 1000
    for _ in range(runs):
        event, low = rng.random(n) < 0.1, rng.random(n) < 0.6
        chance = {
            "cases": np.where(event, 1, 0.15),
            "controls": np.where(event, 0.3, 1),
            "safe patients are rare": np.where(low, 0.15, 0.9),
            "lognormal": rng.lognormal(-1, 0.8, n).clip(max=1),
        }[design]
        drawn = rng.random(n) < chance
        event, weight = event[drawn], 1 / chance[drawn]
        evidence = Evidence(np.ones(len(event)), event * 1.0, sampling=Sampling.of(weight, event))
        limits = rate_limits(Outcomes(np.where(event, 1.0, 20), event, weight=weight), Settings(12))
        misses += (
            upper_bound(SelectedSets(evidence, np.zeros(1)), "binomial", 0.1)[0] < 0.1,
            limits.upper < 0.1,
            limits.lower > 0.1,
        )
    assert (misses / runs <= 0.1 + 2.5 * np.sqrt(0.09 / runs)).all()


RANKINGS = [None, sn.Score("marker"), sn.Criteria("marker <= 0"), sn.Points(3)]


@pytest.mark.parametrize("rank_by", RANKINGS, ids=repr)
def test_a_case_cohort_sample_gives_the_population_s_figures(rank_by):
    screener = sn.Screener(12, rank_by=rank_by, **QUICK).fit_calibrate(*read(SAMPLE, weight="stands_for"))
    screener.save("rule.zip")
    loaded, fresh = sn.Screener.load("rule.zip"), registry(6000, 7)
    selection, (chosen,) = loaded.select(fresh), loaded.plan().query("chosen").itertuples()
    assert selection.guaranteed and selection.warnings == [] and "a sample with weights" in selection.message
    assert chosen.share == pytest.approx(selection.selected.mean(), abs=0.04) and chosen.share > 0.4
    assert chosen.rate == pytest.approx(true_risk(fresh)[selection.selected].mean(), abs=0.012)
    assert loaded.calibrated_rule().audit.unscreened == pytest.approx(true_risk(fresh).mean(), abs=0.015)

    later = registry(12000, 3, 0.09, ends=(9, 20))
    whole = loaded.validate(*read(later), trust=["weight"])  # no sample, but everyone
    sampled = loaded.validate(*read(case_cohort(later), weight="stands_for"))
    assert (sampled.verdict, sampled.warnings) == (whole.verdict, ()) == ("confirmed", ())
    assert sampled.rate == pytest.approx(whole.rate, abs=0.008) and sampled.share == pytest.approx(
        whole.share, abs=0.04
    )
    assert sampled.portrait.auc.value == pytest.approx(whole.portrait.auc.value, abs=0.025)
    sn.write_report(loaded, "report.html")
    sn.write_report(sampled, "validation.html")
    assert (
        "Sampling weights" in Path("report.html").read_text()
        and "weighted to the population" in Path("validation.html").read_text()
    )


def test_every_way_to_give_the_weights_gives_one_rule():
    X, y = SAMPLE[["marker", "age", "sex"]], SAMPLE[["time", "event"]]
    SAMPLE.to_csv("sample.csv", index=False)
    screener = sn.Screener(12, random_state=0, **QUICK)
    thresholds = [
        screener.fit_calibrate(*history, **more).select(X).threshold
        for history, more in (
            (read(SAMPLE, weight="stands_for"), {}),
            ((X, y.assign(weight=3 * SAMPLE.stands_for)), {}),
            ((X, y), {"weight": SAMPLE.stands_for}),
            ((X.assign(w=SAMPLE.stands_for), y), {"weight": "w"}),
        )
    ]
    summary = command("calibrate", "sample.csv", *flags({"weight": "stands_for"}), "--horizon", 12, *FLAGS)
    np.testing.assert_allclose(thresholds, summary["threshold"], rtol=1e-5)
    assert screener.fit_calibrate(X, y, weight=np.full(len(X), 7)).plan().equals(screener.fit_calibrate(X, y).plan())
    assert "no use for a weight" in " ".join(screener.monitor(read(SAMPLE[:50], weight="stands_for")[1]).warnings)


@pytest.mark.parametrize(
    "more",
    [{"cross_fit": None}, {"method": "uniform"}, {"dropout_ratio": 2}, {"bound": "delta"}, {"estimator": "ipcw"}],
    ids=str,
)
def test_weights_go_with_other_options_sites_and_competing_events(more):
    rng, fresh = np.random.default_rng(0), registry(6000, 7)
    table = SAMPLE.assign(hospital=rng.integers(30, size=len(SAMPLE)))
    table.loc[(table.event == 0) & (rng.random(len(table)) < 0.03), "event"] = 2
    history = read(
        table,
        weight="stands_for",
        event_value=1,
        competing_value=2,
        site=None if "bound" in more else "hospital",
        drop="hospital" if "bound" in more else None,
    )
    selection = sn.Screener(12, random_state=0, **QUICK, **more).fit_calibrate(*history).select(fresh)
    assert (
        selection.guaranteed and selection.selected.mean() > 0.45 and true_risk(fresh)[selection.selected].mean() < 0.11
    )


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"method": "conformal"}, "conformal"),
        ({"bound": "bernstein"}, "bernstein"),
        ({"survival_model": "forest"}, "survival_model='forest'"),
        ({"censoring_model": "boosting"}, "censoring_model='boosting'"),
        ({"survival_model": CoxPHSurvivalAnalysis()}, "of your own"),
        ({}, "population"),
    ],
)
def test_what_cannot_take_weights_is_refused_by_name(keywords, named):
    X, y = read(SAMPLE, weight="stands_for")
    with pytest.raises(sn.InputError, match=f"{named}.* cannot be combined with sampling weights"):
        sn.Screener(12, **keywords).fit_calibrate(X, y, population=None if keywords else X)


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, "heavy"])
def test_bad_weights_are_refused(bad):
    table = SAMPLE.astype({"stands_for": object})
    table.iloc[4, -1] = bad
    with pytest.raises(sn.InputError, match=r"stands_for.*row.* 5.*chance of being sampled"):
        read(table, weight="stands_for")
    with pytest.raises(sn.InputError, match="weight must"):
        sn.Screener(12).fit_calibrate(table[["age"]], (table.time, table.event), weight=table.stands_for)


def test_chances_in_place_of_weights_void_the_promise():
    X, y = read(SAMPLE.assign(stands_for=1 / SAMPLE.stands_for), weight="stands_for")
    assert "one over each chance" in sn.Screener(12, **QUICK).fit_calibrate(X, y).select(X).message


def test_a_mistyped_weight_is_named_in_the_answer():
    mistyped = SAMPLE.copy()
    mistyped.iloc[np.argmin(SAMPLE.marker), -1] = 66667
    for table, named in ((SAMPLE, False), (mistyped, True)):
        X, y = read(table, weight="stands_for")
        message = sn.Screener(12, **QUICK).fit_calibrate(X, y).select(X).message
        assert ("Check the largest weight" in message) == named and "66667" not in message


def scanned(every, target="low_risk", seed=0, n=4000):
    study, rng = SampledStudy(str(every), n, target), np.random.default_rng(seed)
    _, (_, X, _), (_, _, y) = study.histories(rng)
    later, hazard = study.patients(5000, rng)
    return (
        pd.concat([X, y], axis=1),
        later,
        np.exp(-hazard) if target == "high_risk" else -np.expm1(-hazard),
        study.alpha,
    )


@pytest.mark.parametrize("target", ["low_risk", "high_risk"])
def test_the_last_clear_visit_puts_events_on_the_safe_side(target):
    table, later, risk, alpha = scanned(120, target)
    screener = sn.Screener(180, alpha, target=target, **QUICK).fit_calibrate(*read(table, last_clear="last_clear"))
    screener.save("rule.zip")
    selection = sn.Screener.load("rule.zip").select(later)
    assert selection.guaranteed and selection.warnings == [] and "dated on the safe side" in selection.message
    assert selection.n_selected and risk[selection.selected].mean() < alpha


def test_undeclared_visits_are_warned_of_and_cannot_confirm_a_rule_that_declared_them():
    table, later, risk, _ = scanned(120)
    undeclared = sn.Screener(180, **QUICK).fit_calibrate(*read(table, drop="last_clear")).select(later)
    assert risk[undeclared.selected].mean() > 0.1 and "last_clear=" in undeclared.warnings[0]

    screener, others = (
        sn.Screener(180, **QUICK).fit_calibrate(*read(table, last_clear="last_clear")),
        scanned(120, seed=1)[0],
    )
    assert "gives none" in screener.validate(*read(others, drop="last_clear")).obstacle
    result = screener.validate(*read(others, last_clear="last_clear"))
    eligible = others[screener.select(others).selected]
    assert result.obstacle is None and result.n_events == np.sum(eligible.event & (eligible.last_clear < 180))


def test_a_clear_visit_after_the_end_is_refused():
    table = scanned(120, n=200)[0]
    table.loc[3, "last_clear"] = 9999
    with pytest.raises(sn.InputError, match="after the end of follow-up in data rows 4"):
        read(table, last_clear="last_clear")
    with pytest.raises(sn.InputError, match="between 0 and the patient's time"):
        sn.Screener(180).fit_calibrate(table[["age"]], table[["time", "event", "last_clear"]])


PLAIN = registry(3000, 2)  # a removed month needs a dozen events in the next fortnight to show
STRETCHES = {
    "exact": (PLAIN, 12, False),
    "whole months, on the grid": (PLAIN.assign(time=np.ceil(PLAIN.time)), 3, False),
    "whole years, on the grid": (PLAIN.assign(time=12 * np.ceil(PLAIN.time / 12)), 24, False),
    "whole years": (PLAIN.assign(time=12 * np.ceil(PLAIN.time / 12)), 18, True),
    "the first month removed": (PLAIN[PLAIN.time >= 1], 3, True),
    "the first quarter removed": (PLAIN[PLAIN.time >= 3], 12, True),
}


@pytest.mark.parametrize("name", STRETCHES)
def test_a_stretch_without_events(name):
    table, horizon, is_marked = STRETCHES[name]
    found = sn.Screener(horizon, **QUICK).fit_calibrate(*read(table)).select(table)
    assert any("has no event between" in text for text in found.warnings) == is_marked and found.guaranteed


@pytest.mark.parametrize("shape", [1, 2, 3])
def test_a_hazard_that_rises_from_zero_is_no_stretch(shape):
    rng = np.random.default_rng(shape)
    draws = (rng.weibull(shape, rng.integers(200, 5000)) for _ in range(500))
    assert np.mean([bool(stretch_findings(Outcomes(due.clip(max=2), due < 2), 0.6, "time")) for due in draws]) <= 0.02
