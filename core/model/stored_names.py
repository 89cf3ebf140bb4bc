"""What a model file calls each class and field. These names are the format, so those in the code are free to change."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ..findings import Finding
from ..inventory.allometry import AllometricModel
from ..inventory.precision import Precision
from ..inventory.size_model import CanopyEquations, SizeModel, StockEquations, StockModel
from ..inventory.species_shares import ShareModel
from ..species.blend import Blend
from ..species.familiarity import KnownSurvey, KnownTrees
from ..species.fingerprints import TrainingTrees
from ..species.flights import KnownBrightness, KnownFlight
from ..species.neighbourhoods import NeighbourhoodPredictor
from ..species.predictors import Forest, Gaussians, Kernel, Linear, Neighbours, Spectral
from ..species.scaling import Scaling
from ..species.seasons import KnownSeason
from .model import Model

STORED_CLASSES: Mapping[str, Any] = {
    "Model": Model,
    "Scaling": Scaling,
    "Blend": Blend,
    "KnownTrees": KnownTrees,
    "KnownSurvey": KnownSurvey,
    "TrainingTrees": TrainingTrees,
    "KnownSeason": KnownSeason,
    "KnownFlight": KnownFlight,
    "KnownBrightness": KnownBrightness,
    "Linear": Linear,
    "Spectral": Spectral,
    "Gaussians": Gaussians,
    "Neighbours": Neighbours,
    "Kernel": Kernel,
    "Forest": Forest,
    "NeighbourhoodPredictor": NeighbourhoodPredictor,
    "SizeModel": SizeModel,
    "StockModel": StockModel,
    "StockCurves": StockEquations,
    "CanopyEquations": CanopyEquations,
    "ShareModel": ShareModel,
    "Curve": AllometricModel,
    "Precision": Precision,
    "Finding": Finding,
}
# By the stored class: each field that the file calls otherwise than the code, with its name in the file.
_STORED_FIELDS: Mapping[str, Mapping[str, str]] = {
    "Blend": {"priors": "shares", "label_noise": "blunders"},
    "StockModel": {"equations": "curves", "calliper_limit": "smallest"},
    "Curve": {"quadratic_terms": "bent"},
    "Precision": {"between_stands": "shared", "within_stand": "scatter"},
}


def stored_class_name(value: object) -> str:
    return next(name for name, kind in STORED_CLASSES.items() if type(value) is kind)


def stored_field_names(stored_class: str) -> dict[str, str]:
    """For each field of the code, its name in the file."""
    renamed = _STORED_FIELDS.get(stored_class, {})
    return {field.name: renamed.get(field.name, field.name) for field in fields(STORED_CLASSES[stored_class])}
