"""The radar equation, as far as a scanner that looks at extended targets needs it."""

from __future__ import annotations

import numpy as np

from .settings import CalibrationSettings

BACKSCATTER_PER_REFLECTANCE = 4
"""A diffuse surface's cross-section over the footprint's area, per unit of apparent reflectance."""


def range_factor(distance: np.ndarray, settings: CalibrationSettings) -> np.ndarray:
    """What strength must be multiplied by to be as at the reference range (Amiri et al. 2019, equation 2)."""
    spreading = (distance / settings.reference_range) ** settings.range_exponent
    return spreading * np.exp(2 * settings.attenuation * (distance - settings.reference_range))


def cross_section(reflectance: np.ndarray, distance: np.ndarray, settings: CalibrationSettings) -> np.ndarray:
    """In square metres. The incidence angle's cosine is part of the apparent reflectance."""
    return np.pi * reflectance * (distance * settings.beam_divergence / 1000) ** 2
