"""What release 0.1.0 gave, and what was stored with it, must hold in every later release."""

import numpy as np
import pandas as pd
import pytest
from released import CASES, COHORT, FOLDER, refitted

import screening_nb as sn

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
DECISIONS = pd.read_csv(FOLDER / "decisions.csv", index_col=["case", "id"])


def assert_decides_as_released(screener, name):
    expected, found = DECISIONS.loc[name], screener.select(COHORT).to_frame()
    assert found.selected.tolist() == expected.selected.tolist() and "withheld" not in found
    np.testing.assert_allclose(found.score, expected.score, rtol=1e-6)
    if expected.p_value.notna().any():
        np.testing.assert_allclose(found.p_value, expected.p_value, rtol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_a_stored_rule_decides_as_it_did_also_after_saving_it_again(name, tmp_path):
    screener = sn.Screener.load(FOLDER / f"{name}.zip")
    assert_decides_as_released(screener, name)
    screener.save(tmp_path / "again.zip")
    again = sn.Screener.load(tmp_path / "again.zip")
    assert_decides_as_released(again, name)
    assert again.describe() == screener.describe() and len(again.plan()) > 0


# Boosting gives many patients one score. Cross-fitting split such cells in that release, which could break the promise.
@pytest.mark.parametrize("name", [name for name in CASES if name != "boosting-cross-fit"])
def test_a_refit_with_the_settings_spelt_out_decides_as_it_did(name, unrounded):
    assert_decides_as_released(refitted(name), name)


def test_a_stored_rule_withholds_on_what_it_knows():
    patients = COHORT.head(4).assign(stage=["IV", " ii", "I", None], age=[50, 50, np.nan, 50])
    selection = sn.Screener.load(FOLDER / "cox-ltt-cross-fit.zip").select(patients)
    assert selection.selected.tolist() == [False, True, False, False]
    assert selection.withheld.str.extract(r"\b(stage|age)\b")[0].tolist() == ["stage", "age", "stage"]
