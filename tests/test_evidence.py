"""The stored tables are those of today's code."""

import io

import pandas as pd
import pytest
from conftest import sampled

import rerun
from rerun import StoredStudy, stored_experiments, stored_studies

FOLDER = rerun.FOLDER
STUDIES = stored_studies()
QUICK = ("validity", "defaults", "moved", "demo", "calibration_size", "real_gbsg2")


def stored_probe(name):
    return pd.read_csv(FOLDER / f"results/probes/{name}.csv")


@pytest.mark.parametrize("name", sampled(STUDIES, *QUICK))
def test_one_replicate_is_as_it_was_stored(name):
    now = pd.read_csv(io.StringIO(STUDIES[name]().probe_rows().to_csv(index=False)))
    try:
        pd.testing.assert_frame_equal(now, stored_probe(name).astype(now.dtypes), check_exact=False, rtol=0.01)
    except AssertionError as error:
        pytest.fail(f"The method has changed. Run `python nbs/evidence/rerun.py {name}`.\n{error}")


@pytest.mark.parametrize("name", stored_experiments())
def test_an_experiments_probe_is_a_part_of_its_table(name):
    probe, table = stored_probe(name), pd.read_csv(FOLDER / f"results/{name}.csv.gz")
    probe, table = probe.astype({"value": float}), table.astype({"value": float})
    part = table.merge(probe[["model", "horizon", "replicate", "value"]].drop_duplicates())
    pd.testing.assert_frame_equal(part, probe[table.columns], check_dtype=False)


def test_every_table_has_a_study():
    assert {path.name.partition(".")[0] for path in FOLDER.glob("results/*.csv*")} == {*STUDIES, "benchmarks", "speed"}


def test_a_stopped_rerun_of_everything_resumes(tmp_path, monkeypatch):
    done, stop_at = [], {("second", 1)}

    def work(name, number):
        if (name, number) in stop_at:
            raise KeyboardInterrupt
        done.append((name, number))
        return pd.DataFrame({"square": [number**2]})

    studies = {name: lambda name=name: StoredStudy(work, range(3), 9, shared=name) for name in ("first", "second")}
    monkeypatch.setattr(rerun, "stored_studies", lambda: studies)
    monkeypatch.setattr(rerun, "run_benchmarks", lambda: pd.DataFrame({"seconds": [1]}))
    monkeypatch.setattr(rerun, "beside", lambda other: pd.DataFrame({"ratio": [1]}))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(rerun, "FOLDER", tmp_path)
    results = tmp_path / "results"
    with pytest.raises(KeyboardInterrupt):
        rerun.main(["all", "--jobs", "1"])
    assert not (results / "second.csv").exists() and not (results / "probes/second.csv").exists()

    done.clear(), stop_at.clear()
    rerun.main(["all", "--jobs", "1"])
    assert [task for task in done if task[1] != 9] == [("second", 1), ("second", 2)]
    assert pd.read_csv(results / "second.csv").square.tolist() == [0, 1, 4]
    assert pd.read_csv(results / "probes/second.csv").square.tolist() == [81]
