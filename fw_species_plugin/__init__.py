"""What QGIS loads: the plugin, its provider and the shipped models."""
