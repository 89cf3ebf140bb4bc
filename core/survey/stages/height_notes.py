"""What the search for heights has to say about a survey: its ground, its noise, its classes and its seams."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...crs import Crs
from ...errors import FileError, FwSpeciesError
from ...formats.classes import GROUND, STRUCTURES
from ...notes import Notes
from ...terrain.class_looks import Verdict
from ...terrain.ground_checks import GIVE_DTM, MANY_BLIND, lost_last_echoes
from ...terrain.heights import GroundSource, TerrainModel
from ...terrain.scattered import AREA_OF_A_POINT
from ...terrain.seams import Seam
from ...text import listed

_SUSPECT_OFFSET = 2.0
_MUCH_FOG = 0.01
# From this share of the points on, heavy noise puts the whole result in doubt.
_MUCH_IN_NOISE = 0.05
# Normalised clouds are often cut off at a height between these, in metres.
_CUT_HEIGHTS = (0.45, 5.05)


def place_name(xy: Sequence[float], crs: Crs) -> str:
    """As it is typed into QGIS's coordinate box."""
    return f"{xy[0] / crs.horizontal_unit:.0f}, {xy[1] / crs.horizontal_unit:.0f}"


def uncovered(model: TerrainModel, survey: Path) -> FileError:
    remedy = "check the CRS of both, or run without a terrain model"
    return FileError(model.path, f"does not cover {survey.name}", remedy)


def note_model(model: TerrainModel, survey: Path, offsets: np.ndarray, without: int, notes: Notes) -> None:
    if np.isnan(offsets).all():
        raise uncovered(model, survey)
    if without:
        notes.warn(
            f"{model.path.name} has no value under {without:,} points; the cloud's own ground is used there.",
            code="terrain_model_gaps",
        )
    offset = np.nanmedian(offsets)
    if abs(offset) > _SUSPECT_OFFSET:
        notes.doubt(
            f"{model.path.name} lies {offset:+.1f} m from the ground in the cloud. Check its height datum and unit.",
            code="terrain_model_offset",
        )


def note_mixture(level: str, raw: str, is_stepped: bool, notes: Notes) -> None:
    found = f"{level} seems to be normalised, and {raw} does not. Each file gets its heights in its own way"
    if is_stepped:
        notes.doubt(
            f"{found}, but the features of trees on their borders are wrong; do not mix the two kinds.",
            code="mixed_normalised",
        )
    else:
        notes.warn(
            f"{found}. On slopes the shapes of crowns differ between them, so better do not mix them.",
            code="mixed_normalised",
        )


def note_ground(
    sources: Sequence[GroundSource], tally: Counter[str], z: tuple[float, float], echoes: np.ndarray, notes: Notes
) -> None:
    """`z` is the survey's lowest and highest, and `echoes` are those of `count_echoes`."""
    lowest, highest = z
    if GroundSource.FILTER in sources and _CUT_HEIGHTS[0] < lowest < _CUT_HEIGHTS[1] < highest < 100:
        notes.warn(
            "If this cloud is normalised and its ground was removed, the heights come out too low; use it whole.",
            code="ground_removed",
        )
    lost = lost_last_echoes(*echoes) if tuple(sources) == (GroundSource.FILTER,) else 0
    if lost and tally["blind"] < MANY_BLIND * tally["points"]:
        notes.doubt(
            f"{lost:.0%} of the pulses with several echoes lack their last one, so the ground points seem to have been "
            f"removed, and heights are too low. {GIVE_DTM}, or the whole cloud.",
            code="ground_removed",
        )
    notes.say(f"Heights come from {' and '.join(source.value for source in sources)}.")
    if tally["extrapolated"]:
        notes.say(f"Under {tally['extrapolated']:,} points the ground is extrapolated beyond its last echo.")


def note_points(tally: Counter[str], stored: int, notes: Notes) -> None:
    if stored > tally["points"]:
        notes.say(f"{stored - tally['points']:,} points are also in another file; they count once, and get its values.")
    if tally["scattered"]:
        notes.doubt_if(
            2 * tally["scattered"] > tally["points"],
            f"{tally['scattered']:,} points have over {AREA_OF_A_POINT:g} m² each, which is too sparse to show trees. "
            "Their heights are rough. If they are most of the cloud, check its unit, or get one that was not thinned.",
            code="scattered_points",
        )
    if tally["false_ground"]:
        notes.warn(
            f"Class 2 is no ground surface: among {tally['false_ground']:,} of its points, many have others far "
            "beneath them. It is not used as the ground there. Check the classes, or give a terrain model (DTM).",
            code="false_ground_class",
        )
    if tally["noise"]:
        kinds = {"were marked so": "marked", "hang in the air like fog or birds": "hanging", "lie on wires": "wires"}
        shares = ", ".join(f"{tally[key]:,} {what}" for what, key in kinds.items() if tally[key] or key == "marked")
        notes.say(f"{tally['noise']:,} points are set aside as noise ({shares}); they stay in the cloud.")
    _note_background(tally, notes)
    if tally["hanging"] > _MUCH_FOG * tally["points"]:
        notes.warn(
            f"{tally['hanging'] / tally['points']:.0%} of the points hang clear of all that stands, and are taken for "
            "fog. Trees under it may be missed. Should it be a high canopy, name its class in KEEP_CLASSES.",
            code="fog",
        )
    if tally["unclassed_wires"]:
        notes.warn(
            f"{tally['unclassed_wires']:,} unclassified points lie on wires, and belong to no tree. "
            "Their pylons or poles cannot be told from trees; look along the line, and delete those from the map.",
            code="wires",
        )


def _note_background(tally: Counter[str], notes: Notes) -> None:
    if not tally["background"]:
        return
    found = (
        "Background noise fills the air, as sunlight does in a single-photon survey; "
        f"{tally['background']:,} isolated points are set aside"
    )
    if tally["in_heavy_noise"]:
        notes.doubt_if(
            tally["in_heavy_noise"] > _MUCH_IN_NOISE * tally["points"],
            f"{found}. Around {tally['in_heavy_noise']:,} points it is too dense to tell from the trees, so noise just "
            "over the crowns makes heights and volume wrong.",
            "Get the cloud with its noise classified (7 or 18).",
            code="background_noise",
        )
    else:
        notes.warn(
            f"{found}. Noise just over a crown cannot be told from it, so a few trees may be metres off.",
            code="background_noise",
        )


def note_seams(facts: Sequence[Mapping[str, Any]], file_names: Mapping[int, str], crs: Crs, notes: Notes) -> None:
    """Files that are strips show each step twice, so strips are named only where no files are."""
    between_files = [Seam(**seam) for one in facts for seam in one["file_seams"]]
    seams = between_files or [Seam(**seam) for one in facts for seam in one["strip_seams"]]
    if not seams:
        return
    worst = max(seams, key=lambda seam: abs(seam.step))
    upwards = (worst.first, worst.second) if worst.step > 0 else (worst.second, worst.first)
    lower, higher = (file_names[one] if between_files else f"strip {one}" for one in upwards)
    others = len({frozenset((seam.first, seam.second)) for seam in seams}) - 1
    notes.doubt(
        f"Heights step where {'files' if between_files else 'strips'} meet: {higher} lies {abs(worst.step):.1f} m over "
        f"{lower} near {place_name((worst.x, worst.y), crs)}{f', and {others:,} more pairs disagree' * bool(others)}. "
        "Trees there are split or too tall. Bring them to one height datum and unit, or map each alone.",
        code="height_steps",
    )


def note_classes(
    verdicts: Mapping[int, Verdict], raised: np.ndarray, kept: Sequence[int], dropped: Sequence[int], notes: Notes
) -> None:
    """`raised` counts the raised points of each class."""
    for code, verdict in verdicts.items():
        if raised[code]:
            _note_verdict(code, verdict, raised[code], notes)
    for codes, fate in ((kept, "may be trees"), (dropped, "belong to no tree")):
        if codes:
            notes.say(f"As chosen, points of class {listed(list(map(str, codes)))} {fate}.")


def check_class_choice(kept: Sequence[int], dropped: Sequence[int]) -> None:
    if any(not 0 <= code <= 255 for code in (*kept, *dropped)):
        raise FwSpeciesError("A class is a number from 0 to 255; check KEEP_CLASSES and DROP_CLASSES.")
    both = sorted(set(kept) & set(dropped))
    if both:
        raise FwSpeciesError(f"Class {both[0]} is in both KEEP_CLASSES and DROP_CLASSES; take it out of one.")
    if GROUND in (*kept, *dropped):
        raise FwSpeciesError("Class 2 is the ground wherever it forms a surface; take it out of the chosen classes.")


def _note_verdict(code: int, verdict: Verdict, points: int, notes: Notes) -> None:
    name = f"class {code}" + (f" ({STRUCTURES[code]})" if code in STRUCTURES else "")
    found = f"The {points:,} raised points of {name} {verdict.look}"
    if verdict.holds_trees:
        notes.say(f"{found}, so they may be trees; DROP_CLASSES={code} leaves them out.")
    else:
        seen = f"{found}, so that class is left out; if it holds trees, set KEEP_CLASSES={code}."
        notes.warn_if(not verdict.sure, seen, code="class_left_out", subject=name)
