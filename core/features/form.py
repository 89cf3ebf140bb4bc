"""The form of a crown and of its top, in ways that the papers do not measure."""

from __future__ import annotations

import numpy as np

from ..arrays import ratio
from ..crowns.stems import crown_base_shares
from .catalogue import QUANTILES, TOP_DEPTHS
from .crown_points import Columns, CrownPoints

_SHARES = [quantile / 100 for quantile in QUANTILES]
_FEWEST_FOR_A_PROFILE = 10
_COLUMN_RADIUS = 1.0


def crown_ratios(crowns: CrownPoints) -> np.ndarray:
    """Crown length over tree height, from where the points thin out below the crown's densest part."""
    base = crown_base_shares(crowns.tree, np.nan_to_num(crowns.relative_height))
    return np.where((crowns.counts >= _FEWEST_FOR_A_PROFILE) & (crowns.tree_height > 0), 1 - base, np.nan)


def form_features(crowns: CrownPoints) -> Columns:
    share, depth, radius, (x, y, _) = crowns.relative_height, crowns.depth, crowns.radius, crowns.points.xyz.T
    height = np.where(crowns.tree_height > 0, crowns.tree_height, np.nan)
    spread = crowns.deviation(share)
    offset = share - crowns.mean(share)[crowns.tree]
    columns = {
        "crown_ratio": crown_ratios(crowns),
        "rel_sd": spread,
        "rel_skew": ratio(crowns.mean(offset * offset * offset), spread**3),
        "rel_width": crowns.quantiles(radius, [0.95])[0] / height,
        "rel_top_width": crowns.mean(radius, share > 0.75) / height,
    }
    columns |= {f"rel_p{q}": column for q, column in zip(QUANTILES, crowns.quantiles(share, _SHARES))}
    column = (radius <= _COLUMN_RADIUS) & (depth <= TOP_DEPTHS[-1])
    columns |= {f"top_depth_p{q}": c for q, c in zip(QUANTILES, crowns.quantiles(depth, _SHARES, column))}
    returns = crowns.points.return_count
    for limit in TOP_DEPTHS:
        top = depth <= limit
        spread = np.sqrt(crowns.covariance(x, x, top) + crowns.covariance(y, y, top))
        columns |= {
            f"top_share_{limit}": crowns.mean(top),
            f"top_single_{limit}": crowns.mean(returns == 1, top & (returns > 0) & (crowns.points.return_number == 1)),
            f"top_spread_{limit}": spread,
            f"top_lean_{limit}": np.where(np.isnan(spread), np.nan, np.hypot(crowns.mean(x, top), crowns.mean(y, top))),
            f"top_slope_{limit}": ratio(crowns.covariance(radius, depth, top), crowns.covariance(depth, depth, top)),
        }
    return columns
