"""A subclass of `Screener` with its own `__init__` behaves as one."""

import pickle

import pytest
from conftest import patients
from sklearn.base import clone

import screening_nb as sn

pytestmark = pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
SPLIT = {"horizon": 90, "alpha": 0.2, "survival_model": "cox", "censoring_model": "km", "random_state": 3}
SPLIT |= {"cross_fit": None, "calibration_share": 0.65}
HISTORY, X_NEW = patients(700, 0), patients(200, 1)[0]


def digits(selection):
    return "".join(map(str, selection.selected * 1))


@pytest.fixture(scope="module")
def screener():
    return sn.Screener(**SPLIT).fit_calibrate(*HISTORY)


class Ours(sn.Screener):
    def __init__(self, site="north"):
        super().__init__(**SPLIT)
        self.site = site


class Fixed(sn.Screener):
    def __init__(self, alpha=0.1):
        super().__init__(**SPLIT | {"alpha": alpha})


class PassesOn(sn.Screener):
    def __init__(self, site="north", **keywords):
        super().__init__(90, **keywords)
        self.site = site


class NeedsMore(sn.Screener):
    def __init__(self, protocol):
        super().__init__(**SPLIT)
        self.protocol = protocol


@pytest.mark.parametrize(
    "ours",
    [Ours(), Fixed(0.2), NeedsMore("A-1"), PassesOn(**{key: SPLIT[key] for key in SPLIT if key != "horizon"})],
    ids=lambda ours: type(ours).__name__,
)
def test_a_subclass_with_its_own_init_fits_clones_saves_and_loads(ours, screener, tmp_path):
    expected = digits(screener.select(X_NEW))
    twin = clone(ours).fit_calibrate(*HISTORY)
    twin.save(tmp_path / "rule.zip")
    loaded = type(ours).load(tmp_path / "rule.zip")
    for copy in (twin, loaded, pickle.loads(pickle.dumps(twin))):
        assert type(copy) is type(ours) and digits(copy.select(X_NEW)) == expected and "1" in expected
        assert type(ours).__name__ in repr(copy) and getattr(copy, "site", "north") == "north"
