"""All methods of segmentation on real and simulated plots."""

from __future__ import annotations

import itertools
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import laspy
import numpy as np
from harness import CHABLAIS, CHABLAIS_STEMS, FOREST, SHARED, process, rows_of, run_parts, shared_script
from osgeo import ogr
from reference_plots import f1_figures, reference_plots, thinned
from scipy.optimize import linear_sum_assignment

from fw_species.core.arrays import groups_of
from fw_species.core.crowns.canopy import cell_for
from fw_species.core.crowns.segment import segment_tile
from fw_species.core.crowns.settings import SegmentationMethod, SegmentationSettings
from fw_species.core.model.model_file import load_model, save_model
from fw_species.core.simulation.settings import FlightSettings, ForestSettings
from fw_species.core.simulation.simulate import simulate_forest
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.survey.heights import normalize_heights
from fw_species.core.survey.segment import segment_crowns

sys.dont_write_bytecode = True
sys.path.append(str(SHARED / "bench"))
import score_trees  # noqa: E402

# No constant was chosen on these seeds.
SIMULATED = {
    "mixed, 10 pulses": (ForestSettings(seed=101), FlightSettings()),
    "mixed, 3 pulses": (ForestSettings(seed=102), FlightSettings(pulse_density=3)),
    "dense conifers, 35 degrees": (
        ForestSettings(seed=103, size=50, species=("spruce", "pine"), trees_per_hectare=1200, mean_height=15, slope=35),
        FlightSettings(),
    ),
    "old broadleaves": (
        ForestSettings(seed=104, species=("beech", "birch"), trees_per_hectare=200, mean_height=28),
        FlightSettings(),
    ),
    "mixed, leaf-off": (ForestSettings(seed=105, leaf_on=False), FlightSettings(pulse_density=20)),
    "drone, 500 pulses": (
        ForestSettings(seed=107, size=40),
        FlightSettings(pulse_density=500, flying_height=100, beam_divergence=1),
    ),
}


@dataclass(frozen=True)
class Plot:
    name: str
    cloud: Path
    labelled: Path | None

    def score(self, segmented: Path) -> dict[str, float]:
        if not self.labelled:
            return shared_script("score_trees.py", "stems", segmented, CHABLAIS_STEMS)
        cloud, true = laspy.read(segmented), np.asarray(laspy.read(self.labelled).itc_ref).astype(int)
        found, height = np.asarray(cloud.tree_id), np.asarray(cloud.HeightAboveGround)
        tops = np.zeros(true.max() + 1)
        np.maximum.at(tops, true, height)
        is_lower = tops < 0.5 * np.percentile(tops[np.unique(true)[1:]], 95)
        return score_trees.score_points(found, true, height) | {
            "recall_lower": _recall_of(is_lower, found, true, height)
        }


def _recall_of(wanted: np.ndarray, found: np.ndarray, true: np.ndarray, height: np.ndarray) -> float:
    """As the scorer counts it, for some of the true trees; NaN if there are none."""
    kept = (true > 0) & (height >= 2)
    found, true, hits = found[kept], true[kept], []
    for tree, rows in groups_of(true):
        if wanted[tree] and len(rows) >= 10:
            shared = np.bincount(found[rows], minlength=found.max() + 1)
            hits.append((shared / (len(rows) + np.bincount(found) - shared))[1:].max() > 0.5)
    return round(float(np.mean(hits)), 2) if hits else np.nan


def real_plots(folder: Path) -> Iterator[Plot]:
    for path in sorted((FOREST / "canada_als/plots").glob("*.laz")):
        las = laspy.read(path)
        las.remove_extra_dims(["itc_ref", "VegCls"])
        las.write(folder / path.name)
        yield Plot(path.name.split("_")[0], folder / path.name, path)
    yield Plot("chablais3", CHABLAIS, None)


def real(folder: Path) -> None:
    plots = list(real_plots(folder))
    for method in SegmentationMethod:
        scores = []
        for plot in plots:
            process("segmentcrowns", INPUT=plot.cloud, METHOD=method.value, OUTPUT=folder / "out.las")
            scores.append(plot.score(folder / "out.las"))
            print(f"method {method.value} {plot.name:10}", scores[-1], flush=True)
        means = {name: round(np.mean([score[name] for score in scores[:-1]]), 3) for name in ("f1", "mean_iou")}
        print(f"method {method.value} canada_als mean", means)


def sites(folder: Path) -> None:
    """On the plots that the network learned from, and thinned. fit_crown_network.py scores it with sites left out."""
    plots, rng = reference_plots(folder), np.random.default_rng(0)
    cases = [(method, 0.0) for method in SegmentationMethod]
    cases += itertools.product((SegmentationMethod.BEST, SegmentationMethod.REFINED_CANOPY_MODEL), (0.7, 1.0, 1.4))
    for method, spacing in cases:
        own = [thinned(plot, spacing, rng) for plot in plots] if spacing else plots
        settings = SegmentationSettings(method)
        counts = [
            one.count_matches(segment_tile(one.points, cell_for(one.spacing), one.spacing, settings)) for one in own
        ]
        print(f"method {method.value}, spacing {spacing or 'as flown'}", f1_figures(own, np.array(counts)), flush=True)


def older_model(folder: Path) -> None:
    """What a model of 0.2.0's trees loses on new plots if it is given the default's, as single steps may do."""
    source, model = FOREST / "quatre_montagnes", folder / "model.fwmodel"
    stems = rows_of(source / "stems.csv")
    clusters = sorted({stem["cluster"] for stem in stems})
    halves = []
    for half in (0, 1):
        own, plots = [stem for stem in stems if stem["cluster"] in clusters[half::2]], folder / f"half_{half}"
        plots.mkdir()
        for name in {stem["plot"] for stem in own}:
            shutil.copy(source / "plots" / f"{name}.laz", plots)
        table = plots.with_suffix(".csv")
        table.write_text("\n".join(",".join(row) for row in [own[0].keys(), *(stem.values() for stem in own)]))
        halves.append({"INPUT": plots, "REFERENCE": table, "SPECIES_FIELD": "species", "CRS": "EPSG:2154"})
    for known, new in (halves, halves[::-1]):
        # A model that states the old rule makes Map species write a table of such trees, with their field species.
        table = folder / "trees.gpkg"
        process("mapspecies", **known, MODEL=SHARED / "released/0.2.0/quatre_montagnes.fwmodel", OUTPUT=table)
        process("trainclassifier", INPUT=table, SPECIES_FIELD="ref_species", MODEL=model)
        trained = load_model(model)
        for rule in (trained.crown_rule, "centres"):
            save_model(replace(trained, crown_rule=rule), model)
            results = process("mapspecies", **new, MODEL=model, OUTPUT=folder / "map.gpkg").results
            print(f"{new['INPUT'].name}, {rule}: {results['ACCURACY']:.3f} on {results['MATCHED_COUNT']}", flush=True)


def florida(folder: Path) -> None:
    """Boxes around our trees against the drawn ones, matched one to one at an IoU over 0.4."""
    source = ogr.Open(str(FOREST / "idtrees2020/crowns/train_OSBS.shp"))
    drawn = np.array([feature.GetGeometryRef().GetEnvelope() for feature in source.GetLayer()])[:, [0, 2, 1, 3]]
    for method in SegmentationMethod:
        counts = np.zeros(3)
        for path in sorted((FOREST / "idtrees2020/plots").glob("OSBS_*.laz")):
            outlines = segment_crowns(path, folder / "out.las", SegmentationSettings(method)).outlines
            found = np.array(
                [
                    np.r_[outlines.xy[rows].min(axis=0), outlines.xy[rows].max(axis=0)]
                    for _, rows in groups_of(outlines.tree)
                ]
            ).reshape(-1, 4)
            header, centre = laspy.read(path).header, (drawn[:, :2] + drawn[:, 2:]) / 2
            true = drawn[((centre > header.mins[:2]) & (centre < header.maxs[:2])).all(axis=1)]
            shared = np.maximum(
                np.minimum(true[:, None, 2:], found[:, 2:]) - np.maximum(true[:, None, :2], found[:, :2]), 0
            ).prod(axis=2)
            true_area, found_area = ((boxes[:, 2:] - boxes[:, :2]).prod(axis=1) for boxes in (true, found))
            iou = shared / (true_area[:, None] + found_area - shared)
            counts += len(true), len(found), (iou[linear_sum_assignment(-iou)] > 0.4).sum()
        print(f"method {method.value} Florida boxes", score_trees.summary(*counts))


def simulated(folder: Path) -> None:
    for name, (forest, flight) in SIMULATED.items():
        trees = simulate_forest(folder / "waves.las", forest, flight).trees
        decompose_waveforms(folder / "waves.las", folder / "echoes.las")
        for method in SegmentationMethod:
            segment_crowns(folder / "echoes.las", folder / "out.las", SegmentationSettings(method))
            score = score_trees.score_stems(
                score_trees.tree_tops(laspy.read(folder / "out.las")), np.c_[trees.xyz[:, :2], trees.height]
            )
            print(f"method {method.value} simulated {name}", score, flush=True)


def terrain(folder: Path) -> None:
    las = laspy.read(CHABLAIS)
    las.classification[:] = 0
    las.write(folder / "bare.las")
    own, found = (normalize_heights(source, folder / "out.las").terrain for source in (CHABLAIS, folder / "bare.las"))
    difference = np.concatenate([(first.values - second.values).ravel() for first, second in zip(own, found)])
    print(f"Chablais 3 terrain without classes: {np.sqrt(np.mean(difference**2)):.3f} m RMSE")


if __name__ == "__main__":
    run_parts(real, sites, older_model, terrain, florida, simulated)
