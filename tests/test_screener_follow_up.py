"""A screener's methods for validation and monitoring, in memory and from a file."""

import numpy as np
import pytest

import screening_nb as sn


@pytest.fixture(scope="module")
def screener(history):
    return sn.Screener(90, survival_model="cox", censoring_model="km").fit_calibrate(*history)


def test_a_loaded_rule_gives_the_same_verdict(screener, others, tmp_path):
    screener.save(tmp_path / "rule.zip")
    site = np.arange(1500) % 8
    result = screener.validate(*others, site=site)
    assert result.summary() == sn.Screener.load(tmp_path / "rule.zip").validate(*others, site=site).summary()
    assert result.lower < result.rate < result.upper and result.message.lower().startswith(result.verdict)


def test_a_part_of_the_history_cannot_confirm_the_rule(screener, history):
    X, (time, event) = history
    with pytest.warns(sn.ScreeningWarning, match="development data too"):
        assert screener.validate(X[:900], (time[:900], event[:900])).verdict != "confirmed"


def test_the_alarm_comes_at_the_count_in_the_boundary(screener):
    events = screener.stopping_boundary(60, 0.1).set_index("n_enrolled").events[20]
    for count in (events - 1, events):
        died = np.arange(20) >= 20 - count
        assert screener.monitor((np.where(died, 10, 100), died), 60, 0.1).alarm == (count == events)
