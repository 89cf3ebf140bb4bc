"""Finds a quote that is not closed in a CSV. Any reader takes the rows after it for the text of one cell."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ..errors import FileError
from ..monitor import Monitor
from .text_encoding import is_binary

DELIMITERS = ("\t", ";", "|", ",", " ")

_LINES_BETWEEN_CHECKS = 5000
_LONGEST_REMARK = 1000
# A cell with more line breaks than this, and more delimiters too, is no remark.
_FEW = 5


def unclosed_quote(path: Path, line: int) -> FileError:
    problem = f"cannot be read as a table (a quote is not closed in line {line:,})"
    return FileError(path, problem, 'close or remove that quote; within a quoted value, write a quote as ""')


def holds_rows(lines: Sequence[str], delimiter: str, width: int) -> bool:
    """Whether one record of several `lines` is rather several rows of `width` cells than a remark with line breaks."""
    delimiters = [line.count(delimiter) for line in lines]
    whole_rows = delimiters.count(width - 1)
    if whole_rows > 1 and delimiter != " ":
        return True
    return len(lines) - 1 > _FEW and sum(delimiters) - (width - 1) > _FEW


def check_quotes(path: Path, monitor: Monitor) -> None:
    """For a file of any size that GDAL is to read. To GDAL, a line with an odd number of quotes goes on in the next."""
    if is_binary(path):
        return
    record: list[str] = []
    first_line = 0
    # Every encoding that GDAL reads has the quote and the delimiters where Latin-1 has them.
    with path.open(encoding="latin-1") as file:
        headings = file.readline()
        delimiter = max(DELIMITERS[:-1], key=headings.count)
        width = headings.count(delimiter) + 1
        file.seek(0)
        for number, line in enumerate(file, 1):
            if number % _LINES_BETWEEN_CHECKS == 0:
                monitor.check()
            is_odd = line.count('"') % 2 == 1
            if record:
                record.append(line)
                if len(record) > _LONGEST_REMARK or (is_odd and holds_rows(record, delimiter, width)):
                    raise unclosed_quote(path, first_line)
                if is_odd:
                    record = []
            elif is_odd:
                record = [line]
                first_line = number
    if record:
        raise unclosed_quote(path, first_line)
