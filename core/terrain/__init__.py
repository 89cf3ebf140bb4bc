"""Noise, ground and heights above it."""
