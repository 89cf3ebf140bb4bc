"""What the sizes of a tree rest on, as a line of text that travels with the tree into any format."""

from __future__ import annotations

import re
from dataclasses import dataclass

from .precision import QUANTITIES, Precision

# Slashes part it, since a semicolon on every row would pass for the delimiter of a CSV.
_NUMBER = r"(\d{1,9}(?:\.\d{1,9})?)"
_EACH = " ".join([_NUMBER] * len(QUANTITIES))
_LINE = re.compile(
    rf"(rough|field|model) / spread {_NUMBER} / from {_NUMBER} cm"
    rf"(?: / (\d{{1,9}}) plots (\d{{1,9}}) groups {_NUMBER} stems / shared {_EACH} / scatter {_EACH})? / volume by (.*)"
)
ROUGH, FIELD, MODEL = "rough", "field", "model"
# A shapefile holds 254 bytes of text.
_LONGEST = 220


@dataclass(frozen=True)
class Basis:
    """`origin` is a published equation, this survey's field data, or a stored model. `volume` names that function.

    True diameters scatter by `spread` times the root of `dbh`. `smallest` is the calliper limit in centimetres.
    """

    origin: str
    volume: str
    spread: float = 0.0
    smallest: float = 0.0
    precision: Precision | None = None

    def __str__(self) -> str:
        line = f"{self.origin} / spread {self.spread:.2f} / from {self.smallest:.1f} cm"
        known = self.precision
        if known:
            shared, scatter = (" ".join(f"{error:.3f}" for error in each) for each in (known.shared, known.scatter))
            line += f" / {known.plots} plots {known.groups} groups {known.stems:.1f} stems"
            line += f" / shared {shared} / scatter {scatter}"
        line += f" / volume by {self.volume}"
        return line if len(line) <= _LONGEST else f"{line[:_LONGEST]}..."


def read_basis(line: str) -> Basis | None:
    """None for any other text."""
    found = _LINE.fullmatch(line.strip())
    if not found:
        return None
    origin, *texts, volume = found.groups()
    spread, smallest, *rest = (float(text) for text in texts if text is not None)
    if not rest:
        return Basis(origin, volume, spread, smallest)
    plots, groups, stems, *errors = rest
    if min(plots, groups) < 2 or not stems:
        return None
    shared, scatter = tuple(errors[: len(QUANTITIES)]), tuple(errors[len(QUANTITIES) :])
    return Basis(origin, volume, spread, smallest, Precision(int(plots), int(groups), stems, shared, scatter))
