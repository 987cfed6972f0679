"""What release 0.3.0 gave, and what was stored with it, must hold in every later release."""

import json

import numpy as np
import pandas as pd
import pytest
from released_0_2 import facts
from released_0_3 import CASES, COHORT, FOLDER, refitted

import screening_nb as sn
from screening_nb.storage.archive import read_record

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
DECISIONS = pd.read_csv(FOLDER / "decisions.csv", index_col=["case", "id"])
FACTS = json.loads((FOLDER / "facts.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_a_stored_rule_opens_whole_and_decides_as_it_did(name):
    assert read_record(FOLDER / f"{name}.zip")["format_version"] == 3
    screener, expected = sn.Screener.load(FOLDER / f"{name}.zip"), DECISIONS.loc[name]
    selection = screener.select(COHORT)
    assert selection.selected.tolist() == expected.selected.tolist()
    assert selection.withheld.index.tolist() == expected.withheld.dropna().index.tolist() != []
    np.testing.assert_allclose(selection.scores, expected.score, rtol=1e-6)
    for fact, value in facts(screener).items():
        np.testing.assert_allclose(value, FACTS[name][fact], rtol=1e-6)


@pytest.mark.parametrize("name", ["criteria", "staged-score", "points", "dropouts", "unfollowed"])
def test_a_refit_decides_as_it_did(name):
    assert refitted(name).select(COHORT).selected.tolist() == DECISIONS.loc[name].selected.tolist()
