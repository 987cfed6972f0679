"""A model's calculator gives Python's risks, and any calculator reads what is typed as `apply` does."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from browser import overflowing
from test_calculator import ALL, TYPE_ALL, X, Y, compare, show, varied  # noqa: F401

import screening_nb as sn
from screening_nb.calibration.new_cohorts import columns_of
from screening_nb.core.outcomes import check_outcomes
from screening_nb.reading.cohort import read_cohort
from screening_nb.reports.calculator import render_calculator
from screening_nb.selection import apply_rule
from screening_nb.simulation.populations import flag_and_grade

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
RISKS = TYPE_ALL.replace("dataset.decision", "dataset.risk")
NEW = varied(300, 7)[0].iloc[3:]
COMPETING = check_outcomes(Y[0], Y[1] & (np.arange(len(X)) % 3 > 0), Y[1] & (np.arange(len(X)) % 3 == 0))
MODELS = {
    "default": ({}, Y, None),
    "additive": ({"survival_model": "additive"}, Y, None),
    "cox": ({"survival_model": "cox"}, Y, None),
    "high risk": ({"target": "high_risk", "horizon": 900, "alpha": 0.3}, Y, None),
    "competing": ({}, COMPETING, None),
    "competing, cox": ({"survival_model": "cox"}, COMPETING, None),
    "reweighted": ({"alpha": 0.2}, Y, varied(900, 3)[0].assign(age=lambda new: 61 + 1.7 * (new.age - 60))),
}


def typed(cohort):
    def text(value):
        return value if isinstance(value, str) else "" if pd.isna(value) else repr(float(value)).removesuffix(".0")

    return cohort.map(text).to_json(orient="records")


@pytest.mark.parametrize("name", MODELS)
def test_risks_and_decisions_are_pythons(show, name):  # noqa: F811
    keywords, y, population = MODELS[name]
    screener = sn.Screener(**{"horizon": 90, "alpha": 0.12, "censoring_model": "km"} | keywords)
    rule = screener.fit_calibrate(X, y, population=population).calibrated_rule()
    page, selection = show(rule), screener.select(NEW)
    decided = ~NEW.index.isin(selection.withheld.index)
    risks = np.array(page.evaluate(RISKS, typed(NEW[decided])), dtype=float)
    assert NEW.marker[decided].isna().sum() > 10
    np.testing.assert_allclose(risks, 1 - selection.scores[decided], atol=1e-9, rtol=0)
    assert compare(show(rule), rule, n=300) == ALL and len(page.content()) < 3e6

    patient, own = NEW[decided][:1], float(selection.scores[decided][0]) * (-1 if name == "high risk" else 1)
    for threshold, decision in ((own, "eligible"), (own + 1e-9, "ineligible")):
        at_it = replace(rule, cut_off=replace(rule.cut_off, threshold=threshold))
        assert show(at_it).evaluate(TYPE_ALL, typed(patient)) == [decision]


def test_a_patient_like_nobody_gets_no_decision(show):  # noqa: F811
    rng = np.random.default_rng(0)
    history = X[["age", "platelets"]].assign(twin=X.age + rng.normal(0, 2, len(X)))
    new = history[:900].assign(twin=lambda new: new.age + rng.normal(0, 5, 900))
    rule = sn.Screener(90, 0.2, survival_model="cox", censoring_model="km").fit_calibrate(history, Y, population=new)
    reasons = rule.select(new).withheld
    assert reasons.str.contains("almost nobody").sum() > 10
    found = np.array(show(rule.calibrated_rule()).evaluate(TYPE_ALL, typed(new)))
    assert list(new.index[found == "withheld"]) == list(reasons.index)


@pytest.mark.parametrize("model", ["ensemble", "cox"])
def test_whole_cells_fall_on_pythons_side_of_the_threshold(show, model):  # noqa: F811
    registry, rng = flag_and_grade(), np.random.default_rng(0)
    for _ in range(4):
        history, risk = registry.patients(1000, "low_risk", rng)
        screener = sn.Screener(3, survival_model=model).fit_calibrate(history, registry.follow(risk, rng))
        cells = history.drop_duplicates()
        found = show(screener.calibrated_rule()).evaluate(TYPE_ALL, typed(cells))
        assert [one == "eligible" for one in found] == list(screener.select(cells).selected)


def test_the_page_holds_no_patients_value_or_time(tmp_path):
    time = Y[0] + np.random.default_rng(0).random(len(X))
    for model in ("ensemble", "cox"):
        screener = sn.Screener(90, 0.12, survival_model=model, censoring_model="km").fit_calibrate(X, (time, Y[1]))
        render_calculator(screener.calibrated_rule(), tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text()
        numbers = {float(one) for one in re.findall(r"\d+\.\d{6,}", page)}
        assert not numbers & {*time, *X.age, *X.marker} and "no patient&#x27;s record" in page


@pytest.fixture(scope="module")
def clinic():
    """A rule made from a file, so that `select` reads text as `apply` does."""
    rng, n = np.random.default_rng(0), 3000
    table = pd.DataFrame(
        {
            "bnp": np.round(rng.lognormal(6, 1, n)).clip(1, 9000) + rng.choice([0, 0.5], n),
            "dx": rng.choice(["C50", "C34", "C18"], n),
            "hb": rng.normal(12.8, 1.6, n).round(1),
            "age": rng.normal(62, 8, n).round().clip(30, 88),
            "liver": rng.integers(0, 2, n),
        }
    )
    due = rng.exponential(1500 * np.exp(0.3 * (table.hb - 12.8) - table.liver))
    history = sn.read_history(table.assign(days=due.clip(max=400), died=due < 400), time="days", event="died")
    criteria = sn.Criteria("bnp < 900", "dx != C50", "hb >= 9", "age >= 18", "liver = 0")
    return sn.Screener(90, rank_by=criteria, survival_model="cox", censoring_model="km").fit_calibrate(*history)


FIT = {"bnp": "300", "dx": "C34", "hb": "13", "age": "60", "liver": "0"}


def fill(page, **values):
    for name, text in (FIT | values).items():
        control = page.locator(f"[name={name}]")
        (control.select_option if control.evaluate("one => one.tagName") == "SELECT" else control.fill)(text)
    return page.get_attribute("#decision", "data-decision")


def test_labels_are_read_as_apply_reads_them(show, clinic):  # noqa: F811
    rule = clinic.calibrated_rule()
    any_label = tuple(replace(one, values=None) if one.name == "dx" else one for one in rule.coverage.covariates)
    rule = replace(rule.covering(replace(rule.coverage, covariates=any_label)), audit=None)
    wide = "\uff23\uff15\uff10"
    spellings = ["C50", "c 50", wide, "C\u200b50", "N/A", "n/a", ".", "?", "#N/A", "NULL", "[Unknown]", "C34", "D05"]
    page = show(rule)
    pd.DataFrame([FIT | {"dx": one} for one in spellings]).to_csv(path := page.url[7:] + ".csv", index=False)

    known = columns_of(rule)
    cohort = read_cohort(path, columns=known.columns, text_columns=known.text_columns, labels=known.labels).X
    expected = (
        apply_rule(rule, cohort).explain().decision.replace({"not eligible": "ineligible", "no decision": "withheld"})
    )
    assert [fill(page, dx=one) for one in spellings] == list(expected) and set(expected) == ALL


@pytest.mark.parametrize("text", ["2.500", "2,500"])
def test_a_mark_that_could_set_off_thousands_is_queried_and_the_advice_works(show, clinic, text):  # noqa: F811
    page = show(clinic.calibrated_rule())
    assert fill(page, bnp=text) == "withheld"
    small, large = re.search(r"type (\S+) or (\d+)", page.inner_text("#reason")).groups()
    assert (fill(page, bnp=small), fill(page, bnp=large)) == ("eligible", "ineligible")


def test_several_outcomes_decide_alike(show):  # noqa: F811
    relapse = np.minimum(np.random.default_rng(0).exponential(2500 / (1 + X.ecog)), 400).round() + 1
    also = [sn.Promise(180, 0.15, outcome="relapse"), sn.Promise(30, 0.05)]
    screener = sn.Screener(90, 0.12, also=also, survival_model="additive", censoring_model="km")
    rule = screener.fit_calibrate(X, Y, outcomes={"relapse": (relapse, relapse < 401)}).calibrated_rule()
    assert compare(show(rule), rule) == ALL


def test_unusual_values_get_an_instruction(show, clinic):  # noqa: F811
    page = show(clinic.calibrated_rule())
    assert fill(page) == "eligible" and "unit" not in page.inner_text("#decision")
    assert fill(page, hb="8.4") == "withheld" and "Check the unit of: hb" in page.inner_text("#decision")
    assert fill(page, hb="128") == "withheld" and "check the unit" in page.inner_text("#decision")
    assert re.search(r"Confirm: under 9(\.\d)?; over 1[67]", page.inner_text("main"))


def test_a_true_age_of_99_has_a_way_forward(show, clinic):  # noqa: F811
    page = show(clinic.calibrated_rule())
    assert fill(page, age="99") == "withheld"
    page.get_by_role("button", name="true value").click()
    assert page.get_attribute("#decision", "data-decision") == "eligible"
    page.click("#clear")
    assert fill(page, age="99") == "withheld"

    patient = pd.DataFrame([FIT]).astype(dict.fromkeys(["bnp", "hb", "age", "liver"], float))
    assert "add 0.01" in clinic.select(patient.assign(age=99)).withheld.iloc[0]
    assert clinic.select(patient.assign(age=99.01)).selected[0]


def test_a_blank_that_could_change_the_decision_says_so(show):  # noqa: F811
    history = X[["age", "stage"]].assign(age=X.age.mask(np.arange(len(X)) % 7 == 0))
    page = show(sn.Screener(90, 0.12, censoring_model="km").fit_calibrate(history, Y).calibrated_rule())
    page.select_option("[name=stage]", "I")
    blank = page.get_attribute("#decision", "data-decision")
    assert blank != "withheld" and "could change the decision" in page.inner_text("#note-0")
    found = page.evaluate(TYPE_ALL, json.dumps([{"age": age, "stage": "I"} for age in ("42", "79")]))
    assert set(found) == {"eligible", "ineligible"} and "could change" not in page.inner_text("main")


def test_a_flag_is_a_menu_and_no_reason_is_cut_off_on_a_phone(show, clinic):  # noqa: F811
    page = show(clinic.calibrated_rule())
    assert page.eval_on_selector_all("[name=liver] option", "all => all.map(one => one.value)") == ["", "0", "1"]
    assert overflowing(page, 320) == []
    fill(page, bnp="many", hb="128", age="999")
    assert page.eval_on_selector("#reason", "one => one.scrollHeight <= one.clientHeight")
    page.set_viewport_size({"width": 1280, "height": 720})


def test_the_empty_worksheet_has_the_protocols_bands(show, tmp_path):  # noqa: F811
    screener = sn.Screener(90, 0.15, rank_by=sn.Points(6), survival_model="cox", censoring_model="km").fit_calibrate(
        X, Y
    )
    sn.write_protocol(screener, tmp_path / "protocol.html")
    page = show(screener.calibrated_rule())
    page.emulate_media(media="print")
    sheet = page.inner_text("main")
    page.emulate_media(media="screen")
    page.goto((tmp_path / "protocol.html").as_uri())
    bands = re.findall(r"\d+ points? (?:if|otherwise).*", page.inner_text("table"))
    assert len(bands) > 3 and all(band in sheet for band in bands)
    assert all(words in sheet for words in ("one band in each row", "Total", "☐ Eligible", "Confirm", "I; II; III"))
    assert "Nothing has been entered" not in sheet
