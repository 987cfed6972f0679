"""The calculator decides as `select` does, in a real browser."""

import hashlib
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from browser import opened, overflowing
from conftest import patients

import screening_nb as sn
from screening_nb.checks.coverage import Labels, Requirement, Span, value_key
from screening_nb.core.encoding import label_key
from screening_nb.core.findings import Finding
from screening_nb.rankings.criteria import Checklist
from screening_nb.rankings.points import Card, Item
from screening_nb.rankings.scorer import Condition
from screening_nb.reports.calculator import render_calculator, why_no_calculator, write_calculator
from screening_nb.selection import apply_rule
from screening_nb.storage.rule_file import read_rule, rule_fingerprint

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
QUICK = {"survival_model": "additive", "censoring_model": "km"}
STORED = Path(__file__).parent / "fixtures" / "0.2.0"
HOSTILE = "</script><img src=x onerror=alert(1)>\"'&amp;"
RARE = ["Großhirn", "ΟΔΟΣ"]
TYPE_ALL = """patients => JSON.parse(patients).map(patient => {
    for (const control of document.querySelectorAll("input, select")) {
        control.value = patient[control.name];
        if (control.value !== patient[control.name]) return "not on the menu";
    }
    document.body.dispatchEvent(new Event("input", {bubbles: true}));
    for (const field of document.querySelectorAll(".field")) {  // an unusual value is confirmed, and a code is not
        const isUnusual = /^(Read as \\S+ )?Unusually/.test(field.querySelector(".reading").textContent);
        if (isUnusual) field.querySelector("button").click();
    }
    return document.getElementById("decision").dataset.decision;
})"""


def varied(n, seed):
    """Patients with measurements, codes, a flag, labels, rare values and blanks."""
    X, y = patients(n, seed)
    rng = np.random.default_rng(seed)
    X = X.assign(
        ecog=rng.integers(0, 4, n).astype(float),
        dose=rng.choice([0.5, 1.25, 2.0], n),
        smoker=rng.random(n) < 0.3,
        platelets=rng.uniform(0.5, 1500, n).round(1),
        organ=rng.choice(["lung", "Head and neck", HOSTILE], n),
        study="A",
    )
    X.iloc[:2, X.columns.get_loc("organ")] = RARE
    X.iloc[:2, X.columns.get_loc("ecog")] = 4
    X.iloc[2, X.columns.get_loc("dose")] = 0.5078125
    return X, y


X, Y = varied(1500, 0)


def calibrated(rank_by, horizon=90, alpha=0.15, history=X, y=Y, **options):
    screener = sn.Screener(horizon, alpha, rank_by=rank_by, **QUICK, **options)
    return screener.fit_calibrate(history, y).calibrated_rule()


@pytest.fixture(scope="module")
def everything():
    """A rule that knows every column's coverage, on which to build others."""
    return calibrated(None)


def with_ranking(base, ranking, threshold):
    coverage = base.coverage.only(ranking.columns).requiring(ranking.blanks_withheld)
    covariates, rule = replace(base.covariates, needed=ranking.columns), replace(base.cut_off, threshold=threshold)
    return replace(
        base.covering(coverage), ranking=ranking, model=None, audit=None, cut_off=rule, covariates=covariates
    )


@pytest.fixture(scope="module")
def show(tmp_path_factory):
    """Open a rule's calculator. One browser serves all the tests, and nothing may go wrong in it."""
    path = tmp_path_factory.mktemp("pages") / "calculator.html"
    path.write_text("")
    with opened(path) as (page, problems):
        page.on("console", lambda message: problems.append(message.text))

        def showing(rule):
            render_calculator(rule, path)
            page.goto(path.as_uri())
            return page

        yield showing
        assert problems == []


def awkward_values(rule, name):
    """Values on and beside everything at which the rule could change its mind about a column."""
    if name not in X or not pd.api.types.is_numeric_dtype(X[name]):
        return ["IV", " iii", "HEAD  AND NECK", "GROSSHIRN", "οδος", "liver", "B", *RARE]
    ranking, edges = rule.ranking, [0, 1, 4, 5, -1, 99, 999, 0.5078125, 1.0000001, 1.25001]
    parts = [item.condition for item in getattr(ranking, "items", ())] + [*sum(getattr(ranking, "criteria", ()), ())]
    edges += [operand for part in parts if part.column == name for operand in part.operands] * 4
    edges += [rule.cut_off.threshold, -rule.cut_off.threshold] * 3 * bool(np.isfinite(rule.cut_off.threshold))
    for one in (*rule.coverage.covariates, *rule.coverage.context):
        if one.name == name and isinstance(one.values, Span):
            codes = np.array([*one.values.suspect_codes[:3], *one.values.usual_codes])
            edges += [one.values.low, one.values.high, *codes, *codes * (1 + 1e-7), *codes * (1 - 1e-7)]
    return [*edges, *np.nextafter(edges, np.inf), *np.nextafter(edges, -np.inf)]


def compare(page, rule, n=600, ordinary=X):
    """Type generated patients, assert that Python decides alike, and return the decisions that were met."""
    rng, columns = np.random.default_rng(1), {}
    menus = "all => all.map(one => [one.name, one.options ? [...one.options].map(option => option.value) : null])"
    controls = page.eval_on_selector_all("input, select", menus)
    for name, menu in controls:
        usual = menu[1:] if menu else ordinary[name].tolist()
        pools = [usual, menu[1:] if menu else awkward_values(rule, name), [np.nan]]
        odd = min(0.5, 1 / len(controls))
        drawn = [pools[pool] for pool in rng.choice(3, n, p=[1 - odd, 0.7 * odd, 0.3 * odd])]
        columns[name] = [np.nan, *(pool[rng.integers(len(pool))] for pool in drawn)]
    cohort = pd.DataFrame(columns).map(lambda value: value if isinstance(value, str) else float(value))

    def typed(value):
        if isinstance(value, str) or np.isnan(value):
            return value if isinstance(value, str) else ""
        text = repr(float(value))
        return text.replace(".", ",") if rng.random() < 0.5 and not re.search(r"\.\d{3}$", text) else text

    selection = apply_rule(replace(rule, audit=None), cohort)
    expected = np.where(selection.selected, "eligible", "ineligible").astype(object)
    expected[selection.withheld.index] = "withheld"
    assert page.get_attribute("#decision", "data-decision") == expected[0]  # the untouched form
    found = np.array(page.evaluate(TYPE_ALL, cohort.map(typed).to_json(orient="records")), dtype=object)
    assert (found == expected).all(), cohort.assign(page=found, python=expected)[found != expected].head().to_dict()
    return set(expected)


ALL = {"eligible", "ineligible", "withheld"}
HIGH = {"target": "high_risk", "horizon": 900, "alpha": 0.3}
LEARNED = {
    "card": (sn.Points(6), {}),
    "card for high risk": (sn.Points(4), HIGH),
    "criteria": (
        sn.Criteria("age 30-62.5", "stage != III", "ecog in 0, 1, 2", "organ != lung", "smoker = no"),
        {"alpha": 0.25},
    ),
    "score": (sn.Score("age"), {}),
    "score for high risk": (sn.Score("age"), HIGH),
    "stages": (sn.Score("stage", order=["I", "II", "III", "IV"]), {"alpha": 0.2}),
}


@pytest.mark.parametrize("name", LEARNED)
def test_a_calibrated_rule_decides_alike(show, name):
    rank_by, options = LEARNED[name]
    rule = calibrated(rank_by, **options)
    assert compare(show(rule), rule) == ALL


@pytest.mark.parametrize("name", ["criteria", "score", "points"])
def test_a_stored_rule_decides_alike(show, name):
    rule = read_rule(STORED / f"{name}.zip")
    assert compare(show(rule), rule) == ALL


def random_condition(rng):
    name = str(rng.choice(["age", "marker", "platelets", "ecog", "dose", "smoker", "stage", "organ"]))
    values = X[name].dropna().to_numpy()
    if name in ("stage", "organ"):
        return Condition(name, str(rng.choice(["in", "not in"])), tuple({*map(str, rng.choice(values, 2))}))
    relations = ["<", "<=", ">", ">="] + ["in", "not in"] * (name in ("ecog", "dose", "smoker"))
    return Condition(name, str(rng.choice(relations)), (float(rng.choice(values)),))


def test_generated_cards_and_criteria_decide_alike(show, everything):
    rng, met = np.random.default_rng(0), []
    for number in range(12):
        conditions = [random_condition(rng) for _ in range(rng.integers(2, 7))]
        if number % 3:
            blanks = ["open", "open", "yes", "no", "withheld"]
            items = tuple(Item(one, int(rng.integers(1, 4)), str(rng.choice(blanks))) for one in conditions)
            ranking = Card(sn.Points(), items, highest_first=number % 3 == 1)
            threshold = float(np.median(ranking.oriented(ranking.values(X))))
        else:
            lines = (tuple(conditions[:2]), *((one,) for one in conditions[2:3]))
            ranking, threshold = Checklist(sn.Criteria("age > 1"), lines, any_blank_withholds=number == 3), 1.0
        rule = with_ranking(everything, ranking, threshold)
        met.append(compare(show(rule), rule, n=300))
    assert met.count(ALL) >= 9


def test_filters_idle_columns_codes_and_unfollowed_kinds_decide_alike(show, everything):
    items = (Item(Condition("age", ">=", (60.0,)), 2, "open"), Item(Condition("marker", "<", (1.0,)), 1, "yes"))
    rule = with_ranking(everything, Card(sn.Points(), items), -2.0)
    further = (
        Requirement("age", Span(20, 70), True, "followed"),
        Requirement("platelets", Span(0, 900, (99.0,), (999.0, -9.0)), True),
        Requirement("organ", Labels.of(X.organ).without(pd.Series(["lung"])), False, "followed"),
    )
    coverage = rule.coverage.within({"sex": ["F"], "ward": ["1", ""]}, {})
    rule = rule.covering(replace(coverage, context=(*coverage.context, *further)))
    page = show(rule)
    assert (
        page.locator("select[name=sex] option").count() == 2
        and page.get_attribute("#decision", "data-decision") == "withheld"
    )
    assert compare(page, rule, n=1500) == ALL


@pytest.mark.parametrize("rank_by", [sn.Score("age"), sn.Criteria("age < 70", "marker < 2"), sn.Points(3)], ids=repr)
def test_a_rule_that_selects_nobody_says_so_first(show, rank_by):
    rule = calibrated(rank_by, alpha=0.001, history=X[["age", "marker"]])
    page = show(rule)
    assert page.inner_text("main").startswith("No guarantee. No patient is eligible")
    assert "eligible" not in compare(page, rule, n=100)


def test_a_reweighted_rule_decides_alike_or_has_no_calculator(show):
    history, new = X[["age", "stage", "platelets"]], varied(600, 3)[0][["age", "stage", "platelets"]]
    screener = sn.Screener(90, 0.15, rank_by=sn.Score("age"), **QUICK)
    rule = screener.fit_calibrate(history, Y, population=new.assign(age=new.age + 2)).calibrated_rule()
    assert compare(show(rule), rule) == ALL
    needs_all = replace(rule, covariates=replace(rule.covariates, needed=tuple(history)))
    with pytest.raises(sn.InputError, match="no calculator for this reweighted rule"):
        show(needs_all)


@pytest.fixture
def simple(everything):
    lines = ((Condition("platelets", ">=", (100.0,)),), (Condition("age", "<", (65.0,)),))
    return with_ranking(everything, Checklist(sn.Criteria("age > 1"), lines, any_blank_withholds=False), 1.0)


def test_numbers_as_people_type_them(show, simple):
    expected = {
        "eligible": ["150", " 150 ", "+150", "150,5", "150.", "1.5e2", "100,000", "1200", "\uff11\uff15\uff10\uff0e5"],
        "ineligible": [
            "99,9",
            ",5",
            "1,2",
            "1.2000",
            "0,200",
            "<100",
            "5,200",
        ],  # 5200 is not covered, so the last is 5.2
        "withheld": [
            "1,200",
            "1.200",
            "1,200.5",
            "1 200",
            "abc",
            "150 x",
            "0x96",
            "<150",
            "1e999",
            "Infinity",
            "-",
            ".",
            "",
        ],
    }
    page = show(simple)
    for decision, texts in expected.items():
        typed = [{"platelets": text, "age": "50", "study": "A"} for text in texts]
        assert page.evaluate(TYPE_ALL, json.dumps(typed)) == [decision] * len(texts)
    page.fill("[name=platelets]", "1,200")
    assert "could be 1.2 or 1200" in page.inner_text("#decision")
    page.fill("[name=platelets]", "9000")
    (span,) = (one.values for one in simple.coverage.covariates if one.name == "platelets")
    assert f"platelets is 9000, {span.why(9000)}: check the unit." in page.inner_text("#decision")


def test_the_scripts_keys_and_digests_are_pythons(show, simple):
    page, rng = show(simple), np.random.default_rng(0)
    texts = ["a", "x" * 55, "x" * 56, "é" * 100, "İı ſß\u00a0µ\x1cΣς", "\ufeffA", "😀", "constructor"]
    assert page.evaluate("all => all.map(sha256)", texts) == [hashlib.sha256(one.encode()).hexdigest() for one in texts]
    assert page.evaluate("all => all.map(labelKey)", texts) == [label_key(one) for one in texts]
    numbers = [*(rng.normal(size=300) * 10.0 ** rng.integers(-9, 23, 300)), *(np.arange(-300, 300) / 128), 999999.5]
    assert page.evaluate("all => all.map(numberKey)", [*map(float, numbers)]) == [
        value_key(one, True) for one in numbers
    ]


def test_by_keyboard_and_nothing_is_kept(show, simple):
    page = show(simple)
    for text in ("150", "70", "A"):
        page.keyboard.press("Tab")
        page.keyboard.type(text)
    assert page.inner_text("#decision").split("\n")[0] == "Not eligible" and "age < 65" in page.inner_text("#reason")
    assert [page.inner_text(f"#line-{line}") for line in (0, 1)] == ["Met", "Not met"]
    assert page.evaluate("localStorage.length + sessionStorage.length + document.cookie.length") == 0
    page.reload()
    assert page.input_value("[name=age]") == ""
    page.fill("[name=age]", "70")
    page.click("#clear")
    assert page.input_value("[name=age]") == "" and page.get_attribute("#decision", "data-decision") == "withheld"


def test_labels_stay_text_on_a_phone_and_on_one_sheet(show, everything):
    rng = np.random.default_rng(2)
    items = tuple(Item(random_condition(rng), 1, "open") for _ in range(11))
    card = Card(sn.Points(12), (*items, Item(Condition("organ", "in", (HOSTILE,)), 2, "no")))
    labels = {name: f"{HOSTILE} {name} (g/dL)" for name in X}
    rule = with_ranking(everything, card, -5.0)
    rule = replace(rule, promise=replace(rule.promise, event_name=HOSTILE, time_unit="<b>days"), labels=labels)
    page = show(rule)
    page.get_by_label(labels["organ"]).fill(HOSTILE)
    points = sum(item.points * item.answers(pd.DataFrame({"organ": [HOSTILE]}))[0] for item in card.items_on("organ"))
    assert page.inner_text(f"#points-{card.columns.index('organ')}") == f"{points:g} points"
    assert page.locator("img, b").count() == 0
    assert rule_fingerprint(rule) in page.inner_text("main")
    assert not re.search("history|promise|withh[eo]ld", page.inner_text("main"))
    assert not any(form in page.content() for label in RARE for form in (label, label_key(label), "grosshirn"))
    assert overflowing(page, 320) == []
    assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="Letter"))) == 1


def test_no_guarantee_stands_at_the_top(show, simple):
    assert "No guarantee" not in show(simple).inner_text("main")
    pointwise = replace(simple.cut_off, settings=replace(simple.settings, method="pointwise"))
    for rule in (replace(simple, findings=(Finding.said("A leak.", True),)), replace(simple, cut_off=pointwise)):
        text = show(rule).inner_text("main")
        assert text.startswith("No guarantee.") and "confidence" not in text
        assert ("A leak." in text) == bool(rule.findings and rule.findings[0].voids)


def test_bad_calls_name_the_remedy(tmp_path):
    model, card = (sn.Screener.load(STORED / f"{name}.zip") for name in ("boosting", "points"))
    for screener, name, words in [
        (model, "a.html", "rank_by=Points"),
        (card, "a.pdf", r"\.html"),
        ("rule.zip", "a.html", "Screener"),
    ]:
        with pytest.raises(sn.InputError, match=words):
            write_calculator(screener, tmp_path / name)
    assert list(tmp_path.iterdir()) == [] and why_no_calculator(card.calibrated_rule()) is None
