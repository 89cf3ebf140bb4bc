"""The files of a survey that turn out to be unreadable."""

from __future__ import annotations

from pathlib import Path

from ...errors import FileError, SurveyError
from ...monitor import Monitor
from ...notes import Notes

_MOST_NAMED = 10


class Losses:
    def __init__(self, skip: bool, monitor: Monitor) -> None:
        self._skip, self._monitor = skip, monitor
        self.errors: dict[Path, FileError] = {}

    def add(self, file: Path, error: FileError, others_left: bool) -> None:
        """The run goes on without the file, unless it was the last."""
        if not others_left:
            raise error
        if file.absolute() not in self.errors:
            self.errors[file.absolute()] = error
            Notes(self._monitor).warn(f"{error} The run goes on without it.", code="damaged_files_skipped")

    def verdict(self) -> str:
        """The warning for a result that lacks files, if that is wanted at all."""
        if not self.errors:
            return ""
        errors, count = list(self.errors.values()), len(self.errors)
        files = f"{count:,} damaged file{'s' * (count > 1)}"
        if self._skip:
            names = ", ".join(file.name for file in list(self.errors)[:_MOST_NAMED])
            return f"Skipped {files}, so the result has a gap there: {names}{' and more' * (count > _MOST_NAMED)}."
        raise SurveyError(
            f"Nothing was written, because of {files}. {' '.join(map(str, errors[:_MOST_NAMED]))} "
            "The other tiles are finished. Start again with Skip damaged files (SKIP_DAMAGED=true) to get their "
            "result, or after the repair, which redoes only what that changes."
        )
