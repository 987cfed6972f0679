"""A rule claims a proof only where the theory pages give one, and says the same everywhere."""

from html import unescape

import pytest

import screening_nb as sn
from screening_nb.reports.answer import answer_section
from screening_nb.reports.sections import Contents
from screening_nb.reports.wording import standing_of
from screening_nb.simulation.running_example import running_example

PAST = running_example(700)
COX = {"survival_model": "cox", "censoring_model": "cox"}


@pytest.mark.filterwarnings("ignore::screening_nb.core.errors.ScreeningWarning")
@pytest.mark.parametrize(
    ("keywords", "proved"),
    [
        ({}, False),
        ({"cross_fit": 2}, False),
        ({"survival_model": "cox"}, False),
        ({"survival_model": "additive", "censoring_model": "km"}, False),
        ({"rank_by": sn.Score("albumin", higher_is_safer=True)}, False),
        ({**COX, "rank_by": sn.Points(3)}, False),
        ({**COX, "method": "conformal"}, False),
        (COX, True),
        ({"survival_model": "additive", "censoring_model": "km", "cross_fit": 3}, True),
        ({"cross_fit": None}, True),
        ({"cross_fit": None, "rank_by": sn.Points(3)}, True),
    ],
)
def test_one_standing_in_every_text(keywords, proved, tmp_path):
    screener = sn.Screener(3, 0.3, random_state=0, **keywords).fit_calibrate(PAST.X, PAST.y)
    screener.save(tmp_path / "rule.zip")
    loaded = sn.Screener.load(tmp_path / "rule.zip")
    standing = standing_of(screener.calibrated_rule())
    report = unescape(answer_section(Contents(screener.calibrated_rule())))
    assert "rests on simulation" in screener.select(PAST.X).message
    for text in (loaded.describe(), report):
        assert text.count(standing) == 1 and "simulation" in text
        assert ("proved" in text) == proved


def test_no_guarantee_has_no_standing():
    screener = sn.Screener(3, 0.3, method="pointwise", **COX).fit_calibrate(PAST.X, PAST.y)
    assert not {"proved", "simulation."} & set(screener.describe().split())
