"""The stopping boundary, and a trial's count against it."""

import json
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import screening_nb as sn
from screening_nb.algorithms.boundary import alarm_chances, boundary_table
from screening_nb.calibration.settings import Settings
from screening_nb.reports.follow_up_messages import worded
from screening_nb.validation.monitoring import monitor_trial

STORED = sn.Screener.load(Path(__file__).with_name("fixtures") / "0.1.0" / "cox-ltt.zip").calibrated_rule()


def monitor(y, *plan, target="low_risk", **options):
    cut_off = replace(STORED.cut_off, settings=Settings(90, 0.1, target=target))
    rule = replace(STORED, cut_off=cut_off, promise=replace(STORED.promise, alpha=0.1, target=target))
    return worded(monitor_trial(rule, y, *plan, **options))


def test_the_boundary_for_120_patients():
    boundary = boundary_table(0.1, 120, 0.05)
    assert boundary.set_index("n_enrolled").events[[5, 10, 20, 40, 80, 120]].tolist() == [3, 5, 7, 10, 16, 21]
    assert alarm_chances(boundary, 0.1).set_index("true_rate").chance[0.2] == pytest.approx(0.86, abs=0.005)


@pytest.mark.parametrize(
    ("n", "alpha", "false_alarm"), [(12, 0.1, 0.05), (11, 0.3, 0.1), (9, 0.5, 0.2), (1, 0.1, 0.05)]
)
def test_it_is_the_boldest_boundary_that_keeps_the_chance_over_all_paths(n, alpha, false_alarm):
    counts = np.array(list(product([0, 1], repeat=n))).cumsum(axis=1)
    chances = alpha ** counts[:, -1] * (1 - alpha) ** (n - counts[:, -1])
    tails = binom.sf(np.arange(n + 2) - 1, np.arange(1, n + 1)[:, None], alpha)
    candidates = [(tails > level).sum(axis=1) for level in np.unique(tails)]
    kept = [(events, chances[(counts >= events).any(axis=1)].sum()) for events in candidates]
    events, chance = [pair for pair in kept if pair[1] <= false_alarm][-1]
    table = boundary_table(alpha, n, false_alarm)
    assert table.events.tolist() == events.tolist() and table[f"chance_at_{alpha}"].iloc[-1] == pytest.approx(chance)


@pytest.mark.parametrize("plan", [(0, 0.05), (12.5, 0.05), (10**6, 0.05), (120, 5), (120, 0)])
def test_a_plan_that_makes_no_sense_is_refused(plan):
    with pytest.raises(sn.InputError, match=r"n_enrolled|false_alarm"):
        boundary_table(0.1, *plan)


@pytest.mark.parametrize("target", ["low_risk", "high_risk"])
def test_monthly_looks_at_staggered_enrolment_keep_the_false_alarm_chance(target):
    rng, hazard, n_trials, alarms = np.random.default_rng(0), -np.log(0.9 if target == "low_risk" else 0.1) / 90, 200, 0
    for _ in range(n_trials):
        entry, death = np.sort(rng.uniform(0, 60, 30)), rng.exponential(1 / hazard, 30)
        looks = []
        for day in range(30, 151, 30):
            followed = day - entry[entry < day]
            y = (np.minimum(death[entry < day], followed), death[entry < day] <= followed)
            looks.append(monitor(y, 30, 0.1, target=target))
        assert [look.alarm for look in looks] == sorted(look.alarm for look in looks)
        alarms += looks[-1].alarm
    exact = looks[-1].false_alarm_spent
    assert exact <= 0.1 and abs(alarms / n_trials - exact) < 3 * np.sqrt(exact * (1 - exact) / n_trials)


def test_each_kind_of_outcome_is_counted_for_each_target():
    y = ([20, 90, 95, 90, 200, 10, 30, 5], [0, 1, 1, 0, 0, 0, 1, 0], [0, 0, 0, 0, 0, 1, 0, 0])
    low, high = monitor(y), monitor(y, target="high_risk")
    assert low.counts.tolist() == [0, 1, 1, 1, 1, 1, 2, 2] and high.counts.tolist() == [0, 0, 1, 2, 3, 4, 4, 4]
    assert (low.n_lost, low.n_pending, low.n_competing) == (1, 1, 1) and "1 pending, and 1 lost" in low.message
    assert not low.alarm and high.alarm_at == 5 and "review" in high.message and "without the event" in high.message


def test_an_early_alarm_stands_and_follows_the_order_of_enrolment():
    y = (np.array([100.0] * 57 + [10, 20, 30]), np.arange(60) >= 57)
    days = pd.Timestamp("2024-06-01") - pd.to_timedelta(np.arange(60), "D")
    assert not monitor(y).alarm
    for order in (days, days.strftime("%Y-%m-%d"), days.date, -np.arange(60)):
        assert monitor(y, enrolled_on=order).alarm_at == 3
    for order in (days[:5], ["03/04/2024"] * 60, [np.nan, *range(59)]):
        with pytest.raises(sn.InputError, match="enrolled_on"):
            monitor(y, enrolled_on=order)


def test_a_trial_past_its_plan_is_still_watched_and_told_the_cost():
    status = monitor(([100] * 40 + [5] * 20, [0] * 40 + [1] * 20), 40)
    assert status.alarm_at > 40 and status.boundary[:40].tolist() == boundary_table(0.1, 40).events.tolist()
    assert status.false_alarm_spent > 0.05 and f"now {status.false_alarm_spent:.1%}" in status.message


def test_slips_are_told():
    assert "sorted by follow-up time" in monitor((np.arange(20) * 10, np.arange(20) < 2)).warnings[0]
    assert "looks like dates" in monitor((45_000 - np.arange(20), np.zeros(20))).warnings[0]


@pytest.mark.parametrize(
    ("y", "n_planned", "alarm"),
    [(([], []), 120, False), (([5], [0]), 1, False), (([100] * 9, [0] * 9), 5, False), (([5] * 4, [1] * 4), 120, True)],
)
def test_a_trial_at_any_stage_has_a_summary_and_a_page(y, n_planned, alarm, tmp_path):
    status = monitor(y, n_planned)
    assert json.loads(json.dumps(status.summary(), allow_nan=False))["alarm"] is alarm
    sn.write_report(status, tmp_path / "report.html")
    assert status.headline in (tmp_path / "report.html").read_text(encoding="utf-8")
