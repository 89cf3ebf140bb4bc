"""Species and plot names as people type them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..formats.text_table import is_blank

_CODE = re.compile(r"\+?0*(\d+)(?:[.,]0*)?")
_DEAD = re.compile(
    r"(?<![^\W\d_])(dead|snags?|tot(e[rs]?|holz)?|abgestorben\w*|mort(e?s?|[oai])|muert[oa]s?|kelo|d[öø]da?)(?![^\W\d_])",
    re.IGNORECASE,
)


def label_key(text: str) -> str:
    """What two spellings of one name have in common; empty for no name."""
    key = " ".join(unicodedata.normalize("NFKC", _tidy(text)).casefold().split())
    code = _CODE.fullmatch(key)
    return code[1] if code else "" if is_blank(key) else key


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
    return np.array([cleaned[text] for text in texts], str)


def is_dead(name: str) -> bool:
    return bool(_DEAD.search(name))


def listed(names: Sequence[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _as_text(value: object) -> str:
    if isinstance(value, (float, np.floating)):
        return f"{value:.15g}" if math.isfinite(value) else ""
    return "" if value is None else str(value)


def _tidy(text: str) -> str:
    visible = "".join(sign for sign in text if sign.isspace() or unicodedata.category(sign) not in ("Cc", "Cf"))
    return " ".join(unicodedata.normalize("NFC", visible).split())
