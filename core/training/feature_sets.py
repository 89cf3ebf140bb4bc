"""The sets of features that a comparison tries: those of a paper's table, by source or wavelength, or the user's."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..errors import FwSpeciesError
from ..features.catalogue import Need, describe
from ..features.settings import FeatureGroup
from ..features.subsets import feature_subsets, is_from_waveforms, is_predictor, matching_names, wavelengths_of
from ..species.settings import ComparedClassifier
from ..text import listed

ALL, WITHOUT_WAVEFORMS, GEOMETRY = "All features", "Without waveform features", "Geometry alone"
DEFAULT_SETS = "sources; wavelengths"

_BY = ComparedClassifier


@dataclass(frozen=True)
class FeatureSet:
    """Its `classifier` is that of its paper, and applies unless the user chooses one."""

    name: str
    features: tuple[str, ...]
    classifier: ComparedClassifier = ComparedClassifier.OWN


def feature_sets(text: str, names: Sequence[str]) -> list[FeatureSet]:
    """From entries such as "amiri; crown shape = parab_*, radius_*", among the columns with these `names`."""
    sets: list[FeatureSet] = []
    for entry in entries_of(text):
        if entry.lower() in PRESETS:
            found = [one for one in PRESETS[entry.lower()](names) if one.features]
            if not found and entry.lower() != "wavelengths":
                remedy = "run Compute features with all groups, on echoes and their waveforms if the paper has those"
                raise FwSpeciesError(f"The table has none of the features of {entry}; {remedy}.")
            sets += found
        else:
            sets.append(_own_set(entry, names))
    by_name = {one.name: one for one in sets}
    if not by_name:
        raise FwSpeciesError("The table has one wavelength only; choose other FEATURE_SETS, such as sources.")
    if len(by_name) < len(set(sets)):
        raise FwSpeciesError("Two different sets of features have one name; give each its own.")
    return list(by_name.values())


def entries_of(text: str) -> list[str]:
    entries = [entry.strip() for entry in re.split(r"[;\n]", text.strip() or DEFAULT_SETS) if entry.strip()]
    # Presets may also be parted by commas, and carry their paper's year.
    words = [[re.sub(r"\d+$", "", word.strip().lower()) for word in entry.split(",")] for entry in entries]
    return [one for entry, own in zip(entries, words) for one in (own if PRESETS.keys() >= set(own) else [entry])]


def by_source(names: Sequence[str]) -> list[FeatureSet]:
    names = _predictors(names)
    needs = {name: feature.needs for name in names if (feature := describe(name))}
    of_images = [name for name in names if needs[name] in (Need.IMAGES, Need.COLOUR, Need.INFRARED)]
    parts = {
        GEOMETRY: [name for name in names if needs[name] == Need.POINTS],
        WITHOUT_WAVEFORMS: [name for name in names if not is_from_waveforms(name)],
        "Waveform features alone": list(filter(is_from_waveforms, names)),
        "Without images": [name for name in names if name not in of_images],
        "Images alone": of_images,
    }
    sets = [FeatureSet(title, tuple(part)) for title, part in parts.items() if 0 < len(part) < len(names)]
    return [*sets, FeatureSet(ALL, tuple(names))]


def by_wavelength(names: Sequence[str]) -> list[FeatureSet]:
    """Empty if there is only one."""
    names = _predictors(names)
    sets = [FeatureSet(f"Geometry and {wave}", own) for wave, own in _of_each_wavelength(names).items()]
    return [*sets, FeatureSet(ALL, tuple(names))] if sets else []


def _by_paper(names: Sequence[str]) -> list[FeatureSet]:
    names = _predictors(names)
    groups = {title: columns for title, columns in feature_subsets(names).items() if title.startswith("Group")}
    sets = [FeatureSet(title, tuple(names[column] for column in columns)) for title, columns in groups.items()]
    return [*sets, FeatureSet(ALL, tuple(names))]


def _reitberger(names: Sequence[str]) -> list[FeatureSet]:
    patterns = {
        "Paraboloid": "parab_[ab]",
        "Radius of the top layer": "radius_10",
        "Height percentiles": r"h_p\d+",
        "Layer densities": r"density_\d+",
        "Intensity of the top layer": "int_10",
        "Mean intensity": "int_mean",
        "Paraboloid and mean intensity": "parab_[ab]|int_mean",
        "Radius and mean intensity": "radius_10|int_mean",
    }
    return [FeatureSet(title, _fitting(names, pattern), _BY.CLUSTERING) for title, pattern in patterns.items()]


def _hollaus(names: Sequence[str]) -> list[FeatureSet]:
    features = _fitting(names, "bcs_mean|d50_ground|d50|ew_spread|ew_sd")
    return [
        FeatureSet("The paper's thresholds", features, _BY.PUBLISHED_RULES),
        FeatureSet("Fitted thresholds", features, _BY.FITTED_RULES),
        FeatureSet("The same features, without rules", features),
    ]


def _litkey(names: Sequence[str]) -> list[FeatureSet]:
    return [
        FeatureSet(f"{kind}, {echoes}, {method}", _fitting(names, prefix + pattern), classifier)
        for kind, pattern in (("Height", r"density_\d+"), ("Structure", r"cell_\d+_\d"))
        for method, classifier in (("nearest neighbour", _BY.NEAREST_NEIGHBOUR), ("nearest centre", _BY.NEAREST_CENTRE))
        for echoes, prefix in (("all echoes", ""), ("first and last", "fl_"))
    ]


def _amiri(names: Sequence[str]) -> list[FeatureSet]:
    own = _of_group(names, FeatureGroup.AMIRI2019)
    words = _fitting(own, "bow_.*")
    without_words = tuple(name for name in own if name not in words)
    geometric = tuple(name for name, waves in zip(without_words, wavelengths_of(without_words)) if not waves)
    parts = {"Geometric": geometric, "Geometric and waveform": without_words, "Bag of words": words, "All three": own}
    parts |= {f"All three at {wave}": part for wave, part in _of_each_wavelength(names, own).items()}
    return [FeatureSet(title, part, _BY.ELASTIC_NET) for title, part in parts.items()]


def _korpela(names: Sequence[str]) -> list[FeatureSet]:
    own = _fitting(_of_group(names, FeatureGroup.KORPELA2023), "[ms]_.*")
    parts = _of_each_wavelength(names, own)
    parts["all wavelengths" if parts else "one wavelength"] = own
    return [
        FeatureSet(f"{ranking}, {wave}", part, classifier)
        for ranking, classifier in (("F-test", _BY.QDA_BY_F_TEST), ("Gini", _BY.QDA_BY_GINI))
        for wave, part in parts.items()
    ]


PRESETS: dict[str, Callable[[Sequence[str]], list[FeatureSet]]] = {
    "sources": by_source,
    "wavelengths": by_wavelength,
    "papers": _by_paper,
    "reitberger": _reitberger,
    "hollaus": _hollaus,
    "litkey": _litkey,
    "amiri": _amiri,
    "korpela": _korpela,
}


def _own_set(entry: str, names: Sequence[str]) -> FeatureSet:
    title, _, patterns = re.sub(r"^([^=:]*):", r"\1=", entry).rpartition("=")
    features: list[str] = []
    for pattern in filter(None, map(str.strip, patterns.split(","))):
        fitting = matching_names(names, pattern)
        if not fitting:
            remedy = f"name its fields, with * for any letters, or one of {listed(list(PRESETS))}"
            raise FwSpeciesError(f"No field fits {pattern} in FEATURE_SETS; {remedy}.")
        features += fitting
    if not features:
        raise FwSpeciesError(f"The set {title.strip()} names no field; write it like shape = parab_*, radius_*.")
    return FeatureSet(title.strip() or patterns.strip(), tuple(dict.fromkeys(features)))


def _predictors(names: Sequence[str]) -> list[str]:
    return list(filter(is_predictor, names))


def _fitting(names: Sequence[str], pattern: str) -> tuple[str, ...]:
    return tuple(name for name in names if re.fullmatch(pattern, name))


def _of_group(names: Sequence[str], group: FeatureGroup) -> tuple[str, ...]:
    return tuple(name for name in _predictors(names) if (feature := describe(name)) and group in feature.sources)


def _of_each_wavelength(names: Sequence[str], among: Sequence[str] | None = None) -> dict[str, tuple[str, ...]]:
    """The features that need no other; empty unless there are several."""
    waves_of = dict(zip(names, wavelengths_of(names)))
    among = names if among is None else among
    waves = sorted(set().union(*(waves_of[name] for name in among)))
    return {wave: tuple(name for name in among if waves_of[name] <= {wave}) for wave in waves} if len(waves) > 1 else {}
