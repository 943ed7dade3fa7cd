"""Delimited text, however a person or a spreadsheet has saved it."""

import codecs
import csv
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.formats.fits import other_format

log = logging.getLogger(__name__)

MAX_BYTES = 2**26  # about a million rows, which take a few GB as Python's strings
_SEPARATORS = (",", ";", "\t", "|", " ")
_SAMPLE = 2**16  # bytes that show what a file is
# A spreadsheet's cell that has no value, such as #REF!, #DIV/0!, #NAME? or #N/A, is no comment.
_COMMENT = re.compile(r"(?<!#)#(?![A-Z/0_]+[!?]|N/A\b|#{3,}\s*[,;\t]\s*[-+.\d])")
_INVISIBLE = str.maketrans({"\ufeff": None, "\u200b": None, "\x1a": None, "\xa0": " "})


class Row(NamedTuple):
    line: int
    cells: list[str]


def without_comment(line: str) -> str:
    return line[: found.start()] if "#" in line and (found := _COMMENT.search(line)) else line


def find_table(
    path: Path, lines: list[str], is_header: Callable[[list[str]], bool]
) -> tuple[list[str], list[Row]] | None:
    """The titles and rows of the first header, with whichever separator makes it one."""
    for start, line in enumerate(lines):
        for separator in _SEPARATORS:
            titles = _split(line.lstrip("#"), separator)
            if is_header(titles):
                rows = _rows(path, lines, start, separator, titles)
                if rows or not line.startswith("#"):
                    return titles, rows
    return None


def _rows(path: Path, lines: list[str], start: int, separator: str, titles: list[str]) -> list[Row]:
    rows: list[Row] = []
    width = max(k for k, title in enumerate(titles, 1) if title)
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells = _split(line, separator)
        if not any(cells) or _COMMENT.match(line.lstrip()) or cells == titles:
            continue
        fits = len(cells) >= width and not any(cells[len(titles) :])
        if lines[start].startswith("#") and not rows and not (fits and re.search(r"\d", line)):
            return []  # a comment that mentions the column, not the header
        if not fits:
            message = f"{path}: line {number} has {len(cells)} fields, but the header has {width}"
            if len(cells) > width and separator == ",":
                message += "; is the comma a decimal mark too?"
            raise CalibrationError(message)
        rows.append(Row(number, cells))
    return rows


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip().strip("'") for cell in cells]


def _encoding(path: Path, most_bytes: int) -> str:
    """The one that a file marks or seems to have. What is no table is refused, unread."""
    with path.open("rb") as stream:
        data = stream.read(_SAMPLE)
    if not data.strip() and len(data) < _SAMPLE:
        raise WrongKind(f"{path}: the file is empty")
    marks = {
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_UTF16_LE: "utf-16",
        codecs.BOM_UTF16_BE: "utf-16",
    }
    encoding = next((name for mark, name in marks.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if "\0" in data.decode(encoding, "replace"):
        raise WrongKind(f"{path}: neither a FITS file nor a table{other_format(data)}")
    if path.stat().st_size > most_bytes:
        raise WrongKind(f"{path}: is past the limit of {most_bytes >> 20} MiB for a table")
    return encoding


def each_line(path: Path, most_bytes: int) -> Iterator[str]:
    """Of a table of numbers, which is never all in memory as text."""
    with path.open(encoding=_encoding(path, most_bytes), errors="replace") as stream:
        yield from (
            x if x.isascii() and "\x1a" not in x else x.translate(_INVISIBLE) for x in stream
        )


def read_text(path: Path) -> str:
    encoding, data = _encoding(path, MAX_BYTES), path.read_bytes()
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = "\n".join(map(_decode_line, data.splitlines()))
        if "\0" not in text:
            log.info(f"{path}: is not UTF-8, so names may be misspelled; numbers are unaffected")
    if "\0" in text:
        raise WrongKind(f"{path}: neither a FITS file nor a table")
    return text.translate(_INVISIBLE)


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8-sig")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")
