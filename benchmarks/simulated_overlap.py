"""How far the simulated species differ and overlap, beside tables 3 and 5 of Korpela et al. (2023).

As there: upper-canopy trees, the top 40 % of each, means and deviations of per-pulse attributes, and QDA.
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import laspy
import numpy as np
from scipy.spatial import cKDTree
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import scale

from fw_species.core.arrays import group_mean
from fw_species.core.simulation.settings import SPECIES_NAMES, FlightSettings, ForestSettings
from fw_species.core.simulation.simulate import simulate_forest
from fw_species.core.survey.decompose import decompose_waveforms

PAPER_ENERGY = {
    1064: {"pine": 100, "spruce": 120, "birch": 136, "larch": 135, "dead spruce": 86},
    1550: {"pine": 100, "spruce": 95, "birch": 105, "larch": 115, "dead spruce": 146},
}
PULSE_WIDTH = {1064: 7.8, 1550: 4.5}
CLASS_SETS = {
    "all six (paper's six or seven: 0.74 to 0.82, both 0.83 to 0.90)": SPECIES_NAMES,
    "pine, spruce, birch, dead (paper: 0.87 to 0.88, both 0.91 to 0.93)": ("pine", "spruce", "birch", "dead spruce"),
}


def crown_attributes(folder: Path, forest: ForestSettings, wavelength: int) -> tuple[np.ndarray, np.ndarray]:
    """Each canopy tree's species and ten features, of which the first is mean crown energy."""
    flight = FlightSettings(wavelength=wavelength, pulse_width=PULSE_WIDTH[wavelength])
    trees = simulate_forest(folder / "waves.las", forest, flight).trees
    decompose_waveforms(folder / "waves.las", folder / "echoes.las")
    echoes = laspy.read(folder / "echoes.las")
    canopy = np.flatnonzero(~trees.understorey)
    distance, nearest = cKDTree(trees.xyz[canopy, :2]).query(echoes.xyz[:, :2])
    tree = canopy[nearest]
    inside = (distance < trees.crown_radius[tree]) & (echoes.z - trees.xyz[tree, 2] > 0.6 * trees.height[tree])
    _, first, pulse = np.unique(echoes.gps_time[inside], return_index=True, return_inverse=True)
    energy, width, amplitude = (np.asarray(echoes[f"echo_{name}"])[inside] for name in ("energy", "width", "amplitude"))
    per_pulse = np.bincount(pulse, energy), np.bincount(pulse), energy[first], width[first], amplitude[first]
    owner, columns = nearest[inside][first], []
    for values in per_pulse:
        mean = group_mean(owner, values, len(canopy))
        columns += [mean, np.sqrt(group_mean(owner, (values - mean[owner]) ** 2, len(canopy)))]
    return trees.species[canopy], np.array(columns).T


def main(size: float = 200) -> None:
    features = {}
    with tempfile.TemporaryDirectory() as folder:
        for wavelength in PAPER_ENERGY:
            species, features[wavelength] = crown_attributes(Path(folder), ForestSettings(size=size), wavelength)
    for wavelength, paper in PAPER_ENERGY.items():
        energy = {name: np.nanmean(features[wavelength][species == name, 0]) for name in SPECIES_NAMES}
        cells = (
            f"{name} {100 * value / energy['pine']:.0f} ({paper.get(name, '-')})" for name, value in energy.items()
        )
        print(f"{wavelength} nm crown energy, simulated (paper):", ", ".join(cells))
    tables = {str(wavelength): table for wavelength, table in features.items()} | {
        "both": np.hstack(list(features.values()))
    }
    for title, names in CLASS_SETS.items():
        rows = np.isin(species, names) & np.isfinite(tables["both"]).all(axis=1)
        model = QuadraticDiscriminantAnalysis(reg_param=0.01)
        scores = (
            f"{name} {cross_val_score(model, scale(table[rows]), species[rows]).mean():.2f}"
            for name, table in tables.items()
        )
        print(f"Simulated accuracy, {rows.sum()} trees, {title}:", ", ".join(scores))


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
