"""Sends diverging beams through the scatterers, and finds the light that comes back from each range."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..formats.waveforms import METRES_PER_NS
from .flight import FlightLine
from .site import Site
from .tree import SCATTERER_RADIUS, Scatterers

BINS_PER_NS = 2
BIN = METRES_PER_NS / BINS_PER_NS
BINS_BELOW_GROUND = 160

_GROUND_ROUGHNESS = 0.05


@dataclass(frozen=True)
class Backscatter:
    """`profile` (pulses, bins) is apparent reflectance times the share of the beam; bin 0 is at `first_range`."""

    profile: np.ndarray
    first_range: np.ndarray


def trace_beams(
    line: FlightLine,
    lines: range,
    scatterers: Scatterers,
    site: Site,
    ground_reflectance: float,
    divergence: float,
    bins: int,
) -> Backscatter:
    """`divergence` is in radians."""
    _, scanner, direction = line.pulses(lines)
    ground_range = line.z / -direction[:, 2]
    for _ in range(12):
        foot = scanner + ground_range[:, None] * direction
        ground_range += 0.7 * (site.elevation(foot[:, :2]) - foot[:, 2]) / direction[:, 2]
    ground_bin = bins - BINS_BELOW_GROUND
    first_range = ground_range - ground_bin * BIN

    depth, glint = _interception(line, lines, scatterers, first_range, divergence, bins)
    depth[:, ground_bin:] = 0
    remaining = np.exp(-np.cumsum(depth, axis=1))
    profile = -np.diff(remaining, axis=1, prepend=np.float32(1)) * glint / np.maximum(depth, np.float32(1e-12))

    cosine = np.maximum(-np.einsum("ij,ij->i", site.normals(foot[:, :2]), direction), 0.05)
    # A slope stretches the footprint along the beam.
    blur = (
        np.hypot(_GROUND_ROUGHNESS, ground_range * divergence / 4 * np.sqrt(1 - np.minimum(cosine, 1) ** 2) / cosine)
        / BIN
    )
    around = np.arange(-12, 13)
    shape = np.exp(-0.5 * (around / blur[:, None]) ** 2)
    strength = remaining[:, -1] * site.reflectance(foot[:, :2], ground_reflectance) * cosine
    profile[:, ground_bin + around] += shape * (strength / shape.sum(axis=1))[:, None]
    return Backscatter(profile, first_range)


def _interception(
    line: FlightLine, lines: range, scatterers: Scatterers, first_range: np.ndarray, divergence: float, bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """Optical depth in each range bin of each pulse, and the same weighted by reflectance."""
    x, y, z = scatterers.xyz.T.astype(float)
    distance = np.hypot(y - line.y, line.z - z)
    along, across = (
        x / line.spacing - line.phase,
        (np.arctan2(y - line.y, line.z - z) - line.first_angle) / line.angle_step,
    )
    variance = (distance * divergence / 4) ** 2 + SCATTERER_RADIUS**2
    reach = int(3 * np.sqrt(variance.max(initial=0)) / line.spacing + 0.6)
    nearest_line, nearest_shot = np.rint(along).astype(np.int64), np.rint(across).astype(np.int64)
    cells, covers, reflectances = [], [], []
    for line_step, shot_step in np.ndindex(2 * reach + 1, 2 * reach + 1):
        scan_line, shot = nearest_line + line_step - reach, nearest_shot + shot_step - reach
        miss = (
            ((scan_line - along) * line.spacing) ** 2 + ((shot - across) * line.angle_step * distance) ** 2
        ) / variance
        hit = np.flatnonzero(
            (miss < 12)
            & (scan_line >= lines.start)
            & (scan_line < lines.stop)
            & (shot >= 0)
            & (shot < line.pulses_per_line)
        )
        pulse = (scan_line[hit] - lines.start) * line.pulses_per_line + shot[hit]
        cells.append(
            pulse * bins + np.clip(np.rint((distance[hit] - first_range[pulse]) / BIN), 0, bins - 1).astype(np.int64)
        )
        covers.append(scatterers.area[hit] * np.exp(-0.5 * miss[hit]) / (2 * np.pi * variance[hit]))
        reflectances.append(scatterers.reflectance[hit])
    cell, cover = np.concatenate(cells), np.concatenate(covers)
    depth, glint = (
        np.bincount(cell, weight, len(first_range) * bins).astype(np.float32).reshape(-1, bins)
        for weight in (cover, cover * np.concatenate(reflectances))
    )
    return depth, glint
