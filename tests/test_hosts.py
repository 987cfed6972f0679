"""Inside someone else's program, under its workers."""

import multiprocessing

import pytest
from joblib import Parallel, delayed, parallel_config

import screening_nb as sn
from screening_nb.simulation.running_example import running_example

PAST = running_example(400)


def scores(model):
    screener = sn.Screener(3, 0.3, survival_model=model, censoring_model="km", n_jobs=2)
    return screener.fit_calibrate(PAST.X, PAST.y).select(PAST.X).to_frame().score.tolist()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("model", ["ensemble", "forest"])
def test_forests_grow_alike_under_any_workers(model):
    expected = scores(model)
    with parallel_config(backend="multiprocessing"):
        assert scores(model) == expected
        assert Parallel(2)([delayed(scores)(model)]) == [expected]
    with multiprocessing.Pool(1) as daemons:
        assert daemons.map(scores, [model]) == [expected]
