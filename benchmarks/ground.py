"""The ground filter against each delivery's own ground and on real waveforms, and trees under background noise."""

from __future__ import annotations

import runpy
from collections import defaultdict
from pathlib import Path

import laspy
import numpy as np
from harness import CHABLAIS, FOREST, SHARED, WAVEFORMS, run_parts

from fw_species.core.survey.chain import map_species
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.survey.heights import normalize_heights
from fw_species.core.survey.species_map import SpeciesMap
from fw_species.core.terrain.grid import lowest_in_cells
from fw_species.core.terrain.heights import is_normalised
from fw_species.core.waveforms.settings import DecompositionMethod, DecompositionSettings

SLANTS = (0, 15, 25)
RIEGL, RIEGL_GROUND = WAVEFORMS / "derived/riegl_example4_unpacked.pls", 347.4
NOISY_SETS = ("amazon", "neon_plots", "quatre_montagnes", "idtrees2020")
FALSE_ECHOES_PER_M3 = (0.002, 0.01, 0.05)
NOISE_HEIGHTS = (-30, 120)


def sets(folder: Path) -> None:
    """Normalised plots are raised by 300 m, since the filter would not run on them otherwise."""
    scorer = runpy.run_path(str(SHARED / "bench/score_ground.py"))
    blind, normalised = folder / "blind.las", folder / "out.las"
    for site in sorted(path for path in FOREST.iterdir() if path.is_dir()):
        errors = defaultdict(list)
        for path in sorted(site.rglob("*.laz")):
            cloud = laspy.read(path)
            is_ground = np.asarray(cloud.classification) == 2
            if np.count_nonzero(is_ground) < 10:
                continue
            if is_normalised(np.asarray(cloud.z), is_ground):
                cloud.z = cloud.z + 300
            cloud.write(folder / "plot.las")
            for slant in SLANTS:
                rows, truth = scorer["blind"](folder / "plot.las", blind, slant)
                normalize_heights(blind, normalised)
                errors[slant].append(scorer["errors"](normalised, rows, truth))
        for slant, plots in errors.items():
            rmse, far_off = scorer["summary"](plots)
            print(f"{site.name}, {len(plots)} plots, slant {slant}°: RMSE {rmse:.2f} m, {far_off:.1%} over 1 m off")


def riegl(folder: Path) -> None:
    for method in DecompositionMethod:
        decompose_waveforms(RIEGL, folder / "echoes.las", DecompositionSettings(method))
        normalize_heights(folder / "echoes.las", folder / "out.las")
        cloud = laspy.read(folder / "out.las")
        error = np.asarray(cloud.z) - cloud.HeightAboveGround - RIEGL_GROUND
        print(f"RIEGL, {method.name}: {np.mean(~(np.abs(error) <= 1.5)):.2%} of the echoes have ground over 1.5 m off")


def noise(folder: Path) -> None:
    """Each noisy map beside the map of the same plot without noise."""
    for path in (CHABLAIS, *(min((FOREST / name).rglob("*.laz")) for name in NOISY_SETS)):
        normalize_heights(path, folder / "heights.las")
        cloud = laspy.read(folder / "heights.las")
        cloud = cloud[np.asarray(cloud.classification) != 7]
        for has_class_2 in (True, False):
            sound = _map_with_noise(cloud, 0, has_class_2, folder)
            for per_m3 in FALSE_ECHOES_PER_M3:
                noisy = _map_with_noise(cloud, per_m3, has_class_2, folder)
                tallest = noisy.segmentation.trees.height.max() - sound.segmentation.trees.height.max()
                volume = _volume(noisy) / _volume(sound) - 1
                is_named = any("Background noise" in doubt for doubt in noisy.segmentation.notes.doubts)
                print(
                    f"{path.stem}, {'with' if has_class_2 else 'without'} class 2, {per_m3} per m³: "
                    f"tallest tree {tallest:+.1f} m, volume {volume:+.0%}{', unsupported for its noise' * is_named}"
                )


def _map_with_noise(cloud: laspy.LasData, per_m3: float, has_class_2: bool, folder: Path) -> SpeciesMap:
    xyz = cloud.xyz
    area = 4 * len(lowest_in_cells(xyz, 2.0))
    random = np.random.default_rng(1)
    beside = random.integers(len(xyz), size=round(per_m3 * area * np.ptp(NOISE_HEIGHTS)))
    false = xyz[beside] + random.normal(0, 0.2, (len(beside), 3))
    false[:, 2] += random.uniform(*NOISE_HEIGHTS, len(beside)) - cloud.HeightAboveGround[beside]
    is_ground = np.r_[np.asarray(cloud.classification) == 2, np.zeros(len(beside), bool)]
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.offsets = np.floor(xyz.min(axis=0))
    noisy = laspy.LasData(header)
    noisy.xyz = np.r_[xyz, false]
    noisy.classification = np.where(is_ground & has_class_2, 2, 1).astype(np.uint8)
    noisy.write(folder / "noisy.las")
    return map_species(folder / "noisy.las")


def _volume(result: SpeciesMap) -> float:
    return float(np.nansum(result.sizes.columns["volume"]))


if __name__ == "__main__":
    run_parts(sets, riegl, noise)
