"""What a stage says about its work: sent to the log at once, and kept for the report."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from .crs import Crs
from .findings import Finding, Result, Severity, grave_findings
from .monitor import Monitor

OTHER = "other"
"""The code of a warning that a script gives without one."""

_MOST_DISTORTION = 0.05


class Notes:
    """`facts` say what was done. Each warning is a `Finding`, and so are those that the step's inputs came with."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self.facts: list[str] = []
        self._found_here: list[Finding] = []
        self._inherited: list[Finding] = []

    @property
    def findings(self) -> tuple[Finding, ...]:
        return tuple(dict.fromkeys(self._inherited + self._found_here))

    @property
    def warnings(self) -> list[str]:
        """Those of this step, for its part of a report."""
        return [str(finding) for finding in self._found_here]

    @property
    def doubts(self) -> list[str]:
        """The grave findings."""
        return [str(finding) for finding in grave_findings(self.findings)]

    def has(self, code: str) -> bool:
        return any(finding.code == code for finding in self.findings)

    def say(self, fact: str) -> None:
        self.facts.append(fact)
        self._monitor.info(fact)

    def warn(self, warning: str, remedy: str = "", *, code: str = OTHER, subject: str = "") -> None:
        self.add(Finding(code, Severity.WARNING, warning, remedy, subject))

    def doubt(self, warning: str, remedy: str = "", *, code: str = OTHER, subject: str = "") -> None:
        """A warning after which the result cannot be relied on."""
        self.add(Finding(code, Severity.GRAVE, warning, remedy, subject))

    def warn_if(self, matters: bool, seen: str, remedy: str = "", *, code: str, subject: str = "") -> None:
        """Otherwise it is only a fact."""
        if matters:
            self.warn(seen, remedy, code=code, subject=subject)
        else:
            self.say(f"{seen} {remedy}".strip())

    def doubt_if(self, is_grave: bool, seen: str, remedy: str = "", *, code: str, subject: str = "") -> None:
        """Otherwise it is only a warning."""
        self.add(Finding(code, Severity.GRAVE if is_grave else Severity.WARNING, seen, remedy, subject))

    def add(self, finding: Finding) -> None:
        self._found_here.append(finding)
        self._monitor.report(finding)

    def inherit(self, findings: Iterable[Finding]) -> None:
        """Those of an input. They count for this step's result, but are not logged again."""
        self._inherited += findings

    def repeat_from_model(self, findings: Sequence[Finding], when: str) -> None:
        """Those of a stored model. This log has not seen them, so the grave ones are said again, after `when`."""
        # They belong to the step that uses the model, whichever step of its training found them.
        for finding in grave_findings(findings):
            self.add(replace(finding, seen=f"{when}: {finding.seen}", step=""))
        self.inherit(replace(finding, step="") for finding in findings if not finding.is_grave)

    def include(self, earlier: Notes) -> None:
        """What is in the log already, and belongs in this part of the report too."""
        self.facts += earlier.facts
        self._found_here += earlier._found_here
        self._inherited += earlier._inherited

    def muted(self) -> Notes:
        """For a trial, whose facts and findings do not count."""
        return Notes(self._monitor.muted())

    def check(self) -> None:
        self._monitor.check()


class NotedResult(Result):
    """A result that keeps its step's notes."""

    notes: Notes

    @property
    def findings(self) -> tuple[Finding, ...]:
        return self.notes.findings


def note_crs(notes: Notes, crs: Crs) -> None:
    if not crs.is_known:
        seen = "The input states no usable CRS, so it is taken to be in metres."
        notes.warn(seen, "Set CRS to place the result on a map.", code="no_crs")
    elif crs.scale is None and crs.is_web_mercator:
        notes.doubt(
            "The input is in Web Mercator, whose unit is no metre on the ground, so trees and areas come out wrong.",
            "Reproject it, or give its CRS a scale with Crs.with_scale.",
            code="web_mercator",
        )
    elif crs.scale not in (None, 1):
        notes.say(f"One metre of this projection is {crs.scale:.3f} m on the ground here; all sizes are true ones.")
    if crs.distortion > _MOST_DISTORTION:
        notes.doubt(
            f"This projection stretches the survey by up to {crs.distortion:.0%} in some places or directions, "
            "which changes the crowns.",
            "Reproject the cloud to UTM or the national grid.",
            code="distorted_projection",
        )
