"""What a list of columns is made of, and the settings that compute it again."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from .catalogue import Need, describe, is_costly
from .settings import CrownBase, FeatureGroup, FeatureSettings

_WAVELENGTH = re.compile(r"\b(?:\d{3,4} nm(?: of sensor \d)?|sensor \d|channel \d)")
_OF_THE_DENSITY = re.compile(
    r"bow_|echo_ratio|hull_area|circle_radius|branch_(linear|scatter|spread)|top_(depth|share_1|slope_[12])"
    r"|profile_high|(column_all|column_first|gap)_p25|local_p10|int(_top)?_p5(_|$)"
)
_OF_LIGHT = (Need.COLOUR, Need.INFRARED, Need.IMAGES)
_NOT_OF_ONE_CLOUD = (Need.WAVEFORMS, Need.WAVELENGTHS)


def is_predictor(name: str) -> bool:
    feature = describe(name)
    return bool(feature and feature.predictor)


def gains_of(name: str) -> tuple[str, ...]:
    feature = describe(name)
    return feature.gains if feature else ()


def image_bands(name: str) -> int:
    """How many bands the images have that a feature is from; 0 for any other."""
    feature = describe(name)
    return int(re.findall(r"\d+", feature.name)[-1]) if feature and feature.needs == Need.IMAGES else 0


def follows_density(name: str) -> bool:
    """Whether it changes when the same tree has fewer points: it counts near neighbours, or the very highest points."""
    return bool(describe(name) and _OF_THE_DENSITY.match(name))


def is_steady(name: str) -> bool:
    """Whether it describes the upper crown, and depends neither on a gain nor on how far down a segment reaches."""
    feature = describe(name)
    if not feature or feature.gains or feature.needs in (Need.IMAGES, Need.ECHOES):
        return False
    is_of_the_top = feature.name.startswith(("apex_", "top_", "branch_"))
    return is_of_the_top or feature.sources[0] == FeatureGroup.CANOPY or feature.needs == Need.INTENSITY


def needs_waveforms(names: Sequence[str]) -> bool:
    return any(feature and feature.needs == Need.WAVEFORMS for feature in map(describe, names))


def is_from_waveforms(name: str) -> bool:
    """Whether an ordinary cloud lacks it, because it needs the samples or the shapes of the echoes."""
    feature = describe(name)
    return bool(
        feature and feature.needs in (Need.WAVEFORMS, Need.ECHOES, Need.WIDTH, Need.CROSS_SECTION, Need.DEVIATION)
    )


def wavelengths_of(names: Sequence[str]) -> list[set[str]]:
    """In words, those that each feature needs; none for one of geometry or images."""
    features = [describe(name) for name in names]
    needs = [feature.needs if feature else None for feature in features]
    waves = [set(_WAVELENGTH.findall(feature.meaning)) if feature else set() for feature in features]
    # The point features of the first sensor name no wavelength, so its own is the one that none of them names.
    further = {wave for need, found in zip(needs, waves) if need not in _NOT_OF_ONE_CLOUD for wave in found}
    first = min(set().union(*waves) - further, default="the first sensor")
    return [
        found or (set() if need in (None, Need.POINTS, *_OF_LIGHT) else {first}) for found, need in zip(waves, needs)
    ]


def matching_names(names: Sequence[str], pattern: str) -> list[str]:
    """Where * stands for any letters. Controls are left out, unless the pattern fits nothing else."""
    fitting = [name for name in names if fnmatchcase(name.lower(), pattern.lower())]
    return [name for name in fitting if is_predictor(name) or not describe(name)] or fitting


def feature_subsets(names: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns of each feature group, kind and wavelength, by a title."""
    features = [describe(name) for name in names]
    needs = [feature.needs if feature else None for feature in features]
    lit = [need not in (None, Need.POINTS, *_OF_LIGHT) for need in needs]
    waves = wavelengths_of(names)

    masks = {}
    for group in FeatureGroup:
        own = [bool(feature and group in feature.sources and feature.needs != Need.IMAGES) for feature in features]
        if any(is_own and name.lower() != "height" for is_own, name in zip(own, names)):
            masks[f"Group {group.name.lower()}"] = own
    masks["Geometry alone"] = [need == Need.POINTS for need in needs]
    masks["Images and colour alone"] = [need in _OF_LIGHT for need in needs]
    masks["Intensity, width and waveforms alone"] = lit
    masks["Without raw waveforms"] = [need != Need.WAVEFORMS for need in needs]
    masks |= {f"Geometry and {wave}": [found <= {wave} for found in waves] for wave in sorted(set().union(*waves))}
    parts = {title: np.flatnonzero(mask) for title, mask in masks.items() if any(mask) and not all(mask)}
    return {"All": np.arange(len(names)), **parts}


def settings_for(names: Sequence[str]) -> FeatureSettings:
    """Settings under which one sensor gives these columns, if it can."""

    def numbers(pattern: str) -> list[int]:
        return sorted({int(found[1]) for name in names if (found := re.fullmatch(pattern, name.lower()))})

    features = [feature for feature in map(describe, names) if feature and feature.name != "height"]
    features = [feature for feature in features if feature.needs != Need.IMAGES]
    groups = sorted({feature.sources[0] for feature in features}) or [FeatureGroup.HOLLAUS2009]
    return FeatureSettings(
        groups=tuple(groups),
        layers=next(iter(numbers(r"(?:radius|density|int)_\d+of(\d+).*")), FeatureSettings.layers),
        radii=tuple(radius / 100 for radius in numbers(r"bow_.*_r(\d+)_.*")),
        bin_counts=tuple(numbers(r"bow_.*of(\d+)")),
        with_costly=any(map(is_costly, names)),
        crown_base=CrownBase(any(re.search("_cb(_|$)", feature.name) for feature in features)),
    )
