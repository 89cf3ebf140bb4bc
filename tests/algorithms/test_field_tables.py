import csv

import numpy as np
import pytest
from builders import CHABLAIS, EAST, NORTH, labelled_trees, real
from qgis.core import (
    NULL,
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsFeature,
    QgsGeometry,
    QgsPointXY,
    QgsProcessingException,
    QgsProject,
    QgsVectorLayer,
)

RANDOM = np.random.default_rng(0)
GRID = np.stack(np.meshgrid(np.arange(-3, 4), np.arange(-3, 4)), -1).reshape(-1, 2) * 5.0
DX, DY = (GRID + RANDOM.uniform(-1.5, 1.5, GRID.shape)).round(2).T
DBH = RANDOM.uniform(15, 60, len(DX)).round(1)
HEIGHT = (2.6 * DBH**0.6).round(1)
SPECIES = np.resize(["fir", "oak", "ash"], len(DX))
ROW = np.arange(len(DX))
DISTANCE, AZIMUTH = np.hypot(DX, DY), np.degrees(np.arctan2(DX, DY)) % 360
SLOPE = np.arctan(0.6 * np.cos(np.radians(AZIMUTH)))
PLACES, CENTRE = {"x": EAST + DX, "y": NORTH + DY}, {"plot_x": EAST, "plot_y": NORTH}
MEASURED = {"species": SPECIES, "height": HEIGHT}
POLAR = {"distance": DISTANCE, "azimuth": AZIMUTH}


def cells(columns):
    return zip(*(values.tolist() for values in np.broadcast_arrays(*columns.values())))


def save(path, columns):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *cells(columns)])
    return path


def column(layer, name):
    return ["" if row[name] in (None, NULL) else row[name] for row in layer.getFeatures()]


def points(east, north, columns, crs="EPSG:32633"):
    kinds = {name: "string" if np.asarray(values).dtype.kind == "U" else "double" for name, values in columns.items()}
    layer = QgsVectorLayer(f"Point?crs={crs}" + "".join(f"&field={n}:{k}" for n, k in kinds.items()), "a", "memory")
    transform = QgsCoordinateTransform(QgsCoordinateReferenceSystem("EPSG:32633"), layer.crs(), QgsProject.instance())
    for x, y, *values in cells({"east": east, "north": north} | columns):
        feature = QgsFeature(layer.fields())
        feature.setGeometry(QgsGeometry.fromPointXY(transform.transform(QgsPointXY(x, y))))
        feature.setAttributes(values)
        assert layer.dataProvider().addFeature(feature)
    return layer


@pytest.fixture
def match(run, tmp_path):
    trees = points(EAST + DX, NORTH + DY, {"height": HEIGHT})

    def match_table(reference, **more):
        reference = save(tmp_path / "a.csv", reference) if isinstance(reference, dict) else reference
        return run("matchreference", INPUT=trees, REFERENCE=reference, OUTPUT="memory:", **more)["OUTPUT"]

    return match_table


def assert_all_in_place(labelled):
    assert column(labelled, "species") == SPECIES.tolist() and max(column(labelled, "ref_offset")) < 0.1


@pytest.mark.parametrize(
    "places",
    [
        CENTRE | {"tree_x": EAST + DX, "tree_y": NORTH + DY},
        {"X": EAST, "Y": NORTH, "E_stem": EAST + DX, "N_stem": NORTH + DY},
        {"x (plot)": EAST, "y (plot)": NORTH, "x (tree)": EAST + DX, "y (tree)": NORTH + DY},
        {"x": DX, "y": DY, "utm_x": EAST + DX, "utm_y": NORTH + DY},
        CENTRE | PLACES | POLAR,
        CENTRE | POLAR,
        CENTRE | {"x": DX, "y": DY},
        CENTRE | {"dx_cm": DX * 100, "dy_cm": DY * 100},
        {name: np.where(ROW == 0, str(value), "") for name, value in CENTRE.items()} | POLAR,
        {"Rechtswert": EAST, "Hochwert": NORTH, "Entfernung": DISTANCE * 100, "Azimut": AZIMUTH / 0.9},
        CENTRE | {"dist_ft": DISTANCE / 0.3048, "bearing": (AZIMUTH - 9) % 360},
        CENTRE | {"slope_distance": DISTANCE / np.cos(SLOPE), "azimuth": AZIMUTH, "slope": np.degrees(SLOPE)},
        CENTRE | {"distance": DISTANCE / np.cos(SLOPE), "azimut (gr)": AZIMUTH / 0.9, "pente %": 100 * np.tan(SLOPE)},
        CENTRE | {"sd": DISTANCE / np.cos(SLOPE), "az": AZIMUTH, "zenith": 90 - np.degrees(SLOPE)},
        CENTRE | POLAR | {"slope": 35},
        CENTRE | {"horizontal_distance": DISTANCE, "azimuth": AZIMUTH, "slope": np.degrees(SLOPE)},
    ],
    ids=lambda places: ",".join(places),
)
def test_stems_are_placed_however_the_table_gives_them(match, places):
    assert_all_in_place(match(places | MEASURED))


@pytest.mark.parametrize("places", [POLAR, PLACES])
def test_a_layer_may_have_the_plots_centre_for_its_shapes(match, places):
    assert_all_in_place(match(points(EAST, NORTH, places | MEASURED, "EPSG:4326")))


def test_parameters_overrule_the_reading(match, feedback):
    table = CENTRE | MEASURED | {"r": DISTANCE * 10, "w": (AZIMUTH - 70) % 360 / 0.9}
    assert_all_in_place(
        match(table, DISTANCE_FIELD="r", AZIMUTH_FIELD="w", DISTANCE_UNIT=2, AZIMUTH_UNIT=1, DECLINATION=70)
    )
    assert "clearly better" not in feedback.log


def test_sightings_beside_the_stems_own_places_are_not_added_to_them(match):
    once = PLACES | POLAR | MEASURED
    again = once | {"distance": DISTANCE + 0.1, "azimuth": AZIMUTH + 1, "height": HEIGHT - 1}
    assert_all_in_place(match({name: np.r_[once[name], again[name], again[name]] for name in once}))


def test_stems_that_were_not_mapped_are_no_plot_centre(match, feedback):
    labelled = match({name: np.where(ROW < 15, values, 0) for name, values in PLACES.items()} | MEASURED)
    assert (
        column(labelled, "species") == SPECIES[:15].tolist() and "34 stems are unmatched: no position" in feedback.log
    )


@pytest.mark.parametrize(
    ("places", "cause"),
    [
        (CENTRE, "plot_x and plot_y for all stems of a plot, so these are plot centres"),
        (POLAR, "give the plots' centres as .*PLOTS"),
        (CENTRE | POLAR | {"azimuth": AZIMUTH * 6400 / 360}, "azimuths from 0 to 360 or 400"),
    ],
)
def test_a_table_that_cannot_place_its_stems_is_refused(match, places, cause):
    with pytest.raises(QgsProcessingException, match=f"a.csv .*{cause}"):
        match(places | MEASURED)


@pytest.mark.parametrize(
    ("choice", "label"), [(None, "dead"), (0, "dead"), (1, "dead fir"), (2, ""), (3, "fir")], ids=str
)
def test_dead_trees_get_the_label_that_is_asked_for(match, choice, label):
    status = np.array(["Standing dead", "Removed", *["Live"] * (len(ROW) - 2)])
    labelled = match(PLACES | MEASURED | {"plantStatus": status}, DEAD_TREES=choice)
    assert column(labelled, "species") == [label, *SPECIES[2:]]


def test_a_us_inventory_arrives_in_metres_and_centimetres(match, monkeypatch):
    from fw_species.core.field.matching import match as matching

    given, match_reference = [], matching.match_reference
    monkeypatch.setattr(matching, "match_reference", lambda *all: given.append(all[1]) or match_reference(*all))
    table = CENTRE | {"SPCD": np.where(ROW, 202, 999), "STATUSCD": 1 + (ROW == 1), "DIST": DISTANCE / 0.3048}
    table |= {"AZIMUTH": AZIMUTH, "DIA": DBH / 2.54, "HT": np.where(ROW % 5, HEIGHT / 0.3048, 999)}
    assert column(match(table), "species") == ["", "dead", *["202"] * (len(ROW) - 2)]
    assert given[0].stems.dbh == pytest.approx(DBH)
    assert given[0].stems.height == pytest.approx(np.where(ROW % 5, HEIGHT, np.nan), nan_ok=True)


def test_diameters_that_do_not_suit_the_trees_are_warned_of(match, feedback):
    match(PLACES | {"species": SPECIES, "DIA": DBH}, DIAMETER_UNIT=0)
    assert "diameters_unlike_trees" not in feedback.codes
    match(PLACES | {"species": SPECIES, "DIA": DBH})
    assert "diameters_unlike_trees" in feedback.codes


def test_stem_numbers_join_a_wide_stool(match, feedback):
    rows, stem = np.repeat(ROW, 2), np.tile([1, 2], len(ROW))
    table = {"x": EAST + DX[rows] + 0.9 * (stem - 1), "y": NORTH + DY[rows], "stem": stem}
    assert_all_in_place(match(table | {"species": SPECIES[rows], "height": HEIGHT[rows] + 1 - stem}))
    assert "Found 49 of 49 stems" in feedback.log


def test_training_and_assessment_leave_out_unknown_trees_and_can_learn_dead_ones(run, tmp_path, feedback):
    features, species, plots = labelled_trees(120)
    row, species = np.arange(120), np.char.replace(species, "dead", "larch")
    table = {f"density_{number + 1}": features[f"f{number}"] for number in range(6)} | {"plot": plots}
    table |= {"species": np.where(row % 6, species, "Unknown"), "status": np.where(row % 6 == 1, "dead", "live")}
    given = {"INPUT": save(tmp_path / "a.csv", table), "SPECIES_FIELD": "species", "MODEL": tmp_path / "a.fwmodel"}
    given |= {"CLASSIFIER": 3, "VALIDATION": "memory:"}
    assert set(column(run("trainclassifier", **given)["VALIDATION"], "ref_species")) == set(species)
    assert "20 trees are dead by status, but are learned as their species" in feedback.log
    trained = run("trainclassifier", STATUS_FIELD="status", **given)
    assert trained["TREE_COUNT"] == 100 and column(trained["VALIDATION"], "ref_species").count("dead") == 20
    compared = save(tmp_path / "b.csv", {"ref_species": ["fir", "oak", "indet.", "999"], "species": "fir"})
    assert run("assessaccuracy", INPUT=compared)["ACCURACY"] == 0.5


def test_the_chablais_stems_match_as_well_with_the_habits_of_a_field_crew(run, tmp_path):
    with real("forest/chablais3/tree_inventory_chablais3.csv").open() as file:
        rows = list(csv.DictReader(file))
    x, y, height, diameter = (np.array([float(row[key]) for row in rows]) for key in "xyhd")
    species = np.array([row["s"] for row in rows])
    crowns = run("segmentcrowns", INPUT=real(CHABLAIS), OUTPUT=tmp_path / "a.las", CROWNS="memory:")["CROWNS"]

    def found(table):
        results = run("matchreference", INPUT=crowns, REFERENCE=save(tmp_path / "a.csv", table), OUTPUT="memory:")
        return results["MATCHED_COUNT"], results["DETECTION_RATE"]

    plain = {"x": x, "y": y, "species": species, "height": height, "DBH_mm": diameter * 10}
    east, north = x - x.mean(), y - y.mean()
    polar = {"x": x.mean(), "y": y.mean(), "distance": np.hypot(east, north)}
    polar["azimuth"] = np.degrees(np.arctan2(east, north)) % 360 / 0.9
    beeches = species == "FASY"
    further = plain | {"x": x + 0.25, "y": y + 0.2, "height": height * 0.9}
    count, rate = found(plain)
    assert count > 70 and found(plain | polar) == (count, rate)
    assert found({name: np.r_[plain[name], further[name][beeches]] for name in plain}) == (count, rate)
    assert found(plain | {"height": np.where(np.arange(len(x)) % 5, height, 99.9)})[0] >= count - 3
