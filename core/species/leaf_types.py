"""Conifer or broadleaf without field data: a rule on the shape of crowns, refined by the survey's own brightness.

Shape carries from forest to forest, but is weak. Brightness is strong, but which leaf type is the brighter depends on
the wavelength and the season. So the rule is fitted once to real forests, and brightness is fitted to each survey.
Where the forest looks mixed, Reitberger's clustering has a say too: it splits a pure stand, but keeps a mixed one.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from ..blas import one_blas_thread
from ..features.table import feature_matrix
from ..matrices import matrix_product
from ..monitor import SILENT
from ..notes import Notes
from .clustering import NEEDED_FEATURES, cluster_species
from .estimates import LEAF_TYPES, Species
from .scaling import Scaling, fit_scaling

RULE_FILE = Path(__file__).with_name("leaf_type_rule.json")
BRIGHTNESS = (
    "int_mean",
    "int_cv",
    "int_top_cv",
    *(f"{name}_p{percent}" for name in ("int", "int_top") for percent in (5, 25, 50, 75, 95)),
    *(
        f"{name}_{depth}"
        for name in ("int_top", "int_top_single", "int_top_split", "top_single")
        for depth in (1, 2, 4)
    ),
    *(f"local_{name}_{depth}" for name in ("first", "single", "split") for depth in (1, 2, 4, 8)),
    *(f"local_p{percent}" for percent in (10, 25, 50, 75, 90)),
    *(f"local_ring_r{edge}" for edge in (50, 100, 150, 200, 300)),
    *(f"gap_echoes_{depth}" for depth in (2, 4, 8)),
)

# On a site that the rule has not seen, all its log-odds are off together by about so much.
_SITE_OFFSET, _SUREST = 0.3, 5.0
# Neighbours are alike, so a survey's trees count for at most so many independent ones.
_INDEPENDENT_TREES = 200
# A forest looks mixed if its mean log-odds are within this of even, or if its trees form two clear clusters.
_NEARLY_EVEN, _SUREST_CLUSTER = 0.6, 0.95
_UPPER_SHARE, _MOST_TREES, _TREES_AT_ONCE = 0.6, 5000, 50_000
_FEWEST_TREES, _FEWEST_POINTS, _LEAST_SURENESS = 20, 15, 0.7
# On sites left out, even the surest trees were wrong this often.
_LABEL_NOISE = 0.08


@dataclass(frozen=True)
class _Assumptions:
    """The two leaf types' log-odds by shape are Gaussians with means of plus and minus `half_distance`."""

    half_distance: float
    deviation: float
    ridge: float
    ridge_of_the_mix: float
    weight_of_clustering: float

    @property
    def trust(self) -> float:
        """The factor that turns the rule's log-odds into a log-likelihood ratio."""
        return 2 * self.half_distance / self.deviation**2


_MAY_BE_PURE = _Assumptions(0.7, 1.3, 0.7, 0.1, 0.0)
_LOOKS_MIXED = _Assumptions(1.0, 1.3, 0.2, 0.5, 0.3)


@dataclass(frozen=True)
class LeafTypeRule:
    """A logistic regression for conifer, as if both leaf types were equally common. `record` tells how well it does."""

    features: tuple[str, ...]
    scaling: Scaling
    slopes: np.ndarray
    offset: float
    record: str = ""

    def log_odds(self, values: np.ndarray) -> np.ndarray:
        """NaN for a tree that lacks most features."""
        odds = matrix_product(self.scaling.apply(values), self.slopes[:, None])[:, 0] + self.offset
        return np.where(np.isnan(values).mean(axis=1) > 0.8, np.nan, odds)


@lru_cache(maxsize=1)
def shipped_rule() -> LeafTypeRule:
    stored = json.loads(RULE_FILE.read_text("utf-8"))
    centre, spread, slopes = np.array(list(stored["features"].values())).T
    return LeafTypeRule(tuple(stored["features"]), Scaling(centre, spread), slopes, stored["offset"], stored["record"])


@one_blas_thread()
def estimate_kinds(features: Mapping[str, np.ndarray], notes: Notes, rule: LeafTypeRule | None = None) -> Species:
    """Calls each tree conifer or broadleaf, without field data.

    Args:
        features: Columns of `compute_features` by name, in its units, with NaN for NULL.
        notes: Takes the facts and warnings.
        rule: By default the one that ships with the plugin.

    Example:
        >>> columns = compute_features("segmented.laz").table.columns
        >>> is_conifer = estimate_kinds(columns, Notes(Monitor())).names == "conifer"
    """
    rule, height = rule or shipped_rule(), np.asarray(features["height"], float)
    blocks = [slice(first, first + _TREES_AT_ONCE) for first in range(0, max(len(height), 1), _TREES_AT_ONCE)]
    by_shape = np.concatenate([rule.log_odds(feature_matrix(features, rule.features, rows)) for rows in blocks])
    by_shape = np.clip(by_shape, -_SUREST, _SUREST)
    training_rows, names = _upper_trees(height, by_shape), tuple(name for name in BRIGHTNESS if name in features)
    log_odds = by_shape
    if len(training_rows):
        by_clusters, has_two_clusters = _clustering_log_odds(features)
        is_mixed = has_two_clusters or abs(by_shape[training_rows].mean()) < _NEARLY_EVEN
        assumed = _LOOKS_MIXED if is_mixed else _MAY_BE_PURE
        light = _Brightness(features, names or ("height",), training_rows, bool(names))
        slopes, offset = _fit_survey(light.of(training_rows), by_shape[training_rows], assumed)
        by_survey = np.concatenate([matrix_product(light.of(rows), slopes[:, None])[:, 0] for rows in blocks])
        log_odds = assumed.trust * (by_shape - offset) + by_survey + assumed.weight_of_clustering * by_clusters
    conifer = _LABEL_NOISE + (1 - 2 * _LABEL_NOISE) * expit(log_odds)
    doubts = _doubts(features, training_rows, conifer)
    species = Species(LEAF_TYPES, np.c_[conifer, 1 - conifer], notes=notes)
    notes.say(f"A rule on the crowns' shapes was refined by this survey's mix and brightness. {rule.record}")
    species.note_counts()
    if doubts:
        seen = f"Conifers cannot be told well from broadleaves: {'; '.join(doubts)}."
        notes.doubt(seen, "Do not rely on the labels.", code="leaf_types_unclear")
    return species


class _Brightness:
    """On the scale of the `training_rows`, with a last column of ones."""

    def __init__(
        self, features: Mapping[str, np.ndarray], names: tuple[str, ...], training_rows: np.ndarray, is_known: bool
    ) -> None:
        self._features, self._names = features, names
        self._scaling = fit_scaling(feature_matrix(features, names, training_rows))
        self._factor = is_known / np.sqrt(len(names))

    def of(self, rows: np.ndarray | slice) -> np.ndarray:
        scaled = self._scaling.apply(feature_matrix(self._features, self._names, rows))
        return np.c_[self._factor * scaled, np.ones(len(scaled))]


def _upper_trees(height: np.ndarray, by_shape: np.ndarray) -> np.ndarray:
    """Overtopped trees show their neighbours' shape more than their own. The table's order does not matter."""
    rows = np.flatnonzero(np.isfinite(height + by_shape))
    if len(rows):
        rows = rows[height[rows] >= _UPPER_SHARE * np.quantile(height[rows], 0.9)]
    return rows[np.argsort(by_shape[rows])][:: len(rows) // _MOST_TREES + 1]


def _clustering_log_odds(features: Mapping[str, np.ndarray]) -> tuple[np.ndarray, bool]:
    """Of a conifer, with 0 where the clustering says nothing; and whether its two groups are clear."""
    if not all(name in features for name in NEEDED_FEATURES):
        return np.zeros(len(features["height"])), False
    clusters = cluster_species(features, Notes(SILENT))
    conifer = np.clip(np.nan_to_num(clusters.probabilities[:, 0], nan=0.5), 1 - _SUREST_CLUSTER, _SUREST_CLUSTER)
    return logit(conifer), clusters.supported


def _fit_survey(light: np.ndarray, by_shape: np.ndarray, assumed: _Assumptions) -> tuple[np.ndarray, float]:
    """The share of conifers as a function of brightness, and the site's offset, that make the shapes the likeliest.

    Bright and dark trees become two leaf types only if their shapes say so, and so a pure stand is not split.
    """
    ridge = np.r_[np.full(light.shape[1] - 1, assumed.ridge), assumed.ridge_of_the_mix, _SITE_OFFSET**-2]
    weight = min(_INDEPENDENT_TREES / len(light), 1)

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        prior = (light * parameters[:-1]).sum(axis=1)
        shape = by_shape - parameters[-1]
        posterior = prior + assumed.trust * shape
        from_broadleaf = (shape + assumed.half_distance) / assumed.deviation
        log_likelihood = np.logaddexp(0, posterior) - np.logaddexp(0, prior) - from_broadleaf**2 / 2
        by_slopes = (light * (expit(posterior) - expit(prior))[:, None]).sum(axis=0)
        by_offset = (from_broadleaf / assumed.deviation - assumed.trust * expit(posterior)).sum()
        penalty = (ridge * parameters**2).sum() / 2
        return penalty - weight * log_likelihood.sum(), ridge * parameters - weight * np.r_[by_slopes, by_offset]

    found = minimize(loss, np.zeros(len(ridge)), jac=True, method="L-BFGS-B", options={"ftol": 1e-12}).x
    return found[:-1], float(found[-1])


def _doubts(features: Mapping[str, np.ndarray], training_rows: np.ndarray, conifer: np.ndarray) -> list[str]:
    if len(training_rows) < _FEWEST_TREES:
        return ["there are too few trees to tell"]
    points = np.median(np.asarray(features["points"], float)[training_rows]) if "points" in features else np.inf
    doubts = {
        "the crowns have too few points to show their shape": points < _FEWEST_POINTS,
        "the crowns' shapes lie between the two": np.mean(0.5 + np.abs(conifer[training_rows] - 0.5)) < _LEAST_SURENESS,
    }
    return [doubt for doubt, holds in doubts.items() if holds]
