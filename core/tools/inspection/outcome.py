"""The result of an inspection."""

from __future__ import annotations

from dataclasses import dataclass

from .advice import Advice
from .contents import Contents


@dataclass(frozen=True)
class FileSummary:
    """`density` is of the points, or of the pulses where there are none, per square metre; NaN if it is unknown."""

    name: str
    format: str
    crs: str
    points: int
    pulses: int
    density: float
    problems: int


@dataclass(frozen=True)
class Inspection:
    """`files` could be read, and `contents` is their sum. The `broken` ones are named among the `problems`.

    `trial_facts` are what the first steps found, calibration in `trial_file` alone; both are empty if none was tried.
    A survey is not `supported` if no run can start, or if the trial shows that the map would be wrong.
    """

    contents: Contents
    files: tuple[FileSummary, ...]
    broken: tuple[str, ...]
    facts: dict[str, str]
    trial_file: str
    trial_facts: tuple[str, ...]
    problems: tuple[str, ...]
    advice: Advice
    supported: bool = True
