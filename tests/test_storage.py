import json
from io import BytesIO
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
from sksurv.linear_model import CoxPHSurvivalAnalysis

import screening_nb as sn

FIXTURES = Path(__file__).with_name("fixtures")
pytestmark = pytest.mark.filterwarnings("ignore:The rule file holds")


def calibrated(history, **options):
    options = {"survival_model": "cox", "censoring_model": "km", "random_state": 0, **options}
    return sn.Screener(90, **options).fit_calibrate(*history)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rule.zip"


@pytest.mark.parametrize(
    "options",
    [
        *({"survival_model": name} for name in ("ensemble", "additive", "forest", "boosting", "km")),
        {"cross_fit": None, "time_unit": "days", "event_name": "relapse", "trust": ("age",), "dropout_ratio": 2},
        {"rank_by": sn.Criteria("age < 55", "stage in I, II")},
        {"rank_by": sn.Score("age")},
        {"rank_by": sn.Points(3)},
        {"cross_fit": np.int64(3), "method": "uniform", "alpha": np.float32(0.125)},
        {"method": "conformal", "gamma": "tune"},
        {"method": "model"},
        {"target": "high_risk"},
    ],
    ids=str,
)
def test_a_loaded_rule_decides_as_the_original(history, cohort, path, options):
    original = calibrated(history, **options)
    original.save(path)
    loaded = sn.Screener.load(path)
    before, after = original.select(cohort[0]), loaded.select(cohort[0])
    pd.testing.assert_frame_equal(before.to_frame(), after.to_frame(), check_exact=True)
    assert (after.message, loaded.get_params()) == (before.message, original.get_params())
    assert loaded.describe() == original.describe() and loaded.plan().equals(original.plan())
    loaded.save(path.with_name("again.zip"))
    assert path.with_name("again.zip").read_bytes() == path.read_bytes()


def test_one_patient_at_a_time(history, cohort):
    screener, X = calibrated(history), cohort[0].head(12)
    assert [screener.select(X.iloc[[row]]).selected[0] for row in range(12)] == screener.select(X).selected.tolist()
    with pytest.warns(sn.ScreeningWarning, match="needs the whole cohort"):
        alone = calibrated(history, method="conformal").select(X.nsmallest(1, "age"))
    assert alone.n_selected == 0 and "needs the whole cohort" in alone.message


@pytest.mark.parametrize("model", ["ensemble", "additive", "forest", "cox", "boosting"])
def test_the_file_holds_no_id_no_covariate_value_and_no_pickle(history, path, model):
    X = history[0].assign(name=history[0].index)
    calibrated((X, history[1]), survival_model=model).save(path)
    with ZipFile(path) as archive:
        text = archive.read("rule.json").decode()
        arrays = [np.load(BytesIO(archive.read(name)), allow_pickle=False) for name in archive.namelist()[:-1]]
    assert not any(name in text for name in X.index) and not any(repr(age) in text for age in X.age.tolist())
    assert not any(np.isin(array, X.age).any() for array in arrays)


def test_a_users_model_is_passed_again(history, cohort, path):
    original = calibrated((history[0][["age"]], history[1]), survival_model=CoxPHSurvivalAnalysis())
    original.save(path)
    with pytest.raises(sn.InputError, match="your own CoxPHSurvivalAnalysis"):
        sn.Screener.load(path)
    loaded = sn.Screener.load(path, survival_model=original.survival_model_)
    assert loaded.select(cohort[0]).to_frame().equals(original.select(cohort[0]).to_frame())


@pytest.mark.parametrize("rank_by", [sn.Score("age"), sn.Points(3), sn.Criteria("age < 55")], ids=repr)
def test_a_ranking_stores_no_patients_exact_value(history, path, rank_by):
    X, (time, event) = history
    time = time + np.random.default_rng(0).random(len(time))
    calibrated((X, (time, event)), rank_by=rank_by).save(path)
    numbers = []
    with ZipFile(path) as archive:
        json.loads(archive.read("rule.json"), parse_float=lambda text: numbers.append(abs(float(text))))
        assert archive.namelist() == ["rule.json"]
    exact = np.concatenate([X.age, X.marker.dropna(), time])
    assert len(numbers) > 100 and np.abs(np.subtract.outer(numbers, exact)).min() > 1e-10


def test_saving_keeps_an_existing_file_unless_asked(history, path):
    path.write_text("mine")
    with pytest.raises(sn.InputError, match="overwrite=True"):
        calibrated(history).save(path)
    assert path.read_text() == "mine"
    calibrated(history).save(path, overwrite=True)
    assert sn.Screener.load(path).horizon == 90


def test_damage_anywhere_is_refused_or_harmless(history, cohort, path):
    original = calibrated(history)
    original.save(path)
    whole, expected, refused = path.read_bytes(), original.select(cohort[0]).to_frame(), 0
    flipped = (whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :] for at in range(0, len(whole), 151))
    for content in (b"", b"id,age\n", whole[: len(whole) // 2], *flipped):
        path.write_bytes(content)
        try:
            assert sn.Screener.load(path).select(cohort[0]).to_frame().equals(expected)
        except sn.InputError as error:
            refused += "damaged" in str(error)
    assert refused > 50


def test_a_newer_format_asks_for_an_upgrade(path):
    with ZipFile(path, "w") as archive:
        archive.writestr("rule.json", json.dumps({"format": "screening-nb rule", "format_version": 6}))
    with pytest.raises(sn.InputError, match=r"version 6, which is newer.*Upgrade"):
        sn.Screener.load(path)


@pytest.mark.parametrize("name", ["forest", "boosting-conformal", "cox-cross-fit"])
def test_version_1_files_still_decide_as_they_did(name):
    """The files are frozen: a later format must read them, never replace them."""
    expected = pd.read_csv(FIXTURES / "rule-v1.csv")
    selection = sn.Screener.load(FIXTURES / f"rule-v1-{name}.zip").select(expected[["age", "stage", "marker"]])
    np.testing.assert_allclose(selection.scores, expected[f"{name} score"], rtol=1e-6)
    assert selection.selected.tolist() == expected[f"{name} selected"].tolist()
