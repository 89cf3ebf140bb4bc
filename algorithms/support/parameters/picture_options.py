"""What the algorithms that make pictures share."""

from __future__ import annotations

from importlib.util import find_spec

from ....core.errors import FwSpeciesError


def require_matplotlib() -> None:
    """It brings Pillow along, which reads the photos."""
    if find_spec("matplotlib") is None:
        raise FwSpeciesError("Pictures need the Python package matplotlib; install it and restart QGIS.")
