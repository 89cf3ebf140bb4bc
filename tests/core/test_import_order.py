"""Imports go one way: each package of `core` imports only from the rows below its own."""

import ast
from pathlib import Path

import pytest

import fw_species.core

CORE = Path(fw_species.core.__file__).parent
ROWS = (
    {"tools"},
    {"reports"},
    {"survey", "simulation"},
    {"maps"},
    {"training"},
    {"model"},
    {"inventory"},
    {"species"},
    {"field", "validation", "features"},
    {"crowns"},
    {"waveforms", "calibration", "terrain"},
    {"formats"},
    {"tables"},
)
SHARED = len(ROWS)
FORBIDDEN = {"qgis", "osgeo", "pyproj", "processing"}


def imports_of(path):
    """As names from `core` down, or with a leading empty part for those of other packages."""
    package = path.relative_to(CORE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (("", *name.name.split(".")) for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level <= len(package) + 1, f"{path} imports from outside core"
            start = package[: len(package) + 1 - node.level] if node.level else ("",)
            module = node.module.split(".") if node.module else []
            yield from ((*start, *module, name.name) for name in node.names)


def row_of(name):
    if not (CORE / name).is_dir():
        return SHARED
    (row,) = (number for number, packages in enumerate(ROWS) if name in packages)
    return row


@pytest.fixture(scope="module")
def imports():
    paths = sorted(CORE.rglob("*.py"))
    return [(path.relative_to(CORE).with_suffix("").parts, name) for path in paths for name in imports_of(path)]


def test_a_package_imports_only_from_lower_rows(imports):
    between_packages = [(module, name) for module, name in imports if name[0] not in ("", module[0])]
    assert len(between_packages) > 1000
    upwards = [
        (".".join(module), ".".join(name))
        for module, name in between_packages
        if row_of(name[0]) <= row_of(module[0]) and row_of(name[0]) != SHARED
    ]
    assert upwards == []


def test_the_engine_knows_nothing_of_the_stages_that_it_runs(imports):
    of_the_engine = {name[:2] for module, name in imports if module[:2] == ("survey", "engine")}
    assert {name[1] for name in of_the_engine if name[0] == "survey"} == {"engine", "settings"}


def test_core_never_imports_qgis_gdal_or_pyproj(imports):
    assert not {name[1] for _, name in imports if name[0] == ""} & FORBIDDEN
