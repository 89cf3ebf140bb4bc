"""Decides what the plot of a place shows: the ground, the side view's plane, and a few telling waveforms.

The views follow Litkey et al. (2007), figures 5 to 7, and a waveform's parts Korpela et al. (2023), figure 9.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import group_argmax, run_starts
from ...features.envelope import PAPER_CROWN_RATIO
from ...features.pulse_attributes import ground_window
from ...formats.waveforms import METRES_PER_NS
from ...terrain.grid import Raster
from ...terrain.heights import TerrainModel
from .ground import patch_heights
from .place import Place
from .settings import SURROUNDINGS, PlotSettings
from .traces import Traces

# As for the features `multipeak` and `trunk`; lengths are in metres.
_FEWEST_ECHOES_OF_MANY = 3
_TRUNK_DISTANCE, _TRUNK_BEHIND, _TRUNK_STRENGTH = 0.75, 2.0, 0.5
_PULSES_IN_A_SLICE, _THINNEST_SLICE = 150, 1.0
# Beams that slant less than this, as a tangent, lie in any vertical plane.
_UPRIGHT = 0.02


@dataclass(frozen=True)
class Example:
    """A pulse to plot. `parts` maps crown, understorey and ground to their highest and lowest elevation on the beam."""

    pulse: int
    reason: str
    distance: float
    parts: dict[str, tuple[float, float]]


@dataclass(frozen=True)
class WaveformView:
    """`hits` marks the pulses with an echo in the place, and `stray` the echoes of birds, haze and the like."""

    place: Place
    traces: Traces
    hits: np.ndarray
    stray: np.ndarray
    terrain: Raster
    azimuth: float
    slice_width: float
    examples: tuple[Example, ...]

    def seen_from_side(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Metres to the right of the centre, and behind it."""
        return _turned(xyz[:, :2] - self.place.centre, self.azimuth)

    def slice_samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The place and amplitude of each sample in the slice that stands above the noise."""
        samples = self.traces.samples
        rows = np.flatnonzero(samples.is_signal)
        xyz = self.traces.beams.at(samples.pulse[rows], samples.time[rows])
        inside = np.abs(self.seen_from_side(xyz)[1]) <= self.slice_width / 2
        return xyz[inside], samples.amplitude[rows[inside]]


def compose_view(place: Place, traces: Traces, settings: PlotSettings, model: TerrainModel | None) -> WaveformView:
    """`traces` hold at least one echo in the place, and wide surroundings to find the ground in."""
    echoes = traces.echoes
    unclassified = np.zeros(len(echoes.pulse), bool)
    # Slanting pulses fringe the patch with stray echoes, and with crowns that have no ground under them.
    candidate = np.r_[run_starts(echoes.pulse)[1:], True] & (place.distance(echoes.xyz) <= place.reach)
    heights = patch_heights(echoes.xyz, echoes.amplitude, candidate, unclassified, model)
    around = place.distance(echoes.xyz) <= place.radius + SURROUNDINGS
    shown = np.bincount(echoes.pulse[around], minlength=len(traces)) > 0
    height, noise, traces = heights.height[shown[echoes.pulse]], heights.noise[shown[echoes.pulse]], traces.only(shown)
    echoes, inside = traces.echoes, place.holds(traces.echoes.xyz)
    hits = np.bincount(echoes.pulse[inside], minlength=len(traces)) > 0
    stray = noise & (inside & ~noise).any()
    azimuth = _across_beams(traces.beams.direction[hits]) if settings.azimuth is None else settings.azimuth % 360
    width = settings.slice_width or _slice_width(place, echoes.xyz[run_starts(echoes.pulse)], azimuth)
    usable = inside & ~stray
    window = ground_window(float(np.quantile(echoes.width, 0.1)))
    crown = _crown_range(place, echoes.xyz[usable], heights.terrain)
    examples = tuple(
        Example(
            pulse,
            reason,
            float(place.distance(echoes.xyz[usable & (echoes.pulse == pulse)]).min()),
            _parts(traces, pulse, heights.terrain, window, crown),
        )
        for pulse, reason in _choose(place, traces, usable, height > window, settings.most_waveforms).items()
    )
    return WaveformView(place, traces, hits, stray, heights.terrain, azimuth, width, examples)


def _turned(xy: np.ndarray, azimuth: float) -> tuple[np.ndarray, np.ndarray]:
    sine, cosine = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    return xy[:, 0] * cosine - xy[:, 1] * sine, xy[:, 0] * sine + xy[:, 1] * cosine


def _across_beams(direction: np.ndarray) -> float:
    """The more northerly of the two views whose plane holds the beams best, so that waveforms stay in the slice."""
    east, north = direction[:, :2].T / METRES_PER_NS
    # Doubling the angles makes strips flown on either side agree.
    slant = np.mean((east + 1j * north) ** 2)
    return 0.0 if abs(slant) < _UPRIGHT**2 else float(np.round(-np.degrees(np.angle(slant)) / 2) % 360)


def _slice_width(place: Place, first_echoes: np.ndarray, azimuth: float) -> float:
    behind = np.sort(np.abs(_turned(first_echoes[:, :2] - place.centre, azimuth)[1]))
    width = min(2 * behind[:_PULSES_IN_A_SLICE][-1], 2 * place.radius)
    return round(max(float(width), _THINNEST_SLICE), 1)


def _choose(place: Place, traces: Traces, usable: np.ndarray, aloft: np.ndarray, most: int) -> dict[int, str]:
    """Pulses with the reason for each, from the `usable` echoes, of which some lie `aloft`, clear of the ground."""
    echoes, rows = traces.echoes, np.flatnonzero(usable)
    pulse, distance = echoes.pulse[rows], place.distance(echoes.xyz[rows])
    nearest = group_argmax(pulse, -distance)
    outwards = pulse[nearest[np.argsort(distance[nearest], kind="stable")]]
    counts = np.bincount(echoes.pulse[usable & aloft], minlength=len(traces))
    wanted = [(pulse[echoes.xyz[rows, 2].argmax()], "highest echo")]
    if not place.tree:
        wanted.insert(0, (outwards[0], "nearest"))
    if counts.max() >= _FEWEST_ECHOES_OF_MANY:
        wanted.append((counts.argmax(), "most echoes"))
    if place.tree:
        wanted += [(hit, "possible trunk hit") for hit in _trunk_hits(place, traces, usable & aloft)[:1]]
    chosen: dict[int, str] = {}
    for row, reason in wanted:
        if row in chosen:
            chosen[row] += f", {reason}"
        elif len(chosen) < most:
            chosen[int(row)] = reason
    others = outwards[~np.isin(outwards, list(chosen))]
    if place.tree and counts[others].any():
        # Slanting pulses reach the ground under a crown without touching the tree.
        others = others[counts[others] > 0]
    room = min(most - len(chosen), len(others))
    if place.tree:
        # The middle of equal shares, so that they run from the stem to the crown's edge.
        others = others[((np.arange(room) + 0.5) * len(others) / max(room, 1)).astype(np.int64)]
    return chosen | dict.fromkeys(others[:room].tolist(), "")


def _trunk_hits(place: Place, traces: Traces, candidate: np.ndarray) -> np.ndarray:
    """Pulses with a strong echo near the stem and well behind their first, the strongest first."""
    echoes = traces.echoes
    starts = run_starts(echoes.pulse)
    first, group = np.flatnonzero(starts), np.cumsum(starts) - 1
    rows = np.flatnonzero(
        candidate
        & (echoes.amplitude >= _TRUNK_STRENGTH * np.maximum.reduceat(echoes.amplitude * candidate, first)[group])
        & ((echoes.time - echoes.time[first][group]) * METRES_PER_NS > _TRUNK_BEHIND)
        & (place.distance(echoes.xyz) < _TRUNK_DISTANCE)
    )
    return echoes.pulse[rows[np.argsort(-echoes.amplitude[rows], kind="stable")]]


def _crown_range(place: Place, xyz: np.ndarray, terrain: Raster) -> tuple[float, float] | None:
    """The elevations of a tree's top and of its crown's base."""
    if not place.tree:
        return None
    ground = float(terrain.at(*place.centre[:, None])[0])
    height = place.height if place.height > 0 else xyz[:, 2].max() - ground
    return ground + height, ground + (1 - PAPER_CROWN_RATIO) * height


def _parts(
    traces: Traces, pulse: int, terrain: Raster, window: float, crown: tuple[float, float] | None
) -> dict[str, tuple[float, float]]:
    direction = traces.beams.direction[pulse]
    if direction[2] > -0.1 * METRES_PER_NS:
        return {}
    xyz = traces.echoes.xyz[traces.echoes.pulse == pulse][-1:]
    for _ in range(3):
        xyz = xyz + (terrain.at(xyz[:, 0], xyz[:, 1])[0] - xyz[0, 2]) / direction[2] * direction
    margin = window * -direction[2] / METRES_PER_NS
    above_ground = xyz[0, 2] + margin
    parts = {"ground": (above_ground, xyz[0, 2] - margin)}
    if crown and crown[0] > above_ground:
        base = max(crown[1] - margin / 2, above_ground)
        parts |= {"crown": (crown[0] + margin / 2, base), "understorey": (base, above_ground)}
    return parts
