"""How the chain segments: as a model's own trees were made, or at the crown size that suits a field reference."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..crowns.crown_rule import FIRST_RULE, following, rule_of, settings_of
from ..crowns.settings import SegmentationSettings
from ..notes import Notes
from ..training.crown_size import CrownSize, choose_crown_size
from .species_step import SpeciesStep
from .stages.crown_trials import ScaleChooser, Trials


class CrownChoice:
    """`size` is known once the stage of crowns has called the `scale_chooser`."""

    def __init__(self, given: SegmentationSettings, step: SpeciesStep, check_size: bool, notes: Notes) -> None:
        self.notes, self.size, self._step = notes, CrownSize(), step
        self.settings = _as_for_model(step.model.crown_rule, given, notes) if step.model else given
        is_checked = check_size and step.learns and step.reference and not step.model and given.crown_scale == 1
        self.scale_chooser: ScaleChooser | None = self._choose_scale if is_checked else None

    def _choose_scale(self, try_around: Callable[[np.ndarray], Trials]) -> float:
        reference = self._step.reference
        if reference:
            self.size = choose_crown_size(
                try_around(reference.stems.xy), reference, self._step.match_settings, self.notes
            )
        return self.size.scale


def _as_for_model(rule: str, given: SegmentationSettings, notes: Notes) -> SegmentationSettings:
    model_settings = settings_of(rule)
    if model_settings is None:
        notes.say("The model does not say how its trees were made, so the usual segmentation is used.")
        return given
    settings = following(model_settings, given)
    if rule_of(settings) == FIRST_RULE:
        notes.say("The trees are made as in release 0.2.0, to suit the model. Train it again to get better crowns.")
    elif settings != given:
        notes.say(f"The trees are made by the rule '{rule_of(settings)}', to suit the model.")
    return settings
