"""The fields that the steps add to a table of trees."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..crowns.tree_table import TreeTable
from ..findings import Finding, Result
from ..stored_findings import findings_column
from ..tables.headings import class_fields
from ..tables.table import Table
from .stored_trees import findings_places

if TYPE_CHECKING:
    from ..field.matching.outcome import Matching
    from ..species.estimates import Species
    from ..training.from_shares import SoftTraining
    from ..training.from_stems import Training

FIRST_FIELDS = ("tree_id", "species", "probability", "height", "dbh", "volume", "stems", "basal_area")

_DIGITS = 4


@dataclass(frozen=True)
class NewFields(Result):
    """What a step makes of a table. Its `columns` are added, and those at the `replaced` places are left out."""

    columns: dict[str, np.ndarray]
    replaced: list[int]
    findings: tuple[Finding, ...] = ()


def new_fields(table: Table, trees: TreeTable, columns: dict[str, np.ndarray], replaced: list[int]) -> NewFields:
    """With the findings of the `trees` in place of the table's."""
    columns = columns | findings_column(trees.findings, trees.count)
    return NewFields(columns, [*replaced, *findings_places(table)], trees.findings)


def species_columns(species: Species) -> dict[str, np.ndarray]:
    probabilities = species.probabilities.round(_DIGITS)
    likeliest = np.nan_to_num(species.probabilities).argmax(axis=1)
    # The likeliest class takes what rounding leaves, so that they still add up to 1.
    probabilities[np.arange(len(likeliest)), likeliest] += 1 - probabilities.sum(axis=1)
    probabilities = probabilities.round(_DIGITS)
    columns = {"species": species.names, "probability": probabilities[np.arange(len(likeliest)), species.chosen]}
    columns |= dict(zip(class_fields("p_", species.classes), probabilities.T))
    if species.novelty is not None:
        columns |= {"unusual": species.unusual.astype(np.int64), "novelty": species.novelty.round(2)}
    if species.held_out is not None:
        columns["held_out"] = species.held_out
    return columns


def trained_columns(species: Species, training: Training | SoftTraining) -> dict[str, np.ndarray]:
    """Of the trees that have just taught the model."""
    columns = species_columns(species)
    # The model does not recognise trees whose features are the same.
    columns["held_out"][training.examples.rows] = training.held_out_names
    return columns | {"taught_by": np.broadcast_to(np.array(training.taught_by), len(species.probabilities))}


def validation_columns(training: Training | SoftTraining) -> dict[str, np.ndarray]:
    """For the trees that taught the model: what cross-validation made of each."""
    classes = training.model.classes
    return {
        "ref_species": np.array((*classes, ""))[training.true],
        "species": training.held_out_names,
        "probability": training.held_out.max(axis=1),
        **dict(zip(class_fields("p_", classes), training.held_out.T)),
        "fold": training.folds.fold + 1,
        "block": training.folds.group + 1,
        **findings_column(training.findings, len(training.true)),
    }


def cluster_column(matching: Matching) -> dict[str, np.ndarray]:
    """Empty unless plots are held out in clusters, so that a later training on the table can do the same."""
    plots = matching.field_data.plots
    clusters = matching.cluster_of_trees
    return {"ref_cluster": clusters} if clusters is not None and len(set(plots.cluster.tolist())) < plots.count else {}
