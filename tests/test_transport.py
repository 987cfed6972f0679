"""A cohort that differs: a harmless one keeps the promise with a note; a harmful one, or a slip, loses it."""

from functools import cache

import numpy as np
import pytest
from conftest import patients as released_patients
from released import FOLDER

import screening_nb as sn
from screening_nb.calibration.descriptives import read_covariate
from screening_nb.calibration.new_cohorts import expected_rise, in_group
from screening_nb.checks.shift import DIFFERS
from screening_nb.simulation.running_example import Departures

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")

CLINIC, COX = Departures(), {"survival_model": "cox", "censoring_model": "cox"}
RULES = {
    "model": {},
    "uniform": {"method": "uniform"},
    "criteria": {"rank_by": sn.Criteria("albumin >= 4.1", "ecog <= 1")},
    "score": {"rank_by": sn.Score("albumin", True)},
    "card": {"rank_by": sn.Points(4)},
    "conformal": {"method": "conformal"},
    "high risk": {"target": "high_risk", "alpha": 0.65},
}
FIXED = ["model", "uniform", "criteria", "score", "card"]


def patients(n, seed, shift=0.0):
    """The clinic's patients, with further columns that have no bearing on the outcome."""
    rng = np.random.default_rng(seed)
    return (
        Departures(shift=shift)
        .covariates(n, rng, new=True)
        .assign(
            weight=rng.normal(75, 14, n).round(),
            pulse=rng.normal(83, 14, n).round(),
            cd4=rng.lognormal(5.5, 0.6, n).round(),
            marker=np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n)),
            stage=rng.choice(["I", "II", "III", "IV"], n, p=[0.2, 0.4, 0.3, 0.1]),
            smoker=rng.random(n) < 0.3,
            enzyme=rng.lognormal(size=n),
        )
    )


PAST, NEW = patients(3000, 0), patients(1500, 1)
Y = CLINIC.follow(PAST, np.random.default_rng(2))


@cache
def rule(kind):
    return sn.Screener(3, **{"alpha": 0.12, **COX, **RULES[kind]}).fit_calibrate(PAST, Y)


def noted(selection):
    return [note for note in selection.notes if note.startswith(DIFFERS)]


def true_rate(cohort, selection):
    return CLINIC.risk(cohort)[selection.selected].mean()


@pytest.mark.parametrize("kind", RULES)
def test_a_like_cohort_gets_no_note_and_one_that_differs_in_what_does_not_matter_keeps_the_promise(kind):
    like, lighter = rule(kind).select(NEW), rule(kind).select(NEW[NEW.weight < 82])
    assert like.guaranteed and like.n_selected > 100 and not noted(like)
    assert lighter.guaranteed and not lighter.warnings and "'weight'" in noted(lighter)[0]


@pytest.mark.parametrize("kind", FIXED)
def test_fitter_patients_keep_the_promise_with_a_note(kind):
    for cohort in (patients(1500, 3, shift=-0.7), NEW[NEW.ecog < 2], NEW[NEW.liver == 0], NEW[NEW.albumin > 3.5]):
        selection = rule(kind).select(cohort)
        assert true_rate(cohort, selection) < 0.12 and selection.guaranteed and not selection.warnings
        assert "same risk at the same covariates" in noted(selection)[0] and noted(selection)[0] in repr(selection)


@pytest.mark.parametrize("kind", ["criteria", "score"])
def test_the_selected_are_sicker_in_a_column_that_the_rule_does_not_read(kind):
    pool = patients(6000, 4)
    cohort = pool[(pool.liver == 1) | (pool.index % 5 == 0)]
    selection = rule(kind).select(cohort)
    assert true_rate(cohort, selection) > 1.2 * true_rate(NEW, rule(kind).select(NEW))
    assert not selection.guaranteed and "'liver'" in selection.message and "points higher" in selection.message


@pytest.mark.parametrize("kind", ["model", "uniform", "score", "card"])
def test_sicker_patients_lose_the_promise_and_nobodys_decision_changes(kind):
    cohort = patients(3000, 5, shift=1.3)
    selection = rule(kind).select(cohort)
    assert not selection.guaranteed and "population=" in selection.message and not noted(selection)
    assert selection.selected[:4].tolist() == rule(kind).select(cohort[:4]).selected.tolist()


@pytest.mark.parametrize(("kind", "shift", "sign"), [("model", 1.3, -1), ("high risk", -0.8, 1)])
def test_the_rise_is_the_difference_of_mean_predicted_risks(kind, shift, sign):
    screener = sn.Screener(3, **{"alpha": 0.12, **COX, **RULES[kind]})
    screener.fit(NEW, CLINIC.follow(NEW, np.random.default_rng(3))).calibrate(PAST, Y)
    cohort = patients(6000, 5, shift)
    before, after = screener.select(PAST), screener.select(cohort)
    plain = sign * (after.scores[after.selected].mean() - before.scores[before.selected].mean())
    found = expected_rise(screener.calibrated_rule(), cohort, after.selected, after.scores, [])
    assert plain > 0.01 and found == pytest.approx(plain, abs=0.002)


def test_the_conformal_method_lowers_its_cut_off_for_a_fitter_cohort_and_that_is_seen():
    cohort, screener = patients(3000, 3, shift=-0.5), rule("conformal")
    like, fitter = screener.select(NEW), screener.select(cohort)
    found = expected_rise(screener.calibrated_rule(), cohort, fitter.selected, fitter.scores, [])
    assert fitter.threshold < like.threshold
    assert found == pytest.approx(max(true_rate(cohort, fitter) - true_rate(NEW, like), 0), abs=0.006)


def test_a_rule_that_selects_nobody_says_why_and_notes_the_difference():
    selection = sn.Screener(3, 0.01, **COX).fit_calibrate(PAST, Y).select(NEW[NEW.weight < 82])
    assert selection.message.startswith("Nobody was selected") and "'weight'" in noted(selection)[0]


SLIPS = {
    "pounds": ("weight", lambda X: X.assign(weight=X.weight * 2.2)),
    "pounds for a fifth": ("weight", lambda X: X.assign(weight=X.weight * np.where(X.index % 5, 1, 2.2))),
    "pounds for a dozen": ("weight", lambda X: X[:12].assign(weight=X.weight * 1.5)),
    "tens": ("cd4", lambda X: X.assign(cd4=X.cd4 / 10)),
    "a factor in a skewed column": ("enzyme", lambda X: X.assign(enzyme=X.enzyme / 2)),
    "an offset in a skewed column": ("enzyme", lambda X: X.assign(enzyme=X.enzyme + 1)),
    "another assay": ("albumin", lambda X: X.assign(albumin=X.albumin * 1.1)),
    "a doubled spread": ("albumin", lambda X: X.assign(albumin=3.8 + 2 * (X.albumin - 3.8))),
    "an offset": ("marker", lambda X: X.assign(marker=X.marker + 1)),
    "a default value": ("weight", lambda X: X.assign(weight=70)),
    "a flag turned round": ("liver", lambda X: X.assign(liver=1 - X.liver)),
    "a boolean turned round": ("smoker", lambda X: X.assign(smoker=~X.smoker)),
    "a reversed scale": ("ecog", lambda X: X.assign(ecog=2 - X.ecog)),
    "codes from one": ("ecog", lambda X: X.assign(ecog=X.ecog + 1)),
    "merged codes": ("ecog", lambda X: X.assign(ecog=X.ecog.clip(upper=1))),
    "merged labels": ("stage", lambda X: X.assign(stage=X.stage.replace("I", "IV"))),
    "exchanged labels": ("stage", lambda X: X.assign(stage=X.stage.replace({"II": "IV", "IV": "II"}))),
    "a failed join": ("marker", lambda X: X.assign(marker=X.marker.mask(X.index % 3 == 0))),
    "swapped columns": ("weight", lambda X: X.assign(weight=X.pulse, pulse=X.weight)),
    "a lost filter": ("age", lambda X: X.assign(age=X.age - 25 * (X.index % 3 == 0))),
    "one rare kind": ("stage", lambda X: X[X.stage == "IV"]),
}


@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.parametrize("kind", ["model", "criteria", "card"])
def test_a_slip_voids_the_promise_where_the_rule_reads_it_and_is_else_judged_by_its_consequence(kind, slip):
    column, spoil = SLIPS[slip]
    selection = rule(kind).select(spoil(NEW))
    if column in rule(kind).calibrated_rule().covariates.needed:
        assert not selection.guaranteed and repr(column) in " ".join(selection.warnings) and not noted(selection)
    else:
        said = " ".join([*selection.warnings, *noted(selection)])
        assert repr(column) in said and ("All columns considered" in said or "cannot be judged" in said)


@pytest.mark.parametrize("shares", [(0.5, 0.12, 0.28, 0.1), (0.1, 0.12, 0.28, 0.5), (0.2, 0.1, 0.1, 0.6)], ids=str)
def test_another_mix_of_names_is_no_slip_but_one_of_codes_is(shares):
    for labels, is_slip in ((["Lung", "Melanoma", "RCC", "Bladder"], False), (["A", "B", "C", "D"], True)):
        rng = np.random.default_rng(0)
        past = PAST.assign(kind=rng.choice(labels, len(PAST), p=(0.5, 0.28, 0.12, 0.1)))
        screener = sn.Screener(3, 0.12, **COX).fit_calibrate(past, Y)
        selection = screener.select(NEW.assign(kind=rng.choice(labels, len(NEW), p=shares)))
        assert ("as if" in " ".join(selection.warnings)) == is_slip


def test_a_node_positive_trial_after_a_registry_is_judged_by_its_consequence():
    pytest.importorskip("SurvSet")
    (registry, y), (trial, _) = sn.load_example("rotterdam"), sn.load_example("gbsg2")
    registry = registry[["age", "nodes", "progesterone"]]
    trial = trial[["age", "pnodes", "progrec"]].set_axis(list(registry), axis=1)
    screener = sn.Screener(36, 0.15, **COX).fit_calibrate(registry, y)
    for cohort in (trial, registry[registry.nodes > 0], registry[registry.age >= 70]):
        selection = screener.select(cohort)
        said = " ".join([*selection.warnings, *selection.notes])
        assert DIFFERS in said and "another unit" not in said
    assert "another unit" in " ".join(screener.select(trial.assign(age=trial.age / 2 + 10)).warnings)


def test_a_respelled_label_voids_the_promise():
    selection = rule("model").select(NEW.assign(stage=NEW.stage.replace("III", "3")))
    assert not selection.guaranteed and "not covered" in selection.message


def test_trusting_a_slip_does_not_excuse_sicker_patients():
    screener = sn.Screener(3, 0.12, trust=["weight"], **COX).fit_calibrate(PAST, Y)
    assert screener.select(NEW.assign(weight=70)).guaranteed
    assert not screener.select(patients(3000, 5, shift=1.3).assign(weight=70)).guaranteed


def test_what_cannot_be_judged_gets_no_promise():
    own = ["albumin", "ecog"]
    assert rule("criteria").select(patients(1500, 3, shift=-0.7)[own]).guaranteed
    lacking = rule("criteria").select(patients(1500, 3, shift=0.7)[own])
    assert not lacking.guaranteed and "cannot be judged" in lacking.message and "'liver'" in lacking.message

    few = rule("criteria").select(NEW[(NEW.albumin < 4.1) | (NEW.index < 10)])
    assert not few.guaranteed and "too few are selected" in few.message

    lighter = NEW[NEW.weight < 82]
    reweighted = sn.Screener(3, 0.14, **COX, **RULES["criteria"]).fit_calibrate(PAST, Y, population=NEW)
    assert reweighted.select(NEW).guaranteed and "cannot be judged" in reweighted.select(lighter).message


def test_an_array_and_a_cohort_larger_than_the_sample():
    numbers = ["albumin", "ecog", "liver", "age"]
    screener = sn.Screener(3, 0.12, **COX).fit_calibrate(PAST[numbers].to_numpy(), Y)
    for shift, kept in ((-0.7, True), (1.3, False)):
        assert screener.select(patients(25_000, 6, shift)[numbers].to_numpy()).guaranteed == kept


@pytest.mark.parametrize(
    "name",
    [
        *(f"0.1.0/{name}" for name in ("cox-ltt", "cox-ltt-cross-fit", "forest-uniform")),
        *(f"0.2.0/{name}" for name in ("ensemble", "competing", "population-dropout", "criteria", "score", "points")),
    ],
)
def test_a_stored_rule_of_an_earlier_release_judges_by_consequence(name):
    screener, X = sn.Screener.load(FOLDER.with_name(name[:5]) / f"{name[6:]}.zip"), released_patients(1500, 77)[0]
    younger = screener.select(X[X.age < 63])
    assert younger.guaranteed and "'age'" in noted(younger)[0]
    assert not screener.select(X[X.age > 60]).guaranteed and not screener.select(X.assign(age=X.age - 14)).guaranteed


@pytest.mark.parametrize("column", ["albumin", "ecog", "marker", "stage", "smoker", "large"])
def test_a_subgroups_label_gives_back_its_patients(column):
    values = PAST.assign(large=PAST.cd4 * 1000)[column]
    grouping = read_covariate(column, values).groups(3)
    for place, label in [*enumerate(grouping.labels), (-1, "Missing")]:
        assert in_group(values, label).tolist() == (grouping.codes == place).tolist()
