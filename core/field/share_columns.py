"""The ways in which registers write the shares of species: in columns, in numbered pairs, or as text."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..tables.headings import is_named, words_of
from .column_names import SHARE_NAMES, SPECIES_NAMES, is_lower_storey
from .species_names import genus_of, leaf_type_of

_SHARE_WORD = r"share|pct|perc|percent|prop|proportion|frac|fraction|anteil|part|osuus|andel|p|%"
_MARKED = re.compile(rf"(?:{_SHARE_WORD})[\W_]+(.+)|(.+?)[\W_]+(?:{_SHARE_WORD})\W*|(.+?)\W*%\W*", re.IGNORECASE)
_UNIT = re.compile(r"(?<=\S)\s*[(\[](-|m[23²³]|[^()\[\]]*/ ?(ha|ac))[)\]]\s*$", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*?)[\W_]*([1-9])(?:[\W_]*(\D*))")
_NUMBER, _NAME = r"\d+(?:[.,]\d+)?", r"[^\W\d_][^\d,;/+%:()]*"
_NAME_FIRST = re.compile(rf"({_NAME})[:(\s]*({_NUMBER})")
_NUMBER_FIRST = re.compile(rf"({_NUMBER})[%\s]*({_NAME})")
_CODE = re.compile(r"[a-z]{2}|[A-Z][A-Za-z]{1,2}|[A-Z]{4,5}\d?")
_MEASURE = re.compile(
    "f?id|no|nr|age|ba|vol|yc|si|dbh|qmd|ht|top|elev|alt|slope|asp|area|ha|year|yr|[st]ph|tpa|sum|tot|total"
)
_WHOLES, _ROUNDING = (1, 10, 100), 0.06


def species_in_heading(heading: str) -> str:
    """Without a word such as share or percent, or a unit."""
    heading = _UNIT.sub("", heading).strip()
    marked = _MARKED.fullmatch(heading)
    return next(filter(None, marked.groups())).strip() if marked else heading


def columns_of_shares(headings: Sequence[str], values: np.ndarray) -> list[int]:
    """Of numeric columns, one row of `values` each, those that hold a share for one species each."""
    names = [species_in_heading(heading) for heading in headings]
    upper = [at for at, heading in enumerate(headings) if not is_lower_storey(heading)]
    usable = [at for at in upper if not _is_subtotal(at, upper, names, values)]
    marked = [at for at in usable if _MARKED.fullmatch(headings[at].strip())]
    named = [at for at in usable if leaf_type_of(names[at])]
    others = [at for at in usable if re.match(r"(?i)(other|rest|dead|sonst|autre)", headings[at])]
    trees = sorted({*named, *others})
    # Further columns may follow the shares, such as those of a second storey.
    for columns in (marked, trees, usable, *(trees[:end] for end in range(2, len(trees)))):
        if len(columns) > 1 and adds_up(np.nansum(values[columns], axis=0)):
            return columns
    # Columns of volumes or stem counts add up to nothing in particular.
    coded = [at for at in usable if is_unknown_code(headings[at]) and _could_be_a_stock(at, usable, values)]
    if named and not any(_CODE.fullmatch(names[at]) for at in named):
        # Beside species that are spelled out, a code is something else.
        coded = []
    trees = sorted({*trees, *coded})
    return trees if len(named) + len(coded) > 1 else []


def is_unknown_code(heading: str) -> bool:
    """Whether it looks like a species' code, but is none that we know, and no usual measure either."""
    name = species_in_heading(heading)
    return bool(_CODE.fullmatch(name)) and not leaf_type_of(name) and not _MEASURE.fullmatch(name.lower())


def _could_be_a_stock(place: int, columns: list[int], values: np.ndarray) -> bool:
    """A species is rare or missing somewhere, and is no sum of the others."""
    stock = np.nan_to_num(values[place])
    others = np.nansum(values[[at for at in columns if at != place]], axis=0)
    is_sum = np.isclose(stock, others, rtol=_ROUNDING).mean() > 0.7
    return bool(stock.min() >= 0 and stock.min() < 0.1 * stock.max() and not is_sum)


def _is_subtotal(place: int, columns: list[int], names: Sequence[str], values: np.ndarray) -> bool:
    """Such as one for all conifers, beside those for spruce and pine."""
    if not leaf_type_of(names[place]) or genus_of(names[place]):
        return False
    parts = [at for at in columns if genus_of(names[at]) and leaf_type_of(names[at]) == leaf_type_of(names[place])]
    total, own = np.nansum(values[parts], axis=0), np.nan_to_num(values[place])
    is_sum = np.isclose(total, own, rtol=_ROUNDING)[total + own > 0]
    return bool(is_sum.sum() > 0.7 * len(is_sum))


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
        words = (after, before, f"{before} {after}", *words_of(before)[1:])
        if any(is_named(word, SHARE_NAMES) or word == "%" for word in words if word):
            shares[number] = place
        elif not after and is_named(before, (*SPECIES_NAMES, "ba", "species_cd", "spec_cd", "sp_cd")):
            species[number] = place
    pairs = [(species[number], shares[number]) for number in sorted(species.keys() & shares.keys())]
    return pairs if len(pairs) > 1 else []


def mixtures_in(texts: Sequence[str]) -> list[list[tuple[str, float]]] | None:
    """From texts such as "spruce 70, beech 30" or "7S3B"; None if they are plain names or codes."""
    # A slash parts either the species, or the upper storey from a lower one.
    for parts in ([text.split("/")[0] for text in texts], texts):
        mixtures = [_mixture(text) for text in parts]
        sums = np.array([sum(share for _, share in mixture) for mixture in mixtures])
        is_cut = np.array([part != text for part, text in zip(parts, texts)])
        if adds_up(sums) and max(map(len, mixtures)) > 1 and (not is_cut.any() or adds_up(sums[is_cut])):
            # A name without a number is a pure stand.
            return [mixture or [(text, 1.0)] for text, mixture in zip(parts, mixtures)]
    return None


def _mixture(text: str) -> list[tuple[str, float]]:
    if text.lstrip()[:1].isdigit():
        pairs = [(name, share) for share, name in _NUMBER_FIRST.findall(text)]
    else:
        pairs = _NAME_FIRST.findall(text)
    return [(name.strip(" -"), float(share.replace(",", "."))) for name, share in pairs]
