"""The page for a protocol: its bands are the card's, and it says first what a reader must know."""

import operator
import re
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from browser import opened, overflowing

import screening_nb as sn
from screening_nb.rankings.points import Card, Item
from screening_nb.rankings.scorer import Condition
from screening_nb.reports.protocol import write_protocol
from screening_nb.simulation.running_example import running_example
from screening_nb.storage.rule_file import rule_fingerprint

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")

PAST = running_example(900)
STORED = sorted((Path(__file__).parent / "fixtures").glob("0.[12].0/*.zip"))
SIGNS = {"<": operator.lt, "≤": operator.le, ">": operator.gt, "≥": operator.ge}
PRIVATE = re.compile(r"(?i)\bhistor|promis|withh[eo]ld|settle down|upper bound|\b(nan|inf)\b|\b1 (patient|point|case)s")
LABELS = {"albumin": "Serum <b>albumin</b> (g/dL)", "ecog": "ECOG & status"}


def calibrated(alpha=0.2, X=PAST.X, fit=(), **keywords):
    usual = {"survival_model": "cox", "censoring_model": "km", "time_unit": "months", "event_name": "death"}
    return sn.Screener(3, alpha, **{**usual, **keywords}).fit_calibrate(X, PAST.y, **dict(fit))


def plain(html):
    return " ".join(unescape(re.sub("<[^>]*>", " ", html.partition("<body>")[2])).split())


@pytest.fixture
def page(tmp_path):
    def written(screener, **keywords):
        write_protocol(screener, tmp_path / "protocol.html", **keywords)
        html = (tmp_path / "protocol.html").read_text(encoding="utf-8")
        assert not re.search("<(script|details|div|img|b)[ >]|flex|grid", html)
        assert not PRIVATE.search(plain(html)) and not PRIVATE.search(screener.describe())
        return html

    return written


def holds(band, value):
    """A band's words, read as a nurse would; None for "any other"."""
    if band == "any other":
        return None
    band = re.sub(r"(?:no|yes) \((\d)\)", r"\1", band.removeprefix("the value is "))
    if band.startswith("other than "):
        return not holds(band.removeprefix("other than "), value)
    if band[0] in SIGNS:
        return all(SIGNS[end[0]](value, float(end[2:])) for end in band.split(" and "))
    return band == "any value" or (f"“{value}”" if isinstance(value, str) else f"{value:g}") in band.split(" or ")


def points_by_hand(bands, value):
    matching = [points for words, points in bands if holds(words, value)]
    (points,) = matching or [points for words, points in bands if words == "any other"]
    return points


def random_item(rng, column, blank):
    relations = {"x": ["<", "<=", ">", ">=", "in", "not in"], "code": ["in", "not in"], "stage": ["in", "not in"]}
    relation = str(rng.choice(relations[column]))
    values = ["I", "II", "IV"] if column == "stage" else [-1.5, 0.0, 2.0, 10.0]
    operands = rng.choice(values, rng.integers(1, 3) if "in" in relation else 1, replace=False).tolist()
    return Item(Condition(column, relation, tuple(operands)), int(rng.integers(1, 4)), str(rng.choice(blank)))


@pytest.mark.parametrize("column", ["x", "code", "stage"])
def test_the_bands_give_the_cards_own_points(column):
    rng = np.random.default_rng(0)
    values = ["I", "II", "III", "IV"] if column == "stage" else [-9, -1.51, -1.5, -1, 0, 0.001, 2, 3, 10, 10.5]
    for _ in range(60):
        card = Card(sn.Points(), tuple(random_item(rng, column, ["yes", "no"]) for _ in range(rng.integers(1, 5))))
        bands = [(band.values, band.points) for band in card.bands(column)]
        if_blank = sum(item.points for item in card.items if item.blank == "yes")
        by_hand = [*(points_by_hand(bands, value) for value in values), if_blank]
        assert by_hand == card.values(pd.DataFrame({column: [*values, None]})).tolist()


@pytest.mark.parametrize(
    ("keywords", "lists_exclusions"),
    [
        ({"alpha": 0.15, "rank_by": sn.Points(6)}, False),
        ({"alpha": 0.15, "rank_by": sn.Points(1)}, True),
        ({"alpha": 0.7, "rank_by": sn.Points(4), "target": "high_risk"}, False),
    ],
)
def test_the_printed_card_decides_as_the_program_does(page, keywords, lists_exclusions):
    screener = calibrated(**keywords)
    criterion, rule = page(screener).split("<h2>")[1], screener.calibrated_rule()
    rows = re.findall("<tr><td[^>]*>(.*?)</td><td[^>]*>(.*?)</td>", criterion)
    assert [name for name, _ in rows] == list(rule.ranking.columns)
    assert ("none of these" in criterion) == rule.ranking.allows_no_item(rule.cut_off.threshold) == lists_exclusions

    totals = np.zeros(len(PAST.X))
    for name, cell in rows:
        lines = [unescape(line) for line in cell.split("<br>")]
        if lists_exclusions:
            bands = [*((line, 1) for line in lines), ("any other", 0)]
        else:
            bands = [(line.partition(" if ")[2] or "any other", int(line.split()[0])) for line in lines]
        totals += [points_by_hand(bands, value) for value in PAST.X[name]]
    side, limit = ("most", 0) if lists_exclusions else re.search(r"total is at (\w+) (\d+)", criterion).groups()
    eligible = totals <= int(limit) if side == "most" else totals >= int(limit)
    assert eligible.tolist() == screener.select(PAST.X).selected.tolist()


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_rule(page, path):
    screener = sn.Screener.load(path)
    rule, text = screener.calibrated_rule(), plain(page(screener))
    top, nobody = text.partition("Eligibility criterion")[0], rule.cut_off.threshold == np.inf
    assert ("carries no guarantee" in top) == (not rule.guaranteed) and ("No patient is eligible" in top) == nobody
    assert ("Guarantee:" in text) == (rule.guaranteed and not nobody) == ("Guarantee" in screener.describe())
    assert ("Pocock" in text) == (not nobody) and rule_fingerprint(rule) in text and sn.__version__ in text


def test_a_void_or_uncalibrated_rule_says_so_first(page):
    leaking = calibrated(X=PAST.X.assign(months_on_study=PAST.outcomes.time))
    unchecked = sn.Screener(3, 0.2, method="model", survival_model="cox", censoring_model="km").fit(PAST.X, PAST.y)
    for screener, cause in ((leaking, "months_on_study"), (unchecked, "does not control")):
        top, _, rest = plain(page(screener)).partition("Eligibility criterion")
        assert "carries no guarantee" in top and cause in top
        assert not re.search("Guarantee|upper confidence limit|At most", rest)


def test_the_numbers_are_the_rules_own(page):
    screener = calibrated(0.15, dropout_ratio=1.5, fit={"site": np.arange(900) % 30})
    text, own = plain(page(screener, n_enrolled=60, false_alarm=0.1)), screener.plan(60).query("chosen").iloc[0]
    assert f"To screen {own.screen_expected} {own.screen_at_most} " in text
    assert f"within 3 months {60 * own.rate:.0f} {own.events_at_most} " in text
    assert float(re.search(r"upper confidence limit ([\d.]+)%", text)[1]) <= 15
    assert f"60 {screener.stopping_boundary(60, 0.1).events.iloc[-1]} " in text.partition("Alarm at")[2]
    assert f"as high as {1 - screener.select(PAST.X).threshold:.2%}" in text
    assert "30 sites" in text and "1.5 times the hazard" in text and "rests on simulation" in text


def test_what_it_says_of_blanks_and_ranges_is_what_select_does(page):
    X = PAST.X.assign(albumin=PAST.X.albumin.mask(np.arange(900) % 8 == 0))
    screener = calibrated(X=X)
    text = plain(page(screener))
    low, high = map(float, re.search(r"albumin [\d.]+ to [\d.]+ under ([\d.]+); over ([\d.]+) allowed", text).groups())
    assert 0.95 < X.albumin.dropna().between(low, high).mean() < 1
    assert "ecog 0; 1; 2 - no decision" in text
    patients = X.iloc[[1] * 6].reset_index(drop=True)
    patients = patients.assign(albumin=[low, high, np.nan, low / 10, 10 * high, 4], ecog=[1] * 5 + [np.nan])
    assert screener.select(patients).withheld.index.tolist() == [3, 4, 5]


@pytest.mark.parametrize(
    "rank_by",
    [None, sn.Points(4), sn.Score("albumin", True), sn.Score("ecog", order=[0, 1, 2]), sn.Criteria("albumin >= 3.6")],
    ids=repr,
)
def test_labels_take_the_place_of_column_names_and_stay_text(page, rank_by):
    screener = calibrated(rank_by=rank_by, labels=LABELS)
    for text in (plain(page(screener)), screener.describe()):
        assert any(label in text for label in LABELS.values())
        assert not re.search("albumin|ecog", text.replace(LABELS["albumin"], ""))


def test_bad_arguments_write_nothing(tmp_path):
    screener, path = calibrated(), tmp_path / "protocol.html"
    for arguments, keywords, message in [
        ((screener.select(PAST.X), path), {}, "takes a Screener"),
        ((sn.Screener(3), path), {}, "not calibrated"),
        ((screener, tmp_path / "protocol.docx"), {}, "ends in .html"),
        ((screener, path), {"n_enrolled": 0}, "n_enrolled"),
        ((screener, path), {"false_alarm": 5}, "false_alarm"),
    ]:
        with pytest.raises(sn.InputError, match=message):
            write_protocol(*arguments, **keywords)
    assert list(tmp_path.iterdir()) == []


def test_a_trial_of_one_patient(page):
    assert "To enrol 1 patient:" in plain(page(calibrated(), n_enrolled=1))


def test_the_page_in_a_browser(tmp_path):
    write_protocol(calibrated(0.15, rank_by=sn.Points(6), labels=LABELS), tmp_path / "protocol.html")
    with opened(tmp_path / "protocol.html") as (page, problems):
        assert LABELS["albumin"] in page.inner_text("table") and overflowing(page) == []
    assert problems == []


RULES = [None, sn.Points(6), sn.Score("albumin", True), sn.Criteria("albumin >= 3.8", "liver = 0", adjust=True)]


@pytest.mark.parametrize("rank_by", RULES, ids=repr)
def test_with_the_users_words_it_can_be_pasted_as_it_is(page, tmp_path, rank_by):
    labels = {
        "albumin": "Serum Albumin (g/dL)",
        "ecog": "ECOG status",
        "liver": "Liver metastases",
        "age": "Age (years)",
    }
    PAST.X.assign(os_time=PAST.y[0], os_flag=PAST.y[1]).to_csv(tmp_path / "export.csv", index=False)
    history = sn.read_history(tmp_path / "export.csv", time="os_time", event="os_flag")
    words = {"time_unit": "months", "event_name": "death", "time_origin": "the first dose", "labels": labels}
    sn.Screener(3, 0.15, rank_by=rank_by, **words).fit_calibrate(*history).save(tmp_path / "rule.zip")
    text = plain(page(sn.Screener.load(tmp_path / "rule.zip")))
    assert "Time is counted from the first dose." in text
    assert not re.search(r"\b(albumin|ecog|liver|age|ensemble)\b|export|os_|[<>!]=|\w=|--|if [01]\b|_|\[", text)


def test_what_the_rule_does_not_know_is_a_visible_blank(page):
    blanks = re.findall(r"<mark>\[To be completed: (.*?): _+\]</mark>", page(calibrated(labels={"age": "Age"})))
    assert blanks == ["the clinical name, and any unit, of albumin, ecog, liver", "from when time is counted"]
