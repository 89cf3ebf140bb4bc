"""The files and pulses of a survey that come near a few places."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import take_rows
from ...crs import Crs, require_planar
from ...errors import FileError
from ...formats.extents import stated_extent
from ...formats.sources import has_waveforms
from ...formats.waveform_file import WaveformFile
from ...formats.waveforms import WaveformBatch
from ...monitor import Monitor
from ...notes import Notes
from ...survey.tiling.files import files_near
from ...survey.tiling.waveforms import SAMPLES_TO_LEARN_FROM, check_usable
from ...threads import map_in_order
from ...waveforms.decompose import Echoes, decompose_batch
from ...waveforms.learning import Scanner, learn_scanner
from ...waveforms.settings import DecompositionSettings

_SAMPLES_AT_ONCE = 2_000_000
# A header bounds the scanner's points, and a slanting beam has samples this many metres beside them.
_BEAM_REACH = 50.0


def files_around(files: Sequence[Path], crs: Crs, places: np.ndarray, reach: float, notes: Notes) -> list[Path]:
    """Those within `reach` of any row of x and y."""
    require_planar(files[0], crs, np.empty((0, 3)))

    def is_near(extent: np.ndarray) -> bool:
        gap = np.linalg.norm(np.clip(places, *extent) - places, axis=1).min()
        return bool(gap <= reach + _BEAM_REACH)

    return files_near(files, crs, is_near, notes)


def with_waveforms(source: Path, files: Sequence[Path], notes: Notes) -> list[Path]:
    usable = [path for path in files if has_waveforms(path)]
    if files and not usable:
        raise FileError(source, "has points but no waveforms there", "choose the waveform file that they came from")
    if len(usable) < len(files):
        notes.say(f"{len(files) - len(usable):,} files hold points without waveforms, and were passed over.")
    return usable


def nothing_there(source: Path, files: Sequence[Path], crs: Crs, what: str, remedy: str) -> FileError:
    """Says where the data are instead, in the map's units."""
    with np.errstate(invalid="ignore", over="ignore"):
        extents = np.array([stated_extent(path, crs) for path in files]) / crs.horizontal_unit
    (west, south), (east, north) = extents[:, 0].min(axis=0), extents[:, 1].max(axis=0)
    covered = f"its stated bounds are x {west:.0f} to {east:.0f} and y {south:.0f} to {north:.0f}"
    return FileError(source, f"has no {what} ({covered})", remedy)


def map_position(xy: np.ndarray, crs: Crs) -> str:
    return "{:.2f}, {:.2f}".format(*xy[:2] / crs.horizontal_unit)


def decomposed_near(
    waveforms: WaveformFile,
    places: np.ndarray,
    reach: float,
    settings: DecompositionSettings,
    skipped: Counter[str],
    monitor: Monitor,
) -> Iterator[tuple[WaveformBatch, Scanner, Echoes]]:
    """Batches of the pulses within `reach` of a row of x and y. What the reader leaves out is added to `skipped`."""
    scanner = _scanner_of(waveforms, monitor.part(0, 0.1))

    def batches() -> Iterator[WaveformBatch]:
        for whole in waveforms.batches(_SAMPLES_AT_ONCE, monitor.part(0.1, 1)):
            skipped.update(whole.skipped)
            batch = _pulses_near(whole, places, reach)
            if batch.returning:
                yield batch

    def decompose(batch: WaveformBatch) -> tuple[WaveformBatch, Scanner, Echoes]:
        return batch, scanner, decompose_batch(batch, scanner, settings, monitor.check)

    return map_in_order(decompose, batches())


def _scanner_of(waveforms: WaveformFile, monitor: Monitor) -> Scanner:
    check_usable(waveforms.path, waveforms.crs, sample := waveforms.sample(SAMPLES_TO_LEARN_FROM, monitor))
    return learn_scanner(sample)


def _pulses_near(batch: WaveformBatch, places: np.ndarray, reach: float) -> WaveformBatch:
    """The whole pulses that were recorded within `reach` of a row of x and y, without their outgoing waves."""
    near = np.zeros(len(batch.pulses), bool)
    for segments in batch.returning:
        direction = batch.pulses.direction[segments.pulse, :2]
        start = batch.pulses.origin[segments.pulse, :2] + segments.start[:, None] * direction
        span = direction * (segments.length * segments.spacing)[:, None]
        for place in places:
            share = np.einsum("ij,ij->i", place - start, span) / np.maximum(np.einsum("ij,ij->i", span, span), 1e-12)
            nearest = start + np.clip(share, 0, 1)[:, None] * span - place
            near[segments.pulse[np.hypot(*nearest.T) <= reach]] = True
    row = np.cumsum(near) - 1
    kept = (take_rows(segments, near[segments.pulse]) for segments in batch.returning)
    returning = tuple(replace(segments, pulse=row[segments.pulse]) for segments in kept if len(segments.pulse))
    return WaveformBatch(take_rows(batch.pulses, near), returning, (), batch.skipped)
