"""The colours of species and the limit of doubt, which reports and map layers share."""

from __future__ import annotations

import colorsys
import hashlib
import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..field.species_names import BROADLEAF, CONIFER, taxa_in
from ..tables.labels import is_dead
from .colour_vision import differences

# For figures of other things than species. The first seven are Okabe and Ito's.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#332288", "#882255")

GREY = "#dcdcdc"
"""For trees without a class of their own; the greys of dead trees are darker."""

MOST_COLOURS = 24

SURE_FROM = 0.6
"""A species of lower probability is marked as doubtful."""

# Conifers are cool and broadleaves warm. Any two colours differ for readers without red or green cones too, and most
# of all those of the common trees. A species that is not listed has the colour of its genus. Species that grow beside
# the main one of their genus borrow from a tree of another region. Of two classes that want one colour, the one that
# is listed first gets it.
_FIXED = {
    "#1b4090": "Picea, Picea abies, Picea glauca",
    "#45aff1": "Abies, Abies alba, Abies balsamea",
    "#1bb589": "Pinus, Pinus sylvestris, Pinus palustris, Pinus ponderosa, Pinus strobus",
    "#406435": "Pseudotsuga, Pinus taeda",
    "#937aed": "Tsuga, Pinus elliottii, Pinus uncinata, Pinus nigra",
    "#83cdfd": "Larix, Larix decidua",
    "#6a2ecf": "Thuja, Taxus, Pinus cembra, Picea mariana",
    "#dc7843": "Fagus, Quercus laevis",
    "#643000": "Quercus, Quercus robur, Quercus rubra",
    "#f7e82e": "Acer, Acer pseudoplatanus, Acer rubrum",
    "#fff2a7": "Betula, Betula pendula, Quercus geminata",
    "#f08daf": "Fraxinus, Amelanchier",
    "#8d2064": "Alnus, Quercus coccinea",
    "#c1d542": "Populus, Liriodendron, Sorbus aria",
    "#ec66c5": "Sorbus, Sorbus aucuparia, Nyssa",
    "#8a7402": "Carpinus, Quercus alba",
    "#61204e": "Castanea, Acer saccharum",
    "#0072b2": CONIFER,
    "#e69f00": BROADLEAF,
    "#e3c395": "other",
}
_COLOUR_OF = {name: colour for colour, names in _FIXED.items() for name in names.split(", ")}
_RANKS = {name: rank for rank, name in enumerate(_COLOUR_OF)}
_OTHER = re.compile(r"others?|andere|sonstige|autres?|divers|övriga?|andre|muut?")

_DEAD = "#707070"
_SPARE_GREYS = ["#" + 3 * f"{level:02x}" for level in range(40, 184, 6)]
_HUES = {CONIFER: range(130, 281, 25), BROADLEAF: range(-50, 101, 25)}
_TONES = ((0.9, 0.5), (0.9, 0.7), (0.85, 0.9), (0.55, 0.6), (0.55, 0.8), (0.55, 1.0), (0.3, 0.95))
# About what the closest two fixed colours are apart. With more, spare colours would change between maps more often.
_CLEAR_DIFFERENCE = 6.5


def class_colours(counts: Mapping[str, float]) -> dict[str, str]:
    """A different one for each of the most common classes, in the order of their names.

    It depends only on what is on the map, so a layer can be given its report's colours without the report.
    """
    common = sorted((name for name in counts if counts[name] > 0), key=lambda name: (-counts[name], name))
    names = sorted(common[:MOST_COLOURS], key=lambda name: (name != CONIFER, name))
    colours: dict[str, str] = {}
    for (_, colour), name in sorted((_claim(name), name) for name in names):
        if colour and colour not in colours.values():
            colours[name] = colour
    for name in sorted(set(names) - set(colours), key=lambda name: (_identity(name), name)):
        colours[name] = _first_clear(_spares(name), [GREY, *colours.values()])
    return {name: colours[name] for name in names}


def _claim(name: str) -> tuple[int, str]:
    """Its rank and fixed colour; empty if it has none. Joined names have that of their foremost member."""
    if all(map(is_dead, name.split("+"))):
        return len(name), _DEAD
    claims = [(_RANKS["other"], _COLOUR_OF["other"])] if _OTHER.fullmatch(name.casefold()) else []
    for kind, genus, epithet in taxa_in(name):
        own = f"{genus} {epithet}".strip() or kind
        if own in _RANKS:
            claims.append((_RANKS[own], _COLOUR_OF[own]))
        elif genus in _RANKS:
            claims.append((len(_RANKS) + _RANKS[genus], _COLOUR_OF[genus]))
    return min(claims, default=(0, ""))


def _identity(name: str) -> str:
    """The same for all names of a taxon, and for a class and the field that is named after it."""
    latin = [f"{taxon.genus} {taxon.epithet}" for taxon in taxa_in(name) if taxon.genus]
    return " ".join(sorted(latin or re.findall(r"[^\W_]+", name.casefold())))


def _spares(name: str) -> list[str]:
    """In an order that is the name's own, so that it gets the same colour on other maps."""
    if _claim(name)[1] == _DEAD:
        spares = _SPARE_GREYS
    else:
        kinds = {taxon.kind for taxon in taxa_in(name) if taxon.kind} or _HUES.keys()
        spares = [_from_hsv(hue, *tone) for kind in kinds for hue in _HUES[kind] for tone in _TONES]
    identity = _identity(name)
    return sorted(spares, key=lambda colour: hashlib.sha256(f"{identity}{colour}".encode()).digest())


def _first_clear(spares: Sequence[str], taken: Sequence[str]) -> str:
    """If none stands out clearly from those that are taken, the one that does so most."""
    gaps = differences(spares, taken).min(axis=1)
    return spares[int(np.minimum(gaps, _CLEAR_DIFFERENCE).argmax())]


def _from_hsv(degrees: float, saturation: float, value: float) -> str:
    channels = colorsys.hsv_to_rgb(degrees % 360 / 360, saturation, value)
    return "#" + bytes(round(255 * channel) for channel in channels).hex()
