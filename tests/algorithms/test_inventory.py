import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from builders import CHABLAIS, real
from inventories import CENTRES, RADIUS, circle, layered_forest, rectangle
from qgis.core import NULL, QgsFeature, QgsGeometry, QgsPointXY, QgsProcessingException, QgsVectorLayer

from fw_species.core.inventory.sizes import estimate_sizes
from fw_species.core.model.model_file import load_model, save_model


def table(path, **columns):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*(np.asarray(values).tolist() for values in columns.values()))])
    return path


def stands_of(outlines):
    layer = QgsVectorLayer("Polygon?crs=EPSG:32633&field=stand:string", "stands", "memory")
    for name, rings in outlines.items():
        feature = QgsFeature(layer.fields())
        feature.setGeometry(QgsGeometry.fromPolygonXY([[QgsPointXY(*corner) for corner in rings[0].tolist()]]))
        feature.setAttributes([name])
        assert layer.dataProvider().addFeature(feature)
    return layer


@pytest.fixture(scope="module")
def forest():
    return layered_forest()


@pytest.fixture(scope="module")
def files(forest, tmp_path_factory):
    folder, crowns, stems = tmp_path_factory.mktemp("inventory"), forest.crowns, forest.reference()
    fir = np.full(len(crowns.xy), 0.8)
    species = {"species": ["fir"] * len(fir), "probability": fir, "p_fir": fir, "p_yew": 1 - fir}
    x, y = crowns.xy.T
    trees = table(folder / "trees.csv", x=x, y=y, height=crowns.height, crown_area=crowns.area, **species)
    x, y = stems.xy.T
    return trees, table(folder / "stems.csv", x=x, y=y, height=stems.height, dbh=stems.diameter, plot=stems.plot)


@pytest.fixture
def few(tmp_path):
    columns = {"x": [500_000, 500_005], "y": [5_000_000] * 2, "height": [25, 20], "crown_area": [30, 20]}
    return table(tmp_path / "few.csv", **columns, species=["fir", "oak"], dbh=[1, 2])


def test_stems_lead_to_stands_with_intervals_and_pages(run, feedback, forest, files, tmp_path):
    sized, page = tmp_path / "sized.gpkg", tmp_path / "stands.html"
    learned = run(
        "estimatesizes", INPUT=files[0], REFERENCE=files[1], MAX_SHIFT=0, OUTPUT=sized, REPORT=tmp_path / "a.html"
    )
    assert learned["DBH_RMSE"] < 4 and abs(learned["STEMS_BIAS"]) < 0.03 < learned["STEMS_RMSE"] < 0.15
    assert "Volume is by the built-in function" in feedback.log and "<img" in (tmp_path / "a.html").read_text("utf-8")
    stands = stands_of(
        {"<west>": rectangle(0, 0, 240, 480), "edge": rectangle(400, 0, 560, 99), "far": circle(CENTRES[0] - 999)}
    )
    summary = run("summarizestands", INPUT=sized, STANDS=stands, OUTPUT="memory:", REPORT=page)["OUTPUT"]
    west, edge, far = summary.getFeatures()
    true = np.sum(forest.xy[:, 0] < rectangle(0, 0, 240, 480)[0][:, 0].max()) / west["area_ha"]
    assert west["stems_ha"] == 400 < west["stems_low"] < true < west["stems_high"] < 1.25 * true
    assert west["g_ha_yew"] == pytest.approx(0.2 * west["basal_area_ha"], abs=0.01) and west["share_fir"] == 1
    assert edge["covered"] == pytest.approx(0.5, abs=0.02) and far["covered"] == 0 and far["volume_ha"] == NULL
    assert summary.fields().field("dbh_10_20").alias() == "Stems per ha of 10 to 20 cm, hidden stems included"
    text = page.read_text("utf-8")
    assert text.count('<section class="stand">') == 3 and "Stand &lt;west&gt;" in text and "covers only" in text
    assert "visible_trees_only" not in feedback.codes

    again = run("estimatesizes", INPUT=sized, OUTPUT="memory:")["OUTPUT"]
    rough = run("summarizestands", INPUT=again, STANDS=stands, OUTPUT="memory:", REPORT=page)["OUTPUT"].fields().names()
    assert (
        "seen_volume_ha" in rough and not {"volume_ha", "stems_low"} & set(rough) and "rough" in page.read_text("utf-8")
    )


def test_a_tally_of_plots_is_held_out_by_its_clusters(run, forest, files, tmp_path):
    tally = forest.tally()
    x, y = CENTRES[tally.plot].T
    columns = {"plot": tally.plot, "plot_x": x, "plot_y": y, "species": tally.species}
    plots = table(tmp_path / "tally.csv", **columns, dbh=tally.diameter)
    result = run("estimatesizes", INPUT=files[0], COMPOSITION=plots, PLOT_RADIUS=RADIUS, OUTPUT=tmp_path / "a.csv")
    assert result["STEMS_RMSE"] < 0.15 and "DBH_RMSE" not in result
    assert "27 plots 9 groups" in (tmp_path / "a.csv").read_text("utf-8")
    stands = stands_of({"a": circle(CENTRES[0])})
    (stand,) = run("summarizestands", INPUT=result["OUTPUT"], STANDS=stands, OUTPUT="memory:")["OUTPUT"].getFeatures()
    # The tally has only firs, whatever the crowns' probabilities say.
    assert stand["volume_low"] < stand["volume_ha"] == pytest.approx(stand["v_ha_fir"], abs=0.2)
    bare = table(tmp_path / "bare.csv", **columns)
    with pytest.raises(QgsProcessingException, match=r"bare\.csv has no diameters"):
        run("estimatesizes", INPUT=files[0], COMPOSITION=bare, PLOT_RADIUS=RADIUS, OUTPUT="memory:")


def test_a_model_carries_its_sizes_and_their_errors(run, feedback, forest, files, tmp_path):
    bare = min((Path(__file__).parents[1] / "core/stored_models").glob("*.fwmodel"))
    with pytest.raises(QgsProcessingException, match="has learned no sizes"):
        run("estimatesizes", INPUT=files[0], MODEL=bare, OUTPUT="memory:")
    learned = estimate_sizes(forest.crowns, composition=forest.tally())
    save_model(replace(load_model(bare), sizes=learned.model), tmp_path / "a.fwmodel")
    result = run("estimatesizes", INPUT=files[0], MODEL=tmp_path / "a.fwmodel", OUTPUT="memory:")
    tree = next(result["OUTPUT"].getFeatures())
    assert tree["stems"] == learned.columns["stems"][0] and tree["size_basis"].startswith("model")
    assert result["STEMS_RMSE"] == learned.model.stock[0].errors[0, 0] and "hold only for forest" in feedback.log


def test_volume_follows_the_users_expression(run, feedback, few):
    expression = "if(species = 'fir', 0.00004, NULL) * dbh^2 * height"
    fir, oak = run("estimatesizes", INPUT=few, VOLUME_EXPRESSION=expression, OUTPUT="memory:")["OUTPUT"].getFeatures()
    assert fir["volume"] == pytest.approx(0.00004 * fir["dbh"] ** 2 * 25, rel=0.01) and oak["volume"] == NULL
    assert fir["input_dbh"] == 1 and expression in feedback.log and "no number for 1 trees" in feedback.log


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"VOLUME_EXPRESSION": "dbh *"}, "cannot be read"),
        ({"VOLUME_EXPRESSION": "d * height"}, "uses d, but knows only"),
        ({"VOLUME_EXPRESSION": "dbh * 'thick'"}, "fails for a tree"),
        ({"VOLUME_EXPRESSION": "if(species = 'ash', dbh, NULL)"}, "the species are fir, oak"),
        ({"VOLUME_EXPRESSION": "dbh", "FORM_FACTOR": 0.4}, "leave one of them empty"),
        ({"TREE_HEIGHT_FIELD": "species"}, "few.csv has no tree heights"),
        ({"CROWN_AREA_FIELD": "species"}, "few.csv has no tree with both a crown area"),
    ],
)
def test_bad_input_is_refused(run, few, parameters, words):
    with pytest.raises(QgsProcessingException, match=words):
        run("estimatesizes", INPUT=few, OUTPUT="memory:", **parameters)


def test_a_foreign_dbh_gives_no_stock_and_a_corrected_species_wins(run, feedback, tmp_path):
    x, y = np.tile(CENTRES[0], (2, 1)).T
    probabilities = {"probability": [0.7, 0.7], "p_Abies sp_": [0.7, 0.7], "p_oak": [0.3, 0.3]}
    trees = table(tmp_path / "a.csv", x=x, y=y, species=["Abies sp.", "ash"], dbh=[0.3, 0.2], **probabilities)
    (stand,) = run(
        "summarizestands", INPUT=trees, STANDS=stands_of({"a": circle(CENTRES[0], RADIUS / 3)}), OUTPUT="memory:"
    )["OUTPUT"].getFeatures()
    shares = {name: value for name, value in stand.attributeMap().items() if name.startswith(("mix_", "seen_"))}
    assert shares == pytest.approx({"mix_Abies sp_": 0.35, "mix_oak": 0.15, "mix_ash": 0.5})
    assert "Run Estimate sizes" in feedback.log


def test_diameters_on_chablais(run, feedback, tmp_path):
    crowns, stems = tmp_path / "crowns.gpkg", real("forest/chablais3/tree_inventory_chablais3.csv")
    run("segmentcrowns", INPUT=real(CHABLAIS), OUTPUT=tmp_path / "a.las", CROWNS=crowns)
    result = run("estimatesizes", INPUT=crowns, REFERENCE=stems, OUTPUT="memory:")
    assert result["DBH_RMSE"] < 6 and "STEMS_RMSE" not in result and "too_few_plots" in feedback.codes
