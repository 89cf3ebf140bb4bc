"""Fits the rule for conifer or broadleaf to all real data sets, and scores it with each site left out in turn.

With --write, it replaces core/species/leaf_type_rule.json.
"""

from __future__ import annotations

import json
import logging
import sys
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from labelled_trees import LabelledTrees, real_surveys
from sklearn.linear_model import LogisticRegression

from fw_species.core import Monitor, Notes, cluster_species, estimate_kinds
from fw_species.core.features.table import feature_matrix
from fw_species.core.field.species_names import leaf_type_of
from fw_species.core.species.leaf_types import RULE_FILE, LeafTypeRule
from fw_species.core.species.scaling import fit_scaling

# Shape alone: intensities and numbers of returns mean something else in each survey.
SHAPES = (
    *("height", "profile_", "cone_tip", "cone_slope", "cone_rough", "cone_fit", "cone_skew", "column_all"),
    *("column_first", "column_lower", "top_spread", "top_slope", "top_lean", "top_depth", "top_share", "rel_"),
    *("crown_ratio", "branch_"),
)
# A stand with few trees counts less than a full one.
_FEW_TREES = 40


def kinds_of(survey: LabelledTrees) -> np.ndarray:
    return np.array([leaf_type_of(name) for name in survey.species])


def fit_rule(surveys: Sequence[LabelledTrees]) -> LeafTypeRule:
    """Each forest counts alike, and so do the two kinds."""
    names = tuple(name for name in surveys[0].features if name.startswith(SHAPES))
    kind = np.concatenate([kinds_of(survey) for survey in surveys])
    forest = np.concatenate([[survey.forest] * len(survey.species) for survey in surveys])[kind != ""]
    values = np.concatenate([feature_matrix(survey.features, names, slice(None)) for survey in surveys])[kind != ""]
    is_conifer = kind[kind != ""] == "conifer"
    _, part, counts = np.unique(np.char.add(forest, is_conifer.astype(str)), return_inverse=True, return_counts=True)
    weight = 1 / (counts[part] + _FEW_TREES)
    weight /= np.where(is_conifer, weight[is_conifer].sum(), weight[~is_conifer].sum())
    scaling = fit_scaling(values)
    fitted = LogisticRegression(C=50, max_iter=1000).fit(scaling.apply(values), is_conifer, weight)
    return LeafTypeRule(names, scaling, fitted.coef_[0], float(fitted.intercept_[0]))


def main(surveys: Sequence[LabelledTrees]) -> None:
    shipped, right = fit_rule(surveys), defaultdict(list)
    left_out = {site: fit_rule([one for one in surveys if one.site != site]) for site in {one.site for one in surveys}}
    for survey in surveys:
        notes, true = Notes(Monitor()), kinds_of(survey)
        found = [estimate_kinds(survey.features, notes, rule) for rule in (left_out[survey.site], shipped)]
        found.append(cluster_species(survey.features, notes))
        right[survey.forest].append(np.array([one.names == true for one in found])[:, true != ""])
    print("forest: trees; right with its site left out, as shipped, by clustering")
    figures = {forest: np.hstack(parts) for forest, parts in right.items()}
    for forest, hits in figures.items():
        print(f"{forest}: {hits.shape[1]};", ", ".join(f"{share:.2f}" for share in hits.mean(axis=1)))
    unseen = [hits[0].mean() for hits in figures.values()]
    record = (
        f"In {len(unseen)} forests, each with its site left out, it called {min(unseen):.0%} to {max(unseen):.0%} of "
        f"the trees right, and {np.mean(unseen):.0%} on average."
    )
    print(record)
    if "--write" in sys.argv:
        numbers = np.c_[shipped.scaling.centre, shipped.scaling.spread, shipped.slopes].round(6).tolist()
        rows = ",\n".join(f'  "{name}": {json.dumps(row)}' for name, row in zip(shipped.features, numbers))
        RULE_FILE.write_text(
            f'{{"record": "{record}",\n "offset": {shipped.offset:.6f},\n "features": {{\n{rows}}}}}\n'
        )


if __name__ == "__main__":
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch:
        main(list(real_surveys(Path(scratch))))
