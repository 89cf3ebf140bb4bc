"""Brings a trajectory into a cloud's time base and height datum, or says why it does not belong to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import take_rows
from ..errors import FileError
from ..formats.gps_time import ADJUSTMENT, SECONDS_PER_WEEK
from ..formats.trajectory import Trajectory
from ..notes import Notes
from .measurements import Measurements
from .track import Beams, Track

_DAY = 86_400
_LEAP_SECONDS = range(13, 19)
_FEWEST_BEAMS = 20
_LARGEST_MISS = np.radians(3)
# Geoid and ellipsoid differ by up to about this many metres; less than the least is not worth a correction.
_LEAST_DATUM_SHIFT, _LARGEST_DATUM_SHIFT = 5.0, 120.0


def align_trajectory(
    trajectory: Trajectory, points: Measurements, beams: Beams, notes: Notes, own_shifts: Sequence[float] = ()
) -> Track:
    """`trajectory` is in metres in the cloud's CRS. `points` are a sample of the cloud, all with a time.

    `own_shifts` were added to the times of LAS 1.5 files, whose trajectory may count as they do.
    """
    if not len(points.time):
        raise FileError(trajectory.path, "cannot be used, since the cloud has no GPS times", "run without a trajectory")
    track = Track(trajectory.time, trajectory.xyz, max(10.0, 5 * float(np.median(np.diff(trajectory.time)))))
    shifts = [*_time_shifts(track.time, float(np.median(points.time))), *own_shifts]
    shifts += [shift + leap for shift in shifts for leap in _LEAP_SECONDS]
    beams = take_rows(beams, slice(None, None, len(beams.time) // 5000 + 1))
    points = take_rows(points, slice(None, None, len(points.time) // 5000 + 1))
    candidates = [_shifted(track, shift) for shift in shifts]
    covering = [
        (shift, moved) for shift, moved in zip(shifts, candidates) if np.isfinite(moved.positions(points.time)).any()
    ]
    if not covering:
        spans = [f"{times.min():.0f} to {times.max():.0f} s" for times in (track.time, points.time)]
        problem = f"covers the times {spans[0]} but the cloud {spans[1]}"
        raise FileError(trajectory.path, problem, "choose this flight's trajectory, in GPS time")
    # Without beams to tell, leap seconds are believed only if they bring the scanner clearly nearer to its points.
    nearness = [_distance(moved, points) * (1.1 if shift % 100 else 1) for shift, moved in covering]
    shift, track = covering[np.lexsort((nearness, [_miss(moved, beams) for _, moved in covering]))[0]]
    track = _in_cloud_datum(track, beams, notes)
    _require_overhead(trajectory, track, points, beams)
    if shift:
        notes.say(f"The trajectory is in another time base; {shift:+.0f} s were added to its times.")
    if trajectory.skipped_rows:
        notes.warn(
            f"Skipped {trajectory.skipped_rows:,} rows of {trajectory.path.name} without a time and position.",
            code="trajectory_rows_skipped",
        )
    return track


def _time_shifts(times: np.ndarray, cloud_time: float) -> list[float]:
    """The ways in which GPS time is written differ by a billion seconds, whole weeks or whole days."""
    middle = (times[0] + times[-1]) / 2
    shifts = [0.0, ADJUSTMENT, -ADJUSTMENT]
    for period in (SECONDS_PER_WEEK, _DAY):
        # Only a time of week or of day may be moved by whole periods; else the wrong flight could pass.
        if (0 <= middle <= period) != (0 <= cloud_time <= period):
            shifts += [base + period * round((cloud_time - middle - base) / period) for base in shifts[:3]]
    return shifts


def _shifted(track: Track, seconds: float) -> Track:
    return replace(track, time=track.time + seconds)


def _miss(track: Track, beams: Beams) -> float:
    """The median angle by which beams miss the track; infinite if too few tell."""
    misses = beams.misses(track.positions(beams.time))
    misses = misses[np.isfinite(misses)]
    return float(np.median(misses)) if len(misses) >= _FEWEST_BEAMS else np.inf


def _distance(track: Track, points: Measurements) -> float:
    return float(np.nanmedian(np.linalg.norm(track.positions(points.time) - points.xyz, axis=1)))


def _in_cloud_datum(track: Track, beams: Beams, notes: Notes) -> Track:
    """SBET heights are above the ellipsoid and a cloud's mostly are not; slanting beams show the difference."""
    lifts = np.arange(-_LARGEST_DATUM_SHIFT, _LARGEST_DATUM_SHIFT + 1)
    misses = [_miss(replace(track, xyz=track.xyz + np.array([0, 0, lift])), beams) for lift in lifts]
    lift = lifts[np.argmin(misses)]
    if not (_LEAST_DATUM_SHIFT <= abs(lift) < _LARGEST_DATUM_SHIFT and min(misses) < 0.5 * _miss(track, beams)):
        return track
    notes.say(f"The trajectory is in another height datum; {lift:+.0f} m were added to its heights to meet the beams.")
    return replace(track, xyz=track.xyz + np.array([0, 0, lift]))


def _require_overhead(trajectory: Trajectory, track: Track, points: Measurements, beams: Beams) -> None:
    towards = track.positions(points.time) - points.xyz
    towards = towards[np.isfinite(towards[:, 0])]
    aside, above = np.median(np.hypot(towards[:, 0], towards[:, 1])), np.median(towards[:, 2])
    if not (0 < above < 2e4 and aside < 3 * above):
        problem = (
            f"puts the scanner {aside:,.0f} m beside and {above:,.0f} m above the points, "
            "so it has another CRS or time base"
        )
        raise FileError(trajectory.path, problem, "set the trajectory's CRS, or choose this flight's trajectory")
    if _LARGEST_MISS < (miss := _miss(track, beams)) < np.inf:
        problem = (
            f"lies {np.degrees(miss):.0f} degrees off the beams of the cloud, "
            "so it has another CRS or time base, or the cloud is normalised"
        )
        raise FileError(
            trajectory.path, problem, "set the trajectory's CRS, or run without it to recover the range from the beams"
        )
