"""How intensity is spread over a tree, beyond its means. The ratios hold for any sensor with a linear scale."""

from __future__ import annotations

from ..arrays import ratio
from .catalogue import QUANTILES, TOP_DEPTHS
from .crown_points import Columns, CrownPoints


def brightness_features(crowns: CrownPoints) -> Columns:
    intensity, first = crowns.points.intensity, crowns.points.return_number <= 1
    mean, shares = crowns.mean(intensity), [quantile / 100 for quantile in QUANTILES]
    columns = {f"int_p{q}": column for q, column in zip(QUANTILES, crowns.quantiles(intensity, shares))}
    columns |= {f"int_top_{limit}": crowns.mean(intensity, first & (crowns.depth <= limit)) for limit in TOP_DEPTHS}
    return columns | {
        "int_cv": ratio(crowns.deviation(intensity), mean),
        "int_top_ratio": ratio(columns[f"int_top_{TOP_DEPTHS[1]}"], mean),
        "int_top_cv": ratio(
            crowns.deviation(intensity, first & (crowns.depth <= TOP_DEPTHS[-1])), columns[f"int_top_{TOP_DEPTHS[-1]}"]
        ),
        "int_later_ratio": ratio(crowns.mean(intensity, ~first), crowns.mean(intensity, first)),
    }
