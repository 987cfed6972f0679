"""What the releases from 0.3.0 on gave, and what was stored with them, must hold in every later release."""

import json

import numpy as np
import pandas as pd
import pytest
import released_0_3
import released_0_4
import released_0_5
from released_0_2 import facts
from released_0_3 import COHORT, refitted

import screening_nb as sn
from screening_nb.storage.rule_file import read_record

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
RELEASES = {3: released_0_3, 4: released_0_4, 5: released_0_5}  # by rule format


def decisions(version, name):
    return pd.read_csv(RELEASES[version].FOLDER / "decisions.csv", index_col=["case", "id"]).loc[name]


@pytest.mark.parametrize(("version", "name"), [(key, name) for key in RELEASES for name in RELEASES[key].CASES])
def test_a_stored_rule_opens_whole_and_decides_as_it_did(version, name):
    folder = RELEASES[version].FOLDER
    assert read_record(folder / f"{name}.zip")["format_version"] == version
    screener, expected = sn.Screener.load(folder / f"{name}.zip"), decisions(version, name)
    selection = screener.select(COHORT)
    assert selection.selected.tolist() == expected.selected.tolist()
    assert selection.withheld.index.tolist() == expected.withheld.dropna().index.tolist() != []
    np.testing.assert_allclose(selection.scores, expected.score, rtol=1e-6)
    stored = json.loads((folder / "facts.json").read_text())[name]
    for fact, value in facts(screener).items():
        np.testing.assert_allclose(value, stored[fact], rtol=1e-6)


@pytest.mark.parametrize("name", ["criteria", "staged-score", "points", "dropouts", "unfollowed"])
def test_a_refit_decides_as_it_did(name):
    assert refitted(name).select(COHORT).selected.tolist() == decisions(3, name).selected.tolist()


@pytest.mark.parametrize("name", ["promises", "promises-of-a-card"])
def test_stored_promises_are_all_there(name):
    table = sn.Screener.load(released_0_5.FOLDER / f"{name}.zip").promise_table()
    asked = [(90, 0.15), *((promise.horizon, promise.alpha) for promise in released_0_5.ALSO)]
    assert list(zip(table.horizon, table.alpha, strict=True)) == asked
    assert (table.upper <= table.alpha).all()


def test_a_stored_trial_is_the_one_that_its_rule_calls_for():
    screener = sn.Screener.load(released_0_5.FOLDER / "trial.zip")
    stored, again = screener.trial, screener.design_trial(null=0.25, lost=0.05).trial
    assert (stored.n_enrolled, stored.most_events) == (again.n_enrolled, again.most_events)
