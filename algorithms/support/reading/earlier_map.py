"""What an earlier classification has left in a table of trees."""

from __future__ import annotations

from itertools import dropwhile, takewhile

from .tables import Table

_AFTER_THE_PROBABILITIES = ("unusual", "novelty", "held_out", "taught_by")


def earlier_result(table: Table) -> list[int]:
    """The places of its fields. A table's own species, with no probability beside it, is none of them."""
    names = [name.lower() for name in table.names]
    first = names.index("species") if "species" in names else len(names)
    if names[first + 1 : first + 2] not in (["probability"], ["probabilit"]):
        return []
    later = dropwhile(lambda place: not names[place].startswith("p_"), range(first + 2, len(names)))
    more = takewhile(lambda place: names[place].startswith("p_") or names[place] in _AFTER_THE_PROBABILITIES, later)
    return [first, first + 1, *more]
