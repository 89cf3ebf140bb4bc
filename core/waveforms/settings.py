"""Settings of the waveform decomposition."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum


class DecompositionMethod(IntEnum):
    LEARNED_RESPONSE = 0
    REITBERGER_2006 = 1


@dataclass(frozen=True)
class DecompositionSettings:
    method: DecompositionMethod = DecompositionMethod.LEARNED_RESPONSE
    detection_sigmas: float = 4.5
    """The learned-response method keeps echoes that stand this many standard errors above the noise."""
    max_range_sigma: float = 0.0
    """Echoes whose range is less precise than this, in metres, are left out. 0 keeps all."""
    ringing_distance: float = 1.5
    ringing_ratio: float = 0.2
    """The ringing rule: a peak within `ringing_distance` metres and under this share of the one before."""
