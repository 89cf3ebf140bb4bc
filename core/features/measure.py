"""Measures a block of trees: all the features that their points give."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from . import amiri, hollaus, litkey, reitberger
from .bag_of_words import bag_of_words
from .branches import branch_features
from .brightness import brightness_features
from .catalogue import Band, Need, base_suffix, compared_bands
from .crown_points import Columns, CrownPoints
from .envelope import PAPER_CROWN_RATIO, Envelopes, fit_envelopes
from .footprint import footprint_features
from .form import crown_ratios, form_features
from .settings import CrownBase, FeatureGroup, FeatureSettings


def measure_trees(
    points: CrownPoints,
    groups: Collection[FeatureGroup],
    bands: Sequence[Band],
    settings: FeatureSettings,
    check: Callable[[], None],
) -> tuple[Columns, Envelopes]:
    """At least the columns that these groups define. Shape comes from the first sensor's points alone."""
    crowns = points.only(~points.points.joined)
    crown_ratio = crown_ratios(crowns) if settings.crown_base == CrownBase.ESTIMATED else PAPER_CROWN_RATIO
    envelopes = fit_envelopes(crowns, crown_ratio * crowns.tree_height)
    columns = {"height": crowns.tree_height} | {
        f"env_{name}{base_suffix(settings)}": getattr(envelopes, name) for name in "abc"
    }
    by_shape: dict[FeatureGroup, Callable[[], Columns]] = {
        FeatureGroup.REITBERGER2006: lambda: reitberger.shape_features(crowns, settings.layers),
        FeatureGroup.HOLLAUS2009: lambda: hollaus.shape_features(crowns),
        FeatureGroup.LITKEY2007: lambda: litkey.shape_features(crowns),
        FeatureGroup.AMIRI2019: lambda: amiri.shape_features(crowns),
        FeatureGroup.FURTHER: lambda: form_features(crowns) | branch_features(crowns, check),
    }
    costly: dict[FeatureGroup, Callable[[], Columns]] = {
        FeatureGroup.REITBERGER2006: lambda: reitberger.paraboloid_features(crowns, check),
        FeatureGroup.HOLLAUS2009: lambda: {"echo_ratio": hollaus.mean_echo_ratio(crowns)},
        FeatureGroup.AMIRI2019: lambda: (
            footprint_features(crowns) | bag_of_words(crowns, settings.radii, settings.bin_counts, check)
        ),
    }
    by_band: dict[FeatureGroup, Callable[[CrownPoints], Columns]] = {
        FeatureGroup.REITBERGER2006: lambda lit: reitberger.band_features(lit, settings.layers),
        FeatureGroup.HOLLAUS2009: hollaus.band_features,
        FeatureGroup.AMIRI2019: amiri.band_features,
        FeatureGroup.FURTHER: brightness_features,
    }
    for group in by_shape.keys() & groups:
        check()
        columns |= by_shape[group]()
        if settings.with_costly and group in costly:
            columns |= costly[group]()
    if FeatureGroup.LITKEY2007 in groups and Need.ECHOES in bands[0].has:
        columns |= litkey.first_and_last_features(crowns)
    lit = {
        band: points.only(np.isin(points.points.source, band.sources)) for band in bands if Need.INTENSITY in band.has
    }
    for band, own in lit.items():
        for group in by_band.keys() & groups:
            check()
            columns |= {name + band.suffix: values for name, values in by_band[group](own).items()}
    for first, second in compared_bands(bands) if FeatureGroup.AMIRI2019 in groups else ():
        columns[f"cov_{first.label}_{second.label}"] = amiri.covariance(lit[first], lit[second])
    return columns, envelopes
