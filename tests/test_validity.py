"""A slice of the validity studies, and checks of their machinery."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import sampled

import screening_nb as sn
from studies.display import keeps_the_promise
from studies.methods import CELLS, run_block, summarize_validity
from studies.questions import VERDICT_DESIGNS, _base_hazard, _draw
from studies.scenarios import SCENARIOS, selections

REPLICATES = 150


def summary(name):
    (cell,) = (cell for cell in CELLS if cell.name == name)
    return summarize_validity(run_block(None, (cell, 0, REPLICATES))).set_index(["design", "method"]).sort_index()


@pytest.mark.parametrize(
    "name",
    sampled(
        [
            "just unsafe, 100 patients",
            "just unsafe, monthly, heavy",
            "high risk, just unsafe, heavy censoring",
            "Cox, just unsafe, heavy censoring, 300 patients",
        ],
        "just unsafe, 100 patients",
    ),
)
def test_our_defaults_keep_the_promise_where_the_papers_band_does_not(name):
    table, limit = summary(name), 0.1 + 2 * np.sqrt(0.1 * 0.9 / REPLICATES)
    assert table.exceeds["paper", "uniform"] > limit
    for (_, method), row in table.drop("paper").iterrows():
        assert row.fdr <= 0.1 + 2 * row.fdr_se if method == "conformal" else row.exceeds <= limit


@pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
def test_a_scenarios_arms_select_as_the_screener_does():
    scenario = SCENARIOS["all three at once"]
    draw = scenario.draw(np.random.default_rng(0))
    arms, outcomes = dict(selections(scenario, draw, seed=0)), draw.outcomes
    plain = sn.Screener(3, 0.15).fit_calibrate(draw.X, (outcomes.time, outcomes.event))
    allowing = sn.Screener(3, 0.15, dropout_ratio=2).fit_calibrate(
        draw.X, (outcomes.time, outcomes.event, outcomes.competing), population=draw.population
    )
    for label, screener in {"plain": plain, "allowed for": allowing}.items():
        assert arms[label].n_selected > 0 and (arms[label].selected == screener.select(draw.later).selected).all()


@pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
@pytest.mark.slow
def test_the_default_keeps_the_promise_when_any_selection_is_a_failure():
    """A true failure rate of 20% would pass one time in fifty."""
    scenario, failures = SCENARIOS["just unsafe, 300 patients"], 0
    for seed in range(200):
        draw = scenario.draw(np.random.default_rng(seed))
        rule = sn.Screener(3).fit_calibrate(draw.X, draw.outcomes).calibrated_rule()
        failures += rule.audit.chosen is not None
    assert 0 < failures / 200 <= 0.1 + 2 * np.sqrt(0.1 * 0.9 / 200)


BLIND = {"survival_model": "km", "censoring_model": "cox"}  # cannot tell the risky patients from the others


def test_the_adversarial_cohorts_unfollowed_half_is_withheld_and_the_rest_selected():
    scenario = replace(SCENARIOS["the paper's adversarial cohort"], arms={"default": {}, "blind": BLIND})
    draw = scenario.draw(np.random.default_rng(0))
    risky = draw.risk > 0.5
    assert draw.risk.mean() > 4 * scenario.alpha
    for _, selection in selections(scenario, draw, seed=0):
        assert selection.guaranteed and draw.risk[selection.selected].mean() <= scenario.alpha
        assert draw.later.index[risky].isin(selection.withheld.index).all() and selection.selected[~risky].mean() > 0.8


@pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
def test_an_unfollowed_half_that_no_column_marks_voids_the_false_promise():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 12))
    risky = X.sum(axis=1) > 0
    event, lost = rng.exponential(np.where(risky, 1, 40)), rng.exponential(np.where(risky, 0.02, 20))
    screener = sn.Screener(2, 0.15, **BLIND).fit_calibrate(X, (np.minimum(event, lost), event < lost))
    selection = screener.select(X)
    assert np.mean(event[selection.selected] <= 2) > 0.3
    assert not selection.guaranteed and "followed to the horizon" in selection.message


def test_the_study_sees_the_promise_fail_when_half_of_the_events_are_hidden():
    (cell,) = (cell for cell in CELLS if cell.name == "informative censoring")
    assert (summarize_validity(run_block(None, (cell, 0, 10))).exceeds > 0.5).all()


def test_the_criteria_called_just_unsafe_are_so():
    scenario = SCENARIOS["the clinic, criteria just unsafe"]
    draw = scenario.draw(np.random.default_rng(0))
    meet = draw.later.eval("albumin >= 3.5 and ecog <= 1 and liver == 0")
    assert scenario.alpha < draw.risk[meet].mean() < 1.1 * scenario.alpha


def test_each_design_of_the_verdicts_has_the_rate_that_it_claims():
    for design in VERDICT_DESIGNS:
        complete = replace(design, loss=0, n_sites=100_000)
        outcomes, _ = _draw(complete, _base_hazard(design, 0.1), 100_000, np.random.default_rng(0))
        claimed = 0.1 if design.target == "low_risk" else 0.9
        assert outcomes.event_by(1).mean() == pytest.approx(claimed, abs=0.004), design.name


def test_each_method_is_held_to_its_own_promise():
    arms = {"arm": ["default", "default", "conformal", "conformal"], "fails": [0.13, 0.15, 0.5, 0.0]}
    results = pd.DataFrame(arms).assign(alpha=0.1, rate=[0.2, 0.0, 0.101, 0.103], rate_se=0.001, allowance=0.04)
    assert keeps_the_promise(results).tolist() == [True, False, True, False]
