"""What is no tree stays out of the map, and a map that cannot be right says so."""

import laspy
import numpy as np
import pytest
from builders import CHABLAIS, EAST, SHARED, real
from stands import GROVE, grove, level, pylon, raised, rock_step, rows, save, scatter, wires, with_classes, with_house

from fw_species.core.crowns.settings import SegmentationMethod, SegmentationSettings
from fw_species.core.errors import FwSpeciesError
from fw_species.core.survey.segment import segment_crowns
from fw_species.core.tools.inspection.whole_survey import inspect_data

HEIGHTS = sorted(height for *_, height in GROVE)
FOOT = 0.3048


@pytest.fixture
def segment(tmp_path, monitor):
    def segment_points(points, **settings):
        source = points if hasattr(points, "suffix") else save(tmp_path / "in.las", points)
        return segment_crowns(source, tmp_path / "out.las", SegmentationSettings(**settings), monitor=monitor)

    return segment_points


def assert_is_the_grove(result):
    assert np.sort(result.trees.height) == pytest.approx(HEIGHTS, abs=1.6)
    assert result.trees.top[:, 0].max() < EAST + 27


def test_the_grove_alone_gives_its_trees_and_no_warning(segment):
    result = segment(grove())
    assert_is_the_grove(result)
    assert not result.notes.warnings


@pytest.mark.parametrize(
    ("points", "said"),
    [
        (np.r_[grove(), wires(14), pylon(15)], "class 15 (pylon) stand where wires run"),
        (np.r_[grove(), wires(23)], "class 23 form lines"),
        (raised(grove(), (42, 52), (0, 70), lambda x, y: 8, 17), "class 17 (bridge deck) form flat surfaces"),
        (raised(grove(), (42, 47), (0, 70), lambda x, y: 5, 10), "class 10 (rail) form flat surfaces"),
        (with_house(grove(), 26), "class 26 (structure in the Netherlands) form flat surfaces"),
        (np.r_[grove(), scatter(90, (35, 35, 38), (14, 14, 7), 65)], "class 65 (artefact in France) are scattered"),
    ],
    ids=["power line", "wires in a class of its own", "bridge", "viaduct", "national class", "artefacts"],
)
def test_a_class_that_looks_like_no_foliage_is_left_out(segment, monitor, points, said):
    result = segment(points)
    assert_is_the_grove(result)
    assert said in monitor.log
    assert "KEEP_CLASSES=" in monitor.log
    assert not result.notes.doubts


@pytest.mark.parametrize("kind", [14, 15, 17, 65, 100])
def test_foliage_gives_trees_whatever_its_class(segment, monitor, kind):
    points = grove()
    points[points[:, 3] == 5, 3] = kind
    assert_is_the_grove(segment(points))
    assert f"DROP_CLASSES={kind}" in monitor.log


def test_the_user_overrules_the_look_of_a_class(segment):
    points = np.r_[grove(), wires(14), pylon(15)]
    assert segment(points, keep_classes=(15,)).trees.top[:, 0].max() > EAST + 50
    points[(points[:, 3] == 5) & (points[:, 0] > 20.5), 3] = 4
    assert len(segment(points, drop_classes=(4,)).trees.height) == len(GROVE) * 2 // 3


@pytest.mark.parametrize(
    ("kept", "dropped", "said"), [((15,), (15,), "both"), ((2,), (), "ground"), ((), (300,), "255")]
)
def test_an_impossible_choice_of_classes_is_refused(segment, kept, dropped, said):
    with pytest.raises(FwSpeciesError, match=said):
        segment(grove(), keep_classes=kept, drop_classes=dropped)


@pytest.mark.parametrize(
    "noise",
    [
        scatter(40, (16, 30, 48), (2, 2, 1), 1),
        scatter(400, (50, 30, 60), (4, 4, 1.5), 1),
        scatter(9000, (25, 35, 75), (11, 11, 2.5), 1),
        scatter(600, (16, 30, 55), (4, 4, 1.5), 5),
    ],
    ids=["birds", "wisp over a field", "fog bank", "fog classed as vegetation"],
)
def test_what_hangs_clear_of_the_canopy_is_noise(segment, monitor, tmp_path, noise):
    points = np.r_[grove(), noise]
    assert_is_the_grove(segment(points))
    assert "set aside as noise" in monitor.log
    written = laspy.read(tmp_path / "out.las")
    assert len(written.points) == len(points)
    assert not written.tree_id[-len(noise) :].any()


def test_unclassified_wires_are_no_trees(segment, monitor):
    assert_is_the_grove(segment(with_classes(np.r_[grove(), wires(1)], 1)))
    assert "unclassified points lie on wires" in monitor.warnings[0]


def test_a_house_is_seen_and_can_be_left_out(segment):
    points = with_house(grove(), 1)
    assert "EXCLUDE_BUILDINGS=true" in segment(points).notes.warnings[0]
    result = segment(points, exclude_buildings=True)
    assert_is_the_grove(result)
    assert not result.notes.warnings


@pytest.mark.parametrize("has_classes", [True, False])
def test_a_cliff_gives_no_trees(segment, tmp_path, has_classes):
    on_top = [(x, y, 19) for x in (54, 63) for y in range(7, 68, 9)]
    points = grove(GROVE + on_top, rock_step)
    result = segment(points if has_classes else with_classes(points, 1))
    assert np.sort(result.trees.height) == pytest.approx(sorted(HEIGHTS + [19] * len(on_top)), abs=1.6)
    assert not laspy.read(tmp_path / "out.las").tree_id[points[:, 3] == 2].any()


def test_class_2_that_is_no_surface_is_not_the_ground(segment, monitor):
    points = grove()
    assert_is_the_grove(segment(with_classes(points, np.where(points[:, 3] == 2, 1, 2))))
    assert "Class 2 is no ground surface" in monitor.warnings[0]


def closed_canopy():
    tops = [(x, y, 24 + (x * y) % 3) for x in range(0, 75, 5) for y in range(0, 75, 5)]
    return with_classes(grove(tops, radius=9, gaps=0), 0)


@pytest.mark.parametrize("points", [closed_canopy(), grove()[grove()[:, 3] == 5]], ids=["surface", "ground removed"])
def test_a_cloud_without_its_ground_is_in_doubt(segment, points):
    doubts = segment(points).notes.doubts
    assert "little or no ground is visible" in doubts[0]
    assert "DTM" in doubts[0]


def test_missing_last_echoes_show_that_the_ground_under_shrubs_was_removed(segment, tmp_path):
    points = with_classes(grove(), 1)
    pulse = np.arange(len(points)) % 10
    number, returns = np.where(pulse < 3, 2, 1), np.where(pulse < 6, 2, 1)
    whole = save(tmp_path / "whole.las", points, return_number=number, number_of_returns=returns)
    assert not segment(whole).notes.doubts
    kept = pulse > 1
    cut = save(tmp_path / "cut.las", points[kept], return_number=number[kept], number_of_returns=returns[kept])
    assert "67% of the pulses with several echoes lack their last one" in segment(cut).notes.doubts[0]


def test_normalised_and_raw_tiles_each_get_their_heights(segment, tmp_path):
    points = grove()
    is_north = points[:, 1] > 38.5
    points[is_north, 2] -= level(0, points[is_north, 1])
    save(tmp_path / "tiles" / "north.las", points[is_north])
    save(tmp_path / "tiles" / "south.las", points[~is_north])
    result = segment(tmp_path / "tiles")
    assert_is_the_grove(result)
    assert "north seems to be normalised" in result.notes.doubts[0]


def test_a_step_between_tiles_is_in_doubt(segment, tmp_path):
    points = grove()
    is_north = points[:, 1] > 36
    save(tmp_path / "tiles" / "north.las", points[is_north] + [0, 0, 5, 0])
    save(tmp_path / "tiles" / "south.las", points[~is_north])
    doubt = segment(tmp_path / "tiles").notes.doubts[0]
    assert "north lies 5.0 m over south" in doubt


def test_a_step_between_strips_is_in_doubt(segment, tmp_path):
    points = grove()
    strip = 1 + np.arange(len(points)) % 2
    points[strip == 2, 2] += 3
    doubts = segment(save(tmp_path / "strips.las", points, point_source_id=strip)).notes.doubts
    assert "strip 2 lies 3.0 m over strip 1" in doubts[0]


def test_a_mast_is_named_with_its_place(segment):
    up = np.arange(0, 60, 0.15)
    mast = rows(50 + 0.4 * np.sin(9 * up), 40 + 0.4 * np.cos(9 * up), level(0, 40) + up, 1)
    warning = segment(np.r_[grove(), mast]).notes.warnings[0]
    assert "may be masts" in warning
    assert "60 m high, at 500050, 5400040" in warning


def test_cells_much_finer_than_the_points_are_in_doubt(segment):
    notes = segment(grove(), cell_size=0.12, method=SegmentationMethod.CANOPY_MODEL).notes
    assert "Leave CELL_SIZE empty" in notes.doubts[0]
    # The default method has cells of its own, so only its raster suffers.
    notes = segment(grove(), cell_size=0.12).notes
    assert "Leave CELL_SIZE empty" in notes.warnings[0] and not notes.doubts


def test_tall_trees_cut_out_as_narrow_columns_are_not_taken_for_feet(segment):
    assert not segment(real("forest/olympic/plot_36.laz")).notes.doubts


def test_heights_in_feet_are_noticed(segment, tmp_path):
    las = laspy.read(real(CHABLAIS))
    las.z = las.z / FOOT
    las.write(tmp_path / "feet.las")
    assert any("seem to be in feet" in doubt for doubt in segment(tmp_path / "feet.las").notes.doubts)


def test_the_beams_show_heights_in_feet_even_of_low_trees(segment, tmp_path):
    points = grove([(x, y, 7) for x, y, _ in GROVE], gaps=0)
    first = points[points[:, 3] == 5]
    drop = first[:, 2] - level(0, first[:, 1])
    last = rows(first[:, 0] + drop * np.tan(np.radians(15)), first[:, 1], first[:, 2] - drop, 2)
    pulse = np.r_[np.arange(len(points)), np.flatnonzero(points[:, 3] == 5)]
    for unit, is_wrong in ((1, False), (FOOT, True)):
        cloud = save(tmp_path / "a.las", np.r_[points, last] / [1, 1, unit, 1], gps_time=pulse, scan_angle=2500)
        assert ("slant of the beams" in " ".join(segment(cloud).notes.doubts)) == is_wrong


def test_artefacts_of_a_national_survey_make_no_tall_trees(segment):
    trees = segment(real("waveforms/laspy/append-bug.laz")).trees
    assert 60 < len(trees.height) < 95
    assert trees.height.max() == pytest.approx(12.7, abs=0.2)


def test_real_trees_in_class_15_stay(segment, monitor):
    assert len(segment(real(CHABLAIS)).trees.height) == pytest.approx(280, abs=10)
    assert "DROP_CLASSES=15" in monitor.log


@pytest.mark.parametrize(
    "folder", ["canada_als", "idtrees2020", "marsh", "neon/NIWO", "neon/SJER", "neon/SOAP", "quatre_montagnes"]
)
def test_sound_forests_raise_no_doubt(segment, folder):
    """A few plots of each; `benchmarks/deliveries.py sound` takes them all."""
    plots = sorted(real(f"forest/{folder}").rglob("*.laz"), key=lambda path: path.stat().st_size)
    for path in plots[: len(plots) * 2 // 3 : len(plots) // 4 + 1]:
        notes = segment(path).notes
        assert not [warning for warning in notes.warnings if "CRS" not in warning], path.relative_to(SHARED)


@pytest.mark.parametrize(
    ("points", "said", "is_supported"),
    [
        (np.r_[grove(), wires(14), pylon(15)], "class 14 (wire) form lines", True),
        (np.r_[grove(), scatter(400, (50, 30, 60), (4, 4, 1.5), 1)], "like fog or birds", True),
        (with_house(grove(), 1), "EXCLUDE_BUILDINGS=true", False),
        (closed_canopy(), "little or no ground is visible", False),
    ],
    ids=["power line", "fog", "house", "no ground"],
)
@pytest.mark.parametrize("most_points", [10**6, 10**4], ids=["whole", "in patches"])
def test_an_inspection_says_what_a_run_would(tmp_path, monkeypatch, points, said, is_supported, most_points):
    monkeypatch.setattr("fw_species.core.tools.inspection.trial_map._MOST_POINTS", most_points)
    found = inspect_data(save(tmp_path / "in.las", points))
    assert said in " ".join([*found.trial_facts, *found.problems])
    assert found.supported == is_supported
