"""Advanced parameters: optional choices, and values that are typed as a list."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from qgis.core import QgsProcessingParameterEnum, QgsProcessingParameterString

from ....core.errors import FwSpeciesError
from ....core.tables.text_table import parse_number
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
    text = run.string(name)
    return [value.strip() for value in text.split(";" if ";" in text else ",") if value.strip()]


def typed_numbers(run: Run, name: str, example: str, whole: bool = False) -> tuple[float, ...]:
    """A comma between digits is a decimal one, unless the numbers are whole or have decimal points."""
    text = run.value("String", name)
    bare = re.sub(r"n?m\b", " ", text)
    separators = r"[\s;,]+" if whole or "." in bare or re.fullmatch(r"\s*\d+(,\d+){2,}\s*", bare) else r"(?:,?\s|;)+"
    values = tuple(parse_number(word) for word in re.split(separators, bare) if word)
    if not all(abs(value) < 1e9 and not (whole and value % 1) for value in values):
        raise FwSpeciesError(f"{name} cannot be read from '{text}'; write it like {example}.")
    return values
