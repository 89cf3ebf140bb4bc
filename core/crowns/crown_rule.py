"""How trees were made, in one line such as "centres CROWN_SCALE=1.4".

The line goes from the segmented cloud through the feature table into the model, since features describe a tree only as
it was cut out. It is stored, so a name keeps its meaning: a new network needs a new name.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from ..notes import Notes
from .settings import SegmentationMethod, SegmentationSettings

RULE_FIELD = "crown_rule"

_NAMES = {
    SegmentationMethod.BEST: "centres",
    SegmentationMethod.CANOPY_MODEL: "canopy_model",
    SegmentationMethod.NORMALIZED_CUT: "normalized_cut",
    SegmentationMethod.EDGES: "edges",
    SegmentationMethod.REFINED_CANOPY_MODEL: "refined_canopy_model",
}
# By their parameters in Segment crowns.
_SETTINGS = {
    "CROWN_SCALE": "crown_scale",
    "MIN_HEIGHT": "min_height",
    "CELL_SIZE": "cell_size",
    "CUT_THRESHOLD": "cut_threshold",
    "MIN_POINTS": "fewest_points",
}
_USUAL = SegmentationSettings()

FIRST_RULE = _NAMES[SegmentationMethod.REFINED_CANOPY_MODEL]
"""That of release 0.2.0, whose models state none."""


def rule_of(settings: SegmentationSettings) -> str:
    changed = _changed(settings)
    values = (f"{parameter}={changed[name]:g}" for parameter, name in _SETTINGS.items() if name in changed)
    return " ".join([_NAMES[settings.method], *values])


def settings_of(rule: str) -> SegmentationSettings | None:
    """None if the rule is empty, or not one of ours."""
    try:
        name, *pairs = rule.split()
        method = {text: method for method, text in _NAMES.items()}[name]
        texts = {_SETTINGS[parameter]: text for parameter, text in (pair.split("=") for pair in pairs)}
        values = {name: type(getattr(_USUAL, name))(text) for name, text in texts.items()}
    except (ValueError, KeyError):
        return None
    is_sound = all(0 <= value < 1e6 for value in values.values()) and values.get("crown_scale", 1) > 0
    return replace(_USUAL, method=method, **values) if is_sound else None


def following(model_settings: SegmentationSettings, given: SegmentationSettings) -> SegmentationSettings:
    """The `given` settings, with the model's wherever they were left at their defaults."""
    method = model_settings.method if given.method == _USUAL.method else given.method
    return replace(given, method=method, **(_changed(model_settings) | _changed(given)))


def check_crown_rules(model_rule: str, rules: Collection[str], notes: Notes) -> None:
    """Warns of trees that were made otherwise than the model's, if both rules are known."""
    wanted = settings_of(model_rule)
    for rule in rules:
        if wanted is None or settings_of(rule) in (None, wanted):
            continue
        parameters = " ".join([f"METHOD={wanted.method.value}", *rule_of(wanted).split()[1:]])
        notes.warn(
            f"The model learned from trees made by the rule '{model_rule}', but these were made by '{rule}', which can "
            "cost accuracy.",
            f"Segment with {parameters}, as Map species does by itself, or train the model again.",
            code="other_crown_rule",
        )


def _changed(settings: SegmentationSettings) -> dict[str, Any]:
    """Of the settings that shape the trees of its method."""
    names = ["crown_scale", "min_height"]
    if settings.method != SegmentationMethod.BEST:
        names.append("cell_size")
    if settings.method == SegmentationMethod.NORMALIZED_CUT:
        names += ["cut_threshold", "fewest_points"]
    return {name: getattr(settings, name) for name in names if getattr(settings, name) != getattr(_USUAL, name)}
