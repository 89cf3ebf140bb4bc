"""What a stage says about its work: sent to the log at once, and kept for the report."""

from __future__ import annotations

from .crs import Crs
from .monitor import Monitor

_MOST_DISTORTION = 0.05


class Notes:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self.facts: list[str] = []
        self.warnings: list[str] = []
        self.doubts: list[str] = []

    def say(self, fact: str) -> None:
        self.facts.append(fact)
        self._monitor.info(fact)

    def include(self, earlier: Notes) -> None:
        """What is in the log already, and belongs in this part of the report too."""
        self.facts += earlier.facts
        self.warnings += earlier.warnings

    def check(self) -> None:
        self._monitor.check()

    def warn(self, warning: str) -> None:
        self.warnings.append(warning)
        self._monitor.warn(warning)

    def doubt(self, warning: str) -> None:
        """A warning after which the result cannot be relied on."""
        self.doubts.append(warning)
        self.warn(warning)


def note_crs(notes: Notes, crs: Crs) -> None:
    if not crs.is_known:
        notes.warn(
            "The input states no usable CRS, so it is taken to be in metres. Set CRS to place the result on a map."
        )
    elif crs.scale is None and crs.is_web_mercator:
        notes.doubt(
            "The input is in Web Mercator, whose unit is no metre on the ground, so trees and areas come out wrong. "
            "Reproject it, or give its CRS a scale with Crs.with_scale."
        )
    elif crs.scale not in (None, 1):
        notes.say(f"One metre of this projection is {crs.scale:.3f} m on the ground here; all sizes are true ones.")
    if crs.distortion > _MOST_DISTORTION:
        notes.doubt(
            f"This projection stretches the survey by up to {crs.distortion:.0%} in some places or directions, "
            "which changes the crowns. Reproject the cloud to UTM or the national grid."
        )
