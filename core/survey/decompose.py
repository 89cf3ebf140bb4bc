"""Waveform files to a cloud of echoes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import laspy
import numpy as np

from ..arrays import cached_slices
from ..crs import Crs, CrsSource, given_crs
from ..errors import DamagedFileError
from ..formats.cloud_sets import waveform_files
from ..formats.cloud_writer import SCAN_ANGLE_STEP, new_header, new_points, set_flag, write_cloud
from ..formats.global_pulses import crs_of_waveforms
from ..formats.las_layout import STANDARD_TIME
from ..formats.shared_pulses import recordings_of
from ..formats.sources import shared_wavelength
from ..formats.waveforms import Pulses, WaveformBatch
from ..monitor import LOG_ONLY, Monitor
from ..notes import NotedResult, Notes, note_crs
from ..projection import Projection
from ..waveforms.decompose import Echoes, decompose_batch
from ..waveforms.gaussians import FWHM_PER_SIGMA
from ..waveforms.learning import Scanner, learn_scanner
from ..waveforms.settings import DecompositionMethod, DecompositionSettings
from .engine.engine import Engine, engine_for
from .engine.progress import Step
from .engine.stored import Stored
from .engine.tasks import Task
from .settings import EngineSettings
from .tiling.clouds import WorkFile
from .tiling.delivery import CloudOutput, cloud_output
from .tiling.waveforms import PulseJob, WaveformSurvey

# The last few fits of a batch take many small steps, in which threads hinder each other.
_SAMPLES_IN_A_BATCH = 14_000_000
_MOST_RETURNS = 15
# Several LAZ chunks, so that all cores compress.
_BYTES_WRITTEN_AT_ONCE = 30_000_000
_ECHO_FIELDS = {
    "echo_amplitude": "amplitude",
    "echo_width": "width",
    "echo_energy": "energy",
    "range_sigma": "range_sigma",
    "echo_saturated": "saturated",
    "echo_range": "range",
    "outgoing_energy": "outgoing_energy",
    "outgoing_width": "outgoing_width",
    "echo_linearity": "linearity",
    "outgoing_linearity": "outgoing_linearity",
}


@dataclass(frozen=True)
class DecompositionSummary(NotedResult):
    """`echoes` and `scanner_points` count (first, middle, last); a pulse's only return is a first one."""

    pulses: int
    echoes: tuple[int, ...]
    scanner_points: tuple[int, ...]
    saturated: int
    notes: Notes


@dataclass(frozen=True)
class _EchoFormat:
    crs: Crs
    centre: np.ndarray
    wavelength: int
    attributes: tuple[str, ...]
    standard_gps_time: bool

    def header(self) -> laspy.LasHeader:
        header = new_header(6, self.crs, self.centre, self.wavelength, self.attributes)
        set_flag(header, STANDARD_TIME, self.standard_gps_time)
        return header


def decompose_waveforms(
    source: Path | str,
    output: Path | str,
    settings: DecompositionSettings = DecompositionSettings(),
    *,
    crs: CrsSource | None = None,
    target_crs: CrsSource | None = None,
    projection: Projection | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> DecompositionSummary:
    """Writes the echoes of raw waveforms as LAS 1.4 or LAZ, with amplitudes in counts and widths in nanoseconds.

    Args:
        source: LAS or LAZ with waveform packets, or PulseWaves: a file, a folder or a .vpc.
        output: A .las or .laz file, or a .vpc for tiles.
        settings: The method, and how faint an echo may be.
        crs: Replaces the one that the files state: an EPSG code, WKT, or an object with `to_wkt()`.
        target_crs: For pulses in degrees or earth-centred coordinates; by default their UTM zone.
        projection: Is needed only if that is no UTM zone of WGS 84.
        engine: Where the jobs run.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> summary = decompose_waveforms("waves.las", "echoes.laz")
        >>> echoes_per_pulse = sum(summary.echoes) / summary.pulses
    """
    source, output, notes = Path(source), Path(output), Notes(monitor)
    crs = crs_of_waveforms(waveform_files(source), given_crs(crs), given_crs(target_crs), projection)
    with engine_for(engine, source, output, monitor) as running:
        survey = WaveformSurvey(source, crs, running, notes)
        summary = decompose_survey(survey, cloud_output(output, survey.inputs), settings, notes, monitor)[0]
        running.conclude(notes)
    return summary


def decompose_survey(
    survey: WaveformSurvey, output: CloudOutput, settings: DecompositionSettings, notes: Notes, monitor: Monitor
) -> tuple[DecompositionSummary, list[WorkFile]]:
    wavelength = shared_wavelength([file.path for file in survey.files])
    sample = survey.sample(_SAMPLES_IN_A_BATCH, monitor.part(0, 0.05))
    note_crs(notes, survey.crs)
    scanner, echo_format = learn_scanner(sample), _echo_format(survey, sample, wavelength)
    if settings.method == DecompositionMethod.LEARNED_RESPONSE:
        _note_receivers(notes, scanner)
    _note_amplitudes(notes, scanner)
    work = partial(_decompose_pulses, scanner, settings, echo_format)
    results = survey.map_pulses("Decomposing", work, monitor.part(0.05, 0.9))
    facts = {result: result.plain() for own in results.values() for result in own}
    pulses, saturated, *places = np.sum([one["counts"] for one in facts.values()], axis=0, dtype=np.int64).tolist()
    summary = DecompositionSummary(pulses, tuple(places[:3]), tuple(places[3:]), saturated, notes)

    def echoes_in(*results: Stored) -> int:
        return sum(facts[result]["echoes"] for result in results)

    files = output.in_files({survey.stems[file.path]: own for file, own in results.items()}, echoes_in)
    files = {stem: own for stem, own in files.items() if echoes_in(*own)} or dict([files.popitem()])
    step = Step("Writing", "files", [echoes_in(*own) for own in files.values()])
    write = partial(_write_echoes, echo_format, output.suffix)
    written = survey.engine.map(step, write, list(files.values()), monitor.part(0.9, 1))
    _note_result(summary, sum((Counter(one["skipped"]) for one in facts.values()), Counter()))
    for remark, count in sum((Counter(one["remarks"]) for one in facts.values()), Counter[str]()).items():
        notes.warn(f"{count:,} {remark}.", code="unusual_waveforms")
    echoes = [WorkFile(result.path.with_suffix(output.suffix), stem) for stem, result in zip(files, written)]
    output.deliver_at_end(survey.engine, echoes, survey.crs)
    return summary, echoes


def _echo_format(survey: WaveformSurvey, sample: WaveformBatch, wavelength: int) -> _EchoFormat:
    lacking = {"echo_range"} if np.isnan(sample.pulses.origin_range).all() else set()
    if not sample.outgoing:
        lacking |= {"outgoing_energy", "outgoing_width"}
    for name, groups in (("echo_linearity", sample.returning), ("outgoing_linearity", sample.outgoing)):
        if not any(segments.lookup_table for segments in groups):
            lacking.add(name)
    attributes = tuple(name for name in _ECHO_FIELDS if name not in lacking)
    centre = np.median(recordings_of(sample)[:, 1:], axis=0)
    return _EchoFormat(survey.crs, centre, wavelength, attributes, survey.files[0].standard_gps_time)


def _decompose_pulses(
    scanner: Scanner, settings: DecompositionSettings, echo_format: _EchoFormat, job: PulseJob, task: Task
) -> dict[str, Any]:
    header = echo_format.header()

    def decompose(batch: WaveformBatch) -> tuple[np.ndarray, np.ndarray, Counter[str], Counter[str]]:
        echoes = decompose_batch(batch, scanner, settings, task.check)
        per_pulse = np.bincount(echoes.pulse, minlength=len(batch.pulses))
        counts = np.r_[
            len(per_pulse), echoes.saturated.sum(), _by_place(per_pulse), _by_place(batch.pulses.scanner_returns)
        ]
        points = _echo_points(header, job.path, echo_format.crs, batch.pulses, echoes)
        return points.array.view(np.uint8), counts, echoes.skipped, batch.remarks

    points, counts, skipped, remarks = zip(*job.map_batches(decompose, task))
    return {
        "points": np.concatenate(points),
        "echoes": sum(map(len, points)) // header.point_format.size,
        "counts": np.sum(counts, axis=0, dtype=np.int64).tolist(),
        "skipped": sum(skipped, Counter()),
        "remarks": sum(remarks, Counter()),
    }


def _write_echoes(echo_format: _EchoFormat, suffix: str, results: Sequence[Stored], task: Task) -> dict[str, Any]:
    header, path, waiting = echo_format.header(), task.side_file(suffix), []
    with write_cloud(path, header) as writer:
        for done, result in enumerate(results, 1):
            waiting.append(result["points"])
            if done == len(results) or sum(map(len, waiting)) > _BYTES_WRITTEN_AT_ONCE:
                points, waiting = np.concatenate(waiting).view(header.point_format.dtype()), []
                writer.write_points(laspy.PackedPointRecord(points, header.point_format))
            task.advance(done / len(results))
    return {"side_files": {path.name: path.stat().st_size}}


def _echo_points(
    header: laspy.LasHeader, path: Path, crs: Crs, pulses: Pulses, echoes: Echoes
) -> laspy.PackedPointRecord:
    try:
        points = new_points(header, crs, echoes.xyz)
    except OverflowError:
        raise DamagedFileError(path, "has pulses thousands of kilometres apart") from None
    pulse = echoes.pulse
    number, count = (np.minimum(values, _MOST_RETURNS) for values in (echoes.return_number, echoes.return_count))
    columns = {
        "bit_fields": number | count << 4,
        "classification_flags": (pulses.scanner_channel << 4)[pulse],
        "intensity": np.minimum(echoes.amplitude + 0.5, 2**16 - 1),
        "gps_time": pulses.gps_time[pulse],
        "point_source_id": pulses.source_id[pulse],
        "user_data": pulses.user_data[pulse],
        "scan_angle": np.rint(pulses.scan_angle / SCAN_ANGLE_STEP).astype(np.int16)[pulse],
        **{name: getattr(echoes, _ECHO_FIELDS[name]) for name in header.point_format.extra_dimension_names},
    }
    for rows in cached_slices(len(pulse)):
        stored = points.array[rows]
        for name, values in columns.items():
            stored[name] = values[rows]
    return points


def _by_place(per_pulse: np.ndarray) -> list[int]:
    return [np.count_nonzero(per_pulse), int(np.maximum(per_pulse - 2, 0).sum()), np.count_nonzero(per_pulse > 1)]


def _note_receivers(notes: Notes, scanner: Scanner) -> None:
    # A scanner can have 255 settings of its gain, and the most used one speaks for them.
    ordered = sorted(scanner.returning.items(), key=lambda item: item[0][3] == item[1].common_gain)
    for (channel, spacing, _), receiver in {key[:3]: receiver for key, receiver in ordered}.items():
        facts = f"Channel {channel}: floor {receiver.floor:.1f}, noise {receiver.noise:.2f} counts"
        if receiver.response_source:
            shape = "its tail and ringing are filtered out" if receiver.shaping else "it is Gaussian"
            width = receiver.sigma * spacing * FWHM_PER_SIGMA
            notes.say(
                f"{facts}. The response, learned from {receiver.response_source}, is {width:.1f} ns wide; {shape}."
            )
        else:
            notes.say(f"{facts}. It has too few hard returns to learn its response from, so the ringing rule applies.")


def _note_amplitudes(notes: Notes, scanner: Scanner) -> None:
    gains = {gain for _, _, _, gain, _ in scanner.returning}
    common = next(iter(scanner.returning.values())).common_gain
    if len(gains - {0}) > 1:
        notes.say(
            f"The digitiser's gain runs from {min(gains - {0}):g} to {max(gains):g} V for a count. "
            f"All amplitudes are given in counts of {common:g} V, the most used."
        )
    if common and 0 in gains:
        notes.warn(
            "Some waveforms state no digitiser gain, so their amplitudes may not compare with the others'; "
            "export them again with it.",
            code="no_digitiser_gain",
        )
    if np.isfinite(scanner.returning_slope):
        notes.say("echo_linearity holds the factors of the file's lookup tables, which Calibrate intensity applies.")


def _note_result(summary: DecompositionSummary, skipped: Counter[str]) -> None:
    notes, found, scanned = summary.notes, sum(summary.echoes), sum(summary.scanner_points)
    places = "{:,} first, {:,} middle, {:,} last"
    notes.say(f"Found {found:,} echoes in {summary.pulses:,} pulses ({places.format(*summary.echoes)}).")
    if scanned:
        gain = f"{found / scanned - 1:+.0%}"
        notes.say(
            f"That is {gain} against the scanner's own {scanned:,} points ({places.format(*summary.scanner_points)})."
        )
    silent = summary.pulses - summary.echoes[0]
    if silent:
        notes.say(f"{silent:,} pulses gave no echo.")
    if summary.saturated:
        notes.say(f"{summary.saturated:,} echoes were clipped by the digitiser; echo_saturated marks them.")
    for what, count in skipped.items():
        notes.warn(f"Skipped {count:,} {what}.", code="pulses_skipped")
