"""On clean public cohorts, split at random, no check voids the promise and hardly anybody is withheld."""

from functools import cache

import numpy as np
import pytest
from conftest import sampled

import screening_nb as sn
from screening_nb.calibration.application import screen_cohort
from screening_nb.checks.clocks import left_out_findings
from screening_nb.checks.coverage import learn_coverage
from screening_nb.checks.history import check_history, stretch_findings
from screening_nb.checks.leaks import recorded_later
from screening_nb.checks.repeats import id_columns, site_columns
from screening_nb.checks.unfollowed import NEVER, thinly_followed
from screening_nb.core.outcomes import Outcomes, as_outcomes
from screening_nb.examples import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
LOADER = pytest.importorskip("SurvSet.data").SurvLoader()
RECORDED_LATER = {
    "flchain": "fac_chapter",  # the cause of death
    "grace": "num_los",  # the length of stay
    "mgus": "num_pctime",  # the time to progression
    "support2": "fac_sfdm2",  # disability at two months
    "vlbw": "fac_cld",  # on oxygen at 30 days
    "Z243": "num_CouTot",  # the total cost of the stay
}
TWO_EYES = ["diabetes", "retinopathy"]
SURVSET = sorted(LOADER.df_ds.ds[~LOADER.df_ds.is_td])
CLEAN = [*(f"example {name}" for name in EXAMPLES), *(name for name in SURVSET if name not in TWO_EYES)]
QUICK = ("example gbsg2", "cancer", "colon", "flchain", "pbc", "veteran")
MOST_COLUMNS, SEEDS = 40, (0, 1)


@cache
def load(name):
    """A cohort, cut to its first columns if it has thousands of genes."""
    if name.startswith("example "):
        X, y = sn.load_example(name.removeprefix("example "))
        return X, as_outcomes(y)
    table = LOADER.load_dataset(ds_name=name)["df"].iloc[:, : MOST_COLUMNS + 3]
    X = table.loc[:, ~table.columns.duplicated()].drop(columns=["time", "event"])
    return X, Outcomes(table.time.to_numpy(float), table.event.to_numpy() == 1)


def voided(X, outcomes):
    horizon = np.median(outcomes.time[outcomes.event])
    return [finding.column for finding in check_history(X, outcomes, horizon) if finding.voids]


@cache
def split(name, seed):
    """The columns that void the promise, the number withheld, and the sizes of the history and the cohort."""
    X, outcomes = load(name)
    X = X.drop(columns=["pid", RECORDED_LATER.get(name)], errors="ignore")
    rows, cut = np.random.default_rng(seed).permutation(len(X)), min(1500, 2 * len(X) // 3)
    history, cohort = X.iloc[rows[:cut]], X.iloc[rows[cut : cut + 3000]]
    past = outcomes[rows[:cut]]
    screener = sn.Screener(np.median(past.time[past.event]), 0.5, survival_model="additive", censoring_model="km")
    rule = screener.fit_calibrate(history, past).calibrated_rule()
    screened = screen_cohort(rule, cohort)
    findings = [finding for finding in screened.findings if finding.voids and finding not in rule.findings]
    covered = learn_coverage(history).reasons(cohort).isna().to_numpy()
    found = voided(history, past) + id_columns(history) + [finding.column for finding in findings]
    return found, np.sum(~covered), cut, len(cohort)


@pytest.mark.parametrize("name", sampled(CLEAN, *QUICK))
def test_nothing_voids_the_promise(name):
    assert [split(name, seed)[0] for seed in SEEDS] == [[]] * len(SEEDS)


def share_withheld(names):
    _, withheld, _, sizes = zip(*(split(name, seed) for name in names for seed in SEEDS), strict=True)
    return sum(withheld) / sum(sizes)


def is_large(name):
    return split(name, 0)[2] >= 500 or name.startswith("example")


@pytest.mark.parametrize("names", sampled([CLEAN, list(QUICK)], list(QUICK)), ids=["all", "a sample"])
def test_under_one_percent_of_each_large_cohort_are_withheld(names):
    shares = {name: share_withheld([name]) for name in filter(is_large, names)}
    assert shares and {name: share for name, share in shares.items() if share >= 0.01} == {}


@pytest.mark.slow
def test_under_one_percent_of_the_small_cohorts_together_are_withheld():
    """A small history misses labels and blanks that 1% of patients have."""
    assert share_withheld([name for name in CLEAN if not is_large(name)]) < 0.01


@pytest.mark.slow
def test_only_cohorts_with_a_mark_of_the_calendar_lose_a_kind_at_their_median_event_time():
    losing = set()
    for name in CLEAN:
        X, outcomes = load(name)
        X = X.drop(columns=["pid", RECORDED_LATER.get(name)], errors="ignore")
        kinds = thinly_followed(X, outcomes, np.median(outcomes.time[outcomes.event]), NEVER)
        if kinds and np.any([kind.rows for kind in kinds], axis=0).mean() >= 0.01:
            losing.add(name)
    by_date_of_entry_or_model = {"Dialysis", "dataDIVAT1", "dataDIVAT3", "scania", "hdfail"}
    assert losing == by_date_of_entry_or_model


@pytest.mark.parametrize("name", [*RECORDED_LATER, *TWO_EYES])
def test_what_is_left_out_above_is_found(name):
    assert voided(*load(name)) == [RECORDED_LATER.get(name, "pid")]


@pytest.mark.slow
def test_no_covariate_is_named_like_a_later_record_or_taken_for_the_clock():
    for name in CLEAN:
        X, outcomes = load(name)
        X = X.rename(columns=lambda column: column.removeprefix("num_").removeprefix("fac_"))
        assert not any(map(recorded_later, X)), name
        assert left_out_findings(X.loc[:, ~X.columns.duplicated()], outcomes) == [], name


@pytest.mark.slow
def test_the_columns_that_look_like_sites():
    found = {(name, column) for name in CLEAN for column in site_columns(load(name)[0])}
    hospitals = {("cancer", "fac_inst"), ("cgd", "fac_center"), ("Dialysis", "fac_center")}  # those of uis are 0 and 1
    hospitals.add(("d.oropha.rec", "fac_inst"))
    mistaken = {("d.oropha.rec", "fac_site"), ("nwtco", "fac_instit")}  # a part of the throat; the local histology
    assert found == hospitals | mistaken


STRETCHES = {
    "zinc": "cancers were found in rounds of screening",
    "Z243": "no stay is under two days",
    "DLBCL": "times are in tenths of a year",
    "rhc": "patients had to survive two days",
    "support2": "likewise",
    "example support": "likewise",
}


@pytest.mark.slow
@pytest.mark.parametrize(("share", "most"), [(0.25, 6), (0.5, 3), (0.75, 1)])
def test_an_empty_stretch_is_found_only_where_the_design_leaves_one(share, most):
    cohorts = {name: load(name)[1] for name in CLEAN}
    found = {name for name, y in cohorts.items() if stretch_findings(y, np.quantile(y.time[y.event], share), "time")}
    assert found <= set(STRETCHES) and len(found) <= most


@pytest.mark.parametrize(("name", "horizon"), [("gbsg2", 365), ("gbsg2", 730), ("support", 30)])
def test_a_hazard_that_rises_from_zero_is_no_stretch(name, horizon):
    assert not stretch_findings(load(f"example {name}")[1], horizon, "time")
