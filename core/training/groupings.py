"""How well coarser classes would be mapped, from the held-out probabilities of the fine ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import ratio
from ..field.species_groups import Groups
from ..field.species_names import genus_of, leaf_type_of
from ..tables.labels import is_dead

HOLDS_FROM = 0.6
"""A class holds if this share of its trees is found, and this share of those mapped as it is right."""


@dataclass(frozen=True)
class Grouping:
    """`groups` are the names of the classes that are joined. `weakest` is the lowest share found or right of any."""

    title: str
    groups: tuple[tuple[str, ...], ...]
    accuracy: float
    weakest: float
    majority: float

    @property
    def names(self) -> str:
        return "; ".join(" + ".join(group[:3]) + " + others" * (len(group) > 3) for group in self.groups)

    @property
    def holds(self) -> bool:
        return self.weakest >= HOLDS_FROM

    def as_table(self, earlier: Groups) -> list[tuple[str, str]]:
        """Rows of the field's codes and their class. Its own classes came from those codes by the `earlier` groups."""

        def codes(name: str) -> list[str]:
            return [code for code, own in earlier if own == name]

        rows = []
        for group in self.groups:
            members = dict.fromkeys(code for name in group for code in (name, *codes(name)))
            rows.append((", ".join(members), group[0] + " and others" * (len(group) > 1)))
        return rows + [(", ".join(codes("")), "")] * bool(codes(""))


def coarser_groupings(classes: Sequence[str], label: np.ndarray, probabilities: np.ndarray) -> list[Grouping]:
    """From the finest to the coarsest: as given, by genus, by kind, and the finest that holds, if one does."""
    leaf_types = np.array(["dead" if is_dead(name) else leaf_type_of(name) for name in classes])
    genera = np.array([name if is_dead(name) else genus_of(name) or name for name in classes])
    found = [_scored("As given", classes, np.arange(len(classes)), label, probabilities)]
    found.append(_scored("By genus", classes, genera, label, probabilities))
    if (leaf_types != "").all():
        found.append(_scored("Conifer or broadleaf", classes, leaf_types, label, probabilities))
    joined = (
        _scored("Weak classes joined", classes, key, label, probabilities)
        for key in _joins(leaf_types, label, probabilities)
    )
    found += [grouping for grouping in joined if grouping.holds][:1]
    distinct = {grouping.groups: grouping for grouping in reversed(found) if len(grouping.groups) > 1}
    return sorted(distinct.values(), key=lambda grouping: -len(grouping.groups))


def finest_that_holds(groupings: Sequence[Grouping]) -> Grouping | None:
    return next((grouping for grouping in groupings if grouping.holds), None)


def _joins(leaf_types: np.ndarray, label: np.ndarray, probabilities: np.ndarray) -> Iterator[np.ndarray]:
    """In turn, the smallest class that fails joins the one that it is mistaken for, if possible of its kind."""
    group = np.arange(len(leaf_types))
    while group.max() > 1:
        summed, true, weakest = _summed(group, label, probabilities)
        if weakest.min() >= HOLDS_FROM:
            return
        counts = np.bincount(true, minlength=len(weakest))
        weak = int(np.argmin(np.where(weakest < HOLDS_FROM, counts, np.inf)))
        confusion = summed[true == weak].sum(axis=0) + np.bincount(true, summed[:, weak], len(weakest))
        is_akin = np.bincount(group, np.isin(leaf_types, leaf_types[group == weak])) > 0
        # Over the partner's size, or the commonest class would take in all others.
        merit = confusion / np.sqrt(counts + 1) + len(label) * is_akin
        merit[weak] = -np.inf
        group = np.unique(np.where(group == weak, merit.argmax(), group), return_inverse=True)[1]
        yield group


def _summed(
    group: np.ndarray, label: np.ndarray, probabilities: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each tree's probabilities and true group, and each group's lower share of found and right."""
    size = group.max() + 1
    summed, true = np.column_stack([probabilities[:, group == one].sum(axis=1) for one in range(size)]), group[label]
    mapped = summed.argmax(axis=1)
    most = np.maximum(np.bincount(true, minlength=size), np.bincount(mapped, minlength=size))
    return summed, true, np.nan_to_num(ratio(np.bincount(true[true == mapped], minlength=size), most))


def _scored(
    title: str, classes: Sequence[str], key: np.ndarray, label: np.ndarray, probabilities: np.ndarray
) -> Grouping:
    group = np.unique(key, return_inverse=True)[1]
    summed, true, weakest = _summed(group, label, probabilities)
    order = np.argsort(-np.bincount(label, minlength=len(classes)), kind="stable")
    members = (tuple(classes[at] for at in order if group[at] == one) for one in range(len(weakest)))
    accuracy, majority = float(np.mean(summed.argmax(axis=1) == true)), float(np.bincount(true).max() / len(true))
    return Grouping(title, tuple(sorted(members)), accuracy, float(weakest.min()), majority)
