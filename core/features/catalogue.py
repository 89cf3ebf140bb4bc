"""Every feature's name, unit, meaning, source and needs. The columns, field aliases and docs come from here."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import lru_cache
from itertools import combinations_with_replacement, product

from .settings import CrownBase, FeatureGroup, FeatureSettings

PERCENTILES = range(10, 101, 10)
QUANTILES = (5, 25, 50, 75, 95)
TOP_DEPTHS = (1, 2, 4)
RINGS, LIGHT_LAYERS = 5, 5
INTENSITY_STEP, REFLECTANCE_STEP = 0.2, 0.05
WIDTH_EDGES = (3.5, 4, 4.5, 5, 5.5, 6.5, 8, 10, 12.5)
BRANCH_SCALES = {2: (0.2, 0.4), 4: (0.8,)}
"""The radii of the neighbourhoods that are measured down to each depth below the top."""
QUARTILES, LOCAL_PERCENTILES = (25, 50, 75), (10, 25, 50, 75, 90)
LOCAL_DEPTHS, GAP_DEPTHS, COLUMN_RADII = (1, 2, 4, 8), (2, 4, 8), (1, 2)
PROFILE_EDGES = (50, 100, 150, 200, 300)
"""The outer radii of the rings around the top, in centimetres."""
COLOURS = ("red", "green", "blue", "nir")


_COSTLY = ("bow_", "cell_", "parab_", "apex_", "echo_ratio", "hull_area", "circle_radius")


class Need(Enum):
    POINTS = ""
    INTENSITY = "intensity"
    WIDTH = "echo width"
    CROSS_SECTION = "cross_section"
    REFLECTANCE = "cal_reflectance"
    WAVEFORMS = "waveforms"
    WAVELENGTHS = "several wavelengths"
    ECHOES = "decomposed echoes"
    DEVIATION = "Deviation"
    COLOUR = "colour"
    INFRARED = "near infrared"
    IMAGES = "images"


@dataclass(frozen=True)
class Feature:
    """In the catalogue, name and meaning hold placeholders. The first of `sources` defines the feature."""

    name: str
    unit: str
    meaning: str
    sources: tuple[FeatureGroup, ...]
    needs: Need = Need.POINTS
    predictor: bool = True
    """False for what describes the survey or checks the method, and should not tell species apart."""
    gains: tuple[str, ...] = ()
    """The scales of intensity that it grows with, each named as its point features end."""

    @property
    def label(self) -> str:
        return f"{self.meaning} ({self.unit})" if self.unit else self.meaning


@dataclass(frozen=True)
class Band:
    """The points and pulses of some `sources`, whose point features end in `suffix`.

    `label` is their wavelength in nm, or else names their sensor or scanner channel. It is empty for a mix.
    """

    label: str
    suffix: str
    sources: tuple[int, ...]
    has: frozenset[Need]


def centimetres(radius: float) -> int:
    return round(100 * radius)


def as_shares(percents: Sequence[int]) -> list[float]:
    return [percent / 100 for percent in percents]


def compared_bands(bands: Sequence[Band]) -> list[tuple[Band, Band]]:
    """The pairs whose intensities have a covariance."""
    lit = [band for band in bands if band.label and Need.INTENSITY in band.has]
    return list(combinations_with_replacement(lit, 2)) if len(lit) > 1 else []


def base_suffix(settings: FeatureSettings) -> str:
    return "_cb" if settings.crown_base == CrownBase.ESTIMATED else ""


_REITBERGER, _HOLLAUS, _LITKEY, _AMIRI, _KORPELA, _FURTHER, _CANOPY = ((group,) for group in FeatureGroup)
_WORDS = {
    "linearity": "linearity, 0 to 1",
    "planarity": "planarity, 0 to 1",
    "sphericity": "sphericity, 0 to 1",
    "omnivariance": "omnivariance, 0 to 1/3",
    "anisotropy": "anisotropy, 0 to 1",
    "eigenentropy": "eigenentropy, 0 to ln 3",
    "eigensum": "sum of eigenvalues, 0 to 0.75 r²",
    "curvature": "change of curvature, 0 to 1/3",
}
_BRANCH_MEASURES = {
    "rise": "Outward rise of the points",
    "upright": "Vertical share of the variance",
    "linear": "Mean linearity",
    "scatter": "Mean sphericity",
    "spread": "Variance over the squared radius",
}
_TOP_BRIGHTNESS = {
    "p{quantile}": "Intensity percentile {quantile} of first returns in the top 4 m",
    "single_{depth}": "Mean intensity of single returns in the top {depth} m",
    "split_{depth}": "Mean intensity of first returns of several in the top {depth} m",
    "down_{depth}": "Correlation of first returns' intensity with depth in the top {depth} m",
    "out_{depth}": "Correlation of first returns' intensity with radius in the top {depth} m",
}
PULSE_ATTRIBUTES = {
    "eCROWN": ("counts ns", "energy from the crown", True),
    "eNEAS": ("counts ns", "energy of the first sequence", True),
    "eUNDER": ("counts ns", "energy from the understory", True),
    "eGND": ("counts ns", "energy from the ground", True),
    "nCROWN": ("", "number of peaks in the crown", True),
    "nNEAS": ("", "number of peaks in the first sequence", True),
    "pA": ("counts", "peak amplitude of the first sequence", True),
    "FWHM": ("ns", "width of the echo at that peak", True),
    "lNEAS": ("ns", "length of the first sequence", True),
    "pDist": ("m", "distance between peaks in the crown", True),
    "MinRelDist": ("", "least relative distance of the pulse from the trunk", False),
    "pADist": ("m", "distance of the peak from the trunk", False),
    "pARelDist": ("", "relative distance of the peak from the trunk", False),
    "EQ50": ("", "relative place of the first sequence's median energy", True),
    "SZA": ("°", "scan zenith angle", False),
}
_LOCAL_RETURNS = {"first": "first returns", "single": "single returns", "split": "first returns of several"}
_GAP_MEASURES = {
    **{f"p{percent}": f"Percentile {percent} of ln(1 + metres from first to second echo)" for percent in QUARTILES},
    "short": "Share of pulses with a second echo within 3 m",
    "second": "Mean share of the second echo in the intensity of the first two",
    "echoes": "Mean number of echoes of a pulse",
}
_COLUMN_MEASURES = {
    **{
        f"{kind}_p{percent}": f"Percentile {percent} of ln(1 + metres of depth) of {kind} returns"
        for kind in ("all", "first", "last")
        for percent in QUARTILES
    },
    "floor": "Share of last returns under 2 m",
    "lower": "Share of points under half the height",
    "single": "Share of single returns among the first ones",
    "later": "Intensity of later returns over that of first ones",
}
_CONE_MEASURES = {
    "tip": ("m", "depth of its tip under the top"),
    "slope": ("", "growth of depth with radius"),
    "rough": ("", "ln(1 + standard deviation about it in metres)"),
    "fit": ("", "correlation of depth with radius"),
    "skew": ("", "skewness of the depth under it"),
    "shade": ("", "correlation of intensity with the depth under it"),
}
_DEVIATIONS = {
    **{f"p{percent}": f"percentile {percent} of first returns" for percent in QUARTILES},
    "top": "mean of first returns in the top 4 m",
    "top_sd": "standard deviation of first returns in the top 4 m",
    "single": "mean of single returns",
    "split": "mean of first returns of several",
    "later": "mean of later returns",
}


def _need_of(measure: str) -> Need:
    return Need.INTENSITY if measure in ("local_ring", "shade", "second", "later") else Need.POINTS


_IN_THE_CANOPY = (
    *(
        Feature(
            f"local_{name}_{depth}", "", f"Mean local intensity of {text} in the top {depth} m", _CANOPY, Need.INTENSITY
        )
        for name, text in _LOCAL_RETURNS.items()
        for depth in LOCAL_DEPTHS
    ),
    *(
        Feature(
            f"local_p{percent}", "", f"Local intensity percentile {percent} in the top 6 m", _CANOPY, Need.INTENSITY
        )
        for percent in LOCAL_PERCENTILES
    ),
    *(
        Feature(f"{name}_r{edge}", "", f"{text} in the ring out to {edge} cm", _CANOPY, _need_of(name))
        for name, text in (
            ("local_ring", "Mean local intensity"),
            ("profile_high", "Percentile 10 of ln(1 + metres of depth)"),
            ("profile_middle", "Median of ln(1 + metres of depth)"),
        )
        for edge in PROFILE_EDGES
    ),
    *(
        Feature(f"cone_{name}", unit, f"Cone through the top 8 m: {text}", _CANOPY, _need_of(name))
        for name, (unit, text) in _CONE_MEASURES.items()
    ),
    *(
        Feature(f"gap_{name}_{depth}", "", f"{text}, in the top {depth} m", _CANOPY, _need_of(name))
        for name, text in _GAP_MEASURES.items()
        for depth in GAP_DEPTHS
    ),
    *(
        Feature(
            f"column_{name}_r{radius}", "", f"{text}, within {radius} m of the top's vertical", _CANOPY, _need_of(name)
        )
        for name, text in _COLUMN_MEASURES.items()
        for radius in COLUMN_RADII
    ),
    *(
        Feature(f"dev_{name}", "", f"ln(1 + RIEGL's Deviation): {text}", _CANOPY, Need.DEVIATION)
        for name, text in _DEVIATIONS.items()
    ),
    *(
        Feature(f"colour_{name}", "", f"Share of {name} in the sunlit points of the top 4 m", _CANOPY, Need.COLOUR)
        for name in COLOURS[:3]
    ),
    Feature("transmittance", "", "Share of the energy that comes back from beyond the tree", _CANOPY, Need.ECHOES),
    *(
        Feature(
            f"stopped_{layer}",
            "",
            f"Share of the light at fifth {layer} of the height that it stops",
            _CANOPY,
            Need.ECHOES,
        )
        for layer in range(1, LIGHT_LAYERS + 1)
    ),
    Feature("colour_contrast", "", "Relative standard deviation of brightness in the top 4 m", _CANOPY, Need.COLOUR),
    Feature("colour_nir", "", "Share of near infrared in the sunlit points of the top 4 m", _CANOPY, Need.INFRARED),
    Feature("colour_ndvi", "", "NDVI of the sunlit points of the top 4 m", _CANOPY, Need.INFRARED),
    Feature("image_{image_band}", "", "Band {image_band} over the mean of all, where sunlit", _CANOPY, Need.IMAGES),
    Feature("image_contrast_{bands}", "", "Contrast in the images with {bands} bands", _CANOPY, Need.IMAGES),
)

CATALOGUE = (
    Feature("height", "m", "Tree height", tuple(FeatureGroup)),
    Feature("crown_base", "m", "Crown base height", _REITBERGER),
    Feature("parab_a", "1/m", "Paraboloid curvature, east to west", _REITBERGER + _AMIRI),
    Feature("parab_b", "1/m", "Paraboloid curvature, north to south", _REITBERGER + _AMIRI),
    Feature("apex_a", "1/m", "Paraboloid with a fitted apex: curvature, east to west", _REITBERGER + _FURTHER),
    Feature("apex_b", "1/m", "Paraboloid with a fitted apex: curvature, north to south", _REITBERGER + _FURTHER),
    Feature("apex_offset", "m", "Horizontal distance of the fitted apex from the top", _REITBERGER + _FURTHER),
    Feature("apex_rise", "m", "Height of the fitted apex over the top", _REITBERGER + _FURTHER),
    Feature("radius_{tenth}", "m", "Mean radius in layer {tenth}", _REITBERGER),
    Feature("h_p{percent}", "m", "Height percentile {percent}", _REITBERGER + _AMIRI),
    Feature("density_{tenth}", "", "Share of points in layer {tenth}", _REITBERGER + _LITKEY + _AMIRI),
    Feature("int_{tenth}{band}", "", "Mean intensity in layer {tenth}", _REITBERGER, Need.INTENSITY),
    Feature("int_mean{band}", "", "Mean intensity", _REITBERGER, Need.INTENSITY),
    Feature("radius_{layer}", "m", "Mean radius in layer {layer}", _REITBERGER),
    Feature("density_{layer}", "", "Share of points in layer {layer}", _REITBERGER),
    Feature("int_{layer}{band}", "", "Mean intensity in layer {layer}", _REITBERGER, Need.INTENSITY),
    Feature("d50", "", "Share of points above half the height", _HOLLAUS),
    Feature("d50_ground", "", "Share of points above half the height, counting those on the ground below", _HOLLAUS),
    Feature("echo_ratio", "", "Mean slope-adaptive echo ratio", _HOLLAUS),
    Feature("ew_mean{band}", "ns", "Mean echo width in the upper half", _HOLLAUS, Need.WIDTH),
    Feature("ew_sd{band}", "ns", "Standard deviation of echo width in the upper half", _HOLLAUS, Need.WIDTH),
    Feature("ew_spread{band}", "ns", "Spread of echo width in the upper half, less its noise", _HOLLAUS, Need.WIDTH),
    Feature("bcs_mean{band}", "m²", "Mean cross-section in the upper half", _HOLLAUS, Need.CROSS_SECTION),
    Feature("top_parab", "1/m", "Curvature of the parabola around the top 2 m", _LITKEY),
    Feature("cell_{tenth}_{ring}", "", "Share of points in layer {tenth} and ring {ring}", _LITKEY),
    Feature("fl_density_{tenth}", "", "Share of first and last echoes in layer {tenth}", _LITKEY, Need.ECHOES, False),
    Feature(
        "fl_cell_{tenth}_{ring}",
        "",
        "Share of first and last echoes in layer {tenth} and ring {ring}",
        _LITKEY,
        Need.ECHOES,
        False,
    ),
    Feature("multipeak{base}_{wavelength}", "", "Share of multi-peaked waveforms", _LITKEY, Need.WAVEFORMS),
    Feature("trunk{base}_{wavelength}", "", "Share of waveforms with a trunk echo", _LITKEY, Need.WAVEFORMS),
    Feature("single_share", "", "Share of single returns", _AMIRI),
    Feature("first_share", "", "Share of first returns of several", _AMIRI),
    Feature("middle_share", "", "Share of middle returns", _AMIRI),
    Feature("hull_area", "m²", "Area of the crown's convex hull", _AMIRI),
    Feature("circle_radius", "m", "Radius of the smallest enclosing circle", _AMIRI),
    Feature("int_single{band}", "", "Mean intensity of single returns", _AMIRI, Need.INTENSITY),
    Feature("int_first{band}", "", "Mean intensity of first returns of several", _AMIRI, Need.INTENSITY),
    Feature("int_hist_{bin}{band}", "", "Share in bin {bin} of intensity over the tree's mean", _AMIRI, Need.INTENSITY),
    Feature("refl_hist_{bin}{band}", "", "Share in bin {bin} of reflectance", _AMIRI, Need.REFLECTANCE),
    Feature("ew_hist_{bin}{band}", "", "Share in bin {bin} of echo width", _AMIRI, Need.WIDTH),
    Feature("cov_{pair}", "", "Covariance of intensity, {pair}", _AMIRI, Need.WAVELENGTHS),
    *(
        Feature(
            f"bow_{word}_r{{radius}}_{{part}}", "", f"Share in bin {{part}} of {text}, within {{radius}} cm", _AMIRI
        )
        for word, text in _WORDS.items()
    ),
    Feature("env_a{base}", "m", "Crown envelope: radius at the top", _KORPELA),
    Feature("env_b{base}", "", "Crown envelope: exponent", _KORPELA),
    Feature("env_c{base}", "", "Crown envelope: width over tree height", _KORPELA),
    *(
        Feature(f"{prefix}_{name}{{base}}_{{wavelength}}", unit, f"{word} {text}", _KORPELA, Need.WAVEFORMS, predictor)
        for name, (unit, text, predictor) in PULSE_ATTRIBUTES.items()
        for prefix, word in (("m", "Mean"), ("s", "Standard deviation of"))
    ),
    Feature("pulses{base}_{wavelength}", "", "Pulses with a peak in the crown", _KORPELA, Need.WAVEFORMS, False),
    Feature("crown_ratio", "", "Crown length over tree height, from where the points thin out", _FURTHER),
    Feature("rel_p{quantile}", "", "Percentile {quantile} of height over tree height", _FURTHER),
    Feature("rel_sd", "", "Standard deviation of height over tree height", _FURTHER),
    Feature("rel_skew", "", "Skewness of height", _FURTHER),
    Feature("rel_width", "", "Percentile 95 of radius, over tree height", _FURTHER),
    Feature("rel_top_width", "", "Mean radius in the top quarter, over tree height", _FURTHER),
    Feature(
        "top_depth_p{quantile}", "m", "Percentile {quantile} of depth, to 4 m under and 1 m beside the top", _FURTHER
    ),
    Feature("top_share_{depth}", "", "Share of points in the top {depth} m", _FURTHER),
    Feature("top_spread_{depth}", "m", "Horizontal standard deviation in the top {depth} m", _FURTHER),
    Feature("top_lean_{depth}", "m", "Distance of the top from the centre of the top {depth} m", _FURTHER),
    Feature("top_slope_{depth}", "", "Growth of radius with depth in the top {depth} m", _FURTHER),
    Feature("top_single_{depth}", "", "Share of single returns among the first ones in the top {depth} m", _FURTHER),
    Feature("int_p{quantile}{band}", "", "Intensity percentile {quantile}", _FURTHER, Need.INTENSITY),
    Feature(
        "int_top_{depth}{band}", "", "Mean intensity of first returns in the top {depth} m", _FURTHER, Need.INTENSITY
    ),
    *(
        Feature(f"int_top_{name}{{band}}", "", meaning, _FURTHER, Need.INTENSITY)
        for name, meaning in _TOP_BRIGHTNESS.items()
    ),
    Feature("int_cv{band}", "", "Standard deviation of intensity over its mean", _FURTHER, Need.INTENSITY),
    Feature(
        "int_top_cv{band}", "", "Relative standard deviation of intensity in the top 4 m", _FURTHER, Need.INTENSITY
    ),
    Feature("int_top_ratio{band}", "", "Intensity in the top 2 m over the tree's mean", _FURTHER, Need.INTENSITY),
    Feature(
        "int_later_ratio{band}", "", "Intensity of later returns over that of first ones", _FURTHER, Need.INTENSITY
    ),
    *(
        Feature(
            f"branch_{name}_r{centimetres(radius)}", "", f"{text} within {radius} m, in the top {depth} m", _FURTHER
        )
        for depth, radii in BRANCH_SCALES.items()
        for radius in radii
        for name, text in _BRANCH_MEASURES.items()
    ),
    *_IN_THE_CANOPY,
)

_LABEL = r"\d{3,4}(?:s\d)?|ch\d|s\d"
_PATTERNS = {
    "tenth": "10|[1-9]",
    "bin": "10|[1-9]",
    "ring": "[1-5]",
    "percent": "[1-9]0|100",
    "quantile": "|".join(map(str, QUANTILES)),
    "depth": "|".join(map(str, TOP_DEPTHS)),
    "layer": r"\d+of\d+",
    "part": r"\d+of\d+",
    "radius": r"\d+",
    "image_band": r"\d+of\d+",
    "bands": r"\d+",
    "base": "(?:_cb)?",
    "band": f"(?:_(?:{_LABEL}))?",
    "wavelength": _LABEL,
    "pair": f"(?:{_LABEL})_(?:{_LABEL})",
}
_OF_THE_FIRST_SENSOR = (Need.ECHOES, Need.DEVIATION, Need.COLOUR, Need.INFRARED)
_RELATIVE_INTENSITY = re.compile(r"int_(hist|cv|later_ratio|top_(cv|ratio|down|out))")
_PLACEHOLDER = re.compile(r"\{(\w+)\}")


def plan_features(
    settings: FeatureSettings, bands: Sequence[Band], image_bands: Sequence[int] = ()
) -> tuple[Feature, ...]:
    """The chosen features that these wavelengths support, in the order of their columns.

    Images with each of these numbers of bands add theirs, whichever groups are chosen.
    """
    chosen = set(settings.groups or FeatureGroup)
    return tuple(
        _filled(family, values)
        for family in CATALOGUE
        if chosen.intersection(family.sources) or family.needs == Need.IMAGES
        if family.needs not in _OF_THE_FIRST_SENSOR or family.needs in bands[0].has
        if settings.with_costly or not family.name.startswith(_COSTLY)
        for values in _variants(family, settings, bands, image_bands)
    )


def is_costly(name: str) -> bool:
    """Whether it is of those that take over half the time of all features, and added nothing in any shared forest."""
    return bool(describe(name)) and name.lower().startswith(_COSTLY)


@lru_cache(maxsize=20_000)
def describe(name: str) -> Feature | None:
    """The feature that a column holds, or None if its name is no feature's.

    Args:
        name: A column's name, in any letter case.

    Example:
        >>> describe("radius_10").predictor
        True
        >>> describe("plot") is None
        True
    """
    for family, pattern in _name_patterns():
        found = pattern.fullmatch(name)
        if found:
            return _filled(family, found.groupdict())
    return None


def _variants(
    family: Feature, settings: FeatureSettings, bands: Sequence[Band], image_bands: Sequence[int]
) -> Iterator[dict[str, str]]:
    fit = [band for band in bands if family.needs in band.has]
    choices: dict[str, Sequence[object]] = {
        "band": [band.suffix for band in fit],
        "wavelength": [band.label for band in fit],
        "pair": [f"{first.label}_{second.label}" for first, second in compared_bands(bands)],
        "base": [base_suffix(settings)],
        "tenth": range(1, 11),
        "bin": range(1, 11),
        "ring": range(1, RINGS + 1),
        "percent": PERCENTILES,
        "quantile": QUANTILES,
        "depth": TOP_DEPTHS,
        "layer": _parts_of([] if settings.layers == 10 else [settings.layers]),
        "radius": list(dict.fromkeys(map(centimetres, settings.radii))),
        "part": _parts_of(settings.bin_counts),
        "image_band": _parts_of(image_bands),
        "bands": image_bands,
    }
    keys = [key for key in choices if f"{{{key}}}" in family.name]
    for values in product(*(choices[key] for key in keys)):
        yield dict(zip(keys, map(str, values)))


def _parts_of(counts: Sequence[int]) -> list[str]:
    return [f"{part}of{count}" for count in dict.fromkeys(counts) for part in range(1, count + 1)]


def _filled(family: Feature, values: dict[str, str]) -> Feature:
    words = {key: value.replace("of", " of ") for key, value in values.items()}
    words["pair"] = " with ".join(map(_in_words, values.get("pair", "").split("_")))
    remarks = [
        "down to the estimated crown base" if values.get("base") else "",
        _in_words(values.get("wavelength") or values.get("band", "").lstrip("_")),
    ]
    meaning = ", ".join(filter(None, [family.meaning.format(**words), *remarks]))
    return replace(family, name=family.name.format(**values), meaning=meaning, gains=_gains(family, values))


def _gains(family: Feature, values: dict[str, str]) -> tuple[str, ...]:
    if family.needs == Need.WAVELENGTHS:
        return tuple(f"_{label}" for label in values["pair"].lower().split("_"))
    if family.needs == Need.WAVEFORMS and family.unit.startswith("counts"):
        return (f"_{values['wavelength'].lower()} waveforms",)
    is_absolute = family.name.startswith("int_") and not _RELATIVE_INTENSITY.match(family.name)
    return (values["band"].lower(),) if is_absolute else ()


def _in_words(label: str) -> str:
    found = re.fullmatch(r"(\d*)(?:(s|ch)(\d))?", label.lower())
    wavelength, kind, number = found.groups() if found else ("", "", "")
    owner = f"{'sensor' if kind == 's' else 'channel'} {number}" if kind else ""
    return " of ".join(filter(None, [f"{wavelength} nm" if wavelength else "", owner]))


@lru_cache(maxsize=1)
def _name_patterns() -> list[tuple[Feature, re.Pattern[str]]]:
    def group(placeholder: re.Match[str]) -> str:
        return f"(?P<{placeholder[1]}>{_PATTERNS[placeholder[1]]})"

    return [(family, re.compile(_PLACEHOLDER.sub(group, family.name), re.IGNORECASE)) for family in CATALOGUE]
