"""Learners, their transfer to other flights, and species without field data."""
