"""A trained model."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from ..errors import FwSpeciesError
from ..features.subsets import image_bands
from ..field.species_groups import Groups
from ..findings import Finding, Result, Severity, grave_findings, is_supported
from ..inventory.size_model import SizeModel
from ..species.blend import Blend
from ..species.familiarity import KnownSurvey, KnownTrees
from ..species.fingerprints import TrainingTrees
from ..species.flights import KnownFlight
from ..species.scaling import Scaling
from ..species.seasons import KnownSeason
from ..text import listed


@dataclass(frozen=True)
class Model(Result):
    """`validation` says in a sentence how well it did in cross-validation.

    `crown_rule` says how the trees that it learned from were made, and is empty if that is not known. `groups`
    made its classes of the field's codes. A model without a `known_flight` takes every survey as it is.
    `sizes` are what field diameters taught, and `findings` are those of its training, its trees and its field data.
    `doubts` are the grave ones as text, which is all that earlier releases kept.
    """

    classifier: str
    validation: str
    classes: tuple[str, ...]
    features: tuple[str, ...]
    scaling: Scaling
    blend: Blend
    known_trees: KnownTrees
    known_survey: KnownSurvey
    training_trees: TrainingTrees
    crown_rule: str = ""
    known_flight: KnownFlight | None = None
    groups: Groups = ()
    sizes: SizeModel | None = None
    doubts: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    known_season: KnownSeason | None = None

    def __post_init__(self) -> None:
        known = set(map(str, self.findings))
        findings = (*self.findings, *(_finding_of(doubt) for doubt in self.doubts if doubt not in known))
        object.__setattr__(self, "findings", findings)
        object.__setattr__(self, "doubts", tuple(map(str, grave_findings(findings))))

    @property
    def supported(self) -> bool:
        """Both its species and its sizes."""
        return is_supported(self.findings) and (not self.sizes or self.sizes.supported)

    def check_features(self, names: Collection[str], owner: str = "The table") -> None:
        missing = [name for name in self.features if name not in names]
        bands = sorted(set(map(image_bands, missing)) - {0})
        if bands:
            given = listed([str(count) for count in sorted(set(map(image_bands, names)) - {0})])
            raise FwSpeciesError(
                f"The model needs the spectra of images with {' and '.join(map(str, bands))} bands, and {owner} has "
                f"{f'them from images with {given}' if given else 'none'}; give IMAGES like those of the training."
            )
        if missing:
            raise FwSpeciesError(
                f"{owner} lacks {len(missing):,} of the model's {len(self.features):,} features: "
                f"{listed(missing, 30)}; compute them as for the training, or train a model without them."
            )


def _finding_of(doubt: str) -> Finding:
    """A training of an earlier release had one of two doubts."""
    code = "plots_too_alike" if doubt.startswith("The plots are too alike") else "no_better_than_guessing"
    return Finding(code, Severity.GRAVE, doubt)
