import numpy as np
import pandas as pd
import pytest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.svm import FastSurvivalSVM

import screening_nb as sn


def screener(**options):
    return sn.Screener(**{"horizon": 90, "survival_model": "cox", "censoring_model": "km", **options})


def first(values, replacement):
    return [replacement, *values[1:]]


class Returns:
    def __init__(self, make):
        self.make = make

    def predict_curves(self, X, times):
        return self.make(np.tile(np.exp(-times / 900), (len(X), 1)))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda X, time, event: (X, (first(time, -1), event)), "negative at positions 0"),
        (lambda X, time, event: (X, (first(time, np.nan), event)), "time holds 1 missing"),
        (lambda X, time, event: (X, (first(time, "soon"), event)), "plain numbers"),
        (lambda X, time, event: (X, (pd.to_timedelta(time, "D"), event)), "durations"),
        (lambda X, time, event: (X, (time, event + 1)), "binary"),
        (lambda X, time, event: (X, (time, np.where(event, "dead", "alive"))), "binary"),
        (lambda X, time, event: (X, (time, first(event, None))), "event is missing"),
        (lambda X, time, event: (X, (time, event[1:])), "equal lengths"),
        (lambda X, time, event: (X[1:], (time, event)), "1,499 rows but y has 1,500"),
        (lambda X, time, event: (X, (time, event & False)), "no events"),
        (lambda X, time, event: (X, (event, time)), "order is"),
        (lambda X, time, event: (X, time), "pair"),
        (lambda X, time, event: (X, (time / 365, event)), "past the longest follow-up.*time unit"),
        (lambda X, time, event: (X.age, (time, event)), "two-dimensional"),
        (lambda X, time, event: (X.assign(age=np.inf), (time, event)), "'age' holds infinite"),
        (lambda X, time, event: (X.assign(day=pd.Timestamp(0)), (time, event)), "'day' holds dates"),
        (lambda X, time, event: (X[["age", "age"]], (time, event)), "repeats the column 'age'"),
    ],
)
def test_bad_data(history, spoil, cause):
    with pytest.raises(sn.InputError, match=cause):
        screener().fit_calibrate(*spoil(history[0], *history[1]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"alpha": alpha}, "alpha must be") for alpha in (0, 1, 10, "0.1", np.nan)),
        *(({"horizon": horizon}, "horizon must be") for horizon in (0, -1, np.inf, None)),
        *(({name: "other"}, name) for name in ("delta", "method", "estimator", "bound", "band", "gamma", "target")),
        *(
            ({name: -3}, name)
            for name in ("winsorize", "abstain_below", "cross_fit", "calibration_share", "random_state")
        ),
        ({"n_jobs": 0}, "n_jobs"),
        ({"survival_model": "weibull"}, "Choose one of 'forest'"),
        ({"survival_model": FastSurvivalSVM()}, "cannot give survival curves"),
        ({"survival_model": CoxPHSurvivalAnalysis()}, "gets X unencoded"),
        ({"survival_model": Returns(lambda curves: 1 - curves)}, "rises"),
        ({"censoring_model": Returns(lambda curves: curves * np.nan)}, "NaN"),
        ({"survival_model": Returns(lambda curves: curves[1:])}, "must return shape"),
        ({"method": "conformal", "gamma": "tune", "cross_fit": 2}, "needs training patients"),
        ({"method": "conformal", "gamma": 5, "target": "high_risk"}, "low-risk screening only"),
    ],
)
def test_bad_settings(history, options, cause):
    with pytest.raises(sn.InputError, match=cause):
        screener(**options).fit_calibrate(*history)


def test_steps_out_of_order(history, others):
    with pytest.raises(sn.InputError, match="not fitted"):
        screener().calibrate(*history)
    with pytest.raises(sn.InputError, match="fit_calibrate"):
        screener(cross_fit=3).fit(*history)
    rule = screener().fit(*history).calibrate(*others)
    with pytest.raises(sn.InputError, match="missing the column 'stage'"):
        rule.select(others[0].drop(columns="stage"))
    with pytest.raises(sn.InputError, match="changed since calibration"):
        rule.set_params(alpha=0.05).select(others[0])
    with pytest.raises(sn.InputError, match="not calibrated"):
        rule.fit(*history).select(others[0])


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -30)])
def test_calibrating_on_training_rows(history, rows):
    X, (time, event) = history
    with pytest.raises(sn.InputError, match="training rows too"):
        screener().fit(*history).calibrate(X.iloc[rows, ::-1].reset_index(drop=True), (time[rows], event[rows]))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sn.Curves([2, 1], [1, 1]), "increasing"),
        (lambda: sn.Curves([1, 2], [1, 1, 1]), "shape"),
        (lambda: sn.Curves([1], [90]), "probabilities"),
        (lambda: sn.pseudo_outcomes([1], [1], 1, censoring=sn.Curves([0], [1])), "needs survival curves"),
        (
            lambda: sn.pseudo_outcomes([1], [1], 1, censoring=sn.Curves([0], [[1], [1]]), estimator="ipcw"),
            "2 curves for 1",
        ),
        (lambda: sn.risk_curve([1, 2], [0]), "equal lengths"),
        (lambda: sn.benjamini_hochberg([0.1, 2], 0.1), "must lie in"),
        (lambda: sn.load_example("lung"), "'flchain'"),
    ],
)
def test_array_functions(call, cause):
    with pytest.raises(sn.InputError, match=cause):
        call()
