"""The parameters of tree sizes: the volume function, and the errors that a run reports."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsExpression, QgsExpressionContext, QgsFeature, QgsFields, QgsProcessingParameterExpression

from ....core.errors import FwSpeciesError
from ....core.inventory.volume import VolumeFunction, by_form_factor
from ....core.tables.table import as_number
from ....core.text import listed
from .. import compat
from ..run import Run

if TYPE_CHECKING:
    from ....core.inventory.size_model import SizeModel
    from ..algorithm import Algorithm

_FIELDS = {"dbh": float, "height": float, "species": str}
_EXAMPLES = {"VOLUME_EXPRESSION": "0.00004 * dbh^2 * height", "BIOMASS_EXPRESSION": "0.025 * dbh^2 * height"}
# Such as species = 'FASY', or species IN ('FASY', 'ACPS').
_COMPARISON = re.compile(
    r"\bspecies\"?\s*(?:=|<>|!=|is(?: not)?|(?:not )?in)\s*(\([^()]*\)|'(?:[^']|'')*')", re.IGNORECASE
)
_TREES_BETWEEN_CHECKS = 5000


def add_volume(algorithm: Algorithm, advanced: bool = True) -> None:
    hint = "Volume is then basal area times height times this. By default a function fitted to felled trees gives it."
    algorithm.add_number("FORM_FACTOR", "Form factor", None, (0.1, 1), hint, advanced)
    for name, label in (
        ("VOLUME_EXPRESSION", "Your volume function (m³)"),
        ("BIOMASS_EXPRESSION", "Your biomass function (kg)"),
    ):
        hint = f"A QGIS expression of dbh in cm, height in m and species, such as {_EXAMPLES[name]}."
        algorithm.add(QgsProcessingParameterExpression(name, label, optional=True), hint, advanced)


def add_size_errors(algorithm: Algorithm) -> None:
    algorithm.add_counts(
        DBH_RMSE="Error of a tree's diameter in cross-validation (cm)",
        STEMS_RMSE="Error of a plot's stems in cross-validation, as a share",
        STEMS_BIAS="Bias of the stems in cross-validation, as a share",
        BASAL_AREA_RMSE="Error of a plot's basal area in cross-validation, as a share",
        BASAL_AREA_BIAS="Bias of the basal area in cross-validation, as a share",
        AREA_BASED_RMSE="Error of a plot's basal area by the area-based method, as a share",
        PLOT_MEAN_RMSE="Error of a plot's basal area by the plots' mean, as a share",
    )


def note_size_errors(run: Run, model: SizeModel | None) -> None:
    """Those that were not measured are left out."""
    errors = {"DBH_RMSE": model.diameter_rmse} if model else {}
    for stock in model.stock if model else ():
        for name, (rmse, bias) in zip(("STEMS", "BASAL_AREA"), stock.errors.T.tolist()):
            errors |= {f"{name}_RMSE": rmse, f"{name}_BIAS": bias}
        if stock.comparison:
            errors |= {"AREA_BASED_RMSE": stock.comparison.area_based, "PLOT_MEAN_RMSE": stock.comparison.of_mean}
    run.results.update({name: float(error) for name, error in errors.items() if np.isfinite(error)})


def volume_function(run: Run) -> VolumeFunction | None:
    """None for the built-in one. Call it before the long work, since it tries the expression out."""
    by_expression = _function_of(run, "VOLUME_EXPRESSION")
    if by_expression and run.is_set("FORM_FACTOR"):
        raise FwSpeciesError("Both FORM_FACTOR and VOLUME_EXPRESSION are given; leave one of them empty.")
    return by_form_factor(run.number("FORM_FACTOR")) if run.is_set("FORM_FACTOR") else by_expression


def biomass_function(run: Run) -> VolumeFunction | None:
    return _function_of(run, "BIOMASS_EXPRESSION")


def _function_of(run: Run, name: str) -> VolumeFunction | None:
    # Read as an expression, one that QGIS cannot parse would come back empty.
    text = run.value("String", name).strip()
    if not text:
        return None
    expression = QgsExpression(text)
    if expression.hasParserError():
        raise _refusal(name, f"cannot be read ({' '.join(expression.parserErrorString().split())})")
    # A function such as with_variable may use any field, and says so by a name of this form.
    columns = [column for column in expression.referencedColumns() if not column.startswith("#!")]
    unknown = sorted(column for column in columns if column.lower() not in _FIELDS)
    if unknown:
        raise _refusal(name, f"uses {listed(unknown)}, but knows only dbh, height and species")

    def values_of(dbh: np.ndarray, height: np.ndarray, species: np.ndarray) -> np.ndarray:
        values = _evaluated(run, name, expression, dbh, height, species)
        present = np.unique(species).tolist()
        if len(values) and np.isnan(values).all():
            raise _refusal(name, f"gives no number for any tree (the species are {listed(present)})")
        _note_absent_species(run, name, text, present)
        return values

    _evaluated(run, name, expression, np.array([30.0]), np.array([25.0]), np.array([""]))
    return VolumeFunction(f"the expression {' '.join(text.split())}", values_of)


def _note_absent_species(run: Run, name: str, text: str, present: list[str]) -> None:
    literals = [literal for part in _COMPARISON.findall(text) for literal in re.findall(r"'((?:[^']|'')*)'", part)]
    absent = sorted({literal.replace("''", "'") for literal in literals} - set(present))
    if absent and present:
        run.notes.warn(
            f"{name} names the species {listed(absent)}, which no tree has, so that part of it is never used.",
            f"Write the species as the map does: {listed(present)}.",
            code="species_not_in_map",
            subject=name,
        )


def _evaluated(
    run: Run, name: str, expression: QgsExpression, dbh: np.ndarray, height: np.ndarray, species: np.ndarray
) -> np.ndarray:
    fields, context = QgsFields(), QgsExpressionContext(run.context.expressionContext())
    for field, kind in _FIELDS.items():
        fields.append(compat.new_field(field, kind))
    context.setFields(fields)
    expression.prepare(context)
    tree, values = QgsFeature(fields), np.empty(len(dbh))
    for row, (diameter, tall, label) in enumerate(zip(dbh.tolist(), height.tolist(), species.tolist())):
        if row % _TREES_BETWEEN_CHECKS == 0:
            run.monitor.check()
        tree.setAttributes([diameter, tall, label or None])
        context.setFeature(tree)
        values[row] = as_number(expression.evaluate(context))
        if expression.hasEvalError():
            problem = f"fails for a tree of {diameter:.0f} cm and {tall:.0f} m ({expression.evalErrorString()})"
            raise _refusal(name, problem)
    return values


def _refusal(name: str, problem: str) -> FwSpeciesError:
    return FwSpeciesError(f"{name} {problem}; write it like {_EXAMPLES[name]}, with names in single quotes.")
