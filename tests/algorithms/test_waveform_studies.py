"""The algorithms with which a researcher studies waveforms."""

import numpy as np
import pytest
from builders import real
from osgeo import gdal
from small_tables import column, write_csv

from fw_species.core import compute_features, decompose_waveforms, detect_stems, segment_crowns


def test_canopy_structure_writes_its_rasters(run, simulated, tmp_path):
    paths = {name: tmp_path / f"{name}.tif" for name in ("COVER", "PLANT_AREA", "UNDERSTOREY", "PROFILE")}
    results = run("canopystructure", INPUT=simulated[1], CELL_SIZE=10, **paths)
    cover, plant_area, _, profile = (gdal.Open(str(path)) for path in paths.values())
    assert cover.GetGeoTransform()[1] == 10
    assert profile.GetRasterBand(3).GetDescription() == "2 to 3 m" and profile.RasterCount > 25
    layers = np.maximum(profile.ReadAsArray(), 0)
    assert layers.sum(axis=0) - layers[0] / 2 == pytest.approx(np.maximum(plant_area.ReadAsArray(), 0), abs=1e-3)
    assert 0.5 < results["MEAN_COVER"] < 0.9 and 1.1 < results["REFLECTANCE_RATIO"] < 1.7


@pytest.fixture(scope="module")
def labelled(simulated, tmp_path_factory):
    folder = tmp_path_factory.mktemp("labelled")
    segment_crowns(simulated[1], folder / "trees.las")
    table = compute_features(folder / "trees.las").table
    truth = simulated[2].trees
    distance = np.linalg.norm(table.top[:, None, :2] - truth.xyz[:, :2], axis=2) + 99 * truth.understorey
    columns = {"species": truth.species[distance.argmin(axis=1)], "x": table.top[:, 0], "y": table.top[:, 1]}
    columns |= table.columns | {"bcs_mean": table.columns["int_mean"] / 1e5}
    return write_csv(folder / "labelled.csv", [dict(zip(columns, row)) for row in zip(*columns.values())])


@pytest.mark.parametrize(("preset", "sets"), [("", 4), ("reitberger", 10), ("litkey", 10), ("hollaus", 5)])
def test_a_papers_table_is_one_run(run, labelled, tmp_path, preset, sets):
    outputs = {"OUTPUT": tmp_path / "sets.gpkg", "REPORT": tmp_path / "sets.html"}
    results = run("comparefeatures", INPUT=labelled, SPECIES_FIELD="species", FEATURE_SETS=preset, REPEATS=1, **outputs)
    assert results["SET_COUNT"] == sets == len(column(outputs["OUTPUT"], "set"))
    assert results["ACCURACY"] > results["MAJORITY_RATE"] + 0.1 and "waveform features" in results["ANSWER"]
    assert results["ANSWER"] in outputs["REPORT"].read_text("utf-8")


def test_the_rules_are_fitted_to_labelled_trees(run, feedback, labelled, tmp_path):
    outputs = {"OUTPUT": tmp_path / "map.gpkg", "REPORT": tmp_path / "map.html"}
    run("classifyspecies", INPUT=labelled, METHOD=2, SPECIES_FIELD="species", **outputs)
    assert "The fitted thresholds are" in feedback.log and "larch" not in column(outputs["OUTPUT"], "species")
    assert "The features of the rules" in outputs["REPORT"].read_text("utf-8")


def test_d50_is_high_in_crowns_and_empty_in_the_open(run, simulated, tmp_path):
    skipped = dict.fromkeys(("CROWNS", "TOPS", "CHM"), "")
    run(
        "segmentcrowns",
        INPUT=simulated[1],
        METHOD=1,
        OUTPUT=tmp_path / "a.las",
        D50_RASTER=tmp_path / "a.tif",
        **skipped,
    )
    d50 = gdal.Open(str(tmp_path / "a.tif")).ReadAsArray()
    assert d50[-8, 7] < 0 and 0.6 < np.median(d50[d50 > 0]) < 0.95


def test_real_crowns_get_a_spread_free_of_noise_their_transmittance_and_trunks(tmp_path):
    decompose_waveforms(real("waveforms/derived/riegl_example4_unpacked.pls"), tmp_path / "echoes.las")
    segment_crowns(tmp_path / "echoes.las", tmp_path / "trees.las")
    columns = compute_features(tmp_path / "trees.las").table.columns
    assert np.nanmedian(columns["ew_spread"]) < 0.7 < 1.1 < np.nanmedian(columns["ew_sd"])
    passed = np.nanprod([1 - columns[f"stopped_{layer}"] for layer in range(1, 6)], axis=0)
    assert passed == pytest.approx(columns["transmittance"], abs=0.05) and 0.3 < np.median(passed) < 0.7
    stems = detect_stems(tmp_path / "trees.las").stems
    assert np.count_nonzero(stems.trunk_echoes) > 100 and np.median(stems.spread) < 0.2
