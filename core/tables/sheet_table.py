"""A CSV or a spreadsheet as a table."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..monitor import Monitor
from ..notes import Notes
from ..projection import Projection
from .sheets import Sheet, longest_sheet, tidy_sheet
from .table import Table
from .text_table import is_blank
from .workbooks import Cells

_WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")
_DECIMAL = re.compile(r"[-+]?((0|[1-9]\d{0,14})([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_ROWS_BETWEEN_CHECKS = 200

AnyTable = TypeVar("AnyTable", bound=Table)


class SheetTable(Table):
    """`types` has int, float or str for each column."""

    has_guessed_headings = True

    def __init__(self, name: str, sheet: Sheet, notes: Notes, projection: Projection | None = None) -> None:
        super().__init__(name, sheet.names, notes, projection=projection)
        self._sheet = sheet
        self.size = len(sheet.rows)
        self.types = []
        for place in range(len(sheet.names)):
            notes.check()
            self.types.append(_type_of({row[place] for row in sheet.rows}))

    def cells(self, places: Sequence[int], monitor: Monitor | None = None) -> Iterator[list[Any]]:
        for done, row in enumerate(self._sheet.rows):
            if done % _ROWS_BETWEEN_CHECKS == 0:
                self.notes.check()
                if monitor:
                    monitor.advance(done / self.size)
            yield [_typed(row[place], self.types[place]) for place in places]

    def is_numeric(self, place: int) -> bool:
        return self.types[place] is not str

    def row_numbers(self) -> np.ndarray:
        return np.array(self._sheet.lines, np.int64)

    def passed_over(self) -> tuple[int, ...]:
        return self._sheet.passed_over

    def fill_down(self, place: int) -> None:
        rows = self._sheet.rows
        given = [row[place] for row in rows if row[place]]
        is_once_for_each_run = len(set(given)) == len(given) <= len(rows) / 2
        if rows and rows[0][place] and is_once_for_each_run:
            for above, row in zip(rows, rows[1:]):
                row[place] = row[place] or above[place]
            self.notes.say(f"{self.names[place]} is given once for each run of rows, and holds for those below.")

    def texts(self, place: int) -> np.ndarray:
        return np.array([row[place] for row in self._sheet.rows], object)


def _type_of(cells: set[str]) -> type:
    """Codes with a leading zero stay text."""
    filled = [cell for cell in cells if not is_blank(cell)]
    if not filled:
        return str if cells - {""} else float
    if all(map(_WHOLE.fullmatch, filled)):
        return int
    return float if all(map(_DECIMAL.fullmatch, filled)) else str


def _typed(cell: str, kind: type) -> Any:
    if kind is str:
        return cell or None
    return None if is_blank(cell) else kind(cell.replace(",", "."))


def open_workbook(
    path: Path, sheets: Mapping[str, Cells], wanted: str, notes: Notes, make: Callable[[Sheet], AnyTable]
) -> AnyTable:
    """The `wanted` sheet or the longest. `make` gives the table of a sheet."""

    def open_sheet(name: str) -> AnyTable:
        return make(tidy_sheet(path, sheets[name], notes))

    chosen = longest_sheet(path, sheets, wanted)
    table = open_sheet(chosen)
    others = [name for name, rows in sheets.items() if name != chosen and any(map(any, rows)) and not wanted]
    table.other_sheets = {name: partial(open_sheet, name) for name in others}
    return table
