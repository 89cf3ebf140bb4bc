"""Settings of the waveform plot and of the projection onto photos."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum

from ...waveforms.settings import DecompositionSettings

USUAL_RADIUS = 2.0
"""In metres, around a point, and around the top of a tree whose crown is unknown."""

SURROUNDINGS = 5.0
"""Metres around a place, which show a crown's neighbours."""

GROUND_REACH = 15.0
"""The ground is found from the echoes within this many metres: enough for gaps in a closed canopy."""

EYE_HEIGHT = 1.6
"""In metres above the ground, for a camera whose elevation is not given."""

NOISE_SIGMAS = 5.0
"""A sample is signal if it lies this many standard deviations of the noise above the floor."""


@dataclass(frozen=True)
class PlotSettings:
    most_waveforms: int = 6
    azimuth: float | None = None
    """Where the side view looks, in degrees clockwise from grid north. None looks across the beams' slant."""
    slice_width: float | None = None
    """In metres. None follows the density of the pulses."""
    noise_sigmas: float = NOISE_SIGMAS
    decomposition: DecompositionSettings = field(default_factory=DecompositionSettings)


class Drawn(IntEnum):
    ECHOES = 0
    SAMPLES = 1


class Colouring(IntEnum):
    AUTOMATIC = 0
    ELEVATION = 1
    INTENSITY = 2
    DISTANCE = 3
    TREE = 4


@dataclass(frozen=True)
class OverlaySettings:
    drawn: Drawn = Drawn.ECHOES
    colouring: Colouring = Colouring.AUTOMATIC
    """By default echoes show their elevation and samples their amplitude, as in Litkey et al. (2007)."""
    max_distance: float = 40.0
    """In metres on the map. What lies further from a camera is neither drawn on its photo nor selected."""
    dot_size: float | None = None
    """In pixels. None follows the size of the photo."""
    noise_sigmas: float = NOISE_SIGMAS
