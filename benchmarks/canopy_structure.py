"""Plant area and understorey density against the truth of simulated stands, from open to closed."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import laspy
import numpy as np
from harness import run_parts

from fw_species.core import CanopyStructure, ForestSettings, canopy_structure, simulate_forest
from fw_species.core.arrays import join_rows
from fw_species.core.simulation.simulate import ORIGIN, Simulation
from fw_species.core.simulation.tree import build_tree
from fw_species.core.terrain.light import GROUND_HEIGHT, PROJECTION, layer_thickness

SIZE, CELL, UNDERSTOREY = 60, 5, 5
# The trees' crowns reach beyond the plot, and the beams do not.
INNER = slice(1, -1)
STANDS = {"open": 100, "half closed": 300, "closed": 700}


def true_profile(truth: Simulation, forest: ForestSettings) -> np.ndarray:
    """The plant area in each cell and layer, for each m² of ground."""
    stand = replace(truth.trees, xyz=truth.trees.xyz - ORIGIN)
    plants = join_rows([build_tree(stand, tree, 0, forest) for tree in range(len(stand.height))])
    xyz = plants.xyz.astype(float)
    height = xyz[:, 2] + ORIGIN[2] - truth.ground_elevation(xyz[:, :2] + ORIGIN[:2])
    edges = np.arange(0, SIZE + 1, CELL)
    layers = np.r_[GROUND_HEIGHT, 1:60]
    silhouette = np.histogramdd((xyz[:, 1], xyz[:, 0], height), (edges, edges, layers), weights=plants.area)[0]
    return silhouette / PROJECTION / CELL**2


def mapped_profile(structure: CanopyStructure) -> np.ndarray:
    whole = np.zeros((SIZE // CELL + 20, SIZE // CELL + 20, 59))
    for tile in structure.profile:
        column, row = ((tile.grid.corner - ORIGIN[:2]) / CELL).round().astype(int) + 10
        rows, columns, layers = tile.values.shape
        whole[row : row + rows, column : column + columns, :layers] = tile.values * layer_thickness(layers)
    return whole[10:-10, 10:-10]


def without_correction(profile: np.ndarray) -> np.ndarray:
    """As if each layer had got the whole of every pulse."""
    optical_depth = PROJECTION * np.nan_to_num(profile)
    above = np.cumsum(optical_depth[..., ::-1], axis=-1)[..., ::-1] - optical_depth
    return -np.log(1 - np.exp(-above) * (1 - np.exp(-optical_depth))) / PROJECTION


def write_discrete_returns(waves: Path, path: Path) -> None:
    """The scanner's own points: of each pulse, the first three and the last."""
    cloud = laspy.convert(laspy.read(waves), point_format_id=6)
    number, count = np.array(cloud.return_number), np.array(cloud.number_of_returns)
    cloud.return_number, cloud.number_of_returns = np.minimum(number, 4), np.minimum(count, 4)
    cloud[(number < 4) | (number == count)].write(path)


def simulated(folder: Path) -> None:
    for seed, (name, trees) in enumerate(STANDS.items(), 1):
        forest = ForestSettings(seed, SIZE, trees, understorey_per_hectare=500)
        true = true_profile(simulate_forest(folder / "waves.las", forest), forest)[INNER, INNER]
        write_discrete_returns(folder / "waves.las", folder / "points.las")
        structure = canopy_structure(folder / "waves.las", CELL)
        from_waves = mapped_profile(structure)[INNER, INNER]
        profiles = {
            "waveforms": from_waves,
            "without the correction": without_correction(from_waves),
            "four returns": mapped_profile(canopy_structure(folder / "points.las", CELL))[INNER, INNER],
        }
        print(f"{name}, simulated: the ground is found {structure.ground_ratio} times as bright as the foliage")
        for what, layers in (("plant area index", slice(None)), ("of that, under 5 m", slice(UNDERSTOREY))):
            truth = true[..., layers].sum(axis=-1)
            errors = {how: np.nansum(profile[..., layers], axis=-1) - truth for how, profile in profiles.items()}
            texts = (f"{how} {np.sqrt(np.mean(error**2)):.2f} ({error.mean():+.2f})" for how, error in errors.items())
            print(f"  {what} {truth.mean():.2f}, RMSE (bias): {', '.join(texts)}")


if __name__ == "__main__":
    run_parts(simulated)
