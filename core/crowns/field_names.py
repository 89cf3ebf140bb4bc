"""The fields that tell of the ground around a tree. The provider needs them before SciPy is known to be there."""

from __future__ import annotations

COVER_FIELD = "surveyed"

# Stored size models rest on these fields, and on how they are measured. A change needs new names.
SPACE_FIELDS = {
    "space_area": "Growing space (m²)",
    "space_chm": "Growing space: mean height of the canopy (m)",
    "space_sd": "Growing space: standard deviation of the canopy's height (m)",
    "space_cov": "Growing space: share of the canopy over 5 m",
    "space_veg": "Growing space: share of the echoes over 2 m",
    "space_mean": "Growing space: mean height of the echoes over 2 m (m)",
    "space_up": "Growing space: share of the echoes over half the tree's height",
}
