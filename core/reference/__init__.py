"""Field reference: its stems and polygons, and the trees that they belong to."""
