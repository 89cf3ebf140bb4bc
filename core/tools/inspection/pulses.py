"""Counts the pulses of one waveform file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np

from ...crs import require_planar
from ...errors import FileError
from ...formats.waveform_file import WaveformFile
from ...formats.waveforms import METRES_PER_NS, Segments, WaveformBatch
from .contents import Contents, tally
from .problems import Problem

# Beyond this share of clipped pulses, the brightest crowns cannot be told apart.
_OFTEN_CLIPPED = 0.05


def count_pulses(
    file: WaveformFile, batches: Iterable[WaveformBatch], contents: Contents, with_places: bool
) -> tuple[list[Problem], FileError | None]:
    """Fills `contents`, and says why the pulses are not on a map, if so. Only `with_places` counts where they are."""
    skipped, remarks, refusal = Counter[str](), Counter[str](), None
    for batch in batches:
        pulses, is_first = batch.pulses, not contents.receivers
        skipped += batch.skipped
        remarks += batch.remarks
        contents.pulses += len(pulses)
        contents.shots += _distinct(segments.pulse for segments in batch.returning)
        contents.pulses_with_outgoing += _distinct(segments.pulse for segments in batch.outgoing)
        contents.clipped_pulses += _distinct(
            segments.pulse[segments.samples.max(axis=1) >= segments.full_scale] for segments in batch.returning
        )
        for segments in batch.returning:
            _count_samples(segments, contents)
        if not with_places:
            continue
        contents.count_flight(pulses.source_id, pulses.gps_time, pulses.scan_angle)
        tally(contents.channels, pulses.scanner_channel)
        rows, start = _first_samples(batch)
        xyz = pulses.origin[rows] + start[:, None] * pulses.direction[rows]
        contents.widen("range", pulses.origin_range[rows] + start * METRES_PER_NS)
        if is_first and len(xyz):
            try:
                require_planar(file.path, file.crs, xyz / file.crs.to_metres, pulses.direction)
            except FileError as error:
                refusal = error
        for axis, values in zip("xyz", (xyz / file.crs.to_metres).T):
            contents.widen(axis, values)
        if not refusal:
            contents.coverage = contents.coverage.with_points(xyz[:, :2])
    if not contents.receivers:
        raise FileError(file.path, "has no usable returning waveforms", "export it again with its waveforms")
    if refusal:
        # Both are lengths and angles only on a map.
        for name in ("range", "scan angle"):
            contents.spans.pop(name, None)
    contents.waveform_files = 1
    problems = [Problem(f"has {count:,} {what}", "they will be skipped") for what, count in skipped.items()]
    problems += [
        Problem(f"is unusual: {count:,} {what}", "the log of a run says so too") for what, count in remarks.items()
    ]
    if contents.clipped_pulses > _OFTEN_CLIPPED * contents.pulses:
        problems.append(Problem("has many waveforms that the digitiser clipped", "their strength is only estimated"))
    return problems, refusal


def _count_samples(segments: Segments, contents: Contents) -> None:
    contents.receivers.add(segments.channel)
    contents.widen("samples", segments.length)
    contents.widen("spacing", np.array([segments.spacing]))
    contents.widen("bits", np.array([int(segments.full_scale).bit_length()]))


def _first_samples(batch: WaveformBatch) -> tuple[np.ndarray, np.ndarray]:
    """The pulses that have a returning waveform, and the time at which it starts."""
    start = np.full(len(batch.pulses), np.inf)
    for segments in batch.returning:
        np.minimum.at(start, segments.pulse, segments.start)
    rows = np.flatnonzero(np.isfinite(start))
    return rows, start[rows]


def _distinct(parts: Iterable[np.ndarray]) -> int:
    return len(np.unique(np.concatenate([np.empty(0, np.int64), *parts])))
