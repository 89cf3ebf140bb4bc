"""Pulses in degrees or earth-centred coordinates come back to where they were on the map."""

import struct

import laspy
import numpy as np
import pytest
from builders import real
from osgeo import osr
from qgis.core import QgsProcessingException, QgsVectorLayer

from fw_species.core import FileError, decompose_waveforms

UTM, DEGREES, EARTH_CENTRED = 32633, 4326, 4978
RIEGL = "waveforms/derived/riegl_example4_unpacked.pls"


def transformed(xyz, source, target):
    systems = osr.SpatialReference(), osr.SpatialReference()
    for system, code in zip(systems, (source, target)):
        system.ImportFromEPSG(code)
        system.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return np.array(osr.CoordinateTransformation(*systems).TransformPoints(xyz.tolist()))


def scales_for(code):
    return np.array([1e-9, 1e-9, 1e-3] if code == DEGREES else [1e-3] * 3)


def convert_las(source, path, code):
    """The result declares no CRS."""
    cloud = laspy.read(source)
    backwards = np.c_[cloud.x_t, cloud.y_t, cloud.z_t].astype(float)
    place, behind = (transformed(cloud.xyz + time * backwards, UTM, code) for time in (0, 1e5))
    cloud.header.vlrs = [record for record in cloud.header.vlrs if record.user_id != "LASF_Projection"]
    cloud.header.offsets = cloud.points.offsets = place[0].round(2)
    cloud.header.scales = cloud.points.scales = scales_for(code)
    cloud.x, cloud.y, cloud.z = place.T
    cloud.x_t, cloud.y_t, cloud.z_t = ((behind - place) / 1e5).T
    cloud.write(path)
    path.with_suffix(".wdp").write_bytes(source.with_suffix(".wdp").read_bytes())
    return path


def convert_pulsewaves(source, path, code):
    """The result still declares UTM."""
    data = bytearray(source.read_bytes())
    start, count, size = struct.unpack_from("<qq8xI", data, 176)
    scales, offsets = np.reshape(struct.unpack_from("<6d", data, 256), (2, 3))
    layout = np.dtype(
        {"names": ["ends", "first"], "formats": ["(2,3)<i4", "<i2"], "offsets": [16, 40], "itemsize": size}
    )
    pulses = np.frombuffer(data, layout, count, start)
    anchor, target = np.moveaxis(pulses["ends"] * scales + offsets, 1, 0)
    first = pulses["first"][:, None]
    near, far = (transformed(anchor + (target - anchor) * units / 1000, UTM, code) for units in (first, first + 100))
    anchor = near - first * (far - near) / 100
    ends = np.stack([anchor, anchor + 10 * (far - near)], axis=1)
    scales, offsets = scales_for(code) / 10, ends[0, 0]
    pulses["ends"] = np.rint((ends - offsets) / scales)
    struct.pack_into("<6d", data, 256, *scales, *offsets)
    path.write_bytes(data)
    path.with_suffix(".wvs").write_bytes(source.with_suffix(".wvs").read_bytes())
    return path


def distances(first, second):
    return np.linalg.norm(first - second, axis=1)


@pytest.mark.parametrize("code", [DEGREES, EARTH_CENTRED])
def test_las_echoes_come_back_to_a_centimetre(run, simulated, tmp_path, code):
    # The plot's western edge is the middle of its zone.
    source = convert_las(simulated[0], tmp_path / "waves.las", code)
    run("decomposewaveforms", INPUT=source, OUTPUT=tmp_path / "echoes.las")
    echoes = laspy.read(tmp_path / "echoes.las")
    assert distances(echoes.xyz, laspy.read(simulated[1]).xyz).max() < 0.01
    assert "UTM zone 33N" in echoes.header.vlrs.get("WktCoordinateSystemVlr")[0].string


@pytest.mark.parametrize("code", [DEGREES, EARTH_CENTRED])
def test_pulsewaves_echoes_come_back_to_a_centimetre_on_any_map(run, tmp_path, code):
    decompose_waveforms(real(RIEGL), tmp_path / "plain.las")
    plain = laspy.read(tmp_path / "plain.las").xyz
    source = convert_pulsewaves(real(RIEGL), tmp_path / "waves.pls", code)
    run("decomposewaveforms", INPUT=source, OUTPUT=tmp_path / "utm.las")
    assert distances(laspy.read(tmp_path / "utm.las").xyz, plain).max() < 0.01
    run("decomposewaveforms", INPUT=source, TARGET_CRS="EPSG:3035", OUTPUT=tmp_path / "europe.las")
    assert distances(laspy.read(tmp_path / "europe.las").xyz, transformed(plain, UTM, 3035)).max() < 0.01


def test_the_whole_chain_maps_them(run, simulated, tmp_path):
    source = convert_las(simulated[0], tmp_path / "waves.las", DEGREES)
    result = run("mapspecies", INPUT=source, TARGET_CRS="EPSG:25833", OUTPUT=tmp_path / "map.gpkg", REPORT="")
    layer = QgsVectorLayer(result["OUTPUT"])
    assert layer.crs().authid() == "EPSG:25833" and layer.extent().xMinimum() == pytest.approx(500_000, abs=3)
    assert result["TREE_COUNT"] > 0.7 * np.count_nonzero(~simulated[2].trees.understorey)


def test_a_target_that_cannot_apply_is_refused(run, simulated, tmp_path):
    with pytest.raises(QgsProcessingException, match="already on a map"):
        run("decomposewaveforms", INPUT=simulated[0], TARGET_CRS="EPSG:3035", OUTPUT=tmp_path / "a.las")
    source = convert_las(simulated[0], tmp_path / "waves.las", DEGREES)
    with pytest.raises(FileError, match="without QGIS"):
        decompose_waveforms(source, tmp_path / "a.las", target_crs=3035)


@pytest.mark.parametrize(("name", "zone"), [("lvis_example1.pls", "21N"), ("optech_example1.pls", "32N")])
def test_real_deliveries_get_their_zone(tmp_path, name, zone):
    summary = decompose_waveforms(real(f"waveforms/pulsewaves/{name}"), tmp_path / "a.las")
    echoes = laspy.read(tmp_path / "a.las")
    assert zone in echoes.header.vlrs.get("WktCoordinateSystemVlr")[0].string
    assert summary.echoes[0] > 0.95 * summary.pulses and np.ptp(echoes.z) < 200
