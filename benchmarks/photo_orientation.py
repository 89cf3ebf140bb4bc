"""The figures of docs/how-to/view-waveforms.md: errors of resection, and trunks selected on simulated photos."""

from __future__ import annotations

import sys
from pathlib import Path

import laspy
import numpy as np
from harness import ROOT, process, rows_of, run_parts

from fw_species.core.simulation.settings import FlightSettings, ForestSettings
from fw_species.core.simulation.simulate import simulate_forest
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.tools.photos.camera import Lens
from fw_species.core.tools.photos.resection import resect

sys.path.append(str(ROOT / "tests"))
from photos import KnownCamera, facing_tree, outline_around, photograph_stems, write_control

SIZE, TRIALS = (3008, 2000), 100


def resection(_: Path) -> None:
    """Control points 8 to 35 m away, with errors of 2 pixels on the photo and 0.1 m on the map."""
    for count, find_focal, label_noise in ((4, False, 0), (6, True, 0), (10, True, 0), (10, False, 0), (10, True, 1)):
        rng, errors, right = np.random.default_rng(1), [], 0
        for _trial in range(TRIALS):
            angles = rng.uniform(0, 360), rng.uniform(-10, 40), rng.normal(0, 5)
            known = KnownCamera(np.array([500_000.0, 5_400_000, 500]), *angles, rng.uniform(1800, 4500), SIZE)
            xyz, pixels = known.scatter(count, rng)
            pixels[:label_noise] += 300
            lens = Lens(SIZE, 3008.0 if find_focal else known.focal, (1504, 1000))
            fit = resect(xyz + rng.normal(0, 0.1, xyz.shape), pixels + rng.normal(0, 2, pixels.shape), lens, find_focal)
            camera, (others, true_pixels) = fit.camera, known.scatter(200, rng)
            local = camera.local(others)
            missed = np.hypot(*(camera.lens.pixels(local[:, :2] / local[:, 2:]) - true_pixels).T)
            turn = np.degrees(np.arccos(min((np.trace(camera.rotation @ known.axes.T) - 1) / 2, 1)))
            moved = np.linalg.norm(camera.position - known.position)
            errors.append((moved, turn, np.sqrt(np.mean((missed * local[:, 2] / known.focal) ** 2))))
            right += fit.used.tolist() == [False] * label_noise + [True] * (count - label_noise)
        usual, worse = np.quantile(errors, [0.5, 0.95], axis=0).round(2)
        print(f"{count} points, focal {'found' if find_focal else 'known'}, {label_noise} wrong: position (m), angle")
        print(f"  (degrees) and other points (m) {usual}, 95 % {worse}; {right} of {TRIALS} kept the right points")


def trunks(folder: Path) -> None:
    """Ten canopy trees, each on two photos at a right angle that ten such control points orient."""
    truth = simulate_forest(folder / "waves.las", ForestSettings(seed=5, size=70), FlightSettings(pulse_density=20))
    decompose_waveforms(folder / "waves.las", folder / "echoes.las")
    trees, rng, echoes = truth.trees, np.random.default_rng(2), laspy.read(folder / "echoes.las").xyz
    central = np.argsort(np.linalg.norm(trees.xyz - trees.xyz.mean(axis=0), axis=1) + 99 * trees.understorey)
    found, wanted, off, furthest = 0, 0, [], []
    for tree in central[:10]:
        given = {"INPUT": folder / "echoes.las", "OUTPUT": folder / "out.jpg", "SELECTED": folder / "selected.csv"}
        for ending, heading in (("", 36.0 * tree), ("_2", 36.0 * tree + 90)):
            camera, photo = facing_tree(truth, tree, heading), folder / f"photo{ending}.png"
            xyz, pixels = camera.scatter(10, rng)
            noisy = xyz + rng.normal(0, 0.1, xyz.shape), pixels + rng.normal(0, 0.6, pixels.shape)
            given[f"PHOTO{ending}"] = photo
            given[f"OUTLINE{ending}"] = outline_around(photograph_stems(photo, camera, trees, tree), 14)
            given[f"CONTROL_POINTS{ending}"] = write_control(folder / f"control{ending}.csv", *noisy)
        process("projectontophoto", **given)
        selected = np.array([[float(row[axis]) for axis in "xyz"] for row in rows_of(folder / "selected.csv")])
        local = echoes - trees.xyz[tree]
        on_stem = echoes[
            (np.hypot(*local[:, :2].T) < 0.25) & (local[:, 2] > 2) & (local[:, 2] < 0.9 * trees.height[tree])
        ]
        found += (np.abs(on_stem[:, None] - selected).max(axis=2).min(axis=1) < 0.002).sum()
        wanted += len(on_stem)
        off.append(np.hypot(*(np.median(selected, axis=0) - trees.xyz[tree])[:2]))
        furthest.append(np.hypot(*(selected - trees.xyz[tree])[:, :2].T).max())
    print(f"{found} of the {wanted} echoes within 0.25 m of a stem are selected, none beyond {max(furthest):.2f} m")
    print(f"Their median lies {np.median(off):.2f} m from the stem, at worst {max(off):.2f} m")


if __name__ == "__main__":
    run_parts(resection, trunks)
