"""The ways in which registers write the shares of species: in columns, in numbered pairs, or as text."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..species.names import kind_of
from .headings import SHARE_NAMES, SPECIES_NAMES, is_named

_SHARE_WORD = r"share|pct|perc|percent|prop|proportion|frac|fraction|anteil|part|osuus|andel|p|%"
_MARKED = re.compile(rf"(?:{_SHARE_WORD})[\W_]+(.+)|(.+?)[\W_]+(?:{_SHARE_WORD})\W*|(.+?)\W*%\W*", re.IGNORECASE)
_UNIT = re.compile(r"(?<=\S)\s*[(\[](-|m[23²³]|[^()\[\]]*/ ?(ha|ac))[)\]]\s*$", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*?)[\W_]*([1-9])(?:[\W_]*(\D*))")
_NUMBER, _NAME = r"\d+(?:[.,]\d+)?", r"[^\W\d_][^\d,;/+%:()]*"
_NAME_FIRST = re.compile(rf"({_NAME})[:(\s]*({_NUMBER})")
_NUMBER_FIRST = re.compile(rf"({_NUMBER})[%\s]*({_NAME})")
_WHOLES, _ROUNDING = (1, 10, 100), 0.06


def species_in_heading(heading: str) -> str:
    """Without a word such as share or percent, or a unit."""
    heading = _UNIT.sub("", heading).strip()
    marked = _MARKED.fullmatch(heading)
    return next(filter(None, marked.groups())).strip() if marked else heading


def species_columns(headings: Sequence[str], values: np.ndarray) -> list[int]:
    """Of numeric columns, one row of `values` each, those that hold a share for one species each."""
    marked = [at for at, heading in enumerate(headings) if _MARKED.fullmatch(heading.strip())]
    named = [at for at, heading in enumerate(headings) if kind_of(species_in_heading(heading))]
    others = [at for at, heading in enumerate(headings) if re.match(r"(?i)(other|rest|dead|sonst|autre)", heading)]
    for columns in (marked, named + others, list(range(len(headings)))):
        columns = sorted(set(columns))
        if len(columns) > 1 and adds_up(np.nansum(values[columns], axis=0)):
            return columns
    # Columns of volumes or stem counts add up to nothing in particular.
    return sorted({*named, *others}) if len(named) > 1 else []


def adds_up(sums: np.ndarray) -> bool:
    """Whether most of those that are filled in make a whole: 1, 10 or 100."""
    sums = sums[sums > 0]
    return bool(len(sums)) and any(np.mean(np.abs(sums / whole - 1) <= _ROUNDING) > 0.7 for whole in _WHOLES)


def numbered_pairs(headings: Sequence[str]) -> list[tuple[int, int]]:
    """The places of species_1 and share_1, of species_2 and share_2, and so on."""
    species, shares = {}, {}
    for place, heading in enumerate(headings):
        found = _NUMBERED.fullmatch(heading.strip())
        if not found:
            continue
        before, number, after = found.groups()
        if any(is_named(word, SHARE_NAMES) or word == "%" for word in (after, before, f"{before} {after}")):
            shares[number] = place
        elif not after and is_named(before, (*SPECIES_NAMES, "ba")):
            species[number] = place
    pairs = [(species[number], shares[number]) for number in sorted(species.keys() & shares.keys())]
    return pairs if len(pairs) > 1 else []


def mixtures_in(texts: Sequence[str]) -> list[list[tuple[str, float]]] | None:
    """From texts such as "spruce 70, beech 30" or "7S3B"; None if they are plain names or codes."""
    mixtures = [_mixture(text) for text in texts]
    sums = np.array([sum(share for _, share in mixture) for mixture in mixtures])
    if not adds_up(sums) or max(map(len, mixtures)) < 2:
        return None
    # A name without a number is a pure stand.
    return [mixture or [(text, 1.0)] for text, mixture in zip(texts, mixtures)]


def _mixture(text: str) -> list[tuple[str, float]]:
    if text.lstrip()[:1].isdigit():
        pairs = [(name, share) for share, name in _NUMBER_FIRST.findall(text)]
    else:
        pairs = _NAME_FIRST.findall(text)
    return [(name.strip(" -"), float(share.replace(",", "."))) for name, share in pairs]
