"""Which steps and features a survey supports, and what to run next."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from enum import Enum

from ...features.catalogue import Band, Need, plan_features
from ...features.settings import FeatureSettings
from ...formats.attributes import TREE_ID_NAMES, plain_name
from .contents import Contents
from .points import has_only_noise_and_buildings
from .trial import Trial

STEP_TITLES = {
    "mapspecies": "Map species",
    "decomposewaveforms": "Decompose waveforms",
    "calibrateintensity": "Calibrate intensity",
    "normalizeheights": "Normalize heights",
    "segmentcrowns": "Segment crowns",
    "detectstems": "Detect stems",
    "computefeatures": "Compute features",
}
FEATURE_TITLES = {
    Need.POINTS: "Crown shape and structure",
    Need.INTENSITY: "Intensity",
    Need.WIDTH: "Echo width",
    Need.REFLECTANCE: "Reflectance",
    Need.CROSS_SECTION: "Cross-section",
    Need.WAVEFORMS: "Raw waveforms",
    Need.WAVELENGTHS: "Several wavelengths",
}


class Answer(Enum):
    YES = "yes"
    LATER = "with more"
    NO = "no"


@dataclass(frozen=True)
class Verdict:
    """`remark` is the reason for a no, and says what is needed for a later yes."""

    answer: Answer
    remark: str = ""

    def __str__(self) -> str:
        if self.answer == Answer.LATER:
            return f"only {self.remark}"
        return ", ".join(filter(None, [self.answer.value, self.remark]))


@dataclass(frozen=True)
class Advice:
    """`steps` are by algorithm id. `next_step` is one of them, or empty if none can run."""

    steps: dict[str, Verdict]
    features: dict[Need, Verdict]
    next_step: str
    recommendation: str


_YES = Verdict(Answer.YES)


def advise(contents: Contents, trial: Trial | None, *, on_map: bool) -> Advice:
    """`on_map` is whether all files have map coordinates."""
    if not on_map and contents.waveform_files:
        later = Verdict(Answer.LATER, "after Decompose waveforms has projected the pulses")
        steps = dict.fromkeys(STEP_TITLES, later) | dict.fromkeys(("decomposewaveforms", "mapspecies"), _YES)
        advice = "Run Decompose waveforms, which projects the pulses onto a map, and inspect its echoes."
        return Advice(steps, dict.fromkeys(Need, later), "decomposewaveforms", advice)
    if not on_map:
        refused = Verdict(Answer.NO, "since degrees and earth-centred coordinates cannot be used")
        return Advice(
            dict.fromkeys(STEP_TITLES, refused),
            dict.fromkeys(Need, refused),
            "",
            "Export all files in a projected CRS such as UTM, and inspect them again.",
        )
    steps, features = _steps(contents), _features(contents, trial)
    if has_only_noise_and_buildings(contents) and not contents.waveform_files:
        refused = Verdict(Answer.NO, "since all points are classed as noise or building")
        steps |= dict.fromkeys(("mapspecies", "segmentcrowns", "detectstems", "computefeatures"), refused)
        return Advice(steps, dict.fromkeys(Need, refused), "", "Correct or clear the classes, and inspect it again.")
    return Advice(steps, features, *_next(contents))


def feature_counts() -> Counter[Need]:
    """For one wavelength, with the default settings."""
    band = Band("s1", "", (0,), frozenset(Need))
    return Counter(feature.needs for feature in plan_features(FeatureSettings(), [band]))


def _holds(contents: Contents, *names: str) -> bool:
    """Whether every cloud has values in one of these attributes."""
    wanted = set(map(plain_name, names))
    holders = sum(files for name, files in contents.attributes.items() if plain_name(name) in wanted)
    return holders >= contents.files


def _all_waveforms(contents: Contents) -> bool:
    return contents.waveform_files == contents.files


def _steps(contents: Contents) -> dict[str, Verdict]:
    on_points = _YES if contents.clouds == contents.files else Verdict(Answer.LATER, "after Decompose waveforms")
    steps = dict.fromkeys(STEP_TITLES, on_points) | {"mapspecies": _YES, "decomposewaveforms": _YES}
    if contents.files_with_lost_waveforms:
        steps["mapspecies"] = Verdict(Answer.LATER, "with the waveforms, or after Calibrate intensity")
        steps["decomposewaveforms"] = Verdict(Answer.NO, "since waveforms are missing or damaged")
    elif not contents.waveform_files:
        steps["decomposewaveforms"] = Verdict(Answer.NO, "since there are no waveforms; the chain does without")
    elif not _all_waveforms(contents):
        apart = Verdict(Answer.LATER, "with the waveform files in a folder of their own")
        steps |= {"mapspecies": apart, "decomposewaveforms": apart}
    if not _holds(contents, *TREE_ID_NAMES):
        polygons = ", or with crown polygons" if on_points == _YES else ""
        steps["computefeatures"] = Verdict(Answer.LATER, f"after Segment crowns{polygons}")
    return steps


def _features(contents: Contents, trial: Trial | None) -> dict[Need, Verdict]:
    """As they will be once the cloud is decomposed, calibrated and segmented."""
    waveforms, calibrated = _all_waveforms(contents), trial.calibrated if trial else ()
    features = dict.fromkeys(Need, _YES)
    if not (waveforms or _holds(contents, "intensity", "cal_intensity", "echo_amplitude", "Amplitude", "Reflectance")):
        dark = Verdict(Answer.NO, "since intensities are missing")
        features |= dict.fromkeys((Need.INTENSITY, Need.REFLECTANCE, Need.CROSS_SECTION), dark)
    else:
        has_scale = "cal_reflectance" in calibrated or _holds(contents, "cal_reflectance")
        has_range = trial.has_range if trial else "range" in contents.spans
        areas = [] if has_scale else ["reference areas"]
        track = "a trajectory" + " (unless the echoes give the range)" * waveforms
        for need, lacking in ((Need.REFLECTANCE, areas), (Need.CROSS_SECTION, areas + [track] * (not has_range))):
            if lacking and not _holds(contents, need.value):
                features[need] = Verdict(Answer.LATER, f"with {' and '.join(lacking)} in Calibrate intensity")
        if not has_range and not contents.has_times and not _holds(contents, Need.CROSS_SECTION.value):
            features[Need.CROSS_SECTION] = Verdict(Answer.NO, "since without GPS times the range stays unknown")
    if not (waveforms or _holds(contents, "echo_width", "Pulse width")):
        features[Need.WIDTH] = Verdict(Answer.NO, "since waveforms and echo widths are missing")
    if not waveforms:
        features[Need.WAVEFORMS] = Verdict(Answer.LATER, "with the survey's waveform files in Compute features")
    if len(contents.channels) < 2 or contents.wavelengths:
        features[Need.WAVELENGTHS] = Verdict(Answer.LATER, "with a second sensor's data in Compute features")
    else:
        features[Need.WAVELENGTHS] = Verdict(Answer.YES, "if the scanner channels differ in wavelength")
    return features


def _next(contents: Contents) -> tuple[str, str]:
    reference = "With field stems as the reference it learns their species; without, it estimates conifer or broadleaf."
    if contents.files_with_lost_waveforms and contents.clouds == contents.files:
        return "calibrateintensity", (
            "Get the waveforms back if you can. To use the points alone, run Calibrate intensity, "
            "and then Map species on its result."
        )
    if _all_waveforms(contents):
        return "mapspecies", f"Run Map species, or Decompose waveforms to go step by step. {reference}"
    if contents.waveform_files:
        return "", "Put the waveform files and the other clouds in separate folders, and inspect each."
    if _holds(contents, *TREE_ID_NAMES):
        return "computefeatures", "The trees are numbered already, so run Compute features."
    if _holds(contents, "cal_flags"):
        return "segmentcrowns", "The cloud is calibrated already, so run Segment crowns."
    return "mapspecies", f"Run Map species, or Calibrate intensity to go step by step. {reference}"
