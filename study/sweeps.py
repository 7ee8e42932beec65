"""Monte Carlo over any options. Trial t has the same draws in every combination."""

import csv
import fcntl
import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wsmimo.fusion.completion import Completer
from wsmimo.fusion.logs import FORMAT, Json, read_json, read_json_lines, to_json
from wsmimo.nodes.source import open_source, with_window
from wsmimo.radar.errors import InputError
from wsmimo.radar.loading import override
from wsmimo.radar.scenario import OPTION_KEYS, Scenario
from wsmimo.study.runs import new_folder, store_scenario
from wsmimo.study.statistics import aggregate, record_of, trial_seed
from wsmimo.study.trials import system_of
from wsmimo.study.workers import Runner, Task, open_runner

MANIFEST = "sweep.json"
_MAX_COMBINATIONS = 10_000

Progress = Callable[[int, int], None]  # Trials finished, and trials in all.


@dataclass(frozen=True, eq=False)
class Combination:
    labels: Json  # Its columns of results.csv.
    scenario: Scenario
    completer: Completer | None
    cpis: int  # A recording's trials go through its CPIs in turn.


def sweep(
    scenario: Scenario,
    options: Mapping[str, Sequence[object]],
    trials: int = 20,
    out: str | Path | None = None,
    workers: int = 1,
) -> list[Json]:
    """Try every combination of `options`, and return the rows of results.csv.

    A key is an option's name, such as "rate", or any scenario key, such as "radar.pulses". A
    value of "completion" may be a function from a zero-filled matrix and its mask to a whole one.
    With `out`, the folder is written as by `wsmimo sweep`, and an unfinished sweep there goes on.
    More `workers` are other processes, which must be able to import such a function.
    """
    combinations = combine(scenario, options)
    with open_runner(workers) as runner:
        if out is None:
            records: dict[tuple[int, int], Json] = {}
            for key, trial in runner(_tasks(combinations, trials, records)):
                records[key] = record_of(trial)
            return _rows(combinations, trials, records)
        rows = run_sweep(scenario, combinations, trials, Path(out), runner)
    from wsmimo.study.reports import write_report

    write_report(Path(out))
    return rows


def combine(scenario: Scenario, options: Mapping[str, Sequence[object]]) -> list[Combination]:
    """Every combination, checked, so that a mistake shows before the first trial."""
    lists = {OPTION_KEYS.get(key, key): values for key, values in options.items()}
    for key, values in lists.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise InputError(f"{key} needs a list of at least one value, not {values!r}")
        lists[key] = [v.item() if isinstance(v, np.generic) else v for v in values]
    if np.prod([float(len(values)) for values in lists.values()]) > _MAX_COMBINATIONS:
        raise InputError(f"a sweep is limited to {_MAX_COMBINATIONS:,} combinations")
    combinations = []
    for values in itertools.product(*lists.values()):
        chosen = dict(zip(lists, values, strict=True))
        method = chosen.get("fusion.completion")
        completer = method if callable(method) else None
        if completer:
            del chosen["fusion.completion"]
        variant = with_window(override(scenario, chosen))
        system = system_of(variant)
        system.entries(variant.sampling.rate)
        cpis = open_source(variant, system, np.arange(len(system.pairs))).cpis or 1
        labels: Json = {}
        for name, key in OPTION_KEYS.items():
            section, _, leaf = key.partition(".")
            labels[name] = getattr(getattr(variant, section), leaf, None)
            chosen.pop(key, None)
        if completer:
            labels["completion"] = getattr(completer, "__name__", "custom")
        combinations.append(Combination(labels | chosen, variant, completer, cpis))
    return combinations


def run_sweep(
    scenario: Scenario,
    combinations: list[Combination],
    trials: int,
    folder: Path,
    runner: Runner,
    progress: Progress = lambda done, total: None,
) -> list[Json]:
    """Run the trials that the folder lacks, then write results.csv."""
    manifest = {
        "format": FORMAT,
        "scenario": scenario.model_dump(exclude_defaults=True),
        "combinations": [combination.labels for combination in combinations],
        "trials": trials,
    }
    with _resumed(folder, scenario, json.loads(to_json(manifest))) as (records, append):
        progress(len(records), trials * len(combinations))
        for key, trial in runner(_tasks(combinations, trials, records)):
            seed = trial_seed(combinations[key[0]].scenario.run.seed, key[1])
            records[key] = record_of(trial)
            append({"combination": key[0], "trial": key[1], "seed": seed} | records[key])
            progress(len(records), trials * len(combinations))
        rows = _rows(combinations, trials, records)
        _write_rows(folder / "results.csv", rows)
    return rows


def read_rows(folder: Path) -> tuple[list[str], list[Json]]:
    """The names of the options, and results.csv with its numbers as numbers."""
    labels = read_json(folder / MANIFEST)["combinations"]
    try:
        with (folder / "results.csv").open(encoding="utf-8-sig", newline="") as file:
            rows = [
                own
                | {
                    key: float(text) if text else None
                    for key, text in row.items()
                    if key not in own
                }
                for own, row in zip(labels, csv.DictReader(file), strict=True)
            ]
    except FileNotFoundError:
        raise InputError(f"the sweep in {folder} is unfinished: run its command again") from None
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"{folder / 'results.csv'} is not as the sweep wrote it: {error}"
        ) from None
    return list(labels[0]), rows


def _tasks(
    combinations: list[Combination], trials: int, done: Mapping[tuple[int, int], Json]
) -> Iterator[Task]:
    if trials < 1:
        raise InputError(f"trials must be at least 1, not {trials}")
    for (number, one), trial in itertools.product(enumerate(combinations), range(trials)):
        if (number, trial) not in done:
            seed = trial_seed(one.scenario.run.seed, trial)
            yield Task((number, trial), one.scenario, seed, trial % one.cpis, one.completer)


def _rows(
    combinations: list[Combination], trials: int, records: Mapping[tuple[int, int], Json]
) -> list[Json]:
    return [
        one.labels
        | aggregate(system_of(one.scenario), [records[number, trial] for trial in range(trials)])
        for number, one in enumerate(combinations)
    ]


@contextmanager
def _resumed(
    folder: Path, scenario: Scenario, manifest: Json
) -> Iterator[tuple[dict[tuple[int, int], Json], Callable[[Json], object]]]:
    """The trials that are already in the folder, and a way to add one."""
    if (folder / MANIFEST).exists():
        earlier = read_json(folder / MANIFEST)
        differing = [key for key in ("scenario", "combinations") if earlier[key] != manifest[key]]
        if differing or earlier["trials"] > manifest["trials"]:
            what = f"other {differing[0]} settings" if differing else f"{earlier['trials']} trials"
            raise InputError(f"{folder} holds a sweep with {what}: choose another --out")
    else:
        new_folder(folder, "sweep")
    path = folder / "trials.jsonl"
    partial = folder / (MANIFEST + ".new")
    partial.write_text(to_json(manifest, 2) + "\n", encoding="utf-8")
    partial.replace(folder / MANIFEST)
    with path.open("a", 1, "utf-8") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another sweep is writing to {folder}") from None
        store_scenario(folder, scenario)
        file.truncate(path.read_bytes().rfind(b"\n") + 1)
        records = {(line["combination"], line["trial"]): line for line in read_json_lines(path)}
        yield records, lambda record: file.write(to_json(record) + "\n")


def _write_rows(path: Path, rows: list[Json]) -> None:
    def cell(value: object) -> object:
        if isinstance(value, list | dict):
            return json.dumps(value)
        # A spreadsheet would run such text as a formula.
        risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if risky else value

    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([list(rows[0]), *(map(cell, row.values()) for row in rows)])
