"""Refuses settings of the features that cannot be used, and says what a survey's inputs allow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...errors import FwSpeciesError
from ...features.catalogue import Band, Feature, Need, plan_features
from ...features.settings import FeatureGroup, FeatureSettings
from ...notes import Notes
from .open_sensor import CHANNELS

_SELDOM_MISSED = {Need.POINTS, Need.ECHOES, Need.DEVIATION, Need.COLOUR, Need.INFRARED}


def check_settings(settings: FeatureSettings) -> None:
    limits = {
        "number of layers": ([settings.layers], 1, 100),
        "radius": (settings.radii, 0.05, 10),
        "number of bins": (settings.bin_counts, 2, 100),
    }
    for name, (values, low, high) in limits.items():
        odd = [value for value in values if not low <= value <= high]
        if odd:
            raise FwSpeciesError(f"{odd[0]:g} cannot be used as a {name}; choose one from {low:g} to {high:g}.")
    if any(abs(100 * radius - round(100 * radius)) > 1e-6 for radius in settings.radii):
        raise FwSpeciesError("A radius is part of a feature's name in centimetres; give it with at most two decimals.")


def note_plan(
    settings: FeatureSettings,
    bands: Sequence[Band],
    features: Sequence[Feature],
    path: Path,
    channels: Sequence[int],
    notes: Notes,
) -> None:
    labels, held = [band.label for band in bands if band.label], frozenset().union(*(band.has for band in bands))
    traced = any(feature.needs == Need.WAVEFORMS for feature in features)
    if FeatureGroup.KORPELA2023 in settings.groups and not traced:
        notes.warn(
            "No waveforms are given, so of Korpela's features only the crown envelope is computed.", code="no_waveforms"
        )
    if Need.WAVEFORMS in held and not traced:
        notes.warn("The waveforms are not used, since none of the chosen groups needs them.", code="waveforms_not_used")
    wanted = {feature.needs for feature in plan_features(settings, [replace(bands[-1], has=frozenset(Need))])}
    lacking = [need.value for need in Need if need in wanted - held - _SELDOM_MISSED]
    if lacking:
        notes.say(f"{path.name} comes with no {' and no '.join(lacking)}; features that need them are left out.")
    if len(labels) > 1:
        notes.say(f"The wavelengths are {', '.join(labels)}. Point features without such an ending are of {path.name}.")
    for band in bands:
        if band.sources[0] < CHANNELS and not set(band.sources) & set(channels):
            notes.warn(
                f"{path.name} has no scanner channel {band.sources[0]}, so the features of {band.label} are empty.",
                code="no_such_channel",
            )
    if labels[0].startswith("ch"):
        notes.say("Each scanner channel is taken for a wavelength; give the wavelengths to name or join them.")
    elif traced and any(label.startswith("s") for label in labels):
        notes.warn(
            "A file states no wavelength, so its features end in its sensor's number. Give the wavelengths.",
            code="wavelength_unknown",
        )
