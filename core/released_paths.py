"""Keeps the import paths of earlier releases working after their modules have moved."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A released module, and those that now hold its names; none for a package. A name is imported when it is first used.
MOVED_MODULES = {
    "formats.crs": ("crs",),
    "inventory.crowns": ("crowns.released_types", "crowns.tree_table"),
    "inventory.model": ("inventory.size_model",),
    "polygons": ("geometry",),
    "reference": (),
    "reference.composition": ("field.released_types", "field.field_data"),
    "reference.matching": ("field.matching.match",),
    "reference.outcome": ("field.matching.outcome",),
    "reference.records": ("field.released_types", "crowns.released_types"),
    "reference.settings": ("field.matching.settings",),
    "reference.sightings": ("field.polar",),
    "reference.status": ("field.status", "field.settings"),
    "species.accuracy": ("validation.accuracy",),
    "species.examples": ("training.examples",),
    "species.folds": ("validation.folds",),
    "species.groupings": ("training.groupings",),
    "species.insights": ("training.insights",),
    "species.kinds": ("species.leaf_types",),
    "species.lessons": ("training.training_labels",),
    "species.model": ("model.model", "model.applying"),
    "species.model_file": ("model.model_file",),
    "species.share_errors": ("training.share_errors",),
    "species.soft_training": ("training.from_shares",),
    "species.stands": ("inventory.stands",),
    "species.training": ("training.from_stems",),
    "species.validation": ("training.nested_validation",),
    "survey.training": ("training.train",),
}
# Names that those modules had, and what they are called now.
RENAMED = {
    "KINDS": "LEAF_TYPES",
    "KindRule": "LeafTypeRule",
    "Lessons": "TrainingLabels",
    "Sightings": "PolarCoordinates",
}

_CORE = __name__.rpartition(".")[0]


class _ReleasedPaths(MetaPathFinder, Loader):
    package = _CORE

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        released = name.removeprefix(f"{_CORE}.")
        if released == name or released not in MOVED_MODULES:
            return None
        return ModuleSpec(name, self, is_package=not MOVED_MODULES[released])

    def exec_module(self, module: ModuleType) -> None:
        homes = MOVED_MODULES[module.__name__.removeprefix(f"{_CORE}.")]

        def find(name: str) -> Any:
            if name == "__all__":
                names = (key for home in homes for key in vars(import_module(f"{_CORE}.{home}")))
                return [key for key in names if not key.startswith("_")]
            current_name = RENAMED.get(name, name)
            for home in () if name.startswith("__") else homes:
                current_module = import_module(f"{_CORE}.{home}")
                if hasattr(current_module, current_name):
                    return getattr(current_module, current_name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find


def install_finder() -> None:
    """QGIS may load the plugin again, and the finder of the earlier load then goes."""
    others = [finder for finder in sys.meta_path if getattr(finder, "package", None) != _CORE]
    sys.meta_path[:] = [_ReleasedPaths(), *others]
