"""The results of `core` to layers, tables and rasters."""
