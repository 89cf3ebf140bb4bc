"""The errors that users see. Each message names the file, the cause and the way out."""

from __future__ import annotations

from os import PathLike


class FwSpeciesError(Exception):
    """A problem that the user can put right."""


class FileError(FwSpeciesError):
    """A problem with one file; `problem` continues a sentence that starts with its name."""

    def __init__(self, path: str | PathLike[str], problem: str, remedy: str) -> None:
        super().__init__(path, problem, remedy)
        self.path, self.problem, self.remedy = path, problem, remedy

    def __str__(self) -> str:
        return f"{self.path} {self.problem}; {self.remedy}."


class DamagedFileError(FileError):
    """A file that is cut off or contradicts itself."""

    def __init__(self, path: str | PathLike[str], problem: str, remedy: str = "copy or export it again") -> None:
        super().__init__(path, problem, remedy)


class UnwritableError(FileError):
    """A file that could not be written, most often because the disk is full."""


class SurveyError(FwSpeciesError):
    """Some files of a survey are damaged, and the user has not chosen to do without them."""


class ClusterError(FwSpeciesError):
    """A scheduler, worker or worker process that cannot do the jobs."""


class CancelledError(Exception):
    """The user stopped the run."""
