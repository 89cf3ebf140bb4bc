"""Pulses that several files hold, as tiles do whose edges cut a beam, and deliveries with buffers."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import join_rows, take_rows
from .waveforms import Pulses, Segments, WaveformBatch

# In metres. Each file places a recording by its own rounded point.
_SAME_PLACE = 0.1


def recordings_of(batch: WaveformBatch) -> np.ndarray:
    """The GPS time of each returning segment, and the x, y and z of its first sample."""
    pulses, found = batch.pulses, [np.empty((0, 4))]
    for segments in batch.returning:
        xyz = pulses.origin[segments.pulse] + segments.start[:, None] * pulses.direction[segments.pulse]
        found.append(np.c_[pulses.gps_time[segments.pulse], xyz])
    return np.concatenate(found)


def without_recordings(batch: WaveformBatch, known: np.ndarray) -> WaveformBatch:
    """Less the segments that are among these recordings, and less the pulses that have no others."""
    own = recordings_of(batch) if len(known) else known
    known = known[np.isin(known[:, 0], own[:, 0]) & np.isfinite(known).all(axis=1)]
    if not len(known):
        return batch
    # A time counts as its rank, so that only the same one is near.
    times = np.unique(known[:, 0])
    index = cKDTree(np.c_[np.searchsorted(times, known[:, 0]), known[:, 1:]], balanced_tree=False)
    repeated = np.isin(own[:, 0], times) & np.isfinite(own).all(axis=1)
    places = np.c_[np.searchsorted(times, own[repeated, 0]), own[repeated, 1:]]
    repeated[repeated] = np.isfinite(index.query(places, distance_upper_bound=_SAME_PLACE)[0])
    pulse, size = np.concatenate([segments.pulse for segments in batch.returning]), len(batch.pulses)
    kept = (np.bincount(pulse[repeated], minlength=size) == 0) | (np.bincount(pulse[~repeated], minlength=size) > 0)
    ends, number = np.cumsum([len(segments.pulse) for segments in batch.returning]), np.cumsum(kept) - 1

    def only(groups: Sequence[Segments], masks: Iterable[np.ndarray]) -> tuple[Segments, ...]:
        left = (take_rows(segments, mask) for segments, mask in zip(groups, masks) if mask.any())
        return tuple(replace(segments, pulse=number[segments.pulse]) for segments in left)

    return WaveformBatch(
        take_rows(batch.pulses, kept),
        only(batch.returning, np.split(~repeated, ends)),
        only(batch.outgoing, (kept[segments.pulse] for segments in batch.outgoing)),
        batch.skipped + Counter({"waveforms that an overlapping file also holds": int(repeated.sum())}),
        batch.remarks,
    )


def join_batches(batches: Sequence[WaveformBatch]) -> WaveformBatch:
    """With the segments in the order of time, whichever batch they were in."""
    pulses: Pulses = join_rows([batch.pulses for batch in batches])
    before = np.cumsum([0] + [len(batch.pulses) for batch in batches])

    def joined(groups: Iterable[tuple[Segments, ...]]) -> tuple[Segments, ...]:
        alike = defaultdict(list)
        for own, first in zip(groups, before):
            for one in own:
                alike[one.kind].append(replace(one, pulse=one.pulse + first))
        whole = (join_rows(alike[kind]) for kind in sorted(alike))
        return tuple(take_rows(one, np.argsort(pulses.gps_time[one.pulse], kind="stable")) for one in whole)

    returning, outgoing = joined(batch.returning for batch in batches), joined(batch.outgoing for batch in batches)
    skipped = sum((batch.skipped for batch in batches), Counter[str]())
    remarks = sum((batch.remarks for batch in batches), Counter[str]())
    return WaveformBatch(pulses, returning, outgoing, skipped, remarks)
