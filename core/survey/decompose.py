"""A waveform file to a cloud of echoes."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import laspy
import numpy as np

from ..errors import DamagedFileError, FileError
from ..formats.cloud_writer import SCAN_ANGLE_STEP, check_cloud_output, new_header, new_points, write_cloud
from ..formats.crs import Crs, require_planar
from ..formats.sources import open_waveforms, stated_wavelength
from ..formats.waveforms import Pulses, WaveformBatch, WaveformFile
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes, note_missing_crs
from ..waveforms.decompose import Echoes, decompose_batch
from ..waveforms.gaussians import FWHM_PER_SIGMA
from ..waveforms.learning import Scanner, learn_scanner
from ..waveforms.settings import DecompositionMethod, DecompositionSettings
from .threads import map_in_order, worker_count

_SAMPLES_TO_LEARN_FROM = 1_500_000
# Shared among the workers, which keeps memory the same on any machine.
_SAMPLES_IN_HAND = 14_000_000
_MOST_RETURNS = 15
_ECHO_FIELDS = {
    "echo_amplitude": "amplitude",
    "echo_width": "width",
    "echo_energy": "energy",
    "range_sigma": "range_sigma",
    "echo_saturated": "saturated",
    "echo_range": "range",
    "outgoing_energy": "outgoing_energy",
    "outgoing_width": "outgoing_width",
}


@dataclass(frozen=True)
class DecompositionSummary:
    """`echoes` and `scanner_points` count (first, middle, last); a pulse's only return is a first one."""

    pulses: int
    echoes: tuple[int, ...]
    scanner_points: tuple[int, ...]
    saturated: int
    notes: Notes


def decompose_waveforms(
    source: Path | str,
    output: Path | str,
    settings: DecompositionSettings = DecompositionSettings(),
    *,
    crs: Crs | None = None,
    monitor: Monitor = LOG_ONLY,
) -> DecompositionSummary:
    """Writes the echoes of a LAS, LAZ or PulseWaves waveform file as LAS 1.4 or LAZ."""
    output, notes = Path(output), Notes(monitor)
    waveforms = open_waveforms(Path(source), crs)
    check_cloud_output(output, (waveforms.path, waveforms.samples_path))
    sample = sample_waveforms(waveforms, monitor.part(0, 0.05))
    header = _echo_header(waveforms, sample)
    note_missing_crs(notes, waveforms.crs)
    scanner = learn_scanner(sample)
    if settings.method == DecompositionMethod.LEARNED_RESPONSE:
        _note_receivers(notes, scanner)

    def decompose(batch: WaveformBatch) -> tuple[laspy.PackedPointRecord, np.ndarray, Counter[str]]:
        echoes = decompose_batch(batch, scanner, settings, monitor.check)
        per_pulse = np.bincount(echoes.pulse, minlength=len(batch.pulses))
        counts = np.r_[
            len(per_pulse), echoes.saturated.sum(), _by_place(per_pulse), _by_place(batch.pulses.scanner_returns)
        ]
        return _echo_points(header, waveforms, batch.pulses, echoes), counts, echoes.skipped

    totals, skipped = np.zeros(8, int), Counter[str]()
    batches = waveforms.batches(_SAMPLES_IN_HAND // max(worker_count(), 2), monitor.part(0.05, 1))
    with write_cloud(output, header) as writer:
        for points, counts, left_out in map_in_order(decompose, batches):
            writer.write_points(points)
            totals += counts
            skipped += left_out
        monitor.check()
    pulses, saturated, *places = totals.tolist()
    summary = DecompositionSummary(pulses, tuple(places[:3]), tuple(places[3:]), saturated, notes)
    _note_result(summary, skipped)
    return summary


def sample_waveforms(waveforms: WaveformFile, monitor: Monitor) -> WaveformBatch:
    """Enough pulses to learn the scanner from, once they have shown that the file is usable."""
    sample = waveforms.sample(_SAMPLES_TO_LEARN_FROM, monitor)
    if not len(sample.pulses) or not sample.returning:
        problem = "has no usable returning waveforms" + "".join(
            f" (it has {what})" for what in list(sample.skipped)[:1]
        )
        raise FileError(waveforms.path, problem, "export it again with its waveforms")
    xyz = _first_samples(sample) / waveforms.crs.to_metres
    require_planar(waveforms.path, waveforms.crs, xyz, sample.pulses.direction)
    return sample


def _first_samples(batch: WaveformBatch) -> np.ndarray:
    first, pulses = batch.returning[0], batch.pulses
    return pulses.origin[first.pulse] + first.start[:, None] * pulses.direction[first.pulse]


def _echo_header(waveforms: WaveformFile, sample: WaveformBatch) -> laspy.LasHeader:
    pulses, centre = sample.pulses, np.median(_first_samples(sample), axis=0)
    lacking = {"echo_range"} if np.isnan(pulses.origin_range).all() else set()
    if not sample.outgoing:
        lacking |= {"outgoing_energy", "outgoing_width"}
    attributes = [name for name in _ECHO_FIELDS if name not in lacking]
    header = new_header(6, waveforms.crs, centre, stated_wavelength(waveforms.path), attributes)
    header.global_encoding.gps_time_type = laspy.header.GpsTimeType(waveforms.standard_gps_time)
    return header


def _echo_points(
    header: laspy.LasHeader, waveforms: WaveformFile, pulses: Pulses, echoes: Echoes
) -> laspy.PackedPointRecord:
    try:
        points = new_points(header, waveforms.crs, echoes.xyz)
    except OverflowError:
        raise DamagedFileError(waveforms.path, "has pulses thousands of kilometres apart") from None
    stored, pulse = points.array, echoes.pulse
    stored["bit_fields"] = (
        np.minimum(echoes.return_number, _MOST_RETURNS) | np.minimum(echoes.return_count, _MOST_RETURNS) << 4
    )
    stored["classification_flags"] = (pulses.scanner_channel << 4)[pulse]
    stored["intensity"] = np.minimum(echoes.amplitude + 0.5, 2**16 - 1)
    stored["gps_time"], stored["point_source_id"] = pulses.gps_time[pulse], pulses.source_id[pulse]
    stored["user_data"] = pulses.user_data[pulse]
    stored["scan_angle"] = np.rint(pulses.scan_angle / SCAN_ANGLE_STEP).astype(np.int16)[pulse]
    for name in header.point_format.extra_dimension_names:
        stored[name] = getattr(echoes, _ECHO_FIELDS[name])
    return points


def _by_place(per_pulse: np.ndarray) -> list[int]:
    return [np.count_nonzero(per_pulse), int(np.maximum(per_pulse - 2, 0).sum()), np.count_nonzero(per_pulse > 1)]


def _note_receivers(notes: Notes, scanner: Scanner) -> None:
    for (channel, spacing, _), receiver in scanner.returning.items():
        facts = f"Channel {channel}: floor {receiver.floor:.1f}, noise {receiver.noise:.2f} counts"
        if receiver.response_source:
            shape = "its tail and ringing are filtered out" if receiver.shaping else "it is Gaussian"
            width = receiver.sigma * spacing * FWHM_PER_SIGMA
            notes.say(
                f"{facts}. The response, learned from {receiver.response_source}, is {width:.1f} ns wide; {shape}."
            )
        else:
            notes.say(f"{facts}. It has too few hard returns to learn its response from, so the ringing rule applies.")


def _note_result(summary: DecompositionSummary, skipped: Counter[str]) -> None:
    notes, found, scanned = summary.notes, sum(summary.echoes), sum(summary.scanner_points)
    places = "{:,} first, {:,} middle, {:,} last"
    notes.say(f"Found {found:,} echoes in {summary.pulses:,} pulses ({places.format(*summary.echoes)}).")
    if scanned:
        gain = f"{found / scanned - 1:+.0%}"
        notes.say(
            f"That is {gain} against the scanner's own {scanned:,} points ({places.format(*summary.scanner_points)})."
        )
    if silent := summary.pulses - summary.echoes[0]:
        notes.say(f"{silent:,} pulses gave no echo.")
    if summary.saturated:
        notes.say(f"{summary.saturated:,} echoes were clipped by the digitiser; echo_saturated marks them.")
    for what, count in skipped.items():
        notes.warn(f"Skipped {count:,} {what}.")
