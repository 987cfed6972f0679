import sys

import pytest

import screening_nb as sn


@pytest.mark.parametrize(
    ("name", "patients", "events"),
    [
        ("flchain", 7874, 2169),
        ("gbsg2", 686, 299),
        ("veterans", 137, 128),
        ("rotterdam", 2982, 1272),
        ("support", 9105, 6201),
    ],
)
def test_examples_have_their_published_sizes_and_only_baseline_columns(name, patients, events):
    X, y = sn.load_example(name)
    assert (len(X), len(y), y["event"].sum()) == (patients, patients, events)
    assert not {"chapter", "dnr", "sfdm2", "surv2m", "pid", "time", "event"} & set(X)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "SurvSet.data", None)
    with pytest.raises(sn.InputError, match=r"\[survset\]"):
        sn.load_example("support")
