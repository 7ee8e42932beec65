"""The numbers in a site table: with either decimal mark, and degrees with minutes or a letter."""

import re

from wsmimo.radar.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ANGLE = re.compile(
    r"(?P<before>[NSEW])?\s*(?P<sign>[+-])?(?P<degrees>\d+(?:[.,]\d+)?)"
    r"(?:(?:\s*[°oD:]\s*|\s+)(?P<minutes>\d+(?:[.,]\d+)?)"
    r"(?:(?:\s*[':]\s*|\s+)(?P<seconds>\d+(?:[.,]\d+)?))?)?"
    r"""\s*(?:[°o"]|'{1,2})?\s*(?P<after>[NSEW])?""",
    re.IGNORECASE,
)
_MARKS = str.maketrans({"\u2032": "'", "\u2019": "'", "\u201d": '"', "\u2212": "-"})
_LETTERS = {"latitude": "NS", "longitude": "EW"}


def decimal_mark(cells: list[str], delimiter: str) -> str | None:
    """The file's decimal mark, or None where a number such as 1.234 could be read two ways."""
    plain = [cell for cell in cells if not _MAYBE_THOUSANDS.fullmatch(cell)]
    for mark in ",.":
        if any(mark in cell for cell in plain):
            return mark
    return "." if delimiter == "," else None


def parse_number(cell: str, decimal: str | None, where: str) -> float:
    text = cell.replace("\u2212", "-").removesuffix("°")
    if _MAYBE_THOUSANDS.fullmatch(text) and (decimal is None or decimal not in text):
        raise InputError(
            f"{where}: {cell!r} may hold a decimal mark or a thousands mark; "
            "write it without a thousands mark, or with another number of decimals"
        )
    if decimal == "," and "." not in text:
        text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        raise InputError(f"{where}: {cell!r} is not a plain number")
    return float(text)


def parse_angle(cell: str, axis: str, decimal: str | None, where: str) -> float:
    """Degrees of "latitude" or "longitude": 52.012, 52.012 N, N 52 0.72 or 52°0'43.2"N."""
    found = _ANGLE.fullmatch(cell.translate(_MARKS))
    letter = ((found["before"] or "") + (found["after"] or "")).upper() if found else ""
    if not found or not (letter or found["minutes"]):
        return parse_number(cell, decimal, where)
    texts = [text for text in found.group("degrees", "minutes", "seconds") if text]
    parts = [float(text.replace(",", ".")) for text in texts]
    if letter and (len(letter) > 1 or letter not in _LETTERS[axis] or found["sign"]):
        letters = " or ".join(_LETTERS[axis])
        raise InputError(f"{where}: {cell!r} may have a sign, or one letter, {letters}")
    if any(part % 1 for part in parts[:-1]) or any(part >= 60 for part in parts[1:]):
        raise InputError(
            f"{where}: {cell!r} is not whole degrees, with minutes and seconds under 60"
        )
    degrees = sum(part / 60**place for place, part in enumerate(parts))
    return -degrees if found["sign"] == "-" or letter in ("S", "W") else degrees


def parse_coordinate(cell: str, axis: str, decimal: str | None, where: str) -> float:
    if axis in _LETTERS:
        return parse_angle(cell, axis, decimal, f"{where}, {axis}")
    return parse_number(cell, decimal, f"{where}, {axis}")
