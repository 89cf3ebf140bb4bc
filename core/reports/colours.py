"""The colours of species and the limit of doubt, which reports and map layers share."""

from __future__ import annotations

from collections.abc import Mapping

# The first seven are Okabe and Ito's, which colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#332288", "#882255")
GREY = "#999999"

SURE_FROM = 0.6
"""A species of lower probability is marked as doubtful."""


def class_colours(counts: Mapping[str, float]) -> dict[str, str]:
    """For the most common classes, in the order of their names; all others are grey.

    It depends only on what is on the map, so a layer can be given its report's colours without the report.
    """
    common = sorted((name for name in counts if counts[name] > 0), key=lambda name: (-counts[name], name))
    return dict(zip(sorted(common[: len(PALETTE)], key=lambda name: (name != "conifer", name)), PALETTE))
