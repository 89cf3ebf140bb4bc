"""Puts a photo's camera together from what was typed, what the photo says of itself, and control points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...blas import one_blas_thread
from ...crs import WGS84, Crs
from ...errors import FileError
from ...formats.map_grid import MapGrid
from ...notes import Notes
from ..viewing.settings import EYE_HEIGHT
from .camera import Camera, Lens, rotation_from_compass, rotation_from_photogrammetry
from .camera_text import EXAMPLE, CameraValues
from .marks import ControlPoints
from .photo_file import FULL_FRAME_DIAGONAL, Photo
from .resection import FEWEST_FOR_ANGLES, FEWEST_FOR_FOCAL, FEWEST_FOR_POSE, Resection, aim, resect

Ground = Callable[[np.ndarray], np.ndarray]
"""Gives the ground's elevation under rows of x and y."""

_DISTORTION = ("k1", "k2", "k3", "p1", "p2")
_PHOTOGRAMMETRIC = ("omega", "phi", "kappa")
_HIGHEST_MAST = 100.0
# In degrees across the photo's diagonal.
_FIELDS_OF_VIEW = 1.0, 150.0
# In the usual errors of a control point.
_DOUBTFUL_MISFIT, _HOPELESS_MISFIT = 4.0, 12.0
_VAGUE_POSITION, _VAGUE_FOCAL = 1.0, 0.05


@dataclass(frozen=True)
class Orientation:
    camera: Camera
    control: ControlPoints | None = None
    fit: Resection | None = None


@one_blas_thread()
def orient(
    photo: Photo,
    values: CameraValues,
    label: str,
    control: ControlPoints | None,
    grid: MapGrid,
    ground: Ground,
    notes: Notes,
) -> Orientation:
    """`label` is what errors call the typed `values`."""
    typed_focal = _typed_focal(photo, values, label)
    lens = _lens(photo, values, typed_focal or photo.focal or float(max(photo.size)), label)
    if control:
        control = _with_elevations(control, ground, notes)
        fit = _fit(photo, values, label, control, lens, bool(typed_focal), ground, notes)
        return Orientation(fit.camera, control, fit)
    values = values | _from_gps(photo, values, grid, notes)
    has_direction = {"heading", "target_x", *_PHOTOGRAMMETRIC} & {*values}
    needed = {"x and y": "x" in values, "heading": has_direction, "focal length": typed_focal or photo.focal}
    lacking = [what for what, given in needed.items() if not given]
    if lacking:
        problem = f"gives no {', no '.join(lacking)}, and neither does {photo.path.name}"
        raise FileError(label, problem, f"choose control points, or write it like {EXAMPLE}")
    if not typed_focal:
        notes.say(f"The focal length is from the EXIF data of {photo.path.name}, and holds unless it was cropped.")
    position = _position(values, label, ground, notes)
    return Orientation(Camera(position, _rotation(values, position, label), lens))


def camera_text(camera: Camera, crs: Crs) -> str:
    """In the map's units, and in a form that can be typed in again."""
    lens, (x, y, z), (heading, pitch, roll) = camera.lens, camera.position / crs.to_metres, camera.angles()
    text = f"x={x:.3f} y={y:.3f} z={z:.3f} heading={heading:.3f} pitch={pitch:.3f} roll={roll:.3f}"
    text += f" focal={lens.focal:.1f}px" + f" fy={lens.focal * lens.aspect:.1f}" * (lens.aspect != 1)
    text += " cx={:g} cy={:g}".format(*lens.centre) * (lens.centre != (lens.size[0] / 2, lens.size[1] / 2))
    return text + "".join(f" {name}={value:g}" for name, value in zip(_DISTORTION, lens.distortion) if value)


def _typed_focal(photo: Photo, values: CameraValues, label: str) -> float | None:
    """In pixels."""
    for name in ("focal", "focal_mm", "focal35", "fov", "sensor", "pixel_size", "fy"):
        if values.get(name, 1) <= 0 or values.get("fov", 0) >= 180:
            raise FileError(label, f"has an impossible {name.replace('_mm', '')}", "check its value")
    if "focal" in values:
        return values["focal"]
    millimetres = values.get("focal_mm", photo.focal_mm)
    if millimetres and "pixel_size" in values:
        return millimetres / values["pixel_size"]
    if millimetres and "sensor" in values:
        return millimetres * max(photo.size) / max(values["sensor"], values.get("sensor_height", 0))
    if "focal35" in values:
        return float(values["focal35"] * np.hypot(*photo.size) / FULL_FRAME_DIAGONAL)
    if "fov" in values:
        return float(photo.size[0] / 2 / np.tan(np.radians(values["fov"] / 2)))
    if "focal_mm" not in values:
        return None
    if photo.focal and photo.focal_mm:
        return values["focal_mm"] * photo.focal / photo.focal_mm
    remedy = "add it like sensor=23.7mm, or give the 35 mm equivalent like focal35=28, or pixels like focal=3000px"
    raise FileError(label, "gives the focal length in millimetres, but not the sensor's width", remedy)


def _lens(photo: Photo, values: CameraValues, focal: float, label: str) -> Lens:
    width, height = photo.size
    if (values.get("width", width), values.get("image_height", height)) != photo.size:
        problem = f"is for another size of photo than {photo.path.name}, which has {width} by {height} pixels"
        raise FileError(label, problem, "choose the photo that it was calibrated for, or scale its values")
    view = 2 * np.degrees(np.arctan(np.hypot(width, height) / 2 / focal))
    if not _FIELDS_OF_VIEW[0] < view < _FIELDS_OF_VIEW[1]:
        problem = f"makes {photo.path.name} span {view:.3g} degrees, with a focal length of {focal:.4g} pixels"
        raise FileError(label, problem, "check the focal length and its unit, mm or px")
    centre = values.get("cx", width / 2), values.get("cy", height / 2)
    if max(map(abs, centre)) < 0.1 * min(photo.size) or not (0 <= centre[0] <= width and 0 <= centre[1] <= height):
        remedy = "count cx and cy from the photo's top left corner, not from its middle"
        raise FileError(label, "puts the principal point in a corner or outside the photo", remedy)
    distortion = tuple(values.get(name, 0.0) for name in _DISTORTION)
    return Lens(photo.size, focal, centre, distortion, values.get("fy", focal) / focal)


def _from_gps(photo: Photo, values: CameraValues, grid: MapGrid, notes: Notes) -> CameraValues:
    """What the photo's own position and compass add to the values. Its altitude is too poor to use."""
    needs_direction = not {"heading", "target_x", *_PHOTOGRAMMETRIC} & {*values} and photo.direction is not None
    if not photo.longitude_latitude or not grid.crs.is_known or ("x" in values and not needs_direction):
        return {}
    here, to_the_north = grid.project(np.array([[0, 0], [0, 1e-4]]) + photo.longitude_latitude, WGS84)
    found = {} if "x" in values else {"x": float(here[0]), "y": float(here[1])}
    if needs_direction:
        found["heading"] = float(photo.direction + np.degrees(np.arctan2(*(to_the_north - here))))
    notes.warn(
        f"{', '.join(found)} of {photo.path.name}: taken from its GPS data, often metres and degrees off.",
        code="camera_from_gps",
    )
    return found


def _position(values: CameraValues, label: str, ground: Ground, notes: Notes) -> np.ndarray:
    xy = np.array([values["x"], values["y"]])
    if "z" in values:
        if "height" in values:
            raise FileError(
                label, "gives both z and height", "keep z, the lens's elevation, or height above the ground"
            )
        return np.r_[xy, values["z"]]
    height = values.get("height", EYE_HEIGHT)
    if not 0 <= height <= _HIGHEST_MAST:
        raise FileError(label, f"puts the camera {height:g} m above the ground", "name it z if it is an elevation")
    notes.say(f"{label} gives no z, so the camera stands {height:g} m above the ground.")
    return np.r_[xy, ground(xy[None])[0] + height]


def _rotation(values: CameraValues, position: np.ndarray, label: str) -> np.ndarray:
    given = {*_PHOTOGRAMMETRIC} & {*values}
    if given:
        if len(given) < 3 or {"heading", "pitch", "roll", "target_x"} & {*values}:
            remedy = "give all of omega, phi and kappa, or else heading, pitch and roll"
            raise FileError(label, "has an incomplete or mixed set of angles", remedy)
        return rotation_from_photogrammetry(*(values[name] for name in _PHOTOGRAMMETRIC))
    heading, pitch = values.get("heading", 0.0), values.get("pitch", 0.0)
    if "target_x" in values:
        if "heading" in values or {"pitch", "target_z"} <= {*values}:
            raise FileError(label, "gives both a target and the angles to it", "keep one of them")
        east, north = values["target_x"] - position[0], values["target_y"] - position[1]
        heading = np.degrees(np.arctan2(east, north))
        if "target_z" in values:
            pitch = np.degrees(np.arctan2(values["target_z"] - position[2], np.hypot(east, north)))
    if abs(pitch) > 90:
        raise FileError(
            label, f"has a pitch of {pitch:g} degrees", "count it from the horizon, up to 90 for straight up"
        )
    return rotation_from_compass(heading, pitch, values.get("roll", 0.0))


def _with_elevations(control: ControlPoints, ground: Ground, notes: Notes) -> ControlPoints:
    if control.above_ground is False:
        return control
    below = ground(control.xyz[:, :2])
    # Nothing on a photo lies under the ground, so such heights cannot be elevations.
    above_ground = control.above_ground or bool((control.xyz[:, 2] < below - 2).mean() > 0.25)
    if control.above_ground is None:
        kind = "heights above the ground" if above_ground else "elevations"
        notes.warn(
            f"The heights of {control.source} are taken as {kind}. Head them z or above_ground to be sure.",
            code="control_heights_assumed",
        )
    return replace(control, xyz=control.xyz + np.outer(below * above_ground, [0, 0, 1]), above_ground=False)


def _fit(
    photo: Photo,
    values: CameraValues,
    label: str,
    control: ControlPoints,
    lens: Lens,
    focal_is_typed: bool,
    ground: Ground,
    notes: Notes,
) -> Resection:
    count, knows_focal = len(np.unique(control.xyz, axis=0)), focal_is_typed or bool(photo.focal)
    fewest = FEWEST_FOR_FOCAL if not knows_focal else FEWEST_FOR_ANGLES if "x" in values else FEWEST_FOR_POSE
    if count < fewest:
        remedy = (
            f"give {FEWEST_FOR_FOCAL}, or {FEWEST_FOR_POSE} and the focal length in {label}, "
            f"or {FEWEST_FOR_ANGLES} and the camera's x and y too"
        )
        raise FileError(control.source, f"has only {count} different points for {photo.path.name}", remedy)
    spread = np.linalg.svd(control.pixels - control.pixels.mean(axis=0), compute_uv=False) / np.hypot(*photo.size)
    if spread[0 if count < FEWEST_FOR_POSE else 1] < 0.01:
        raise FileError(control.source, "has its points in one line or spot", "spread them over the photo")
    if count < FEWEST_FOR_POSE:
        position = _position(values, label, ground, notes)
        if np.linalg.norm(control.xyz - position, axis=1).min() < 0.1:
            raise FileError(control.source, "has a point where the camera stands", "delete that row")
        fit: Resection | None = aim(position, control.xyz, control.pixels, lens)
    else:
        if {"x", "heading", "target_x", "omega"} & {*values}:
            notes.say(f"The control points decide the position and angles; only the lens is taken from {label}.")
        find_focal = not focal_is_typed and count >= FEWEST_FOR_FOCAL
        fit = resect(control.xyz, control.pixels, lens, find_focal)
        if fit and photo.focal and fit.focal_error > _VAGUE_FOCAL:
            fit = resect(control.xyz, control.pixels, lens, find_focal=False)
    if fit is None or fit.misfit > _DOUBTFUL_MISFIT:
        _refuse_if_mirrored(control, lens, not focal_is_typed and count >= FEWEST_FOR_FOCAL, fit)
    if fit is None or fit.misfit > _HOPELESS_MISFIT or len(fit.camera.see(control.xyz[fit.used])[0]) < count / 2:
        problem = f"fits no camera{f' (the best misses by {fit.rms:.0f} pixels)' if fit else ''}"
        raise FileError(
            control.source, problem, "check that each row's pixel and position belong together, and the lens"
        )
    _note_fit(fit, control, photo, notes)
    return fit


def _refuse_if_mirrored(control: ControlPoints, lens: Lens, find_focal: bool, fit: Resection | None) -> None:
    if len(control.xyz) <= FEWEST_FOR_POSE:
        return
    mirrored = resect(control.xyz[:, [1, 0, 2]], control.pixels, lens, find_focal)
    if mirrored and mirrored.misfit < min(_DOUBTFUL_MISFIT, fit.misfit / 2 if fit else np.inf):
        remedy = (
            "check that x is east and y north, that column and row are not swapped, and that rows count from the top"
        )
        raise FileError(control.source, "fits only a mirror image of the photo", remedy)


def _note_fit(fit: Resection, control: ControlPoints, photo: Photo, notes: Notes) -> None:
    errors = [f"{fit.position_error:.2f} m in position"] * bool(fit.position_error)
    errors += [f"{fit.focal_error:.1%} in focal length"] * bool(fit.focal_error)
    precision = f" The standard error is {' and '.join(errors)}." * bool(errors)
    notes.say(f"{fit.used.sum()} control points fit {photo.path.name} to {fit.rms:.1f} pixels (RMS).{precision}")
    for row in np.flatnonzero(~fit.used):
        notes.warn(
            f"Control point {control.names[row]} is left out: it misses by {np.hypot(*fit.misses[row]):.0f} pixels.",
            code="control_point_left_out",
        )
    if fit.misfit > _DOUBTFUL_MISFIT:
        notes.warn(
            f"The control points fit {photo.path.name} poorly. Check them, and add more to find a wrong one.",
            code="poor_camera_fit",
        )
    if fit.position_error > _VAGUE_POSITION or fit.focal_error > _VAGUE_FOCAL:
        notes.warn(
            f"The camera of {photo.path.name} is uncertain. Add points near and far, or give the focal length.",
            code="camera_uncertain",
        )
    if fit.freedom <= 2:
        notes.warn(
            f"So few control points can hide a mistake. Check the fit on {photo.path.name}, or add more.",
            code="few_control_points",
        )
    if abs(fit.camera.angles()[2]) > 45 and abs(fit.camera.angles()[1]) < 60:
        notes.warn(
            f"The camera of {photo.path.name} lies on its side or head. If it did not, check column and row.",
            code="camera_on_its_side",
        )
