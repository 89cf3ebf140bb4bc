"""The features of Hollaus et al. (2009), section 3.1."""

from __future__ import annotations

import numpy as np

from ..crowns.echo_ratio import echo_ratios
from .crown_points import Columns, CrownPoints

# The echo ratio is a share, so thinning a dense tree does not bias it.
_MOST_NEIGHBOURS, _MOST_CENTRES = 2000, 32


def shape_features(crowns: CrownPoints) -> Columns:
    thinned = crowns.only(crowns.sample(_MOST_NEIGHBOURS))
    centres, ratios = thinned.sample(_MOST_CENTRES), np.full(len(thinned.tree), np.nan)
    ratios[centres] = echo_ratios(thinned.points.xyz, centres, thinned.tree)[0]
    share = crowns.relative_height
    return {"d50": crowns.mean(share > 0.5, np.isfinite(share)), "echo_ratio": thinned.mean(ratios)}


def band_features(crowns: CrownPoints) -> Columns:
    points, upper = crowns.points, crowns.relative_height > 0.5
    return {
        "ew_mean": crowns.mean(points.width, upper),
        "ew_sd": crowns.deviation(points.width, upper),
        "bcs_mean": crowns.mean(points.cross_section, upper),
    }
