"""A forest with known trees, and a laser scanner flown over it."""
