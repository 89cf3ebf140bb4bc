"""How intensity is spread over a tree, beyond its means. The ratios hold for any sensor with a linear scale."""

from __future__ import annotations

from ..arrays import ratio
from .catalogue import QUANTILES, TOP_DEPTHS, as_shares
from .crown_points import Columns, CrownPoints


def brightness_features(crowns: CrownPoints) -> Columns:
    intensity, first = crowns.points.intensity, crowns.points.return_number <= 1
    mean, shares = crowns.mean(intensity), as_shares(QUANTILES)
    columns = {f"int_p{q}": column for q, column in zip(QUANTILES, crowns.quantiles(intensity, shares))}
    for limit in TOP_DEPTHS:
        top = crowns.only(first & (crowns.depth <= limit))
        lit, count = top.points.intensity, top.points.return_count
        columns |= {
            f"int_top_{limit}": top.mean(lit),
            f"int_top_single_{limit}": top.mean(lit, count == 1),
            f"int_top_split_{limit}": top.mean(lit, count > 1),
            f"int_top_down_{limit}": top.correlation(lit, top.depth),
            f"int_top_out_{limit}": top.correlation(lit, top.radius),
        }
    columns |= {f"int_top_p{q}": column for q, column in zip(QUANTILES, top.quantiles(lit, shares))}
    return columns | {
        "int_cv": ratio(crowns.deviation(intensity), mean),
        "int_top_ratio": ratio(columns[f"int_top_{TOP_DEPTHS[1]}"], mean),
        "int_top_cv": ratio(
            crowns.deviation(intensity, first & (crowns.depth <= TOP_DEPTHS[-1])), columns[f"int_top_{TOP_DEPTHS[-1]}"]
        ),
        "int_later_ratio": ratio(crowns.mean(intensity, ~first), crowns.mean(intensity, first)),
    }
