"""What is wrong with a survey, said once for all the files that share it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ...errors import FileError
from ...text import listed


@dataclass(frozen=True)
class Problem:
    """`fault` continues a sentence that starts with a file's name. `outcome` is the way out, or what follows."""

    fault: str
    outcome: str

    def of(self, name: str) -> str:
        return f"{name} {self.fault}; {self.outcome}."


def problem_from(error: FileError, path: Path) -> Problem:
    """The error may be about the file of samples beside `path`."""
    culprit = Path(error.path)
    return Problem(error.problem if culprit == path else f"needs {culprit.name}, which {error.problem}", error.remedy)


def sentences(files_by_problem: dict[Problem, list[str]]) -> Iterator[str]:
    for problem, (first, *others) in files_by_problem.items():
        yield problem.of(first) + (f" The same holds for {listed(others, 5)}." if others else "")
