"""Every feature's name, unit and meaning. Field aliases and the docs come from here."""

from __future__ import annotations

from dataclasses import dataclass

LAYERS = range(1, 11)
"""Tenths of the tree's height, from the ground up."""
PERCENTILES = range(10, 101, 10)


@dataclass(frozen=True)
class Feature:
    name: str
    unit: str
    meaning: str

    @property
    def label(self) -> str:
        return f"{self.meaning} ({self.unit})" if self.unit else self.meaning


FEATURES = (
    Feature("height", "m", "Tree height"),
    Feature("crown_base", "m", "Crown base height"),
    Feature("parab_a", "1/m", "Paraboloid curvature, east to west"),
    Feature("parab_b", "1/m", "Paraboloid curvature, north to south"),
    *(Feature(f"radius_{layer}", "m", f"Mean radius in layer {layer}") for layer in LAYERS),
    *(Feature(f"h_p{percent}", "m", f"Height percentile {percent}") for percent in PERCENTILES),
    *(Feature(f"density_{layer}", "", f"Share of points in layer {layer}") for layer in LAYERS),
    *(Feature(f"int_{layer}", "", f"Mean intensity in layer {layer}") for layer in LAYERS),
    Feature("int_mean", "", "Mean intensity"),
)
