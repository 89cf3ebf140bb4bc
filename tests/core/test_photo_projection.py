from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from builders import EAST, NORTH, TOP, render, write_cloud, write_waveform_las
from photos import KnownCamera, blank_photo

from fw_species.core.crs import Crs
from fw_species.core.errors import CancelledError, FileError
from fw_species.core.formats.map_grid import MapGrid
from fw_species.core.notes import Notes
from fw_species.core.tools.photos import overlay
from fw_species.core.tools.photos.camera_text import read_camera
from fw_species.core.tools.photos.marks import ControlPoints, typed_outline
from fw_species.core.tools.photos.orientation import camera_text, orient
from fw_species.core.tools.photos.photo_file import Photo, open_photo
from fw_species.core.tools.photos.picture import RAY, SELECTED, draw_overlay
from fw_species.core.tools.photos.projection import Shot, project_onto_photos
from fw_species.core.tools.viewing.settings import Drawn, OverlaySettings

HERE = np.array([EAST, NORTH, 101.6])
KNOWN = KnownCamera(HERE, 230, 18, -4)
PHOTO = Photo(Path("photo.jpg"), KNOWN.size)


def oriented(monitor, text="", xyz=None, pixels=None, photo=PHOTO, above_ground=False):
    grid = MapGrid(Crs())
    values = read_camera(text, "CAMERA", photo.path, grid, monitor) if text else {}
    names = () if xyz is None else tuple(f"P{n}" for n in range(len(xyz)))
    control = ControlPoints("points.csv", names, pixels, xyz, above_ground) if names else None
    return orient(photo, values, "CAMERA", control, grid, lambda xy: np.full(len(xy), 100.0), Notes(monitor))


def worst_miss(camera, known=KNOWN):
    xyz, pixels = known.scatter(100, np.random.default_rng(9))
    rows, found = camera.see(xyz)
    assert len(rows) == 100
    return np.abs(found - pixels).max()


@pytest.mark.parametrize(
    "text",
    [
        "z=101.6 heading=90 pitch=30 focal=800px",
        "heading=east pitch=30 focal=32mm sensor=36",
        "height=1.6 heading=90 pitch=30 focal=4 pixel_size=5um",
        "omega=180 phi=-60 kappa=90 focal35=32",
        f"target={EAST + 3**0.5} {NORTH} 102.6 fov=58.7155",
    ],
)
def test_each_way_to_describe_a_camera_gives_the_same_pixels(text, monitor):
    camera = oriented(monitor, f"x={EAST} y={NORTH} {text}").camera
    assert worst_miss(camera, KnownCamera(HERE, 90, 30)) < 0.01


def test_directions_are_those_of_the_manual(monitor):
    camera = oriented(monitor, "x=0 y=0 z=0 heading=0 focal=800px").camera
    rows, pixels = camera.see(np.array([[1, 10, 2], [1, -10, 2], [9, 10, 0]]))
    assert rows.tolist() == [0] and pixels[0] == pytest.approx([530, 140])
    # With the right hand lowered, the right end of the horizon rises on the photo.
    rolled = oriented(monitor, "x=0 y=0 z=0 heading=0 roll=10 focal=800px").camera
    assert rolled.see(np.array([[1, 10, 0]]))[1][0, 1] < 290


def test_distortion_moves_pixels_but_folds_nothing_into_the_view(monitor):
    camera = oriented(monitor, "x=0 y=0 z=0 heading=0 focal=800px k1=-0.2 p1=0.01 cx=440 cy=310").camera
    rows, pixels = camera.see(np.array([[5, 10, 0], [21, 10, 0]]))
    assert rows.tolist() == [0] and pixels[0] == pytest.approx([440 + 400 * 0.95, 312])


@pytest.mark.parametrize(("count", "text"), [(6, ""), (4, "f=800px"), (2, f"x={EAST} y={NORTH} f=800px")])
def test_exact_control_points_give_the_camera_which_can_be_typed_in_again(count, text, monitor):
    camera = oriented(monitor, text, *KNOWN.scatter(count, np.random.default_rng(count))).camera
    assert worst_miss(camera) < 0.01 and camera.angles() == pytest.approx((230, 18, -4), abs=1e-3)
    assert worst_miss(oriented(monitor, camera_text(camera, Crs())).camera) < 0.1


def test_control_points_on_one_wall_through_a_distorting_lens(monitor):
    lens = "focal=800px k1=-0.15"
    camera = oriented(monitor, f"x={EAST} y={NORTH} heading=10 {lens}").camera
    xyz = HERE + np.array([[-4, 15, -1], [8, 15, -1], [8, 15, 4], [-3, 15, 5], [2, 15, 2]])
    assert oriented(monitor, lens, xyz, camera.see(xyz)[1]).camera.position - HERE == pytest.approx(0, abs=0.001)


def test_noisy_control_points_with_a_blunder(monitor):
    rng = np.random.default_rng(3)
    xyz, pixels = KNOWN.scatter(12, rng)
    xyz[7, 0] += 10
    fit = oriented(monitor, "", xyz + rng.normal(0, 0.05, xyz.shape), pixels + rng.normal(0, 1, pixels.shape)).fit
    assert np.flatnonzero(~fit.used).tolist() == [7] and "P7 is left out" in monitor.log
    assert np.linalg.norm(fit.camera.position - HERE) < 3 * fit.position_error < 1.5 and worst_miss(fit.camera) < 12


@pytest.mark.parametrize(("lowered", "kind"), [(0, "elevations"), (100, "heights above the ground")])
def test_heights_are_told_from_elevations(lowered, kind, monitor):
    xyz, pixels = KNOWN.scatter(5, np.random.default_rng(1))
    camera = oriented(monitor, "f=800px", xyz - [0, 0, lowered], pixels, above_ground=None).camera
    assert worst_miss(camera) < 0.01 and f"taken as {kind}" in monitor.log


def test_unusable_control_points_are_refused_with_the_cause(monitor):
    xyz, pixels = KNOWN.scatter(8, np.random.default_rng(4))
    for text, points, complaint in (
        ("", (xyz[:5], pixels[:5]), "only 5 different points"),
        ("", (xyz, pixels[:, [0, 0]] / 2), "in one line"),
        ("f=800px", (xyz[:, [1, 0, 2]], pixels), "mirror image"),
        ("f=800px", (xyz, np.roll(pixels, 3, axis=0)), "fits no camera"),
    ):
        with pytest.raises(FileError, match=complaint):
            oriented(monitor, text, *points)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("pitch=3", "no heading, no focal length"),
        ("heading=0 focal=24mm", "not the sensor's width"),
        ("heading=0 focal=24px", "check the focal length and its unit"),
        ("heading=0 f35=28 height=512", "name it z"),
        ("heading=0 f35=28 pitch=100", "from the horizon"),
        ("heading=0 f35=28 omega=90", "mixed set of angles"),
        ("heading=0 f35=28 cx=3 cy=-2", "not from its middle"),
    ],
)
def test_incomplete_cameras_are_refused(text, complaint, monitor):
    with pytest.raises(FileError, match=complaint):
        oriented(monitor, f"x=1 y=2 {text}")


def shot(tmp_path, monitor, known, outline=""):
    photo = open_photo(blank_photo(tmp_path / "photo.png"))
    rings = typed_outline(outline, "OUTLINE", photo, monitor) if outline else ()
    return Shot(photo, oriented(monitor, known.text), rings)


def test_dots_land_on_their_pixels_and_the_nearer_covers_the_further(tmp_path, monitor):
    pixels = np.array([[200.5, 100.5], [202.5, 100.5], [700.5, 300.5], [500.5, 200.5], [600.5, 200.5]])
    xyz = HERE + KNOWN.rays(pixels) * np.array([[10], [30], [10], [60], [10]])
    cloud = write_cloud(tmp_path / "cloud.las", xyz, classification=np.array([1, 1, 1, 1, 7]))
    shots, settings = [shot(tmp_path, monitor, KNOWN)], OverlaySettings(dot_size=5)
    projection = project_onto_photos(cloud, shots, Crs(), Notes(monitor), settings)
    picture = np.asarray(draw_overlay(projection, projection.overlays[0])).astype(int)
    painted = np.argwhere((picture[:500, 400:] != 40).any(axis=2))
    assert painted.mean(axis=0) == pytest.approx([300, 300], abs=0.1) and projection.overlays[0].count == 3
    assert picture[100, 199].tolist() == picture[100, 202].tolist() != picture[100, 204].tolist()
    assert "Skipped 1 points" in monitor.log


def test_tiles_give_what_one_file_gives_and_far_ones_are_not_read(tmp_path, monitor, monkeypatch):
    monkeypatch.setattr(overlay, "_MOST_CELLS", 2000)
    xyz, shots = KNOWN.scatter(9000, np.random.default_rng(0), 5, 25)[0].round(3), [shot(tmp_path, monitor, KNOWN)]
    (tmp_path / "tiles").mkdir()
    for name, part in (("a", xyz[:4000]), ("b", xyz[4000:]), ("far", xyz + np.array([900, 0, 0]))):
        write_cloud(tmp_path / "tiles" / f"{name}.laz", part)
    whole, tiled = (
        project_onto_photos(source, shots, Crs(), Notes(monitor)).overlays[0]
        for source in (write_cloud(tmp_path / "whole.las", xyz), tmp_path / "tiles")
    )
    assert whole.count == tiled.count == 9000 and len(tiled.dots.value) <= 2000
    assert np.allclose(whole.dots.pixels, tiled.dots.pixels) and "1 of 3 files lie far away" in monitor.log
    monitor.cancel_at = 0.3
    with pytest.raises(CancelledError):
        project_onto_photos(tmp_path / "tiles", shots, Crs(), Notes(monitor), monitor=monitor)


def test_samples_are_drawn_and_the_pulse_of_a_selected_echo_stands_out(tmp_path, monitor):
    """Rows of pulses 0.5 m apart, with an echo 3 m and one 9 m below the top."""
    waves = write_waveform_las(tmp_path / "w.las", render(np.tile([20.0, 60.0], (300, 1)), np.full((300, 2), 80)))
    front = KnownCamera(np.array([EAST + 10, NORTH - 20, TOP - 3]))
    side = KnownCamera(np.array([EAST - 10, NORTH + 0.5, TOP - 3]), 90)
    shots = [shot(tmp_path, monitor, known, "445 290, 455 310") for known in (front, side)]
    projection = project_onto_photos(waves, shots, Crs(), Notes(monitor), OverlaySettings(Drawn.SAMPLES))
    assert projection.selected.xyz - [EAST + 10, NORTH + 0.5, TOP - 3] == pytest.approx(0, abs=0.03)
    picture = draw_overlay(projection, projection.overlays[0])
    assert len(projection.selected.xyz) == 1 and picture.getpixel((450, 300)) == SELECTED
    assert picture.getpixel((450, 534)) == RAY and picture.getpixel((450, 420)) == (40, 40, 40)
    one = project_onto_photos(waves, shots[:1], Crs(), Notes(monitor))
    assert len(one.selected.xyz) == 3 and "cross at only" not in monitor.log
    project_onto_photos(waves, shots[:1] * 2, Crs(), Notes(monitor))
    assert "cross at only 0 degrees" in monitor.log
    waves.with_suffix(".wdp").unlink()
    assert project_onto_photos(waves, shots[:1], Crs(), Notes(monitor)).overlays[0].count
    assert "scanner_points_used" in monitor.codes


def test_a_camera_that_sees_nothing_is_told_why(tmp_path, monitor):
    cloud = write_cloud(tmp_path / "cloud.las", HERE + np.random.default_rng(0).uniform(-9, 9, (500, 3)) * [1, 1, 0])
    for position, settings, complaint in (
        (HERE[[1, 0, 2]], OverlaySettings(), r"no echo within 40 m .* bounds are x 4999.* x is east"),
        (HERE * [1, 1, 0], OverlaySettings(), "101.6 m below the lowest echo"),
        (HERE, OverlaySettings(Drawn.SAMPLES), "has points but no waveforms"),
    ):
        with pytest.raises(FileError, match=complaint):
            shots = [shot(tmp_path, monitor, replace(KNOWN, position=position))]
            project_onto_photos(cloud, shots, Crs(), Notes(monitor), settings)
