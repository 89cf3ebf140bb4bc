"""A photo with its echoes, outline, control points and a key. It keeps its size, so pixels can be read off it."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, PowerNorm, to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image, ImageDraw

from ...blas import one_blas_thread
from ...errors import FileError
from ...files import staged
from ...reports.colours import PALETTE
from ..viewing.settings import Colouring, Drawn
from .overlay import paint
from .projection import Overlay, Projection

SELECTED, RAY, OUTLINE = (255, 0, 255), (0, 255, 255), (255, 255, 255)

_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
_BLACK, _NO_TREE = (0, 0, 0), "#999999"
_KEY_INCHES, _KEY_SHARE, _NARROWEST_KEY = (3.0, 0.62), 0.22, 150


def check_picture_output(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise FileError(path, "is not a name for a picture", "end it in .png, .jpg or .tif")


def write_picture(path: Path, picture: Image.Image) -> None:
    check_picture_output(path)
    options = {"PNG": {"compress_level": 3}, "JPEG": {"quality": 92, "subsampling": 0}, "TIFF": {}}
    with staged(path) as draft:
        picture.save(draft, _FORMATS[path.suffix.lower()], **options[_FORMATS[path.suffix.lower()]])


@one_blas_thread()
def draw_overlay(projection: Projection, overlay: Overlay) -> Image.Image:
    colours, dots, diameter = overlay.shot.photo.colours(), overlay.dots, overlay.diameter
    scale = None if projection.colouring == Colouring.TREE else _colour_scale(projection)
    if scale is None:
        palette = (255 * np.array([to_rgb(colour) for colour in (_NO_TREE, *PALETTE)])).astype(np.uint8)
        paints = palette[np.where(dots.value > 0, 1 + dots.value % len(PALETTE), 0).astype(np.int64)]
    else:
        paints = scale.to_rgba(np.nan_to_num(dots.value), bytes=True)[:, :3]
    paint(colours, dots.pixels, paints, diameter)
    paint(colours, overlay.rays.pixels, np.array(RAY), diameter)
    for colour, size in ((_BLACK, 1.5 * diameter + 2), (SELECTED, 1.5 * diameter)):
        paint(colours, overlay.selected.pixels, np.array(colour), size)
    picture = Image.fromarray(colours)
    _draw_marks(picture, overlay)
    if scale is not None:
        _draw_key(picture, scale, projection)
    return picture


def _colour_scale(projection: Projection) -> ScalarMappable:
    """One for both photos."""
    values = np.nan_to_num(np.concatenate([overlay.dots.value for overlay in projection.overlays]))
    low, high = np.quantile(values, [0.005, 0.995])
    high = max(high, low + 1e-3)
    if projection.colouring == Colouring.INTENSITY:
        # Foliage returns a small share of what the ground does.
        return ScalarMappable(PowerNorm(0.5, low, high, clip=True), "hot")
    return ScalarMappable(Normalize(low, high), "turbo")


def _draw_marks(picture: Image.Image, overlay: Overlay) -> None:
    """A control point is a ring where it was measured, with a line to where the camera puts it."""
    pen, width = ImageDraw.Draw(picture), max(round(max(picture.size) / 1200), 1)
    orientation = overlay.shot.orientation
    for colour, thickness in ((_BLACK, width + 2), (OUTLINE, width)):
        for ring in overlay.shot.outline:
            pen.line(ring.ravel().tolist(), colour, thickness)
        if orientation.control and orientation.fit:
            for pixel, miss in zip(orientation.control.pixels, orientation.fit.misses.clip(-1e5, 1e5)):
                radius = 7 * width + thickness / 2
                pen.ellipse([*(pixel - radius), *(pixel + radius)], outline=colour, width=thickness)
                pen.line([*pixel, *(pixel + miss)], colour, thickness)


def _draw_key(picture: Image.Image, scale: ScalarMappable, projection: Projection) -> None:
    width = max(_KEY_SHARE * max(picture.size), _NARROWEST_KEY)
    if 2 * width > picture.width:
        return
    strength = "Amplitude (counts)" if projection.drawn == Drawn.SAMPLES else "Intensity"
    labels = {Colouring.ELEVATION: "Elevation (m)", Colouring.DISTANCE: "Distance (m)", Colouring.INTENSITY: strength}
    figure = Figure(_KEY_INCHES, dpi=width / _KEY_INCHES[0])
    axes, canvas = figure.add_axes((0.06, 0.42, 0.88, 0.2)), FigureCanvasAgg(figure)
    low, high = scale.get_clim()
    ticks = [tick for tick in MaxNLocator(4).tick_values(low, high) if low <= tick <= high]
    figure.colorbar(scale, cax=axes, orientation="horizontal", ticks=ticks, format="%g")
    axes.set_title(labels[projection.colouring], fontsize=10, pad=3)
    canvas.draw()
    key = Image.fromarray(np.asarray(canvas.buffer_rgba())[:, :, :3].copy())
    picture.paste(key, (0, picture.height - key.height))
