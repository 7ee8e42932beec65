"""Reading text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path
from typing import NamedTuple

from wsmimo.radar.errors import InputError

MAX_BYTES = 2**24
UNDECODED = "\ufffd"
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # .xlsx and .ods; .xls
# What the Windows code pages 1250 to 1258 share: curly quotes, the no-break space and the degree.
_CODE_PAGE = dict.fromkeys(range(0x80, 0x100), UNDECODED) | {
    0x92: "'",
    0x94: '"',
    0xA0: " ",
    0xB0: "°",
}

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Remarks(NamedTuple):
    """What a user should hear of how their files were read."""

    facts: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def plus(self, other: "Remarks") -> "Remarks":
        return Remarks(self.facts + other.facts, self.warnings + other.warnings)


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """The file's text with plain line ends, from UTF-8, UTF-16 or UTF-32.

    A file in a Windows code page does not say which. Its ASCII is sure, and so is the degree sign;
    every other letter comes back as `UNDECODED`.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if raw.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook or other packed file, not text: save it as CSV")
    if len(raw) > max_bytes:
        raise InputError(f"{path} is over {max_bytes // 2**20} MiB, too large for this text file")
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is not whole {encoding.upper()}: save it as UTF-8") from None
        text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1").translate(_CODE_PAGE)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII letter.
    head = raw[:200]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) // 4 else "utf-8"
