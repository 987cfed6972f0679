"""A promise for other hospitals."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t as student

import screening_nb as sn
from screening_nb.calibration.fitting import cross_fit_models
from screening_nb.estimators.bounds import upper_band, upper_bound
from screening_nb.estimators.risk import Evidence, SelectedSets, Shift
from screening_nb.models.ensemble import Likelihood, _newton_step, fit_ridge
from screening_nb.simulation.running_example import Departures, Network

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
QUICK = {"survival_model": "additive", "censoring_model": "km"}
X, Y = Network(15).history(2400, np.random.default_rng(0))
LATER = Network(15).later(500, np.random.default_rng(1))


def made(X=X, y=Y, site="hospital", population=None, **keywords):
    return sn.Screener(3, 0.15, **QUICK | keywords).fit_calibrate(X, y, site=site, population=population)


def random_evidence(seed, n=900, n_sites=8):
    rng = np.random.default_rng(seed)
    site = rng.choice(n_sites, n, p=rng.dirichlet(np.full(n_sites, 4)))
    return Evidence(rng.random(n), 1.0 * (rng.random(n) < rng.uniform(0.02, 0.3, n_sites)[site]), site=site)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_variance_and_the_number_of_sites_match_a_plain_loop(weighted):
    evidence, rng = random_evidence(0), np.random.default_rng(1)
    weights = rng.uniform(0.3, 3, 900) if weighted else np.ones(900)
    if weighted:
        evidence = replace(evidence, shift=Shift(weights, np.zeros(900), rng.random(50), np.zeros(50)))
    sets = SelectedSets(evidence, np.array([0.0, 0.4, 0.8]))
    for place, threshold in enumerate(sets.thresholds):
        kept = evidence.scores >= threshold
        w, psi, site = weights[kept], evidence.pseudo_outcomes[kept], evidence.site[kept]
        rate, variance, squares = np.average(psi, weights=w), 0, 0
        for one in set(site):
            share = w[site == one].sum() / w.sum()
            variance += (np.sum((w * (psi - rate))[site == one]) / w.sum()) ** 2 / (1 - share)
            squares += share**2
        assert (sets.sites.variance[place], sets.sites.effective[place]) == pytest.approx((variance, 1 / squares))
        by_t = rate + student.ppf(0.9, 1 / squares - 1) * np.sqrt(variance)
        assert upper_bound(sets, "binomial", 0.1)[place] > by_t


@pytest.mark.parametrize("band", ["multiplier", "bonferroni"])
def test_the_band_holds_for_other_sites_where_the_band_by_patient_does_not(band):
    fails = []
    for seed in range(120):
        evidence = random_evidence(seed, 1500, 10)
        grid = np.linspace(0, 0.8, 9)
        both = SelectedSets(evidence, grid), SelectedSets(replace(evidence, site=None), grid)
        fails.append([(upper_band(sets, band, "binomial", 0.1) < 0.16).any() for sets in both])
    by_site, by_patient = np.mean(fails, axis=0)
    assert by_site <= 0.1 < by_patient


def test_two_newton_steps_find_the_fit_without_a_fold():
    rng = np.random.default_rng(0)
    design, fold = rng.normal(size=(600, 4)), rng.integers(5, size=600)
    observed = 1.0 * (rng.random(600) < 0.15 * np.exp(0.6 * design[:, 0] * (1 + (fold == 0))))[:, None]
    expected = np.full((600, 1), observed.mean())
    fit = fit_ridge(Likelihood(design, observed, expected), np.zeros(4, dtype=int), fold)
    others, coefficients = Likelihood(design[fold > 0], observed[fold > 0], expected[fold > 0]), np.zeros(4)
    for _ in range(30):
        coefficients = coefficients + _newton_step(others, coefficients, fit.penalties)[0]
    np.testing.assert_allclose(fit.left_out[fold == 0], design[fold == 0] @ coefficients, atol=1e-3)
    assert np.abs(design[fold == 0] @ (fit.coefficients - coefficients)).max() > 0.1


@pytest.mark.parametrize(("model", "folds"), [("ensemble", "auto"), ("forest", "auto"), ("cox", "auto"), ("cox", 3)])
def test_a_covariate_that_only_tells_the_site_earns_nothing(model, folds):
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(20), 60)
    marks, hazard = np.eye(20)[site] + rng.normal(0, 0.01, (1200, 20)), np.exp(rng.normal(size=20))[site]
    outcomes = replace(Y[:1200], time=rng.exponential(1 / hazard), event=np.ones(1200, dtype=bool))

    def skill(outcomes):
        curves = cross_fit_models(model, "km", marks, outcomes, folds, horizon=1.0)[1].survival
        return np.corrcoef(curves(np.arange(1200), np.array([1.0]))[:, 0], outcomes.time > 1)[0, 1]

    assert skill(replace(outcomes, site=site)) < 0.1 < 0.3 < skill(outcomes)


def test_a_split_keeps_sites_whole():
    screener = made(cross_fit=None, random_state=0)
    trained = set(screener._trained.sites)
    assert trained and screener.sites().n_patients.sum() == (~X.hospital.isin(trained)).sum()
    assert not trained & set(screener.sites().site)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"method": "uniform"},
        {"rank_by": sn.Criteria("albumin >= 4", "liver = 0")},
        {"rank_by": sn.Score("albumin", higher_is_safer=True)},
        {"rank_by": sn.Points(3)},
        {"dropout_ratio": 1.5},
        {"population": LATER},
    ],
    ids=lambda keywords: str(keywords)[:30],
)
def test_every_kind_of_rule_is_wary_of_sites_and_serves_new_ones(keywords, tmp_path):
    screener, plain = made(**keywords), made(X.drop(columns="hospital"), site=None, **keywords)
    assert screener.plan().rate_limit.iloc[-1] > plain.plan().rate_limit.iloc[-1]
    screener.save(tmp_path / "rule.zip")
    loaded = sn.Screener.load(tmp_path / "rule.zip")
    selection = loaded.select(LATER.assign(hospital="never seen"))
    assert selection.guaranteed and selection.n_selected and len(selection.withheld) < 5
    pd.testing.assert_frame_equal(loaded.sites(), screener.sites())


def test_competing_events_and_high_risk():
    X, y = Network(15, clinic=Departures(competing=0.1)).history(2400, np.random.default_rng(2))
    assert made(X, y).select(LATER).n_selected > 100
    high = sn.Screener(3, 0.75, target="high_risk", **QUICK).fit_calibrate(X, y, site="hospital")
    assert high.sites().rate.between(0.3, 1).all() and high.select(LATER).n_selected


def test_the_ways_of_giving_sites_and_the_order_of_rows_change_nothing():
    order, expected = np.random.default_rng(0).permutation(len(X)), made().select(LATER).scores
    for screener in (made(site=X.hospital), made(site=list(X.hospital)), made(X.iloc[order], Y[order])):
        np.testing.assert_allclose(screener.select(LATER).scores, expected)
        assert "hospital" not in screener.feature_names_in_


def test_the_table_is_each_sites_own_count_and_pools_the_small(tmp_path):
    X, y = Network(12, clinic=Departures(loss=1e-9)).history(2400, np.random.default_rng(3))
    X.loc[:6, "hospital"] = ["<b>Tiny</b>"] * 3 + ["Wee"] * 4
    X["hospital"] = X.hospital.replace("H01", "<script>")
    screener = made(X, y, rank_by=sn.Criteria("albumin >= 4"))
    table, chosen = screener.sites().set_index("site"), X.albumin >= 4
    rates = pd.Series(y.event_by(3))[chosen].groupby(X.hospital).mean()
    np.testing.assert_allclose(table.rate[:-1], rates[table.index[:-1]], atol=1e-4)
    assert table.n_sites.tolist() == [1] * 11 + [3] and table.n_selected.sum() == chosen.sum()
    lower, upper = table.attrs["new_site"]
    assert lower < rates.median() < upper
    screener.save(tmp_path / "rule.zip")
    with zipfile.ZipFile(tmp_path / "rule.zip") as archive:
        stored = json.dumps([archive.read(name).decode() for name in archive.namelist() if name.endswith(".json")])
    assert "H05" in stored or "H06" in stored
    assert "Tiny" not in stored and "Wee" not in stored
    sn.write_report(screener, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Range for one new site" in page and "<td><script>" not in page


@pytest.mark.parametrize("sizes", [[1], [1, 1], [1, 1, 1, 1], [30] + [1] * 14])
def test_too_few_effective_sites_get_no_guarantee(sizes):
    site = np.random.default_rng(0).choice(len(sizes), len(X), p=np.divide(sizes, sum(sizes)))
    selection = made(X.drop(columns="hospital"), site=site, survival_model="ensemble").select(LATER)
    assert not selection.guaranteed and "at least 5 effective sites" in selection.message


def test_two_steps_need_other_sites():
    first = (X.hospital < "H06").to_numpy()
    fitted = sn.Screener(3, 0.15, **QUICK).fit(X[first], Y[first], site="hospital")
    assert fitted.calibrate(X[~first], Y[~first], site="hospital").select(LATER).guaranteed
    fitted = sn.Screener(3, 0.15, **QUICK).fit(X[:800], Y[:800], site="hospital")
    selection = fitted.calibrate(X[800:], Y[800:], site="hospital").select(LATER)
    assert not selection.guaranteed and "cannot stand for new ones" in selection.message
    with pytest.raises(sn.InputError, match="Pass site to fit"):
        sn.Screener(3, **QUICK).fit(X[first], Y[first]).calibrate(X[~first], Y[~first], site="hospital")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "conformal"}, "conformal.*independent"),
        ({"bound": "bootstrap"}, "bootstrap.*site"),
        ({"bound": "delta"}, "delta.*site"),
        ({"site": "centre"}, "not a column.*hospital"),
        ({"site": ["a", "b"]}, "one label for each"),
        ({"site": X.hospital.where(X.index != 7)}, "missing for 1 .* 7"),
        ({"site": X.hospital[::-1]}, "another order"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(sn.InputError, match=message):
        made(**keywords)


def test_a_rule_without_sites_says_so():
    with pytest.raises(sn.InputError, match="without sites"):
        made(X.drop(columns="hospital"), site=None).sites()


def test_an_undeclared_site_gets_a_note():
    assert any("site='hospital'" in note for note in made(site=None).select(X).notes)
    assert not any("site=" in note for note in made().select(X).notes)
