"""Flies a scanner over a simulated forest and writes what it records."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..arrays import join_rows, take_rows
from ..blas import one_blas_thread
from ..calibration.reference import ReferenceArea
from ..crs import Crs, CrsSource, as_crs
from ..errors import FileError, FwSpeciesError
from ..files import check_replaceable
from ..formats.cloud_writer import check_cloud_output
from ..formats.las_waveform_writer import write_waveforms
from ..formats.qgis_index import check_index, drop_index
from ..formats.waveforms import METRES_PER_NS, Pulses
from ..monitor import LOG_ONLY, Monitor
from ..threads import map_in_order
from .beam import BIN, BINS_BELOW_GROUND, BINS_PER_NS, trace_beams
from .digitiser import Recording, digitise
from .flight import FlightLine, plan_flight
from .settings import WAVELENGTHS, FlightSettings, ForestSettings
from .site import Site
from .species import GROUND_REFLECTANCE
from .stand import Stand, plant_stand
from .tree import Scatterers, build_tree

ORIGIN = np.array([500_000.0, 5_400_000.0, 500.0])
"""The plot's south-west corner in map coordinates, and the ground's elevation at its centre."""

_PULSES_AT_ONCE = 4000
_NO_SCATTERERS = Scatterers(np.empty((0, 3), np.float32), np.empty(0, np.float32), np.empty(0, np.float32))


@dataclass(frozen=True)
class Simulation:
    """The truth, in map coordinates in metres. `trajectory` has rows of time, x, y and z."""

    trees: Stand
    reference_areas: tuple[ReferenceArea, ...]
    trajectory: np.ndarray
    ground_elevation: Callable[[np.ndarray], np.ndarray]
    pulses: int


@one_blas_thread()
def simulate_forest(
    output: Path | str,
    forest: ForestSettings = ForestSettings(),
    flight: FlightSettings = FlightSettings(),
    *,
    crs: CrsSource = Crs(),
    monitor: Monitor = LOG_ONLY,
) -> Simulation:
    """Writes waveform LAS with its .wdp, and returns the true trees, in metres.

    Args:
        output: A .las file.
        forest: The stand. It depends on these settings alone, so it can be flown again.
        flight: The scanner and its strips.
        crs: The one that the file is to state: WKT, an object with `to_wkt()`, or an EPSG code.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> truth = simulate_forest("small.las", ForestSettings(size=20, species=("spruce", "beech")))
        >>> tallest = truth.trees.height.max()
    """
    output = Path(output)
    crs = as_crs(crs)
    check_cloud_output(output)
    check_replaceable(output.with_suffix(".wdp"))
    check_index(output, ())
    twin = output.with_suffix(".las" if output.suffix.lower() == ".laz" else ".laz")
    if output.with_suffix(".wdp").exists() and (twin.exists() or not output.exists()):
        raise FileError(output.with_suffix(".wdp"), "holds the waveforms of another file", "choose another output name")
    if not forest.species:
        raise FwSpeciesError("No species is chosen; choose at least one.")
    rng, band = np.random.default_rng(forest.seed), WAVELENGTHS.index(flight.wavelength)
    site = Site(forest, rng)
    stand = plant_stand(forest, site, rng)
    tallest = stand.height.max(initial=0) + 3
    if tallest + forest.size * np.tan(np.radians(forest.slope)) + 10 > min(
        flight.flying_height, flight.second_height or np.inf
    ):
        raise FwSpeciesError("The flight would touch the trees on this slope; fly higher or choose a smaller plot.")
    lines = plan_flight(flight, forest.size, tallest)
    steepest = max(
        max(abs(line.first_angle), abs(line.first_angle + line.angle_step * line.pulses_per_line)) for line in lines
    )
    # On a slope a slanting beam meets the ground well below the tree that it passed.
    depth = tallest / max(np.cos(steepest) - np.sin(steepest) * np.tan(np.radians(forest.slope)), 0.3)
    length = 32 * int(np.ceil((depth / BIN + BINS_BELOW_GROUND) / BINS_PER_NS / 32))
    scatterers_of = lru_cache(maxsize=600)(lambda tree: build_tree(stand, tree, band, forest))

    def scan(job: tuple[FlightLine, range]) -> tuple[Pulses, Recording]:
        line, scan_lines = job
        west, east = scan_lines.start * line.spacing - 1, scan_lines.stop * line.spacing + 1
        reach = 1.35 * stand.crown_radius + 1.5
        parts = [_NO_SCATTERERS]
        for tree in np.flatnonzero((stand.xyz[:, 0] + reach > west) & (stand.xyz[:, 0] - reach < east)):
            monitor.check()
            whole = scatterers_of(tree)
            parts.append(take_rows(whole, (whole.xyz[:, 0] > west) & (whole.xyz[:, 0] < east)))
        light = trace_beams(
            line,
            scan_lines,
            join_rows(parts),
            site,
            GROUND_REFLECTANCE[band],
            flight.beam_divergence / 1000,
            length * BINS_PER_NS,
        )
        recording = digitise(light, flight, np.random.default_rng([forest.seed, band, line.number, scan_lines.start]))
        return _pulses_of(line, scan_lines, recording), recording

    jobs = [(line, scan_lines) for line in lines for scan_lines in _slabs(line)]
    recorded = 0
    with write_waveforms(output, crs, ORIGIN, flight.wavelength, length) as write:
        for done, (pulses, recording) in enumerate(map_in_order(scan, jobs), 1):
            triggered = pulses.scanner_returns > 0
            write(take_rows(pulses, triggered), recording.samples[triggered], recording.sample, recording.amplitude)
            recorded += int(triggered.sum())
            monitor.advance(done / len(jobs))
        if not recorded:
            raise FwSpeciesError("No echo is strong enough to be recorded; fly lower or lessen the noise.")
        drop_index(output, (), monitor)
    monitor.info(f"Simulated {len(stand.height):,} trees and {recorded:,} pulses that returned a signal.")
    return Simulation(
        trees=replace(stand, xyz=stand.xyz + ORIGIN),
        reference_areas=tuple(_inner_part(pad) for pad in site.pads),
        trajectory=np.concatenate([line.trajectory() for line in lines]) + np.r_[0, ORIGIN],
        ground_elevation=lambda xy: site.elevation(xy - ORIGIN[:2]) + ORIGIN[2],
        pulses=recorded,
    )


def _slabs(line: FlightLine) -> list[range]:
    step = max(_PULSES_AT_ONCE // line.pulses_per_line, 1)
    return [range(first, min(first + step, line.scan_lines)) for first in range(0, line.scan_lines, step)]


def _pulses_of(line: FlightLine, scan_lines: range, recording: Recording) -> Pulses:
    time, scanner, direction = line.pulses(scan_lines)
    zeros = np.zeros(len(time), np.uint8)
    return Pulses(
        gps_time=time,
        origin=ORIGIN + scanner + recording.first_range[:, None] * direction,
        direction=direction * METRES_PER_NS,
        origin_range=recording.first_range,
        source_id=zeros + line.number + 1,
        scanner_channel=zeros,
        scan_angle=np.degrees(np.arcsin(direction[:, 1])),
        user_data=zeros,
        scanner_returns=np.bincount(recording.pulse, minlength=len(time)),
    )


def _inner_part(pad: ReferenceArea) -> ReferenceArea:
    """In map coordinates, and clear of the pad's edge."""
    ring = pad.rings[0]
    centre = ring[:-1].mean(axis=0)
    return replace(pad, rings=(ORIGIN[:2] + centre + 0.85 * (ring - centre),))
