"""The projectontophoto algorithm."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from qgis.core import (
    QgsGeometry,
    QgsPoint,
    QgsProcessingOutputString,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterString,
)

from ..core.crs import Crs
from ..core.errors import FwSpeciesError
from ..core.formats.cloud_sets import waveform_files
from ..core.notes import Notes, note_crs
from ..core.tools.photos.camera_text import EXAMPLE
from ..core.tools.viewing.settings import Colouring, Drawn, OverlaySettings
from .support import compat
from .support.algorithm import SURVEY_HINT, TOOLS, WAVEFORM_FILES, Algorithm, TableParameter
from .support.parameters.picture_options import require_matplotlib
from .support.reading.crs import layer_crs, shared_crs
from .support.reading.terrain_model import terrain_model
from .support.run import Run
from .support.writing.layers import write_layer

if TYPE_CHECKING:
    from ..core.tools.viewing.nearby_echoes import MapEchoes

_PHOTOS = "Photos (*.jpg *.jpeg *.png *.tif *.tiff *.JPG *.JPEG *.PNG *.TIF);;All files (*)"
_PICTURES = "PNG files (*.png);;JPEG files (*.jpg);;TIFF files (*.tif)"
_SECOND = "_2"
_OF_A_PHOTO = ("CAMERA", "CONTROL_POINTS", "OUTLINE", "OUTLINE_LAYER")


class ProjectOntoPhoto(Algorithm):
    """Draws echoes or waveform samples on a photo taken from the ground, and selects the echoes within outlines.

    Type the camera, such as x=500030 y=5400005 height=1.6 heading=20 pitch=15 focal=24mm sensor=36mm. Or choose six or
    more control points: a table with their column and row on the photo, and x, y and z on the map.

    To pick out a trunk, add a second photo under Advanced, taken at about a right angle to the first, and outline the
    trunk on both. The echoes inside both outlines become a point layer.

    The report shows the photos and how well the control points fit. It opens from the Results Viewer.
    """

    TITLE, GROUP = "Project onto photo", TOOLS

    def declare(self) -> None:
        usual = OverlaySettings()
        self.add_input(
            "Point cloud or waveforms", WAVEFORM_FILES, f"{SURVEY_HINT} Waveforms are decomposed into echoes."
        )
        self._add_photo("", "")
        self.add_choice("DRAW", "Draw", ("Echoes", "Waveform samples"), usual.drawn)
        hint = "On the map. What lies further from a camera is neither drawn on its photo nor selected."
        self.add_number("MAX_DISTANCE", "Greatest distance (m)", usual.max_distance, (1, 5000), hint, advanced=False)
        self.add_crs()
        self._add_photo(_SECOND, "Second photo: ")
        self._add_polygons("AREA", "Only within these polygons", "On the map, such as the selected crown.")
        colours = ("Echoes by elevation, samples by amplitude", "Elevation", "Intensity", "Distance", "Tree")
        self.add_choice("COLOUR", "Colours", colours, usual.colouring, advanced=True)
        self.add_number("DOT_SIZE", "Size of a dot (pixels)", None, (1, 50), "By default it follows the photo's size.")
        hint = "Weaker samples are not drawn."
        self.add_number("NOISE_THRESHOLD", "Weakest sample (times the noise)", usual.noise_sigmas, (0, 1000), hint)
        self.add_terrain_model("For heights above the ground. Without one, the input's ground is used.", advanced=True)
        self.add(QgsProcessingParameterFileDestination("OUTPUT", "Photo with echoes", _PICTURES))
        self.add(
            QgsProcessingParameterFileDestination("OUTPUT_2", "Second photo with echoes", _PICTURES, None, True, False)
        )
        self.add_layer_output("SELECTED", "Echoes within the outlines", compat.POINTS)
        self.add_report()
        for ending, which in (("", "the photo"), (_SECOND, "the second photo")):
            self.addOutput(QgsProcessingOutputString(f"ORIENTATION{ending}", f"Camera of {which}"))
            counts = {
                "POINT_COUNT": f"Echoes or samples on {which}",
                "RMS_ERROR": f"Control points' miss on {which} (pixels)",
            }
            self.add_counts(**{name + ending: label for name, label in counts.items()})
        self.add_counts(SELECTED_COUNT="Echoes within the outlines")
        self.add_findings()

    def _add_photo(self, ending: str, prefix: str) -> None:
        def label(text: str) -> str:
            return prefix + text if prefix else text.capitalize()

        second = bool(ending)
        title = "Second photo" if second else "Photo"
        self.add(QgsProcessingParameterFile(f"PHOTO{ending}", title, optional=second, fileFilter=_PHOTOS), "", second)
        hint = f"Like {EXAMPLE}, or the path of a text file. With control points, only the lens, or nothing."
        camera = QgsProcessingParameterString(
            f"CAMERA{ending}", label("camera (position, angles, lens)"), optional=True
        )
        self.add(camera, hint, second)
        hint = "A table with column and row in pixels from the top left, and x, y and z in the input's CRS."
        points = TableParameter(f"CONTROL_POINTS{ending}", label("control points"), [compat.ANY_TABLE], optional=True)
        self.add(points, hint, second)
        hint = "Corners as column and row, like 410 80, 450 80, 470 900, 400 900. Two corners span a rectangle."
        self.add(QgsProcessingParameterString(f"OUTLINE{ending}", label("outline (pixels)"), optional=True), hint, True)
        hint = "In place of the typed outline: open the photo in QGIS, and draw a polygon over it."
        self._add_polygons(f"OUTLINE_LAYER{ending}", label("outline as a layer"), hint)

    def _add_polygons(self, name: str, label: str, hint: str) -> None:
        self.add(
            QgsProcessingParameterFeatureSource(name, label, [compat.POLYGONS], optional=True), hint, advanced=True
        )

    def execute(self, run: Run) -> None:
        require_matplotlib()
        from ..core.tools.photos.page import photo_section, write_photo_report
        from ..core.tools.photos.picture import check_picture_output, draw_overlay, write_picture
        from ..core.tools.photos.projection import project_onto_photos
        from ..core.tools.viewing.nearby_echoes import ground_under
        from .support.reading.photo_inputs import areas_near, map_grid, read_shot

        endings = ("", _SECOND) if run.is_set("PHOTO_2") else ("",)
        if len(endings) == 1 and (stray := [name + _SECOND for name in _OF_A_PHOTO if run.is_set(name + _SECOND)]):
            raise FwSpeciesError(f"{stray[0]} belongs to a second photo; choose that as PHOTO_2.")
        outputs = [run.required_output(), *(run.output_path(f"OUTPUT{ending}") for ending in endings[1:])]
        for path in filter(None, outputs):
            check_picture_output(path)
        source, notes, report = run.input_path(), Notes(run.monitor), run.output_path("REPORT")
        files = waveform_files(source)
        crs = shared_crs(run, files)
        note_crs(notes, crs)
        settings = OverlaySettings(
            drawn=Drawn(run.value("Enum", "DRAW")),
            colouring=Colouring(run.value("Enum", "COLOUR")),
            max_distance=run.number("MAX_DISTANCE"),
            dot_size=run.number("DOT_SIZE") if run.is_set("DOT_SIZE") else None,
            noise_sigmas=run.number("NOISE_THRESHOLD"),
        )

        def ground(xy: np.ndarray) -> np.ndarray:
            return ground_under(source, files, crs, xy, terrain_model(run, crs), run.monitor.part(0, 0.2))

        shots = [read_shot(run, ending, map_grid(run, crs), ground, notes) for ending in endings]
        areas = areas_near(run, crs, shots, settings.max_distance)
        projection = project_onto_photos(
            source, shots, crs, notes, settings, areas=areas, monitor=run.monitor.part(0.2, 0.9)
        )
        sections = []
        for ending, output, overlay in zip(endings, outputs, projection.overlays):
            run.monitor.check()
            run.results[f"POINT_COUNT{ending}"], picture = overlay.count, draw_overlay(projection, overlay)
            if output:
                write_picture(output, picture)
            if report:
                sections.append(photo_section(overlay.shot, picture, crs))
        run.results["SELECTED_COUNT"] = 0 if projection.selected is None else len(projection.selected.xyz)
        if projection.selected is not None:
            _write_selected(run, projection.selected, crs)
        elif run.output_file("SELECTED"):
            notes.warn("There is no outline, so SELECTED is not written.", code="output_not_written")
        if len(endings) == 1 and run.output_file("OUTPUT_2"):
            notes.warn("There is no second photo, so OUTPUT_2 is not written.", code="output_not_written")
        if report:
            write_photo_report(report, source.name, notes, sections)


def _write_selected(run: Run, echoes: MapEchoes, crs: Crs) -> None:
    xyz = echoes.xyz / crs.to_metres
    measured = {"intensity": echoes.intensity, "echo_width": echoes.width, "gps_time": echoes.gps_time}
    counted = {"return_no": echoes.return_number, "returns": echoes.return_count, "tree_id": echoes.tree_id}
    columns = dict(zip("xyz", xyz.round(3).T))
    columns |= {name: values.astype(float) for name, values in measured.items() if np.isfinite(values).any()}
    columns |= {name: values for name, values in counted.items() if values.any()}
    shapes = (QgsGeometry(QgsPoint(*map(float, point))) for point in xyz)
    write_layer(run, "SELECTED", compat.POINT_Z, layer_crs(crs), shapes, columns)
