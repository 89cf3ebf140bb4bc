"""Groups of trees without training: EM clustering into Gaussians (Reitberger et al. 2006, section 3.3)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import linalg
from scipy.spatial.distance import pdist
from scipy.special import softmax
from sklearn.mixture import GaussianMixture

from ..arrays import groups_of
from ..blas import one_blas_thread
from ..errors import FwSpeciesError
from ..features.table import feature_matrix
from ..matrices import matrix_product
from ..notes import Notes
from ..text import listed
from .estimates import LEAF_TYPES, Species

NEEDED_FEATURES = ("height", "radius_10")
USED_COLUMNS = (*NEEDED_FEATURES, "parab_a", "parab_b", "int_mean", "points")

_TOP_WIDTH = "Width of the top"
_FEWEST_IN_A_GROUP, _FEWEST_CLEAR, _MOST_TREES = 2, 20, 20_000
_WELL_SAMPLED = 20
# What it takes to believe in a group: trees, standard deviations from the next, and a part of an equal share of the
# trees and of their points, since fragments of crowns hold few.
_FEWEST_TO_TELL, _LEAST_SEPARATION, _LEAST_TREES, _LEAST_POINTS = 15, 2.0, 0.3, 0.2
# Widths of the top, as `_covariates` measures them.
_LEAST_WIDTH_RATIO, _NARROWEST_BROADLEAF, _WIDEST_CONIFER = 1.35, 0.037, 0.047


@one_blas_thread()
def cluster_species(features: Mapping[str, np.ndarray], notes: Notes, groups: int = 2) -> Species:
    """Groups trees by their crown shape and intensity, without field data.

    Args:
        features: Columns of `compute_features` by name, in its units, with NaN for NULL.
        notes: Takes the facts and warnings.
        groups: Two are called conifer and broadleaf. More are numbered, from the narrowest tops to the widest.

    Example:
        >>> columns = compute_features("segmented.laz").table.columns
        >>> is_conifer = cluster_species(columns, Notes(Monitor())).names == "conifer"
    """
    missing = [name for name in NEEDED_FEATURES if name not in features]
    if missing:
        raise FwSpeciesError(f"The trees lack the features {', '.join(missing)}; run Compute features first.")
    covariates = _covariates(features)
    values = np.column_stack(list(covariates.values()))
    training_rows = _clearest_trees(values, features)
    classes = LEAF_TYPES if groups == 2 else _numbered(groups)
    # Without its shape a tree gets no species.
    values[np.isnan(values[:, 0])] = np.nan
    probabilities, widths, doubts = _cluster(values, training_rows, groups, notes)
    species = Species(classes, probabilities, notes=notes, traits=covariates)
    if widths is None:
        return species
    points = np.nan_to_num(np.asarray(features.get("points", np.ones(len(values))), float))[training_rows]
    points_of_groups = points @ probabilities[training_rows]
    doubts["one group is very small"] |= points_of_groups.min() < _LEAST_POINTS * points.sum() / groups
    if groups == 2:
        narrow, wide = np.exp(widths)
        doubts["their crown shapes hardly differ"] = wide < _LEAST_WIDTH_RATIO * narrow
        if wide < _NARROWEST_BROADLEAF or narrow > _WIDEST_CONIFER:
            return _of_one_leaf_type(int(narrow > _WIDEST_CONIFER), values[:, 0], training_rows, covariates, notes)
    first = f"the group with {'narrower' if groups == 2 else 'the narrowest'} tops is called {classes[0]}"
    notes.say(f"Clustered by {', '.join(covariates).lower().replace(' (log)', '')}; {first}.")
    return _noted(species, doubts)


@one_blas_thread()
def cluster_by_features(features: Mapping[str, np.ndarray], notes: Notes, groups: int = 2) -> Species:
    """Groups trees by any columns as they are.

    Args:
        features: Columns by name, in any units, with NaN for NULL.
        notes: Takes the facts and warnings.
        groups: How many. They are numbered from the lowest mean of the first column up.

    Example:
        >>> names = cluster_by_features(features, Notes(Monitor()), groups=3).names
    """
    values = feature_matrix(features, tuple(features), slice(None))
    usual = 2 * np.isfinite(values).sum(axis=0) >= len(values)
    if not usual.any():
        raise FwSpeciesError("The chosen features hold no number for most trees; choose others.")
    if not usual.all():
        seen = f"Mostly NULL, and left out: {listed(np.array(list(features))[~usual].tolist())}."
        notes.warn(seen, code="empty_features")
    values, covariates = values[:, usual], dict(zip(np.array(list(features))[usual].tolist(), values.T[usual]))
    training_rows = _thinned(values, np.flatnonzero(np.isfinite(values).all(axis=1)))
    probabilities, means, doubts = _cluster(values, training_rows, groups, notes)
    species = Species(_numbered(groups), probabilities, notes=notes, traits=covariates)
    return species if means is None else _noted(species, doubts)


def _of_one_leaf_type(
    leaf_type: int, log_width: np.ndarray, training_rows: np.ndarray, covariates: dict[str, np.ndarray], notes: Notes
) -> Species:
    """Both groups have the tops of one leaf type, so naming the other would be wrong for certain.

    The probability is the share of the clearest trees whose own top is of that type.
    """
    is_wide = np.exp(log_width[training_rows]) > (_NARROWEST_BROADLEAF + _WIDEST_CONIFER) / 2
    share = np.clip((np.count_nonzero(is_wide == leaf_type) + 1) / (len(training_rows) + 2), 0.51, 1)
    probabilities = np.where(np.arange(2) == leaf_type, share, 1 - share) + 0 * log_width[:, None]
    species = Species(LEAF_TYPES, probabilities, notes=notes, traits=covariates)
    species.note_counts()
    notes.doubt(
        f"The data do not support two groups: both groups have {('narrow', 'wide')[leaf_type]} tops, so all trees are "
        f"called {LEAF_TYPES[leaf_type]}. A few of the other kind would go unnoticed, so do not rely on the labels.",
        code="no_clear_groups",
    )
    return species


def _cluster(
    values: np.ndarray, training_rows: np.ndarray, groups: int, notes: Notes
) -> tuple[np.ndarray, np.ndarray | None, dict[str, bool]]:
    """The probabilities, each group's ascending mean of the first column, and which doubts hold."""
    if groups < 2:
        raise FwSpeciesError("Clustering needs at least 2 groups; 2 are conifer and broadleaf.")
    probabilities = np.full((len(values), groups), np.nan)
    if len(np.unique(values[training_rows], axis=0)) < (fewest := _FEWEST_IN_A_GROUP * groups):
        seen = f"Clustering needs at least {fewest} different trees with features, so no species were estimated."
        notes.doubt(seen, code="no_clear_groups")
        return probabilities, None, {}
    centre, spread = values[training_rows].mean(axis=0), np.maximum(values[training_rows].std(axis=0), 1e-6)
    # Clipping keeps a few odd segments from claiming a cluster for themselves.
    scaled = np.clip((values - centre) / spread, -3, 3)
    sample = scaled[training_rows]
    fewer, mixture = (
        GaussianMixture(count, covariance_type="tied", reg_covar=0.02, n_init=5, max_iter=500, random_state=0).fit(
            sample
        )
        for count in (groups - 1, groups)
    )
    order = np.argsort(mixture.means_[:, 0])
    means, weights, known = mixture.means_[order], mixture.weights_[order], np.isfinite(scaled)
    for _, rows in groups_of(np.unique(np.packbits(known, axis=1), axis=0, return_inverse=True)[1].ravel()):
        # A missing value is left out of that tree's Gaussians.
        used = known[rows[0]]
        if used.any():
            slopes = linalg.solve(mixture.covariances_[np.ix_(used, used)], means[:, used].T)
            offsets = np.log(weights) - (means[:, used].T * slopes).sum(axis=0) / 2
            probabilities[rows] = softmax(matrix_product(scaled[rows][:, used], slopes) + offsets, axis=1)
    separation = pdist(means, "mahalanobis", VI=mixture.precisions_).min()
    doubts = {
        "there are too few trees to tell": len(training_rows) < _FEWEST_TO_TELL * groups,
        "one group fewer describes the trees as well": mixture.bic(sample) >= fewer.bic(sample),
        "the groups overlap heavily": separation < _LEAST_SEPARATION,
        "one group is very small": weights.min() < _LEAST_TREES / groups,
    }
    return probabilities, centre[0] + means[:, 0] * spread[0], doubts


def _numbered(groups: int) -> tuple[str, ...]:
    return tuple(f"group {number}" for number in range(1, groups + 1))


def _covariates(features: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The paper's best features, as logarithms and relative to tree size, or the clusters would be tall and short."""

    def column(name: str) -> np.ndarray:
        values = np.asarray(features.get(name, np.full(len(features["height"]), np.nan)), float)
        return np.where(np.isfinite(values), values, np.nan)

    height, curvature = column("height"), -(column("parab_a") + column("parab_b")) / 2
    with np.errstate(all="ignore"):
        covariates = {
            _TOP_WIDTH: np.log((column("radius_10") + 0.2) / (height + 10)),
            "Bluntness of the crown": -np.log(np.maximum(curvature, 0.02) * height),
            "Mean intensity": np.log(column("int_mean")),
        }
    return {
        f"{name} (log)": np.where(np.isfinite(values), values, np.nan)
        for name, values in covariates.items()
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
        rows = rows[clear] if clear.sum() >= _FEWEST_CLEAR else rows
    return _thinned(values, rows)


def _thinned(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Sorted, so that the result does not depend on the table's order."""
    return rows[np.argsort(values[rows, 0])][:: len(rows) // _MOST_TREES + 1]


def _noted(species: Species, doubts: dict[str, bool]) -> Species:
    species.note_counts()
    if any(doubts.values()):
        groups, fewer = ("two", "one kind") if len(species.classes) == 2 else (len(species.classes), "fewer kinds")
        species.notes.doubt(
            f"The data do not support {groups} groups: {'; '.join(doubt for doubt in doubts if doubts[doubt])}. "
            f"The stand may be of {fewer}, so do not rely on the labels.",
            code="no_clear_groups",
        )
    return species
