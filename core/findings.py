"""What a step has found wrong with its data, and the one rule for whether a result is supported."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

_CODE = re.compile(r"[a-z][a-z0-9_]*")


class Severity(str, Enum):
    WARNING = "warning"
    GRAVE = "grave"
    """The result cannot be relied on."""


@dataclass(frozen=True)
class Finding:
    """`code` names the kind of finding, for scripts. `seen` and `remedy` are whole sentences.

    `subject` is the file, column, plot or strip concerned, if it is a single one. Among the findings of a table of
    trees, `step` says which part of the table rests on it: the trees, their species or their sizes.
    """

    code: str
    severity: Severity
    seen: str
    remedy: str = ""
    subject: str = ""
    step: str = ""

    def __post_init__(self) -> None:
        if not _CODE.fullmatch(self.code):
            raise ValueError(f"A finding's code is a word such as survey_differs, not {self.code!r}.")
        if not all(isinstance(text, str) for text in (self.seen, self.remedy, self.subject, self.step)):
            raise ValueError("A finding is made of text.")
        object.__setattr__(self, "severity", Severity(self.severity))

    def __str__(self) -> str:
        return f"{self.seen} {self.remedy}".strip()

    @property
    def is_grave(self) -> bool:
        return self.severity == Severity.GRAVE


def grave_findings(findings: Iterable[Finding]) -> list[Finding]:
    """Each once, however many steps have passed it on."""
    by_text = {str(finding): finding for finding in findings if finding.is_grave}
    return list(by_text.values())


def is_supported(findings: Iterable[Finding]) -> bool:
    return not grave_findings(findings)


class Result:
    """What any step returns. Its `findings` include those of its inputs."""

    @property
    def findings(self) -> tuple[Finding, ...]:
        raise NotImplementedError

    @property
    def supported(self) -> bool:
        return is_supported(self.findings)
