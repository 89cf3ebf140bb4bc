"""The growing stock of areas: each quantity per hectare, by species and diameter, with intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import ratio, sums_by_group
from ..field.measures import diameter_of
from ..notes import Notes
from .areas import Areas
from .basis import MODEL, ROUGH, Basis
from .diameter_classes import stems_by_class
from .estimators import MODEL_ASSISTED, MODEL_BASED, Assisted, assisted_estimates, mean_correlations
from .plot_results import PlotResult
from .precision import FEWEST_PLOTS
from .quantities import BASAL_AREA, QUANTITIES, STEMS, Quantity
from .tree_stock import TreeStock

MOST_OUTSIDE = 0.2
_MOST_MISSING, _WIDE_INTERVAL, _FEW_GROUPS = 0.05, 4.0, 6
_TREES_AT_ONCE = 100_000


@dataclass(frozen=True)
class Stock:
    """One row per stand, per hectare of its covered part. The last axis of most arrays is that of `QUANTITIES`.

    Unless it `has_hidden` stems, it counts the visible trees alone. `low` and `high` bound `total` with 95 % by the
    `estimator`, and are NaN without errors from cross-validation. `by_species` and its limits have a row for each of
    the `classes`. `by_diameter` has the stems of the classes that begin at `class_starts`. `outside` is the share of
    basal area in trees unlike those that the size model saw. `plots` are the field plots in each stand.
    """

    has_hidden: bool
    basis: Basis | None
    total: np.ndarray
    low: np.ndarray
    high: np.ndarray
    by_species: np.ndarray
    by_diameter: np.ndarray
    outside: np.ndarray
    classes: tuple[str, ...]
    species_low: np.ndarray
    species_high: np.ndarray
    class_starts: tuple[float, ...]
    estimator: np.ndarray
    plots: list[list[PlotResult]]

    def estimate(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its total in each stand, and the lower and upper limits."""
        place = QUANTITIES.index(quantity)
        return self.total[:, place], self.low[:, place], self.high[:, place]

    def of_species(self, quantity: Quantity) -> np.ndarray:
        """A row for each stand, and a column for each class."""
        return self.by_species[:, :, QUANTITIES.index(quantity)]

    def species_limits(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        place = QUANTITIES.index(quantity)
        return self.species_low[:, :, place], self.species_high[:, :, place]

    @property
    def calliper_limit(self) -> float:
        return self.basis.calliper_limit if self.basis and self.has_hidden else 0.0

    @property
    def mean_dbh(self) -> np.ndarray:
        """The quadratic mean, in centimetres."""
        return diameter_of(ratio(self.estimate(BASAL_AREA)[0], self.estimate(STEMS)[0]))

    @property
    def main_species(self) -> np.ndarray:
        """By basal area; empty for a stand without any."""
        basal_area = np.nan_to_num(self.of_species(BASAL_AREA))
        return np.array(["", *self.classes])[np.c_[np.zeros(len(basal_area)), basal_area].argmax(axis=1)]


def stock_of(
    areas: Areas, trees: TreeStock, starts: tuple[float, ...], notes: Notes, is_corrected: bool = False
) -> Stock:
    """Each figure is the sum of its trees, unless it `is_corrected` by the residuals of plots that sample its area."""
    sums = {quantity: areas.sums(values) for quantity, values in trees.values.items()}
    per_hectare = {quantity: per_hectare_factors(quantity, areas, trees, notes) for quantity in QUANTITIES}
    assisted = assisted_estimates(areas, trees) if trees.precision else {}
    for area, estimate in assisted.items() if is_corrected else ():
        for quantity in QUANTITIES:
            per_hectare[quantity][area] *= 1 + estimate.correction[quantity.follows]

    total = np.column_stack([sums[quantity] * per_hectare[quantity] for quantity in QUANTITIES])
    by_species = np.empty((areas.count, len(trees.classes), len(QUANTITIES)))
    for place, quantity in enumerate(QUANTITIES):
        by_class = areas.sums_by_class(trees.mixtures[quantity.follows], trees.values[quantity])
        by_species[:, :, place] = by_class * per_hectare[quantity][:, None]
    plots: list[list[PlotResult]] = [[] for _ in range(areas.count)]
    for area, plot in sorted(zip(areas.area_of_plot.tolist(), areas.plot.tolist())):
        plots[area].append(trees.plots[plot])

    low, high = np.full((2, *total.shape), np.nan)
    species_low, species_high = np.full((2, *by_species.shape), np.nan)
    estimator = np.full(areas.count, "", object)
    precision = trees.precision
    if precision:
        correlation = mean_correlations(areas, trees.trees.top)
        for place, quantity in enumerate(QUANTITIES):
            limits = precision.intervals(total[:, place], sums[STEMS], quantity.follows, correlation)
            low[:, place], high[:, place] = limits
        estimator[np.isfinite(low).any(axis=1)] = MODEL_BASED
        for area, estimate in assisted.items():
            low[area], high[area] = _assisted_limits(total[area], estimate, is_corrected)
            estimator[area] = MODEL_ASSISTED
        if precision.of_shares and trees.has_shares:
            plot_hectares = np.array([sum(plot.hectares for plot in inside if plot.species) for inside in plots])
            measured = np.minimum(ratio(plot_hectares, areas.covered_hectares), 1)
            for place in range(len(QUANTITIES)):
                shares = ratio(by_species[:, :, place], total[:, place, None])
                share_low, share_high = precision.share_intervals(shares, sums[STEMS], correlation, measured)
                of_total = ratio(high[:, place], total[:, place])[:, None]
                species_low[:, :, place] = by_species[:, :, place] / _combined(shares, share_low, of_total)
                species_high[:, :, place] = by_species[:, :, place] * _combined(share_high, shares, of_total)

    is_outside = trees.trees.sizes.get("size_doubt", np.zeros(trees.trees.count)) == 1
    return Stock(
        trees.has_hidden,
        trees.basis,
        total,
        low,
        high,
        by_species,
        by_diameter=_by_diameter(areas, trees, starts, notes) * per_hectare[STEMS][:, None],
        outside=ratio(areas.sums(trees.values[BASAL_AREA] * is_outside), sums[BASAL_AREA]),
        classes=trees.classes,
        species_low=species_low,
        species_high=species_high,
        class_starts=starts,
        estimator=estimator.astype(str),
        plots=plots,
    )


def _assisted_limits(total: np.ndarray, estimate: Assisted, is_corrected: bool) -> tuple[np.ndarray, np.ndarray]:
    """A stand's figure stays the sum of its trees, so its interval is widened to hold that too."""
    follows = [quantity.follows for quantity in QUANTITIES]
    correction, margin = estimate.correction[follows], estimate.margin[follows]
    mapped = total / (1 + correction) if is_corrected else total
    low = mapped * np.maximum(1 + correction - margin, 0)
    high = mapped * (1 + correction + margin)
    return np.minimum(low, total), np.maximum(high, total)


def _combined(larger: np.ndarray, smaller: np.ndarray, of_total: np.ndarray) -> np.ndarray:
    """The factor between a species' figure and its limit, from those of its share and of the total."""
    of_share = (larger + 1e-9) / (smaller + 1e-9)
    return np.exp(np.hypot(np.log(of_share), np.log(of_total)))


def per_hectare_factors(quantity: Quantity, areas: Areas, trees: TreeStock, notes: Notes) -> np.ndarray:
    """The factor from each area's sum. It is NaN where many trees lack the figure, since the sum would be too low."""
    missing = areas.sums(np.isnan(trees.values[quantity]))
    is_known = missing <= _MOST_MISSING * areas.sums()
    if missing.any():
        notes.warn(
            f"{missing.sum():,.0f} trees have no {quantity.name}, and add none. That figure is NULL for "
            f"the {np.count_nonzero(~is_known):,} stands or cells in which they are over {_MOST_MISSING:.0%}.",
            code="trees_without_sizes",
            subject=quantity.name,
        )
    return ratio(is_known / quantity.stand_unit, areas.covered_hectares * is_known)


def _by_diameter(areas: Areas, trees: TreeStock, starts: tuple[float, ...], notes: Notes) -> np.ndarray:
    dbh, stems, basal_area = trees.trees.sizes["dbh"], trees.values[STEMS], trees.values[BASAL_AREA]
    pairs = np.flatnonzero(np.isfinite(dbh + stems + basal_area)[areas.tree])
    sums = np.zeros((areas.count, len(starts)))
    for first in range(0, len(pairs), _TREES_AT_ONCE):
        notes.check()
        part = pairs[first : first + _TREES_AT_ONCE]
        rows = areas.tree[part]
        by_class = stems_by_class(dbh[rows], stems[rows], basal_area[rows], trees.basis or Basis("", ""), starts)
        sums += sums_by_group(areas.area[part], by_class, areas.count)
    return sums


def note_stock(stock: Stock, notes: Notes) -> None:
    basis = stock.basis
    if basis and basis.origin == ROUGH and not notes.has("rough_sizes"):
        seen = "Basal area and volume are rough, since no field diameters taught the sizes. They may be off by half."
        notes.warn(seen, code="rough_sizes")
    if not stock.has_hidden:
        notes.say("Basal area and volume are of the visible trees alone, and have no intervals.")
    elif not basis:
        seen = "There are no intervals, since the trees have no single size_basis that holds the errors."
        notes.warn(seen, code="no_intervals")
    elif not basis.precision:
        notes.warn(f"There are no intervals, since that takes {FEWEST_PLOTS} field plots.", code="no_intervals")
    else:
        notes.say(
            f"The estimates include hidden stems from {basis.calliper_limit:g} cm on. Their 95 % intervals are from "
            f"cross-validation on {basis.precision.plots:,} plots, and leave out the errors of the functions of "
            "volume and biomass."
        )
    if basis and basis.origin == MODEL:
        seen = "The sizes are from a stored model. In another forest or survey, errors can be far larger than its own."
        notes.warn(seen, code="sizes_from_model")
    _, low, high = stock.estimate(BASAL_AREA)
    is_wide = high > _WIDE_INTERVAL * low
    if is_wide.sum() > np.isfinite(low).sum() / 2:
        notes.warn(
            f"The intervals of {is_wide.sum():,} stands are so wide that their basal area could be half or twice the "
            "estimate.",
            "Measure more plots, in more stands, or sum over larger stands.",
            code="wide_intervals",
        )
    elif basis and basis.precision and basis.precision.groups < _FEW_GROUPS:
        notes.warn(
            f"The plots lie in only {basis.precision.groups} places, so the intervals rest partly on the errors that "
            "are usual in other forests.",
            "Measure plots in more stands.",
            code="few_clusters",
        )
    unlike = np.count_nonzero(stock.outside > MOST_OUTSIDE)
    if unlike:
        notes.warn(
            f"In {unlike:,} stands, over {MOST_OUTSIDE:.0%} of the basal area is in trees outside what the size model "
            "saw, so its errors do not hold there. The field size_doubt gives that share.",
            code="outside_size_model",
        )
