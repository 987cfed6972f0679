"""The settings and patients for which the answers of release 0.1.0 are frozen in `fixtures/0.1.0`.

Run with that release installed, this file writes the fixtures: a rule file for each case, and the decisions.
"""

import warnings
from pathlib import Path

import pandas as pd
from conftest import patients

import screening_nb as sn

FOLDER = Path(__file__).with_name("fixtures") / "0.1.0"
HISTORY, COHORT = patients(700, 10), patients(150, 11)[0]
SPELT_OUT = {
    "horizon": 90,
    "alpha": 0.15,
    "survival_model": "cox",
    "censoring_model": "cox",
    "cross_fit": None,
    "calibration_share": 0.65,
    "random_state": 3,
}
HIGH_RISK = {"target": "high_risk", "horizon": 900, "alpha": 0.3}
CASES = {
    **{f"cox-{method}": {"method": method} for method in ("ltt", "uniform", "pointwise", "conformal", "model")},
    **{f"cox-{method}-cross-fit": {"method": method, "cross_fit": 3} for method in ("ltt", "uniform", "conformal")},
    **{f"cox-{method}-high-risk": {"method": method, **HIGH_RISK} for method in ("ltt", "uniform", "conformal")},
    "cox-high-risk-cross-fit": {"cross_fit": 3, **HIGH_RISK},
    "cox-paper": {"bound": "delta", "start": "anchors", "calibration_share": 0.5},
    "cox-ipcw-bootstrap": {"estimator": "ipcw", "bound": "bootstrap"},
    "cox-tuned-shift": {"method": "conformal", "gamma": "tune"},
    "cox-nobody": {"alpha": 0.01},
    "km": {"survival_model": "km", "censoring_model": "km", "alpha": 0.25},
    "forest": {"survival_model": "forest", "censoring_model": "forest"},
    "forest-uniform": {"survival_model": "forest", "censoring_model": "forest", "method": "uniform", "alpha": 0.18},
    "forest-conformal": {"survival_model": "forest", "censoring_model": "km", "method": "conformal"},
    "forest-high-risk": {"survival_model": "forest", "censoring_model": "km", **HIGH_RISK},
    "forest-cross-fit": {"survival_model": "forest", "censoring_model": "km", "cross_fit": 2},
    "boosting": {"survival_model": "boosting", "censoring_model": "boosting"},
    "boosting-conformal": {"survival_model": "boosting", "censoring_model": "km", "method": "conformal"},
    "boosting-high-risk": {"survival_model": "boosting", "censoring_model": "km", **HIGH_RISK},
    "boosting-cross-fit": {"survival_model": "boosting", "censoring_model": "km", "cross_fit": 2},
}


def refitted(name):
    return sn.Screener(**{**SPELT_OUT, **CASES[name]}).fit_calibrate(*HISTORY)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sn.ScreeningWarning)
    decisions = {}
    for name in CASES:
        screener = refitted(name)
        screener.save(FOLDER / f"{name}.zip")
        decisions[name] = screener.select(COHORT).to_frame()
    pd.concat(decisions, names=["case", "id"]).to_csv(FOLDER / "decisions.csv", float_format="%.12g")
