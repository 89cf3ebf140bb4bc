"""The parameters of tree sizes: the volume function, and the errors that a run reports."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsExpression, QgsExpressionContext, QgsFeature, QgsFields, QgsProcessingParameterExpression

from ....core.errors import FwSpeciesError
from ....core.inventory.volume import FORM_FACTOR, VolumeFunction, by_form_factor
from ....core.tables.table import as_number
from ....core.text import listed
from .. import compat
from ..run import Run

if TYPE_CHECKING:
    from ....core.inventory.size_model import SizeModel
    from ..algorithm import Algorithm

_FIELDS = {"dbh": float, "height": float, "species": str}
_EXAMPLE = "0.00004 * dbh^2 * height"
_TREES_BETWEEN_CHECKS = 5000


def add_volume(algorithm: Algorithm, advanced: bool = True) -> None:
    hint = f"Volume is basal area times height times this. By default {FORM_FACTOR:g}."
    algorithm.add_number("FORM_FACTOR", "Form factor", None, (0.1, 1), hint, advanced)
    algorithm.add(
        QgsProcessingParameterExpression("VOLUME_EXPRESSION", "Volume function (m³)", optional=True),
        f"In place of a form factor: a QGIS expression of dbh in cm, height in m and species, such as {_EXAMPLE}.",
        advanced,
    )


def add_size_errors(algorithm: Algorithm) -> None:
    algorithm.add_counts(
        DBH_RMSE="Error of a tree's diameter in cross-validation (cm)",
        STEMS_RMSE="Error of a plot's stems in cross-validation, as a share",
        STEMS_BIAS="Bias of the stems in cross-validation, as a share",
        BASAL_AREA_RMSE="Error of a plot's basal area in cross-validation, as a share",
        BASAL_AREA_BIAS="Bias of the basal area in cross-validation, as a share",
    )


def note_size_errors(run: Run, model: SizeModel | None) -> None:
    """Those that were not measured are left out."""
    errors = {"DBH_RMSE": model.diameter_rmse} if model else {}
    for stock in model.stock if model else ():
        for name, (rmse, bias) in zip(("STEMS", "BASAL_AREA"), stock.errors.T.tolist()):
            errors |= {f"{name}_RMSE": rmse, f"{name}_BIAS": bias}
    run.results.update({name: error for name, error in errors.items() if np.isfinite(error)})


def volume_function(run: Run) -> VolumeFunction:
    """Call it before the long work, since it tries the expression out."""
    # Read as an expression, one that QGIS cannot parse would come back empty.
    text = run.value("String", "VOLUME_EXPRESSION").strip()
    if not text:
        return by_form_factor(run.number("FORM_FACTOR")) if run.is_set("FORM_FACTOR") else by_form_factor()
    if run.is_set("FORM_FACTOR"):
        raise FwSpeciesError("Both FORM_FACTOR and VOLUME_EXPRESSION are given; leave one of them empty.")
    expression = QgsExpression(text)
    if expression.hasParserError():
        raise _refusal(f"cannot be read ({' '.join(expression.parserErrorString().split())})")
    unknown = sorted(name for name in expression.referencedColumns() if name.lower() not in _FIELDS)
    if unknown:
        raise _refusal(f"uses {listed(unknown)}, but knows only dbh, height and species")

    def volumes(dbh: np.ndarray, height: np.ndarray, species: np.ndarray) -> np.ndarray:
        values = _evaluated(run, expression, dbh, height, species)
        if len(values) and np.isnan(values).all():
            raise _refusal(f"gives no number for any tree (the species are {listed(np.unique(species).tolist())})")
        return values

    _evaluated(run, expression, np.array([30.0]), np.array([25.0]), np.array([""]))
    return VolumeFunction(f"the expression {' '.join(text.split())}", volumes)


def _evaluated(
    run: Run, expression: QgsExpression, dbh: np.ndarray, height: np.ndarray, species: np.ndarray
) -> np.ndarray:
    fields, context = QgsFields(), QgsExpressionContext(run.context.expressionContext())
    for name, kind in _FIELDS.items():
        fields.append(compat.new_field(name, kind))
    context.setFields(fields)
    expression.prepare(context)
    tree, values = QgsFeature(fields), np.empty(len(dbh))
    for row, (diameter, tall, name) in enumerate(zip(dbh.tolist(), height.tolist(), species.tolist())):
        if row % _TREES_BETWEEN_CHECKS == 0:
            run.monitor.check()
        tree.setAttributes([diameter, tall, name or None])
        context.setFeature(tree)
        values[row] = as_number(expression.evaluate(context))
        if expression.hasEvalError():
            raise _refusal(f"fails for a tree of {diameter:.0f} cm and {tall:.0f} m ({expression.evalErrorString()})")
    return values


def _refusal(problem: str) -> FwSpeciesError:
    return FwSpeciesError(f"VOLUME_EXPRESSION {problem}; write it like {_EXAMPLE}, with names in single quotes.")
