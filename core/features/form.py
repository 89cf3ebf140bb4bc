"""The form of a crown and of its top, in ways that the papers do not measure."""

from __future__ import annotations

import numpy as np

from ..arrays import ratio
from ..crowns.stems import crown_base_shares
from .catalogue import QUANTILES, TOP_DEPTHS, as_shares
from .crown_points import Columns, CrownPoints

_SHARES = as_shares(QUANTILES)
_FEWEST_FOR_A_PROFILE = 10
_COLUMN_RADIUS = 1.0


def crown_ratios(crowns: CrownPoints) -> np.ndarray:
    """Crown length over tree height, from where the points thin out below the crown's densest part."""
    base = crown_base_shares(crowns.tree, np.nan_to_num(crowns.relative_height))
    return np.where((crowns.counts >= _FEWEST_FOR_A_PROFILE) & (crowns.tree_height > 0), 1 - base, np.nan)


def form_features(crowns: CrownPoints) -> Columns:
    share, depth, radius = crowns.relative_height, crowns.depth, crowns.radius
    height = np.where(crowns.tree_height > 0, crowns.tree_height, np.nan)
    spread = crowns.deviation(share)
    offset = share - crowns.at_points(crowns.mean(share))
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
    top = crowns
    for limit in sorted(TOP_DEPTHS, reverse=True):
        top = top.only(top.depth <= limit)
        columns |= {f"top_{name}_{limit}": column for name, column in _top_form(top, crowns.counts).items()}
    return columns


def _top_form(top: CrownPoints, whole_counts: np.ndarray) -> Columns:
    x, y, _ = top.points.xyz.T
    returns = top.points.return_count
    spread = np.sqrt(top.covariance(x, x) + top.covariance(y, y))
    return {
        "share": ratio(top.counts, whole_counts),
        "single": top.mean(returns == 1, (returns > 0) & (top.points.return_number == 1)),
        "spread": spread,
        "lean": np.where(np.isnan(spread), np.nan, np.hypot(top.mean(x), top.mean(y))),
        "slope": ratio(top.covariance(top.radius, top.depth), top.covariance(top.depth, top.depth)),
    }
