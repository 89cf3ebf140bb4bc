"""Conifer or broadleaf without training: EM clustering into two Gaussians (Reitberger et al. 2006, section 3.3)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from sklearn.mixture import GaussianMixture

from ..arrays import groups_of
from ..errors import FwSpeciesError
from ..notes import Notes

CLASSES = ("conifer", "broadleaf")
NEEDED_FEATURES = ("height", "radius_10")
USED_COLUMNS = (*NEEDED_FEATURES, "parab_a", "parab_b", "int_mean", "points")

_TOP_WIDTH = "Width of the top"
_FEWEST_TREES, _MOST_TREES = 4, 20_000
_WELL_SAMPLED = 20
# What it takes to believe in two groups. Separation is in standard deviations, and fragments of crowns hold few points.
_FEWEST_TO_TELL, _LEAST_SEPARATION, _LEAST_SHARE, _LEAST_POINT_SHARE = 30, 2.0, 0.15, 0.1
# Widths of the top, as `_traits` measures them.
_LEAST_WIDTH_RATIO, _NARROWEST_BROADLEAF, _WIDEST_CONIFER = 1.35, 0.037, 0.047


@dataclass(frozen=True)
class Species:
    """`probabilities` has a column for each class, and is NaN for a tree that could not be classified."""

    classes: tuple[str, ...]
    probabilities: np.ndarray
    two_groups: bool
    traits: Mapping[str, np.ndarray]
    notes: Notes

    @property
    def names(self) -> np.ndarray:
        """Empty for a tree that could not be classified."""
        known = np.isfinite(self.probabilities[:, 0])
        return np.where(known, np.array(self.classes)[np.nan_to_num(self.probabilities).argmax(axis=1)], "")


def cluster_species(features: Mapping[str, np.ndarray], notes: Notes) -> Species:
    """`features` are columns of `computefeatures`, with NaN for NULL."""
    if missing := [name for name in NEEDED_FEATURES if name not in features]:
        raise FwSpeciesError(f"The trees lack the features {', '.join(missing)}; run Compute features first.")
    traits = _traits(features)
    values = np.column_stack(list(traits.values()))
    probabilities = np.full((len(values), len(CLASSES)), np.nan)
    teachers = _clearest_trees(values, features)
    if len(np.unique(values[teachers, 0])) < _FEWEST_TREES:
        notes.warn(
            f"Clustering needs at least {_FEWEST_TREES} different trees with features, so no species were estimated."
        )
        return Species(CLASSES, probabilities, False, traits, notes)
    spread = np.maximum(values[teachers].std(axis=0), 1e-6)
    # Clipping keeps a few odd segments from claiming a cluster for themselves.
    scaled = np.clip((values - values[teachers].mean(axis=0)) / spread, -3, 3)
    one, two = (
        GaussianMixture(groups, covariance_type="tied", reg_covar=0.02, n_init=5, max_iter=500, random_state=0).fit(
            scaled[teachers]
        )
        for groups in (1, 2)
    )
    # Conifers have the narrower tops.
    order = np.argsort(two.means_[:, 0])
    means, weights = two.means_[order], two.weights_[order]
    known = np.isfinite(scaled)
    for pattern, rows in groups_of(known @ 2 ** np.arange(known.shape[1])):
        # A missing trait is left out of that tree's Gaussians, but without its shape a tree gets no species.
        if pattern % 2:
            used = known[rows[0]]
            offsets = scaled[rows][:, None, used] - means[:, used]
            distance = np.einsum(
                "nki,ij,nkj->nk", offsets, np.linalg.inv(two.covariances_[np.ix_(used, used)]), offsets
            )
            probabilities[rows] = softmax(np.log(weights) - distance / 2, axis=1)

    apart = means[1] - means[0]
    size = np.nan_to_num(np.asarray(features.get("points", np.ones(len(values))), float))[teachers]
    point_shares = size @ probabilities[teachers] / max(size.sum(), 1)
    narrow, wide = np.exp(values[teachers, 0].mean() + means[:, 0] * spread[0])
    doubts = {
        "there are too few trees to tell": len(teachers) < _FEWEST_TO_TELL,
        "one group describes the trees as well": two.bic(scaled[teachers]) >= one.bic(scaled[teachers]),
        "the groups overlap heavily": apart @ two.precisions_ @ apart < _LEAST_SEPARATION**2,
        "one group is very small": weights.min() < _LEAST_SHARE or point_shares.min() < _LEAST_POINT_SHARE,
        "their crown shapes hardly differ": wide < _LEAST_WIDTH_RATIO * narrow,
        "both groups have narrow tops": wide < _NARROWEST_BROADLEAF,
        "both groups have wide tops": narrow > _WIDEST_CONIFER,
    }
    species = Species(CLASSES, probabilities, not any(doubts.values()), traits, notes)
    _note_result(species, [doubt for doubt, holds in doubts.items() if holds])
    return species


def _traits(features: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The paper's best features, as logarithms and relative to tree size, or the clusters would be tall and short."""

    def column(name: str) -> np.ndarray:
        values = np.asarray(features.get(name, np.full(len(features["height"]), np.nan)), float)
        return np.where(np.isfinite(values), values, np.nan)

    height, curvature = column("height"), -(column("parab_a") + column("parab_b")) / 2
    with np.errstate(all="ignore"):
        traits = {
            _TOP_WIDTH: np.log((column("radius_10") + 0.2) / (height + 10)),
            "Bluntness of the crown": -np.log(np.maximum(curvature, 0.02) * height),
            "Mean intensity": np.log(column("int_mean")),
        }
    return {
        name: np.where(np.isfinite(values), values, np.nan)
        for name, values in traits.items()
        if name == _TOP_WIDTH or 2 * np.isfinite(values).sum() > len(values)
    }


def _clearest_trees(values: np.ndarray, features: Mapping[str, np.ndarray]) -> np.ndarray:
    """The trees to fit on: overtopped and thinly sampled ones show their neighbours' shape more than their own."""
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    if len(rows):
        height = np.asarray(features["height"])[rows]
        clear = height > 0.5 * np.quantile(height, 0.9)
        if "points" in features:
            clear &= np.asarray(features["points"])[rows] >= _WELL_SAMPLED
        rows = rows[clear] if clear.sum() >= 5 * _FEWEST_TREES else rows
    # Sorted, so that the result does not depend on the table's order.
    return rows[np.argsort(values[rows, 0])][:: len(rows) // _MOST_TREES + 1]


def _note_result(species: Species, doubts: list[str]) -> None:
    names, notes = species.names, species.notes
    counts = ", ".join(f"{np.count_nonzero(names == name):,} {name}" for name in species.classes)
    notes.say(f"Clustered by {', '.join(species.traits).lower()}; the group with narrower tops is called conifer.")
    notes.say(f"Estimated {counts}. These labels are estimates: no field data trained or checked them.")
    if doubts:
        notes.warn(
            f"The data do not support two groups: {'; '.join(doubts)}. "
            "The stand may be of one kind, so do not rely on the labels."
        )
    if unknown := np.count_nonzero(names == ""):
        notes.warn(f"{unknown:,} trees lack the features and have no species.")
