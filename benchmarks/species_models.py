"""Trained species models through qgis_process: accuracy with plots held out, the trust in it, and speed."""

from __future__ import annotations

import time
from collections import Counter
from pathlib import Path

import laspy
import numpy as np
from harness import CHABLAIS, CHABLAIS_STEMS, FOREST, Finished, process, rows_of, run_parts
from labelled_trees import IDTREES, VERCORS, VERCORS_STEMS, idtrees_site, saved, shuffled
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import cross_val_score

from fw_species.core.features.catalogue import Need, describe
from fw_species.core.features.settings import FeatureGroup
from fw_species.core.species.settings import CLASSIFIER_TITLES, Classifier

SAPPHO = FOREST / "sappho_features/AllPlots_ModelMetrics.csv"
SAPPHO_METRICS = "*Elev*;*Int.*;*return*;*Canopy*;Profile*;*Last*"
RECIPES = {
    FeatureGroup.REITBERGER2006: [Classifier.GAUSSIAN_MIXTURE],
    FeatureGroup.LITKEY2007: [Classifier.NEAREST_NEIGHBOURS, Classifier.NEAREST_CENTRE],
    FeatureGroup.AMIRI2019: [Classifier.ELASTIC_NET],
    FeatureGroup.KORPELA2023: [Classifier.QDA_BY_F_TEST, Classifier.QDA_BY_GINI, Classifier.RANDOM_FOREST],
}


def show(title: str, run: Finished) -> None:
    figures = (
        "{ACCURACY:.3f} ({ACCURACY_LOW:.2f} to {ACCURACY_HIGH:.2f}), kappa {KAPPA:.2f}, "
        "class-averaged {MEAN_CLASS_ACCURACY:.2f}, majority {MAJORITY_RATE:.2f}"
    ).format(**run.results)
    print(f"{title}: {run.results.get('MATCHED_COUNT', run.results['TREE_COUNT'])} trees, {figures}", flush=True)


def train(table: Path, **parameters: object) -> Finished:
    usual = {"SPECIES_FIELD": "species", "MODEL": table.parent / "a.fwmodel", "REPEATS": 0}
    return process("trainclassifier", INPUT=table, **usual | parameters)


def olympic_trees(folder: Path, clouds: Path) -> list[dict[str, str]]:
    stems = {row["tree_id"]: row for row in rows_of(FOREST / "olympic/stems.csv")}
    process("computefeatures", INPUT=clouds, OUTPUT=folder / "features.csv")
    trees = rows_of(folder / "features.csv")
    return [tree | {key: stems[tree["tree_id"]][key] for key in ("species", "plot")} for tree in trees]


def olympic(folder: Path) -> None:
    trees, random = olympic_trees(folder, FOREST / "olympic"), np.random.default_rng(0)
    table = saved(folder / "olympic.csv", trees)
    for classifier, title in enumerate(CLASSIFIER_TITLES):
        run = train(table, GROUP_FIELD="plot", CLASSIFIER=classifier, VALIDATION=folder / "held_out.csv")
        show(f"olympic, {title}", run)
        held_out = sorted(rows_of(folder / "held_out.csv"), key=lambda row: float(row["probability"]))
        gap = [float(row["probability"]) - (row["species"] == row["ref_species"]) for row in held_out]
        print(f"  calibration error {np.mean([abs(part.mean()) for part in np.array_split(np.array(gap), 5)]):.3f}")
    for seed in range(5):
        table = saved(folder / "shuffled.csv", shuffled(trees, "species", seed))
        show("olympic, shuffled labels", train(table, GROUP_FIELD="plot"))
    for share in (0.02, 0.006):
        (folder / str(share)).mkdir()
        for path in sorted((FOREST / "olympic").glob("*.laz")):
            cloud = laspy.read(path)
            cloud[random.random(len(cloud.points)) < share].write(folder / str(share) / path.name)
        thinned = olympic_trees(folder, folder / str(share))
        points = np.mean([int(tree["points"]) for tree in thinned])
        show(f"olympic, {points:.0f} points a tree", train(saved(folder / "thin.csv", thinned), GROUP_FIELD="plot"))


def show_recall(trees: Path) -> None:
    """Of the five main species, and of the trees that are not of their plot's commonest."""
    rows = [row for row in rows_of(trees) if row["ref_species"] and row["held_out"]]
    true, found, plot = (np.array([row[name] for row in rows]) for name in ("ref_species", "held_out", "ref_plot"))
    recall = [np.mean(found[true == name] == name) for name in ("ABAL", "PIAB", "PISY", "FASY", "ACPS")]
    commonest = {name: Counter(true[plot == name]).most_common(1)[0][0] for name in set(plot)}
    is_minority = true != np.array([commonest[name] for name in plot])
    print(f"  mean recall {np.mean(recall):.2f}; of minority trees {np.mean((found == true)[is_minority]):.2f}")


def whole_chain(folder: Path) -> None:
    output = folder / "trees.gpkg"
    show("chablais3", process("mapspecies", INPUT=CHABLAIS, REFERENCE=CHABLAIS_STEMS, SPECIES_FIELD="s", OUTPUT=output))
    table = folder / "trees.csv"
    given = {"REFERENCE": VERCORS_STEMS, "LEAVE_OUT_FEATURES": True, "OUTPUT": table}
    show("quatre_montagnes", process("mapspecies", INPUT=VERCORS["INPUT"], CRS=VERCORS["CRS"], **given))
    show_recall(table)
    stems = shuffled(rows_of(VERCORS_STEMS), "species")
    run = process("mapspecies", **VERCORS, REFERENCE=saved(folder / "stems.csv", stems), OUTPUT=output)
    show("quatre_montagnes, shuffled labels", run)


def images(folder: Path) -> None:
    for site in ("OSBS", "MLBS"):
        cloud, boxes = idtrees_site(folder, site)
        given = {"INPUT": cloud, "REFERENCE": boxes, "CRS": "EPSG:32617", "OUTPUT": folder / "trees.gpkg"}
        show(f"idtrees2020 {site}", process("mapspecies", **given))
        for kind in ("photos", "hyperspectral"):
            show(f"  with {kind}", process("mapspecies", **given, IMAGES=IDTREES / kind))


def foreign_table(folder: Path) -> None:
    table = saved(folder / "sappho.csv", rows_of(SAPPHO))
    show("sappho_features", train(table, SPECIES_FIELD="Species", GROUP_FIELD="PlotID", FEATURES=SAPPHO_METRICS))


def simulated_features(folder: Path, name: str, second: bool = False, **survey: object) -> Path:
    """The true trees are in `name`_true.gpkg."""
    files = {}
    for suffix, sensor in {"": {}, "_2": {"WAVELENGTH": 1, "PULSE_WIDTH": 7.8}}.items():
        if second or not suffix:
            waves, cloud, areas = folder / f"waves{suffix}.las", folder / f"cloud{suffix}.las", folder / "areas.gpkg"
            truth = {"TREES": folder / f"{name}_true.gpkg", "REFERENCE_AREAS": areas}
            process("simulateforest", OUTPUT=waves, **truth | sensor | survey)
            process("decomposewaveforms", INPUT=waves, OUTPUT=folder / "echoes.las")
            surfaces = {"REFERENCE_AREAS": areas, "REFLECTANCE_FIELD": "reflectance"}
            process("calibrateintensity", INPUT=folder / "echoes.las", OUTPUT=cloud, **surfaces)
            files |= {f"INPUT{suffix}": cloud, f"WAVEFORMS{suffix}": waves}
    process("segmentcrowns", INPUT=files["INPUT"], OUTPUT=folder / "segmented.las")
    process("computefeatures", **files | {"INPUT": folder / "segmented.las"}, OUTPUT=folder / f"{name}.gpkg")
    return folder / f"{name}.gpkg"


def labelled(trees: Path, name: str) -> Path:
    output = trees.with_name("labelled.csv")
    process("matchreference", INPUT=trees, REFERENCE=trees.with_name(f"{name}_true.gpkg"), OUTPUT=output)
    return output


def simulated(folder: Path) -> None:
    table = labelled(simulated_features(folder, "six", second=True, SEED=101, SIZE=150), "six")
    features = [feature for feature in map(describe, rows_of(table)[0]) if feature and feature.predictor]

    def run(title: str, chosen: list, classifier: int = 0) -> None:
        show(f"simulated, {title}", train(table, CLASSIFIER=classifier, FEATURES=";".join(f.name for f in chosen)))

    first = [feature for feature in features if "1064" not in feature.name]
    run("points at 1550 nm", [feature for feature in first if feature.needs not in (Need.WAVEFORMS, Need.WIDTH)])
    run("with waveforms", first)
    run("with 1064 nm", features)
    for group, classifiers in RECIPES.items():
        sets = {"1550 nm": first} | ({"both": features} if group >= FeatureGroup.AMIRI2019 else {})
        for classifier in classifiers:
            for name, chosen in sets.items():
                own = [feature for feature in chosen if group in feature.sources]
                run(f"{CLASSIFIER_TITLES[classifier]}, {name}", own, int(classifier))

    # The scanner's own points, which the waveform file also holds, stand for a survey without waveforms.
    process("calibrateintensity", INPUT=folder / "waves.las", OUTPUT=folder / "plain.las")
    process("segmentcrowns", INPUT=folder / "plain.las", OUTPUT=folder / "segmented.las")
    process("computefeatures", INPUT=folder / "segmented.las", OUTPUT=folder / "plain.gpkg")
    show("simulated, the scanner's own points", train(labelled(folder / "plain.gpkg", "six")))


def fuzzy_rules(folder: Path) -> None:
    survey = {"SIZE": 100, "SPECIES": "0,2,4", "LEAF_ON": "false", "SHAPES_OVERLAP": "true"}
    table = labelled(simulated_features(folder, "a", SEED=102, **survey), "a")
    output = folder / "sets.csv"
    run = process("comparefeatures", INPUT=table, SPECIES_FIELD="species", FEATURE_SETS="hollaus", OUTPUT=output)
    for row in rows_of(output):
        print(f"simulated leaf-off, {row['set']}: {row['accuracy']}; majority {run.results['MAJORITY_RATE']:.2f}")


def other_surveys(folder: Path) -> None:
    model = train(labelled(simulated_features(folder, "a", SEED=104, SIZE=100), "a")).results["MODEL"]
    changes = {"same": {}, "leaf-off": {"LEAF_ON": "false"}, "half the density": {"PULSE_DENSITY": 5}}
    for title, change in changes.items():
        trees = simulated_features(folder, "b", SEED=105, SIZE=80, **change)
        found = process("classifyspecies", INPUT=trees, MODEL=model, OUTPUT=folder / "mapped.gpkg").results
        title = f"another simulated stand, {title}, {found['UNUSUAL_COUNT'] / found['TREE_COUNT']:.0%} unusual"
        accuracy = process("assessaccuracy", INPUT=labelled(folder / "mapped.gpkg", "b"))
        show(f"{title}, warned {not found['SUPPORTED']}", accuracy)


def speed(folder: Path) -> None:
    """Whole runs with a report, beside scikit-learn's random forest validated in five folds on the same table."""
    random = np.random.default_rng(0)
    for size, classifier in ((400, Classifier.BEST), (3600, Classifier.ELASTIC_NET), (3600, Classifier.BEST)):
        label, values = random.integers(0, 4, 500), random.normal(size=(500, size))
        values[:, :40] += random.normal(0, 0.4, (4, 40))[label]
        rows = [{"species": name, **{f"f{n}": x for n, x in enumerate(row)}} for name, row in zip(label, values)]
        start = time.perf_counter()
        cross_val_score(RandomForestClassifier(500, n_jobs=-1), values, label)
        peer = time.perf_counter() - start
        run = train(
            saved(folder / "wide.csv", rows), FEATURES="f*", CLASSIFIER=int(classifier), REPORT=folder / "a.html"
        )
        print(
            f"500 trees, {size} features, {classifier.name}: {run.seconds:.0f} s, {run.seconds / peer:.1f} x the forest"
        )


if __name__ == "__main__":
    run_parts(olympic, whole_chain, images, foreign_table, simulated, fuzzy_rules, other_surveys, speed)
