"""What the search for heights has to say about a survey: its ground, its noise, its classes and its seams."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FileError, FwSpeciesError
from ..formats.classes import BUILDING, GROUND, STRUCTURES
from ..formats.crs import Crs
from ..notes import Notes
from ..species.labels import listed
from ..terrain.class_looks import Looks, Verdict, judge_classes
from ..terrain.heights import TerrainModel
from ..terrain.seams import Seam

_SUSPECT_OFFSET = 2.0
_MUCH_FOG = 0.01


def place_name(xy: Sequence[float], crs: Crs) -> str:
    """As it is typed into QGIS's coordinate box."""
    return f"{xy[0] / crs.horizontal_unit:.0f}, {xy[1] / crs.horizontal_unit:.0f}"


def note_model(model: TerrainModel, survey: Path, offsets: np.ndarray, uncovered: int, notes: Notes) -> None:
    if np.isnan(offsets).all():
        raise FileError(
            model.path, f"does not cover {survey.name}", "check the CRS of both, or run without a terrain model"
        )
    if uncovered:
        notes.warn(f"{model.path.name} has no value under {uncovered:,} points; the cloud's own ground is used there.")
    offset = np.nanmedian(offsets)
    if abs(offset) > _SUSPECT_OFFSET:
        notes.doubt(
            f"{model.path.name} lies {offset:+.1f} m from the ground in the cloud. Check its height datum and unit."
        )


def note_points(tally: Counter[str], notes: Notes) -> None:
    if tally["false_ground"]:
        notes.warn(
            f"Class 2 is no ground surface: among {tally['false_ground']:,} of its points, many have others far "
            "beneath them. It is not used as the ground there. Check the classes, or give a terrain model (DTM)."
        )
    if tally["noise"]:
        kinds = {"were marked so": "marked", "hang in the air like fog or birds": "hanging", "lie on wires": "wires"}
        shares = ", ".join(f"{tally[key]:,} {what}" for what, key in kinds.items() if tally[key] or key == "marked")
        notes.say(f"{tally['noise']:,} points are set aside as noise ({shares}); they stay in the cloud.")
    if tally["hanging"] > _MUCH_FOG * tally["points"]:
        notes.warn(
            f"{tally['hanging'] / tally['points']:.0%} of the points hang clear of all that stands, and are taken for "
            "fog. Trees under it may be missed. Should it be a high canopy, name its class in KEEP_CLASSES."
        )
    if tally["unclassed_wires"]:
        notes.warn(
            f"{tally['unclassed_wires']:,} unclassified points lie on wires, and belong to no tree. "
            "Their pylons or poles cannot be told from trees; look along the line, and delete those from the map."
        )


def note_seams(facts: Sequence[Mapping[str, Any]], file_names: Mapping[int, str], crs: Crs, notes: Notes) -> None:
    """Files that are strips show each step twice, so strips are named only where no files are."""
    between_files = [Seam(**seam) for one in facts for seam in one["file_seams"]]
    seams = between_files or [Seam(**seam) for one in facts for seam in one["strip_seams"]]
    if not seams:
        return
    worst = max(seams, key=lambda seam: abs(seam.step))
    first, second = (file_names[one] if between_files else f"strip {one}" for one in (worst.first, worst.second))
    others = len({frozenset((seam.first, seam.second)) for seam in seams}) - 1
    notes.doubt(
        f"Heights step where {'files' if between_files else 'strips'} meet: {second} lies {worst.step:+.1f} m from "
        f"{first} near {place_name((worst.x, worst.y), crs)}{f', and {others:,} more pairs disagree' * bool(others)}. "
        "Trees there are split or too tall. Bring them to one height datum and unit, or map each alone."
    )


def classes_left_out(
    facts: Sequence[Mapping[str, Any]], kept: Sequence[int], dropped: Sequence[int], notes: Notes
) -> tuple[int, ...]:
    """The classes that belong to no tree, besides noise and ground. The log gets the reason for each."""
    looks: dict[int, Looks] = defaultdict(Counter)
    for one in facts:
        for code, look in one["looks"].items():
            looks[int(code)].update(look)
    verdicts = {code: verdict for code, verdict in judge_classes(looks).items() if code not in (*kept, *dropped)}
    for code, verdict in verdicts.items():
        _note_verdict(code, verdict, notes)
    for codes, fate in ((kept, "may be trees"), (dropped, "belong to no tree")):
        if codes:
            notes.say(f"As chosen, points of class {listed(list(map(str, codes)))} {fate}.")
    judged_out = (code for code, verdict in verdicts.items() if not verdict.holds_trees)
    return tuple(sorted({BUILDING, *dropped, *judged_out} - set(kept)))


def check_class_choice(kept: Sequence[int], dropped: Sequence[int]) -> None:
    if any(not 0 <= code <= 255 for code in (*kept, *dropped)):
        raise FwSpeciesError("A class is a number from 0 to 255; check KEEP_CLASSES and DROP_CLASSES.")
    if both := sorted(set(kept) & set(dropped)):
        raise FwSpeciesError(f"Class {both[0]} is in both KEEP_CLASSES and DROP_CLASSES; take it out of one.")
    if GROUND in (*kept, *dropped):
        raise FwSpeciesError("Class 2 is the ground wherever it forms a surface; take it out of the chosen classes.")


def _note_verdict(code: int, verdict: Verdict, notes: Notes) -> None:
    name = f"class {code}" + (f" ({STRUCTURES[code]})" if code in STRUCTURES else "")
    found = f"The {verdict.points:,} raised points of {name} {verdict.look}"
    if verdict.holds_trees:
        notes.say(f"{found}, so they may be trees; DROP_CLASSES={code} leaves them out.")
    else:
        tell = notes.say if verdict.sure else notes.warn
        tell(f"{found}, so that class is left out; if it holds trees, set KEEP_CLASSES={code}.")
