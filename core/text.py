"""Lists in the sentences of the log."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence


def listed(names: Sequence[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def tallied(counts: Mapping[str, int]) -> str:
    """Values with their numbers of rows, the most common first."""
    return listed([f"'{value}' ({count:,})" for value, count in Counter(counts).most_common()])


def rows_named(numbers: Iterable[int]) -> str:
    texts = [str(number) for number in numbers]
    return f"row {texts[0]}" if len(texts) == 1 else f"rows {listed(texts)}"
