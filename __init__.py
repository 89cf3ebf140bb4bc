"""FW Species: from airborne LiDAR to single trees with their species."""

from __future__ import annotations

from typing import Any


def classFactory(iface: Any) -> Any:
    # Imported here so that `fw_species.core` works without QGIS.
    from .fw_species_plugin.plugin import FwSpeciesPlugin

    return FwSpeciesPlugin(iface)
