"""From a rule to a trial: its design, its final analysis, and what a larger history would give."""

import json
from math import comb

import numpy as np
import pandas as pd
import pytest
from conftest import patients, sampled
from scipy import stats

import screening_nb as sn
from screening_nb.algorithms.single_arm import most_events, sizes_with_power, trial_size
from screening_nb.commands.cli import main
from screening_nb.storage.rule_file import rule_fingerprint

CHEAP = {"survival_model": "cox", "censoring_model": "km", "time_unit": "days", "event_name": "death"}
X, Y = patients(1500, 0)


@pytest.fixture(scope="module")
def screener():
    return sn.Screener(90, 0.1, n_enrolled=60, **CHEAP).fit_calibrate(X, Y)


@pytest.fixture(scope="module")
def planned(screener):
    return screener.design_trial(null=0.2)


def at_most(events, n, rate):
    return sum(comb(n, k) * rate**k * (1 - rate) ** (n - k) for k in range(events + 1))


def follow_up(n, n_events, seed=0):
    rng = np.random.default_rng(seed)
    event = rng.permutation(n) < n_events
    return np.where(event, rng.integers(5, 90, n), rng.integers(90, 300, n)), event


@pytest.mark.parametrize(("null", "expected"), [(0.2, 0.1), (0.3, 0.1), (0.15, 0.05), (0.5, 0.3), (0.1, 0.02)])
@pytest.mark.parametrize(("level", "power"), [(0.05, 0.8), (0.1, 0.9)])
def test_the_size_is_the_least_from_which_a_plain_loop_keeps_the_power(null, expected, level, power):
    def has_power(n):
        most = -1
        while at_most(most + 1, n, null) <= level:
            most += 1
        return at_most(most, n, expected) >= power

    size = trial_size(null, expected, level, power)
    assert not has_power(size - 1) and all(map(has_power, range(size, 2 * size)))


# A'Hern (Statistics in Medicine 2001; 20: 859), at a level of 5% and a power of 80%: response rates, cut-off and size.
@pytest.mark.parametrize(
    ("poor", "good", "responses", "n"),
    [
        (0.05, 0.2, 4, 27),
        (0.1, 0.3, 6, 25),
        (0.2, 0.4, 12, 35),
        (0.3, 0.5, 17, 39),
        (0.5, 0.7, 24, 37),
        (0.7, 0.9, 24, 28),
    ],
)
def test_the_first_size_with_power_is_the_published_one(poor, good, responses, n):
    first = sizes_with_power(1 - poor, 1 - good, 0.05, 0.8, up_to=100)[0]
    assert (first, first - most_events(first, 1 - poor, 0.05)) == (n, responses)


def test_a_design_changes_no_decision_and_is_saved(screener, planned, tmp_path):
    trial, rate = planned.trial, screener.promise_table()["rate"][0]
    assert screener.trial is None and screener.n_enrolled == 60 and planned.n_enrolled == trial.n_enrolled
    assert trial.power == pytest.approx(at_most(trial.most_events, trial.n_enrolled, rate))
    assert trial.power_before == pytest.approx(at_most(6, 60, rate)) and "the 60 who were planned" in trial.message
    assert trial.assurance < trial.power and trial.n_to_screen > trial.n_enrolled
    planned.save(tmp_path / "rule.zip")
    loaded = sn.Screener.load(tmp_path / "rule.zip")
    assert loaded.trial == trial and len(loaded.stopping_boundary()) == trial.n_enrolled
    assert rule_fingerprint(loaded.calibrated_rule()) == rule_fingerprint(screener.calibrated_rule())
    assert (loaded.select(X).selected == screener.select(X).selected).all()


def test_the_chance_of_an_alarm_is_that_of_simulated_trials(planned):
    trial, boundary = planned.trial, planned.stopping_boundary()["events"].to_numpy()
    counts = (np.random.default_rng(0).random((40_000, trial.n_enrolled)) < trial.expected).cumsum(axis=1)
    assert (counts >= boundary).any(axis=1).mean() == pytest.approx(trial.alarm_chance, abs=0.004)


def test_another_size_for_a_designed_trial_is_refused(planned, tmp_path):
    with pytest.raises(sn.InputError, match="was designed for"):
        sn.write_protocol(planned, tmp_path / "protocol.html", n_enrolled=40)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"null": 0.05}, "Give a higher null"),
        ({"null": 0.1001, "expected": 0.1}, "over 100,000"),
        ({"null": 20}, "Write 10% as 0.1"),
        ({"null": 0.2, "level": 0.95}, "level=0.05"),
        ({"null": 0.2, "lost": 1}, "lost must be"),
    ],
)
def test_a_design_that_cannot_be_is_refused(screener, given, cause):
    with pytest.raises(sn.InputError, match=cause):
        screener.design_trial(**given)


def test_the_final_test_is_the_exact_one(planned):
    n, most = planned.trial.n_enrolled, planned.trial.most_events
    passing, failing = (planned.conclude(follow_up(n, events)) for events in (most, most + 1))
    exact = stats.binomtest(most, n, 0.2, alternative="less")
    assert (passing.success, failing.success) == (True, False)
    assert (passing.p_value, passing.upper) == pytest.approx((exact.pvalue, exact.proportion_ci(0.95).high))


@pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
@pytest.mark.parametrize("n_trials", sampled([150, 2000], 150))
def test_level_and_power_under_censoring(screener, n_trials):
    planned, rng = screener.design_trial(0.2, expected=0.1, lost=0.15), np.random.default_rng(0)
    n = planned.trial.n_enrolled

    def succeeds(rate):
        death, leaving = (rng.exponential(-90 / np.log1p(-chance), n) for chance in (rate, 0.15))
        end = np.minimum(leaving, 200)
        return planned.conclude((np.minimum(death, end), death <= end), time_unit="days").success is True

    level, power = (np.mean([succeeds(rate) for _ in range(n_trials)]) for rate in (0.2, 0.1))
    assert level <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / n_trials) and power >= 0.8 - 2 * np.sqrt(0.16 / n_trials)


def test_an_unfinished_trial_claims_nothing(planned):
    n = planned.trial.n_enrolled
    time, event = follow_up(n, 2)
    pending = np.where(np.arange(n) >= n - 20, np.minimum(time, 30), time), event
    for y, cause in ((follow_up(n // 2, 1), "in the design"), (pending, "pending")):
        with pytest.warns(sn.ScreeningWarning, match=cause):
            result = planned.conclude(y)
        assert result.success is None and np.isnan(result.upper) and result.message.startswith("Cannot tell")
    assert planned.conclude(follow_up(n // 2, 1), trust=["size"]).success


def test_no_design_no_conclusion(screener):
    with pytest.raises(sn.InputError, match="design_trial"):
        screener.conclude(follow_up(60, 3))


def test_the_enrolled_draw_no_warning_about_discrimination(screener):
    later, (time, event) = patients(900, 5)
    enrolled, rng = screener.select(later).selected, np.random.default_rng(0)
    unrelated = rng.permutation(np.flatnonzero(enrolled))
    result = screener.validate(later[enrolled], (time[unrelated], event[unrelated]))
    assert abs(result.portrait.auc.value - 0.5) < 0.1 and not result.warnings


def test_the_protocol_justifies_the_size_or_says_that_it_does_not(screener, planned, tmp_path):
    def page(one):
        sn.write_protocol(one, tmp_path / "protocol.html")
        return (tmp_path / "protocol.html").read_text(encoding="utf-8")

    assert "not justified" in page(screener) and "not justified" not in page(planned)
    section = page(planned).partition("Statistical considerations")[2].partition("<h2>")[0]
    assert (
        f"enrol {planned.trial.n_enrolled} patients" in section and "assurance" in section and "<mark>" not in section
    )


def test_a_trial_too_large_for_a_boundary_still_has_its_protocol(screener, tmp_path):
    sn.write_protocol(screener.design_trial(0.105, expected=0.1), tmp_path / "protocol.html")
    assert "No stopping boundary is given" in (tmp_path / "protocol.html").read_text(encoding="utf-8")


def test_a_rule_that_selects_nobody_gets_a_range_in_place_of_a_trial(tmp_path):
    nobody = sn.Screener(90, 0.03, **CHEAP).fit_calibrate(X[:500], tuple(part[:500] for part in Y))
    with pytest.raises(sn.InputError, match="selects nobody"):
        nobody.design_trial(0.2)
    table = nobody.history_table(alphas=[0.002, 0.08], sizes=[500, 20_000])
    assert list(table) == ["alpha", "n", "chance", "share", "share_low", "share_high"]
    assert table["share_high"][0] == 0 and table["chance"][3] > max(0.9, table["chance"][2])
    assert "80% range" in nobody.select(X).message
    sn.write_report(nobody, tmp_path / "report.html")
    assert "What more development data would give" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_commands_give_pythons_answers(screener, planned, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    screener.save("rule.zip")
    assert main(["design", "rule.zip", "--null", "0.2", "--out", "trial"]) == 0
    n = json.loads((tmp_path / "trial/summary.json").read_text())["trial"]["n_enrolled"]
    assert n == planned.trial.n_enrolled and "The trial" in (tmp_path / "trial/report.html").read_text(encoding="utf-8")
    for size, status in ((n, 0), (n // 2, 2)):
        y = follow_up(size, 4)
        pd.DataFrame({"days": y[0], "died": 1 * y[1]}).to_csv("enrolled.csv", index=False)
        words = f"conclude trial/rule.zip enrolled.csv --time days --event died --out final{size}"
        assert main(words.split()) == status and (tmp_path / f"final{size}/report.html").exists()
        summary = json.loads((tmp_path / f"final{size}/summary.json").read_text())
        assert summary["upper"] == (None if status else planned.conclude(y).upper)


def test_every_result_can_be_drawn(screener, planned):
    import matplotlib.pyplot as plt

    y, (later, y_later) = follow_up(planned.trial.n_enrolled, 4), patients(600, 3)
    results = [screener.select(later), screener.validate(later, y_later), planned.monitor(y), planned.trial]
    results += [planned.conclude(y), sn.compare({"model": None}, X, Y, horizons=90, **CHEAP)]
    assert all(result.plot().has_data() for result in results)
    plt.close("all")
