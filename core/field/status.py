"""Which trees a status column calls dead, or no longer standing."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ..notes import Notes
from ..tables.headings import is_named
from ..tables.labels import is_dead, label_key
from ..text import tallied
from .column_names import DEAD_FLAG_NAMES, LIVE_FLAG_NAMES
from .settings import DeadTrees

LIVE, DEAD, GONE, EARLIER_VISIT = STATUSES = ("live", "dead", "gone", "earlier visit")


_LIVE = re.compile(
    r"\b(a?live|living|healthy|normal|ok|not dead|dead (top|branch\w*)|top dead|lebend\w*|gesund|vital|vivante?s?|sain"
    r"|viv[oa]|levande|levende?|elävä|жив\w+)\b|^生|活"
)
_GONE = re.compile(
    r"\b(removed|cut|harvested|felled|stump|fallen|down(ed)?|lying|uprooted|windthrown?|lost|gone"
    r"|liegend\w*|gefällt|entnommen|genutzt|stock|windwurf|coupée?|exploitée?|souche|chablis|au sol"
    r"|cortad[oa]|caíd[oa]|tocón|avverkad|stubbe|liggande|liggende|kanto|maapuu)\b|伐|倒"
)
_STILL_STANDING = re.compile(r"stump sprout\w*|rejets? de souche|(to be|marked (to|for)) \w+|stock ?ausschlag")
_YES = ("1", "true", "t", "yes", "y", "x", "ja", "j", "oui", "o", "si", "sí", "wahr", "vrai")
_NO = ("0", "false", "f", "no", "n", "nein", "non", "falsch", "faux")
# In the US inventory, 0 is a tree that is no longer in the sample.
_US_CODES = {"0": GONE, "1": LIVE, "2": DEAD, "3": GONE}
# A letter for dead, and those for live that go with it. Beside A, an M means missing and not "mort".
_INITIALS = {"d": "al", "m": "v", "t": "l"}


def read_status(values: np.ndarray, heading: str, dead_values: Sequence[str], notes: Notes) -> np.ndarray:
    """LIVE, DEAD or GONE for each of these clean labels. Given `dead_values`, no other value means dead."""
    counts = Counter(values[values != ""].tolist())
    status_of = status_meanings(heading, counts)
    if dead_values:
        dead_keys = set(map(label_key, dead_values))
        for value, status in status_of.items():
            status_of[value] = DEAD if label_key(value) in dead_keys else GONE if status == GONE else LIVE
    for status, words in ((DEAD, "dead"), (GONE, "no longer standing"), (LIVE, "live")):
        rows = {value: count for value, count in counts.items() if status_of[value] == status}
        if rows:
            notes.say(f"In {heading}, these are read as {words}: {tallied(rows)}.")
    unclear = {value: count for value, count in counts.items() if not status_of[value]}
    if unclear:
        # One code in every row marks nothing. Beside empty cells, it may mark the dead.
        is_harmless = DEAD in status_of.values() or len(set(values.tolist())) == 1
        seen = f"In {heading}, these are not understood, and count as live: {tallied(unclear)}."
        remedy = "List those of dead trees in DEAD_VALUES."
        notes.warn_if(not is_harmless, seen, remedy, code="status_not_understood", subject=heading)
    if dead_values and DEAD not in status_of.values():
        seen = f"No row of {heading} has one of DEAD_VALUES; it holds {tallied(counts) or 'nothing'}."
        notes.warn(seen, code="dead_values_unused", subject=heading)
    return np.array([status_of.get(value) or LIVE for value in values.tolist()], str)


def label_dead(species: np.ndarray, status: np.ndarray, choice: DeadTrees, notes: Notes) -> np.ndarray:
    """The species, with the label that `choice` gives a dead tree."""
    dead = status == DEAD
    if not dead.any():
        return species
    by_species = np.array([name if is_dead(name) else f"dead {name}".strip() for name in species.tolist()], str)
    label, outcome = {
        DeadTrees.ONE_CLASS: (np.array("dead"), "form the class dead"),
        DeadTrees.CLASS_FOR_EACH_SPECIES: (by_species, "form a class for each species"),
        DeadTrees.NO_LABEL: (np.array(""), "get no label"),
        DeadTrees.OWN_SPECIES: (species, "keep their species"),
    }[choice]
    notes.say(f"{dead.sum():,} dead trees {outcome}; DEAD_TREES changes that.")
    return np.where(dead, label, species)


def status_meanings(heading: str, values: Iterable[str]) -> dict[str, str]:
    """Empty for a value that is not understood. Inventories have their own numbers, so only a heading explains any."""
    keys = {value: label_key(value) for value in set(values)}
    is_flag = not any(key.isdigit() and int(key) > 1 for key in keys.values() if key.isascii())
    if is_named(heading, ["statuscd"]):
        codes = _US_CODES
    elif is_flag and is_named(heading, DEAD_FLAG_NAMES):
        codes = dict.fromkeys(_YES, DEAD) | dict.fromkeys(_NO, LIVE)
    elif is_flag and is_named(heading, LIVE_FLAG_NAMES):
        codes = dict.fromkeys(_YES, LIVE) | dict.fromkeys(_NO, DEAD)
    else:
        codes = _initials(set(keys.values()))
    return {value: codes.get(key) or _meaning_of_words(key.replace("_", " ")) for value, key in keys.items()}


def _initials(keys: set[str]) -> dict[str, str]:
    """Letters from A to D are grades, and no initials."""
    for dead, live in _INITIALS.items():
        if dead in keys and keys & {*live} and not {"b", "c"} <= keys:
            return dict.fromkeys(live, LIVE) | {dead: DEAD}
    return {}


def _meaning_of_words(text: str) -> str:
    """A live tree may have a dead top, and a dead one may have fallen."""
    if _STILL_STANDING.search(text):
        return _meaning_of_words(_STILL_STANDING.sub("", text)) or LIVE
    if _GONE.search(text):
        return GONE
    if _LIVE.search(text):
        return DEAD if re.match(r"(not|non|nicht|no) (a?live|living|lebend|vivant|viv[oa])", text) else LIVE
    return DEAD if is_dead(text) or text in ("sec", "seco", "seca", "dry", "死", "枯") else ""
