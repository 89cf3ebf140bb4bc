"""Where a survey has points, and how many, in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...arrays import run_starts

_FEWEST_CELLS, _MOST_CELLS = 10, 200_000
# With fewer points in a cell, so many cells are empty by chance that the area comes out too small.
_FEWEST_IN_A_CELL, _WIDEST_SPARSE_CELL = 3, 32.0
_LIMIT = 2**30


@dataclass(frozen=True)
class Coverage:
    """The occupied cells of a lattice, whose `cell` in metres doubles whenever they become too many."""

    cell: float = 2.0
    places: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))
    counts: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def centres(self) -> np.ndarray:
        return (self.places + 0.5) * self.cell

    @property
    def area(self) -> float:
        """In square metres."""
        cover = self.filled
        return len(cover.counts) * cover.cell**2

    @property
    def filled(self) -> Coverage:
        """With cells so large that few are empty by chance."""
        cover = self
        while (
            len(cover.counts) > _FEWEST_CELLS
            and cover.counts.mean() < _FEWEST_IN_A_CELL
            and cover.cell < _WIDEST_SPARSE_CELL
        ):
            cover = cover.coarsened(2 * cover.cell)
        return cover

    @property
    def middle(self) -> np.ndarray:
        """An occupied place, also where the survey is a ring or lies in scattered plots."""
        centres = self.centres
        return centres[np.linalg.norm(centres - np.median(centres, axis=0), axis=1).argmin()]

    def with_points(self, xy: np.ndarray) -> Coverage:
        places = np.clip(np.floor(xy / self.cell), -_LIMIT, _LIMIT).astype(np.int64)
        return self.joined(Coverage(self.cell, places, np.ones(len(xy), np.int64)))

    def joined(self, other: Coverage) -> Coverage:
        cell = max(self.cell, other.cell)
        places = np.concatenate([part.places // round(cell / part.cell) for part in (self, other)])
        cover = _summed(cell, places, np.r_[self.counts, other.counts])
        while len(cover.counts) > _MOST_CELLS:
            cover = cover.coarsened(2 * cover.cell)
        return cover

    def coarsened(self, cell: float) -> Coverage:
        """`cell` is a multiple of this one's."""
        return _summed(cell, self.places // round(cell / self.cell), self.counts)


def _summed(cell: float, places: np.ndarray, counts: np.ndarray) -> Coverage:
    keys = (places[:, 0] << 32) + places[:, 1]
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(run_starts(keys[order]))
    return Coverage(cell, places[order[starts]], np.add.reduceat(counts[order], starts))
