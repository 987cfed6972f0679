"""A column that a card keeps only as a covered range is, at later steps, the kind of column that it was at first."""

import pytest
from bs4 import BeautifulSoup

import screening_nb as sn
from screening_nb.commands.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")


@pytest.fixture(scope="module")
def card(history):
    screener = sn.Screener(90, 0.5, rank_by=sn.Points(4), survival_model="cox", censoring_model="km")
    rule = screener.fit_calibrate(*history).calibrated_rule()
    assert {"age", "stage"} <= set(rule.coverage.context_columns)
    return screener


def rows_of(page):
    return {row.get_text(" ") for row in BeautifulSoup(page.read_text(encoding="utf-8"), "html.parser").find_all("tr")}


@pytest.mark.parametrize(
    "changed",
    [
        lambda X: X.assign(age=X.age.astype(str)),
        lambda X: X.assign(age=["old", *X.age[1:]]),
        lambda X: X.drop(columns="stage"),
    ],
    ids=["numbers as text", "a word among numbers", "labels absent"],
)
def test_a_recalibrated_card_knows_numbers_from_labels(card, others, changed, tmp_path):
    X, y = others
    child = card.recalibrate(changed(X), y)
    assert child.calibrated_rule().covariates.labelled == ("stage",)
    sn.write_calculator(child, tmp_path / "calculator.html")


def test_the_commands_describe_it_as_python_does(card, others, tmp_path, monkeypatch):
    X, (time, event) = others
    monkeypatch.chdir(tmp_path)
    card.save("rule.zip")
    X.assign(time=time, event=1 * event).to_csv("later.csv", index_label="id")
    for step in ("validate", "recalibrate"):
        assert main([step, "rule.zip", "later.csv", "--time", "time", "--event", "event", "--out", step]) == 0
    assert sn.Screener.load("recalibrate/rule.zip").calibrated_rule().covariates.labelled == ("stage",)

    sn.write_report(card.validate(X, (time, event)), "python.html")
    ages = {row for row in rows_of(tmp_path / "python.html") if row.startswith("age ")}
    assert ages and ages <= rows_of(tmp_path / "validate/report.html")
