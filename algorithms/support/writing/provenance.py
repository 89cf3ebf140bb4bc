"""The settings and versions behind a result. A report is passed on, so they name no folder or server."""

from __future__ import annotations

from importlib import import_module
from pathlib import PureWindowsPath
from typing import Any

from qgis.core import Qgis

from ....core.version import version
from ..run import Run

_OF_THE_MACHINE = ("WORKERS", "SCHEDULER", "WORK_FOLDER")
_PACKAGES = {"numpy": "numpy", "scipy": "scipy", "scikit-learn": "sklearn", "laspy": "laspy"}


def software() -> str:
    packages = ", ".join(f"{name} {import_module(module).__version__}" for name, module in _PACKAGES.items())
    return f"FW Species {version()} (QGIS {Qgis.QGIS_VERSION.partition('-')[0]}, {packages})"


def settings_of(run: Run) -> list[tuple[str, str]]:
    """The label and value of each input that is given or has a default."""
    return [
        (f"{item.description()} [{item.name()}]", _value(run, item))
        for item in run.algorithm.parameterDefinitions()
        if not item.isDestination()
        and item.name() not in _OF_THE_MACHINE
        and (run.is_set(item.name()) or item.defaultValue() is not None)
    ]


def _value(run: Run, parameter: Any) -> str:
    name, kind = parameter.name(), parameter.type()
    if kind == "enum":
        return ", ".join(parameter.options()[index] for index in run.value("Enums", name))
    if kind == "number":
        return f"{run.number(name):.10g}"
    if kind == "boolean":
        return "yes" if run.value("Boolean", name) else "no"
    if kind == "crs":
        return run.crs(name).authid() or ("a custom CRS" if run.crs(name).isValid() else "none")
    if kind in ("field", "string"):
        return run.value("String", name)
    layer = run.input_layer(name)
    if layer is not None:
        return _last_part(layer.name())
    path = run.file_behind(name)
    # The address of a database table can hold a password.
    return _last_part(str(path)) if path and path.exists() else "a layer that is not a file"


def _last_part(text: str) -> str:
    """Windows's rules part a path at both kinds of slash."""
    return PureWindowsPath(text).name
