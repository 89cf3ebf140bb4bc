"""Stems from trunk echoes against the truth of simulated stands, beside the trees' tops."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from harness import WAVEFORMS, run_parts
from scipy.spatial import cKDTree

from fw_species.core import ForestSettings, decompose_waveforms, detect_stems, segment_crowns, simulate_forest

# The constants were chosen on other seeds.
STANDS = {
    "mixed": ForestSettings(seed=41),
    "mixed, leaf-off": ForestSettings(seed=42, leaf_on=False),
    "conifers": ForestSettings(seed=43, species=("spruce", "pine")),
}


def simulated(folder: Path) -> None:
    for name, forest in STANDS.items():
        truth = simulate_forest(folder / "waves.las", forest).trees
        decompose_waveforms(folder / "waves.las", folder / "echoes.las")
        tops = segment_crowns(folder / "echoes.las", folder / "trees.las").trees.top[:, :2]
        stems = detect_stems(folder / "trees.las").stems
        canopy = truth.xyz[~truth.understorey, :2]
        for what, places in (("stems", np.c_[stems.x, stems.y]), ("tops", tops)):
            to_found = cKDTree(places).query(canopy)[0]
            to_true = cKDTree(truth.xyz[:, :2]).query(places)[0]
            print(
                f"{name}, simulated, {what}: {np.mean(to_found < 0.5):.0%} of the canopy trees have one within 0.5 m; "
                f"{np.mean(to_true < 0.5):.0%} of them are that near a stem, and the median "
                f"is {np.median(to_true):.2f} m off"
            )


def riegl(folder: Path) -> None:
    decompose_waveforms(WAVEFORMS / "derived/riegl_example4_unpacked.pls", folder / "echoes.las")
    stems = detect_stems(folder / "echoes.las").stems
    print(f"RIEGL: {len(stems.x)} stems, {np.count_nonzero(stems.trunk_echoes)} with trunk echoes")


if __name__ == "__main__":
    run_parts(simulated, riegl)
