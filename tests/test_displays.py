"""What Jupyter shows, and the words that reach a reviewer."""

import re
from html import unescape

import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter

import screening_nb as sn
from screening_nb.simulation.running_example import running_example

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
PAST, NEW = running_example(900), running_example(400, seed=1)
WORDS = {"event_name": "<script>death", "time_unit": "months", "labels": {"albumin": "<b>Albumin</b>"}}


def screener(**keywords):
    return sn.Screener(3, 0.2, survival_model="cox", censoring_model="km", **{**WORDS, **keywords})


def shown(thing):
    """The text of the HTML that IPython would send to the browser."""
    html = DisplayFormatter().format(thing)[0]["text/html"]
    assert html == thing._repr_html_() and "<table" in html and not re.search("<(script|b|style)>", html)
    return " ".join(unescape(re.sub("<[^>]*>", " ", html)).split())


@pytest.fixture(scope="module")
def scored():
    return screener(rank_by=sn.Score("albumin", higher_is_safer=True)).fit_calibrate(PAST.X, PAST.y)


def test_a_screener_at_each_stage_of_its_life(scored, tmp_path):
    assert "not calibrated" in shown(screener())
    assert shown(screener().fit(PAST.X, PAST.y)).startswith("This screener is fitted, but not calibrated")
    assert "No guarantee" in shown(screener(method="model").fit(PAST.X, PAST.y))
    assert shown(screener().set_params(alpha=0.001).fit_calibrate(PAST.X, PAST.y)).startswith("Nobody can be selected")
    scored.save(tmp_path / "rule.zip")
    text = shown(sn.Screener.load(tmp_path / "rule.zip"))
    assert text == shown(scored) and text.startswith("The rule selects about") and "<b>Albumin</b> >=" in text


@pytest.mark.parametrize(
    "change",
    [{"alpha": 0.3}, {"alpha": "ten"}, {"survival_model": "km"}, {"rank_by": np.ones(3)}, {"trust": 5}, {"labels": 5}],
    ids=str,
)
def test_changed_keywords_show_no_guarantee_and_raise_nothing(change):
    text = shown(screener().fit_calibrate(PAST.X, PAST.y).set_params(**change))
    assert text.startswith("This screener has no rule") and "Guarantee" not in text


def test_results_give_the_answer_first_and_the_caveats_once(scored):
    selection, result, status = scored.select(NEW.X), scored.validate(NEW.X, NEW.y), scored.monitor(NEW.y, 400)
    text = shown(selection)
    assert text.startswith(selection.headline) and f"{selection.selected.sum()} selected, " in text
    assert text.count("not a patient's own risk") == text.count("rests on simulation") == 1
    assert text.index("Guarantee") < text.index("rests on simulation")
    for outcome, figure in ((result, f"Eligible {selection.n_selected} of 400"), (status, "Enrolled 400 of 400")):
        text = shown(outcome)
        assert text.startswith(outcome.headline) and figure in text and text.endswith(outcome.caveats)
    assert "<b>Albumin</b> >=" in shown(result)


@pytest.mark.parametrize("albumin", [4.8, 2.2, 400])
def test_one_patient_is_not_plural(scored, albumin):
    X, y = NEW.X[:1].assign(albumin=albumin), ([5.0], [False])
    texts = [shown(scored.select(X)), shown(scored.validate(X, y)), shown(scored.monitor(y, 1))]
    assert not re.search(r"(?<![\d.])1 (\w+ )?(patients|are|were|include)\b|of them meets|who were", " ".join(texts))
    assert scored.select(X).explain().reason.iloc[0] in texts[0]


def test_a_users_own_words_are_left_alone(tmp_path):
    column, event = "family history", "breach of the promise"
    X = PAST.X.rename(columns={"liver": column, "ecog": "dose was withheld"})
    fitted = screener(event_name=event).fit_calibrate(X, PAST.y)
    selection = fitted.select(X[:50].assign(**{column: [7] + [0] * 49, "dose was withheld": [9] + [1] * 49}))
    reason = selection.withheld.iloc[0]
    assert (
        "dose was withheld is 9, which the development data do not have" in reason and "family history is 7" in reason
    )
    sn.write_report(fitted, tmp_path / "report.html", selection)
    for text in (unescape((tmp_path / "report.html").read_text(encoding="utf-8")), fitted.describe()):
        assert event in text and not re.search("breach of the guarantee|family development|dose got no", text)
