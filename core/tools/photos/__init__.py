"""Echoes as a camera on the ground sees them (Litkey et al. 2007)."""
