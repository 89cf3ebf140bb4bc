"""Any table: a CSV, a dict of columns, or a layer that QGIS hands in."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..crs import Crs
from ..errors import FileError, FwSpeciesError
from ..geometry import Rings
from ..large_arrays import gathered
from ..monitor import Monitor
from ..notes import Notes
from ..projection import Projection
from ..text import listed
from ..units import HEIGHT_UNITS, METRES_IN, TALLEST_TREE
from .headings import find_heading, stated_unit
from .labels import clean_labels
from .sheets import heading_key
from .text_table import is_blank, parse_number

_ROWS_AT_ONCE, _ROWS_TO_JUDGE = 1000, 5000
_SHAPEFILE_LETTERS = 10


class Table:
    """A column is known by its place among the `names`. A subclass gives the `cells`, and the shapes if it has any.

    `name` is the file's, for messages. `notes` take what reading finds. `crs` is unknown unless the table states one.
    `uses` says what each column was read as. A workbook has `other_sheets`, each with a function that opens it.
    """

    has_shapes = False
    has_polygons = False
    is_filtered = False
    """True of a layer of which only a selection or a filter's rows are read."""
    has_guessed_headings = False
    """True of a sheet, whose first row need not be one of headings."""

    def __init__(
        self, name: str, names: Sequence[str], notes: Notes, crs: Crs = Crs(), projection: Projection | None = None
    ) -> None:
        self.name = name
        self.names = list(names)
        self.notes = notes
        self.crs = crs
        self.projection = projection
        self.uses: dict[int, str] = {}
        self.other_sheets: dict[str, Callable[[], Table]] = {}

    def cells(self, places: Sequence[int], monitor: Monitor | None = None) -> Iterator[list[Any]]:
        """Each row's values in these columns: numbers, text or None."""
        raise NotImplementedError

    def is_numeric(self, place: int) -> bool:
        raise NotImplementedError

    def centres(self) -> np.ndarray:
        """For each shape, the x and y of its centroid and its west, south, east and north; NaN for an empty one."""
        raise NotImplementedError

    def polygons(self, target: Crs, source: Crs | None = None, mended: bool = False) -> Iterator[Rings]:
        """In metres of the `target`. `source` replaces the table's CRS. An outline that crosses itself is `mended`."""
        raise NotImplementedError

    @cached_property
    def size(self) -> int:
        return sum(1 for _ in self.cells([]))

    @property
    def title(self) -> str:
        """Without the folder, which a report should not give away."""
        return Path(self.name).name

    def row_numbers(self) -> np.ndarray:
        """What the user sees beside each row."""
        return np.arange(1, self.size + 1, dtype=np.int64)

    def passed_over(self) -> tuple[int, ...]:
        """The numbers of the rows that are titles, units, comments or repeated headings."""
        return ()

    def note_use(self, place: int | None, use: str) -> None:
        if place is not None:
            self.uses[place] = use

    def note_other_sheets(self) -> None:
        if self.other_sheets:
            seen = f"Only the longest sheet of {self.title} is read, and not {listed(list(self.other_sheets))}."
            self.notes.warn(seen, "|layername= names another.", code="one_of_several_sheets", subject=self.title)

    def fill_down(self, place: int) -> None:
        """Repeats a value that stands only in the first row of its run, as merged cells leave it in a sheet."""

    def find(self, *wanted: str) -> int | None:
        """The place of the first of these columns, whatever its letter case, spaces and unit."""
        keys = [heading_key(name) for name in self.names]
        for name in (*wanted, *self._as_in_a_shapefile(wanted)):
            if name in self.names:
                return self.names.index(name)
            if heading_key(name) and heading_key(name) in keys:
                return keys.index(heading_key(name))
        return None

    def require(self, name: str) -> int:
        place = self.find(name)
        if place is None:
            raise FileError(self.name, f"has no field {name}", f"choose one of {listed(self.names, 20)}")
        return place

    def choose(self, chosen: str, usual: Sequence[str] = ()) -> int | None:
        """The column that the user has `chosen`, or else one with a `usual` name."""
        if chosen:
            return self.require(chosen)
        spellings = [spelling for name in usual for spelling in (name, name.replace("_", ""))]
        return find_heading(self.names, [*usual, *self._as_in_a_shapefile(spellings)])

    def texts(self, place: int) -> np.ndarray:
        """Of objects, since a code may be a number; None for NULL."""
        return np.array([value for (value,) in self.cells([place])], object)

    def labels(self, place: int | None) -> np.ndarray:
        """Names with one spelling each, and empty text for none. Without a column, all are empty."""
        return np.full(self.size, "") if place is None else clean_labels(self.texts(place))

    def distinct(self, place: int) -> set[str]:
        """The different texts in a column."""
        return {value for (value,) in self.cells([place]) if isinstance(value, str)}

    def distinct_in_whole(self, place: int) -> set[str]:
        """As `distinct`, but also in the rows that a filter or a selection leaves out."""
        return self.distinct(place)

    def sample(self, places: Sequence[int]) -> np.ndarray:
        """The first rows of these columns as numbers, to judge them without a word in the log."""
        rows = [list(map(as_number, row)) for row in islice(self.cells(places), _ROWS_TO_JUDGE)]
        return np.array(rows, float).reshape(-1, len(places))

    def column(self, place: int) -> np.ndarray:
        """As `numbers`, for a single one."""
        return np.array(self.numbers([place])[0])

    def numbers(self, places: Sequence[int], monitor: Monitor | None = None) -> np.ndarray:
        """One row for each column. A value that is no number is NaN, and counted in the log."""
        rows = self.cells(places, monitor)
        no_numbers = np.zeros(len(places), np.int64)

        def blocks() -> Iterator[np.ndarray]:
            while cells := list(islice(rows, _ROWS_AT_ONCE)):
                block = np.array([[v if type(v) is float else as_number(v) for v in row] for row in cells], float)
                for row, column in np.argwhere(np.isnan(block)).tolist():
                    cell = cells[row][column]
                    if isinstance(cell, str) and not is_blank(cell):
                        no_numbers[column] += 1
                yield block

        numbers = gathered(blocks(), len(places))
        if no_numbers.any():
            names = listed([self.names[place] for place, count in zip(places, no_numbers) if count])
            seen = f"{no_numbers.sum():,} values of {names} are no numbers, and count as empty."
            self.notes.warn(seen, code="not_numbers", subject=names)
        return numbers.T

    def tree_heights(self, place: int | None, size: int) -> np.ndarray:
        """In metres, from the unit of the heading; all NaN without a column, or if it holds elevations."""
        if place is None:
            return np.full(size, np.nan)
        unit = stated_unit(self.names[place], HEIGHT_UNITS) or "m"
        return self.unless_elevations(place, self.column(place) * METRES_IN[unit])

    def unless_elevations(self, place: int, height: np.ndarray, remedy: str = "") -> np.ndarray:
        """All NaN if most are too large for trees."""
        if np.sum(height > TALLEST_TREE) <= np.sum(height > 0) / 2:
            return height
        seen = f"{self.names[place]} of {self.title} is too large for tree heights, and is not used."
        self.notes.warn(seen, remedy, code="heights_too_large", subject=self.names[place])
        return np.full(len(height), np.nan)

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """For work on its columns, whose errors do not know the table."""
        try:
            yield
        except FwSpeciesError as error:
            if isinstance(error, FileError) or self.name in str(error):
                raise
            raise FwSpeciesError(f"{self.name}: {error}") from None

    def _as_in_a_shapefile(self, names: Sequence[str]) -> list[str]:
        is_shapefile = self.name.lower().endswith((".shp", ".dbf"))
        return [name[:_SHAPEFILE_LETTERS] for name in names] if is_shapefile else []


def as_number(value: Any) -> float:
    """NaN for NULL. A CSV holds its numbers as text."""
    if isinstance(value, (int, float)):
        return float(value)
    return parse_number(value) if isinstance(value, str) else np.nan
