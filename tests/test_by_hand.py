"""The printed protocol and worksheet, applied word by word to random patients, decide as `select` does."""

import operator
import re

import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from test_calculator import show  # noqa: F401

import screening_nb as sn

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
CHEAP = {"survival_model": "cox", "censoring_model": "km"}
SIGNS = {"<": operator.lt, "≤": operator.le, ">": operator.gt, "≥": operator.ge}
X, Y = sn.load_example("gbsg2")
X = X.assign(post=1 * (X.menostat == "Post"), tgrade=X.tgrade.astype(str)).drop(columns=["horTh", "menostat"])
GAPPY = X.assign(pnodes=X.pnodes.mask(np.arange(len(X)) % 8 == 0))
RULES = {
    "card": (sn.Points(6), X, 0.2),
    "strict card": (sn.Points(2), X, 0.14),
    "card that scores a blank": (sn.Points(6), GAPPY, 0.2),
    "card that excludes nobody": (sn.Points(4), X, 0.4),
    "criteria": (sn.Criteria("pnodes <= 3", "age 35-70", "tgrade != III", "post = 1", "progrec >= 0"), X, 0.25),
    "moved criteria": (sn.Criteria("pnodes <= 3", "progrec >= 50", "tsize <= 30", adjust=True), X, 0.24),
    "score": (sn.Score("pnodes"), X, 0.24),
    "stages": (sn.Score("tgrade", order=["I", "II", "III"]), X, 0.26),
}


def soup(writer, screener, tmp_path):
    writer(screener, tmp_path / "page.html")
    return BeautifulSoup((tmp_path / "page.html").read_text(encoding="utf-8"), "html.parser")


def cells(table):
    return [[cell.get_text("|") for cell in row.select("td")] for row in table.select("tbody tr")]


def from_protocol(page):
    """The values that are covered and the meaning of a blank, the instruction, and the rule's rows."""
    criterion, values = page.find_all("h2")[:2]
    lead = criterion.find_next("p")
    after = lead.find_next_sibling()
    rows = [[line.text] for line in after.select("li")] if after.name == "ul" else cells(after)
    return {name: (covered, blank) for name, covered, _, blank in cells(values.find_next("table"))}, lead.text, rows


def from_worksheet(page):
    hints = {field.label.text: field.select_one(".hint").text for field in page.select(".field")}
    values = {
        name: re.match(r"Covered: (.*?)\. (?:Confirm.*)?If missing: (.*)\.$", hint).groups()
        for name, hint in hints.items()
    }
    rows = [row[:-1] for row in cells(page.table)] if page.table else []
    return values, page.find("h2", string="The rule").find_next("p").text, rows


def is_named(value, words):
    """Whether a value is as some printed words say: "≥ 2 and < 5", "1 to 40; 99", "“I” or “II”", "yes (1)"."""
    if ends := re.findall(r"([<≤>≥]) (-?[\d.]+)", words):
        return all(SIGNS[sign](value, float(limit)) for sign, limit in ends)
    if span := re.match(r"(-?[\d.]+) to (-?[\d.]+)", words):
        return float(span[1]) <= value <= float(span[2])
    listed = [re.sub(r"^(no|yes) \((\d)\)$", r"\2", one.strip("“” ")) for one in re.split(r";|,| or ", words)]
    return (value if isinstance(value, str) else f"{value:g}") in listed


def meets(patient, line):
    """True, False, or None for a blank."""
    name = re.match(r"\w+", line)[0]
    if pd.isna(value := patient[name]):
        return None
    words = re.sub(rf"{name}:? (is (not |one of |none of )?)?", "", line)
    return is_named(value, words) != bool(re.search("is not|none of", line))


def points(value, bands, if_missing):
    """The least and the most."""
    if pd.isna(value):
        numbers = list(map(int, re.findall(r"\d+", if_missing)))
        return numbers[0], numbers[-1]
    for band in bands.split("|"):
        score, words = re.match(r"(\d+) points? (?:if (?:the value is )?)?(.*)", band).groups()
        if words == "otherwise" or is_named(value, words):
            return int(score), int(score)
    raise AssertionError(f"no band of {bands} holds {value}")


def by_hand(patient, values, instruction, rows):
    for name, (covered, if_missing) in values.items():
        if if_missing == "no decision" if pd.isna(patient[name]) else not is_named(patient[name], covered):
            return "no decision"
    if limit := re.search(r"total is at most (\d+)", instruction):
        if any("row" in blank or "eligible" in blank or blank == "allowed" for _, blank in values.values()):
            verdicts = {"not eligible": (99, 99), "allowed": (0, 0)}  # a blank's words in a list of exclusions
            own = [
                verdicts.get(values[n][1], (0, 99)) if pd.isna(patient[n]) else points(patient[n], b, "")
                for n, b in rows
            ]
        else:
            own = [points(patient[name], bands, values[name][1]) for name, bands in rows]
        answers = {total <= int(limit[1]) for total in np.sum(own, axis=0)}
        return "no decision" if len(answers) > 1 else "eligible" if answers.pop() else "not eligible"
    if "none of these" in instruction:
        answers = [not any(is_named(patient[n], one) for one in b.split("|")) for n, b in rows if pd.notna(patient[n])]
    else:
        answers = [meets(patient, line) for (line,) in rows]
    blanks = [if_missing for name, (_, if_missing) in values.items() if pd.isna(patient[name])]
    if False in answers or "not eligible" in blanks:
        return "not eligible"
    return "no decision" if any(words.startswith("no decision") for words in blanks) else "eligible"


def random_patients(n=1500):
    rng = np.random.default_rng(0)
    odd = {name: [0, -1, 0.5, 2, 400, 5000] for name in X} | {"tgrade": ["IV"]}
    columns = {}
    for name in X:
        pools = [X[name].tolist(), odd[name], [np.nan]]
        columns[name] = [pools[pool][rng.integers(len(pools[pool]))] for pool in rng.choice(3, n, p=[0.86, 0.06, 0.08])]
    return pd.DataFrame(columns)


def calibrated(name):
    rank_by, history, alpha = RULES[name]
    return sn.Screener(730, alpha, rank_by=rank_by, **CHEAP).fit_calibrate(history, Y)


@pytest.mark.parametrize("name", RULES)
def test_the_printed_words_decide_as_select_does(name, tmp_path):
    screener, cohort = calibrated(name), random_patients()
    expected = screener.select(cohort).explain()["decision"]
    assert "eligible" in set(expected)
    for writer, read in ((sn.write_protocol, from_protocol), (sn.write_calculator, from_worksheet)):
        printed = read(soup(writer, screener, tmp_path))
        found = pd.Series([by_hand(patient, *printed) for patient in cohort.to_dict("records")])
        assert (found == expected).all(), (printed, cohort.assign(found=found, expected=expected)[found != expected])


def test_a_criterion_that_excludes_nobody_is_left_to_the_range_and_a_flag_reads_as_yes(tmp_path):
    values, _, rows = from_protocol(soup(sn.write_protocol, calibrated("criteria"), tmp_path))
    assert ["post: yes (1)"] in rows and not any("progrec" in line for (line,) in rows)
    assert values["progrec"][0].startswith("0 to ")


def test_an_unusual_value_is_confirmed_before_anyone_is_eligible(show):  # noqa: F811
    page = show(
        sn.Screener(730, 0.25, rank_by=sn.Criteria("tsize <= 25"), **CHEAP).fit_calibrate(X, Y).calibrated_rule()
    )
    decisions = []
    for act in (
        lambda: page.fill("[name=tsize]", "6"),
        lambda: page.click("#true-0"),
        lambda: page.fill("[name=tsize]", "5"),
    ):
        act()
        decisions.append(page.get_attribute("#decision", "data-decision"))
    assert decisions == ["withheld", "eligible", "withheld"] and "Check the unit" in page.inner_text("#reason")


def test_a_models_empty_sheet_says_that_it_needs_the_calculator(show):  # noqa: F811
    page = show(sn.Screener(730, 0.2, **CHEAP).fit_calibrate(X, Y).calibrated_rule())
    page.emulate_media(media="print")
    assert "type them into the calculator" in page.inner_text("main") and not page.is_visible("#decision")
    page.emulate_media(media="screen")


def test_a_filter_that_only_divides_a_later_file_is_no_question_for_a_nurse(tmp_path):
    table = X.assign(days=Y["time"], ended=Y["event"])
    screener = sn.Screener(730, 0.25, rank_by=sn.Score("pnodes"), **CHEAP).fit_calibrate(X[::2], Y[::2])
    later = table.assign(part=["early", "later"] * (len(X) // 2))
    child = screener.recalibrate(*sn.read_history(later, time="days", event="ended", where=["part=later", "post=1"]))
    child.save(tmp_path / "rule.zip")
    page = soup(sn.write_calculator, sn.Screener.load(tmp_path / "rule.zip"), tmp_path)
    assert [field.label.text for field in page.select(".field")] == ["pnodes", "post"] and "post is 1" in page.h1.text


def test_the_protocol_names_a_subgroup_that_is_clearly_over(tmp_path):
    screener = sn.Screener(730, 0.3, subgroups=["pnodes >= 10"], **CHEAP).fit_calibrate(X, Y)
    assert screener.subgroup_table()["clearly_over"].all()
    assert "Clearly over the limit" in soup(sn.write_protocol, screener, tmp_path).text
