"""How a dialog shows its parameters: the few in view, the advanced ones by subject, and none that are for scripts."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from qgis.core import QgsProcessingAlgorithm, QgsProcessingParameterDefinition

from . import compat

_TABLE_OPTIONS = """
HEIGHT_FIELD GROUP_FIELD DIAMETER_FIELD X_FIELD Y_FIELD REFERENCE_CRS HEIGHT_UNIT DIAMETER_UNIT DISTANCE_FIELD
AZIMUTH_FIELD SLOPE_FIELD DISTANCE_UNIT AZIMUTH_UNIT SLOPE_UNIT DECLINATION UNKNOWN_SPECIES STATUS_FIELD DEAD_VALUES
DEAD_TREES TREE_FIELD COMPOSITION_SPECIES_FIELD SHARE_FIELDS PLOT_RADIUS WEIGHT_FIELD VISIT_FIELD CLUSTER_FIELD
FLIGHT_YEAR CALLIPER_LIMIT FIELD_DESIGN
"""
TABLE_OPTIONS = frozenset(_TABLE_OPTIONS.split())
"""They say how a field table is read. Prepare field data shows them, and its result needs none."""

# In the order of the dialog. All other advanced parameters are of the method.
_SUBJECTS = {
    "Field data": "COMPOSITION SPECIES_FIELD SPECIES_GROUPS POOL_BELOW UPDATE_MODEL MAX_SHIFT STOOL_DISTANCE",
    "Plots": "PLOT_RADIUS WEIGHT_FIELD VISIT_FIELD CLUSTER_FIELD FLIGHT_YEAR CALLIPER_LIMIT FIELD_DESIGN SHARE_FIELDS",
    "Stems": "DIAMETER_FIELD DIAMETER_UNIT HEIGHT_UNIT TREE_FIELD UNKNOWN_SPECIES STATUS_FIELD DEAD_VALUES DEAD_TREES",
    "Positions": "X_FIELD Y_FIELD REFERENCE_CRS DISTANCE_FIELD DISTANCE_UNIT AZIMUTH_FIELD AZIMUTH_UNIT SLOPE_FIELD "
    "SLOPE_UNIT DECLINATION",
    "Survey": "AREA DTM TARGET_CRS TRAJECTORY TRAJECTORY_CRS IMAGES INPUT_2 WAVEFORMS_2 INPUT_3 WAVEFORMS_3 "
    "WAVELENGTHS ESTIMATE_SHIFT",
    "Trees": "EXCLUDE_BUILDINGS KEEP_CLASSES DROP_CLASSES CROWN_SCALE MIN_HEIGHT TREES_FROM TREE_ATTRIBUTE "
    "CROWN_ID_FIELD TREE_HEIGHT_FIELD CROWN_AREA_FIELD HEIGHT_FIELD DEAD_CLASSES SPECIES_CHOICE LEAVE_OUT_FEATURES",
    "Method": "",
    "Stock": "FORM_FACTOR VOLUME_EXPRESSION BIOMASS_EXPRESSION",
    "Plan": "PLAN_TITLE STAND_FIELD STRATUM_FIELD CLASS_WIDTH ALL_COVERED",
    "Computing": "SKIP_DAMAGED WORKERS WORK_FOLDER SCHEDULER",
}
_PLACES = {
    name: (rank, place) for rank, names in enumerate(_SUBJECTS.values()) for place, name in enumerate(names.split())
}
_OF_THE_METHOD = (list(_SUBJECTS).index("Method"), 0)
_FEW = 6
# These are also plain words of a message.
_WORDS = ("CRS", "INPUT", "OUTPUT")
_NAME = re.compile(r"(?<![\w\[/.-])[A-Z][A-Z0-9_]{2,}(?![\w=\]/-]|\.\w)")


def arranged(
    parameters: Sequence[QgsProcessingParameterDefinition], hidden: Collection[str], in_view: Collection[str]
) -> list[QgsProcessingParameterDefinition]:
    """Sets their flags and labels. If any are named as `in_view`, all other inputs are advanced."""
    for parameter in parameters:
        if parameter.name() in hidden:
            parameter.setFlags(parameter.flags() | compat.HIDDEN)
        if in_view and parameter.name() not in in_view and not parameter.isDestination():
            parameter.setFlags(parameter.flags() | compat.ADVANCED)
    outputs = [one for one in parameters if one.isDestination()]
    inputs = [one for one in parameters if not one.isDestination()]
    advanced = [one for one in inputs if one.flags() & compat.ADVANCED]
    advanced.sort(key=lambda one: _PLACES.get(one.name(), _OF_THE_METHOD))
    shown = [one for one in advanced if not is_hidden(one)]
    # QGIS has no headings among the advanced parameters, so each label begins with its subject.
    for parameter in shown if len(shown) > _FEW else ():
        subject = list(_SUBJECTS)[_PLACES.get(parameter.name(), _OF_THE_METHOD)[0]]
        if ":" not in parameter.description():
            parameter.setDescription(f"{subject}: {parameter.description()}")
    return [*(one for one in inputs if not one.flags() & compat.ADVANCED), *advanced, *outputs]


def is_hidden(parameter: QgsProcessingParameterDefinition) -> bool:
    return bool(parameter.flags() & compat.HIDDEN)


def with_labels(text: str, algorithm: QgsProcessingAlgorithm) -> str:
    """A message of `core` names parameters as scripts do. This adds what the dialog calls them."""

    def labelled(found: re.Match[str]) -> str:
        name = found[0]
        parameter = algorithm.parameterDefinition(name)
        if parameter is None or name in _WORDS:
            return name
        is_bracketed = text[found.start() - 1 : found.end() + 1] == f"({name})"
        if is_bracketed:
            return name
        if not is_hidden(parameter):
            return f"{_quoted(parameter)} ({name})"
        provider = algorithm.provider()
        preparing = provider.algorithm("preparefielddata") if provider and name in TABLE_OPTIONS else None
        if preparing is None:
            return f"{name} (in scripts)"
        there = preparing.parameterDefinition(name) or preparing.parameterDefinition("SPECIES_FIELD")
        return f"{_quoted(there)} in Prepare field data ({name})"

    return _NAME.sub(labelled, text)


def page_with_labels(html: str, algorithm: QgsProcessingAlgorithm) -> str:
    """The same for the paragraphs and lists of a report."""
    return re.sub(r"(?<=>)[^<]+(?=</(?:p|li)>)", lambda found: with_labels(found[0], algorithm), html)


def _quoted(parameter: QgsProcessingParameterDefinition) -> str:
    return f"\N{LEFT DOUBLE QUOTATION MARK}{parameter.description()}\N{RIGHT DOUBLE QUOTATION MARK}"
