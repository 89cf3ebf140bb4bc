"""Layers, tables and coordinate systems to the arrays of `core`."""
