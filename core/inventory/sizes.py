"""Gives each tree its diameter and volume, and the stems and basal area that its crown stands for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import ratio
from ..blas import one_blas_thread
from ..crowns.growing_space import is_thinned_out
from ..crowns.tree_table import BREAST_HEIGHT, AnyTrees, TreeTable
from ..field.canopy_checks import check_against_canopy
from ..field.field_data import AnyFieldData
from ..field.matching.outcome import Matching
from ..field.measures import basal_area_of
from ..field.species_groups import Groups
from ..monitor import LOG_ONLY, Monitor
from ..notes import NotedResult, Notes
from ..stored_findings import SIZES, TREES
from .basis import FIELD, MODEL, ROUGH, Basis
from .canopy_covariates import CanopyCovariates, canopy_covariates
from .covariates import COVARIATES, covariates_of, heights_in
from .learning import FieldSizes, check_slenderness, field_sizes, learn_sizes
from .plot_columns import plot_columns
from .precision import FEWEST_PLOTS
from .quantities import QUANTITIES, OwnStems, size_aliases
from .size_model import SizeModel, StockModel, diameters_at
from .volume import FITTED_BIOMASS, FITTED_VOLUME, VolumeFunction, by_form_factor, check_biomass, check_form_factor

# Covariates are logarithms, so this allows some 15 % beyond what a model saw.
_LEEWAY, _MANY_OUTSIDE = 0.15, 0.1
_FEWEST_OF_MAPPED = 0.9


@dataclass(frozen=True)
class Sizes(NotedResult):
    """One row per tree, with NaN where a size is unknown. `dbh` in cm and `volume` in m³ are of its own stem.

    `stems`, `basal_area` in m² and `volume_all` in m³ are of all stems that a crown stands for, and None unless whole
    plots were measured. `outside` marks the trees unlike any that the `model` saw; without a model, sizes are rough.
    `further` has the fields of any other `Quantity`, such as `biomass`. `from_plots` has those of the species' shares
    and of the field plots.
    """

    dbh: np.ndarray
    volume: np.ndarray
    stems: np.ndarray | None
    basal_area: np.ndarray | None
    volume_all: np.ndarray | None
    outside: np.ndarray | None
    basis: Basis
    model: SizeModel | None
    notes: Notes
    further: Mapping[str, np.ndarray] = field(default_factory=dict)
    from_plots: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The fields of a tree layer. The basis is on every row, since that alone survives filters and merges."""
        values = {
            "volume": self.volume,
            "stems": self.stems,
            "basal_area": self.basal_area,
            "volume_all": self.volume_all,
        }
        values |= self.further
        columns = {"dbh": self.dbh.round(1), "size_basis": np.broadcast_to(np.array(str(self.basis)), len(self.dbh))}
        for quantity in QUANTITIES:
            for name in (quantity.stem_field, quantity.tree_field):
                column = values.get(name)
                if column is not None:
                    columns[name] = column.round(quantity.tree_decimals)
        if self.outside is not None:
            columns["size_doubt"] = self.outside.astype(np.int64)
        return {name: columns[name] for name in size_aliases() if name in columns} | dict(self.from_plots)

    def added_to(self, trees: TreeTable) -> TreeTable:
        return replace(trees, sizes=self.columns).with_findings(SIZES, self.findings)


@one_blas_thread()
def estimate_sizes(
    crowns: AnyTrees,
    species: np.ndarray | None = None,
    *,
    model: SizeModel | None = None,
    matching: Matching | None = None,
    composition: AnyFieldData | None = None,
    is_complete: bool | None = None,
    volume: VolumeFunction | None = None,
    biomass: VolumeFunction | None = None,
    groups: Groups = (),
    monitor: Monitor = LOG_ONLY,
) -> Sizes:
    """Estimates sizes by a model, or else by what field diameters teach, or else roughly by a published equation.

    Args:
        crowns: A `TreeTable` with all trees of the survey, since a tree's neighbours matter too.
        species: Names, which the functions of volume and biomass use. By default the trees' own.
        model: The `model` of an earlier result. With one, nothing is learned.
        matching: Field stems with diameters, matched to these same trees.
        composition: Plots from `read_field_data`; only a tally with diameters teaches sizes.
        is_complete: Whether every stem of the plots was measured; by default that is recognised.
        volume: A stem's m³ from its diameter, height and species. By default a function that was fitted to felled
            trees, or a form factor of 0.5 for a model of release 0.3.0.
        biomass: The same for a tree's dry mass above ground, in kg.
        groups: Pairs of a code of the field data and its class on the map, where the two differ.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> sizes = estimate_sizes(TreeTable(xy, height, crown_area))
        >>> cubic_metres = np.nansum(sizes.volume)
    """
    trees = crowns.as_tree_table()
    notes = Notes(monitor)
    origin = MODEL if model else FIELD
    has_source = bool(model or matching or composition)
    covariates = covariates_of(trees, monitor.part(0, 0.4)) if has_source else np.empty(0)
    canopy = canopy_covariates(trees, covariates, notes.check) if has_source else None
    if has_source:
        _check_selection(trees, notes)
    # Beside a model, field plots teach nothing, but they show its errors in this survey.
    known = _field_sizes(trees, covariates, matching, composition, is_complete, notes.muted() if model else notes)
    if model:
        notes.repeat_from_model(model.findings, "When the sizes were learned")
    elif known:
        model = learn_sizes(known, trees, covariates, canopy, notes)
        check_slenderness(model, trees.height, diameters_at(model.diameters, covariates), notes)
        model = replace(model, findings=(*trees.findings_of(TREES), *notes.findings))
    notes.inherit(trees.findings_except(SIZES))
    _note_origin(model, origin, notes)

    volume = volume or (FITTED_VOLUME if not model or model.has_fitted_volume else by_form_factor())
    functions = volume.description + (f" / biomass by {biomass.description}" if biomass else "")
    dbh = diameters_at(model.diameters, covariates) if model else rough_diameters(trees)
    species = trees.species if species is None else species
    own_stems = _own_stems(dbh, trees.height, species, volume, biomass or FITTED_BIOMASS, notes)
    values = {quantity.stem_field: quantity.of_stem(own_stems) for quantity in QUANTITIES if quantity.stem_field}
    _note_gaps(trees, dbh, model, notes)
    basis = Basis(ROUGH, functions)
    outside = None
    if model:
        check_slenderness(model, trees.height, dbh, notes)
        outside = _outside(model, covariates, dbh, notes)
        basis = Basis(origin, functions, model.spread)
    stock = model.stock_model if model else None
    from_plots: dict[str, np.ndarray] = {}
    if model and stock and (trees.is_whole.any() or not trees.count):
        _note_lacking_space(stock, canopy, trees, notes)
        totals = stock.equations.at(covariates, canopy)
        values |= _with_hidden_stems(own_stems, totals)
        plots = known.plots if known else None
        stock, from_plots = plot_columns(stock, origin == FIELD, plots, trees, totals, groups, notes)
        model = replace(model, stock=(stock,))
        basis = replace(basis, calliper_limit=stock.calliper_limit, precision=stock.known_precision)
    monitor.advance(1)
    return Sizes(
        dbh,
        volume=values.pop("volume"),
        stems=values.pop("stems", None),
        basal_area=values.pop("basal_area", None),
        volume_all=values.pop("volume_all", None),
        outside=outside,
        basis=basis,
        model=model,
        notes=notes,
        further=values,
        from_plots=from_plots,
    )


def _field_sizes(
    trees: TreeTable,
    covariates: np.ndarray,
    matching: Matching | None,
    composition: AnyFieldData | None,
    is_complete: bool | None,
    notes: Notes,
) -> FieldSizes | None:
    if not (matching or composition):
        return None
    tally = composition.as_field_data() if composition else None
    if is_complete is not None:
        tally = tally and replace(tally, is_complete=is_complete)
        matching = matching and replace(matching, field_data=replace(matching.field_data, is_complete=is_complete))
    tally = tally and check_against_canopy(tally, trees)
    return field_sizes(trees, covariates, matching, tally if tally and not tally.shares else None, notes)


def _check_selection(trees: TreeTable, notes: Notes) -> None:
    share = trees.cover.share_of_trees(trees.top) if trees.cover else 1.0
    if (share < _FEWEST_OF_MAPPED or (trees.is_selection and not trees.cover)) and is_thinned_out(trees):
        notes.doubt(
            "The layer holds only a selection of the trees that were mapped on its ground. Sizes rest on a tree's "
            "neighbours, and the stems of a plot would all go to the trees that are left.",
            "Estimate the sizes of all trees, and select afterwards.",
            code="sizes_of_selection",
        )
    elif trees.is_selection and trees.growing_space is None:
        seen = "The layer is filtered. Sizes rest on a tree's neighbours, and are wrong where those are left out."
        notes.warn(seen, "Estimate the sizes of all trees, and select afterwards.", code="selection_of_trees")


def _note_lacking_space(stock: StockModel, canopy: CanopyCovariates | None, trees: TreeTable, notes: Notes) -> None:
    lacking = np.count_nonzero(trees.is_whole & ~canopy.is_known if canopy else trees.is_whole)
    if stock.equations.canopy and lacking:
        notes.warn(
            f"{lacking:,} trees lack the fields of their growing space, so their stock is less exact than the model's "
            "error says.",
            "Use the crowns of Segment crowns or Map species.",
            code="no_growing_space",
        )


def _with_hidden_stems(own_stems: OwnStems, totals: np.ndarray) -> dict[str, np.ndarray]:
    """Each quantity for all stems of a crown. The hidden ones take the form and the wood of its own stem."""
    is_too_low = own_stems.height <= BREAST_HEIGHT
    values = {}
    for quantity in QUANTITIES:
        per_unit = ratio(quantity.of_stem(own_stems), own_stems.measure(quantity.follows))
        values[quantity.tree_field] = np.where(is_too_low, 0, totals[:, quantity.follows] * per_unit)
    return values


def rough_diameters(trees: TreeTable) -> np.ndarray:
    """In centimetres, by the global equation of Jucker et al. (2017), Global Change Biology 23, 177-190."""
    height = np.where(trees.has_area, trees.height, np.nan)
    area = np.where(trees.has_area, trees.crown_area, np.nan)
    width = 2 * np.sqrt(area / np.pi)
    return 0.557 * (height * width) ** 0.809 * np.exp(0.056**2 / 2)


def _note_origin(model: SizeModel | None, origin: str, notes: Notes) -> None:
    if not model:
        notes.warn(
            "No field diameters taught the sizes, so dbh and volume are rough: they follow the global equation of "
            "Jucker et al. (2017) for height and crown width. Diameters can be off by a third and volumes by half, "
            "all in one direction. Hidden stems are unknown.",
            "Give plots with diameters to do better.",
            code="rough_sizes",
        )
        return
    for sentence in model.summary:
        notes.say(sentence)
    if origin == MODEL:
        notes.say("Sizes are from the model. Its errors hold only for forest and LiDAR like those it learned from.")
    if not model.stock_model:
        notes.say("No whole plots taught the hidden stems, so the trees get no stems and basal_area.")
    elif not model.stock_model.known_precision:
        notes.warn(
            "The hidden stems were learned from too few plots to tell their error, so stands get no intervals, and "
            f"stems and basal_area may be far off away from the plots. It takes {FEWEST_PLOTS} plots.",
            code="too_few_plots",
        )


def _own_stems(
    dbh: np.ndarray,
    height: np.ndarray,
    species: np.ndarray,
    volume: VolumeFunction,
    biomass: VolumeFunction,
    notes: Notes,
) -> OwnStems:
    notes.say(f"Volume is by {volume.description}, and biomass by {biomass.description}.")
    rows = np.flatnonzero(np.isfinite(dbh))
    values = np.full((2, len(dbh)), np.nan)
    for place, (name, function) in enumerate((("volume", volume), ("biomass", biomass))):
        given = function.of(dbh[rows], height[rows], species[rows])
        is_valid = np.isfinite(given)
        # Many equations fall below zero for the thinnest stems.
        values[place, rows[is_valid]] = np.maximum(given[is_valid], 0)
        if not is_valid.all():
            seen = f"The {name} function gives no number for {np.count_nonzero(~is_valid):,} trees."
            notes.warn(seen, code="volume_missing", subject=name)
        if (given < 0).any():
            seen = f"The {name} function is negative for {np.count_nonzero(given < 0):,} trees, which get 0."
            notes.warn(seen, code="volume_negative", subject=name)
    check_form_factor(dbh, height, values[0], notes)
    if biomass is not FITTED_BIOMASS:
        check_biomass(dbh, height, values[1], notes)
    return OwnStems(dbh, height, values[0], species, values[1])


def _note_gaps(trees: TreeTable, dbh: np.ndarray, model: SizeModel | None, notes: Notes) -> None:
    if not trees.has_height.all():
        seen = f"{np.count_nonzero(~trees.has_height):,} trees have no height above 1.3 m, and get no diameter."
        notes.warn(seen, code="trees_without_height")
    incomplete = np.count_nonzero(trees.has_height & ~trees.is_whole)
    unsized = np.count_nonzero(trees.has_height & np.isnan(dbh))
    remedy = "Use crown polygons, or a field crown_area."
    if unsized:
        notes.warn(f"{unsized:,} trees have no crown area, and get no sizes.", remedy, code="no_crown_areas")
    elif incomplete and model and len(model.diameters) > 1:
        seen = (
            f"{incomplete:,} trees lack a crown area or a position. Their diameters are less exact than the model's "
            "error says, and their hidden stems are unknown."
        )
        notes.warn(seen, remedy, code="no_crown_areas")


def _outside(model: SizeModel, covariates: np.ndarray, dbh: np.ndarray, notes: Notes) -> np.ndarray:
    seen = covariates[:, : len(model.lowest)]
    beyond = (seen < model.lowest - _LEEWAY) | (seen > model.highest + _LEEWAY)
    outside = beyond.any(axis=1)
    if outside.any():
        basal_area = basal_area_of(np.nan_to_num(dbh))
        share = max(basal_area[outside].sum() / max(basal_area.sum(), 1e-12), outside.mean())
        low, high = heights_in(np.array([model.lowest, model.highest]))
        covariate = COVARIATES[int(beyond.sum(axis=0).argmax())]
        notes.warn_if(
            share > _MANY_OUTSIDE,
            f"{outside.sum():,} of {len(outside):,} trees are outside what the size model saw, most often in "
            f"{covariate}; it learned from trees of {low:.0f} to {high:.0f} m. The field size_doubt marks them.",
            "Its errors do not hold for them, so measure plots in such stands too.",
            code="outside_size_model",
        )
    return outside
