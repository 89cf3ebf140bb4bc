"""Advanced parameters that overrule what is otherwise read from a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from qgis.core import QgsProcessingParameterEnum, QgsProcessingParameterString

from ..run import Run

if TYPE_CHECKING:
    from ..algorithm import Algorithm


def add_option(algorithm: Algorithm, name: str, label: str, options: Sequence[str], hint: str) -> None:
    algorithm.add(QgsProcessingParameterEnum(name, label, list(options), optional=True), hint, advanced=True)


def chosen_option(run: Run, name: str, options: Sequence[str]) -> str:
    """Empty if none is chosen."""
    return options[run.value("Enum", name)] if run.is_set(name) else ""


def add_values(algorithm: Algorithm, name: str, label: str, hint: str) -> None:
    hint = f"Parted by commas, or by semicolons if one holds a comma. {hint}"
    algorithm.add(QgsProcessingParameterString(name, label, optional=True), hint, advanced=True)


def typed_values(run: Run, name: str) -> list[str]:
    text = run.value("String", name)
    return [value.strip() for value in text.split(";" if ";" in text else ",") if value.strip()]
