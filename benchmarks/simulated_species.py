"""The simulated species whose shapes overlap, beside the papers' measurements; and what waveforms add among them."""

from __future__ import annotations

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import run_parts
from scipy.spatial import cKDTree

from fw_species import core
from fw_species.core.simulation.settings import SPECIES_NAMES
from fw_species.core.simulation.species import OVERLAPPING_SPECIES

ATTRIBUTES = ("eCROWN", "pA", "FWHM", "lNEAS", "nCROWN", "nNEAS", "pDist", "EQ50", "eGND")
# Table 3 of Korpela et al. (2023), with pine at 100. Beech is the mean of aspen and alder.
KORPELA = {
    1550: {
        "spruce": (95, 102, 96, 88, 97, 93, 99, 106, 86),
        "beech": (97, 92, 106, 99, 112, 102, 110, 100, 74),
        "birch": (105, 99, 104, 106, 105, 103, 105, 100, 88),
        "larch": (115, 112, 105, 108, 103, 104, 99, 100, 86),
        "dead spruce": (146, 140, 98, 103, 100, 100, 101, 107, 114),
    },
    1064: {
        "spruce": (120, 124, 93, 100, 103, 100, 107, 103, 60),
        "beech": (153, 149, 100, 117, 107, 103, 118, 95, 42),
        "birch": (136, 128, 104, 114, 108, 106, 109, 100, 64),
        "larch": (135, 127, 104, 114, 106, 105, 102, 101, 65),
        "dead spruce": (86, 84, 94, 88, 117, 103, 108, 106, 136),
    },
}
FLIGHTS = {1550: core.FlightSettings(1550), 1064: core.FlightSettings(1064, beam_divergence=0.25, pulse_width=7.8)}
HOLLAUS = ("bcs_mean", "d50_ground", "ew_spread")


def fly(folder: Path, forest: core.ForestSettings, flight: core.FlightSettings) -> tuple[core.Simulation, Path, Path]:
    """The truth, the waveforms and their calibrated echoes."""
    waves, echoes = folder / f"waves_{flight.wavelength}.las", folder / f"echoes_{flight.wavelength}.las"
    truth = core.simulate_forest(waves, forest, flight)
    core.decompose_waveforms(waves, folder / "raw.las")
    core.calibrate_intensity(folder / "raw.las", echoes, reference_areas=truth.reference_areas)
    return truth, waves, echoes


def pure_stand(folder: Path, name: str, flight: core.FlightSettings, leaf_on: bool = True) -> dict[str, float]:
    """The medians of the features among its trees."""
    forest = core.ForestSettings(size=40, species=(name,), leaf_on=leaf_on, shapes_overlap=True)
    _, waves, echoes = fly(folder, forest, flight)
    core.segment_crowns(echoes, folder / "trees.las")
    settings = core.FeatureSettings((core.FeatureGroup.KORPELA2023, core.FeatureGroup.HOLLAUS2009))
    columns = core.compute_features(folder / "trees.las", settings, waveforms=waves).table.columns
    return {feature: float(np.nanmedian(values[columns["height"] > 15])) for feature, values in columns.items()}


def against_korpela(folder: Path) -> dict[int, dict[str, np.ndarray]]:
    """The simulated attributes over the paper's."""
    ratios: dict[int, dict[str, np.ndarray]] = {}
    for wavelength, paper in KORPELA.items():
        means = {}
        for name in SPECIES_NAMES:
            found = pure_stand(folder, name, FLIGHTS[wavelength])
            means[name] = np.array([found[f"m_{attribute}_{wavelength}"] for attribute in ATTRIBUTES])
        ratios[wavelength] = {name: 100 * means[name] / means["pine"] / paper[name] for name in paper}
    return ratios


def fit(folder: Path) -> None:
    """Crown energy sets the reflectance, the echoes' width the clumps, and the ground's energy the cover."""
    for _ in range(4):
        ratios = against_korpela(folder)
        for name in KORPELA[1550]:
            off = dict(zip(ATTRIBUTES, np.array([ratios[wavelength][name] for wavelength in KORPELA]).T))
            species = OVERLAPPING_SPECIES[name]
            brighter = np.r_[1 / off["eCROWN"], 1]
            softer = np.mean(off["FWHM"] * off["lNEAS"]) ** -2
            denser = np.mean(off["eGND"]) ** 0.4
            if species.foliage_cover:
                changes = {"foliage_cover": denser, "clump": softer, "foliage_reflectance": brighter}
            else:
                changes = {"wood_cover": denser, "twigs": softer, "bark_reflectance": brighter}
            values = {
                trait: np.round(np.multiply(getattr(species, trait), by), 3).tolist() for trait, by in changes.items()
            }
            OVERLAPPING_SPECIES[name] = replace(species, **values)
            print(name, values)


def measurements(folder: Path) -> None:
    ratios = against_korpela(folder)
    errors = np.abs(np.array([list(own.values()) for own in ratios.values()]) - 1)
    contrasts = np.abs(100 / np.array([list(own.values()) for own in KORPELA.values()]) - 1)
    for attribute, error, contrast in zip(ATTRIBUTES, errors.mean(axis=(0, 1)), contrasts.mean(axis=(0, 1))):
        print(f"{attribute}: {error:.0%} off the paper's, where species all like pine would be {contrast:.0%} off")
    for name in ("beech", "spruce", "larch"):
        found = pure_stand(folder, name, FLIGHTS[1550], leaf_on=False)
        print(f"{name} without leaves:", ", ".join(f"{feature} {found[feature]:.3g}" for feature in HOLLAUS))


def worth(folder: Path) -> None:
    forest = core.ForestSettings(size=150, shapes_overlap=True)
    (truth, waves, echoes), (_, second_waves, second_echoes) = (fly(folder, forest, one) for one in FLIGHTS.values())
    core.segment_crowns(echoes, folder / "trees.las")
    second = core.Sensor(second_echoes, second_waves)
    table = core.compute_features(folder / "trees.las", waveforms=waves, further_sensors=[second]).table
    canopy = np.flatnonzero(~truth.trees.understorey)
    distance, nearest = cKDTree(truth.trees.xyz[canopy, :2]).query(table.top[:, :2])
    is_matched = (distance < 1.5) & (np.abs(truth.trees.height[canopy[nearest]] - table.columns["height"]) < 3)
    species = np.where(is_matched, truth.trees.species[canopy[nearest]], "")
    of_first = {name: values for name, values in table.columns.items() if "1064" not in name}
    for title, columns, sets in (("1550 nm", of_first, "sources"), ("both", table.columns, "wavelengths")):
        comparison = core.compare_features(columns, species, core.ComparisonSettings(sets), xy=table.top)
        print(f"Simulated, {title}: {comparison.answer}")
        for one in comparison.sets:
            print(f"  {one.name}: {one.accuracy.summary}")


if __name__ == "__main__":
    run_parts(measurements, worth, *[fit] * ("fit" in sys.argv))
