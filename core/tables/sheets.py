"""Tables of names and numbers, as people and spreadsheets save them."""

from __future__ import annotations

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ..errors import FileError
from ..notes import Notes
from ..text import listed
from .quotes import DELIMITERS, holds_rows, unclosed_quote
from .text_encoding import read_text
from .text_table import is_blank, parse_number

TEXT_TABLES, SPREADSHEETS = (".csv", ".tsv", ".txt"), (".xlsx", ".xls", ".ods")

_ROWS_TO_SNIFF = 60
_ROWS_BETWEEN_CHECKS = 200
_FORMULA = re.compile(r"\s*([=+\-@]|of:=)")
_NOTHING = " \t\r\n\u00a0\ufeff\u200b\x1a\0"
_UNIT = re.compile(r"[\[(].*[\])]|[cdm]?m|ft|feet|in|inch|deg|gon|grad|°|%|-")
_WITH_UNIT = re.compile(r"([-+]?\d+(?:[.,]\d+)?)\s?([cdm]?m|ft|in|gon|°|%)")
_IN_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_WITH_POINT = re.compile(r"-?\d+\.(\d{1,2}|\d{4,})")
_WAY_OUT = "save it as CSV with one row of headings and one row for each tree"


class _UnclosedQuoteError(Exception):
    def __init__(self, line: int) -> None:
        self.line = line


@dataclass(frozen=True)
class Sheet:
    """Every row has a cell for each name. `lines` are the rows' numbers in the file, from 1.

    The rows that were `passed_over` are titles, units, comments and repeated headings.
    """

    names: tuple[str, ...]
    rows: list[list[str]]
    lines: list[int]
    passed_over: tuple[int, ...] = ()


def heading_key(name: str) -> str:
    """What two spellings of a heading have in common."""
    bare = re.sub(r"[\[(].*[\])]|[\s_](m|cm|dm|ft)\s*$", "", unicodedata.normalize("NFKC", name).casefold())
    return re.sub(r"[\W_]", "", bare)


def as_plain_text(text: str) -> str:
    """With an apostrophe before what a spreadsheet would run as a formula. Reading takes it away again."""
    return f"'{text}" if _FORMULA.match(text) and not math.isfinite(parse_number(text.replace("=", "?"))) else text


def read_text_sheet(path: Path, notes: Notes) -> Sheet:
    text, guessed = read_text(path, _WAY_OUT)
    if "\0" in text.rstrip(_NOTHING):
        raise FileError(path, "is not a text table", _WAY_OUT)
    if guessed:
        notes.warn(
            f"{path.name} is not plain UTF-8, and was read as {guessed}. If names look wrong, save it as UTF-8.",
            code="encoding_guessed",
        )
    text = text.rstrip(_NOTHING)
    delimiter = max(DELIMITERS, key=lambda candidate: _evenness(text, candidate))
    try:
        return tidy_sheet(path, _split(text, delimiter), notes, delimiter == ",")
    except _UnclosedQuoteError as error:
        raise unclosed_quote(path, error.line) from None


def tidy_sheet(path: Path, cells: Iterable[Sequence[str]], notes: Notes, is_parted_by_commas: bool = False) -> Sheet:
    """Finds the headings under any titles, and passes over blank rows, comments, units and repeated headings."""
    rows = {}
    for line, raw in enumerate(cells, 1):
        if line % _ROWS_BETWEEN_CHECKS == 0:
            notes.check()
        row = [_plain(cell) for cell in raw]
        if any(row):
            rows[line] = row
    if not rows:
        raise FileError(path, "holds no table", _WAY_OUT)
    start = _heading_line(dict(islice(rows.items(), _ROWS_TO_SNIFF)))
    if start is None:
        raise FileError(path, "has no row of headings", _WAY_OUT)
    headings = rows[start]
    body = {line: row for line, row in rows.items() if line > start and row != headings and not _is_comment(row)}
    first = next(iter(body), 0)
    if first and _is_units(body[first]) and not all(map(_is_heading, body.values())):
        units = body.pop(first) + [""] * len(headings)
        headings = [f"{name} ({unit.strip('[]()')})" if unit else name for name, unit in zip(headings, units)]
    skipped = len(rows) - len(body) - 1
    if skipped:
        notes.say(f"{skipped:,} rows of {path.name} are titles, units, comments or repeated headings.")
    if body and all(len(row) == len(headings) + 1 and row[-1] for row in body.values()) and _counts_rows(body):
        # R writes row numbers without a heading.
        headings = ["", *headings]
    _check_widths(path, len(headings), body, notes)
    width = max(max(place for place, cell in enumerate(row, 1) if cell) for row in (headings, *body.values()))
    headings = headings + [""] * (width - len(headings))
    table = [row[:width] + [""] * (width - len(row)) for row in body.values()]
    for place in range(width):
        unit = _take_unit(table, place)
        if unit and not headings[place].rstrip(")]").endswith((f"_{unit}", f" {unit}", f"({unit}", f"[{unit}")):
            headings[place] = f"{headings[place]} ({unit})"
    _drop_thousands_commas(table, is_parted_by_commas)
    passed_over = tuple(line for line in rows if line != start and line not in body)
    return Sheet(_unique(headings[:width]), table, [*body], passed_over)


def longest_sheet(path: Path, sheets: Mapping[str, Sequence[Sequence[str]]], wanted: str = "") -> str:
    """The name of the `wanted` one, or else of that with the most rows that hold several values."""
    sizes = {name: sum(sum(map(bool, row)) > 1 for row in rows) for name, rows in sheets.items() if any(map(any, rows))}
    if not sizes:
        raise FileError(path, "has no sheet that can be read", "save it again as .xlsx, .ods or CSV")
    if wanted and wanted not in sizes:
        raise FileError(path, f"has no filled sheet {wanted}", f"choose one of {listed(list(sizes))}")
    return wanted or max(sizes, key=sizes.__getitem__)


def _drop_thousands_commas(table: list[list[str]], is_parted_by_commas: bool) -> None:
    """1,132 is a thousand and more, unless the table's numbers have decimal commas."""
    with_commas = [(row, at) for row in table for at, cell in enumerate(row) if "," in cell and cell[-1].isdigit()]
    numbers = [(row, at) for row, at in with_commas if math.isfinite(parse_number(row[at]))]
    if not numbers or not all(_IN_THOUSANDS.fullmatch(row[at]) for row, at in numbers):
        return
    if is_parted_by_commas or any(_WITH_POINT.fullmatch(cell) for row in table for cell in row):
        for row, at in numbers:
            row[at] = row[at].replace(",", "")


def _take_unit(table: list[list[str]], place: int) -> str:
    """Removes the unit that every value of a column ends in, and returns it; empty if there is none."""
    found = []
    for row in table:
        match = _WITH_UNIT.fullmatch(row[place])
        if match:
            found.append((row, match[1], match[2]))
        elif not is_blank(row[place]):
            return ""
    units = {unit for _, _, unit in found}
    if len(units) != 1:
        return ""
    for row, number, _ in found:
        row[place] = number
    return units.pop()


def _split(text: str, delimiter: str) -> Iterable[list[str]]:
    # After the last row comes an empty line, so that a quote that is still open there shows.
    lines = [*io.StringIO(text + "\n", newline=""), "\n"]
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    first = 0
    width = 0
    try:
        for row in rows:
            record = lines[first : rows.line_num]
            if len(record) > 1 and (rows.line_num == len(lines) or holds_rows(record, delimiter, width or len(row))):
                raise _UnclosedQuoteError(first + 1)
            first = rows.line_num
            width = max(width, len(row))
            yield row[row[:1] == [""] and delimiter == " " :]
    except csv.Error:
        # The cell has grown beyond what Python reads.
        raise _UnclosedQuoteError(first + 1) from None


def _evenness(text: str, delimiter: str) -> float:
    """The share of rows that have the usual number of cells, if a row of headings has that many too."""
    rows = []
    # The rows before a quote that is not closed still show the delimiter.
    with suppress(_UnclosedQuoteError):
        for row in islice(_split(text[:2_000_000], delimiter), _ROWS_TO_SNIFF):
            if any(row):
                rows.append(row)
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda width: (widths[width] * (width > 1), width), default=1)
    headed = any(len(row) >= width - 1 and len(row) > 1 and _is_heading(row) for row in rows)
    return round((width > 1) * widths[width] / max(len(rows), 1) * (1 if headed else 0.3), 1) * (
        1 - (delimiter == " ") / 2
    )


def _heading_line(rows: dict[int, list[str]]) -> int | None:
    """The fullest row of words above the values. Of equally full ones, a title comes first and the headings last."""
    # GDAL pads a title with names of its own.
    filled = {
        line: sum(not (is_blank(cell) or re.fullmatch(r"[Ff]ield_?\d+", cell)) for cell in row)
        for line, row in rows.items()
    }
    usual = sorted(filled.values())[len(filled) * 2 // 3]
    full = [line for line in rows if filled[line] > 0.6 * usual]
    words = [line for line in full if _is_heading(rows[line]) and not _is_units(rows[line])]
    values = [line for line in full if not _is_heading(rows[line])]
    if words and (not values or len(values) < len(words) - 1):
        # In a table of names, nothing but its place marks the headings.
        return next((line for line in words if filled[line] >= usual), words[0])
    # One row of numbers, such as a plot's number and date, may still be a title.
    start = next((line for line, below in zip(full, full[1:]) if {line, below} <= {*values}), max(values, default=0))
    above = [line for line in words if line < start]
    # Rows of names may come before the first numeric code, but their names come again.
    fresh = [line for line in above if not _recurs(line, rows)] or above
    best = max(fresh, key=lambda line: (min(filled[line], usual), line), default=None)
    return best and next(line for line in rows if rows[line] == rows[best])


def _recurs(line: int, rows: dict[int, list[str]]) -> bool:
    others = (row for other, row in rows.items() if other > line and row != rows[line])
    return any(own and own == cell for row in others for own, cell in zip(rows[line], row))


def _is_units(row: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row if cell)


def _check_widths(path: Path, width: int, body: dict[int, list[str]], notes: Notes) -> None:
    """A remark after the last heading does no harm, but a stray delimiter moves values into the wrong columns."""

    def kinds(row: list[str]) -> list[bool | None]:
        return [None if is_blank(cell) else math.isfinite(parse_number(cell)) for cell in row]

    long = [line for line, row in body.items() if any(row[width:])]
    usual = [kinds(row) for row in islice((row for row in body.values() if not any(row[width:])), _ROWS_TO_SNIFF)]
    for line in long:
        own = kinds(body[line])
        strange = [kind is not None and all(row[at : at + 1] != [kind] for row in usual) for at, kind in enumerate(own)]
        if True in own[width:] or any(strange[:width]):
            problem = f"has more values in row {line} than headings, perhaps from a decimal comma"
            raise FileError(path, problem, "put quotes around values that hold the delimiter, or add the heading")
    if long:
        notes.warn(
            f"{len(long):,} rows of {path.name}, from row {long[0]} on, have text after the last heading.",
            code="text_after_headings",
        )


def _is_heading(row: Sequence[str]) -> bool:
    cells = [cell for cell in row if not is_blank(cell)]
    numbers = sum(math.isfinite(parse_number(cell)) for cell in cells)
    return bool(cells) and (numbers == 0 or (numbers < len(cells) / 4 and len(set(cells)) == len(cells) > 12))


def _is_comment(row: Sequence[str]) -> bool:
    is_fence = row[0].startswith("```") and not any(row[1:])
    return is_fence or (row[0].startswith("#") and (row[0][1:2] in ("", " ") or not any(row[1:])) and _is_heading(row))


def _counts_rows(body: dict[int, list[str]]) -> bool:
    return [row[0] for row in body.values()] == [str(number) for number in range(1, len(body) + 1)]


def _plain(cell: str) -> str:
    cell = cell.strip(_NOTHING)
    if cell[:1] == "'" and _FORMULA.match(cell, 1):
        return cell[1:]
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _unique(headings: Sequence[str]) -> tuple[str, ...]:
    names: dict[str, str] = {}
    for place, heading in enumerate(headings, 1):
        name = " ".join(heading.lstrip("#").split()) or f"field_{place}"
        while name.lower() in names:
            name = f"{name}_{place}"
        names[name.lower()] = name
    return tuple(names.values())
