"""Whole files through a stage: the only place that knows about chunks, tiles and threads."""
