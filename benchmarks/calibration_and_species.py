"""Strip adjustment, recovered reflectance, and how often the unsupervised labels are right."""

from __future__ import annotations

from pathlib import Path

import laspy
import numpy as np
from harness import CHABLAIS, CHABLAIS_STEMS, process, rows_of, run_parts
from scipy.spatial import cKDTree

from fw_species.core.simulation.settings import FlightSettings, ForestSettings
from fw_species.core.simulation.simulate import simulate_forest
from fw_species.core.simulation.species import SPECIES
from fw_species.core.survey.calibrate import calibrate_intensity
from fw_species.core.survey.chain import map_species
from fw_species.core.survey.decompose import decompose_waveforms


def strips(folder: Path) -> None:
    process("calibrateintensity", INPUT=CHABLAIS, OUTPUT=folder / "out.las")
    cloud = laspy.read(folder / "out.las")
    canopy = (cloud.return_number == 1) & (cloud.classification != 2)
    for name in ("intensity", "cal_intensity"):
        medians = [
            float(np.median(cloud[name][canopy & (cloud.point_source_id == line)]))
            for line in (24025, 24055, 25043, 25130)
        ]
        print(f"Chablais 3 {name}: {np.round(medians, 1)}, largest over smallest {max(medians) / min(medians):.2f}")


def reflectance(folder: Path) -> None:
    truth = simulate_forest(
        folder / "waves.las", ForestSettings(seed=101), FlightSettings(flying_height=500, second_height=1000)
    )
    decompose_waveforms(folder / "waves.las", folder / "echoes.las")
    known, other = truth.reference_areas
    calibrate_intensity(folder / "echoes.las", folder / "out.las", reference_areas=[known])
    cloud = laspy.read(folder / "out.las")
    for strip, height in ((1, 500), (2, 1000)):
        found = np.median(cloud.cal_reflectance[other.contains(cloud.xyz) & (cloud.point_source_id == strip)])
        print(f"Simulated reflectance from {height} m, without a trajectory: {found / other.reflectance - 1:+.1%}")


def labels(name: str, source: Path, stems: np.ndarray, conifer: np.ndarray) -> None:
    """Trees are matched to the nearest stem within 2 m, with heights counting half."""
    result = map_species(source)
    trees = result.segmentation.trees
    distance, stem = cKDTree(stems * [1, 1, 0.5]).query(np.c_[trees.top[:, :2], trees.height / 2])
    true, estimated = conifer[stem[distance < 2]], result.species.names[distance < 2] == "conifer"
    majority = max(true.mean(), 1 - true.mean())
    print(
        f"{name}: {np.mean(true == estimated):.0%} of {len(true)} right, "
        f"majority {majority:.0%}, supported: {result.species.supported}"
    )


def species(folder: Path) -> None:
    rows = rows_of(CHABLAIS_STEMS)
    stems = np.array([[float(row[name]) for name in "xyh"] for row in rows])
    labels("Chablais 3", CHABLAIS, stems, np.array([row["s"] in ("PIAB", "ABAL", "TABA") for row in rows]))
    for names in (("spruce", "beech"), ("pine", "birch"), tuple(SPECIES)):
        trees = simulate_forest(folder / "waves.las", ForestSettings(seed=101, size=100, species=names)).trees
        conifer = np.array([SPECIES[name].conifer for name in trees.species])
        labels(f"Simulated {', '.join(names)}", folder / "waves.las", np.c_[trees.xyz[:, :2], trees.height], conifer)


if __name__ == "__main__":
    run_parts(strips, reflectance, species)
