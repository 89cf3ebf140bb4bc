"""Windows, macOS, network drives and the files that QGIS leaves about."""

import ast
import json
import os
import shutil
import threading
import zipfile
from pathlib import Path

import laspy
import numpy as np
import pytest
from builders import UTM_33, cone_forest, write_cloud
from surveys import cut_into_tiles
from threadpoolctl import threadpool_info

from fw_species.core import large_arrays
from fw_species.core.blas import one_blas_thread
from fw_species.core.crs import crs_from_wkt
from fw_species.core.errors import CancelledError, FileError
from fw_species.core.files import staged
from fw_species.core.formats.cloud_sets import cloud_files
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.survey.engine import digests, work_folder
from fw_species.core.survey.engine.stored import Stored
from fw_species.core.survey.heights import normalize_heights
from fw_species.core.survey.settings import EngineSettings
from fw_species.core.survey.tiling import blocks

ROOT = Path(__file__).resolve().parents[2]
SOURCES = [path for folder in ("core", "algorithms", "fw_species_plugin") for path in (ROOT / folder).rglob("*.py")]
# Each is in the Python bindings of GDAL 3.3.2. Look there before you add one.
IN_OLDEST_GDAL = """
DataType GDT_Byte XSize YSize
    CE_Failure ComputeRasterMinMax Create ErrorReset ExecuteSQL ExportToWkt FileFromMemBuffer FlushCache GDT_Float32
    GDT_Unknown GT_Flatten GT_HasM GT_HasZ GetConfigOption GetDriverByName GetFIDColumn GetField GetFieldAsString
    GetFieldCount GetGeomType GetGeometryColumn GetLastErrorMsg GetLastErrorType GetLayer GetLayerByName GetLayerCount
    GetName GetOffset GetProjection GetRasterBand GetScale GetUnitType ImportFromWkt OF_VECTOR Open OpenEx
    PopErrorHandler PushErrorHandler ReadRaster ReleaseResultSet SetConfigOption SetFromUserInput SetGeoTransform
    SetDescription SetNoDataValue SetProjection SpatialReference Unlink Warp WriteRaster
    CommitTransaction CreateFeature CreateField CreateLayer DeleteFeature DeleteLayer Feature FieldDefn FindFieldIndex
    GetFID GetLayerDefn OFSTBoolean OFTDateTime OFTInteger OFTString SetField SetSubType StartTransaction
    CoordinateTransformation GCI_AlphaBand GCI_PaletteIndex GetColorInterpretation GetGeoTransform GetMaskBand
    GetMaskFlags GetNoDataValue InvGeoTransform IsGeographic IsLocal IsSame RasterCount RasterXSize RasterYSize
    SetAxisMappingStrategy TransformPoints GetDriver GetFeatureCount GetFileList GetNextFeature GetSpatialRef
    RollbackTransaction SetFID SetFromWithMap ShortName SyncToDisk
"""


@pytest.fixture
def plot(tmp_path):
    xyz, ground = cone_forest([(8, 8, 22), (20, 20, 12)], size=28)
    return write_cloud(tmp_path / "plot.las", xyz, classification=2 * ground)


def test_no_array_is_asked_for_with_the_default_integer():
    """With numpy 1.x on Windows, `int` has 32 bits."""
    found = []
    for path in SOURCES:
        for call in (node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Call)):
            owner, name = getattr(getattr(call.func, "value", None), "id", ""), getattr(call.func, "attr", "")
            arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
            if (owner == "np" or name == "astype") and any(getattr(one, "id", "") == "int" for one in arguments):
                found.append(f"{path.name}:{call.lineno}")
    assert len(SOURCES) > 100 and not found


def test_every_call_into_gdal_is_in_its_oldest_version():
    used = set()
    for text in (path.read_text("utf-8") for path in SOURCES):
        for node in ast.walk(ast.parse(text)) if "osgeo" in text else ():
            if isinstance(node, ast.Attribute) and node.attr[0].isupper() and not node.attr.isupper():
                used |= (
                    set() if ast.unparse(node).startswith(("Q", "sqlite3.", "struct.", "tempfile.")) else {node.attr}
                )
    assert "Warp" in used and used <= set(IN_OLDEST_GDAL.split())


def test_points_keep_their_blocks_with_narrow_ranks():
    order = blocks._by_position(np.array([2, 0, 1, 0], np.int32), np.array([0, 9, 3, 1], np.int64), "stable")
    assert order.tolist() == [3, 1, 2, 0]
    assert blocks.places_of(blocks.block_keys(*np.array([[15_625], [-3]], np.int32))) == ([15_625], [-3])


def test_table_of_over_two_gigabytes_goes_to_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "posix_fallocate", lambda file, _, size: os.ftruncate(file, size), raising=False)
    table = large_arrays.large_array((2**16, 2**16), np.uint8, tmp_path)
    assert isinstance(table.base, large_arrays.Spilled) and table.size == 2**32


def test_blas_stays_on_one_thread_until_the_last_of_two_runs_ends():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    started, may_end = threading.Event(), threading.Event()

    @one_blas_thread()
    def other_run():
        started.set()
        may_end.wait(60)

    usual, other = threads(), threading.Thread(target=other_run)
    with one_blas_thread():
        assert threads() == {1}
    other.start()
    started.wait(60)
    assert threads() == {1} or any(library.get("threading_layer") == "openmp" for library in threadpool_info())
    with one_blas_thread():
        may_end.set()
        other.join()
        assert threads() == {1}
    assert threads() == usual


@pytest.mark.parametrize("held", ["heights.laz", "heights.copc.laz", "heights_tiles/plot.laz"])
def test_output_that_is_open_elsewhere_is_refused_before_the_work(plot, tmp_path, monitor, held):
    output = tmp_path / ("heights.vpc" if "tiles" in held else "heights.laz")
    normalize_heights(plot, output)
    if "copc" in held:
        shutil.copyfile(output, tmp_path / held)
    with (
        (tmp_path / held).open("rb"),
        pytest.raises(FileError, match=r"is open .* remove its layer from QGIS") as error,
    ):
        normalize_heights(plot, output, monitor=monitor)
    assert error.value.path == tmp_path / held and max(monitor.progress) == 0


def test_output_that_is_opened_during_the_run_stays_whole_and_is_named(tmp_path):
    (path := tmp_path / "report.html").write_text("old")
    with path.open(), pytest.raises(FileError, match="is open") as error, staged(path) as draft:
        draft.write_text("new")
    assert "disk" not in str(error.value) and path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_waveform_folder_that_qgis_has_shown_gives_the_same_echoes(simulated, tmp_path, monitor):
    for suffix in (".las", ".wdp"):
        shutil.copy(simulated[0].with_suffix(suffix), tmp_path)
    laspy.read(simulated[0]).write(tmp_path / "waves.copc.laz")
    decompose_waveforms(tmp_path, tmp_path / "out" / "echoes.las", monitor=monitor)
    assert laspy.read(tmp_path / "out" / "echoes.las").header.point_count == laspy.read(simulated[1]).header.point_count
    assert "Skipped 1 COPC" in monitor.log


def test_second_run_removes_the_copies_that_qgis_would_show(plot, tmp_path, monitor):
    for output, shown in (("heights.laz", "heights.laz"), ("heights.vpc", "heights_tiles/plot.laz")):
        normalize_heights(plot, tmp_path / output)
        index = shutil.copyfile(tmp_path / shown, (tmp_path / shown).with_suffix(".copc.laz"))
        normalize_heights(plot, tmp_path / output, monitor=monitor)
        assert not index.exists()
    assert "only the outlines" in monitor.log and "Create COPC" in monitor.log


@pytest.mark.parametrize("is_input", [True, False])
def test_a_delivery_named_like_such_a_copy_is_kept(plot, tmp_path, monitor, is_input):
    laspy.read(plot).write(delivery := tmp_path / "a.copc.laz")
    os.utime(delivery, (1e9, 1e9))
    for _ in range(2):
        normalize_heights(delivery if is_input else plot, tmp_path / "a.laz", monitor=monitor)
    assert delivery.exists() and "stale_index" in monitor.codes


def test_virtual_cloud_is_read_zipped_and_with_backslashes_and_states_its_crs(plot, tmp_path):
    normalize_heights(cut_into_tiles(plot, tmp_path / "tiles"), tmp_path / "a.vpc", crs=crs_from_wkt(UTM_33))
    text, files = (tmp_path / "a.vpc").read_text(), cloud_files(tmp_path / "a.vpc")
    assert [item["properties"]["proj:wkt2"] for item in json.loads(text)["features"]] == [UTM_33] * 6
    with zipfile.ZipFile(tmp_path / "b.vpz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.vpc", text.replace("./a_tiles/", r".\\a_tiles\\"))
    assert cloud_files(tmp_path / "b.vpz") == files and all(map(Path.is_file, files))
    os.truncate(tmp_path / "b.vpz", 200)
    with pytest.raises(FileError, match="is not a virtual point cloud"):
        cloud_files(tmp_path / "b.vpz")


def test_permissions_of_an_input_neither_fail_a_run_nor_void_its_work(plot, tmp_path, monitor):
    engine, monitor.cancel_at = EngineSettings(work_folder=tmp_path / "work"), 0.7
    with pytest.raises(CancelledError):
        normalize_heights(plot, tmp_path / "a.las", engine=engine, monitor=monitor)
    monitor.cancel_at, monitor.show_progress = 2, lambda _: plot.chmod(plot.stat().st_mode ^ 0o020)
    plot.chmod(0o600)
    normalize_heights(plot, tmp_path / "a.las", engine=engine, monitor=monitor)
    assert "earlier run" in monitor.log


@pytest.mark.parametrize("place", [0, 0.5, 1])
def test_large_input_that_changes_under_its_old_time_is_noticed(tmp_path, place):
    (path := tmp_path / "a.las").write_bytes(bytes(size := 20_000_000))
    before, state = digests.source_of(path), path.stat()
    with path.open("r+b") as file:
        file.seek(int(place * (size - 200_000)))
        file.write(b"x" * 200_000)
    os.utime(path, ns=(state.st_atime_ns, state.st_mtime_ns))
    assert digests.source_of(path) != before


@pytest.mark.parametrize("fault", ["counts no links", "refuses all locks"])
def test_odd_drive_gets_one_work_folder(tmp_path, monkeypatch, fault):
    if fault == "counts no links":
        stat, fstat = Path.stat, os.fstat
        monkeypatch.setattr(work_folder.os, "fstat", lambda file: _without_links(fstat(file)))
        monkeypatch.setattr(Path, "stat", lambda path, **named: _without_links(stat(path, **named)))
    else:
        monkeypatch.setattr(work_folder, "_take", lambda _: False)
    monkeypatch.setattr(work_folder.itertools, "count", lambda: range(3))
    folder = work_folder.WorkFolder(tmp_path / "a.work")
    assert list(tmp_path.iterdir()) == [tmp_path / "a.work"]
    folder.close(keep=False)
    assert not list(tmp_path.iterdir())


def _without_links(state):
    return os.stat_result((*state[:3], 0, *state[4:]))


def test_result_is_found_though_the_drive_remembers_it_as_missing(tmp_path, monkeypatch):
    (result := Stored(tmp_path / "a.arrays")).write({"trees": 3})
    remembered, open_path, list_folder = {result.path}, Path.open, os.scandir

    def open_unless_remembered(path, *options):
        if path in remembered:
            raise FileNotFoundError(path)
        return open_path(path, *options)

    def list_and_forget(folder):
        if folder == tmp_path:
            remembered.clear()
        return list_folder(folder)

    monkeypatch.setattr(Path, "open", open_unless_remembered)
    monkeypatch.setattr(os, "scandir", list_and_forget)
    assert result["trees"] == 3
