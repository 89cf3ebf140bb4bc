"""One output of a run: where it really goes, whether it may go there, and the draft that waits beside it."""

from __future__ import annotations

import itertools
import re
import shutil
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Any

from ....core.errors import FileError
from ....core.files import check_output, check_replaceable, draft_of, remove_drafts, replace_file, unwritable
from ....core.inventory.settings import SHEETS
from ....core.text import listed
from ..containers import is_database, layer_names, read_database
from ..locations import Location, same_name
from .earlier_files import EarlierFiles

# What belonged to an earlier file of the same name would contradict the new one.
_STALE_ENDINGS = ("-wal", "-shm", "-journal", ".aux.xml")
_STALE_SUFFIXES = {".shp": (".qpj", ".qix", ".sbn", ".sbx"), ".gml": (".gfs",)}
_WORKBOOKS, _FILES_OF_LAYERS = (".xlsx", ".ods", ".xls"), (".gml", ".kml", ".kmz")
_LONGEST_SHEET_NAME = 31


class Kind(Enum):
    FILE = auto()
    """A report, model, raster, cloud or layer that has its file to itself."""
    TABLE = auto()
    """A table of a GeoPackage or another SQLite file, which may hold more."""
    SERVER_TABLE = auto()
    APPENDED = auto()
    """Features that are added to an existing layer."""


@dataclass
class Output:
    """`provider` and `address` are QGIS's. For a layer in a file of its own, the address is the name to ask QGIS for,
    which may add to it. The table of a GeoPackage `is_named_by_file` if the user named none.

    `writer` says which algorithm's output it is. It is stored with a table, so that the next run knows its own.
    The `token` sets this run's drafts on a server apart from those of other runs.
    """

    name: str
    writer: str
    kind: Kind
    location: Location
    provider: str = ""
    address: str = ""
    is_layer: bool = False
    is_named_by_file: bool = False
    appended: list[Any] = field(default_factory=list)
    token: str = field(default_factory=lambda: uuid.uuid4().hex[:8])
    _draft_folder: Path | None = None

    @property
    def file(self) -> Path:
        if not self.location.file:
            raise ValueError(f"{self.name} is not written to a file.")
        return self.location.file

    @property
    def is_geopackage(self) -> bool:
        return self.kind == Kind.TABLE and self.file.suffix.lower() == ".gpkg"

    def changes(self, other: Location) -> bool:
        """Whether writing this would change what is read or written there."""
        if not self.location.shares_storage_with(other):
            return False
        has_other_tables = self.location.database or is_database(self.file)
        if self.location.table and (has_other_tables or other.table):
            return other.reads_table(self.location.table)
        return True

    def check(self) -> None:
        """Refuses a place that cannot be written, or where more than this output's earlier version would be lost."""
        if not self.location.file:
            return
        check_output(self.file, replaced=False)
        if self.kind == Kind.TABLE:
            self._check_table()
        elif self.kind == Kind.FILE:
            self._check_other_layers()
        if self.kind == Kind.FILE or self.has_file_to_itself():
            for file in self.location.files:
                check_replaceable(file)

    def has_file_to_itself(self) -> bool:
        """Whether a table's file can be swapped whole, since it holds nothing else."""
        if not (self.is_geopackage and self.location.table == self.file.stem):
            return False
        if not is_database(self.file):
            return True
        database = read_database(self.file)
        has_more = database.tables_besides(self.location.table) or database.has_users_styles
        return self.is_named_by_file and not has_more

    def draft(self) -> Path:
        """Where to write meanwhile. It lies in a hidden folder, since a file's name is also its layer's."""
        if not self._draft_folder:
            # Runs may write several tables of one file side by side, and must not take each other's drafts.
            namesake = self.file.with_name(_as_file_name(self.file.name + self.location.table))
            remove_drafts(namesake)
            self._draft_folder = draft_of(namesake)
            try:
                self._draft_folder.mkdir(parents=True)
            except OSError as error:
                raise unwritable(self.file, error) from None
        name = f"{self.file.stem}.gpkg" if self.kind == Kind.TABLE and not self.is_geopackage else self.file.name
        return self._draft_folder / name

    def drafted_files(self) -> list[Path]:
        """The main file comes last, so that it never stands without the others."""
        if not self._draft_folder or not self._draft_folder.is_dir():
            return []
        return sorted(self._draft_folder.iterdir(), key=lambda file: file.name == self.file.name)

    def without_draft_folder(self, text: str) -> str:
        """For an error, which must name the file that the user knows."""
        return text.replace(str(self._draft_folder), str(self.file.parent)) if self._draft_folder else text

    def discard_draft(self) -> None:
        if self._draft_folder:
            shutil.rmtree(self._draft_folder, ignore_errors=True)

    def move_into_place(self, earlier: EarlierFiles) -> None:
        drafts = self.drafted_files()
        targets = [self.file.with_name(draft.name) for draft in drafts]
        stale = [Path(f"{self.file}{ending}") for ending in _STALE_ENDINGS]
        stale += map(self.file.with_suffix, _STALE_SUFFIXES.get(self.file.suffix, ()))
        stale += [file for file in self.location.files if file not in targets]
        earlier.keep([*stale, *targets])
        try:
            for file in stale:
                file.unlink(missing_ok=True)
            for draft, target in zip(drafts, targets):
                replace_file(draft, target)
        except OSError as error:
            raise unwritable(self.file, error) from None

    def rescue(self) -> Path | None:
        """Keeps a finished draft after a failure. It takes its own name if that is free, and else one beside it."""
        drafts = self.drafted_files()
        if not drafts:
            return None
        stem = self.file.stem
        if self.kind == Kind.TABLE and not self.is_named_by_file:
            stem = f"{stem}_{_as_file_name(self.location.table)[:_LONGEST_SHEET_NAME]}"
        for ending in itertools.chain([""], (f"_new{number}" for number in itertools.count(1))):
            targets = [self.file.with_name(f"{stem}{ending}{draft.suffix}") for draft in drafts]
            if not any(target.exists() for target in targets):
                break
        with suppress(OSError):
            for draft, target in zip(drafts, targets):
                replace_file(draft, target)
            return targets[-1]
        return None

    def _check_table(self) -> None:
        if not is_database(self.file):
            if not self.is_named_by_file and self.file.is_file() and self.file.stat().st_size:
                raise FileError(self.file, "is no GeoPackage or SQLite database", "choose another file")
            return
        database = read_database(self.file)
        table = database.spelling_of(self.location.table)
        if not table:
            return
        if table in database.views or table not in database.layers:
            raise FileError(self.file, f"has a raster, a view or a project named {table}", self._name_a_table())
        is_own = database.written_by.get(table) in ("", self.writer)
        if self.is_named_by_file and database.tables_besides(table) and not is_own:
            problem = f"holds several layers, and its layer {table} is not an earlier result of this output"
            raise FileError(self.file, problem, self._name_a_table())

    def _check_other_layers(self) -> None:
        suffix = self.file.suffix.lower()
        if is_database(self.file):
            names = read_database(self.file).tables_besides("")
        elif suffix in _WORKBOOKS + _FILES_OF_LAYERS and self.file.is_file():
            names = layer_names(self.file)
        else:
            return
        # GML and KML spell the name of their one layer in ways of their own.
        is_earlier_result = len(names) == 1 and (suffix in _FILES_OF_LAYERS or self._is_own_name(names[0]))
        is_earlier_workbook = self.name == "WORKBOOK" and tuple(names) == SHEETS
        if not names or (self.is_layer and is_earlier_result) or is_earlier_workbook:
            return
        remedy = self._name_a_table() if self.is_layer and is_database(self.file) else "choose another file name"
        raise FileError(self.file, f"holds other data ({listed(names)}), which {self.name} would replace", remedy)

    def _is_own_name(self, layer: str) -> bool:
        """Formats replace signs in a layer's name, and cut it short."""
        spellings = [_as_file_name(name)[:_LONGEST_SHEET_NAME] for name in (layer, self.file.stem)]
        return same_name(*spellings)

    def _name_a_table(self) -> str:
        return f'name the table to write, as in {self.name}="{self.file}|layername=result", or use Save to GeoPackage'


def _as_file_name(table: str) -> str:
    return re.sub(r"\W", "_", table)
