"""The point clouds of a survey, in pieces that a job can read."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from ...crs import Crs
from ...errors import FileError
from ...findings import Finding, grave_findings
from ...formats.cloud import Cloud, Points
from ...formats.cloud_sets import cloud_files
from ...formats.sources import open_cloud
from ...monitor import Monitor
from ...notes import Notes
from ..area import Area
from ..engine.digests import Source
from ..engine.engine import Engine
from ..engine.progress import Step
from ..engine.stored import Stored
from ..engine.tasks import Work
from .files import distinct_stems, files_in, open_each, shared_crs

# A multiple of the 50,000 points in a LAZ chunk.
_POINTS_IN_A_PIECE = 1_000_000
_BYTES_OF_A_PIECE = 3e8


@dataclass(frozen=True)
class Piece:
    """Consecutive points of one file."""

    source: Source
    crs: Crs = field(hash=False)
    start: int
    count: int

    def open(self) -> Cloud:
        cloud = copy.copy(_opened(self.source))
        cloud.crs = self.crs
        return cloud

    def read(self) -> tuple[Cloud, Points]:
        cloud = self.open()
        return cloud, cloud.read(self.start, self.count)


@lru_cache(4)
def _opened(source: Source) -> Cloud:
    """Opening checks every chunk of a LAZ file, which is too slow to do for each piece of a huge one."""
    return Cloud(source.path)


@dataclass(frozen=True)
class WorkFile:
    """A cloud in the work folder, and the name that it is to have."""

    path: Path
    stem: str


class CloudSurvey:
    """`path` is what the user gave, and what messages name. `work_files` stand in for it, such as a chain's echoes.

    Attributes that a stage makes are `computed`; those that it makes invalid are `outdated`.
    """

    def __init__(
        self,
        path: Path,
        crs: Crs | None,
        engine: Engine,
        notes: Notes,
        work_files: Sequence[WorkFile] = (),
        area: Area | None = None,
    ) -> None:
        self.path, self.engine, self.area, self._notes = path, engine, area, notes
        self.computed, self.outdated, self._warned = set[str](), set[str](), set[str]()
        self.files = [file.path for file in work_files] or files_in(area, cloud_files(path, notes.say), crs, notes)
        self.stems = {file.path: file.stem for file in work_files} or distinct_stems(self.files)
        self.clouds = open_each(self.files, lambda file: open_cloud(file, crs), engine, notes)
        self.crs = shared_crs({cloud.path: cloud.crs for cloud in self.clouds})
        for cloud in self.clouds:
            cloud.crs = self.crs
        self._check_coordinates()
        engine.expect([engine.source(cloud.path) for cloud in self.clouds], self.count, __name__)

    @property
    def count(self) -> int:
        return sum(cloud.count for cloud in self.clouds)

    @property
    def findings(self) -> list[Finding]:
        """The grave ones that its files were written with."""
        return grave_findings(finding for cloud in self.clouds for finding in cloud.findings)

    @property
    def largest(self) -> Cloud:
        """What holds for all files is judged from this one, since a sliver at the survey's edge tells little."""
        return max(self.clouds, key=lambda cloud: cloud.count)

    def has(self, name: str) -> bool:
        """An attribute counts only if all files have it."""
        if name in self.computed or name in self.outdated:
            return name in self.computed
        lacking = [cloud for cloud in self.clouds if not cloud.find_name(name)]
        if 0 < len(lacking) < len(self.clouds) and name not in self._warned:
            self._warned.add(name)
            self._notes.warn(
                f"{name} is not used, since {len(lacking):,} of {len(self.clouds):,} files lack it, "
                f"such as {self.stems[lacking[0].path]}.",
                code="attribute_not_in_all_files",
            )
        return not lacking

    def stem_of(self, piece: Piece) -> str:
        return self.stems.get(piece.source.path, piece.source.path.stem)

    def pieces_of(self, cloud: Cloud) -> list[Piece]:
        source, size = self.engine.source(cloud.path), _POINTS_IN_A_PIECE
        return [Piece(source, self.crs, first, min(size, cloud.count - first)) for first in range(0, cloud.count, size)]

    def map_pieces(self, title: str, work: Work, monitor: Monitor) -> dict[Piece, Stored]:
        """A file with one damaged piece is left out whole."""
        owners = {piece: cloud for cloud in self.clouds for piece in self.pieces_of(cloud)}
        step = Step(title, "pieces", [piece.count for piece in owners], _BYTES_OF_A_PIECE)
        results = self.engine.map(
            step, work, list(owners), monitor, on_damage=lambda piece, error: self._lose(owners[piece], error)
        )
        left = set(self.clouds)
        return {piece: result for (piece, cloud), result in zip(owners.items(), results) if cloud in left}

    def _lose(self, cloud: Cloud, error: FileError) -> None:
        self.clouds = [other for other in self.clouds if other is not cloud]
        self.engine.losses.add(cloud.path, error, others_left=bool(self.clouds))

    def _check_coordinates(self) -> None:
        while True:
            try:
                self.largest.read(0, min(self.largest.count, 50_000))
                break
            except FileError as error:
                self._lose(self.largest, error)
        self.largest.require_planar()
