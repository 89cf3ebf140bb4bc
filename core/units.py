"""The units of lengths and areas in field tables."""

from __future__ import annotations

METRES_IN = {"m": 1.0, "ft": 0.3048, "dm": 0.1, "cm": 0.01, "mm": 0.001, "in": 0.0254}
HEIGHT_UNITS = ("m", "ft", "dm", "cm")
DIAMETER_UNITS = ("cm", "mm", "in", "m")

HECTARE, ACRE = 10_000.0, 4046.8564224
"""In square metres."""
SQUARE_METRES_IN = {"m2": 1.0, "ft2": METRES_IN["ft"] ** 2, "are": 100.0, "ha": HECTARE, "acre": ACRE}
TALLEST_TREE = 120
"""In metres. Larger values are elevations, or in another unit."""
