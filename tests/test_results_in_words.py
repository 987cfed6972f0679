"""A result leads with its answer and whom it is for, then gives its own warnings, and last one standing caveat."""

import re

import numpy as np
import pytest

import screening_nb as sn
from screening_nb.core.errors import USES_FLAGS
from screening_nb.simulation.running_example import running_example

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
PAST = running_example(1200)
QUICK = {"survival_model": "cox", "censoring_model": "km"}


@pytest.fixture(scope="module")
def baskets():
    X = PAST.X.assign(cancer=np.tile(["lung", "melanoma"], 600))
    return sn.compare({"card": sn.Points(3)}, X, PAST.y, horizons=3, alphas=[0.01, 0.15, 0.6], within="cancer", **QUICK)


def test_a_baskets_first_sentence_says_whom_it_is_for(baskets):
    cohort = PAST.X.assign(cancer="melanoma")
    for row in baskets.table.query("group == 'melanoma'").index:
        screener = baskets[row]
        card = re.search(r"<strong>(.*?)</strong>", screener._repr_html_())[1]
        for first in (screener.select(cohort).headline, screener.describe().partition("\n")[0], card):
            assert "whose cancer is melanoma" in first
        said = screener.select(cohort).message + screener.describe()
        assert "Every patient is eligible" not in said and "any may be chosen" not in said
    assert "any may be chosen" not in baskets.message


def test_a_comparison_shows_blanks_and_guarantees_only_rows_that_select(baskets):
    assert baskets.table.guaranteed.tolist() == (baskets.table.share > 0).tolist() == [False] * 2 + [True] * 4
    for shown in (repr(baskets), baskets._repr_html_()):
        assert not re.search(r"\b(None|NaN|nan|True|False)\b", shown)
        assert len(re.findall(r"\byes\b", shown)) == 4


def test_warnings_stand_between_the_answer_and_one_sentence_of_caveats():
    screener = sn.Screener(3, 0.15, **QUICK).fit_calibrate(PAST.X, PAST.y)
    cohort = PAST.X.assign(albumin=PAST.X.albumin.mask(PAST.X.index < 20, 40))
    selection = screener.select(cohort)
    answer, *asides, caveat = repr(selection).splitlines()
    assert answer.startswith("Selected") and "Guarantee" in answer
    assert selection.warnings and all(f"Warning: {text}" in asides for text in selection.warnings)
    assert caveat.count(".") == 1 and len(caveat.split()) <= 20 and "describe()" in caveat
    assert re.search(r"(?s)unrelated to prognosis.*Drop-out\. .*times the hazard", screener.describe())


def test_advice_is_in_one_syntax():
    screener = sn.Screener(3, 0.01, rank_by=sn.Criteria("albumin >= 3.5"), **QUICK).fit_calibrate(PAST.X, PAST.y)
    in_python, token = screener.select(PAST.X).message, USES_FLAGS.set(True)
    with_flags = screener.select(PAST.X).message
    USES_FLAGS.reset(token)
    assert "adjust=True" in in_python and "sn.compare" in in_python and "--" not in in_python
    assert "--adjust" in with_flags and not re.search(r"adjust=|sn\.|rank_by", with_flags)
