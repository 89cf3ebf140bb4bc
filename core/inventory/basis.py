"""What the sizes of a tree rest on, as a line of text that travels with the tree into any format."""

from __future__ import annotations

import re
from dataclasses import dataclass

from .precision import Precision
from .quantities import LearnedTotal

# Slashes part it, since a semicolon on every row would pass for the delimiter of a CSV.
_NUMBER = r"(\d{1,9}(?:\.\d{1,9})?)"
_EACH = " ".join([_NUMBER] * len(LearnedTotal))
_LINE = re.compile(
    rf"(rough|field|model) / spread {_NUMBER} / from {_NUMBER} cm"
    rf"(?: / (\d{{1,9}}) plots (\d{{1,9}}) groups {_NUMBER} stems / shared {_EACH} / scatter {_EACH}"
    rf"(?: / prior (\d{{1,2}}))?(?: / shares {_NUMBER} {_NUMBER})?)? / volume by (.*)"
)
ROUGH, FIELD, MODEL = "rough", "field", "model"
# A shapefile holds 254 bytes of text.
_LONGEST = 220


@dataclass(frozen=True)
class Basis:
    """`origin` is a published equation, this survey's field data, or a stored model. `volume` names the functions.

    True diameters scatter by `spread` times the root of `dbh`. The `calliper_limit` is in centimetres.
    """

    origin: str
    volume: str
    spread: float = 0.0
    calliper_limit: float = 0.0
    precision: Precision | None = None

    @property
    def smallest(self) -> float:
        """The name that `calliper_limit` had in earlier releases."""
        return self.calliper_limit

    def __str__(self) -> str:
        line = f"{self.origin} / spread {self.spread:.2f} / from {self.calliper_limit:.1f} cm"
        known = self.precision
        if known:
            between_stands = " ".join(f"{error:.3f}" for error in known.between_stands)
            within_stand = " ".join(f"{error:.3f}" for error in known.within_stand)
            line += f" / {known.plots} plots {known.groups} groups {known.stems:.1f} stems"
            line += f" / shared {between_stands} / scatter {within_stand}"
            if known.prior_groups:
                line += f" / prior {known.prior_groups}"
            if known.of_shares:
                line += " / shares {:.3f} {:.3f}".format(*known.of_shares)
        line += f" / volume by {self.volume}"
        return line if len(line) <= _LONGEST else f"{line[:_LONGEST]}..."


def read_basis(line: str) -> Basis | None:
    """None for any other text."""
    found = _LINE.fullmatch(line.strip())
    if not found:
        return None
    origin, *texts, prior_groups, between_shares, within_shares, volume = found.groups()
    spread, calliper_limit, *rest = (float(text) for text in texts if text is not None)
    if not rest:
        return Basis(origin, volume, spread, calliper_limit)
    plots, groups, stems, *errors = rest
    if min(plots, groups) < 2 or not stems:
        return None
    precision = Precision(
        int(plots),
        int(groups),
        stems,
        between_stands=tuple(errors[: len(LearnedTotal)]),
        within_stand=tuple(errors[len(LearnedTotal) :]),
        of_shares=(float(between_shares), float(within_shares)) if between_shares else (),
        prior_groups=int(prior_groups or 0),
    )
    return Basis(origin, volume, spread, calliper_limit, precision)
