"""Samples of bounded size that are the same however a survey's points are ordered or cut into files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..arrays import hash_to_unit, join_rows, power_of_two, run_starts, take_rows
from .measurements import Measurements
from .reference import ReferenceArea, known_reflectance
from .strips import CELL, StripCounts, column_keys

# A survey of more points than this has so many strips that it needs larger samples.
_USUAL_POINTS = 250_000_000


class GroupSample:
    """Keeps the groups whose key hashes under a limit, and halves the limit whenever the sample outgrows `size`."""

    def __init__(self, size: float, limit: float) -> None:
        self._size, self.limit, self._count = size, limit, 0
        self._parts: list[tuple[Measurements, np.ndarray]] = []

    def add(self, points: Measurements, draw: np.ndarray, limit: float = 1.0) -> None:
        """`limit` is that of the sample which these points come from."""
        self._parts.append((take_rows(points, draw < self.limit), draw[draw < self.limit]))
        self._count += len(self._parts[-1][1])
        while self._count > self._size or self.limit > limit:
            self.limit /= 2
            self._parts = [
                (take_rows(part, draws < self.limit), draws[draws < self.limit]) for part, draws in self._parts
            ]
            self._count = sum(len(draws) for _, draws in self._parts)

    def drawn(self) -> tuple[Measurements, np.ndarray]:
        return join_rows([part for part, _ in self._parts]), np.concatenate([draws for _, draws in self._parts])

    def points(self) -> Measurements:
        """A point that overlapping files both hold is here once."""
        points = self.drawn()[0]
        keys = (_point_keys(points), points.channel)
        order = np.lexsort(keys[::-1])
        return take_rows(points, order[run_starts(*(key[order] for key in keys))])


class SurveySamples:
    """What calibration needs to know of a survey. One for each piece of it is merged into one for the whole."""

    def __init__(self, survey_points: int) -> None:
        growth = max(survey_points / _USUAL_POINTS, 1)

        def sample(size: float, oversupply: int) -> GroupSample:
            """The pieces draw from more points than are wanted, since only some suit a sample."""
            return GroupSample(size, power_of_two(min(oversupply * size / survey_points, 1)))

        self.anywhere = sample(100_000 * min(growth, 4), 2)
        self.pulses = sample(300_000 * min(growth, 10), 8)
        self.columns = sample(1_000_000 * min(growth, 3), 2)
        self.references = GroupSample(100_000, 1.0)
        self.strip_counts, self.has_strength = StripCounts(), False

    def add(self, points: Measurements, areas: Sequence[ReferenceArea]) -> None:
        self.strip_counts.add(points)
        self.has_strength |= bool((points.strength > 0).any())
        measured, draw = (points.strength > 0) & ~points.saturated, hash_to_unit(_point_keys(points))
        self.anywhere.add(points, draw)
        by_pulse = hash_to_unit(points.time.view(np.int64))
        self.pulses.add(points, np.where((points.return_count > 1) & np.isfinite(points.time), by_pulse, 1))
        by_column = hash_to_unit(column_keys(points.xyz, 2 * CELL))
        self.columns.add(points, np.where(measured & (points.return_number <= 1), by_column, 1))
        on_reference = np.isfinite(known_reflectance(areas, points.xyz))
        self.references.add(points, np.where(on_reference & measured & (points.return_count <= 1), draw, 1))

    def values(self) -> dict[str, Any]:
        """Arrays and plain values, for `merge`."""
        values = {"strip_counts": self.strip_counts.tallies(), "has_strength": self.has_strength}
        for name, sample in self._samples().items():
            points, draws = sample.drawn()
            own = {**vars(points), "draw": draws, "limit": sample.limit}
            values |= {f"{name}.{key}": value for key, value in own.items()}
        return values

    def merge(self, values: Mapping[str, Any], file: int) -> None:
        """A piece gets the number of its file only here, so that its sample stands when other files are added."""
        self.strip_counts.merge(values["strip_counts"])
        self.has_strength |= values["has_strength"]
        for name, sample in self._samples().items():
            points = Measurements(*(values[f"{name}.{field.name}"] for field in fields(Measurements)))
            points = replace(points, file=np.full_like(points.file, file))
            sample.add(points, values[f"{name}.draw"], values[f"{name}.limit"])

    def _samples(self) -> dict[str, GroupSample]:
        return {name: value for name, value in vars(self).items() if isinstance(value, GroupSample)}


def _point_keys(points: Measurements) -> np.ndarray:
    """The same for the same return in any file."""
    keys = np.nan_to_num(points.time).view(np.int64) + points.return_number + (points.source.astype(np.int64) << 8)
    for axis in points.xyz.T:
        # The odd fraction keeps coordinates on a file's own lattice away from the edges of these steps.
        keys = keys * 0x2545F4914F6CDD1D + np.floor(axis * 1000 + 0.4375).astype(np.int64)
    return keys
