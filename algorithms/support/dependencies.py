"""Says which Python packages are missing or too old, and how to install them into this QGIS."""

from __future__ import annotations

import os
import re
import sys
import sysconfig
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from ...core.machine import own_python

OLDEST_VERSIONS = {"scipy": "1.8", "scikit-learn": "1.1", "threadpoolctl": "3.1", "laspy": "2.5", "lazrs": "0.6"}

_MODULE_NAMES = {"scikit-learn": "sklearn"}
_CONDA_NAMES = {"lazrs": "lazrs-python"}


@dataclass(frozen=True)
class Remedy:
    """`place` is where to type the `command`."""

    packages: tuple[str, ...]
    place: str
    command: str

    def __str__(self) -> str:
        return f"FW Species needs {', '.join(self.packages)}; run this in {self.place} and restart QGIS: {self.command}"


def installation_advice() -> str:
    """Empty if nothing is missing."""
    return str(find_remedy() or "")


def find_remedy() -> Remedy | None:
    bounds = {package: _lack(package) for package in OLDEST_VERSIONS}
    needed = {package: bound for package, bound in bounds.items() if bound is not None}
    if not needed:
        return None
    import numpy

    in_conda = Path(sys.prefix, "conda-meta").is_dir()
    names = _CONDA_NAMES if in_conda else {}
    wanted = [f'"{names.get(name, name)}{bound}"' if bound else names.get(name, name) for name, bound in needed.items()]
    if in_conda:
        place = "the conda prompt" if sys.platform == "win32" else "a terminal"
        command = f'conda install --prefix "{sys.prefix}" -c conda-forge {" ".join(wanted)}'
    else:
        # GDAL's bindings break if pip replaces the numpy they were built with.
        place, command = _pip_command([*wanted, f"numpy=={numpy.__version__}"])
    return Remedy(tuple(name + bound for name, bound in needed.items()), place, command)


def _lack(package: str) -> str | None:
    """None if the package will do, empty if it is missing, and the bound on its version if it is too old."""
    if find_spec(_MODULE_NAMES.get(package, package)) is None:
        return ""
    try:
        version, oldest = _numbers(metadata.version(package) or ""), OLDEST_VERSIONS[package]
    except metadata.PackageNotFoundError:
        return None
    return f">={oldest}" if version and version < _numbers(oldest) else None


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def _pip_command(packages: Sequence[str]) -> tuple[str, str]:
    listed = " ".join(packages)
    if sys.platform == "win32":
        return "the OSGeo4W Shell", f"python -m pip install --user {listed}"
    application = os.environ.get("FLATPAK_ID")
    if application:
        # Only the Flatpak's development kit has pip.
        kit = f"flatpak install $(flatpak info --show-sdk {application})"
        return "a terminal", f"{kit}; flatpak run --devel --command=pip3 {application} install --user {listed}"
    if sys.prefix != sys.base_prefix:
        return "a terminal", f'"{Path(sys.prefix, "bin", "python3")}" -m pip install {listed}'
    managed = Path(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED").exists()
    get_pip = "sudo apt install python3-pip && " * (find_spec("pip") is None and Path("/etc/debian_version").exists())
    python = own_python() or Path(sys.base_prefix, "bin", "python3")
    return "a terminal", f'{get_pip}"{python}" -m pip install --user {"--break-system-packages " * managed}{listed}'
