import os
import re
import shutil

import laspy
import numpy as np
import pytest
from builders import EAST, cone_forest, real, write_cloud
from scipy.spatial import cKDTree
from surveys import cut_into_strips, cut_into_tiles, damage_points, distinct_rows

from fw_species.core import large_arrays
from fw_species.core.crowns.settings import SegmentationSettings
from fw_species.core.errors import CancelledError, FileError, SurveyError
from fw_species.core.features.settings import FeatureGroup, FeatureSettings
from fw_species.core.formats.cloud import Cloud
from fw_species.core.formats.cloud_sets import cloud_files
from fw_species.core.survey.calibrate import calibrate_intensity
from fw_species.core.survey.chain import map_species
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.survey.features import compute_features
from fw_species.core.survey.heights import normalize_heights
from fw_species.core.survey.measuring import groups
from fw_species.core.survey.segment import detect_stems, segment_crowns
from fw_species.core.survey.sensors import Sensor
from fw_species.core.survey.settings import EngineSettings
from fw_species.core.survey.tiling import clouds, delivery, tiles

QUICK = FeatureSettings(groups=(FeatureGroup.REITBERGER2006, FeatureGroup.HOLLAUS2009, FeatureGroup.KORPELA2023))


@pytest.fixture(scope="module")
def whole(simulated, tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "trees.las"
    return path, segment_crowns(simulated[1], path)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "_SIDES", (1,))


@pytest.fixture
def tiled(simulated, tmp_path):
    return cut_into_tiles(simulated[1], tmp_path / "tiles")


def reused(monitor, step):
    found = re.search(rf"{step}: (\d+) of (\d+) \w+ are reused", monitor.log)
    return tuple(map(int, found.groups())) if found else None


@pytest.mark.parametrize("cut", ["tiles", "buffered", "strips"])
@pytest.mark.slow
def test_any_cut_gives_the_same_trees(simulated, whole, tmp_path, monkeypatch, cut):
    monkeypatch.setattr(clouds, "_POINTS_IN_A_PIECE", 7001)
    folder = tmp_path / cut
    cut_into_strips(simulated[1], folder) if cut == "strips" else cut_into_tiles(
        simulated[1], folder, 8 * (cut != "tiles")
    )
    result = segment_crowns(folder, tmp_path / "trees.vpc", engine=EngineSettings(workers=3))
    assert np.array_equal(result.trees.top, whole[1].trees.top)
    assert np.array_equal(result.trees.point_count, whole[1].trees.point_count)
    names = ("tree_id", "HeightAboveGround")
    assert np.array_equal(distinct_rows(tmp_path / "trees.vpc", *names), distinct_rows(whole[0], *names))
    inputs, outputs = cloud_files(folder), cloud_files(tmp_path / "trees.vpc")
    assert len(inputs) == len(outputs) > 1
    assert all(
        np.array_equal(laspy.read(one).gps_time, laspy.read(other).gps_time) for one, other in zip(inputs, outputs)
    )


def test_real_forest_in_tiles_of_other_offsets_gives_the_same_trees(tmp_path):
    source = real("forest/chablais3/las_chablais3.laz")
    for number, path in enumerate(cloud_files(cut_into_tiles(source, tmp_path / "tiles", buffer=3))):
        tile = laspy.read(path)
        tile.change_scaling(offsets=tile.header.mins.round() + number)
        tile.write(path)
    one, cut = segment_crowns(source, tmp_path / "one.las"), segment_crowns(tmp_path / "tiles", tmp_path / "cut.las")
    assert np.array_equal(one.trees.top, cut.trees.top)
    assert np.array_equal(
        distinct_rows(tmp_path / "one.las", "tree_id"), distinct_rows(tmp_path / "cut.las", "tree_id")
    )


@pytest.mark.parametrize(("name", "mark"), [("withheld", 1), ("classification", 12)])
def test_a_marked_buffer_gives_way_to_the_tile_that_owns_the_points(tmp_path, name, mark):
    xyz, ground = cone_forest([(9, 9, 20), (21, 20, 25), (30, 31, 15)])
    one = segment_crowns(write_cloud(tmp_path / "one.las", xyz, classification=2 * ground), tmp_path / "out.las")
    for side, path in zip(
        (1, -1), cloud_files(cut_into_tiles(tmp_path / "one.las", tmp_path / "tiles", 10, (0.5,), ()))
    ):
        tile = laspy.read(path)
        tile[name][side * (np.array(tile.x) - EAST - 20.0005) > 0] = mark
        tile.write(path)
    cut = segment_crowns(tmp_path / "tiles", tmp_path / "out.las")
    assert np.array_equal(one.trees.height, cut.trees.height) and len(cut.trees.height) == 3


@pytest.mark.slow
def test_real_trees_do_not_depend_on_the_edges_of_the_inner_tiles(tmp_path, monkeypatch):
    tops = []
    for side in (1, 1001):
        monkeypatch.setattr(tiles, "_SIDES", (side,))
        tops.append(segment_crowns(real("forest/chablais3/las_chablais3.laz"), tmp_path / "out.las").trees.top)
    assert np.mean(cKDTree(tops[0]).query(tops[1])[0] == 0) >= 0.995


def test_files_that_do_not_fit_the_others_are_named(tiled, tmp_path, monitor):
    shutil.copy(tiled / "tile_0.laz", tiled / "tile_0.copc.laz")
    xyz, ground = cone_forest([(9, 9, 20)])
    write_cloud(tiled / "plain.las", xyz + np.array([900, 0, -xyz[:, 2].min()]), classification=2 * ground)
    calibrate_intensity(tiled, tmp_path / "a.vpc", monitor=monitor)
    normalize_heights(tiled, tmp_path / "b.vpc", monitor=monitor)
    assert "echo_width is not used, since 1 of 7 files lack it, such as plain" in monitor.log
    assert "Skipped 1 COPC files" in monitor.log and "mixed_normalised" in monitor.codes


def test_repairing_a_tile_redoes_only_that_one(tmp_path, monitor):
    (tmp_path / "tiles").mkdir()
    for number in range(4):
        write_cloud(
            tmp_path / f"tiles/{number}.las", cone_forest([(9, 9, 20)], 20, seed=number)[0] + [512 * number, 0, 0]
        )
    sound, engine = (path := tmp_path / "tiles/0.las").read_bytes(), EngineSettings(work_folder=tmp_path)
    path.write_bytes(sound[:9000] + bytes(4000) + sound[13000:])
    with pytest.raises(SurveyError, match=r"0\.las is damaged: a stretch of its points is nothing but zeros"):
        segment_crowns(tmp_path / "tiles", tmp_path / "out.las", engine=engine)
    path.write_bytes(sound)
    segment_crowns(tmp_path / "tiles", tmp_path / "out.las", engine=engine, monitor=monitor)
    assert reused(monitor, "Segmenting") == (3, 4)


@pytest.mark.slow
def test_heights_stems_and_calibration_do_not_depend_on_the_cut(simulated, tmp_path):
    folder = cut_into_tiles(simulated[1], tmp_path / "tiles", buffer=4)
    for stage, name in ((normalize_heights, "HeightAboveGround"), (calibrate_intensity, "cal_intensity")):
        stage(simulated[1], tmp_path / "one.las")
        stage(folder, tmp_path / "cut.vpc")
        one, cut = distinct_rows(tmp_path / "one.las", name), distinct_rows(tmp_path / "cut.vpc", name)
        assert np.allclose(one, cut, rtol=0.005)
    assert np.array_equal(detect_stems(simulated[1]).stems.x, detect_stems(folder).stems.x)


def test_waveform_tiles_share_one_response_and_give_each_echo_once(simulated, tmp_path, monitor):
    folder = cut_into_tiles(simulated[0], tmp_path / "tiles", buffer=2, suffix=".las")
    summary = decompose_waveforms(folder, tmp_path / "echoes.las", monitor=monitor)
    one, cut = laspy.read(simulated[1]), laspy.read(tmp_path / "echoes.las")
    assert len(cut) == len(one) == sum(summary.echoes) and "pulses_skipped" in monitor.codes
    first, second = (np.lexsort((cloud.return_number, cloud.gps_time)) for cloud in (one, cut))
    # Where a faint echo lies, and how a close pair shares its energy, depend on rounding, and so on the batch.
    moved = np.abs(one.xyz[first] - cut.xyz[second]).max(axis=1)
    assert np.mean(moved < 0.005) > 0.9999 and np.all(moved < 0.005 + one.range_sigma[first])
    assert np.isclose(one.echo_amplitude[first], cut.echo_amplitude[second], rtol=1e-3).mean() > 0.999


def test_features_do_not_depend_on_tiles_or_on_where_the_table_is_held(simulated, whole, tmp_path, monkeypatch):
    given = {"waveforms": simulated[0], "further_sensors": [Sensor(simulated[1])]}
    one = compute_features(whole[0], QUICK, **given).table
    monkeypatch.setattr(tiles, "_SIDES", (1,))
    monkeypatch.setattr(large_arrays, "_BYTES_IN_MEMORY", 0)
    cut = compute_features(cut_into_tiles(whole[0], tmp_path / "tiles", buffer=5), QUICK, **given).table
    assert one.names == cut.names and np.array_equal(one.tree_id, cut.tree_id)
    assert np.allclose(one.values, cut.values, rtol=1e-4, atol=1e-6, equal_nan=True)


def test_a_tree_as_wide_as_the_survey_is_measured_unless_it_cannot_fit(
    whole, tmp_path, small_tiles, monkeypatch, monitor
):
    cloud = laspy.read(whole[0])
    cloud.tree_id[np.isin(cloud.tree_id, [2, cloud.tree_id.max()])] = 2
    cloud.write(tmp_path / "wide.las")
    assert compute_features(tmp_path / "wide.las", QUICK).table.point_count[1] == np.sum(cloud.tree_id == 2)
    monkeypatch.setattr(groups, "POINTS_IN_HAND", 100)
    table = compute_features(tmp_path / "wide.las", QUICK, monitor=monitor).table
    assert np.isnan(table.values[1]).all() and table.point_count[0] and "1 trees spread over" in monitor.log


@pytest.mark.slow
def test_chain_takes_a_folder_and_writes_a_long_input_as_several_tiles(simulated, tiled, tmp_path, monkeypatch):
    one = map_species(simulated[1])
    monkeypatch.setattr(clouds, "_POINTS_IN_A_PIECE", 5000)
    monkeypatch.setattr(delivery, "_POINTS_IN_A_TILE", 10_000)
    cut = map_species(tiled, tmp_path / "trees.vpc", engine=EngineSettings(workers=1))
    assert np.array_equal(one.segmentation.trees.top, cut.segmentation.trees.top)
    assert np.array_equal(one.species.names, cut.species.names)
    counts = [Cloud(path).count for path in cloud_files(tmp_path / "trees.vpc")]
    assert len(counts) > 6 and max(counts) <= 10_000 and sum(counts) == Cloud(simulated[1]).count


@pytest.mark.slow
def test_cancelled_run_goes_on_but_reuses_nothing_of_other_inputs_or_settings(tiled, tmp_path, small_tiles, monitor):
    engine, output = EngineSettings(workers=1, work_folder=tmp_path / "work"), tmp_path / "trees.laz"

    def run(cancel_at, **settings):
        monitor.__init__()
        monitor.cancel_at = cancel_at
        return segment_crowns(tiled, output, SegmentationSettings(**settings), engine=engine, monitor=monitor)

    for cancel_at, settings in ((0.6, {}), (0.6, {"crown_scale": 1.5})):
        with pytest.raises(CancelledError):
            run(cancel_at, **settings)
        assert not output.exists() and not reused(monitor, "Segmenting") and "is kept in" in monitor.log
    with pytest.raises(CancelledError):
        run(0.8)
    done, count = reused(monitor, "Segmenting")
    assert 0 < done < count and reused(monitor, "Reading") == (6, 6)

    # Neither its size nor its time gives the change away.
    changed = laspy.read(path := tiled / "tile_0.laz")
    before = path.stat()
    changed.classification[:] = 6
    changed.write(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    resumed = run(2)
    assert reused(monitor, "Reading") == (5, 6) and not list(tmp_path.glob("work/*"))
    assert np.array_equal(resumed.trees.top, run(2).trees.top) and not reused(monitor, "Reading")


def test_a_result_that_was_cut_off_is_made_again(tiled, whole, tmp_path, monitor):
    engine, monitor.cancel_at = EngineSettings(work_folder=tmp_path / "work"), 0.8
    with pytest.raises(CancelledError):
        segment_crowns(tiled, tmp_path / "trees.las", engine=engine, monitor=monitor)
    for result in list((tmp_path / "work").glob("*/*/*.arrays"))[::2]:
        os.truncate(result, result.stat().st_size // 2)
    assert np.array_equal(segment_crowns(tiled, tmp_path / "trees.las", engine=engine).trees.top, whole[1].trees.top)


@pytest.mark.parametrize(
    "damage", [damage_points, lambda path: os.truncate(path, 500), lambda path: path.write_text("x")]
)
def test_damaged_tile_is_named_and_fails_the_run_unless_it_may_be_skipped(tiled, tmp_path, monitor, damage):
    damage(tiled / "tile_1.laz")
    output, folder = tmp_path / "trees.vpc", tmp_path / "work"
    with pytest.raises(SurveyError, match=r"tile_1\.laz.*SKIP_DAMAGED"):
        segment_crowns(tiled, output, engine=EngineSettings(work_folder=folder))
    assert {path.name for path in tmp_path.iterdir()} == {"tiles", "work"}
    result = segment_crowns(
        tiled, output, engine=EngineSettings(work_folder=folder, skip_damaged=True), monitor=monitor
    )
    done, count = reused(monitor, "Segmenting")
    assert done == count and len(cloud_files(output)) == 5 and len(result.trees.top) > 50
    assert "Skipped 1 damaged file" in monitor.log


def test_damaged_waveform_file_is_skipped_and_leaves_its_shared_pulses_to_the_others(simulated, tmp_path, monitor):
    folder = cut_into_tiles(simulated[0], tmp_path / "tiles", buffer=100, east=(0.5,), north=(), suffix=".las")
    os.truncate(folder / "tile_0.wdp", 5000)
    summary = decompose_waveforms(folder, tmp_path / "a.las", engine=EngineSettings(skip_damaged=True), monitor=monitor)
    assert sum(summary.echoes) == Cloud(simulated[1]).count and "tile_0.wdp is cut off" in monitor.log


def test_tiles_of_an_earlier_output_are_replaced_but_no_other_files(tiled, tmp_path):
    normalize_heights(tiled, tmp_path / "out.vpc")
    (tiled / "tile_5.laz").unlink()
    normalize_heights(tiled, tmp_path / "out.vpc")
    assert cloud_files(tmp_path / "out_tiles") == [path.resolve() for path in cloud_files(tmp_path / "out.vpc")]
    with pytest.raises(FileError, match="holds the input"):
        normalize_heights(tmp_path / "out_tiles", tmp_path / "out.vpc")
    tiled.rename(tmp_path / "mine_tiles")
    with pytest.raises(FileError, match="is in the way"):
        normalize_heights(tmp_path / "out.vpc", tmp_path / "mine.vpc")


def test_status_gives_tiles_done_and_time_left(tiled, tmp_path, small_tiles, monitor):
    statuses = []
    monitor.show_status = statuses.append
    segment_crowns(tiled, tmp_path / "trees.las", monitor=monitor)
    assert any(
        re.fullmatch(r"Segmenting: \d+ of \d+ tiles done, about \d+ s left in this step", one) for one in statuses
    )


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_any_stretch_of_a_file_can_be_read(simulated, tmp_path, name):
    source = laspy.read(simulated[1])
    source.points = source.points[np.arange(120_001) % len(source)]
    source.write(tmp_path / name)
    for start, count in ((0, 1), (49_999, 2), (50_000, 50_000), (70_000, 50_001)):
        assert (
            Cloud(tmp_path / name).read(start, count).array.tobytes() == source.points.array[start:][:count].tobytes()
        )
