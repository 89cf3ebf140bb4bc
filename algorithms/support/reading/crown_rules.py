"""How the trees of a feature table were made."""

from __future__ import annotations

from collections import Counter
from itertools import islice

from ....core.crowns.crown_rule import RULE_FIELD, settings_of
from ..run import Run
from .tables import Table

# QGIS hands rows over one by one, which would be slow for a million.
_ROWS_READ = 50_000


def read_crown_rules(table: Table) -> list[str]:
    """The commonest first. A table has several if it was merged, and none if it is another program's."""
    place = table.find(RULE_FIELD)
    if place is None:
        return []
    counts = Counter(" ".join(str(rule).split()) for (rule,) in islice(table.cells([place]), _ROWS_READ))
    return [rule for rule, _ in counts.most_common() if settings_of(rule)]


def commonest_crown_rule(run: Run, table: Table) -> str:
    """For a model that learns from the table."""
    rules = read_crown_rules(table)
    if len(rules) > 1:
        run.monitor.warn(f"The trees were segmented in {len(rules)} ways; the model keeps the commonest, '{rules[0]}'.")
    return rules[0] if rules else ""
