"""A sensor's raw waveforms to statistics for each tree, a batch of pulses at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import ratio, run_starts
from ..calibration.gains import Gains
from ..calibration.radar import range_factor
from ..calibration.settings import CalibrationSettings
from ..errors import FileError
from ..features.catalogue import PULSE_ATTRIBUTES
from ..features.crown_points import Columns
from ..features.pulse_attributes import CrownTracer, ground_window
from ..features.raw_signal import RawSignal
from ..formats.waveforms import METRES_PER_NS, Pulses, WaveformBatch, WaveformFile
from ..monitor import Monitor
from ..notes import Notes
from ..waveforms.decompose import receiver_of, without_copies
from ..waveforms.gaussians import FWHM_PER_SIGMA
from ..waveforms.learning import learn_scanner
from .decompose import sample_waveforms
from .threads import map_in_order, worker_count

FEWEST_PULSES = 5

_SHARES = ("multipeak", "trunk")
_ATTRIBUTES = (*PULSE_ATTRIBUTES, *_SHARES)
_STRENGTHS = ("eCROWN", "eNEAS", "eUNDER", "eGND", "pA")
_SAMPLES_IN_HAND = 6_000_000
_GROUND_CELL = 1.0


def ground_of(xyz: np.ndarray, height: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The terrain's elevation as the heights imply it, from the nearest square metre that holds points."""
    known = np.flatnonzero(np.isfinite(height))
    xy = xyz[known, :2]
    cells = np.floor((xy - xy.min(axis=0)) / _GROUND_CELL + 1e-6).astype(np.int64) @ [2**32, 1]
    order = np.argsort(cells)
    cell, size = np.cumsum(run_starts(cells[order])) - 1, np.count_nonzero(run_starts(cells[order]))
    columns = (*xy.T, xyz[known, 2] - height[known])
    x, y, elevation = (np.bincount(cell, values[order], size) / np.bincount(cell) for values in columns)
    index = cKDTree(np.c_[x, y], balanced_tree=False)
    return lambda places: elevation[index.query(places)[1]]


def measure_waveforms(
    waveforms: WaveformFile,
    tracer: CrownTracer,
    bands: Sequence[Sequence[int]],
    gains: Gains | None,
    shift: np.ndarray,
    notes: Notes,
    monitor: Monitor,
) -> list[Columns]:
    """For each band of scanner channels, the mean and deviation of each attribute over each tree."""
    size, sample = len(tracer.fitted), sample_waveforms(waveforms, monitor.part(0, 0.05))
    scanner, calibrate = learn_scanner(sample), _calibration(waveforms, sample.pulses, gains, notes)
    usual = max(sample.returning, key=lambda segments: len(segments.pulse))
    window = ground_window(receiver_of(usual, scanner.returning).sigma * usual.spacing * FWHM_PER_SIGMA)
    band_of, fixed_length = np.full(256, -1), _has_fixed_length(sample)
    for band, channels in enumerate(bands):
        band_of[list(channels)] = band

    def work(batch: WaveformBatch) -> tuple[np.ndarray, np.ndarray, int, Counter[str]]:
        pulses, groups = replace(batch.pulses, origin=batch.pulses.origin + shift), without_copies(batch.returning)
        signal = RawSignal([(group, receiver_of(group, scanner.returning)) for group in groups]) if groups else None
        if not signal or not len(signal.peak_time):
            return np.empty(0, int), np.empty((3, len(_ATTRIBUTES), 0)), len(pulses), batch.skipped
        monitor.check()
        listened_until = np.full(len(pulses), np.inf)
        for group in groups if fixed_length else ():
            listened_until[group.pulse] = group.start + group.length * group.spacing
        pulse, tree, attributes = tracer.trace(pulses, signal, window, listened_until)
        factor = calibrate(pulses, pulse, signal.peak_time[np.searchsorted(signal.peak_pulse, pulse)])
        values = np.array([attributes[name] * (factor if name in _STRENGTHS else 1.0) for name in _ATTRIBUTES])
        band = band_of[pulses.scanner_channel[pulse]]
        left_out = {
            "pulses of a channel that the cloud lacks": band < 0,
            "amplitudes of pulses without a range, or without calibrated echoes at their GPS time": np.isnan(factor),
        }
        skipped = batch.skipped + Counter({what: len(np.unique(pulse[rows])) for what, rows in left_out.items()})
        return *_moments((band * size + tree)[band >= 0], values[:, band >= 0]), len(pulses), skipped

    totals = np.zeros((3, len(_ATTRIBUTES), len(bands) * size))
    pulse_count, skipped = 0, Counter[str]()
    batches = waveforms.batches(_SAMPLES_IN_HAND // max(worker_count(), 2), monitor.part(0.05, 1))
    for slots, moments, count, left_out in map_in_order(work, batches):
        totals[:, :, slots] += moments
        pulse_count, skipped = pulse_count + count, skipped + left_out
    found = [_statistics(moments, tracer.fitted) for moments in np.split(totals, len(bands), axis=2)]
    passages = np.sum([columns["pulses"] for columns in found], axis=0)[tracer.fitted]
    _note_result(waveforms, passages, pulse_count, skipped, notes)
    return found


def _has_fixed_length(sample: WaveformBatch) -> bool:
    """Other scanners record again whenever an echo comes, so that no recording means no echo."""
    lengths = np.concatenate([segments.length for segments in sample.returning])
    return len(lengths) == len(sample.pulses) and bool(np.mean(lengths == lengths.max()) > 0.98)


def _calibration(
    waveforms: WaveformFile, sample: Pulses, gains: Gains | None, notes: Notes
) -> Callable[[Pulses, np.ndarray, np.ndarray], np.ndarray]:
    """The best factor on the amplitudes of some pulses, whose echoes come at the given times."""
    name = waveforms.path.name
    if gains:
        notes.say(f"Amplitudes in {name} get the calibration of the cloud's echoes with the same GPS time.")
        return lambda pulses, pulse, _: gains.at(pulses.gps_time[pulse], pulses.scanner_channel[pulse])
    if np.isfinite(sample.origin_range).any():
        settings = CalibrationSettings()
        notes.say(f"Amplitudes in {name} are normalised to a range of {settings.reference_range:g} m.")
        return lambda pulses, pulse, time: range_factor(pulses.origin_range[pulse] + time * METRES_PER_NS, settings)
    notes.warn(f"Amplitudes in {name} are uncalibrated. Give its calibrated echoes as the cloud to compare them.")
    return lambda pulses, pulse, _: np.ones(len(pulse))


def _moments(slot: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct slots; and the count, sum and sum of squares of each row of values in each."""
    slots, place = np.unique(slot, return_inverse=True)
    known = np.isfinite(values)
    values = np.where(known, values, 0)
    return slots, np.array(
        [[np.bincount(place, row, len(slots)) for row in rows] for rows in (known, values, values**2)]
    )


def _statistics(moments: np.ndarray, traced: np.ndarray) -> Columns:
    count, total, squares = moments
    pulses = count[_ATTRIBUTES.index("SZA")]
    mean = np.where(pulses >= FEWEST_PULSES, ratio(total, count), np.nan)
    deviation = np.sqrt(ratio(np.maximum(squares - total * mean, 0), count - 1))
    columns = {"pulses": np.where(traced, pulses, np.nan)} | {name: mean[_ATTRIBUTES.index(name)] for name in _SHARES}
    for row, name in enumerate(PULSE_ATTRIBUTES):
        columns |= {f"m_{name}": mean[row], f"s_{name}": deviation[row]}
    return columns


def _note_result(
    waveforms: WaveformFile, passages: np.ndarray, pulses: int, skipped: Counter[str], notes: Notes
) -> None:
    name = waveforms.path.name
    if not passages.any():
        raise FileError(
            waveforms.path, "has no pulse that hits a crown", "choose the waveforms that the cloud came from"
        )
    notes.say(f"Traced {pulses:,} pulses of {name}; they left a peak in a crown {int(passages.sum()):,} times.")
    if few := np.count_nonzero(passages < FEWEST_PULSES):
        notes.say(f"{few:,} trees have under {FEWEST_PULSES} such pulses, so their waveform features are empty.")
    for what, count in skipped.items():
        notes.warn(f"Skipped {count:,} {what}, in {name}.")
