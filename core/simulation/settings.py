"""Settings of a simulated forest and of the flight over it."""

from __future__ import annotations

from dataclasses import dataclass

SPECIES_NAMES = ("spruce", "pine", "beech", "birch", "larch", "dead spruce")
WAVELENGTHS = (1550, 1064, 532)


@dataclass(frozen=True)
class ForestSettings:
    seed: int = 1
    size: float = 80.0
    """The side of the square plot, in metres."""
    trees_per_hectare: float = 400.0
    """In the canopy. Crowding can keep the true number lower."""
    understorey_per_hectare: float = 150.0
    mean_height: float = 22.0
    species: tuple[str, ...] = SPECIES_NAMES
    slope: float = 10.0
    """In degrees."""
    leaf_on: bool = True
    shapes_overlap: bool = False
    """Whether shapes tell species apart as poorly as in real clouds, and waveforms differ as the papers measured."""


@dataclass(frozen=True)
class FlightSettings:
    """Two lines are flown, one on each side of the plot."""

    wavelength: int = WAVELENGTHS[0]
    pulse_density: float = 10.0
    """Per square metre, of both lines together."""
    flying_height: float = 600.0
    second_height: float = 0.0
    """Of the second line; 0 for the same as the first."""
    scan_angle: float = 10.0
    """At the plot's centre, in degrees from the vertical."""
    beam_divergence: float = 0.5
    """In milliradians, between the points where the beam has fallen to 1/e²."""
    pulse_width: float = 4.5
    """Full width at half maximum, in ns."""
    noise: float = 0.9
    """In counts of an 8-bit digitiser."""
    ringing: float = 0.04
    """The height of the false bump that follows each echo, relative to it."""
