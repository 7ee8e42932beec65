"""A log's times: numbers in any unit, Unix times, and dates."""

import re
from datetime import UTC, datetime

from wsmimo.radar.scenario.csv_table import words_of

UNIX_S = 1e9  # Times from here on, the year 2001, are taken to count from 1970.
_NAMES = {"time", "t", "timestamp", "seconds", "datetime", "date", "utc", "unix", "epoch", "millis"}
_OF_THE_FIX = {"lastposupdate"}, {"time", "position"}  # Beside the time of the row itself.
_UNITS = {
    "seconds": (1.0, r"s|secs?|seconds?"),
    "milliseconds": (1e-3, r"ms|msecs?|milli\w*"),
    "microseconds": (1e-6, r"us|usecs?|micro\w*"),
    "nanoseconds": (1e-9, r"ns|nsecs?|nano\w*"),
    "minutes": (60.0, r"min\w*"),
    "hours": (3600.0, r"h|hours?"),
}
_RUN_TOGETHER = re.compile(r"(?:time|timestamp)([mun]s)")


def rank_as_time(heading: str) -> int | None:
    """The lowest is the likeliest to be the time of a fix."""
    words = _words(heading)
    if words in _OF_THE_FIX:
        return -1
    return len(words - _NAMES) - bool(unit_of(heading)) if words & _NAMES else None


def _words(heading: str) -> set[str]:
    together = _RUN_TOGETHER.fullmatch(heading.lower())
    return {"time", together[1]} if together else words_of(heading)


def unit_of(heading: str) -> str | None:
    """The smallest that it names, since "seconds" may be the column's name."""
    named = (
        name
        for name, (_, pattern) in reversed(_UNITS.items())
        if any(re.fullmatch(pattern, word) for word in _words(heading))
    )
    return next(named, None)


def unit_by_size(value: float) -> str:
    """That of a Unix time, or else seconds."""
    smaller = (name for name, (size, _) in _UNITS.items() if size < 1)
    return next((name for name in smaller if 1 <= value * seconds_in(name) / UNIX_S < 5), "seconds")


def seconds_in(unit: str) -> float:
    return _UNITS[unit][0]


def parse_date(text: str) -> float | None:
    """Seconds since 1970, from ISO 8601 with a time of day. Without a zone it is UTC."""
    text = re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", text.strip().upper()).removesuffix(" UTC")
    if not re.match(r"\d{4}-?\d\d-?\d\d[T ]\d", text):
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
