"""Several promises for one rule: the search, the file, the later steps and the command line."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import beta, binom

import screening_nb as sn
from screening_nb.commands.cli import main
from screening_nb.storage.rule_file import rule_fingerprint

CHEAP = {"survival_model": "cox", "censoring_model": "km", "event_name": "death", "time_unit": "years"}
RELAPSE = sn.Promise(2, 0.15, outcome="relapse")
ALSO = [RELAPSE, sn.Promise(1, 0.08), sn.Promise(3, 0.3, riskiest=0.2), sn.Promise(3, 0.25, among="sex = F")]


def cohort(n, seed, relapse_factor=1.0, censored=True):
    """Death goes by age, and relapse by nodes."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.uniform(30, 80, n).round(1),
            "nodes": rng.uniform(0, 10, n).round(1),
            "sex": rng.choice(["F", "M"], n),
        }
    )
    end = rng.uniform(2, 12, n) if censored else np.full(n, 12.0)
    for time, flag, hazard in zip(("dtime", "rtime"), ("dead", "recur"), hazards(table), strict=True):
        due = rng.exponential(1 / (hazard * (relapse_factor if flag == "recur" else 1)))
        table[time], table[flag] = np.minimum(due, end).round(4) + 1e-4, (due <= end).astype(int)
    return table


def hazards(table):
    return 0.06 * np.exp((table["age"] - 55) / 14), 0.12 * np.exp((table["nodes"] - 5) / 3)


def parts(table):
    X, y = table[["age", "nodes", "sex"]], (table["dtime"].to_numpy(), table["dead"].to_numpy())
    return X, y, {"relapse": (table["rtime"].to_numpy(), table["recur"].to_numpy())}


def fitted(table, also=ALSO, alpha=0.15, given=None, **keywords):
    X, y, outcomes = parts(table)
    outcomes = outcomes if any(promise.outcome for promise in also) else None
    return sn.Screener(3, alpha, also=also, **CHEAP | keywords).fit_calibrate(X, y, outcomes=outcomes, **given or {})


def true_rates(screener):
    table = cohort(20_000, 99)
    selected = screener.select(parts(table)[0]).selected
    death, relapse = (hazard[selected] for hazard in hazards(table))
    return selected.mean(), np.mean(1 - np.exp(-3 * death)), np.mean(1 - np.exp(-2 * relapse))


HISTORY, LATER = cohort(4000, 0), cohort(6000, 1)


@pytest.fixture(scope="module")
def screener():
    return fitted(HISTORY)


def test_a_rule_for_death_alone_breaks_the_limit_on_relapse_and_both_together_do_not(screener):
    assert true_rates(fitted(HISTORY, []))[2] > 0.2
    share, death, relapse = true_rates(screener)
    assert share > 0.2 and death < 0.15 and relapse < 0.15


def test_no_further_promise_is_the_rule_without_the_keyword():
    X, y, _ = parts(HISTORY)
    plain = sn.Screener(3, 0.15, **CHEAP).fit_calibrate(X, y)
    assert rule_fingerprint(fitted(HISTORY, []).calibrated_rule()) == rule_fingerprint(plain.calibrated_rule())
    assert plain.promise_table()[["promise", "alpha", "binds"]].values.tolist() == [["death", 0.15, True]]


def test_without_censoring_the_table_is_that_of_plain_counts():
    table = cohort(4000, 2, censored=False)
    also = [sn.Promise(2, 0.4, outcome="relapse"), *ALSO[1:]]
    rule = fitted(table, also, rank_by=sn.Score("age"))
    selected = table[rule.select(parts(table)[0]).selected]
    band = selected[selected["age"] >= np.quantile(selected["age"], 0.8, method="higher")]
    died = lambda rows, by: (rows["dead"] == 1) & (rows["dtime"] <= by)  # noqa: E731
    relapsed = (selected["recur"] == 1) & (selected["rtime"] <= 2)
    counted = [died(selected, 3), relapsed, died(selected, 1), died(band, 3), died(selected.query("sex == 'F'"), 3)]

    shown, level = rule.promise_table(), rule.calibrated_rule().cut_off.level
    assert shown["n"].tolist() == list(map(len, counted))
    assert np.allclose(shown["rate"], [one.mean() for one in counted])
    assert np.allclose(shown["upper"], [beta.ppf(1 - level, one.sum() + 1, (~one).sum()) for one in counted])
    assert (shown["upper"] <= shown["alpha"]).all() and shown["binds"].any()

    bands = rule.band_table()
    youngest_first = died(selected.sort_values("age"), 3).to_numpy()
    assert np.allclose(bands["n"], len(selected) / 5, atol=15) and bands["n"].sum() == len(selected)
    by_hand = [part.mean() for part in np.split(youngest_first, bands["n"].cumsum()[:-1])]
    assert np.allclose(bands["rate"], by_hand, atol=1e-3)


KINDS = {
    "criteria": {"rank_by": sn.Criteria("age <= 55", "nodes <= 4")},
    "moved": {"rank_by": sn.Criteria("age <= 70", "nodes <= 8", adjust=True)},
    "card": {"rank_by": sn.Points(4)},
    "split": {"cross_fit": None, "random_state": 0},
    "sites": {"given": {"site": np.arange(4000) % 25}},
    "weights": {"given": {"weight": 1 + np.arange(4000) % 3}},
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_rule_keeps_both_limits_and_its_file_keeps_them_all(kind, tmp_path):
    rule = fitted(HISTORY, ALSO[:2] if kind == "criteria" else ALSO, **KINDS[kind])
    share, death, relapse = true_rates(rule)
    assert share > 0.1 and death < 0.15 and relapse < 0.15
    rule.save(tmp_path / "rule.zip")
    loaded = sn.Screener.load(tmp_path / "rule.zip")
    assert true_rates(loaded) == (share, death, relapse) and loaded.describe() == rule.describe()
    assert loaded.promise_table().equals(rule.promise_table()) and loaded.band_table().equals(rule.band_table())
    assert "at most 15% of the eligible experience relapse within 2 years" in loaded.describe()


def test_a_further_outcome_may_have_a_competing_event():
    X, y, _ = parts(HISTORY)
    time = np.minimum(HISTORY["rtime"], HISTORY["dtime"]).to_numpy()
    relapsed = ((HISTORY["recur"] == 1) & (HISTORY["rtime"] <= HISTORY["dtime"])).to_numpy()
    outcomes = {"relapse": (time, relapsed, (HISTORY["dead"] == 1).to_numpy() & ~relapsed)}
    with warnings.catch_warnings(action="ignore", category=sn.ScreeningWarning):
        rule = sn.Screener(3, 0.15, also=[RELAPSE], **CHEAP).fit_calibrate(X, y, outcomes=outcomes)
    new = cohort(20_000, 99)
    death, relapse = (hazard[rule.select(parts(new)[0]).selected] for hazard in hazards(new))
    incidence = np.mean(relapse / (death + relapse) * (1 - np.exp(-2 * (death + relapse))))
    assert incidence < 0.15 and abs(rule.promise_table()["rate"][1] - incidence) < 0.03


def test_fit_and_calibrate_apart_take_the_outcomes_too():
    (X, y, outcomes), (X_new, y_new, outcomes_new) = parts(HISTORY), parts(LATER)
    rule = sn.Screener(3, 0.15, also=[RELAPSE], **CHEAP).fit(X, y, outcomes=outcomes)
    share, death, relapse = true_rates(rule.calibrate(X_new, y_new, outcomes=outcomes_new))
    assert share > 0.2 and death < 0.15 and relapse < 0.15


def test_compare_keeps_every_promise_in_every_row():
    X, y, outcomes = parts(HISTORY)
    rules = {"model": None, "card": sn.Points(4)}
    result = sn.compare(rules, X, y, horizons=3, alphas=[0.15, 0.25], also=[RELAPSE], outcomes=outcomes, **CHEAP)
    assert all(share > 0 and relapse < 0.15 for share, _, relapse in map(true_rates, result))


def test_a_further_promise_is_in_the_fingerprint():
    rules = [fitted(HISTORY, [sn.Promise(3, alpha, riskiest=0.2)]).calibrated_rule() for alpha in (0.8, 0.9)]
    assert rules[0].cut_off.threshold == rules[1].cut_off.threshold
    assert rule_fingerprint(rules[0]) != rule_fingerprint(rules[1])


def test_the_message_names_the_promise_that_blocks():
    rule = fitted(HISTORY, [sn.Promise(2, 0.01, outcome="relapse")], rank_by=sn.Score("age"))
    message, alone = rule.select(parts(LATER)[0]).message, fitted(HISTORY, [], rank_by=sn.Score("age"))
    assert rule.promise_table()["binds"].tolist() == [False, True] and rule.band_table().empty
    assert "at most 1% of the eligible experience relapse within 2 years blocks" in message
    assert abs(rule.calibrated_rule().cut_off.checks[1].share_without - true_rates(alone)[0]) < 0.05


def test_a_subgroup_missing_from_the_sample_is_no_proof_but_one_that_the_rule_shuts_out_is():
    old, table = sn.Promise(3, 0.05, among="age > 70"), HISTORY[~((HISTORY["age"] > 70) & (HISTORY["nodes"] <= 4))]
    assert true_rates(fitted(table, [old], 0.3, rank_by=sn.Criteria("nodes <= 4")))[0] == 0
    shut_out = fitted(HISTORY, [old], rank_by=sn.Criteria("age <= 55"))
    assert true_rates(shut_out)[0] > 0.4
    assert shut_out.validate(*parts(LATER)[:2]).promises["verdict"].tolist() == ["confirmed", "confirmed"]


def test_the_columns_of_an_outcome_are_never_covariates():
    X, y = sn.read_history(HISTORY, time="dtime", event="dead")
    relapse = sn.read_history(HISTORY, time="rtime", event="recur", covariates="age")[1]
    for given in (relapse, (HISTORY["rtime"].to_numpy(), HISTORY["recur"].to_numpy())):
        rule = sn.Screener(3, 0.15, also=[RELAPSE], **CHEAP).fit_calibrate(X, y, outcomes={"relapse": given})
        assert list(rule.feature_names_in_) == ["age", "nodes", "sex"]


def test_each_outcome_is_checked_for_leaks():
    X, y, outcomes = parts(HISTORY)
    with pytest.warns(sn.ScreeningWarning, match="For relapse: .*'last_scan'"):
        rule = sn.Screener(3, 0.15, also=[RELAPSE], **CHEAP)
        rule.fit_calibrate(X.assign(last_scan=12 * HISTORY["rtime"]), y, outcomes=outcomes)
    assert not rule.calibrated_rule().guaranteed


@pytest.mark.parametrize(
    ("outcomes", "words"),
    [
        (None, "'relapse', whose follow-up is not given"),
        ({"relapse": (HISTORY["rtime"][1:], HISTORY["recur"][1:])}, "For relapse: .*3,999 rows"),
        ({"relapse": (HISTORY["rtime"][::-1], HISTORY["recur"][::-1])}, "For relapse: "),
        ({**parts(HISTORY)[2], "pain": parts(HISTORY)[1]}, "No promise is about 'pain'"),
    ],
)
def test_outcomes_that_do_not_line_up_are_refused(outcomes, words):
    with pytest.raises(sn.InputError, match=words):
        sn.Screener(3, 0.15, also=[RELAPSE], **CHEAP).fit_calibrate(*parts(HISTORY)[:2], outcomes=outcomes)


@pytest.mark.parametrize(
    ("also", "keywords", "words"),
    [
        (ALSO, {"method": "conformal"}, "method='conformal' cannot keep several promises"),
        (ALSO, {"method": "uniform"}, "method='uniform' cannot keep several promises"),
        (ALSO, {"target": "high_risk"}, "high-risk target"),
        (ALSO, {"given": {"population": parts(LATER)[0]}}, "population cannot be combined with several promises"),
        (ALSO, {"rank_by": sn.Criteria("age <= 55")}, "put the eligible in no order"),
        ([sn.Promise(3, 0.2)], {}, "same outcome, horizon and patients"),
        ([sn.Promise(1, 5)], {}, "alpha must be a number between 0 and 1"),
        ([sn.Promise(3, 0.2, among="sex")], {}, "is a column"),
        ([sn.Promise(1, 0.2, target="high_risk")], {}, "takes only"),
        ([sn.Promise(50, 0.2)], {}, "At the horizon 50"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(also, keywords, words):
    with pytest.raises(sn.InputError, match=words):
        fitted(HISTORY, also, **keywords)


def later(table):
    X, y, outcomes = parts(table)
    return {"X": X, "y": y, "outcomes": outcomes}


def test_validation_confirms_only_if_all_are_confirmed(screener):
    result = screener.validate(**later(cohort(30_000, 3, relapse_factor=0.7)))
    assert result.verdict == "confirmed" and set(result.promises["verdict"]) == {"confirmed"}
    result = screener.validate(**later(cohort(6000, 3, relapse_factor=2)))
    assert result.verdict == "refuted" and result.promises["verdict"][:2].tolist() == ["confirmed", "refuted"]
    assert "relapse within 2 years" in result.headline and "death" not in result.headline
    with pytest.raises(sn.InputError, match="'relapse', whose follow-up is not given"):
        screener.validate(*parts(LATER)[:2])


def test_the_upper_limits_keep_delta_and_the_lower_ones_share_it(screener):
    table = cohort(2000, 4, censored=False)
    result = screener.validate(**later(table))
    relapsed = table[result.selected].eval("recur == 1 and rtime <= 2")
    k, n, row = relapsed.sum(), len(relapsed), result.promises.iloc[1]
    assert row["upper"] == pytest.approx(beta.ppf(0.9, k + 1, n - k))
    assert row["lower"] == pytest.approx(beta.ppf(0.1 / 5, k, n - k + 1))
    assert result.promises["n"][3] == pytest.approx(n / 5, abs=1)


def test_a_further_outcome_in_another_unit_confirms_nothing(screener):
    with pytest.warns(sn.ScreeningWarning, match="For relapse"):
        result = screener.validate(**later(LATER.assign(rtime=365 * LATER["rtime"])))
    assert result.verdict == "undecided" and "confirmed" not in set(result.promises["verdict"])


def test_recalibration_keeps_them_all(screener):
    child = screener.recalibrate(**later(cohort(6000, 3, relapse_factor=1.5)))
    new = cohort(20_000, 99)
    relapse = 1.5 * hazards(new)[1][child.select(parts(new)[0]).selected]
    assert child.also == ALSO and len(relapse) > 0 and np.mean(1 - np.exp(-2 * relapse)) < 0.15


def enrolled(screener, table):
    return table[screener.select(parts(table)[0]).selected][:120]


def test_monitoring_watches_each_outcome_and_horizon_within_one_chance_of_a_false_alarm(screener):
    _, y, outcomes = parts(enrolled(screener, cohort(1000, 5, relapse_factor=4)))
    status = screener.monitor(y, 120, outcomes=outcomes, time_unit="years")
    assert status.alarm and status.promises["alarm"].tolist() == [False, True, False]
    assert status.message.startswith("Alarm") and "relapse" in status.headline
    boundary = screener.stopping_boundary(120)
    assert (boundary["events: relapse within 2 years"] == status.each[1].boundary).all()

    rng, any_alarm = np.random.default_rng(0), np.zeros(40_000, dtype=bool)
    for one in status.each:
        counts = binom.rvs(1, one.rule.promise.alpha, size=(40_000, 120), random_state=rng).cumsum(axis=1)
        any_alarm |= (counts >= one.boundary).any(axis=1)
    assert status.false_alarm_spent <= 0.05 and any_alarm.mean() == pytest.approx(status.false_alarm_spent, abs=0.005)


def test_the_command_line_gives_the_same_rule_and_reads_the_same_columns_later(screener, tmp_path, capsys):
    def run(*words, out):
        assert main([*map(str, words), "--time", "dtime", "--event", "dead", "--out", str(tmp_path / out)]) == 0, (
            capsys.readouterr().err
        )
        return json.loads((tmp_path / out / "summary.json").read_text())

    HISTORY.to_csv(tmp_path / "history.csv", index=False)
    worse = cohort(3000, 3, relapse_factor=4)
    worse.to_csv(tmp_path / "later.csv", index=False)
    enrolled(screener, worse).rename(columns={"rtime": "rfs"}).to_csv(tmp_path / "trial.csv", index=False)
    also = [
        *["--also", "horizon=2", "alpha=0.15", "outcome=relapse", "time=rtime", "event=recur"],
        *["--also", "horizon=1", "alpha=0.08"],
        *["--also", "horizon=3", "alpha=0.3", "riskiest=0.2"],
        *["--also", "horizon=3", "alpha=0.25", "among=sex = F"],
    ]
    aim = ["--horizon", "3", "--alpha", "0.15", "--model", "cox", "--censoring-model", "km", "--event-name", "death"]
    summary = run("calibrate", tmp_path / "history.csv", *aim, "--time-unit", "years", *also, out="rule")
    assert pd.DataFrame(summary["promises"])["n"].tolist() == screener.promise_table()["n"].tolist()
    for page in ("report", "protocol", "calculator"):
        text = (tmp_path / "rule" / f"{page}.html").read_text(encoding="utf-8")
        assert "relapse within 2 years" in text and "riskiest 20%" in text, page

    rule = tmp_path / "rule" / "rule.zip"
    verdict = run("validate", rule, tmp_path / "later.csv", out="verdict")
    assert verdict["verdict"] == verdict["promises"][1]["verdict"] == "refuted"
    assert len(run("recalibrate", rule, tmp_path / "later.csv", "--no-report", out="child")["promises"]) == 5
    moved = ["--also", "outcome=relapse", "time=rfs", "event=recur"]
    assert run("monitor", rule, tmp_path / "trial.csv", "--enrol", "120", *moved, out="look")["promises"][1]["alarm"]


@pytest.mark.parametrize(
    ("labels", "columns", "advice", "cure"),
    [
        ({0: 0, 1: 1}, ["time=rfs", "event=recur"], "time=", ["time=rtime", "event=recur"]),
        ({0: "quiet", 1: "back"}, [], "event-value=", ["event-value=back"]),
        ({1: 1}, [], "blank-is-censored", ["blank-is-censored"]),
    ],
)
def test_a_further_outcome_s_remedy_is_a_word_of_its_also(labels, columns, advice, cure, tmp_path, capsys):
    HISTORY.assign(recur=HISTORY.recur.astype(int).map(labels)).to_csv(tmp_path / "history.csv", index=False)
    first = ["--time", "dtime", "--event", "dead", "--horizon", "3", "--alpha", "0.15"]
    first += ["--model", "cox", "--censoring-model", "km", "--no-report"]
    command = ["calibrate", str(tmp_path / "history.csv"), *first, "--covariates", "age", "nodes", "sex"]
    command += ["--out", str(tmp_path / "rule"), "--also", "horizon=2", "alpha=0.15", "outcome=relapse"]
    command += [] if columns else ["time=rtime", "event=recur"]
    assert main([*command, *columns]) == 2
    assert f"{advice} in this outcome's --also" in capsys.readouterr().err
    assert main([*command, *cure]) == 0
    relapse = sn.Screener.load(tmp_path / "rule" / "rule.zip").promise_table().iloc[1]
    X, y = sn.read_history(HISTORY, time="dtime", event="dead", covariates=["age", "nodes", "sex"])
    clean = sn.Screener(3, 0.15, also=[RELAPSE], **CHEAP)
    clean.fit_calibrate(X, y, outcomes={"relapse": (HISTORY.rtime.to_numpy(), HISTORY.recur.to_numpy())})
    assert relapse.rate == pytest.approx(clean.promise_table().rate[1])
