"""The contents of a log of timed positions, whatever its file format."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

from wsmimo.radar.diagnostics import logs as codes
from wsmimo.radar.diagnostics.diagnostic import Diagnostic
from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.text import Remarks

_LINES_SHOWN = 5  # How many dropped rows a warning lists.
Row = TypeVar("Row")
Value = TypeVar("Value")


class Fix(NamedTuple):
    """One logged position of one target."""

    line: int  # The line of a CSV file, or the number of a GPX point.
    label: str  # The target's name.
    time_s: float
    point: list[float]  # x, y or latitude, longitude, and then any height, which may be NaN.


@dataclass
class Log:
    """A log's fixes, with the facts and warnings that are collected while it is read."""

    path: Path
    geodetic: bool  # The points are in latitude and longitude, not in metres.
    dated: bool = False  # The times were dates, and are now seconds since 1970.
    datum: str | None = None  # What the heights count from, if that is known.
    fixes: list[Fix] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)
    # The lines that were dropped, by the reason, which is a phrase for the warning.
    dropped: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    row_name: str = "line"  # What messages call a row.
    section: str = "truth"  # The scenario's table that describes the log, for messages.

    def read_rows(
        self, rows: Sequence[tuple[int, Row]], read: Callable[[Row, str], Value]
    ) -> dict[int, Value]:
        """Apply `read` to each numbered row, and return the results by line number.

        `read` takes a row, and its location for error messages. A row for which it raises
        `InputError` is dropped and recorded. If a third or more of the rows fail, the first error
        is raised instead.
        """
        values, errors = {}, {}
        for line, row in rows:
            try:
                values[line] = read(row, f"{self.path}, line {line}")
            except InputError as error:
                errors[line] = error
        if errors and len(values) <= 2 * len(errors):
            raise next(iter(errors.values()))
        if errors:
            self.dropped["which cannot be read"] += errors
        return values

    @property
    def remarks(self) -> Remarks:
        """The facts and warnings for the user, with any dropped rows, under the file's name."""
        warnings = list(self.warnings)
        for reason, lines in self.dropped.items():
            shown, more = sorted(lines)[:_LINES_SHOWN], " and more" if lines[_LINES_SHOWN:] else ""
            where = f"{self.row_name} {', '.join(map(str, shown))}{more}"
            warnings.append(codes.LOG_ROWS_DROPPED(rows=len(lines), reason=reason, where=where))
        name = self.path.name
        return Remarks(
            tuple(f"{name}: {fact}" for fact in self.facts),
            tuple(warning.name_source(name, file=name) for warning in warnings),
        )
