"""Moving a draft's cut-offs, and comparing rules."""

import json
import operator
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom
from test_door import FLAGS, PAST, QUICK, command, read, registry

import screening_nb as sn
from screening_nb.commands.cli import main
from screening_nb.estimators.sampling import site_spread
from screening_nb.storage.rule_file import rule_fingerprint

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
DRAFT, LATER = ("marker <= -0.5", "age <= 65"), registry(4000, 1)
HISTORY = ["past.csv", "--time", "time", "--event", "event", *FLAGS]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PAST.to_csv("past.csv", index=False)


def true_rate(selected, table=LATER, hazard=0.12):
    return float(-np.expm1(-hazard * np.exp(table.marker + 0.02 * (table.age - 62)))[selected].mean())


def moved(*draft, adjust=True, alpha=0.1, table=PAST, **keywords):
    screener = sn.Screener(12, alpha, rank_by=sn.Criteria(*draft, adjust=adjust), **QUICK | keywords)
    return screener.fit_calibrate(*read(table))


@cache
def widened():
    return moved(*DRAFT)


def printed(screener):
    """The result's criteria, as a reader of the table has them."""
    table = screener.draft_table()
    return [text.partition(" (")[0] for text in table["result"][table.index.str.startswith("Criterion")]]


def by_hand(criteria, table):
    relations = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
    parts = map(str.split, criteria)
    return np.all([relations[relation](table[column], float(value)) for column, relation, value in parts], axis=0)


def test_a_strict_draft_is_widened_to_round_criteria_that_decide_as_printed():
    selection = widened().select(LATER)
    assert selection.guaranteed and (selection.selected == by_hand(printed(widened()), LATER)).all()
    assert selection.selected[by_hand(DRAFT, LATER)].all() and selection.n_selected > 2 * by_hand(DRAFT, LATER).sum()
    assert true_rate(selection.selected) < 0.1
    assert all(float(text.split()[-1]) == round(float(text.split()[-1]), 1) for text in printed(widened()))


def test_the_table_has_the_shares_that_a_count_gives():
    shares = widened().draft_table().loc["Share eligible"].str.rstrip("%").astype(int)
    assert shares["draft"] == round(100 * by_hand(DRAFT, PAST).mean())
    assert shares["result"] == round(100 * by_hand(printed(widened()), PAST).mean())


def test_a_loose_draft_is_narrowed():
    loose = ("marker <= 2.5", "age <= 84")
    screener = moved(*loose)
    selected = screener.select(LATER).selected
    assert true_rate(by_hand(loose, LATER)) > 0.12 and 0 < true_rate(selected) < 0.1
    assert "narrowed" in screener.describe() and not selected[~by_hand(loose, LATER)].any()


def test_the_chain_is_nested_and_a_patients_place_is_the_first_checklist_met():
    chain, X = widened().calibrated_rule().adjustment.chain, read(LATER)[0]
    met = np.array([(chain.checklist(place).answers(X) == 1).all(axis=1) for place in range(len(chain.cut_offs))])
    assert all((narrow <= wide).all() for narrow, wide in pairwise(met))
    np.testing.assert_array_equal(chain.values(X), np.where(met.any(axis=0), met.argmax(axis=0), np.nan))


def test_limits_are_kept_and_what_is_not_named_stays():
    assert printed(moved(*DRAFT, adjust={"marker": (-1, 0)})) == ["marker <= 0", "age <= 65"]


def test_a_criterion_that_excludes_nobody_is_reported():
    screener = moved("marker <= -0.5", "age <= 80", alpha=0.3)
    assert screener.draft_table()["result"].str.contains("excludes nobody").sum() == 2
    assert "excludes nobody" in screener.describe()


def test_when_no_tightening_holds_nobody_is_selected():
    screener = moved("age <= 65", alpha=0.02)
    assert screener.select(LATER).n_selected == 0 and "No tightening" in screener.describe()


@pytest.mark.parametrize("alpha", [0.02, 0.1])
def test_the_plan_and_the_table_give_one_upper_limit(alpha):
    screener = moved("age <= 65", "marker <= 1" if alpha == 0.1 else "age >= 45", alpha=alpha)
    passed = screener.select(LATER).n_selected > 0
    stated = screener.draft_table().loc["Rate (upper limit)", "result" if passed else "draft"]
    assert passed == (alpha == 0.1) and f"({screener.plan().rate_limit[0]:.1%})" in stated


def test_a_draft_for_high_risk_is_moved_too():
    screener = moved("marker >= 2.5", alpha=0.6, target="high_risk")
    selected = screener.select(LATER).selected
    assert selected.sum() > 2 * (LATER.marker >= 2.5).sum() and 1 - true_rate(selected) < 0.6


@pytest.mark.parametrize(
    ("draft", "adjust", "cause"),
    [
        (DRAFT, {"albumin": (3, 4)}, "unknown column"),
        (DRAFT, {"age": (70, 80)}, "exclude the draft"),
        (DRAFT, {"age": (65, 65)}, "nothing to move"),
        (DRAFT, {"age": (80, 60)}, "age"),
        (("sex = F",), True, "nothing to move"),
        (("marker <= 0",), {"age": (50, 80)}, "nothing to move"),
    ],
)
def test_bad_limits_are_refused(draft, adjust, cause):
    with pytest.raises(sn.InputError, match=cause):
        moved(*draft, adjust=adjust)


def test_moved_criteria_live_as_any_others():
    widened().save("rule.zip")
    loaded, (X, y) = sn.Screener.load("rule.zip"), read(LATER)
    pd.testing.assert_frame_equal(loaded.draft_table(), widened().draft_table())
    assert loaded.describe() == widened().describe()
    assert loaded.validate(X, y).n_selected == by_hand(printed(widened()), LATER).sum()
    for write in (sn.write_report, sn.write_protocol, sn.write_calculator):
        write(loaded, "page.html")
        assert printed(loaded)[0].split()[-1] in Path("page.html").read_text()
    sn.write_report(loaded, "page.html")
    assert "What drives the score" not in Path("page.html").read_text()


def test_the_command_moves_as_python_does():
    summary = command("calibrate", *HISTORY, "--horizon", 12, "--criteria", *DRAFT, "--adjust", "marker=-1:0", "age")
    ours = moved(*DRAFT, adjust={"marker": (-1, 0), "age": (None, None)})
    assert summary["guaranteed"] and printed(sn.Screener.load("out/rule.zip")) == printed(ours)
    assert command("calibrate", *HISTORY, "--horizon", 12, "--adjust") is None


def test_criteria_that_are_not_certified_are_validated_as_written():
    screener = moved("marker <= 0.8", adjust=False, table=PAST[:300])
    assert screener.select(LATER).n_selected == 0 and "cannot be shown" in screener.describe()
    result = screener.validate(*read(LATER))
    assert result.n_selected == (LATER.marker <= 0.8).sum()
    assert result.rate == pytest.approx(true_rate(LATER.marker <= 0.8), abs=0.02)


def test_the_bound_by_site_holds_with_two_large_sites_among_small_ones():
    rng, sizes, runs = np.random.default_rng(0), np.array([750] * 2 + [50] * 30), 20_000
    totals = sizes * (rng.normal(0, 0.05, (runs, 32)) + rng.normal(0, 0.3, (runs, 32)) / np.sqrt(sizes))
    spread = site_spread(np.tile(sizes, (runs, 1)).astype(float), totals)
    upper = totals.sum(axis=1) / sizes.sum() + spread.critical_value(0.1) * np.sqrt(spread.variance)
    assert np.sum(upper < 0) <= binom.ppf(0.999, runs, 0.1)


RULES = {"draft": sn.Criteria(*DRAFT, adjust=True), "card": sn.Points(3), "model": None}


@cache
def compared():
    return sn.compare(RULES, *read(PAST), horizons=[9, 12], alphas=[0.1, 0.15], **QUICK)


@pytest.mark.parametrize("row", [2, 7, 8, 11])
def test_a_row_is_the_rule_made_alone_at_its_part_of_delta(row):
    asked = compared().table.loc[row]
    alone = sn.Screener(asked.horizon, asked.alpha, delta=0.1 / 12, rank_by=RULES[asked.rule], **QUICK)
    expected = alone.fit_calibrate(*read(PAST)).select(LATER).selected
    assert expected.any() and (compared()[row].select(LATER).selected == expected).all()
    assert asked.n_to_screen == np.ceil(120 / asked.share) and asked.upper <= asked.alpha


def test_the_price_is_against_the_rule_made_alone():
    asked = compared().table.loc[10]
    plan = sn.Screener(asked.horizon, asked.alpha, **QUICK).fit_calibrate(*read(PAST)).plan()
    assert asked.share < asked.share_alone == pytest.approx(plan.share[plan.chosen].item())


def test_a_saved_row_says_that_it_was_one_of_many():
    compared()[7].save("rule.zip")
    loaded = sn.Screener.load("rule.zip")
    assert "one of 12" in loaded.describe() and "90% confidence" in loaded.describe()
    assert rule_fingerprint(loaded.calibrated_rule()) == rule_fingerprint(compared()[7].calibrated_rule())


def test_the_models_are_fitted_once_a_horizon(monkeypatch):
    from screening_nb import comparison

    fits, train = [], comparison.train_and_hold_out
    monkeypatch.setattr(comparison, "train_and_hold_out", lambda *given: fits.append(1) or train(*given))
    assert len(sn.compare(RULES, *read(PAST[:600]), horizons=[9, 12], alphas=[0.1, 0.15], **QUICK)) == 12
    assert len(fits) == 2


def test_a_rules_name_stays_text_on_the_page():
    sn.write_report(sn.compare({"<b>x</b>": None}, *read(PAST), horizons=12, alphas=[0.1, 0.2], **QUICK), "page.html")
    page = Path("page.html").read_text()
    assert "<b>x</b>" not in page and "&lt;b&gt;x" in page and "The price of asking" in page


@pytest.mark.parametrize(
    ("rules", "keywords", "cause"),
    [
        ([None], {}, "by name"),
        ({"a": "cox"}, {}, "rank_by"),
        ({"a": None}, {"alphas": []}, "empty"),
        ({"a": None}, {"alphas": 10}, "alpha"),
        ({"a": None}, {"alpha": 0.1}, "alphas="),
        ({"a": None}, {"method": "conformal"}, "no delta"),
        ({"a": sn.Score("albumin")}, {}, "albumin"),
        ({"a": None}, {"within": "ward"}, "none of the covariates"),
        ({"a": None}, {"within": "marker"}, "different values"),
    ],
)
def test_bad_comparisons_are_refused(rules, keywords, cause):
    with pytest.raises(sn.InputError, match=cause):
        sn.compare(rules, *read(PAST), horizons=12, **QUICK | keywords)


def test_the_command_compares_as_python_does():
    asked = ["--horizon", "9", "12", "--alpha", "0.1", "0.15", "--criteria", *DRAFT, "--points", "3"]
    ours = sn.compare(
        RULES | {"draft": sn.Criteria(*DRAFT)}, *read(PAST), horizons=[9, 12], alphas=[0.1, 0.15], **QUICK
    )
    assert main(["compare", *HISTORY, *asked, "--save", "7", "--out", "out"]) == 0
    table = pd.read_csv("out/comparison.csv")
    np.testing.assert_allclose(table.share, ours.table.share)
    assert len(json.loads(Path("out/summary.json").read_text())["rows"]) == 12
    assert {"rule.zip", "protocol.html", "calculator.html"} <= {path.name for path in Path("out/row-7").iterdir()}
    assert main(["compare", *HISTORY, "--horizon", "12", "--save", "9", "--out", "other"]) == 2
    assert not Path("other").exists()


def test_the_commands_table_marks_rows_without_the_guarantee(capsys):
    PAST.assign(outcome_copy=PAST.event).to_csv("past.csv", index=False)
    assert main(["compare", *HISTORY, "--horizon", "12", "--out", "out"]) == 0
    head, row = capsys.readouterr().out.splitlines()[:2]
    assert dict(zip(head.split(), row.split(), strict=True))["guaranteed"] == "False"
