"""A survey of files to tiles of points on one lattice, and results back to files."""
