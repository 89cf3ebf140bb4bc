"""Cameras, control points and outlines as people type them, and photos as cameras store them."""

from pathlib import Path

import numpy as np
import pytest
from photos import blank_photo
from PIL import Image, ImageOps

from fw_species.core.crs import Crs
from fw_species.core.errors import FileError
from fw_species.core.formats.map_grid import MapGrid
from fw_species.core.tools.photos.camera_text import read_camera
from fw_species.core.tools.photos.marks import MarkTable, control_points, typed_outline
from fw_species.core.tools.photos.photo_file import Photo, open_photo

PHOTO = Photo(Path("East side.JPG"), (900, 600))
GRID = MapGrid(Crs(), lambda xy, code: xy * 1000 if code == "EPSG:4326" else xy + 1)
CAMERA = {"x": 500030.5, "y": 5400005, "z": 501.6, "heading": 45, "pitch": -5, "focal_mm": 24, "sensor": 23.7}


@pytest.mark.parametrize(
    "text",
    [
        "x=500030.5 y=5400005 z=501.6 heading=45 pitch=-5 focal=24mm sensor=23.7mm",
        "x=500030.5,y=5400005,z=501.6,yaw=45,tilt=-5,f=24,sensor_width=23.7",
        "X: 500 030,5 m; Y: 5.400.005; Z: 501,6; Azimuth: 50 gon; Pitch: \u22125°; Focal length: 24 mm; Sensor: 23,7",
        "E 500,030.5 N 5,400,005 elevation 501.6 heading NE pitch -5 deg focal 24 sensor 23.7.",
        "position = (500030.5, 5400005, 501.6), direction: north-east, pitch=-5, focal=24, sensor=23.7",
        "position=500030.5,5400005,501.6 heading=4.5e1 pitch=-5 focal=24 sensor=23.7",
        "position=500029.5 5400004 501.6 [EPSG:25833] heading=45 pitch=-5 focal=24 sensor=23.7",
        '{"photo": "east side.jpg", "position": [\n500030.5,\n5400005,\n501.6\n],\n"heading": 45, "pitch": -5,\n'
        '"focalLength": 24, "sensorWidth": 23.7}',
        "Plot 12, seen from the east\n# checked\ncamera: Nikon D100\nx 500030.5\ny 5400005\nz (m) 501.6  # lens\n\n"
        "heading [deg]\t45\npitch -5\nfocal 24\nsensor 23.7",
        'parameter;value;unit\n"x";500030,5;m\ny;5400005;m\nz;501,6;m\nheading;45;°\npitch;-5;\nf;24;mm\nsensor;23,7;mm',
        "photo,x,y,z,heading,pitch,focal (mm),sensor_mm\nnorth.jpg,1,2,3,4,5,6,7\n"
        "C:\\plot\\east side.jpg,500030.5,5400005,501.6,45,-5,24,23.7",
        "x y z heading pitch focal sensor\n500030.5  5400005 501.6 45 -5 24 23.7",
    ],
)
def test_camera_in_many_forms(text, monitor):
    assert read_camera(text, "CAMERA", PHOTO.path, GRID, monitor) == pytest.approx(CAMERA, abs=1e-6)
    assert not monitor.warnings


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("lat=48°45'36\"N lon=15,5 W", {"x": -15500, "y": 48760}),
        ("focal=3046 k1=-1.2e-2 cx 450.5px cy 301", {"focal": 3046, "k1": -0.012, "cx": 450.5, "cy": 301}),
        ("sensor=23.7 x 15.6 mm pixel size 7.8 µm", {"sensor": 23.7, "sensor_height": 15.6, "pixel_size": 0.0078}),
        ("sensor=36 x=12 y=5", {"sensor": 36, "x": 12, "y": 5}),
        ("focal35=28 height=150 cm look at 7 8", {"focal35": 28, "height": 1.5, "target_x": 7, "target_y": 8}),
        ("width=900 height=600", {"width": 900, "image_height": 600}),
        ("1, 2, 3, 4, 5, 6", {"x": 1, "y": 2, "z": 3, "heading": 4, "pitch": 5, "roll": 6}),
    ],
)
def test_further_camera_values(text, expected, monitor):
    assert read_camera(text, "CAMERA", PHOTO.path, GRID, monitor) == pytest.approx(expected)


def test_camera_file_in_utf16_and_in_feet(tmp_path, monitor):
    (tmp_path / "camera 1.txt").write_text("x=1000\r\ny=2000\r\nz=30 m\r\nheight=1.5\r\n", "utf-16")
    feet = MapGrid(Crs(horizontal_unit=0.3048))
    values = read_camera(f'"{tmp_path}/camera 1.txt"', "CAMERA", PHOTO.path, feet, monitor)
    assert values == pytest.approx({"x": 304.8, "y": 609.6, "z": 30, "height": 1.5})


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("x=1 y=2 heding=30", "did you mean heading"),
        ("x=1\ny=2\npich 30", "did you mean pitch"),
        ("x=1\ny=2\nheading=30\npich=up", "did you mean pitch"),
        ("x=1 y=2 x=3", "gives x twice"),
        ("x=1 heading=3", "only one of x and y"),
        ("x=1 y=2 heading=", "no value for heading"),
        ("x=1 y=2 heading=30 15", '"30 15" for heading'),
        ("x=1 y=2 elevation=15°", "gives z in °"),
        ("position=1,5,2,5,3,5", "parted by blanks"),
        ("x=1 y=2 pitch=2.5-", "minus sign in front"),
        ("x=1 y=2 pitch=(2.5)", "minus sign in front"),
        ("1 2 3", "name each value"),
        ("photo,x,y,z\na.jpg,1,2,3\nb.jpg,1,2,3", "no rows for East side.JPG"),
        ("x,y,z\n1,5,2,5,3", "decimal comma"),
        ("missing.txt", "missing.txt does not exist"),
    ],
)
def test_camera_mistakes_are_named(text, complaint, monitor):
    with pytest.raises(FileError, match=complaint):
        read_camera(text, "CAMERA", PHOTO.path, GRID, monitor)


def control(headings, *rows, monitor, photo=PHOTO):
    table = MarkTable("points.csv", headings.split(";"), [row.split(";") for row in rows], range(2, len(rows) + 2))
    return control_points(table, photo, GRID, monitor)


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("column;row;x;y;z", "10.5;20;5000;6000;70"),
        ("Z (m);Northing;Easting;V;U", "70;6 000;5 000,0;20;10,5"),
        ("x;y;X_3;Y_4;Z", "10.5;20;5000;6000;70"),
        ("x (m);y (m);elevation;x (px);y (px)", "5000;6000;70 m;10.5;20"),
        ("x;y;E;N;Z", "10.5;20;5000;6000;70"),
        ("col_px;row_px;lon;lat;alt", "10.5;20;5;6;70"),
        ("mapX;mapY;sourceX;sourceY;enable;z", "5000;6000;10.5;-20;1;70"),
    ],
)
def test_control_points_under_many_headings(headings, row, monitor):
    points = control(headings, row, monitor=monitor)
    assert points.pixels.tolist() == [[10.5, 20]] and points.xyz.tolist() == [[5000, 6000, 70]]


def test_one_table_serves_both_photos(monitor):
    rows = "east side;A;1;2;3;4;5", "north.jpg;A;9;9;3;4;5", "east side;B;;;3;4;6", "east side;A;1;2;3;4;5"
    points = control("photo;name;col;row;x;y;above ground", *rows, monitor=monitor)
    assert points.names == ("A",) and points.above_ground and "2 rows" in monitor.log and "repeat" in monitor.log


@pytest.mark.parametrize(
    ("headings", "row", "complaint"),
    [
        ("a;b;x;y;z", "1;2;3;4;5", "no heading for the photo's column and row among a, b"),
        ("col;row;x;y", "1;2;3;4", "no heading for the elevation z"),
        ("col;row;x;y;z", "1;2;3;4o;5", '"4o" under y in row 2'),
        ("col;row;x;y;z", "1;700;3;4;5", "row 2 outside East side.JPG, which has 900 columns and 600 rows"),
    ],
)
def test_control_point_mistakes_are_named(headings, row, complaint, monitor):
    with pytest.raises(FileError, match=complaint):
        control(headings, row, monitor=monitor)


@pytest.mark.parametrize(
    "text",
    [
        "10.5 20, 30 20, 30 90, 10.5 90",
        "10.5,20; 30,90",
        "10,5 20; 30 20; 30 90; 10,5 90",
        "[(10.5, 20), (30, 20), (30, 90), (10.5, 90)]",
        "Polygon ((10.5 -20, 30 -20, 30 -90, 10.5 -90, 10.5 -20))",
    ],
)
def test_outline_in_many_forms(text, monitor):
    (ring,) = typed_outline(text, "OUTLINE", PHOTO, monitor)
    assert ring[:5].tolist() == [[10.5, 20], [30, 20], [30, 90], [10.5, 90], [10.5, 20]]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("10 20 30", "pairs of numbers"),
        ("10 20, 10 90", "encloses nothing"),
        ("10 20, 30 20, 10 90, 30 90", "crosses itself"),
        ("500000 5400000, 500010 5400010", "outside East side.JPG"),
    ],
)
def test_outline_mistakes_are_named(text, complaint, monitor):
    with pytest.raises(FileError, match=complaint):
        typed_outline(text, "OUTLINE", PHOTO, monitor)


@pytest.mark.parametrize("ending", ["png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_photo_is_turned_upright_with_the_pixels_measured_in_qgis(tmp_path, orientation, ending):
    stored, exif = Image.new("RGB", (30, 20)), Image.Exif()
    stored.putpixel((4, 7), (255, 0, 0))
    exif[0x0112] = orientation
    for each in ("png", ending):
        # Old Pillow writes a TIFF's tags only from tiffinfo.
        tags = {"tiffinfo": dict(exif)} if each == "tif" else {"exif": exif.tobytes()}
        stored.save(tmp_path / f"photo.{each}", **tags)
    photo, upright = (
        open_photo(tmp_path / f"photo.{ending}"),
        ImageOps.exif_transpose(Image.open(tmp_path / "photo.png")),
    )
    assert photo.size == upright.size and np.array_equal(photo.colours(), upright)
    column, row = photo.upright(np.array([[4.5, 7.5]]))[0].astype(int)
    assert photo.colours()[row, column, 0] == 255


def test_broken_photos_are_refused(tmp_path):
    whole = blank_photo(tmp_path / "photo.jpg").read_bytes()
    for data, complaint in ((b"", "is empty"), (b"no photo", "not a photo"), (whole[: len(whole) // 2], "cut off")):
        (tmp_path / "photo.jpg").write_bytes(data)
        with pytest.raises(FileError, match=complaint):
            open_photo(tmp_path / "photo.jpg")
