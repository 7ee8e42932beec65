"""JSON and JSON Lines, as runs and sweeps write and read them."""

import itertools
import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from wsmimo.radar.errors import InputError

FORMAT = 1  # Of run folders and sweep folders.

Json = dict[str, Any]


def to_json(value: object, indent: int | None = None, compact: bool = False) -> str:
    """With arrays as lists, dataclasses as maps, and null for anything that is not finite."""
    dumps = partial(json.dumps, indent=indent, separators=(",", ":") if compact else None)
    try:
        return dumps(value, allow_nan=False, default=_plain)
    except ValueError:
        loose = json.loads(json.dumps(value, default=_plain), parse_constant=lambda name: None)
        return dumps(loose)


def _plain(item: Any) -> Any:
    return item.tolist() if isinstance(item, np.ndarray | np.generic) else vars(item)


def whole_lines(path: Path) -> Iterator[str]:
    """Without a last line that was cut off in the writing."""
    try:
        with path.open(encoding="utf-8-sig") as file:
            yield from (line for line in file if line.endswith("\n") and line.strip())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8, as wsmimo wrote it") from None


def keep_lines(path: Path, most: int | None = None) -> None:
    """Cut a file back to its whole lines, or to the first `most` of them."""
    with path.open("a+b") as file:
        file.seek(0)
        whole = (line for line in file if line.endswith(b"\n"))
        file.truncate(sum(map(len, itertools.islice(whole, most))))


def read_json_lines(path: Path) -> Iterator[Json]:
    for number, line in enumerate(whole_lines(path), 1):
        try:
            yield json.loads(line)
        except ValueError as error:
            raise InputError(f"{path}, line {number} is not JSON: {error}") from None


def read_json(path: Path) -> Json:
    """A document that states its format."""
    try:
        document = json.loads(path.read_bytes())
        version = document["format"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if version != FORMAT:
        raise InputError(f"{path} has format {version}; this release reads {FORMAT}")
    return dict(document)
