"""Rerun studies, and rewrite their tables in `studies/results/`: `python nbs/evidence/rerun.py NAME`.

`all` names every study, and takes about four hours on two cores. Finished replicates are kept under `runs/`, so the
same command resumes where it was stopped, unless the code has changed. The pages of evidence only read the tables.

One replicate of each study, its probe, is stored with its table. The tests run it again, so a change to a method fails
them until its evidence is rerun. A probe sees only the code that it runs: rerun the other studies that a change touches
all the same. Another version of a library may grow other trees, and so fail a probe with no change here.
"""

import gzip
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import pandas as pd

from screening_nb.core.files import replacing
from screening_nb.experiments.batch import RESULT_COLUMNS, Work, all_results, run_tasks
from screening_nb.experiments.replicates import replicate_tasks, run_replicate
from screening_nb.experiments.study_file import fit_to_data, load_data, read_study
from screening_nb.simulation.populations import simulated_cohort
from studies.benchmarks import RELEASE, beside, run_benchmarks
from studies.cohorts import SPLITS, cohort_tasks, draft_tasks, run_cohort, run_draft, run_split
from studies.methods import CELLS, design_tasks, run_block, run_design, summarize_validity, validity_tasks
from studies.promises import HISTORIES, promise_tasks, run_endpoints, run_promises
from studies.questions import VERDICT_DESIGNS, question_tasks, run_questions, run_verdicts, verdict_tasks
from studies.samples import run_samples, sample_tasks
from studies.scenarios import (
    ASSUMPTIONS,
    COARSE,
    DEFAULTS,
    MOVED,
    RULES,
    SITES,
    Scenario,
    run_scenario,
    scenario_tasks,
    summarize_scenarios,
)
from studies.transport import run_transport, transport_tasks
from studies.trials import final_test_tasks, history_tasks, run_final_tests, run_histories

FOLDER = Path(__file__).with_name("studies")


@dataclass(frozen=True, eq=False)
class StoredStudy:
    """A study's tasks, and how their rows become its table."""

    work: Work
    tasks: Sequence[Any]
    probe: Any  # a task that takes seconds
    summarize: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame  # by default every row is kept
    shared: Any = None

    def table(self, store: Path, jobs: int) -> pd.DataFrame:
        """Run the tasks that `store` does not hold yet."""
        code = sha256(b"".join(path.read_bytes() for path in sorted(FOLDER.glob("*.py")))).hexdigest()
        results = run_tasks(self.work, self.tasks, store, shared=self.shared, data_key=code, jobs=jobs)
        return self.summarize(all_results(results))

    def probe_rows(self) -> pd.DataFrame:
        """Run the probe. Timings are left out."""
        return self.work(self.shared, self.probe).drop(columns="seconds", errors="ignore")


def _scenarios(scenarios: Sequence[Scenario], probed: str) -> StoredStudy:
    return StoredStudy(run_scenario, scenario_tasks(scenarios), (probed, 0, 1), summarize_scenarios)


def _validity() -> StoredStudy:
    probed = next(cell for cell in CELLS if cell.name == "Cox, covariate censoring, monthly")
    return StoredStudy(run_block, validity_tasks(), (probed, 0, 1), summarize_validity)


def _mean_yields(results: pd.DataFrame) -> pd.DataFrame:
    yields = results.groupby(["model", "patients", "horizon", "share", "start"])["yield"]
    return yields.agg(**{"replicates": "size", "yield": "mean", "yield_se": "sem"}).reset_index()


def _verdicts() -> StoredStudy:
    probed = next(design for design in VERDICT_DESIGNS if design.name == "10 sites")
    return StoredStudy(run_verdicts, verdict_tasks(), (probed, (100,)))


def _tidy(results: pd.DataFrame) -> pd.DataFrame:
    if "error" in results:
        raise SystemExit(results.error.dropna().iloc[0])
    return results[list(RESULT_COLUMNS)]


def _experiment(path: Path) -> StoredStudy:
    study = read_study(path)
    data = load_data(study, path.parent)
    study = fit_to_data(study, data.X)
    quick = "cox" if "cox" in study.models and study.experiment != "misspecification" else study.models[0]
    least = replace(study, models=(quick,), horizons=study.horizons[:1], mixtures=study.mixtures[:1])
    return StoredStudy(run_replicate, replicate_tasks(study), replicate_tasks(least)[0], _tidy, data)


def stored_experiments() -> dict[str, Callable[[], StoredStudy]]:
    """The paper's experiments: one for each study file."""
    return {path.stem: partial(_experiment, path) for path in sorted(FOLDER.glob("experiments/*.yaml"))}


def stored_studies() -> dict[str, Callable[[], StoredStudy]]:
    """Each study by its table's name. Its data are loaded when it is called."""
    studies: dict[str, Callable[[], StoredStudy]] = {
        "validity": _validity,
        "defaults": lambda: _scenarios(DEFAULTS, "heavy censoring, monthly times"),
        "coarse": lambda: _scenarios(COARSE, "12 labels, 3 of them safe"),
        "sites": lambda: _scenarios(SITES, "25 hospitals"),
        "rules": lambda: _scenarios(RULES, "the clinic"),
        "assumptions": lambda: _scenarios(ASSUMPTIONS, "all three at once"),
        "moved": lambda: _scenarios(MOVED, "a strict draft"),
        "samples": lambda: StoredStudy(run_samples, sample_tasks(), ("case-cohort", 0, 1), summarize_scenarios),
        "questions": lambda: StoredStudy(run_questions, question_tasks(), ("baskets", 0, 1), summarize_scenarios),
        "drafts": lambda: StoredStudy(run_draft, draft_tasks(), ("rott2", 0)),
        "cohorts": lambda: StoredStudy(run_cohort, cohort_tasks(), ("rott2", 3)),
        "transport": lambda: StoredStudy(run_transport, transport_tasks(), ("clinic", 0)),
        "demo": lambda: StoredStudy(run_split, SPLITS, 0),
        "design": lambda: StoredStudy(run_design, design_tasks(), ("cox", 1500, 0), _mean_yields, simulated_cohort()),
        "verdicts": _verdicts,
        "promises": lambda: StoredStudy(run_promises, promise_tasks(), ("a subgroup of 8%", 0, 1), summarize_scenarios),
        "endpoints": lambda: StoredStudy(run_endpoints, HISTORIES, 0),
        "final_tests": lambda: StoredStudy(run_final_tests, final_test_tasks(), (0.2, 0.1, "25%, evenly", 50)),
        "histories": lambda: StoredStudy(run_histories, history_tasks(), ("rott2", 0)),
    }
    return studies | stored_experiments()


def _write(table: pd.DataFrame, name: str) -> None:
    content = table.to_csv(index=False, float_format="%.6g").encode()
    with replacing(FOLDER / "results" / name) as draft:
        draft.write_bytes(gzip.compress(content, mtime=0) if name.endswith(".gz") else content)


def main(arguments: Sequence[str] | None = None) -> None:
    """Rerun studies and rewrite their tables."""
    studies, experiments = stored_studies(), stored_experiments()
    groups = {"experiments": [*experiments], "all": [*studies, "benchmarks", "speed"]}
    parser = ArgumentParser("python nbs/evidence/rerun.py", description=main.__doc__)
    parser.add_argument("names", nargs="+", choices=[*groups["all"], *groups], metavar="NAME", help="%(choices)s")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: one for each core)")
    parser.add_argument("--beside", metavar="OTHER", help="a checkout or commit for `speed`, which then only prints")
    options = parser.parse_args(arguments)

    for name in (name for given in options.names for name in groups.get(given, [given])):
        if name == "benchmarks":
            _write(run_benchmarks(), "benchmarks.csv")
        elif name == "speed":
            table = beside(options.beside or RELEASE)
            print(table.round(2).to_string(index=False))
            if options.beside is None:
                _write(table, "speed.csv")
        else:
            study = studies[name]()
            table = study.table(Path("runs", name), options.jobs)
            _write(table, f"{name}.csv.gz" if name in experiments else f"{name}.csv")  # experiments keep every row
            _write(study.probe_rows(), f"probes/{name}.csv")


if __name__ == "__main__":
    main()
