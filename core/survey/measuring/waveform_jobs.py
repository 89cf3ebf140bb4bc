"""A sensor's raw waveforms to statistics for each tree, a batch of pulses and a group of trees at a time."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import ratio
from ...calibration.gains import CalibratedEchoes, Gains, tells_pulses_apart
from ...calibration.radar import range_factor
from ...calibration.settings import CalibrationSettings
from ...errors import FileError
from ...features.catalogue import PULSE_ATTRIBUTES
from ...features.crown_points import Columns
from ...features.envelope import Envelopes
from ...features.ground_cells import ground_from
from ...features.pulse_attributes import CrownTracer, crown_reach, ground_window
from ...features.raw_signal import RawSignal
from ...formats.waveforms import METRES_PER_NS, WaveformBatch
from ...monitor import Monitor
from ...notes import Notes
from ...waveforms.decompose import receiver_of, without_copies
from ...waveforms.gaussians import FWHM_PER_SIGMA
from ...waveforms.learning import Scanner, learn_scanner
from ..engine.stored import Stored
from ..engine.tasks import Task
from ..tiling.waveforms import PulseJob, WaveformSurvey
from .open_sensor import gain_name

FEWEST_PULSES = 5

_SHARES = ("multipeak", "trunk")
_ATTRIBUTES = (*PULSE_ATTRIBUTES, *_SHARES)
_STRENGTHS = ("eCROWN", "eNEAS", "eUNDER", "eGND", "pA")
_LEFT_OUT = (
    "pulses of a channel that the cloud lacks",
    "amplitudes of pulses without a range, or without calibrated echoes at their GPS time",
)
_SAMPLES_IN_A_BATCH, _GROUPS_IN_HAND = 4_000_000, 24


@dataclass(frozen=True)
class _Tracing:
    """`groups` are the results of `measure_tile`, whose crowns lie within the `extents`: west, south, east, north.

    Amplitudes are calibrated like the echoes of the sensor `gains_of`, or else `by_range`, or not at all.
    """

    groups: tuple[Stored, ...]
    extents: np.ndarray
    scanner: Scanner
    band_of: np.ndarray
    shift: np.ndarray
    window: float
    fixed_length: bool
    gains_of: int | None
    by_range: bool


def measure_waveforms(
    survey: WaveformSurvey,
    groups: Sequence[Stored],
    bands: Sequence[Sequence[int]],
    first_source: int,
    shift: np.ndarray,
    notes: Notes,
    monitor: Monitor,
) -> Iterator[tuple[int, list[Columns]]]:
    """For each group and each band of scanner channels, the mean and deviation of each attribute over each tree."""
    sample = survey.sample(_SAMPLES_IN_A_BATCH, monitor.part(0, 0.1))
    scanner, usual = learn_scanner(sample), max(sample.returning, key=lambda segments: len(segments.pulse))
    window = ground_window(receiver_of(usual, scanner.returning).sigma * usual.spacing * FWHM_PER_SIGMA)
    if sample.remarks:
        notes.warn(
            " ".join(f"In {survey.path.name}, some {remark}." for remark in sample.remarks), code="unusual_waveforms"
        )
    band_of, extents = np.full(256, -1), np.array([_extent(group) for group in groups])
    for band, channels in enumerate(bands):
        band_of[list(channels)] = band
    calibration = _calibration(survey.path, sample, groups, first_source, notes)
    tracing = _Tracing(tuple(groups), extents, scanner, band_of, shift, window, _has_fixed_length(sample), *calibration)
    results = survey.map_pulses("Tracing waveforms", partial(_trace_pulses, tracing), monitor.part(0.1, 1))
    pulses, skipped, hits, passages = 0, Counter[str](), defaultdict[int, list[Stored]](list), []
    for result in (result for own in results.values() for result in own):
        facts = result.plain()
        pulses, skipped = pulses + facts["pulses"], skipped + Counter(facts["skipped"])
        for group in facts["groups"]:
            hits[group].append(result)
    for group, stored in enumerate(groups):
        monitor.check()
        fitted = np.isfinite(crown_reach(Envelopes(*stored["envelopes"])))
        totals = np.zeros((3, len(_ATTRIBUTES), len(bands) * len(fitted)))
        for result in hits[group]:
            slots, moments = result.read((f"slots_{group}", f"moments_{group}")).values()
            totals[:, :, slots] += moments
        found = [_statistics(moments, fitted) for moments in np.split(totals, len(bands), axis=2)]
        passages.append(np.sum([columns["pulses"] for columns in found], axis=0)[fitted])
        yield group, found
    _note_result(survey.path, np.concatenate(passages), pulses, skipped, notes)


def _extent(group: Stored) -> np.ndarray:
    top, reach = group["top"][:, :2], crown_reach(Envelopes(*group["envelopes"]))[:, None]
    return np.r_[np.fmin.reduce(top - reach), np.fmax.reduce(top + reach)]


def _trace_pulses(tracing: _Tracing, job: PulseJob, task: Task) -> dict[str, Any]:
    @lru_cache(_GROUPS_IN_HAND)
    def opened(group: int) -> tuple[CrownTracer, Gains | None]:
        stored, gains = tracing.groups[group], None
        if tracing.gains_of is not None and gain_name(tracing.gains_of, "counts") in stored.plain():
            names = [gain_name(tracing.gains_of, field.name) for field in fields(CalibratedEchoes)]
            gains = Gains(CalibratedEchoes(*stored.read(names).values()))
        return CrownTracer(stored["top"], Envelopes(*stored["envelopes"]), ground_from(stored["ground"])), gains

    sums, pulses, skipped = defaultdict(list), 0, Counter[str]()
    for found, count, left_out in job.map_batches(partial(_trace_batch, tracing, opened), task):
        pulses, skipped = pulses + count, skipped + left_out
        for group, moments in found.items():
            sums[group].append(moments)
    result: dict[str, Any] = {"pulses": pulses, "skipped": skipped, "groups": list(sums)}
    for group, parts in sums.items():
        result[f"slots_{group}"], result[f"moments_{group}"] = _summed(
            *(np.concatenate(one, -1) for one in zip(*parts))
        )
    return result


def _trace_batch(
    tracing: _Tracing, opened: Callable[[int], tuple[CrownTracer, Gains | None]], batch: WaveformBatch
) -> tuple[dict[int, tuple[np.ndarray, np.ndarray]], int, Counter[str]]:
    pulses = replace(batch.pulses, origin=batch.pulses.origin + tracing.shift)
    recordings = [
        (segments, receiver_of(segments, tracing.scanner.returning)) for segments in without_copies(batch.returning)
    ]
    signal = RawSignal(recordings) if recordings else None
    if not signal or not len(signal.peak_time):
        return {}, len(pulses), batch.skipped
    listened_until = np.full(len(pulses), np.inf)
    for segments, _ in recordings if tracing.fixed_length else ():
        listened_until[segments.pulse] = segments.start + segments.length * segments.spacing
    xyz = pulses.origin[signal.peak_pulse] + signal.peak_time[:, None] * pulses.direction[signal.peak_pulse]
    low, high = tracing.extents[:, :2], tracing.extents[:, 2:]
    found, left_out = {}, np.zeros((2, len(pulses)), bool)
    for group in np.flatnonzero(((low <= xyz[:, :2].max(axis=0)) & (high >= xyz[:, :2].min(axis=0))).all(axis=1)):
        peaks = np.flatnonzero(((xyz[:, :2] >= low[group]) & (xyz[:, :2] <= high[group])).all(axis=1))
        if not len(peaks):
            continue
        tracer, gains = opened(group)
        pulse, tree, attributes = tracer.trace(pulses, signal, tracing.window, listened_until, peaks)
        factor = np.full(len(pulse), 1.0 if tracing.gains_of is None else np.nan)
        if gains:
            factor = gains.at(pulses.gps_time[pulse], pulses.scanner_channel[pulse])
        elif tracing.by_range:
            time = signal.peak_time[np.searchsorted(signal.peak_pulse, pulse)]
            factor = range_factor(pulses.origin_range[pulse] + time * METRES_PER_NS, CalibrationSettings())
        values = np.array([attributes[name] * (factor if name in _STRENGTHS else 1.0) for name in _ATTRIBUTES])
        band, known = tracing.band_of[pulses.scanner_channel[pulse]], np.isfinite(values)
        left_out[0, pulse[band < 0]] = left_out[1, pulse[np.isnan(factor)]] = True
        values = np.where(known, values, 0)
        slot = band * len(tracer.fitted) + tree
        found[int(group)] = _summed(slot[band >= 0], np.array([known, values, values**2])[:, :, band >= 0])
    return found, len(pulses), batch.skipped + Counter(dict(zip(_LEFT_OUT, left_out.sum(axis=1).tolist())))


def _has_fixed_length(sample: WaveformBatch) -> bool:
    """Other scanners record again whenever an echo comes, so that no recording means no echo."""
    lengths = np.concatenate([segments.length for segments in sample.returning])
    return len(lengths) == len(sample.pulses) and bool(np.mean(lengths == lengths.max()) > 0.98)


def _calibration(
    path: Path, sample: WaveformBatch, groups: Sequence[Stored], first_source: int, notes: Notes
) -> tuple[int | None, bool]:
    """The best way to calibrate amplitudes, as `gains_of` and `by_range`."""
    counts = [group.plain().get(gain_name(first_source, "counts"), [0, 0]) for group in groups]
    echoes, times = np.sum(counts, axis=0, dtype=np.int64).tolist()
    if tells_pulses_apart(echoes, times):
        notes.say(f"Amplitudes in {path.name} get the calibration of the cloud's echoes with the same GPS time.")
        return first_source, False
    if np.isfinite(sample.pulses.origin_range).any():
        notes.say(f"Amplitudes in {path.name} are normalised to a range of {CalibrationSettings.reference_range:g} m.")
        return None, True
    notes.warn(
        f"Amplitudes in {path.name} are uncalibrated. Give its calibrated echoes as the cloud to compare them.",
        code="uncalibrated_amplitudes",
    )
    return None, False


def _summed(slot: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct slots, and in each the count, sum and sum of squares of each attribute."""
    slots, place = np.unique(slot, return_inverse=True)
    return slots, np.array([[np.bincount(place, row, len(slots)) for row in rows] for rows in moments])


def _statistics(moments: np.ndarray, traced: np.ndarray) -> Columns:
    count, total, squares = moments
    pulses = count[_ATTRIBUTES.index("SZA")]
    mean = np.where(pulses >= FEWEST_PULSES, ratio(total, count), np.nan)
    deviation = np.sqrt(ratio(np.maximum(squares - total * mean, 0), count - 1))
    columns = {"pulses": np.where(traced, pulses, np.nan)} | {name: mean[_ATTRIBUTES.index(name)] for name in _SHARES}
    for row, name in enumerate(PULSE_ATTRIBUTES):
        columns |= {f"m_{name}": mean[row], f"s_{name}": deviation[row]}
    return columns


def _note_result(path: Path, passages: np.ndarray, pulses: int, skipped: Counter[str], notes: Notes) -> None:
    name = path.name
    if not passages.any():
        raise FileError(path, "has no pulse that hits a crown", "choose the waveforms that the cloud came from")
    notes.say(f"Traced {pulses:,} pulses of {name}; they left a peak in a crown {int(passages.sum()):,} times.")
    few = np.count_nonzero(passages < FEWEST_PULSES)
    if few:
        notes.say(f"{few:,} trees have under {FEWEST_PULSES} such pulses, so their waveform features are empty.")
    for what, count in skipped.items():
        notes.warn(f"Skipped {count:,} {what}, in {name}.", code="pulses_skipped")
