"""The classes that are mapped: the field's codes, renamed, joined and pooled."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ..errors import FwSpeciesError
from ..field.species_groups import Groups, grouped
from ..field.species_names import leaf_type_of
from ..notes import Notes
from ..species.settings import TrainingSettings
from ..tables.labels import is_dead, label_key
from ..text import listed


def plan_groups(counts: Mapping[str, float], settings: TrainingSettings, notes: Notes) -> Groups:
    """The user's groups, and then the pools of what is still rare. `counts` are the trees of each code."""
    codes = [code for code in counts if code]
    if settings.groups:
        _note_groups(codes, settings.groups, notes)
    groups = settings.groups or settings.inherited_groups
    totals: dict[str, float] = defaultdict(float)
    for code, name in zip(codes, grouped(np.array(codes, str), groups).tolist()):
        totals[name] += counts[code]
    pools = {name: _pool_of(name) for name, total in totals.items() if name and total < settings.pool_below}
    for pool in sorted(set(pools.values())):
        members = [name for name in pools if pools[name] == pool]
        notes.say(f"Pooled as '{pool}', with under {settings.pool_below:,} trees each: {listed(members, 20)}.")
    renamed = {label_key(code) for code, _ in groups}
    further = [(name, pool) for name, pool in pools.items() if label_key(name) not in renamed]
    return (*((code, pools.get(name, name)) for code, name in groups), *further)


def _pool_of(name: str) -> str:
    return "dead" if is_dead(name) else f"other {leaf_type_of(name)}".strip()


def _note_groups(codes: list[str], groups: Groups, notes: Notes) -> None:
    class_of = {label_key(code): name for code, name in groups}
    members = defaultdict(list)
    for code in codes:
        members[class_of.get(label_key(code))].append(code)
    classes = {label_key(name) for name in class_of.values()}
    unlisted = [code for code in members.pop(None, []) if label_key(code) not in classes]
    if len(unlisted) == len(codes):
        raise FwSpeciesError(
            f"SPECIES_GROUPS lists none of the field's codes, such as {listed(codes, 5)}; "
            "put those in its first column, and the classes in its second."
        )
    for name, codes_of_class in members.items():
        notes.say(
            f"Mapped as '{name}': {listed(codes_of_class, 20)}."
            if name
            else f"Left out, as they have no class: {listed(codes_of_class)}."
        )
    if unlisted:
        notes.say(f"SPECIES_GROUPS does not list these, so they stay as they are: {listed(unlisted, 20)}.")
