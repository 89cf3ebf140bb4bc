"""Works out, from one pass over a survey, the best calibration that its data allow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..arrays import group_quantiles, groups_of, take_rows
from ..errors import FileError
from ..formats.trajectory import Trajectory
from ..notes import Notes
from .alignment import align_trajectory
from .calibrator import Calibrator
from .measurements import MeasurementReader, Measurements
from .reference import ReferenceArea, known_reflectance
from .sampling import SurveySamples
from .scales import ScaleSample, find_scales
from .strips import Strips, strip_gains
from .track import Track, find_beams, recover_track

_FEWEST_REFERENCE_POINTS = 5
# No flying height or receiver gain makes strips differ this many times.
_OTHER_SCALE = 40


class CalibrationSurvey:
    """Estimates everything once, from samples of the whole survey. `scale_warnings` are those about the scale."""

    def __init__(
        self,
        path: Path,
        reader: MeasurementReader,
        samples: SurveySamples,
        areas: Sequence[ReferenceArea],
        notes: Notes,
        file_names: Sequence[str] = (),
    ) -> None:
        self._path, self._reader, self._samples, self._areas, self._notes = path, reader, samples, areas, notes
        self._settings, self._has_strength = reader.settings, samples.has_strength
        self._file_names, self.scale_warnings = file_names or [path.stem], list[str]()

    def calibrator(self, trajectory: Trajectory | None, check: Callable[[], None]) -> Calibrator:
        strips, sample = self._samples.strip_counts.strips(), self._samples.anywhere.points()
        unknown = np.full(len(strips.names), np.nan)
        if self._has_strength:
            self._notes.say(f"Echo strength is {self._reader.description}.")
            if self._reader.has_lookup_tables:
                self._notes.say("Strength is made linear by the scanner's lookup tables.")
        else:
            above = " above the amplitude offset" if self._settings.amplitude_offset else ""
            self._notes.warn(
                f"{self._path.name} holds no intensities{above}, so there is no cal_intensity.", code="no_intensities"
            )
        calibrator = Calibrator(
            settings=self._settings,
            strips=strips,
            tracks=self._tracks(strips, sample, trajectory, check),
            usual_range=unknown,
            gain=unknown,
            reflectance_scale=unknown,
            usual_outgoing_energy=self._usual_outgoing_energy(sample),
            system_width=self._system_width(sample),
            has_strength=self._has_strength,
            already_normalised=self._reader.is_reflectance,
        )
        calibrator = replace(calibrator, usual_range=self._usual_range(calibrator, sample))
        check()
        if self._has_strength:
            calibrator = self._on_one_scale(calibrator)
            calibrator = replace(calibrator, reflectance_scale=self._reflectance_scale(calibrator))
        return calibrator

    def _tracks(
        self, strips: Strips, sample: Measurements, trajectory: Trajectory | None, check: Callable[[], None]
    ) -> dict[int, Track]:
        if np.isfinite(sample.range).mean() > 0.5:
            self._notes.say(
                "Range comes from the waveform file" + (", so the trajectory is not needed." if trajectory else ".")
            )
            return {}
        pulses = self._samples.pulses.points()
        beams = find_beams(pulses, strips.of(pulses))
        if trajectory:
            timed = take_rows(sample, np.isfinite(sample.time))
            track = align_trajectory(trajectory, timed, beams, self._notes, self._reader.time_shifts)
            self._notes.say(f"Range comes from the trajectory {trajectory.path.name}.")
            return dict.fromkeys(range(len(strips.names)), track)
        tracks = {}
        for strip, rows in groups_of(beams.strip) if self._settings.recover_range else ():
            check()
            recovered = recover_track(take_rows(beams, rows))
            if recovered:
                tracks[strip] = recovered
        if tracks:
            self._notes.say(
                "Range was recovered from pulses with several returns, "
                f"for {len(tracks)} of {len(strips.names)} strips."
            )
        elif not self._reader.is_reflectance:
            self._notes.warn(
                "The range is unknown, so strength is not corrected for it. A trajectory would give it.",
                code="range_unknown",
            )
        return tracks

    def _usual_range(self, calibrator: Calibrator, sample: Measurements) -> np.ndarray:
        strip = calibrator.strips.of(sample)
        distance = calibrator.ranges(sample, strip)
        known = np.isfinite(distance)
        if not known.any():
            return calibrator.usual_range
        low, middle, high = np.quantile(distance[known], [0.01, 0.5, 0.99])
        if self._has_strength and not self._reader.is_reflectance:
            settings = self._settings
            self._notes.say(
                f"Ranges of {low:,.0f} to {high:,.0f} m are normalised to {settings.reference_range:g} m, "
                f"with exponent {settings.range_exponent:g} and attenuation {settings.attenuation:g} per metre."
            )
        return np.nan_to_num(
            group_quantiles(strip[known], distance[known], len(calibrator.gain), [0.5])[:, 0], nan=middle
        )

    def _usual_outgoing_energy(self, sample: Measurements) -> float:
        known = sample.outgoing_energy[np.isfinite(sample.outgoing_energy)]
        if not len(known):
            return np.nan
        self._notes.say("Energy is relative to that of each outgoing pulse.")
        return float(np.median(known))

    def _system_width(self, sample: Measurements) -> float:
        if np.isfinite(sample.outgoing_width).any():
            self._notes.say("Width is relative to that of each outgoing pulse.")
            return float(np.nanmedian(sample.outgoing_width))
        lone = np.isfinite(sample.width) & (sample.return_count <= 1)
        if not lone.any():
            return np.nan
        strong = lone & ~(sample.strength < np.median(sample.strength[lone]))
        width = float(np.quantile(sample.width[strong], 0.25))
        self._notes.say(
            f"There is no outgoing pulse, so width is relative to the {width:.1f} ns of strong, narrow single returns."
        )
        return width

    def _on_one_scale(self, calibrator: Calibrator) -> Calibrator:
        """Strips are adjusted where they overlap, and then the parts of the survey that this leaves apart."""
        strips = calibrator.strips
        if not self._settings.adjust_strips or len(strips.names) == len(self._file_names) == 1:
            return calibrator
        points = self._samples.columns.points()
        strip, strength = strips.of(points), calibrator.apply(points)["cal_intensity"]
        # The scanner's own reflectance needs no adjusting, but files may store it differently.
        gain, family = calibrator.gain, strips.channels
        if len(strips.names) > 1 and not self._reader.is_reflectance:
            # With the range corrected, what is left is the receiver's gain, which solid surfaces show without the
            # footprint's influence. Without it no one factor suits all targets, and the canopy matters most.
            on_solid = bool(np.isfinite(calibrator.usual_range).any() or self._areas)
            gain, family = strip_gains(points.xyz, strength, strip, strips, on_solid)
            self._note_gains(gain)
        if len(np.unique(family)) == len(np.unique(strips.channels)) and len(self._file_names) == 1:
            return replace(calibrator, gain=gain)
        level = np.log(strength * np.nan_to_num(gain, nan=1)[strip])
        sample = ScaleSample(points, level, strip, self._samples.columns.limit)
        scales = find_scales(sample, strips, family, self._file_names)
        for fact in scales.facts:
            self._notes.say(fact)
        for warning in scales.warnings:
            self._warn_of_scale(warning)
        gain = np.where(np.isnan(scales.of_strips), gain, np.nan_to_num(gain, nan=1) * scales.of_strips)
        return replace(calibrator, gain=gain, file_gain=scales.of_files)

    def _note_gains(self, gain: np.ndarray) -> None:
        if np.isnan(gain).all():
            self._notes.say(f"The {len(gain)} strips overlap too little to be adjusted to each other.")
            return
        least, most = np.nanmin(gain), np.nanmax(gain)
        self._notes.say(
            f"{np.isfinite(gain).sum()} of {len(gain)} strips were adjusted to each other where they overlap, "
            f"by factors of {least:.2f} to {most:.2f}."
        )
        if most > _OTHER_SCALE * least:
            self._warn_of_scale(
                f"Intensity is up to {most / least:,.0f} times as high in some strips as in others that they overlap; "
                "calibration brings them to one scale."
            )

    def _warn_of_scale(self, warning: str) -> None:
        self.scale_warnings.append(warning)
        self._notes.warn(warning, code="intensity_scales_differ")

    def _reflectance_scale(self, calibrator: Calibrator) -> np.ndarray:
        settings, scale = self._settings, calibrator.reflectance_scale.copy()
        if self._areas:
            return self._scale_from_areas(calibrator)
        if self._reader.is_reflectance:
            scale[:] = 1
        elif settings.reference_amplitude:
            if np.isnan(calibrator.usual_range).all():
                problem = "gives no range, which a reference amplitude needs"
                raise FileError(self._path, problem, "add a trajectory or use reference areas instead")
            scale[:] = settings.reference_reflectance / settings.reference_amplitude
            self._notes.say(
                f"Reflectance is {settings.reference_reflectance:g} for amplitude "
                f"{settings.reference_amplitude:g} at the reference range."
            )
        else:
            self._notes.say(
                "Values are relative: reflectance and cross-section need reference areas or a reference amplitude."
            )
        return scale

    def _scale_from_areas(self, calibrator: Calibrator) -> np.ndarray:
        points, scale = self._samples.references.points(), calibrator.reflectance_scale.copy()
        values = calibrator.apply(points)
        towards = calibrator.towards_scanner(points, calibrator.strips.of(points))
        cosine = towards[:, 2] / np.linalg.norm(towards, axis=1)
        cosine = np.where(np.isnan(cosine), np.cos(np.radians(points.scan_angle)), cosine)
        factors = known_reflectance(self._areas, points.xyz) * cosine / values["cal_intensity"]
        for channel, rows in groups_of(points.channel):
            sound = rows[values["cal_flags"][rows] == 0]
            rows = sound if len(sound) >= _FEWEST_REFERENCE_POINTS else rows
            if len(rows) >= _FEWEST_REFERENCE_POINTS:
                low, middle, high = np.quantile(factors[rows], [0.25, 0.5, 0.75])
                scale[calibrator.strips.channels == channel] = middle
                self._notes.say(
                    f"Reflectance of channel {channel} is scaled to {len(rows):,} "
                    "single returns on the reference areas; "
                    f"half of them lie within {(high - low) / 2 / middle:.1%} of it."
                )
        if np.isnan(scale).all():
            problem = f"has only {len(factors)} unclipped single returns on the reference areas"
            raise FileError(self._path, problem, "draw them on open ground inside the cloud and check their CRS")
        if np.isnan(scale).any():
            self._notes.warn(
                "Some scanner channels miss the reference areas; their points have no reflectance.",
                code="channels_without_reference",
            )
        return scale
