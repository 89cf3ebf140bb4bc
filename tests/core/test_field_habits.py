from dataclasses import replace

import numpy as np
import pytest

from fw_species.core.crowns.released_types import MappedTrees
from fw_species.core.errors import FileError
from fw_species.core.field import column_names
from fw_species.core.field.centres import at_centres
from fw_species.core.field.matching.match import match_reference
from fw_species.core.field.matching.outcome import AT_CENTRE, NOT_STANDING, SAME_TREE
from fw_species.core.field.matching.stools import main_stems
from fw_species.core.field.measures import diameters_in_cm, heights_in_metres, without_codes
from fw_species.core.field.polar import PolarCoordinates, Reading, readings_of
from fw_species.core.field.released_types import Reference
from fw_species.core.field.status import DEAD, GONE, LIVE, read_status
from fw_species.core.notes import Notes
from fw_species.core.tables import headings
from fw_species.core.tables.labels import clean_labels, clean_species
from fw_species.core.units import METRES_IN

DIAMETER = np.linspace(10, 60, 40).round(1)
HEIGHT = (2.6 * DIAMETER**0.6).round(1)
UNKNOWN = DIAMETER * np.nan


@pytest.fixture
def notes(monitor):
    return Notes(monitor)


def stems_at(rows, species, **more):
    rows = np.array(rows, float)
    return Reference("stems.csv", rows[:, :2], np.array(list(species)), rows[:, 2], rows[:, 2] * np.nan, **more)


def trees_at(rows):
    rows = np.array(rows, float)
    return MappedTrees(rows[:, :2], rows[:, 2], rows[:, :2], rows[:, 2] * np.nan)


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        *(("DBH_mm", "mm"), ("dbh_in", "in"), ("DBHcm", "cm"), ("dbhmm", "mm"), ("DBH (inches)", "in"), ("DIA", "")),
        *(("BHD in cm", "cm"), ("Diamètre [cm]", "cm"), ("stemDiameter", ""), ("d1.3", ""), ("DBH (1.3 m)", "")),
        *(("dbh_2019", ""), ("DBH1", ""), ("diam", ""), ("胸径cm", "cm"), ("tree.dbh.mm", "mm")),
    ],
)
def test_a_diameter_is_found_with_its_unit(heading, unit):
    assert headings.find_heading(["crown_diameter", "maxCrownDiameter", heading], column_names.DIAMETER_NAMES) == 2
    assert headings.stated_unit(heading, METRES_IN) == unit


@pytest.mark.parametrize(
    ("heading", "factor", "height"),
    [
        *(("dbh", 1, HEIGHT), ("dbh", 10, HEIGHT), ("dbh", 1 / 2.54, HEIGHT), ("dbh", 0.01, HEIGHT)),
        *(("dbh", 1, UNKNOWN), ("dbh", 10, UNKNOWN), ("dbh_in", 1 / 2.54, UNKNOWN), ("DIA", 1 / 2.54, UNKNOWN)),
        *(("DIA", 1, HEIGHT), ("c13", np.pi / 100, HEIGHT), ("Umfang (cm)", np.pi, UNKNOWN), ("dbh", 1, HEIGHT / 3)),
    ],
)
def test_diameters_arrive_in_centimetres(notes, heading, factor, height):
    assert diameters_in_cm(DIAMETER * factor, heading, "", height, notes)[0] == pytest.approx(DIAMETER)


def test_heights_without_a_unit_are_told_from_elevations(notes):
    assert heights_in_metres(HEIGHT * 10, "pituus", "", DIAMETER * 10, "lpm", notes)[0] == pytest.approx(HEIGHT)
    assert heights_in_metres(HEIGHT / 0.3048, "HT", "", DIAMETER / 2.54, "DIA", notes)[0] == pytest.approx(HEIGHT)
    assert len(notes.warnings) == 2
    assert heights_in_metres(HEIGHT, "HT", "", DIAMETER, "DIA", notes)[0] == pytest.approx(HEIGHT)
    assert heights_in_metres(HEIGHT + 400, "Höhe", "", DIAMETER, "BHD", notes)[0] == pytest.approx(HEIGHT + 400)


@pytest.mark.parametrize("code", [99, 99.9, 999, 9999, 888, 9.99, 0, -1, -9999])
@pytest.mark.parametrize("count", [6, 100])
def test_a_code_is_no_height(notes, code, count):
    cleaned = without_codes(np.r_[HEIGHT, [code] * count], "h", notes)
    assert np.array_equal(cleaned[:40], HEIGHT) and np.isnan(cleaned[40:]).all() and f"({count})" in notes.facts[0]


@pytest.mark.parametrize("values", [np.r_[HEIGHT, 9.9, 9.9, 9], np.r_[HEIGHT * 10, 99, 99], np.r_[DIAMETER, 99, 150]])
def test_nines_among_their_like_are_measurements(notes, values):
    assert np.array_equal(without_codes(values, "h", notes), values) and not notes.facts


def test_unknown_is_no_species(notes):
    unknown = ["Unknown", "UNK", "UNKN", "unknown sp.", "indét.", "unbekannt", "n.d.", "??", "2PLANT", "不明", "okänd"]
    named = ["SP", "Quercus sp.", "other", "unknown snag", "Indigofera", "Unkraut"]
    assert clean_labels(unknown + named).tolist() == [""] * len(unknown) + named
    assert clean_species(["fir", "oak", 999, -1, 0, "X"], notes.say).tolist() == ["fir", "oak", "", "", "", ""]
    assert clean_species([0, 1, 99, 999], notes.say).tolist() == ["0", "1", "99", ""]
    assert clean_species([0, 1, 99, 999], notes.say, ["099"]).tolist() == ["0", "1", "", "999"]


@pytest.mark.parametrize(
    ("heading", "values", "expected"),
    [
        ("plantStatus", ["Live, dead top", "Standing dead", "Dead, broken bole", "Downed"], [LIVE, DEAD, DEAD, GONE]),
        ("STATUSCD", ["1", "2", "3"], [LIVE, DEAD, GONE]),
        ("état", ["vivant", "mort sur pied", "chablis", ""], [LIVE, DEAD, GONE, LIVE]),
        ("status", ["L", "D"], [LIVE, DEAD]),
        ("status", ["V", "M"], [LIVE, DEAD]),
        ("status", ["A", "D", "M"], [LIVE, DEAD, LIVE]),
        ("dead", ["", "x", "0", "TRUE"], [LIVE, DEAD, LIVE, DEAD]),
        ("alive", ["1", "0"], [LIVE, DEAD]),
    ],
)
def test_a_status_is_understood(notes, heading, values, expected):
    assert read_status(np.array(values), heading, (), notes).tolist() == expected and not notes.warnings


@pytest.mark.parametrize("values", ["1113", "ABCD"])
def test_status_codes_are_not_guessed(notes, values):
    values = np.array(list(values))
    assert set(read_status(values, "status", (), notes)) == {LIVE} and "DEAD_VALUES" in notes.warnings[0]
    assert read_status(values, "status", [values[-1]], notes).tolist() == [LIVE, LIVE, LIVE, DEAD]


def test_the_stems_of_a_stool_label_one_crown(monitor):
    stems = stems_at([(0, 0, 19), (0.25, 0.2, 20), (0.5, 0.4, 18), (9, 0, 20), (9.2, 0, 19)], "bbbbf")
    trees = trees_at([(0, 0, 20), (2, 1, 18), (9, 0, 20), (11, 0, 19)])
    found = match_reference(trees, stems, monitor=monitor)
    assert found.stem_tree.tolist() == [-1, 0, -1, 2, 3] and found.stem_fault[0] == SAME_TREE
    assert found.detection_rate == 1 and not monitor.warnings
    assert match_reference(trees, replace(stems, stool_distance=0)).stem.tolist() == [1, 2, 3, 4]


def test_a_tree_number_joins_stems_only_where_they_stand_together():
    rows = [(0, 0, 18), (1.5, 0, 20), (np.nan, np.nan, 25), (9, 0, 20), (19, 0, 20), (5, 5, 9), (6, 5, 9)]
    assert main_stems(
        stems_at(rows, "bbbbbbf", tree=np.array(list("1112233"))).as_field_data().stems, 0.4
    ).tolist() == [1, 1, 1, 3, 4, 5, 6]


def test_a_fallen_tree_takes_no_crown_and_a_dead_stem_does_not_kill_its_stool(monitor):
    rows, status = [(0, 0, 20), (1, 0, 19), (9, 0, 22), (9, 0, 20)], np.array([GONE, LIVE, DEAD, LIVE])
    stems = stems_at(rows, ["fir", "oak", "dead", "oak"], status=status)
    found = match_reference(trees_at([(0, 0, 20), (9, 0, 21)]), stems, monitor=monitor)
    assert found.stem_fault.tolist() == [NOT_STANDING, "", SAME_TREE, ""] and "live_and_dead_rows" in monitor.codes


def test_rows_at_a_plots_centre_label_nothing():
    trees, tally = trees_at([(0, 0, 20), (9, 0, 20)]), [(0, 0, 16 + row) for row in range(6)]
    found = match_reference(trees, stems_at([*tally, (9, 0, 20)], "ababab" + "a"))
    assert found.stem_fault.tolist() == [AT_CENTRE] * 6 + [""]
    with pytest.raises(FileError, match="plot centres"):
        match_reference(trees, stems_at(tally, "ababab"))
    measured_again = np.repeat([[0.0, 0], [9, 0]], 4, axis=0)
    assert not at_centres(measured_again, np.array(["fir"] * 7 + ["dead"]), np.full(8, "A")).any()


def test_sightings_follow_the_compass_and_the_slope():
    distance, azimuth, slope = np.array([[10, 10, 0, 10], [100, 200, np.nan, 999], [0, 75, 0, 0]])
    seen = PolarCoordinates(np.zeros((4, 2)), distance, azimuth, slope, ())
    expected = np.array([[10, 0], [0, -8], [0, 0], [np.nan, np.nan]])
    assert seen.offsets(Reading("gon", "m", "percent")) == pytest.approx(expected, nan_ok=True)
    # Along the contour of a hillside that faces south, a distance is level.
    hillside = replace(seen, slope=np.full(4, 75.0), aspect=np.full(4, 200.0))
    assert hillside.offsets(Reading("gon", "m", "percent")) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("true", [Reading(), Reading("gon"), Reading(distance="ft"), Reading(turn=-15)])
def test_the_trees_decide_how_sightings_are_read(monitor, true):
    rng = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(np.arange(-8, 9), np.arange(-8, 9)), -1).reshape(-1, 2) * 5.0
    forest = np.c_[grid + rng.uniform(-2, 2, grid.shape), rng.uniform(12, 32, len(grid))]
    rows = np.flatnonzero(np.hypot(*forest[:, :2].T) < 16)
    east, north, height = forest[rows].T
    azimuth = (np.degrees(np.arctan2(east, north)) - true.turn) % 360 / (0.9 if true.azimuth == "gon" else 1)
    readings = readings_of(["degrees", "gon"], ["m", "ft"], [""], 0)
    centre = np.tile([2.0, -3.0], (len(rows), 1))
    seen = PolarCoordinates(centre, np.hypot(east, north) / METRES_IN[true.distance], azimuth, east * 0, readings)
    stems = stems_at(np.c_[centre + seen.offsets(readings[0]), height], "f" * len(rows), sightings=seen)
    assert np.array_equal(match_reference(trees_at(forest), stems, monitor=monitor).stem_tree, rows)
    assert [str(true) in warning for warning in monitor.warnings] == [True] * (true != Reading())
