"""What release 0.2.0 gave, and what was stored with it, must hold in every later release."""

import json

import numpy as np
import pandas as pd
import pytest
from released_0_2 import CASES, FOLDER, WITH_STRANGERS, facts, refitted

import screening_nb as sn

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
DECISIONS = pd.read_csv(FOLDER / "decisions.csv", index_col=["case", "id"])
FACTS = json.loads((FOLDER / "facts.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_a_stored_rule_opens_whole_and_decides_as_it_did(name):
    screener, expected = sn.Screener.load(FOLDER / f"{name}.zip"), DECISIONS.loc[name]
    selection = screener.select(WITH_STRANGERS)
    assert selection.selected.tolist() == expected.selected.tolist()
    assert selection.withheld.index.tolist() == expected.withheld.dropna().index.tolist() != []
    np.testing.assert_allclose(selection.scores, expected.score, rtol=1e-6)
    for fact, value in facts(screener).items():
        np.testing.assert_allclose(value, FACTS[name][fact], rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["additive-conformal", "criteria", "score", "points", "competing", "population-dropout"]
)
def test_a_refit_with_the_settings_spelt_out_decides_as_it_did(name, unrounded):
    assert refitted(name).select(WITH_STRANGERS).selected.tolist() == DECISIONS.loc[name].selected.tolist()
