"""Settings of the intensity calibration."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class CalibrationSettings:
    range_exponent: float = 2.0
    reference_range: float = 1000.0
    """In metres. It is fixed, not taken from the data, so that values compare between files."""
    attenuation: float = 0.0000978
    """Per metre of air, one way: 1550 nm at 23 km visibility (Amiri et al. 2019)."""
    amplitude_offset: float = 0.0
    gain_polynomial: tuple[float, ...] = ()
    """Coefficients from the constant up. Strength is divided by this polynomial of `gain_field`."""
    gain_field: str = "user_data"
    reference_amplitude: float = 0.0
    """The amplitude of a surface of `reference_reflectance` at `reference_range`; 0 if unknown."""
    reference_reflectance: float = 1.0
    beam_divergence: float = 0.5
    """In milliradians."""
    recover_range: bool = True
    adjust_strips: bool = True
