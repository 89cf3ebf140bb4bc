"""All that is known of the trees' species, short of a field label for each: stems, plots' shares, an earlier map."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import hash_to_unit
from ..clusters import groups_by_name, join_groups
from ..crowns.tree_table import TreeTable
from ..errors import FwSpeciesError
from ..field.field_data import AnyFieldData, FieldData
from ..field.species_groups import Groups, grouped
from ..monitor import SILENT
from ..notes import Notes
from ..species.estimates import Species
from ..species.settings import TrainingSettings
from ..tables.labels import clean_labels
from ..text import listed
from ..validation.accuracy import MOST_CLASSES
from ..validation.folds import Folds, assign_folds, plan_folds, strips_of_plots
from .groups import plan_groups
from .plot_shares import PlotShares
from .plot_trees import PlotTrees, find_plot_trees

BY_STEMS = "field stems"

_MOST_GUESSED = 1500
# What a tree with a label counts beside one in a plot, and how many of them an earlier map is worth.
_WEIGHT_OF_A_LABEL, _WORTH_OF_A_MAP = 2.0, 50.0
_FEWEST_GROUPS = 4


@dataclass(frozen=True)
class Knowledge:
    """Any of these, with a row for each tree; a name is empty where it is unknown.

    `species` are from the field, in these `plots`. The user has `corrected` some on a map, and since those are no
    random sample they test nothing. `earlier` is what another model or rule makes of the trees.
    """

    species: np.ndarray | None = None
    plots: np.ndarray | None = None
    composition: AnyFieldData | None = None
    corrected: np.ndarray | None = None
    earlier: Species | None = None


@dataclass(frozen=True)
class TrainingLabels:
    """For the trees in `rows` of the table. Each learns its `label`, is tested against its `true` one, or has -1.

    `guess` is an earlier map's probabilities, and 0 for a tree of which more is known.
    """

    classes: tuple[str, ...]
    groups: Groups
    rows: np.ndarray
    label: np.ndarray
    true: np.ndarray
    guess: np.ndarray
    plots: PlotShares | None
    folds: Folds

    @property
    def is_guess(self) -> np.ndarray:
        return self.guess.any(axis=1)

    @property
    def taught_by(self) -> str:
        sources = {BY_STEMS: (self.true >= 0).any(), "plots": self.plots, "an earlier map": self.is_guess.any()}
        return ", ".join(name for name, has_taught in sources.items() if has_taught)

    @property
    def weight(self) -> np.ndarray:
        of_a_guess = min(_WORTH_OF_A_MAP / max(self.is_guess.sum(), 1), 1)
        return np.where(
            self.label >= 0, _WEIGHT_OF_A_LABEL, np.where(self.is_guess, _WEIGHT_OF_A_LABEL * of_a_guess, 1)
        )

    def soft_labels(self, log_likelihood: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Of some of its `rows`, given what their features say so far."""
        probabilities, label = self.guess[rows], self.label[rows]
        certain = np.eye(len(self.classes))[label]
        if self.plots:
            inside = self.plots.plot[rows] >= 0
            # A tree with a label takes up its part of the plot's share.
            log_likelihood = np.where(label[:, None] >= 0, 50 * certain, log_likelihood)
            if inside.any():
                probabilities[inside] = self.plots.soft_labels(log_likelihood[inside], rows[inside])
        return np.where(label[:, None] >= 0, certain, probabilities)


def gather_labels(
    known: Knowledge, trees: TreeTable, measured: np.ndarray, settings: TrainingSettings, notes: Notes
) -> TrainingLabels:
    """Only the `measured` trees, which have features, take part."""
    earlier = known.earlier
    field_data = known.composition.as_field_data() if known.composition else None
    plot_names = None if known.plots is None else clean_labels(known.plots)
    in_plots = find_plot_trees(field_data, trees, plot_names, measured, notes) if field_data else None
    species, corrected, species_of_plots = _one_spelling(known, field_data, trees.count, notes)

    # The classes, from all names that occur.
    counts = Counter(np.r_[species, corrected].tolist())
    if in_plots:
        counts |= Counter(in_plots.expected_counts(species_of_plots))
    if earlier:
        counts.update(dict(zip(earlier.classes, np.nansum(earlier.probabilities, axis=0).tolist())))
    groups = plan_groups(counts, settings, notes)
    if earlier:
        of_the_field = grouped(np.r_[species, species_of_plots], groups)
        _note_new_names(of_the_field, grouped(np.array(earlier.classes), groups), notes)
    classes = _classes(grouped(np.array(list(counts), str), groups))

    def class_numbers(names: np.ndarray) -> np.ndarray:
        return _numbers(grouped(names, groups), classes)

    true = np.where(measured, class_numbers(species), -1)
    label = np.where(measured & (class_numbers(corrected) >= 0), class_numbers(corrected), true)
    plots = in_plots.shares_of(grouped(species_of_plots, groups), classes, trees.height) if in_plots else None
    is_taught = (label >= 0) | (plots.plot >= 0 if plots else False)
    guessed = _guessed_rows(earlier, measured & ~is_taught)
    rows = np.union1d(np.flatnonzero(is_taught), guessed)
    guess = np.zeros((len(rows), len(classes)))
    if earlier:
        _note_learned_trees(earlier, is_taught, notes)
        membership = class_numbers(np.array(earlier.classes))[:, None] == np.arange(len(classes))
        probabilities = np.einsum("te,ec->tc", earlier.probabilities[guessed], membership) + 1e-9
        guess[np.searchsorted(rows, guessed)] = probabilities / probabilities.sum(axis=1, keepdims=True)

    plots = plots and replace(plots, plot=plots.plot[rows], height=plots.height[rows])
    labels = TrainingLabels(classes, groups, rows, label[rows], true[rows], guess, plots, Folds(rows, rows))
    plot_names = None if plot_names is None else plot_names[rows]
    return replace(labels, folds=_folds_of(labels, in_plots, plot_names, trees.top[rows], settings.folds, notes))


def _one_spelling(known: Knowledge, field_data: FieldData | None, size: int, notes: Notes) -> list[np.ndarray]:
    """The species of the field stems, of the corrections, and of the plots' mix."""
    parts = [np.full(size, "") if names is None else names for names in (known.species, known.corrected)]
    parts.append(field_data.species_mix.species if field_data else np.empty(0, str))
    everything = np.concatenate([np.asarray(part, object) for part in parts])
    cleaned = clean_labels(everything, notes.say, known.earlier.classes if known.earlier else ())
    return np.split(cleaned, [size, 2 * size])


def _note_learned_trees(earlier: Species, is_taught: np.ndarray, notes: Notes) -> None:
    learned = 0 if earlier.held_out is None else np.count_nonzero(is_taught & (earlier.held_out != ""))
    if learned:
        notes.warn(
            f"The earlier model has already learned from {learned:,} of these field trees, so the figures of the "
            "update are too good.",
            "Give only the new field data, or all of them without the model.",
            code="field_trees_already_learned",
        )


def _note_new_names(names: np.ndarray, known: np.ndarray, notes: Notes) -> None:
    names = names[names != ""]
    is_new = ~np.isin(names, known)
    if 2 * is_new.sum() > len(names):
        notes.warn(
            f"Most field trees have names that the earlier model lacks: {listed(sorted(set(names[is_new])))}.",
            f"If those mean its own {listed(known.tolist())}, join them with SPECIES_GROUPS, or each species is mapped "
            "twice.",
            code="species_unknown_to_model",
        )


def _classes(names: np.ndarray) -> tuple[str, ...]:
    classes = sorted(set(names.tolist()) - {""})
    if len(classes) < 2:
        raise FwSpeciesError(f"The field data hold only {listed(classes) or 'unknown trees'}; two species are needed.")
    if len(classes) > MOST_CLASSES:
        raise FwSpeciesError(
            f"The field data have {len(classes):,} different species, such as {', '.join(classes[:3])}; "
            "choose the field that holds species, or set POOL_BELOW."
        )
    return tuple(classes)


def _numbers(names: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
    return np.where(np.isin(names, classes), np.searchsorted(classes, names), -1)


def _guessed_rows(earlier: Species | None, allowed: np.ndarray) -> np.ndarray:
    if not earlier:
        return np.empty(0, np.int64)
    rows = np.flatnonzero(allowed & np.isfinite(earlier.probabilities).all(axis=1))
    return np.sort(rows[np.argsort(hash_to_unit(rows))[:_MOST_GUESSED]])


def _folds_of(
    labels: TrainingLabels,
    in_plots: PlotTrees | None,
    names: np.ndarray | None,
    xy: np.ndarray,
    count: int,
    notes: Notes,
) -> Folds:
    """The plots of field stems and the plots with shares are held out whole. `names` are those of the stems' plots."""
    group = np.full(len(labels.rows), -1)
    stems = np.flatnonzero(labels.true >= 0)
    if len(stems):
        plots_of_stems = None if names is None else names[stems]
        notes_on_stems = Notes(SILENT) if in_plots else notes
        group[stems] = plan_folds(labels.true[stems], plots_of_stems, xy[stems], count, notes_on_stems).group
    if in_plots and labels.plots:
        cluster_of_plot = np.append(groups_by_name(in_plots.field_data.plots.cluster), -1)
        group = join_groups(cluster_of_plot[labels.plots.plot], group)
        group = _enough_groups(group, labels.plots.plot, xy, count, notes)
    likeliest = labels.soft_labels(np.zeros(labels.guess.shape), np.arange(len(group))).argmax(axis=1)
    return assign_folds(group, likeliest, count, xy)


def _enough_groups(group: np.ndarray, plot: np.ndarray, xy: np.ndarray, count: int, notes: Notes) -> np.ndarray:
    rows = np.flatnonzero(group >= 0)
    groups = len(np.unique(group[rows]))
    if groups >= _FEWEST_GROUPS:
        notes.say(
            f"Validation held out {groups:,} whole plots, stands or groups of them in {min(count, groups)} folds."
        )
        return group
    notes.warn(
        "There are too few separate plots or stands to hold out whole ones, so strips of each were held out, and the "
        "figures are too good.",
        "The model may know these places rather than their species; add more.",
        code="too_few_plots",
    )
    strips = np.full(len(group), -1)
    strips[rows] = strips_of_plots(plot[rows], xy[rows, 0], count)
    return strips
