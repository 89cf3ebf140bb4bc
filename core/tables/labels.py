"""Species and plot names as people type them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..text import listed, tallied
from .text_table import is_blank

_CODE = re.compile(r"\+?0*(\d+)(?:[.,]0*)?")
_DEAD = re.compile(
    r"(?<![^\W\d_])(dead|snags?|tot(e[rs]?|holz)?|abgestorben\w*|dürr(ständer)?|mort(e?s?|[oai])|muert[oa]s?|kelo|kuollut"
    r"|d[öø]da?|dood|martw[ye]|souše|сухостой)(?![^\W\d_])|枯[死立损損木]|死亡|고사",
    re.IGNORECASE,
)
# Short codes such as U, X or SP are left alone, since they also name plots and species.
_UNKNOWN = re.compile(
    r"(unk[nowdk]{0,4}|uknown|undefined|unid|unident|unidentifi(ed|able)|undet|undetermined|indet|indeterminate"
    r"|unspecified|not (identified|determined|known|recorded|available)|no (data|id|species)"
    r"|unbekannte?[rs]?|unbestimmte?[rs]?|nicht (bestimmt|bekannt)|keine angabe"
    r"|inconnue?s?|ind[ée]t(ermin[ée]e?s?)?|non (identifi|d[ée]termin|renseign)[ée]e?s?"
    r"|desconocid[oa]|desconhecid[oa]|indeterminad[oa]|(no|n[ãa]o) identificad[oa]|sconosciut[oa]|indeterminat[oa]"
    r"|onbekend|ok[äa]n[dt]|ukjent|ukendt|tuntematon|nieznan[ya]|nezn[áa]m[ýyáa]|неизвестн\w+|не определен\w*)"
    r"([\W\d_].*)?"
    r"|((species|sp|spp|tree|art|baumart|essence|esp[èe]ce|especie)\W+)(unknown|indet|unbekannt|inconnue|desconocida)\W*"
    r"|none|missing|nodata|<null>|2plant|2tree|spp?\.|n\. ?[din]\.?|n/d|k\. ?a\.?|x{3,}|[?.\-\u2013\u2014]+"
    r"|不明(種|种)?|不詳|不详|未知(树种|樹種|种)?|미상|불명"
)
_UNKNOWN_CODE = re.compile(r"9{3,}|-\d+|nd|nn|xx|ind", re.IGNORECASE)
# Among numbers or initials these may be species, but not among longer names.
_DOUBTFUL_CODE = re.compile(r"0|99|x|u|un", re.IGNORECASE)


def label_key(text: str) -> str:
    """What two spellings of one name have in common; empty for no name, and for a word that says it is unknown."""
    key = " ".join(unicodedata.normalize("NFKC", _tidy(text)).casefold().split())
    code = _CODE.fullmatch(key)
    if code:
        return code[1]
    is_unknown = _UNKNOWN.fullmatch(key.replace("_", " ")) and not is_dead(key)
    return "" if is_blank(key) or is_unknown else key


def clean_labels(
    values: Iterable[object], say: Callable[[str], None] | None = None, known: Sequence[str] = ()
) -> np.ndarray:
    """One spelling for each name, and empty text for none. A `known` spelling wins, and else the most common one."""
    texts = [_as_text(value) for value in values]
    counts = Counter(texts)
    spelling = {label_key(name): name for name in known} | {"": ""}
    for text in sorted(counts, key=lambda text: (-counts[text], text)):
        spelling.setdefault(label_key(text), re.sub(r"^(\d+)[.,]0*$", r"\1", _tidy(text)))
    cleaned = {text: spelling[label_key(text)] for text in counts}
    merged = [f"'{_tidy(text)}' as '{name}'" for text, name in cleaned.items() if name and name != _tidy(text)]
    if merged and say:
        say(f"Read {listed(list(dict.fromkeys(merged)))}.")
    unknown = [text for text, name in cleaned.items() if not name and not is_blank(_tidy(text))]
    if unknown and say:
        say(f"Read as unknown: {tallied({text: counts[text] for text in unknown})}.")
    return np.array([cleaned[text] for text in texts], str)


def clean_species(values: Iterable[object], say: Callable[[str], None], unknown: Sequence[str] = ()) -> np.ndarray:
    """As `clean_labels`, and empty for the `unknown` codes too. By default those are such as 999, -1 and XX."""
    species = clean_labels(values, say)
    counts = Counter(species[species != ""].tolist())
    if unknown:
        codes = [name for name in counts if label_key(name) in map(label_key, unknown)]
    else:
        codes = [name for name in counts if _UNKNOWN_CODE.fullmatch(name)]
        doubtful = [name for name in counts if _DOUBTFUL_CODE.fullmatch(name)]
        others = counts.keys() - {*codes, *doubtful}
        if len(others) > 1 and all(len(name) > 2 and not name.isdigit() for name in others):
            codes += doubtful
    if codes:
        say(f"Read as unknown: {tallied({name: counts[name] for name in codes})}. UNKNOWN_SPECIES sets these codes.")
    return np.where(np.isin(species, codes), "", species) if codes else species


def is_dead(name: str) -> bool:
    return bool(_DEAD.search(name))


def _as_text(value: object) -> str:
    if isinstance(value, (float, np.floating)):
        return f"{value:.15g}" if math.isfinite(value) else ""
    return "" if value is None else str(value)


def _tidy(text: str) -> str:
    visible = "".join(sign for sign in text if sign.isspace() or unicodedata.category(sign) not in ("Cc", "Cf"))
    return " ".join(unicodedata.normalize("NFC", visible).split())
