"""The report of a projection: each photo with its camera and the fit of its control points."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np
from PIL import Image

from ...crs import Crs
from ...notes import Notes
from ...reports.page import section, subsection, table, write_page
from .orientation import camera_text
from .projection import Shot

_LONGEST_SIDE = 1600
_HEADINGS = ("Point", "Column", "Row", "Miss right (px)", "Miss down (px)", "Miss at the point (m)", "Used")
_MARKS = "Rings on the photo mark the measured pixels. A line leads from each to where the camera puts the point."
_COLOURS = "Selected echoes are magenta. Among samples, those of their pulses are cyan."


def photo_section(shot: Shot, picture: Image.Image, crs: Crs) -> str:
    shrink, image = max(max(picture.size) / _LONGEST_SIDE, 1), io.BytesIO()
    size = [max(round(side / shrink), 1) for side in picture.size]
    picture.resize((size[0], size[1]), reducing_gap=2).save(image, "JPEG", quality=88, subsampling=0)
    name, camera = escape(shot.photo.path.name), shot.orientation.camera
    parts = [
        f"<h2>{name}</h2>",
        f'<img alt="Echoes on {name}" src="data:image/jpeg;base64,{base64.b64encode(image.getvalue()).decode()}">',
        f"<p>{_COLOURS}</p>" * bool(shot.outline),
        subsection(
            "Camera", "To use or adjust it, paste this into the dialog.", f"<code>{camera_text(camera, crs)}</code>"
        ),
    ]
    control, fit = shot.orientation.control, shot.orientation.fit
    if control and fit:
        metres = np.hypot(*fit.misses.T) / camera.lens.focal * np.abs(camera.local(control.xyz)[:, 2])
        rows = (
            [point, *(f"{value:.1f}" for value in (*pixel, *miss)), f"{length:.2f}", "yes" if used else "no"]
            for point, pixel, miss, length, used in zip(control.names, control.pixels, fit.misses, metres, fit.used)
        )
        parts.append(subsection("Control points", _MARKS, table(_HEADINGS, rows)))
    return "\n".join(parts)


def write_photo_report(path: Path, subject: str, notes: Notes, photo_sections: Sequence[str]) -> None:
    write_page(path, "Projection onto photos", subject, [section("Summary", notes), *photo_sections])
