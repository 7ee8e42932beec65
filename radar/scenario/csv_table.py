"""A CSV file as spreadsheets and loggers write it: its header, and the rows below that."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from wsmimo.radar.errors import InputError

_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_MOST_TITLE_LINES = 200

Row = tuple[int, list[str]]  # With the number of its line.


@dataclass(frozen=True)
class CsvTable:
    delimiter: str
    header: list[str]
    rows: list[Row]  # Those that hold anything. Some may be comments.


def words_of(heading: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading.replace("\u03bc", "u"))
    return set(re.findall(r"[a-z]+", spaced.lower()))


def looks_like_a_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(row[0])


def find_table(path: Path, text: str, is_header: Callable[[list[str]], bool]) -> CsvTable | None:
    lines = io.StringIO(unicodedata.normalize("NFKC", text)).readlines()
    for start in range(min(len(lines), _MOST_TITLE_LINES)):
        for delimiter in ",;\t|":
            rows = _rows(lines, start, delimiter)
            try:
                if not is_header(header := next(rows)[1]):
                    continue
            except (csv.Error, StopIteration):
                continue
            try:
                below = [(line, row) for line, row in rows if any(row) and row != header]
            except csv.Error as error:
                raise InputError(f"{path}: {error}; is a quotation mark left open?") from None
            return CsvTable(delimiter, header, below)
    return None


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[Row]:
    """Each with the number of its first line. A quoted cell may run over several."""
    reader = csv.reader(
        itertools.islice(lines, start, None), delimiter=delimiter, skipinitialspace=True
    )
    before = 0
    for row in reader:
        # A quotation mark that is never closed would swallow the rows below it.
        if (
            sum(line.count('"') for line in lines[start + before : start + reader.line_num]) % 2
            and reader.line_num > before + 1
        ):
            raise csv.Error(f"the cell that starts in line {start + before + 1} does not end")
        yield start + before + 1, [" ".join(cell.replace("\u200b", "").split()) for cell in row]
        before = reader.line_num
