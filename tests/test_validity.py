"""A quick slice of the validity study."""

import numpy as np
import pytest

import screening_nb as sn
from screening_nb.studies.scenarios import SCENARIOS
from screening_nb.studies.validity import CELLS, run_block, summarize_validity
from screening_nb.studies.whole_product import run_scenario, selections, summarize_scenarios

REPLICATES = 150


def summary(name):
    (cell,) = (cell for cell in CELLS if cell.name == name)
    return summarize_validity(run_block(None, (cell, 0, REPLICATES))).set_index(["design", "method"]).sort_index()


@pytest.mark.parametrize(
    "name",
    [
        "just unsafe, 100 patients",
        "just unsafe, monthly, heavy",
        "high risk, just unsafe, heavy censoring",
        "Cox, just unsafe, heavy censoring, 300 patients",
    ],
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


def test_the_default_models_keep_the_promise_when_any_selection_is_a_failure():
    table = summarize_scenarios(run_scenario(None, ("just unsafe, 300 patients", 0, 50))).set_index("arm")
    assert (table.fails[["default", "uniform"]] <= 0.1 + 2 * np.sqrt(0.1 * 0.9 / 50)).all()


def test_the_adversarial_cohort_gets_no_silent_failure():
    assert not run_scenario(None, ("the paper's adversarial cohort", 0, 1)).query("arm == 'default'").silent.any()
