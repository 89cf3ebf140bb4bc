import csv

import numpy as np
import pytest
from builders import CHABLAIS, EAST, NORTH, cone_forest, labelled_trees, real, write_cloud
from osgeo import ogr
from qgis.core import (
    NULL,
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsFeature,
    QgsGeometry,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildParameterSource,
    QgsProject,
    QgsVectorLayer,
)

from fw_species.fw_species_plugin.plugin import MODELS

TOPS = [(0, 0, 30), (10, 0, 25), (0, 10, 28), (10, 10, 12), (5, 5, 20)]
NAMES = ["Föhre", "fir", "Föhre", "fir"]
QDA, CENTRE = 5, 3


def layer_of(shape, fields, rows, crs="EPSG:32633"):
    """Rows start with their shape, as WKT in UTM 33."""
    layer = QgsVectorLayer(f"{shape}?crs={crs}&" + "&".join(f"field={field}" for field in fields), "a", "memory")
    transform = QgsCoordinateTransform(QgsCoordinateReferenceSystem("EPSG:32633"), layer.crs(), QgsProject.instance())
    for wkt, *values in rows:
        feature, geometry = QgsFeature(layer.fields()), QgsGeometry.fromWkt(wkt)
        geometry.transform(transform)
        feature.setGeometry(geometry)
        feature.setAttributes(values)
        assert layer.dataProvider().addFeature(feature)
    return layer


def point(x, y):
    return f"POINT({EAST + x} {NORTH + y})"


def box(x, y, half):
    return QgsGeometry.fromWkt(point(x, y)).buffer(half, 1).boundingBox().asWktPolygon()


def column(layer, name):
    return [row[name] for row in (QgsVectorLayer(layer) if isinstance(layer, str) else layer).getFeatures()]


def write_csv(path, columns):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values())])
    return path


@pytest.fixture
def trees(plugin):
    rows = [(point(x, y), number, height) for number, (x, y, height) in enumerate(TOPS, 1)]
    return layer_of("Point", ["tree_id:integer", "height:double"], rows)


@pytest.fixture
def labelled(tmp_path):
    features, species, plots = labelled_trees(120)
    named = {f"density_{number + 1}": features[f"f{number}"] for number in range(6)}
    giveaway = np.unique(species, return_inverse=True)[1]
    return write_csv(
        tmp_path / "a.csv", {"tree_id": giveaway, "dbh": giveaway, "species": species, "p": plots, **named}
    )


def stems_file(folder, kind):
    lines = [["Plot 1"], [], ["Rechtswert", "Hochwert", "Höhe (dm)", "Baumart"]]
    lines += [
        [EAST + x + 0.5, NORTH + y, 10 * h, name] for (x, y, h), name in zip(TOPS, ["Föhre", "fir", " föhre ", "fir"])
    ]
    if kind == "csv":
        text = "\r\n".join(";".join(str(cell).replace(".", ",") for cell in line) for line in lines)
        (folder / "a.csv").write_bytes(text.encode("cp1252"))
        return folder / "a.csv"
    book = ogr.GetDriverByName(kind.upper()).CreateDataSource(str(folder / f"a.{kind}"))
    sheet = book.CreateLayer("stems")
    for name in ("Plot 1", "Field2", "Field3", "Field4"):
        sheet.CreateField(ogr.FieldDefn(name))
    for line in lines[1:]:
        row = ogr.Feature(sheet.GetLayerDefn())
        for place, cell in enumerate(line):
            row.SetField(place, str(cell))
        sheet.CreateFeature(row)
    return folder / f"a.{kind}"


@pytest.mark.parametrize("kind", ["csv", "xlsx", "ods", "EPSG:4326", "EPSG:25832", "degrees", "polygons"])
def test_a_reference_matches_however_it_comes(run, trees, tmp_path, kind):
    rows = [
        (box(x, y, 2) if kind == "polygons" else point(x + 0.5, y), name, h) for (x, y, h), name in zip(TOPS, NAMES)
    ]
    if kind in ("csv", "xlsx", "ods"):
        reference = stems_file(tmp_path, kind)
    else:
        crs = kind if ":" in kind else "EPSG:4326"
        reference = layer_of(
            "Polygon" if kind == "polygons" else "Point", ["species:string", "height:double"], rows, crs
        )
    if kind == "degrees":
        east, north = zip(*(stem.geometry().asPoint() for stem in reference.getFeatures()))
        reference = write_csv(tmp_path / "a.txt", {"Lat": north, "Lon": east, "Species": NAMES})
    results = run("matchreference", INPUT=trees, REFERENCE=reference, OUTPUT="memory:", UNMATCHED="memory:")
    assert column(results["OUTPUT"], "species") == NAMES and column(results["OUTPUT"], "tree_id") == [1, 2, 3, 4]
    assert column(results["OUTPUT"], "ref_offset") == pytest.approx([0 if kind == "polygons" else 0.5] * 4, abs=0.02)
    assert (results["DETECTION_RATE"], results["FALSE_TREE_RATE"], results["LABEL_FIELD"]) == (1, 0.2, "species")
    assert column(results["UNMATCHED"], "row_or_id") == ["5"]


def test_field_measurements_never_take_the_name_of_a_feature_or_an_estimate(run, plugin):
    mapped = layer_of("Point", ["height:double", "species:string"], [(point(0, 0), 30, "fir")])
    fields = ["code:double", "height:double", "crown_base:double", "fid:integer"]
    reference = layer_of("Point", fields, [(point(0, 1), 10.0, 29, 12, 7)])
    results = run("matchreference", INPUT=mapped, REFERENCE=reference, SPECIES_FIELD="code", OUTPUT="memory:")
    assert next(results["OUTPUT"].getFeatures()).attributeMap() == {
        **{"height": 30, "species": "fir", "ref_species": "10", "ref_row": 1, "ref_offset": 1, "code": 10},
        **{"ref_height": 29, "ref_crown_base": 12, "ref_fid": 7},
    }


def test_merged_plot_cells_other_coordinate_names_and_a_second_reference(run, trees, tmp_path):
    x, y, _ = np.transpose(TOPS[:4])
    stems = {"plot": ["A", "", "B", ""], "e": [1] * 4, "n": range(4), "X_UTM": EAST + x, "Y_UTM": NORTH + y}
    for names in ("aaaa", "bbbb", "cccc"):
        reference = write_csv(tmp_path / "a.csv", stems | {"species": names})
        trees = run("matchreference", INPUT=trees, REFERENCE=reference, OUTPUT="memory:")["OUTPUT"]
    assert column(trees, "plot") == list("AABB")
    assert [column(trees, name)[0] for name in ("species", "input_ref_species", "ref_species")] == list("abc")


def test_only_the_selected_rows_of_a_loaded_csv_count(run, tmp_path):
    path = write_csv(tmp_path / "a.csv", {"ref_species": list("aabb"), "species": list("abBb")})
    layer = QgsProject.instance().addMapLayer(QgsVectorLayer(str(path)))
    layer.selectByExpression("ref_species = 'a'")
    assert run("assessaccuracy", INPUT=layer)["ACCURACY"] == 0.75
    assert run("assessaccuracy", INPUT=QgsProcessingFeatureSourceDefinition(layer.id(), True))["ACCURACY"] == 0.5
    QgsProject.instance().removeMapLayer(layer)


def test_assessaccuracy_gives_hollaus_table_from_its_tallies(run, tmp_path):
    names = ["spruce", "larch", "beech"]
    tallies = {"map": np.repeat(names, 3), "field": names * 3, "n": [11, 1, 2, 3, 7, 6, 0, 0, 18]}
    fields = {"REFERENCE_FIELD": "field", "PREDICTED_FIELD": "map", "COUNT_FIELD": "n"}
    results = run("assessaccuracy", INPUT=write_csv(tmp_path / "a.csv", tallies), REPORT=tmp_path / "a.html", **fields)
    assert (results["ACCURACY"], round(results["KAPPA"], 2), results["TREE_COUNT"]) == (0.75, 0.62, 48)
    assert "<td>beech</td><td>26</td><td>69.2%</td>" in (tmp_path / "a.html").read_text()


def test_train_and_classify_a_csv_without_its_ids_and_field_measurements(run, labelled, tmp_path, feedback):
    model, options = tmp_path / "a.fwmodel", {"SPECIES_FIELD": "species", "GROUP_FIELD": "p", "CLASSIFIER": CENTRE}
    trained = run("trainclassifier", INPUT=labelled, MODEL=model, VALIDATION="memory:", **options)
    assert trained["FEATURE_COUNT"] == 6 and 0.7 < trained["ACCURACY"] < 0.9
    again = run("assessaccuracy", INPUT=trained["VALIDATION"], GROUP_FIELD="block")
    assert all(again[name] == trained[name] for name in ("ACCURACY", "KAPPA", "ACCURACY_LOW"))
    mapped = run("classifyspecies", INPUT=labelled, MODEL=model, OUTPUT=tmp_path / "a.gpkg")["OUTPUT"]
    assert run("assessaccuracy", INPUT=mapped)["ACCURACY"] == trained["ACCURACY"] and set(
        column(mapped, "unusual")
    ) <= {0, 1}
    for tree in QgsVectorLayer(mapped).getFeatures():
        assert tree["probability"] == tree[f"p_{tree['species']}"] and isinstance(tree["tree_id"], int)
    clustered = run("classifyspecies", INPUT=mapped, FEATURES=["density_*"], CLUSTERS=3, OUTPUT="memory:")["OUTPUT"]
    groups = [f"p_group {n}" for n in "123"]
    assert clustered.fields().names()[-7:] == ["density_6", "species", "probability", *groups, "findings"]
    assert run("trainclassifier", INPUT=labelled, MODEL=model, FEATURES="dbh;species;p", **options)["ACCURACY"] == 1
    assert "features_not_from_lidar" in feedback.codes and ": dbh" in feedback.log


def test_species_names_stay_text(run, tmp_path):
    names = ["=HYPERLINK(1)", '<script>"x"</script>', "a/b", "a?b"]
    path = write_csv(tmp_path / "a.csv", {"species": names * 10, "d50": np.arange(40) % 4 + np.arange(40) / 200})
    model, page = tmp_path / "a.fwmodel", tmp_path / "a.html"
    run("trainclassifier", INPUT=path, SPECIES_FIELD="species", CLASSIFIER=CENTRE, MODEL=model)
    mapped = run("classifyspecies", INPUT=path, MODEL=model, OUTPUT=tmp_path / "b.csv", REPORT=page)["OUTPUT"]
    assert "<script>" not in page.read_text() and column(mapped, "species")[:4] == [f"'{names[0]}", *names[1:]]
    fields = [name for name in QgsVectorLayer(mapped).fields().names() if name.startswith("p_")]
    assert fields == ["p__script_x_script_", "p__HYPERLINK_1_", "p_a_b", "p_a_b_4"]
    assert run("assessaccuracy", INPUT=mapped)["ACCURACY"] == 1


def test_fuzzy_rules_take_their_thresholds(run, tmp_path):
    path = write_csv(tmp_path / "a.csv", {"bcs_mean": [0.001, 0.003], "d50": [0.6, 0.6], "ew_sd": [0.5, 0.5]})
    assert column(run("classifyspecies", INPUT=path, METHOD=2, OUTPUT="memory:")["OUTPUT"], "species") == [
        "beech",
        "spruce",
    ]
    edited = run("classifyspecies", INPUT=path, METHOD=2, LARCH_WIDTH_SD=0.4, OUTPUT="memory:")["OUTPUT"]
    assert column(edited, "species") == ["beech", "larch"]


def test_bad_input_names_the_file_and_leaves_nothing(run, labelled, trees, tmp_path):
    model, other = tmp_path / "a.fwmodel", write_csv(tmp_path / "b.csv", {"species": ["a"] * 9, "height": range(9)})
    run("trainclassifier", INPUT=labelled, SPECIES_FIELD="species", CLASSIFIER=CENTRE, MODEL=model)
    cloud = write_cloud(tmp_path / "a.las", cone_forest(TOPS[:1])[0])
    far = write_csv(tmp_path / "far.csv", {"x": [9000, 9009], "y": [9000, 9009], "species": "ab"})
    before, output = set(tmp_path.iterdir()), {"OUTPUT": tmp_path / "out.gpkg"}
    training = {"INPUT": other, "MODEL": tmp_path / "out.fwmodel", "SPECIES_FIELD": "species"}
    for algorithm, parameters, cause in (
        ("classifyspecies", {"INPUT": other, "MODEL": model, **output}, "b.csv lacks 6 .* density_1, density_2"),
        ("classifyspecies", {"INPUT": labelled, "MODEL": other, **output}, "b.csv is not an FW Species model"),
        ("classifyspecies", {"INPUT": labelled, "METHOD": 2, **output}, "a.csv: The fuzzy rules need"),
        ("trainclassifier", training, "b.csv has none of the features"),
        ("trainclassifier", training | {"FEATURES": "height"}, "b.csv: All labelled trees are a"),
        ("trainclassifier", training | {"SPECIES_FIELD": "kind"}, "no field kind; choose one of species, height"),
        ("mapspecies", {"INPUT": cloud, "REFERENCE": far, **output}, "far.csv lies .* m from the survey"),
        ("matchreference", {"INPUT": trees, "REFERENCE": other, **output}, "b.csv has neither shapes nor coordinates"),
        ("matchreference", {"INPUT": trees, "REFERENCE": tmp_path / "c.csv", **output}, "c.csv does not exist"),
    ):
        with pytest.raises(QgsProcessingException, match=cause):
            run(algorithm, **parameters)
        assert set(tmp_path.iterdir()) == before


def test_stands_in_another_crs_are_summarized(run, plugin):
    rows = [(point(x, y), h, name) for (x, y, h), name in zip(TOPS, ["fir", "fir", "dead fir", "oak", None])]
    trees = layer_of("Point", ["height:double", "species:string"], rows, "EPSG:3857")
    stands = layer_of("Polygon", ["name:string"], [(box(5, 5, 7), "a"), (box(90, 0, 5), "b")], "EPSG:4326")
    full, bare = run("summarizestands", INPUT=trees, STANDS=stands, OUTPUT="memory:")["OUTPUT"].getFeatures()
    assert full.attributeMap() == {
        **{"name": "a", "area_ha": 0.0196, "stem_count": 5, "stems_ha": 255.1, "top_height": 29, "mean_height": 23},
        **{"share_dead fir": 0.25, "share_fir": 0.5, "share_oak": 0.25, "dead_share": 0.25, "no_species": 1},
        **{"findings": NULL, "covered": 1, "mix_dead fir": 0.25, "mix_fir": 0.5, "mix_oak": 0.25},
        "map_label": "a, 260 visible trees/ha",
    }
    assert bare["covered"] == 0 and bare["stem_count"] == bare["top_height"] == bare["share_fir"] == NULL


def test_mapspecies_learns_from_a_plot_and_its_model_maps_and_is_tested_elsewhere(run, simulated, tmp_path):
    waves, _, truth = simulated
    stems = {"x": truth.trees.xyz[:, 0] + 3, "y": truth.trees.xyz[:, 1] - 2, "h": truth.trees.height}
    west = stems["x"] < np.median(stems["x"])
    plot, other = (
        write_csv(
            tmp_path / name, {key: values[rows] for key, values in (stems | {"kind": truth.trees.species}).items()}
        )
        for name, rows in (("west.csv", west), ("east.csv", ~west))
    )
    model, page, common = tmp_path / "a.fwmodel", tmp_path / "a.html", {"INPUT": waves, "SPECIES_FIELD": "kind"}
    first = run(
        "mapspecies", REFERENCE=plot, CLASSIFIER=CENTRE, OUTPUT="memory:", OUTPUT_MODEL=model, REPORT=page, **common
    )
    assert first["ACCURACY"] > 0.85 > first["MAJORITY_RATE"] and "m_eCROWN_1550" in first["OUTPUT"].fields().names()
    assert run("assessaccuracy", INPUT=first["OUTPUT"])["ACCURACY"] == first["ACCURACY"]
    for part in ("Shifted all stems by -3.00 m east and +2.00", "Confusion matrix", "Without raw waveforms"):
        assert part in page.read_text()
    second = run("mapspecies", REFERENCE=other, MODEL=model, OUTPUT=tmp_path / "a.shp", **common)
    assert run("assessaccuracy", INPUT=second["OUTPUT"])["ACCURACY"] == second["ACCURACY"]
    assert second["ACCURACY"] > 0.85 and column(second["OUTPUT"], "species") == column(first["OUTPUT"], "species")


def test_the_shipped_model_and_mapspecies_agree_on_chablais(run):
    model, output = QgsProcessingModelAlgorithm(), "classifyspecies:Trees"
    assert model.fromFile(str(MODELS / "field_plots_to_species.model3"))
    step = model.childAlgorithm("trainclassifier").clone()
    step.addParameterSources("CLASSIFIER", [QgsProcessingModelChildParameterSource.fromStaticValue(QDA)])
    model.setChildAlgorithm(step)
    given = {"INPUT": real(CHABLAIS), "REFERENCE": real("forest/chablais3/tree_inventory_chablais3.csv")}
    temporary = {"trainclassifier:Model": "TEMPORARY_OUTPUT", output: "memory:"}
    by_model = run(model, SPECIES_FIELD="s", **given, **temporary)[output]
    at_once = run("mapspecies", SPECIES_FIELD="s", CLASSIFIER=QDA, OUTPUT="memory:", **given)
    # Two tiles can both claim a point on their seam, while a written cloud gives it to one.
    in_steps, in_one = (np.array(column(layer, "species")) for layer in (by_model, at_once["OUTPUT"]))
    assert np.mean(in_steps == in_one) > 0.99
    assert at_once["MATCHED_COUNT"] > 70 and at_once["ACCURACY"] > at_once["MAJORITY_RATE"] + 0.1


@pytest.mark.slow
def test_the_default_tells_olympic_firs_from_hemlocks_but_not_shuffled_labels(run, tmp_path):
    with real("forest/olympic/stems.csv").open(encoding="utf-8-sig") as file:
        stems = {int(row["tree_id"]): row for row in csv.DictReader(file)}
    layer = run("computefeatures", INPUT=real("forest/olympic"), OUTPUT="memory:")["OUTPUT"]
    table = {
        name: [None if value == NULL else value for value in column(layer, name)] for name in layer.fields().names()
    }
    table["plot"], species = ([stems[tree][key] for tree in table["tree_id"]] for key in ("plot", "species"))
    given = {"SPECIES_FIELD": "species", "GROUP_FIELD": "plot", "MODEL": tmp_path / "a.fwmodel"}
    true, shuffled = (
        run("trainclassifier", INPUT=write_csv(tmp_path / name, table | {"species": labels}), **given)["ACCURACY"]
        for name, labels in (("a.csv", species), ("b.csv", np.random.default_rng(0).permutation(species)))
    )
    assert true >= 0.9 and shuffled <= 0.58
