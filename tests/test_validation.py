"""A frozen rule's verdict on other patients, and its page."""

import json
import warnings
from dataclasses import replace
from hashlib import sha256
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from browser import opened, overflowing
from conftest import patients
from released import HISTORY
from scipy import stats
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import cumulative_incidence_competing_risks

import screening_nb as sn
from screening_nb.calibration.rule import Source
from screening_nb.calibration.settings import Settings
from screening_nb.core.outcomes import check_outcomes
from screening_nb.reports.follow_up_messages import worded
from screening_nb.simulation.running_example import running_example
from screening_nb.validation.rate_limits import rate_limits
from screening_nb.validation.verdict import validate_rule

QUICK = {"survival_model": "cox", "censoring_model": "km"}
STORED = sorted(Path(__file__).with_name("fixtures").glob("0.*/*.zip"))
X, (TIME, EVENT) = patients(2000, 5)


def validate(screener, X, y, **options):
    return worded(validate_rule(screener.calibrated_rule(), X, y, **options))


@pytest.fixture(scope="module")
def screener(history):
    return sn.Screener(90, 0.1, **QUICK, time_unit="days", event_name="death <b>").fit_calibrate(*history)


@pytest.fixture(scope="module")
def eligible(screener):
    with warnings.catch_warnings(action="ignore", category=sn.ScreeningWarning):
        return X[screener.select(X).selected]


def with_events(n, events):
    """Follow-up of `n` patients, with none lost."""
    rng, event = np.random.default_rng(0), np.arange(n) < events
    return np.where(event, rng.uniform(1, 90, n), rng.uniform(90, 700, n)), event


@pytest.mark.parametrize(
    ("n", "events", "verdict"),
    [(30, 0, "confirmed"), (21, 0, "undecided"), (1, 0, "undecided"), (100, 9, "undecided"), (100, 15, "refuted")],
)
def test_without_censoring_the_limits_are_the_exact_binomial_ones(screener, eligible, n, events, verdict):
    result = validate(screener, eligible[:n], with_events(n, events))
    assert (result.verdict, result.n_selected, result.rate) == (verdict, n, pytest.approx(events / n))
    np.testing.assert_allclose((result.lower, result.upper), stats.binomtest(events, n).proportion_ci(0.8), atol=1e-9)
    assert result.message.startswith(verdict.capitalize()) and "<b>" not in result._repr_html_()


def test_undecided_says_how_many_would_decide(screener, eligible):
    result = validate(screener, eligible[:15], with_events(15, 0))
    assert result.n_needed == 22 and "about 22 eligible patients" in result.message  # 0.9 ** 22 is just under 0.1


@pytest.mark.parametrize("target", ["low_risk", "high_risk"])
def test_the_rate_is_aalen_and_johansens_also_with_ties(target):
    rng = np.random.default_rng(0)
    time, kind = rng.integers(0, 12, 300), rng.integers(0, 3, 300)
    times, incidence = cumulative_incidence_competing_risks(kind, time)
    expected = incidence[1][times <= 6][-1]
    found = rate_limits(check_outcomes(time, kind == 1, kind == 2), Settings(6, target=target))
    assert found.lower < found.rate == pytest.approx(expected if target == "low_risk" else 1 - expected)


@pytest.mark.parametrize("target", ["low_risk", "high_risk"])
def test_the_upper_limit_covers_drop_out_as_bad_as_the_ratio(target):
    rng, hazard, ratio = np.random.default_rng(0), *((0.1, 3) if target == "low_risk" else (2.5, 1 / 3))
    death, leaving = rng.exponential(1 / hazard, 50_000), rng.exponential(2, 50_000)
    true_death = np.where(death <= leaving, death, leaving + (death - leaving) / ratio)
    truth = np.mean((true_death <= 1) == (target == "low_risk"))
    outcomes, settings = check_outcomes(np.minimum(death, leaving), death <= leaving), Settings(1, target=target)
    assert rate_limits(outcomes, settings).upper < truth - 0.02
    assert rate_limits(outcomes, replace(settings, dropout_ratio=3)).upper == pytest.approx(truth, abs=0.01)


def test_a_kind_that_nobody_followed_cannot_be_confirmed_by_the_others():
    new = np.arange(1000) < 300
    outcomes = check_outcomes(np.where(new, np.linspace(0.1, 0.5, 1000), 2), np.zeros(1000))
    assert rate_limits(outcomes, Settings(1), new[:, None].astype(float)).verdict(0.1) == "undecided"


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_stored_rule_is_judged_on_whom_it_selects(path):
    screener, cohort, time, event = sn.Screener.load(path), X[:400].assign(era="early"), TIME[:400], EVENT[:400]
    with warnings.catch_warnings(action="ignore", category=sn.ScreeningWarning):
        seen = screener.select(cohort).evaluate((time, event))
    further = {promise.outcome: (time, event) for promise in screener.also or () if promise.outcome}
    trust = ["last_clear", "weight"]  # exact times, and no sample
    result = validate(screener, cohort, (time, event), outcomes=further, trust=trust)
    expected = seen["event_rate"] if screener.target == "low_risk" else 1 - seen["event_rate"]
    assert result.n_selected == seen["n_selected"] and result.obstacle is None
    assert result.rate == pytest.approx(expected, abs=0.03 if result.adjusted_for else 1e-9, nan_ok=True)
    assert json.loads(json.dumps(result.summary(), allow_nan=False))["verdict"] == result.verdict


@pytest.mark.parametrize("name", ["0.1.0/cox-ltt", "0.1.0/forest-cross-fit", "0.2.0/score", "0.2.0/population-dropout"])
def test_a_stored_rule_knows_its_own_history(name):
    result = validate(sn.Screener.load(STORED[0].parents[1] / f"{name}.zip"), *HISTORY)
    assert result.verdict == "undecided" and "development data" in result.obstacle


def test_overlap_is_caught_by_rows_and_by_file(screener, history, tmp_path):
    mixed = pd.concat([X, history[0][:60]])
    y = (np.append(TIME, history[1][0][:60]), np.append(EVENT, history[1][1][:60]))
    assert "60 of the 2,060" in validate(screener, mixed, y).obstacle
    assert validate(screener, X, (TIME, EVENT)).obstacle is None
    X.assign(time=TIME, event=EVENT).to_csv(path := tmp_path / "past.csv", index=False)
    from_file = replace(
        screener.calibrated_rule(), source=Source(1500, 1, "past.csv", sha256(path.read_bytes()).hexdigest())
    )
    assert (
        "the file from which" in validate_rule(from_file, *sn.read_history(path, time="time", event="event")).obstacle
    )


@pytest.mark.parametrize(
    ("y", "told"),
    [
        ((TIME * 24, EVENT), "time is in days"),
        ((TIME * 7, EVENT), "time is in days"),
        ((TIME / 7, EVENT), "time is in days"),
        ((TIME / 365, EVENT), "one time unit"),
        ((TIME + 40_000, EVENT), "looks like dates"),
        ((TIME, ~EVENT), "wrong way round"),
        ((TIME, np.zeros(2000)), "1 marks the event"),
        ((np.minimum(TIME, 60), EVENT & (TIME <= 60)), "followed to the horizon"),
    ],
)
def test_a_slip_in_the_follow_up_gives_no_verdict(screener, y, told):
    result = validate(screener, X, y)
    assert result.verdict == "undecided" and told in result.message


def test_informative_censoring_is_not_taken_for_a_slip():
    past = running_example()
    screener = sn.Screener(3, 0.15, **QUICK).fit_calibrate(past.X, past.y)
    for seed, (n, ratio) in enumerate(product((60, 150, 600), (0.4, 0.7, 1, 1.5, 2.5))):
        later = running_example(n, seed + 1)
        death, leaving = (
            later.event_time / ratio,
            np.random.default_rng(seed).exponential(1 / later.censoring.rate(later.X)),
        )
        findings = validate(screener, later.X, (np.minimum(death, leaving), death <= leaving)).findings
        far_too_good = {"unexpected_rate"} if ratio < 0.5 else set()  # which needs its unit stated
        assert {finding.code for finding in findings if finding.voids} <= far_too_good


def test_rows_out_of_step_are_refused_or_told(screener):
    with pytest.raises(sn.InputError, match="another order"):
        validate(screener, X, (pd.Series(TIME, X.index)[::-1], EVENT[::-1]))
    result = validate(screener, X, (TIME[::-1], EVENT[::-1]))
    assert any("same row order" in text for text in result.warnings)


@pytest.mark.parametrize(("ratio", "verdict"), [(0.2, "confirmed"), (0.6, "confirmed"), (2, "refuted"), (5, "refuted")])
def test_a_cohort_that_truly_differs_gets_its_verdict(screener, ratio, verdict):
    rng, younger = np.random.default_rng(0), X[X.age < 65]
    death = rng.exponential(1 / (ratio * 0.0012 * np.exp((younger.age - 60) / 10 + 0.8 * (younger.stage == "III"))))
    end = rng.exponential(600, len(younger))
    y = (np.minimum(death, end), death <= end)
    assert validate(screener, younger, y, time_unit="days").verdict == verdict
    assert validate(screener, younger, y).verdict == ("undecided" if ratio < 1 / 3 else verdict)  # far too good


def test_sites_widen_the_limits_by_the_design_effect(screener, eligible):
    site, events = np.repeat(np.arange(10), 60), np.array([0, 0, 1, 1, 2, 3, 5, 8, 10, 15])
    event = np.tile(np.arange(60), 10) < events[site]
    y = (np.where(event, np.linspace(1, 89, 600), np.linspace(100, 900, 600)), event)
    result = validate(screener, eligible[:600].assign(hospital=site), y, site="hospital")
    rate = events.sum() / 600
    design_effect = np.sum((events - 60 * rate) ** 2 / 0.9) / (600 * rate * (1 - rate))
    added_sd = np.sqrt((design_effect - 1) * rate * (1 - rate) / 600)
    skewness = 3 * added_sd * (1 - 2 * rate) / (rate * (1 - rate))
    level, upper = stats.norm.cdf(stats.t.ppf(0.9, 9) + skewness * (2 * stats.norm.ppf(0.9) ** 2 + 1) / 6), rate
    for _ in range(4):  # the part that comes from the sites is taken at the limit
        size = 600 / (1 + (design_effect - 1) * upper * (1 - upper) / (rate * (1 - rate)))
        upper = stats.beta.ppf(level, size * rate + 1, size * (1 - rate))
    assert result.upper == pytest.approx(upper)
    assert result.verdict == "undecided" and "other such hospitals" in result.message
    assert [row["n_events"] for row in result.summary()["sites"]] == events.tolist()

    for labels, scope in ((["Leeds"] * 600, "this one site"), (site % 3, "these 3 sites only")):
        few = validate(screener, eligible[:600], y, site=labels)
        assert few.verdict == "confirmed" and scope in few.message and not few.summary()["for_other_sites"]


def test_an_own_model_on_arrays(history):
    numbers, later = history[0][["age"]].to_numpy(), X[["age"]].to_numpy()
    screener = sn.Screener(90, survival_model=CoxPHSurvivalAnalysis(), censoring_model="km", random_state=0)
    result = validate(screener.fit_calibrate(numbers, history[1]), later, (TIME, EVENT), site=np.arange(2000) % 2)
    chosen = screener.select(later).selected
    assert result.n_events == np.sum(chosen & EVENT & (TIME <= 90)) > 0 and result.warnings == ()
    assert validate(screener, numbers, history[1]).obstacle is not None


def test_competing_events_must_be_given_as_they_were_in_development(history):
    def with_competing(time, event):
        return time, event, ~event & (np.arange(len(time)) % 2 == 0)

    screener = sn.Screener(90, **QUICK).fit_calibrate(history[0], with_competing(*history[1]))
    result, without = validate(screener, X, with_competing(TIME, EVENT)), validate(screener, X, (TIME, EVENT))
    assert result.warnings == () and "competing event" in result.message and result.rate < without.rate
    assert "made with competing events" in without.warnings[0] and "Read the warnings" in without.message


def test_a_cohort_that_the_rule_does_not_cover_is_undecided(screener, tmp_path):
    result = validate(screener, X.assign(age=X.age * 365), (TIME, EVENT), site=np.arange(2000) % 7)
    assert (result.verdict, result.n_withheld) == ("undecided", 2000) and "units" in repr(result)
    json.dumps(result.summary(), allow_nan=False)
    sn.write_report(result, tmp_path / "report.html")


@pytest.mark.parametrize("name", ["0.1.0/cox-model", "0.1.0/cox-ltt-high-risk", "0.2.0/criteria", "0.2.0/nobody"])
def test_each_kind_of_rule_has_a_page(name, tmp_path):
    result = validate(sn.Screener.load(STORED[0].parents[1] / f"{name}.zip"), X[:400], (TIME[:400], EVENT[:400]))
    sn.write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index(result.headline) < page.index("Development data") and "nan%" not in page


def test_the_page_fits_a_phone_and_keeps_text_as_text(screener, tmp_path):
    result = validate(screener, X, (TIME, EVENT), site=[f"<i>{row % 6}" for row in range(2000)])
    sn.write_report(result, tmp_path / "report.html")
    with opened(tmp_path / "report.html") as (page, problems):
        assert page.inner_text(".headline") == result.headline and "<i>5" in page.inner_text("main")
        assert overflowing(page) == problems == []
