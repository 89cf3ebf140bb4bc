"""Finds a column by its heading, however that is spelled, and the unit that a heading states."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence

_UNITS = {
    word: unit
    for unit, words in {
        "m": "m metre metres meter meters",
        "dm": "dm",
        "cm": "cm",
        "mm": "mm",
        "ft": "ft feet foot",
        "in": "in inch inches",
        "degrees": "deg degree degrees degre degres grados",
        "gon": "gon gons gr grade grades grads gradians neugrad",
        "percent": "pct pc percent prozent pourcent",
        # Degrees in German, and gon in French and English.
        "": "grad",
    }.items()
    for word in words.split()
}
_AREA_UNITS = {
    "ft2": r"ft ?2|sq ?(ft|feet)|square (ft|feet|foot)",
    "m2": r"m ?2|sq ?m|qm|square met(re|er)s?",
    "ha": r"ha|hectares?",
    "acre": r"ac|acres?",
    "are": r"ares?|ar",
}
_FILLERS = frozenset(
    ("tree", "stem", "total", "totale", "tot", "field", "measured", "arbre", "baum", "to", "from", "centre", "center")
)
_BREAST_HEIGHT = re.compile(r"(?<=[\s(@])(1[.,]3\d?\s*m|130\s*cm|4[.,]5\s*ft)\b")
_OF_A_PLOT = re.compile(
    r"plot|cent(er|re|ro)|zentrum|mitte|placette|probe|koeala|provyta|parcela|station|origin|corner|site|stand|cluster"
    r"|样地|中心"
)
_OF_AN_OFFSET = re.compile(r"^d[xy]$|delta|offset|local|lokal|^rel|rel(ative?)?$")

# Words that tell two otherwise equal headings apart, such as X_L93 and Y_L93.
_AXES = (
    ("x", "y"),
    ("easting", "northing"),
    ("east", "north"),
    ("rechtswert", "hochwert"),
    ("ost", "nord"),
    ("est", "nord"),
    ("este", "norte"),
    ("rw", "hw"),
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("经度", "纬度"),
    ("経度", "緯度"),
    ("경도", "위도"),
)


def find_heading(headings: Sequence[str], usual: Sequence[str]) -> int | None:
    """The place of the heading that has the first of the `usual` names; plain ones before those with more words."""
    for key_of in (_key, _short_key):
        keys = [key_of(heading) for heading in headings]
        for name in usual:
            # A single letter is too little to recognise among other words.
            if _key(name) in keys and (key_of is _key or len(name) > 1):
                return keys.index(_key(name))
    return None


def is_named(heading: str, usual: Sequence[str]) -> bool:
    return find_heading([heading], usual) is not None


def stated_unit(heading: str, units: Collection[str]) -> str:
    """Which of these units the heading states; empty for none. The last wins, as in "height in m"."""
    words = words_of(_BREAST_HEIGHT.sub("", heading))[1:]
    stated = [_UNITS[word] for word in words if word in _UNITS and (word != "in" or word == words[-1])]
    return stated[-1] if stated and stated[-1] in units else ""


def stated_area_unit(heading: str) -> str:
    """One of `SQUARE_METRES_IN`, wherever it stands in the heading; empty for none."""
    text = " ".join(words_of(heading))
    return next((unit for unit, spelling in _AREA_UNITS.items() if re.search(rf"\b({spelling})\b", text)), "")


def stated_ground(heading: str) -> str:
    """Gives "ha" or "acre" if the heading's numbers are per such an area, and else empty text."""
    key = full_key(heading)
    words = words_of(heading)
    if {"ac", "acre", "acres"} & set(words) or re.fullmatch(r"tpa(unadj)?|.*(per|par)ac(re)?", key):
        return "acre"
    return (
        "ha" if {"ha", "hectare", "hectares"} & set(words) or re.fullmatch(r"[st]ph|.*(per|par|pro|je)ha", key) else ""
    )


def bracketed(heading: str) -> str:
    """What a heading has in brackets, which is most often a unit."""
    found = re.search(r"[\[(](.+)[\])]", heading)
    return found[1].strip() if found else ""


def names_a_plot(heading: str) -> bool:
    """Whether a coordinate's heading says that it is a plot's and not a stem's."""
    return bool(_OF_A_PLOT.search(full_key(heading))) and not names_an_offset(heading)


def names_an_offset(heading: str) -> bool:
    return bool(_OF_AN_OFFSET.search(_key(heading)))


def coordinate_pairs(headings: Sequence[str]) -> list[tuple[int, int]]:
    """The places of all pairs of headings that look like an east and a north coordinate, the plainest first."""
    found: list[tuple[int, int]] = []
    # Only the words in brackets tell "x (plot)" from "x (tree)".
    for key_of in (_key, full_key):
        keys = [key_of(heading) for heading in headings]
        pairs = [("topx", "topy"), *_AXES]
        for east, north in (*_AXES, ("e", "n")):
            for heading, key in zip(headings, keys):
                words = words_of(heading)
                if east in words and key != east:
                    pairs.append((key, key_of(" ".join(north if word == east else word for word in words))))
                # Within a word, E and N could be anything.
                if len(key) > len(east) and (east != "e" or "utm" in key):
                    pairs += [(key, north + key[len(east) :])] * key.startswith(east)
                    pairs += [(key, key[: -len(east)] + north)] * key.endswith(east)
        found += [(keys.index(east), keys.index(north)) for east, north in pairs if {east, north} <= {*keys}]
    return [pair for pair in dict.fromkeys(found) if pair[0] != pair[1]]


def words_of(heading: str) -> list[str]:
    """In lower case and without accents. A capital starts a word, as in stemDiameter."""
    text = unicodedata.normalize("NFKD", heading.replace("°", " deg").replace("%", " pct"))
    text = "".join(sign for sign in text if not unicodedata.combining(sign))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=(?:[cdm]?m|in|ft)\b)", " ", text)
    # A unit may follow without a space: after East Asian letters, and in headings such as dbhmm.
    text = re.sub(r"(?<=[\u1100-\ud7ff])(?=[A-Za-z])", " ", text)
    text = re.sub(r"(?i)^(dbh|bhd|dhp|dap|dia|diam|height|ht|dist|d13|d130)([cdm]?m|in|ft)$(?<!diam)", r"\1 \2", text)
    return re.findall(r"[^\W_]+", text.casefold())


def _naming_words(heading: str) -> list[str]:
    words = words_of(re.sub(r"[\[(].*[\])]", "", unicodedata.normalize("NFKC", heading)))
    while len(words) > 1 and words[-1] in (*_UNITS, "en", "ft2", "sqft", "ac", "acre", "acres", "ares"):
        words.pop()
    return words


def _key(heading: str) -> str:
    return "".join(_naming_words(heading))


def full_key(heading: str) -> str:
    return "".join(words_of(heading))


def _short_key(heading: str) -> str:
    """Also without a year, the 1 of a first measurement, and words that add nothing."""
    words = [re.sub(r"((19|20)\d\d|(?<!\d)1)$", "", word) for word in _naming_words(heading) if word not in _FILLERS]
    return "".join(word for word in words if word not in _UNITS)


def class_fields(prefix: str, classes: Sequence[str]) -> list[str]:
    """A field name for each class that no format or expression takes for anything else. Formats ignore letter case."""
    names: dict[str, str] = {}
    for number, text in enumerate(classes, 1):
        name = prefix + re.sub(r"[^\w ]+", "_", text)[:40].strip()
        while name.lower() in names:
            name = f"{name}_{number}"
        names[name.lower()] = name
    return list(names.values())
