"""When nobody is selected, the step that is advised works; and a column that is not read may be blank."""

import re

import numpy as np
import pandas as pd
import pytest

import screening_nb as sn

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
QUICK = {"survival_model": "cox", "censoring_model": "km"}
X, Y = sn.load_example("gbsg2")
KINDS = {
    "model": {},
    "uniform": {"method": "uniform"},
    "conformal": {"method": "conformal"},
    "card": {"rank_by": sn.Points()},
    "short card": {"rank_by": sn.Points(3)},
    "score": {"rank_by": sn.Score("pnodes")},
    "criteria": {"rank_by": sn.Criteria("pnodes <= 3", "progrec >= 20")},
    "moved criteria": {"rank_by": sn.Criteria("pnodes <= 3", "progrec >= 20", adjust=True)},
    "a list": {"rank_by": sn.Criteria("tgrade in I, II")},
}


def chosen(alpha, **options):
    return sn.Screener(1825, alpha, **QUICK, **options).fit_calibrate(X, Y).select(X)


@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
def test_the_advised_alpha_selects_somebody(options):
    nobody = chosen(0.05, **options)
    (advised,) = re.findall(r"alpha = (0\.\d+)", nobody.message)
    assert nobody.n_selected == 0 < chosen(float(advised), **options).n_selected


def test_adjust_is_advised_only_with_a_step_after_it():
    said = {kind: chosen(0.05, **KINDS[kind]).message for kind in ("criteria", "moved criteria", "a list")}
    assert re.search(r"adjust=True.*selects nobody either.*alpha = ", said["criteria"])
    assert "adjust=True" not in said["moved criteria"] + said["a list"]


def people(n, seed, shift=0.0):
    rng = np.random.default_rng(seed)
    age, marker = rng.normal(62, 10, n).round(), rng.normal(5 + shift, 1, n).round(1)
    table = pd.DataFrame({"age": age, "marker": marker, "smoker": rng.choice(["yes", "no"], n)})
    due = rng.exponential(130 * np.exp(-0.03 * (age - 62) - 0.7 * (marker - 5)))
    return table, (due.clip(max=20), due < 20)


@pytest.mark.parametrize("past_blanks", [0, 0.01, 0.3])
def test_a_column_that_is_not_read_voids_nothing_by_being_blank(past_blanks):
    (past, y), new, sicker = people(2000, 0), people(2000, 1)[0], people(2000, 1, shift=1.5)[0]
    past = past.assign(marker=past.marker.mask(past.index < 2000 * past_blanks))
    screener = sn.Screener(12, 0.16, rank_by=sn.Criteria("age <= 70"), **QUICK).fit_calibrate(past, y)
    expected = screener.select(new[["age"]])
    for share in (0.5, 0.999, 1):
        is_blank = new.index < 2000 * share
        for blank in (np.nan, ""):
            cohort = new.assign(marker=new.marker.mask(is_blank, blank), smoker=new.smoker.mask(is_blank, blank))
            selection = screener.select(cohort)
            assert selection.guaranteed and not selection.warnings and selection.n_selected == expected.n_selected > 0

    half_recorded = screener.select(sicker.assign(marker=sicker.marker.mask(sicker.index < 1000)))
    assert not half_recorded.guaranteed and "'marker'" in half_recorded.message
