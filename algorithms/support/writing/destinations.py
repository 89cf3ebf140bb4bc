"""All outputs of a run: checked together before the work starts, and put in place together when it ends."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from itertools import combinations
from pathlib import Path

from ....core.errors import FileError
from ....core.monitor import Monitor
from ....core.notes import Notes
from ....core.text import listed
from ..containers import read_database
from ..locations import Location
from .earlier_files import EarlierFiles
from .outputs import Kind, Output
from .server_tables import append_features, check_server_table, drop_draft_table, swapped_table
from .shared_files import check_not_locked, with_new_tables


class Destinations:
    """`results` has each output's source once it is in place, and `rescued` the files that a failed run has kept."""

    def __init__(self, outputs: Iterable[Output], monitor: Monitor) -> None:
        self.outputs = {output.name: output for output in outputs}
        self.results: dict[str, str] = {}
        self.rescued: dict[str, Path] = {}
        self._monitor = monitor
        self._earlier = EarlierFiles()
        self._finished: set[str] = set()

    def check(self, inputs: Sequence[Location]) -> None:
        outputs = list(self.outputs.values())
        for output in outputs:
            if any(map(output.changes, inputs)):
                problem = "is an input as well as an output"
                raise FileError(str(output.location), problem, f"give {output.name} another name")
        for first, second in combinations(outputs, 2):
            if first.changes(second.location) or second.changes(first.location):
                problem = f"is given for two outputs, {first.name} and {second.name}"
                raise FileError(str(first.location), problem, "give each its own file or table")
        for output in outputs:
            output.check()
            if output.kind == Kind.TABLE and not output.has_file_to_itself():
                check_not_locked(output.file, self._monitor)
            elif output.kind == Kind.SERVER_TABLE:
                check_server_table(output)

    def guard(self, name: str, path: Path) -> None:
        """For a file of this output that `core` puts in place itself."""
        for other in self.outputs.values():
            if other.name != name and other.changes(Location(path)):
                raise FileError(path, f"is given for two outputs, {name} and {other.name}", "give each its own file")
        self._earlier.keep([path])

    def mark_finished(self, name: str) -> None:
        """For a layer that has no file for a draft."""
        self._finished.add(name)

    def put_in_place(self, deliver_clouds: Callable[[], None]) -> None:
        """What can be undone comes first, and what cannot comes last. Only the first part can be cancelled."""
        drafted = [output for output in self.outputs.values() if output.drafted_files()]
        # A file may have got other layers while the run worked.
        for output in drafted:
            output.check()
        whole_files, shared_files = _by_file(drafted)
        undrafted = [output for output in self.outputs.values() if output.name in self._finished]
        with ExitStack() as transactions:
            for tables in shared_files:
                transactions.enter_context(with_new_tables(tables, self._earlier, self._monitor))
            self._monitor.check()
            for output in undrafted:
                if output.kind == Kind.SERVER_TABLE:
                    self.results[output.name] = transactions.enter_context(swapped_table(output))
            for output in whole_files:
                output.move_into_place(self._earlier)
                self.results[output.name] = str(output.file)
            deliver_clouds()
            for output in undrafted:
                if output.kind == Kind.APPENDED:
                    self.results[output.name] = append_features(output, self._earlier)
        for tables in shared_files:
            for output in tables:
                self.results[output.name] = self._source_of_table(output)

    def give_up(self, keep_finished: bool) -> None:
        """Leaves all that was there before as it was."""
        self._earlier.restore()
        for output in self.outputs.values() if keep_finished else ():
            kept = output.rescue()
            if kept:
                self.rescued[output.name] = kept

    def clean_up(self) -> None:
        self._earlier.forget()
        for output in self.outputs.values():
            output.discard_draft()
            if output.kind == Kind.SERVER_TABLE:
                drop_draft_table(output)

    def name_real_files(self, error: FileError) -> None:
        for output in self.outputs.values():
            error.path = output.without_draft_folder(str(error.path))
            error.problem = output.without_draft_folder(error.problem)

    def _source_of_table(self, output: Output) -> str:
        table = output.location.table
        if output.is_named_by_file:
            others = read_database(output.file).tables_besides(table)
            if not others:
                return str(output.file)
            Notes(self._monitor).warn(
                f"{output.file.name} also holds {listed(others)}, so the result is its layer {table}, and the rest "
                f'stays. Give it to the next step as "{output.file.name}|layername={table}".',
                code="table_added_to_file",
            )
        return f"{output.file}|layername={table}"


def _by_file(drafted: Sequence[Output]) -> tuple[list[Output], list[list[Output]]]:
    """The outputs that replace a whole file, and for each other file the tables that go into it."""
    groups: list[list[Output]] = []
    for output in drafted:
        group = next((group for group in groups if group[0].location.shares_storage_with(output.location)), None)
        if group is None:
            groups.append([output])
        else:
            group.append(output)
    whole_files, shared_files = [], []
    for first, *others in groups:
        if first.kind == Kind.FILE or (not others and first.has_file_to_itself()):
            whole_files.append(first)
        else:
            shared_files.append([first, *others])
    return whole_files, shared_files
