"""Says which Python packages are missing, and how to install them into this QGIS."""

from __future__ import annotations

import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

_PACKAGE_OF_MODULE = {
    "scipy": "scipy",
    "sklearn": "scikit-learn",
    "threadpoolctl": "threadpoolctl",
    "laspy": "laspy",
    "lazrs": "lazrs",
}


def installation_advice() -> str:
    """Empty if nothing is missing."""
    missing = [package for module, package in _PACKAGE_OF_MODULE.items() if find_spec(module) is None]
    if not missing:
        return ""
    import numpy

    # GDAL's bindings break if pip replaces the numpy they were built with.
    packages = f"{' '.join(missing)} numpy=={numpy.__version__}"
    if sys.platform == "win32":
        where, command = "the OSGeo4W Shell", f"python -m pip install --user {packages}"
    else:
        # Inside QGIS, sys.executable is not its Python.
        beside_qgis = Path(sys.executable).parent / "bin" / "python3"
        python = (
            beside_qgis
            if sys.platform == "darwin" and beside_qgis.exists()
            else Path(sys.base_prefix, "bin", "python3")
        )
        managed = Path(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED").exists()
        where, command = (
            "a terminal",
            f'"{python}" -m pip install --user {"--break-system-packages " * managed}{packages}',
        )
    return f"FW Species needs {', '.join(missing)}; run this in {where} and restart QGIS: {command}"
