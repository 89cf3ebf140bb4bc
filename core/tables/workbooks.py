"""The cells of XLSX and ODS workbooks as text, without the comments and phonetic guides that GDAL mixes into them."""

from __future__ import annotations

import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path
from typing import TypeVar
from xml.parsers import expat

from ..errors import DamagedFileError

WORKBOOKS = (".xlsx", ".ods")

Cells = list[list[str]]

_BYTES_AT_ONCE = 1 << 18
_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384
# A few bytes of a workbook can stand for any number of equal cells.
_MOST_CELLS = 50_000_000
_BUILT_IN_DATE_FORMATS = {str(number) for number in (14, 15, 16, 17, 22)}
_DAY_ZERO = date(1899, 12, 30)


def read_workbook(path: Path, check: Callable[[], None]) -> dict[str, Cells]:
    """Each sheet's rows. An empty one stays, so that rows keep their numbers."""
    try:
        with zipfile.ZipFile(path) as archive:
            if path.suffix.lower() == ".xlsx":
                return _read_xlsx(archive, check)
            return _parsed(_OdsContent(), archive, "content.xml", check).sheets
    except (zipfile.BadZipFile, zlib.error, expat.ExpatError, LookupError, ValueError, EOFError, OSError, RuntimeError):
        raise DamagedFileError(path, "has no sheet that can be read", "save it again as .xlsx, .ods or CSV") from None


class _Part:
    """One XML file of a workbook. Names come without their prefixes. Text counts while `is_reading`."""

    def __init__(self) -> None:
        self.text: list[str] = []
        self.is_reading = False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        pass

    def end(self, name: str) -> None:
        pass

    def taken_text(self) -> str:
        text = "".join(self.text)
        self.text = []
        return text


AnyPart = TypeVar("AnyPart", bound=_Part)


def _parsed(part: AnyPart, archive: zipfile.ZipFile, member: str, check: Callable[[], None]) -> AnyPart:
    def start(name: str, attributes: dict[str, str]) -> None:
        part.start(name.rpartition(":")[2], {key.rpartition(":")[2]: value for key, value in attributes.items()})

    def characters(text: str) -> None:
        if part.is_reading:
            part.text.append(text)

    def refuse(*_: object) -> None:
        raise ValueError("No workbook declares entities.")

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda name: part.end(name.rpartition(":")[2])
    parser.CharacterDataHandler = characters
    parser.EntityDeclHandler = refuse
    with archive.open(member) as file:
        while block := file.read(_BYTES_AT_ONCE):
            check()
            parser.Parse(block, False)
    parser.Parse(b"", True)
    return part


class _Elements(_Part):
    """The attributes of all its elements, by their names and those of their parents."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[str, list[dict[str, str]]] = defaultdict(list)
        self._open = [""]

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self.found[f"{self._open[-1]}/{name}"].append(attributes)
        self._open.append(name)

    def end(self, name: str) -> None:
        self._open.pop()


class _XlsxStrings(_Part):
    def __init__(self) -> None:
        super().__init__()
        self.strings: list[str] = []
        self._is_phonetic = False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self._is_phonetic |= name == "rPh"
        self.is_reading = name in ("t", "v") and not self._is_phonetic

    def end(self, name: str) -> None:
        self.is_reading = False
        if name == "rPh":
            self._is_phonetic = False
        elif name == "si":
            self.strings.append(self.taken_text())


class _XlsxSheet(_XlsxStrings):
    def __init__(self, strings: list[str], date_styles: set[str]) -> None:
        super().__init__()
        self.strings = strings
        self.rows: Cells = []
        self._date_styles = date_styles
        self._cell: dict[str, str] = {}
        self._column = -1

    def start(self, name: str, attributes: dict[str, str]) -> None:
        super().start(name, attributes)
        if name == "row":
            number = min(int(attributes.get("r", len(self.rows) + 1)), _MOST_ROWS)
            self.rows += [[] for _ in range(number - len(self.rows))]
            self._column = -1
        elif name == "c":
            self._cell = attributes
            self._column = _column_of(attributes["r"]) if "r" in attributes else self._column + 1

    def end(self, name: str) -> None:
        super().end(name)
        text = self.taken_text() if name == "c" else ""
        if text:
            row = self.rows[-1]
            row += [""] * (self._column - len(row))
            row.append(self._shown(text))

    def _shown(self, text: str) -> str:
        kind = self._cell.get("t", "n")
        if kind == "s":
            return self.strings[int(text)]
        if kind != "n":
            return text
        number = float(text)
        if self._cell.get("s") in self._date_styles and 0 < number < 1e6:
            return (_DAY_ZERO + timedelta(int(number))).isoformat()
        return f"{number:.15g}"


def _read_xlsx(archive: zipfile.ZipFile, check: Callable[[], None]) -> dict[str, Cells]:
    def elements(member: str) -> dict[str, list[dict[str, str]]]:
        return _parsed(_Elements(), archive, member, check).found if member in members else defaultdict(list)

    members = set(archive.namelist())
    has_strings = "xl/sharedStrings.xml" in members
    strings = _parsed(_XlsxStrings(), archive, "xl/sharedStrings.xml", check).strings if has_strings else []
    styles = elements("xl/styles.xml")
    date_formats = {one["numFmtId"] for one in styles["numFmts/numFmt"] if _is_date_format(one["formatCode"])}
    date_formats |= _BUILT_IN_DATE_FORMATS
    date_styles = {str(at) for at, style in enumerate(styles["cellXfs/xf"]) if style.get("numFmtId") in date_formats}
    targets = {one["Id"]: one["Target"] for one in elements("xl/_rels/workbook.xml.rels")["Relationships/Relationship"]}
    sheets = {}
    for sheet in elements("xl/workbook.xml")["sheets/sheet"]:
        target = targets[sheet["id"]]
        member = target[1:] if target.startswith("/") else f"xl/{target}"
        sheets[sheet["name"]] = _parsed(_XlsxSheet(strings, date_styles), archive, member, check).rows
    return sheets


def _is_date_format(code: str) -> bool:
    return "yy" in re.sub(r'"[^"]*"|\[[^\]]*\]', "", code.lower())


def _column_of(reference: str) -> int:
    """From 0 for A1, and 26 for AA1."""
    number = 0
    for letter in reference.rstrip("0123456789"):
        number = 26 * number + ord(letter) - ord("A") + 1
    return min(number, _MOST_COLUMNS) - 1


class _OdsContent(_Part):
    def __init__(self) -> None:
        super().__init__()
        self.sheets: dict[str, Cells] = {}
        self._rows: Cells = []
        self._row: list[str] = []
        self._cell: dict[str, str] = {}
        self._row_repeats = 1
        self._blank_rows = 0
        self._blank_cells = 0
        self._cell_count = 0
        self._is_comment = False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        if name == "table":
            self._rows = self.sheets.setdefault(attributes.get("name", ""), [])
            self._blank_rows = 0
        elif name == "table-row":
            self._row = []
            self._blank_cells = 0
            self._row_repeats = min(int(attributes.get("number-rows-repeated", 1)), _MOST_ROWS)
        elif name in ("table-cell", "covered-table-cell"):
            self._cell = attributes
        elif name == "annotation":
            self._is_comment = True
        elif name in ("p", "s", "tab", "line-break") and not self._is_comment:
            self.text += [" "] if self.text else []
            self.is_reading = True

    def end(self, name: str) -> None:
        if name == "annotation":
            self._is_comment = False
        elif name == "p":
            self.is_reading = False
        elif name in ("table-cell", "covered-table-cell"):
            self._end_cell()
        elif name == "table-row":
            self._end_row()

    def _end_cell(self) -> None:
        shown = self.taken_text()
        text = self._cell.get("value") or self._cell.get("date-value", "")[:10] or shown
        repeats = min(int(self._cell.get("number-columns-repeated", 1)), _MOST_COLUMNS)
        if text:
            self._row += [""] * min(self._blank_cells, _MOST_COLUMNS) + [text] * repeats
        self._blank_cells = 0 if text else self._blank_cells + repeats

    def _end_row(self) -> None:
        if not self._row:
            self._blank_rows += self._row_repeats
            return
        self._cell_count += len(self._row) * self._row_repeats + self._blank_rows
        if self._cell_count > _MOST_CELLS:
            raise ValueError("Too many cells.")
        self._rows += [[]] * self._blank_rows + [self._row] * self._row_repeats
        self._blank_rows = 0
