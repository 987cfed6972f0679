"""The report: what its sections say, and the page as a reader sees it."""

import re
from dataclasses import replace
from html import unescape
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from browser import opened, overflowing
from matplotlib.figure import Figure
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import cumulative_incidence_competing_risks, kaplan_meier_estimator

import screening_nb as sn
from screening_nb.core.errors import USES_FLAGS
from screening_nb.reports import report
from screening_nb.reports.html import NotebookError
from screening_nb.simulation.running_example import running_example

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.core.errors.ScreeningWarning")

HEADINGS = [
    "Assumptions and method",
    "Flow of patients",
    "Risk and yield",
    "Who is eligible",
    "Model and follow-up",
    "Files and settings",
]
TIPPING = "The estimated rate if patients lost before the horizon"
PAST, NEW = running_example(900), running_example(300, seed=1)
USUAL = {"survival_model": "cox", "censoring_model": "km", "time_unit": "months", "event_name": "death"}


def calibrated(alpha=0.2, X=PAST.X, y=PAST.y, population=None, **keywords):
    return sn.Screener(3, alpha, random_state=0, **{**USUAL, **keywords}).fit_calibrate(X, y, population=population)


@pytest.fixture(scope="module")
def screener():
    return calibrated()


def plain(html):
    return " ".join(unescape(re.sub("<[^>]*>", " ", html)).split())


@pytest.fixture
def written(tmp_path, monkeypatch):
    """The HTML of any result's page. Figures are built but not rendered."""
    monkeypatch.setattr(Figure, "savefig", lambda *arguments, **keywords: None)

    def html_of(result):
        sn.write_report(result, tmp_path / "page.html")
        return (tmp_path / "page.html").read_text(encoding="utf-8")

    return html_of


@pytest.fixture
def read(tmp_path, written):
    """The text of a rule's report, as a command writes it."""

    def text_of(screener, selection=None, follow_up=None, summary=None):
        path = tmp_path / "read.html"
        report.render_report(screener.calibrated_rule(), path, selection, follow_up=follow_up, summary=summary)
        text = plain(path.read_text(encoding="utf-8").partition("<main>")[2])
        assert not re.search(r"\b(nan|inf)\b|-0\.0%|(?<![\d,.<])\b1 (patients|rows|events|were)", text)
        assert not re.search(r"(?i)\bhistor|promis|withh[eo]ld|upper bound", text)
        return text

    return text_of


@pytest.mark.parametrize("case", ["selection", "nobody", "card"])
def test_the_page_in_a_browser(case, tmp_path):
    X, y = sn.load_example("gbsg2")
    column = "<img src=x onerror=alert(1)>_a_very_long_name_with_no_break $a_b$"
    X = X.rename(columns={"pnodes": column})
    alpha, rank_by = {"selection": (0.15, None), "nobody": (0.02, None), "card": (0.2, sn.Points(4))}[case]
    words = {"time_unit": "days", "event_name": "recurrence or death $^$ <script>"}
    screener = sn.Screener(730, alpha, survival_model="cox", censoring_model="km", rank_by=rank_by, **words)
    screener.fit_calibrate(X, y)
    cohort = X[::3].assign(age=[999, *X.age[::3][1:]]).rename(index={0: "<script>alert(2)</script>"})
    selection = screener.select(cohort) if case == "selection" else None
    sn.write_report(screener, tmp_path / "report.html", selection)

    with opened(tmp_path / "report.html") as (page, problems):
        page.click(".appendix > summary")
        text, headline = page.inner_text("main"), page.inner_text(".headline")
        assert page.inner_text("h1") == f"Who is at low risk of {words['event_name']} within 730 days?"
        more = ["What more development data would give"] * (case == "nobody")
        assert page.locator("h2").all_inner_texts() == page.locator("nav a").all_inner_texts()
        assert sorted(page.locator("h2").all_inner_texts()) == sorted([*HEADINGS, *more])
        assert column in text and page.locator("script").count() == 0 and TIPPING in text
        assert page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth > 0)") == [True] * (
            5 + len(more)
        )
        if case == "selection":
            assert headline == selection.headline and f"<script>alert(2)</script>\t{selection.withheld.iloc[0]}" in text
        elif case == "nobody":
            assert headline == "Nobody can be selected" and "Guarantee" not in text and "A plan for enrolling" in text
        else:
            card = screener.calibrated_rule().ranking.table()
            assert page.locator(".decision td").all_inner_texts() == list(map(str, card.to_numpy().ravel()))
        assert 4 <= len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) <= 9
        assert overflowing(page) == []
        assert min(page.eval_on_selector_all("img", "all => all.map(image => image.width)")) > 330
    assert problems == [] and [path.name for path in tmp_path.iterdir()] == ["report.html"]


def test_a_saved_rule_gives_the_same_report_and_its_figures_are_the_plans(screener, read, tmp_path):
    screener.save(tmp_path / "rule.zip")
    text, loaded = read(screener), read(sn.Screener.load(tmp_path / "rule.zip"))
    assert text.partition("Written")[0] == loaded.partition("Written")[0]
    own = screener.plan().query("chosen").iloc[0]
    assert f"{own.share:.0%} of patients in the development data would be eligible {own.rate:.1%} estimated" in text
    assert f"{screener.tipping_point():.1f} times the hazard" in text and "missing:" not in text


def test_a_row_of_the_plan_can_be_adopted_as_the_page_says():
    row = calibrated(0.01).plan().iloc[8]
    adopted = calibrated(row.rate_limit + 1e-6, method="uniform").plan().query("chosen").iloc[0]
    assert adopted.share >= row.share


def test_the_held_out_check_gives_the_interval_and_labels_the_extremes(screener, read):
    selection = screener.select(NEW.X)
    found, text = selection.evaluate(NEW.y), read(screener, selection, NEW.outcomes)
    assert "interval {event_rate_ci_lower:.1%} to {event_rate_ci_upper:.1%})".format(**found) in text
    assert f"not a confidence interval, are {found['event_rate_lower']:.1%} if none" in text
    assert "The held-out patients, who played no part" in text
    sooner = replace(NEW.outcomes, time=NEW.outcomes.time / 4)
    assert "do not rely on this rule" in read(screener, selection, sooner) and "do not rely" not in text


def test_every_row_is_accounted_for(screener, read):
    cohort = NEW.X.assign(albumin=np.where(np.arange(300) < 12, 400, NEW.X.albumin))
    selection = screener.select(cohort)
    summary = {"flow": {"cohort_read": 340, "cohort_filtered": 40}, "warnings": ["From the reader."]}
    text, chosen = read(screener, selection, summary=summary), selection.n_selected
    flow = f"340 rows read 40 filtered out 300 screened 12 with no decision: not covered by the rule {288 - chosen} not"
    assert flow in text and f"Eligible (n = {chosen}) Not eligible (n = {288 - chosen})" in text
    assert all(f" {row} {reason}" in text for row, reason in selection.withheld.items())
    assert "From the reader." in text
    lower, median, upper = cohort.age[selection.selected].quantile([0.25, 0.5, 0.75]).round(1)
    assert f"age {median:g} ({lower:g} to {upper:g})" in text


@pytest.mark.parametrize("albumin", [4.8, 2.6, 400])
def test_one_patient(screener, read, albumin):
    selection = screener.select(NEW.X[:1].assign(albumin=albumin))
    text = read(screener, selection)
    assert selection.headline in text and "new patients at baseline" not in text and TIPPING in text


@pytest.mark.parametrize("cause", ["cohort", "history"])
def test_a_void_promise_leads_with_its_cause(screener, read, cause):
    if cause == "cohort":
        selection = screener.select(NEW.X.assign(albumin=[400, *NEW.X.albumin[1:]]), withhold=False)
    else:
        screener, selection = calibrated(X=PAST.X.assign(months_on_study=PAST.outcomes.time)), None
    first = selection.warnings[0] if selection else screener.calibrated_rule().standing[0].text
    text = read(screener, selection)
    assert text.partition("months? ")[2].startswith(first[:40]) and "Guarantee" not in text
    assert "% confidence the true rate" not in text
    assert "upper confidence limit" not in text.partition("Risk and yield")[0]


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"method": "pointwise"}, "No guarantee: the threshold was the best of many"),
        ({"method": "model"}, "No guarantee: the uncalibrated model"),
        ({"method": "conformal"}, "The new patients' conformal p-values"),
        ({"target": "high_risk", "alpha": 0.75}, "estimated share without death within 3 months"),
        ({"rank_by": sn.Score("albumin", higher_is_safer=True)}, "Share eligible albumin Rate"),
        ({"rank_by": sn.Criteria("albumin >= 3.6", "ecog <= 1")}, "Without ecog <= 1"),
        ({"rank_by": sn.Criteria("age <= 70"), "alpha": 0.1}, "The criteria that were tested"),
        ({"rank_by": sn.Criteria("age <= 60", "age >= 70")}, "No patient of the development data meets"),
        ({"dropout_ratio": 2}, "allow for a drop-out ratio of 2"),
        ({"survival_model": CoxPHSurvivalAnalysis()}, "used only to fit the models"),
        ({"X": PAST.X.to_numpy(), "time_unit": None, "event_name": None}, "low risk of the event by time 3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_kind_of_rule(read, keywords, expected):
    screener = calibrated(**keywords)
    text = read(screener, screener.select(NEW.X.to_numpy() if "X" in keywords else NEW.X))
    assert expected in text and TIPPING in text
    assert ("Guarantee" in text) == ("Guarantee" in screener.describe())


def test_competing_events(read):
    def with_competing(clinic):
        return *clinic.y, ~clinic.outcomes.event & (np.arange(len(clinic.X)) % 2 == 0)

    screener, (time, event, competing) = calibrated(y=with_competing(PAST), cross_fit=None), with_competing(NEW)
    rate, text = screener.calibrated_rule().portrait.selected.competing_rate.value, read(screener)
    assert f"{rate:.1%} of the eligible have a competing event first" in text and "Aalen-Johansen" in text

    selection = screener.select(NEW.X)
    ax, rows = sn.plot_survival(selection, (time, event, competing), Figure().add_subplot()), selection.selected
    _, incidence = cumulative_incidence_competing_risks((event + 2 * competing)[rows], time[rows])
    assert ax.get_ylabel() == "Cumulative incidence of\ndeath"
    assert np.unique(ax.lines[0].get_ydata()) == pytest.approx(np.union1d(incidence[1], [0]))


def test_another_population(read):
    screener = calibrated(population=running_example(1500, seed=2).X.query("ecog > 0 or age > 64"))
    reweighting, text = screener.calibrated_rule().reweighting, read(screener)
    assert f"Effective sample size 900 before, {reweighting.effective_size:,.0f} after" in text
    assert "ecog {:+z.2f} {:+z.2f}".format(*reweighting.balance.loc["ecog"]) in text and "not reweighted" in text


@pytest.mark.parametrize("name", ["cox-ltt", "cox-nobody", "cox-tuned-shift", "cox-model"])
def test_a_format_1_rule_says_what_is_missing(read, name):
    text = read(sn.Screener.load(Path(__file__).parent / "fixtures" / "0.1.0" / f"{name}.zip"))
    assert "The tipping point is missing: the rule was saved by an earlier release" in text
    assert "A plan for enrolling" in text and "raised no warning" not in text


def test_a_model_that_was_never_calibrated(read):
    screener = sn.Screener(3, 0.2, method="model", survival_model="cox", censoring_model="km").fit(PAST.X, PAST.y)
    assert "are missing: the rule was made without calibration patients" in read(screener, screener.select(NEW.X))


def test_bad_arguments_and_a_failed_section_write_nothing(screener, tmp_path, monkeypatch):
    path, selection = tmp_path / "report.html", screener.select(NEW.X)
    for arguments, message in [
        ((selection, path), "takes a Screener first"),
        ((screener, selection), "path must be"),
        ((screener, tmp_path), "ends in .html"),
        ((screener, tmp_path / "rule.zip"), "ends in .html"),
        ((screener, path, NEW.X), "result of screener.select"),
        ((calibrated(0.25), path, selection), "another rule"),
        ((sn.Screener(3), path), "alibrate"),
    ]:
        with pytest.raises(sn.InputError, match=message):
            sn.write_report(*arguments)
    path.write_text("earlier")
    monkeypatch.setattr(report, "flow_section", lambda contents: 1 / 0)
    with pytest.raises(NotebookError, match="ZeroDivisionError"):
        sn.write_report(screener, path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def test_the_survival_plot_has_scikit_survivals_band_and_the_numbers_at_risk(screener):
    selection = screener.select(NEW.X)
    ax, chosen = sn.plot_survival(selection, NEW.y), NEW.outcomes[selection.selected]
    steps, _, limits = kaplan_meier_estimator(chosen.event, chosen.time, conf_type="log-log")
    corners = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert all(np.isclose(corners, limit).any() for limit in limits[:, steps <= 3][:, -1])
    texts, ticks = [text.get_text() for text in ax.texts], ax.get_xticks()
    assert texts[2 : 2 + len(ticks)] == [str(np.sum(chosen.time >= tick)) for tick in ticks]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (months)", "Free of death")
    plt.close(ax.figure)


@pytest.mark.parametrize("event_name", ["$\\frac$ of 5%", "再発"])
def test_plots_draw_any_words_and_leave_out_the_withheld(event_name):
    cohort = pd.concat([NEW.X[:-1], NEW.X[-1:].assign(albumin=400)])
    selection = calibrated(method="conformal", event_name=event_name).select(cohort)
    figure = Figure()
    first, second, third = figure.subplots(3)
    sn.plot_risk_yield(selection, first)
    sn.plot_survival(selection, NEW.y, second)
    p_values, line = (drawn.get_ydata() for drawn in sn.plot_pvalues(selection, third).lines)
    figure.draw_without_rendering()
    assert len(p_values) == 299 and np.flatnonzero(p_values <= line)[-1] + 1 == selection.n_selected


def test_the_rule_has_one_upper_limit_and_no_screening_needs_no_extra_patient(read):
    screener = calibrated(0.15)
    text, audit = read(screener), screener.calibrated_rule().audit
    stated = re.search(r"upper confidence limit ([\d.]+%)", text)[1]
    assert re.search(r"this rule ≤ \S+ \S+ \((\S+)\)", text)[1] == stated != f"{audit.band[audit.chosen]:.1%}"
    assert "120 (120)" in text and "120 (121)" not in text and "other methods" not in text
    assert f"own predicted risk is as high as {1 - screener.select(NEW.X).threshold:.2%}" in text


@pytest.mark.parametrize(
    "rank_by", [None, sn.Points(4), sn.Score("albumin", True), sn.Criteria("albumin >= 3.6", "ecog <= 1")], ids=repr
)
def test_labels_show_in_every_table(read, rank_by):
    population = running_example(1500, seed=2).X if rank_by is None else None
    screener = calibrated(rank_by=rank_by, population=population, labels={"albumin": "<i>Protein</i>", "ecog": "PS"})
    text = read(screener, screener.select(NEW.X.assign(albumin=[400, *NEW.X.albumin[1:]])))
    page, _, record = text.rpartition("Files and settings")
    assert "<i>Protein</i> is 400" in page and not re.search("albumin|ecog", page)
    assert "<i>Protein</i> [albumin]" in record


def test_a_report_of_four_criteria_is_short_and_answers_on_the_first_screen(tmp_path):
    criteria = sn.Criteria("pnodes <= 3", "tsize <= 30", "progrec >= 20", "age >= 40")
    sn.write_report(
        sn.Screener(730, 0.2, rank_by=criteria).fit_calibrate(*sn.load_example("gbsg2")), tmp_path / "r.html"
    )
    with opened(tmp_path / "r.html") as (page, _):
        box = page.locator(".tiles").first.bounding_box()
        assert len(page.inner_text("main").split()) < 1200 and box["y"] + box["height"] < 720


def test_differences_are_one_table_and_notes_are_no_warnings(screener, tmp_path):
    for shift, kind in ((1, "details.note"), (-1, ".caution")):
        cohort = NEW.X.assign(albumin=(NEW.X.albumin + 0.4 * shift).round(1), age=NEW.X.age - 6 * shift)
        sn.write_report(screener, tmp_path / "r.html", screener.select(cohort))
        with opened(tmp_path / "r.html") as (page, _):
            assert page.locator(f"{kind} table").count() == 1 and "age" in page.text_content(f"{kind} table")
            assert (page.locator(".caution").count() == 0) == (shift == 1)


def test_the_held_out_check_gives_the_validations_verdict(screener, read):
    assert screener.validate(NEW.X, NEW.y).headline in read(screener, screener.select(NEW.X), NEW.outcomes)


def titles(html):
    return [unescape(text) for text in re.findall("<(?:title|h1)>(.*?)</", html)]


def table_rows(html):
    return [[plain(cell) for cell in re.findall("<td.*?</td>", row)] for row in re.findall("<tr.*?</tr>", html)]


def with_cancers(clinic):
    return clinic.X.assign(cancer=np.resize(["lung", "lung", "melanoma"], len(clinic.X)))


@pytest.fixture(scope="module")
def baskets():
    rules = {"card": sn.Points(3), "criteria": sn.Criteria("albumin >= 3.4")}
    return sn.compare(rules, with_cancers(PAST), PAST.y, horizons=3, alphas=0.6, within="cancer", **USUAL)


@pytest.mark.parametrize("rule", ["card", "criteria"])
def test_every_page_of_a_basket_names_it(baskets, written, rule):
    one, X = baskets[baskets.table.query("rule == @rule and group == 'melanoma'").index[0]], with_cancers(NEW)
    for result in (one, one.validate(X, NEW.y), one.monitor(NEW.y, X=X)):
        html = written(result)
        assert ["melanoma" in title for title in titles(html)] == [True, True] and "Every patient" not in html
    assert re.search("The rule. Among patients whose cancer is melanoma, .*eligible", plain(written(one)))


def test_a_comparison_names_its_patients_and_counts_each_basket(baskets, written):
    html = written(baskets)
    assert all("for each cancer" in title for title in titles(html))
    assert [row[1] for row in table_rows(html)[1:5]] == ["600", "300", "600", "300"]
    women = sn.compare({"model": None}, PAST.X.assign(sex="female"), PAST.y, horizons=3, alphas=0.2, **USUAL)
    assert all("whose sex is female" in title for title in titles(written(women)))


def test_a_comparison_says_how_to_save_a_row_and_that_works(baskets, written, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = plain(written(baskets))
    row = int(re.search(r"result\[(\d+)\]\.save\('rule.zip'\)", text)[1])
    baskets[row].save("rule.zip")
    assert sn.Screener.load("rule.zip").select(with_cancers(NEW)).n_selected and "--save" not in text
    token = USES_FLAGS.set(True)
    try:
        text = plain(written(baskets))
    finally:
        USES_FLAGS.reset(token)
    assert f"--save {row}" in text and "result[" not in text


def test_a_subgroup_that_is_clearly_over_the_limit_stands_on_a_comparisons_page(written):
    rules = {"age": sn.Score("age")}
    result = sn.compare(rules, PAST.X, PAST.y, horizons=3, alphas=0.35, subgroups=["albumin < 3.2"], **USUAL)
    over = re.search(r"Clearly over the limit.*?albumin < 3.2 \([\d.]+%\)", plain(written(result[0])))[0]
    assert f"Row 0. age. {over}" in plain(written(result).partition("<nav>")[0])


def test_a_recalibrated_rule_gives_both_cut_offs_at_the_top(written):
    first, later = calibrated(rank_by=sn.Score("albumin", True)), running_example(1500, seed=3)
    second = first.recalibrate(later.X, (later.outcomes.time * 0.8, later.outcomes.event))
    before, now = (one.select(NEW.X).threshold for one in (first, second))
    top = plain(written(second).partition("<main>")[2].partition("Guarantee")[0])
    assert before != now and re.search(rf"recalibrated.*Before\..*>= {before:g}\..*Now\..*>= {now:g}\.", top)
    assert "ecalibrated" not in written(first)


def test_the_plan_is_for_the_planned_size(screener, read):
    assert "enrolling 120 patients" in read(screener) and "enrolling 7 patients" in read(calibrated(n_enrolled=7))


def test_moved_criteria_show_limits_at_one_level_only(written):
    moved = calibrated(0.17, rank_by=sn.Criteria("albumin >= 3.6", "ecog <= 1", adjust=True))
    rows = {row[0]: row for row in table_rows(written(moved)) if row}
    rule, own = moved.calibrated_rule(), rows["Rate (upper limit)"][2]
    assert own.endswith(f"({rule.adjustment.upper[rule.adjustment.chosen]:.1%})") and rows["All the criteria"][2] == own
    others = [row[2] for name, row in rows.items() if name.startswith(("Without", "No screening", "The model"))]
    assert len(others) == 4 and not any("(" in rate for rate in others)


def test_a_look_that_cannot_tell_shows_no_count(screener, written):
    time, event = NEW.outcomes.time[:60], NEW.outcomes.event[:60]
    sound, in_days = (screener.monitor((time * unit, event), site=np.arange(60) % 3) for unit in (1, 30.4))
    assert sound.alarm is not None and in_days.alarm is None
    for sign in ("tiles'>", "<img", "By site", "pending"):
        assert sign in written(sound) and sign not in written(in_days).partition("<main>")[2]
    assert in_days.obstacle in plain(written(in_days))


def test_the_plots_take_a_screener(screener):
    def axes():
        return Figure().add_subplot()

    selection = screener.select(PAST.X)
    own, of_selection = (sn.plot_risk_yield(one, axes()).lines[0].get_xydata() for one in (screener, selection))
    assert np.array_equal(own, of_selection)
    months, free = sn.plot_survival(screener, ax=axes()).lines[0].get_data()
    assert 1 - np.interp(3, months, free) == pytest.approx(selection.evaluate(PAST.y)["event_rate"], abs=0.02)
    for plot, arguments, message in [
        (sn.plot_survival, (selection,), "its follow-up"),
        (sn.plot_survival, (screener, PAST.y), "its selection"),
        (sn.plot_pvalues, (screener,), "no p-values"),
        (sn.plot_pvalues, (calibrated(method="conformal"),), "of a cohort"),
        (sn.plot_risk_yield, (PAST.X,), "not a DataFrame"),
    ]:
        with pytest.raises(sn.InputError, match=message):
            plot(*arguments)


def test_the_sessions_matplotlib_settings_neither_reach_the_page_nor_change(screener, tmp_path):
    status = screener.monitor((NEW.outcomes.time[:60], NEW.outcomes.event[:60]))

    def image():
        sn.write_report(status, tmp_path / "r.html")
        return re.search('src="(data:image.*?)"', (tmp_path / "r.html").read_text(encoding="utf-8"))[1]

    usual = image()
    with mpl.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        is_same = image() == usual  # a diff of two images would take minutes
        assert is_same and mpl.rcParams["axes.facecolor"] == "black"
