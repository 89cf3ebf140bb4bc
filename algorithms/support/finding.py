"""How users find an algorithm, its help and its report. One that no table here lists still gets all three."""

from __future__ import annotations

import configparser
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[2]

_COMMON_TAGS = "lidar, als, laser scanning, forest, forestry, trees"
_TAGS = {
    "inspectdata": "check, quality, delivery, info, density, las, laz, point cloud",
    "preparefielddata": "tally, plots, inventory, stand register, import, check, angle count, spreadsheet",
    "mapspecies": "species, inventory, single tree, itc, classification, crowns, full waveform, point cloud",
    "decomposewaveforms": "full waveform, gaussian, echoes, returns, pulsewaves, wdp",
    "calibrateintensity": "radiometric, reflectance, range, strips, trajectory, point cloud",
    "segmentcrowns": "segmentation, delineation, tree tops, detection, itc, chm, canopy height model, watershed",
    "computefeatures": "metrics, attributes, predictors, percentiles, multispectral",
    "matchreference": "field plots, ground truth, stems, join, link, labels",
    "trainclassifier": "species, machine learning, model, random forest, cross-validation",
    "classifyspecies": "predict, model, clustering, conifer, broadleaf",
    "assessaccuracy": "validation, confusion matrix, kappa, error",
    "summarizestands": "inventory, compartments, per hectare, basal area, volume, biomass, plan, pdf, workbook",
    "mapstock": "inventory, raster, grid, basal area, volume, biomass, carbon, wall to wall",
    "estimatesizes": "inventory, diameter, dbh, volume, basal area, stems, allometry",
    "correctspecies": "edit, fix, relabel, override, review",
    "canopystructure": "cover, gap fraction, lai, pai, leaf area, plant area, understorey, profile, full waveform",
    "comparefeatures": "study, validation, feature sets, kappa, wavelength, full waveform, papers",
    "normalizeheights": "normalise, height above ground, dtm, dem, terrain, ground filter, point cloud",
    "detectstems": "trunks, stem map, positions, point cloud",
    "plotwaveforms": "full waveform, view, profile, graph, pulses",
    "projectontophoto": "camera, image, overlay, photogrammetry, trunk",
    "simulateforest": "synthetic, sample data, demo, full waveform",
}
_REPORTS = {
    "inspectdata": "Inspection report",
    "preparefielddata": "Field data report",
    "mapspecies": "Species map report",
    "decomposewaveforms": "Decomposition report",
    "calibrateintensity": "Calibration report",
    "matchreference": "Matching report",
    "trainclassifier": "Training report",
    "comparefeatures": "Comparison report",
    "classifyspecies": "Classification report",
    "assessaccuracy": "Accuracy report",
    "estimatesizes": "Tree size report",
    "correctspecies": "Correction report",
    "projectontophoto": "Photo report",
}


def tags_of(algorithm: str) -> list[str]:
    return [tag for tags in (_COMMON_TAGS, _TAGS.get(algorithm)) if tags for tag in tags.split(", ")]


def report_name(algorithm: str, title: str) -> str:
    """The Results Viewer lists a report under this name alone."""
    return _REPORTS.get(algorithm, f"Report of {title}")


def help_url(algorithm: str) -> str:
    """The manual that came with this version, else the publisher's homepage; empty if there is neither."""
    # Only the zip has the manual as HTML, which every system can open.
    for page in (_ROOT / "docs" / "algorithms.html", _ROOT / "docs" / "algorithms.md"):
        if page.is_file():
            return f"{page.as_uri()}#{algorithm}"
    return _homepage()


@cache
def _homepage() -> str:
    metadata = configparser.ConfigParser(interpolation=None)
    metadata.read(_ROOT / "metadata.txt", "utf-8")
    return metadata.get("general", "homepage", fallback="")
