"""What the feature groups are worth on trees that the classifier has not seen, and what they cost."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from harness import CHABLAIS, CHABLAIS_STEMS, FOREST, laspy_seconds, process, rows_of, run_parts, shared_script
from scipy.spatial import cKDTree
from sklearn.ensemble import RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from fw_species.core.features.catalogue import describe
from fw_species.core.features.settings import FeatureGroup
from fw_species.core.simulation.settings import FlightSettings, ForestSettings
from fw_species.core.simulation.simulate import simulate_forest
from fw_species.core.survey.calibrate import calibrate_intensity
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.survey.segment import segment_crowns

CLASSIFIERS = {
    "forest": RandomForestClassifier(300, random_state=0, n_jobs=-1),
    "logistic": LogisticRegression(C=0.05, max_iter=2000),
}
SELECTIONS = {
    "reitberger2006": lambda feature: FeatureGroup.REITBERGER2006 in feature.sources,
    "five papers": lambda feature: feature.sources[0] < FeatureGroup.FURTHER,
    "all": lambda feature: True,
}


@dataclass(frozen=True)
class Labelled:
    name: str
    trees: list[dict[str, str]]
    species: list[str]
    held_out_by: list[object]

    def score(self, selections: dict) -> None:
        species = np.array(self.species)
        majority = np.unique(species, return_counts=True)[1].max() / len(species)
        print(f"{self.name}: {len(species)} trees, majority {majority:.2f}")
        features = [feature for feature in map(describe, self.trees[0]) if feature and feature.predictor]
        groups = np.unique([str(group) for group in self.held_out_by], return_inverse=True)[1]
        for title, wanted in selections.items():
            names = [feature.name for feature in features if wanted(feature)]
            values = np.array([[float(tree[name] or "nan") for name in names] for tree in self.trees])
            scores = []
            for name, classifier in CLASSIFIERS.items():
                model = make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler(), classifier)
                predicted = cross_val_predict(model, values, species, groups=groups, cv=GroupKFold(5))
                scores.append(f"{name} {np.mean(predicted == species):.2f}")
            print(f"  {title} ({len(names)}): {', '.join(scores)}", flush=True)


def measured(folder: Path, **parameters: object) -> list[dict[str, str]]:
    process("computefeatures", OUTPUT=folder / "features.csv", **parameters)
    return rows_of(folder / "features.csv")


def segmented(folder: Path, source: Path) -> tuple[Path, np.ndarray]:
    calibrate_intensity(source, folder / "calibrated.las")
    trees = segment_crowns(folder / "calibrated.las", folder / "segmented.las").trees
    return folder / "segmented.las", np.c_[trees.top[:, :2], trees.height]


def matched(name: str, trees: list, tops: np.ndarray, stems: np.ndarray, species: np.ndarray, block: int) -> Labelled:
    """By the nearest stem within 2 m, with heights counting half. Square blocks are held out."""
    distance, stem = cKDTree(stems * [1, 1, 0.5]).query(tops * [1, 1, 0.5])
    rows = np.flatnonzero(distance < 2)
    return Labelled(name, [trees[row] for row in rows], list(species[stem[rows]]), list(tops[rows, :2] // block))


def real_sets(folder: Path) -> Iterator[Labelled]:
    stems = {row["tree_id"]: row for row in rows_of(FOREST / "olympic/stems.csv")}
    trees = measured(folder, INPUT=FOREST / "olympic")
    yield Labelled("olympic", trees, *([stems[tree["tree_id"]][key] for tree in trees] for key in ("species", "plot")))

    cloud, tops = segmented(folder, CHABLAIS)
    rows = rows_of(CHABLAIS_STEMS)
    places, species = np.array([[float(row[key]) for key in "xyh"] for row in rows]), np.array([r["s"] for r in rows])
    yield matched("chablais3", measured(folder, INPUT=cloud), tops, places, species, 15)

    data = FOREST / "idtrees2020"
    taxon = {row["indvdID"]: row["taxonID"] for row in rows_of(data / "field/train_data.csv")}
    plot = {row["indvdID"]: row["rsFile"] for row in rows_of(data / "field/itc_rsFile.csv")}
    for site in ("OSBS", "MLBS"):
        (folder / site).mkdir()
        for path in (data / "plots").glob(f"{site}_*.laz"):
            (folder / site / path.name).symlink_to(path)
        boxes = measured(folder, INPUT=folder / site, CROWNS=data / f"crowns/train_{site}.shp", CRS="EPSG:32617")
        known = {box["indvdID"]: box for box in boxes if box["height"] and box["indvdID"] in taxon.keys() & plot.keys()}
        yield Labelled(f"idtrees2020 {site}", list(known.values()), *(list(map(by.get, known)) for by in (taxon, plot)))


def real(folder: Path) -> None:
    for labelled in real_sets(folder):
        labelled.score(SELECTIONS)


def point_speed(folder: Path) -> None:
    shared_script("large.py", "cloud", folder / "cloud.laz")
    process("segmentcrowns", INPUT=folder / "cloud.laz", OUTPUT=folder / "segmented.laz")
    for _ in range(3):
        base = laspy_seconds(folder / "cloud.laz")
        run = process("computefeatures", INPUT=folder / "segmented.laz", OUTPUT=folder / "features.gpkg")
        size = "{FEATURE_COUNT} features of {TREE_COUNT:,} trees".format(**run.results)
        print(f"{size}: {run.seconds:.1f} s, {run.seconds / base:.1f} x laspy, {run.megabytes:.0f} MB")


def waveform_speed(folder: Path) -> None:
    waves, output = folder / "waves.las", folder / "features.gpkg"
    pulses = simulate_forest(waves, ForestSettings(seed=101, size=200), FlightSettings(pulse_density=15)).pulses
    decompose_waveforms(waves, folder / "echoes.las")
    cloud = segmented(folder, folder / "echoes.las")[0]
    for _ in range(3):
        base = process("decomposewaveforms", INPUT=waves, OUTPUT=folder / "echoes.las").seconds
        alone = process("computefeatures", INPUT=cloud, WAVEFORMS=waves, GROUPS=4, OUTPUT=output).seconds
        print(f"{pulses:,} pulses: korpela2023 takes {alone:.1f} s, {alone / base:.2f} x the decomposition")


if __name__ == "__main__":
    run_parts(real, point_speed, waveform_speed)
