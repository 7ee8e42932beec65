"""A sweep's folder: sweep.json, trials.jsonl and results.csv."""

import csv
import fcntl
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from wsmimo.fusion.io.json_files import Json, read_json, read_json_lines, to_json
from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.study.results.folders import new_folder, store_scenario

MANIFEST = "sweep.json"


@contextmanager
def resumed(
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


def write_rows(path: Path, rows: list[Json]) -> None:
    def cell(value: object) -> object:
        if isinstance(value, list | dict):
            return json.dumps(value)
        # A spreadsheet would run such text as a formula.
        risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if risky else value

    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([list(rows[0]), *(map(cell, row.values()) for row in rows)])
