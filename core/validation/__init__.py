"""Folds for cross-validation, and the accuracy that they give."""
