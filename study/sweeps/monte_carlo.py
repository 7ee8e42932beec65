"""Monte Carlo sweeps. A given trial has the same random draws in every combination."""

import itertools
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

from wsmimo.fusion.io.json_files import FORMAT, Json, to_json
from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.study.results.folders import write_rows
from wsmimo.study.scoring.estimates import parse_score
from wsmimo.study.sweeps.combinations import Combination, Progress
from wsmimo.study.sweeps.fingerprints import fingerprints
from wsmimo.study.sweeps.folder import open_sweep_folder
from wsmimo.study.sweeps.result import SweepResult
from wsmimo.study.sweeps.statistics import aggregate, trial_seed
from wsmimo.study.sweeps.workers import Runner, Task


def run_sweep(
    scenario: Scenario,
    combinations: list[Combination],
    trials: int,
    folder: Path,
    runner: Runner,
    progress: Progress = lambda done, total: None,
) -> SweepResult:
    """Run the trials that `folder` does not yet hold, then write and return results.csv's rows."""
    manifest = {
        "format": FORMAT,
        "scenario": scenario.model_dump(exclude_defaults=True),
        "combinations": [combination.labels for combination in combinations],
        "trials": trials,
        "fingerprints": fingerprints(combinations),
        "realtime": combinations[0].realtime,
    }
    with open_sweep_folder(folder, scenario, json.loads(to_json(manifest))) as (records, append):
        progress(len(records), trials * len(combinations))
        for key, record in runner(_make_tasks(combinations, trials, records)):
            seed = trial_seed(combinations[key[0]].scenario.run.seed, key[1])
            records[key] = record
            append({"combination": key[0], "trial": key[1], "seed": seed} | records[key])
            progress(len(records), trials * len(combinations))
        rows = _aggregate_rows(combinations, trials, records)
        write_rows(folder / "results.csv", list(rows[0]), rows)
    return rows


def run_in_memory(
    combinations: list[Combination], trials: int, runner: Runner, progress: Progress
) -> SweepResult:
    """Run a sweep without writing files, and return one row of figures for each combination."""
    records = {}
    for key, record in runner(_make_tasks(combinations, trials, {})):
        records[key] = record
        progress(len(records), trials * len(combinations))
    return _aggregate_rows(combinations, trials, records)


def _make_tasks(
    combinations: list[Combination], trials: int, done: Mapping[tuple[int, int], Json]
) -> Iterator[Task]:
    """Yield a task for each trial that is not yet `done`."""
    if trials < 1:
        raise InputError(f"trials must be at least 1, not {trials}")
    for (number, combination), trial in itertools.product(enumerate(combinations), range(trials)):
        if (number, trial) not in done:
            seed = trial_seed(combination.scenario.run.seed, trial)
            yield Task(
                (number, trial),
                combination.scenario,
                seed,
                combination.trial_cpis(trial),
                combination.completer,
                combination.realtime,
                combination.localizer,
            )


def _aggregate_rows(
    combinations: list[Combination], trials: int, records: Mapping[tuple[int, int], Json]
) -> SweepResult:
    """Summarise the trials' records into one row of results for each combination."""
    rows, scores = [], []
    for number, combination in enumerate(combinations):
        of_row = [records[number, trial] for trial in range(trials)]
        rows.append(combination.labels | aggregate(combination.scenario, of_row))
        scores.append(
            {n: parse_score(record["score"]) for n, record in enumerate(of_row) if record["score"]}
        )
    return SweepResult(rows, scores)
