"""Reads tables of numbers from text, as people and spreadsheets save them."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import FileError
from .text_encoding import read_text

_DELIMITERS = ("\t", ";", "|", ",", " ")
_LINES_TO_SNIFF = 200
_NO_VALUE = frozenset(("", "-", "\N{EN DASH}", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "nan", "null"))
_UNITS = frozenset(("s", "sec", "m", "ft", "deg", "rad", "seconds", "metres", "meters", "degrees"))
_NOT_PART_OF_A_NUMBER = str.maketrans({"\u2212": "-", **dict.fromkeys(" \u00a0\u202f\u2009\u200b\ufeff'\u2019\"=")})


@dataclass(frozen=True)
class NumberTable:
    """`names` is empty if the table has no header. A cell that holds no number is NaN."""

    names: tuple[str, ...]
    values: np.ndarray


def is_blank(text: str) -> bool:
    """Whether a cell is empty, or holds a usual sign for no value."""
    return text.strip().lower() in _NO_VALUE


def parse_number(text: str) -> float:
    """NaN if it is none. Of a comma and a point, the later one is the decimal mark."""
    try:
        return float(text)
    except ValueError:
        text = unicodedata.normalize("NFKC", text).translate(_NOT_PART_OF_A_NUMBER)
    if text.count(",") > 1 or text.rfind(".") > text.rfind(","):
        text = text.replace(",", "")
    if text.count(".") > 1 or "," in text:
        text = text.replace(".", "").replace(",", ".")
    try:
        return float(text)
    except ValueError:
        return math.nan


def read_number_table(path: Path, fewest_columns: int) -> NumberTable:
    """Lines above the header, comments and blank lines are passed over."""
    way_out = "save it as CSV or plain text with one column for each value"
    lines = [line for line in read_text(path, way_out)[0].splitlines() if line.strip(" \t,;|\x1a\0")]
    middle = lines[len(lines) // 4 :][:_LINES_TO_SNIFF]
    try:
        delimiter = max(_DELIMITERS, key=lambda candidate: _numbers_per_row(middle, candidate) >= fewest_columns)
        rows = _split(lines, delimiter)
    except csv.Error:
        rows = []
    start = next((index for index, row in enumerate(rows) if _count_numbers(row) >= fewest_columns), None)
    if start is None:
        problem = f"holds no rows of at least {fewest_columns} numbers"
        raise FileError(path, problem, way_out)
    # A first row with one bad cell is data to be counted, not a title.
    while start and _count_numbers(rows[start - 1]) == fewest_columns - 1:
        start -= 1
    width = Counter(len(row) for row in rows[start:]).most_common(1)[0][0]
    body = [row for row in rows[start:] if row and not row[0].lstrip().startswith("#")]
    values = np.array([[parse_number(cell) for cell in row[:width]] + [math.nan] * (width - len(row)) for row in body])
    filled = np.flatnonzero(np.isfinite(values).any(axis=0))[-1] + 1
    return NumberTable(_header(lines[:start], delimiter, filled), values)


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        return [line.split() for line in lines]
    return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def _count_numbers(row: list[str]) -> int:
    return sum(math.isfinite(parse_number(cell)) for cell in row)


def _numbers_per_row(lines: list[str], delimiter: str) -> float:
    rows = _split(lines, delimiter)
    # Decimal commas between blanks would otherwise pass for delimiters.
    if delimiter == "," and any(
        re.search(r"\d\s+-?\d+$", cell) and '"' not in line for line, row in zip(lines, rows) for cell in row[1:-1]
    ):
        return 0
    return float(np.quantile([_count_numbers(row) for row in rows], 0.75)) if rows else 0


def _header(lines: list[str], delimiter: str, columns: int) -> tuple[str, ...]:
    """The last line above the numbers that has a word for each column and is no row of units."""
    for line in reversed(lines):
        bare = re.sub(r"\s{0,9}[\[(][^\[\]()]*[\])]", "", line.lstrip("#%/ \ufeff"))
        names = tuple(name.strip(" \"'\u00a0") for name in _split([bare], delimiter)[0])
        words = [name for name in names if re.search(r"[^\W\d]", name) and name.lower() not in _UNITS]
        if len(names) >= columns and len(words) > columns / 2:
            return names
    return ()
