"""Brings the parts of a survey that no overlap joins to one scale of intensity, or says that it cannot.

A part is a family of overlapping strips, or those of its files that stand out from the others. Parts that touch are
compared along their seam, and the rest by how bright they are as a whole. Nothing is changed without clear evidence,
since stands really differ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import groups_of, run_starts
from .brightness import OTHER_STEP, Brightness, group_alike, measure_brightness, stored_step
from .measurements import Measurements
from .seams import Seam, find_seams
from .strips import CELL, SOLID_RELIEF, Strips, column_keys

# A step at a seam counts from this ratio and this many standard errors on, and from the larger ratio is warned of.
_LEAST_AT_SEAM, _SEAM_ERRORS, _NOTABLE = np.log(1.2), 4, np.log(1.8)
# In columns of 4 m.
_ENOUGH_AREA, _WIDE_AREA = 20, 120
# By the least area of crowns: the ratio by which forests seldom differ, and that by which they never do.
# Plots of one flight were seen to differ by up to 2.5 times.
_LIMITS = {0: (10, 10), _ENOUGH_AREA: (2.7, 3.5), _WIDE_AREA: (1.8, 3.5)}
_MOST_FILES_APART = 100
_MENDED = "calibration brings them to one scale"
_WAY_OUT = "map each flight on its own, or add the tiles in which the flights meet"


@dataclass(frozen=True)
class ScaleSample:
    """First returns. `level` is the logarithm of their calibrated strength. They cover a `share` of the ground."""

    points: Measurements
    level: np.ndarray
    strip: np.ndarray
    share: float


@dataclass(frozen=True)
class Scales:
    """The factor of each strip, NaN for one that is left as it is, and what to tell the user.

    `of_files` holds a further factor for those pairs of a file and a strip that differ from the rest of the strip.
    """

    of_strips: np.ndarray
    of_files: dict[tuple[int, int], float]
    facts: tuple[str, ...]
    warnings: tuple[str, ...]


def find_scales(sample: ScaleSample, strips: Strips, family: np.ndarray, file_names: Sequence[str]) -> Scales:
    """`family` numbers the sets of strips that their overlaps have brought to one scale already."""
    scales = Scales(np.full(len(family), np.nan), {}, (), ())
    # Channels may be different wavelengths.
    for _, rows in groups_of(sample.points.channel):
        parts = _Parts(sample, rows, strips, family, file_names)
        if parts.count > 1:
            parts.join_at_seams(sample.share)
            parts.compare_the_rest()
            scales = parts.added_to(scales)
    return scales


class _Parts:
    """Of one channel. Each has the logarithm of its `_factor`, and a `_block` that it shares with those it touches."""

    def __init__(
        self, sample: ScaleSample, rows: np.ndarray, strips: Strips, family: np.ndarray, file_names: Sequence[str]
    ) -> None:
        # In the order of their columns, all later sorting is fast.
        rows = rows[np.argsort(column_keys(sample.points.xyz[rows], 2 * CELL))]
        self._strips, self._strip_family, self._file_names = strips, family, file_names
        self._xyz, self._stored, self._level = sample.points.xyz[rows], sample.points.strength[rows], sample.level[rows]
        self._file, self._strip = sample.points.file[rows].astype(np.int64), sample.strip[rows]
        self._column, self._is_solid = column_keys(self._xyz, 2 * CELL), _on_open_ground(self._xyz)
        self._time = sample.points.time[rows]
        is_anonymous = len(strips.names) == 1 and bool(np.isnan(self._time).all())
        self._part = self._divide(is_anonymous)
        self._sizes = np.bincount(self._part)
        self.count = len(self._sizes)
        self._steps = np.array([stored_step(self._stored[own]) for _, own in groups_of(self._part)])
        self._is_sliver = _own_areas(self._column, self._part) < _ENOUGH_AREA
        self._factor, self._block = np.zeros(self.count), np.arange(self.count)
        self._facts, self._warnings = list[str](), list[str]()

    def join_at_seams(self, share: float) -> None:
        for seam in find_seams(self._xyz, self._level, self._is_solid, self._part, share):
            kept, moved = self._block == self._block[seam.first], self._block == self._block[seam.second]
            if (kept & moved).any() or self._is_sliver[[seam.first, seam.second]].any():
                continue
            difference = self._difference_at(seam)
            change = difference + self._factor[seam.first] - self._factor[seam.second]
            if difference:
                first, second = (np.arange(self.count) == part for part in (seam.first, seam.second))
                finding = f"{self._contrast(first, second, difference)} where they meet; {_MENDED}."
                (self._warnings if abs(difference) > _NOTABLE else self._facts).append(finding)
            self._factor[moved] += change
            self._block[moved] = self._block[seam.first]

    def compare_the_rest(self) -> None:
        """Each group of like blocks with the largest one."""
        block = np.unique(self._block, return_inverse=True)[1]
        if not block.any():
            return
        self._keep_main_scale(block)
        time = np.array([np.fmin.reduce(self._time[rows]) for _, rows in groups_of(block[self._part])])
        group = group_alike(self._brightness_by(block), time)[block]
        brightness, main = self._brightness_by(group), np.bincount(group, self._sizes).argmax()
        for other in np.flatnonzero(np.arange(len(brightness)) != main):
            self._compare(group == other, group == main, brightness[other], brightness[main])

    def added_to(self, scales: Scales) -> Scales:
        self._keep_main_scale(np.zeros(self.count, np.int64))
        scales = replace(scales, facts=(*scales.facts, *self._facts), warnings=(*scales.warnings, *self._warnings))
        if not self._factor.any():
            return scales
        of_strips, of_files = scales.of_strips.copy(), dict(scales.of_files)
        for family, rows in groups_of(self._strip_family[self._strip]):
            main, own_strips = np.bincount(self._part[rows]).argmax(), np.flatnonzero(self._strip_family == family)
            if self._factor[main] or not self._is_sliver[main]:
                of_strips[own_strips] = np.exp(self._factor[main])
            further = self._factor[self._part[rows]] - self._factor[main]
            for file, own in groups_of(self._file[rows[further != 0]]):
                factor = float(np.exp(further[further != 0][own[0]]))
                of_files.update({(file, strip): factor for strip in own_strips.tolist()})
        return replace(scales, of_strips=of_strips, of_files=of_files)

    def _divide(self, is_anonymous: bool) -> np.ndarray:
        """The part of each point. Without sources or times to tell flights apart, any file may be another one."""
        part, count = np.zeros(len(self._file), np.int64), 0
        for _, rows in groups_of(self._strip_family[self._strip]):
            files = [rows[own] for _, own in groups_of(self._file[rows])]
            if len(files) == 1 or (is_anonymous and len(files) <= _MOST_FILES_APART):
                groups = np.arange(len(files))
            else:
                groups = group_alike([self._brightness(own, 0, stored_step(self._stored[own])) for own in files])
            for own, group in zip(files, groups):
                part[own] = count + group
            count += groups.max() + 1
        return part

    def _difference_at(self, seam: Seam) -> float:
        """The ratio of the stored steps is exact, so it stands unless the seam clearly shows another."""
        exact = _by_steps(seam.difference, self._steps[seam.first] - self._steps[seam.second])
        is_clear = abs(seam.difference - exact) > max(_LEAST_AT_SEAM, _SEAM_ERRORS * seam.error)
        return seam.difference if is_clear else exact

    def _compare(self, these: np.ndarray, main: np.ndarray, own: Brightness, usual: Brightness) -> None:
        difference, least = _difference(own, usual)
        exact = _by_steps(difference, own.step - usual.step)
        area = 0 if self._is_sliver[these].all() else min(own.canopy_area, usual.canopy_area)
        doubtful, certain = np.log(_LIMITS[max(least_area for least_area in _LIMITS if least_area <= area)])
        if exact and abs(difference - exact) < certain:
            self._factor[these] -= exact
            self._warnings.append(
                f"{self._contrast(these, main, exact)}, as the steps between the stored values show; {_MENDED}."
            )
        elif least > certain and np.isfinite(own.canopy + usual.canopy):
            self._factor[these] -= difference
            self._warnings.append(
                f"{self._contrast(these, main, difference)}, more than forests differ. They do not meet, so "
                f"{_MENDED} by their usual brightness alone, which can shift species; {_WAY_OUT}."
            )
        elif least > doubtful:
            self._warnings.append(
                f"{self._contrast(these, main, difference)}. They do not meet, so a change of scale cannot be told "
                f"from a different forest, and species may follow the flights; {_WAY_OUT}."
            )

    def _keep_main_scale(self, block: np.ndarray) -> None:
        """Each block keeps the lowest scale that a quarter of it has: a higher one is mostly stretched."""
        for _, parts in groups_of(block):
            parts = parts[np.argsort(-self._factor[parts], kind="stable")]
            passed = np.cumsum(self._sizes[parts])
            self._factor[parts] -= self._factor[parts[np.searchsorted(passed, passed[-1] / 4)]]

    def _brightness_by(self, group: np.ndarray) -> list[Brightness]:
        """As corrected so far. A group has the step of its largest part."""
        found = []
        for _, rows in groups_of(group[self._part]):
            part = self._part[rows]
            largest = np.bincount(part).argmax()
            found.append(self._brightness(rows, self._factor[part], self._steps[largest] + self._factor[largest]))
        return found

    def _brightness(self, rows: np.ndarray, factor: np.ndarray | float, step: float) -> Brightness:
        return measure_brightness(self._level[rows] + factor, self._is_solid[rows], self._column[rows], step)

    def _contrast(self, first: np.ndarray, second: np.ndarray, difference: float) -> str:
        brighter, darker = (first, second) if difference > 0 else (second, first)
        ratio = np.exp(abs(difference))
        times = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.1f}"
        return f"Intensity is {times} times as high in {self._name(brighter)} as in {self._name(darker)}"

    def _name(self, parts: np.ndarray) -> str:
        """By their files, unless other parts have much of those."""
        inside = parts[self._part]
        files = np.unique(self._file[inside])
        if inside[np.isin(self._file, files)].mean() > 0.9:
            return _listed([self._file_names[file] for file in files])
        names = [self._strips.names[strip] for strip in np.unique(self._strip[inside])]
        return f"strip{'s' * (len(names) > 1)} {_listed(names)}"


def _on_open_ground(xyz: np.ndarray) -> np.ndarray:
    column = column_keys(xyz)
    order = np.argsort(column, kind="stable")
    starts, z = np.flatnonzero(run_starts(column[order])), xyz[order, 2]
    relief = np.maximum.reduceat(z, starts) - np.minimum.reduceat(z, starts)
    is_solid = np.empty(len(xyz), bool)
    is_solid[order] = np.repeat(relief < SOLID_RELIEF, np.diff(starts, append=len(z)))
    return is_solid


def _own_areas(column: np.ndarray, part: np.ndarray) -> np.ndarray:
    """The columns that each part alone covers. The edge of a strip has hardly any, and is no flight of its own."""
    # The points are in the order of their columns.
    starts = np.flatnonzero(run_starts(column))
    lowest, highest = np.minimum.reduceat(part, starts), np.maximum.reduceat(part, starts)
    return np.bincount(lowest[lowest == highest], minlength=part.max() + 1)


def _by_steps(difference: float, steps: float) -> float:
    """The difference of the stored steps if it explains most of the `difference` seen, and else 0."""
    return steps if abs(steps) > OTHER_STEP and abs(difference - steps) < abs(difference) else 0.0


def _difference(own: Brightness, usual: Brightness) -> tuple[float, float]:
    """The likeliest difference in scale, and how much of it crowns and ground agree on; NaN if nothing compares."""
    canopy, ground = own.canopy - usual.canopy, own.ground - usual.ground
    if np.isnan(canopy):
        return ground, abs(ground)
    if np.isnan(ground) or min(own.ground_area, usual.ground_area) < _ENOUGH_AREA:
        return canopy, abs(canopy)
    # Open ground varies more than crowns do, so it need only follow them halfway.
    return (canopy + ground) / 2, min(abs(canopy), 2 * abs(ground)) * (canopy * ground > 0)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
