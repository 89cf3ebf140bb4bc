"""Gives each tree its diameter and volume, and the stems and basal area that its crown stands for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import ratio
from ..blas import one_blas_thread
from ..field.composition import Composition
from ..field.matching.outcome import Matching
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from .basis import FIELD, MODEL, ROUGH, Basis
from .covariates import BREAST_HEIGHT, TRAITS, Crowns, all_traits
from .learning import check_slenderness, learn_sizes
from .precision import FEWEST_PLOTS
from .size_model import SizeModel, diameters_at
from .volume import VolumeFunction, basal_area_of, by_form_factor

# Traits are logarithms, so this allows some 15 % beyond what a model saw.
_LEEWAY, _MANY_OUTSIDE = 0.15, 0.1
_USUAL_FORM_FACTORS = (0.2, 0.9)


@dataclass(frozen=True)
class Sizes:
    """One row per tree, with NaN where a size is unknown. `dbh` in cm and `volume` in m³ are of its own stem.

    `stems`, `basal_area` in m² and `volume_all` in m³ are of all stems that a crown stands for, and None unless whole
    plots were measured. `outside` marks the trees unlike any that the `model` saw; without a model, sizes are rough.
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

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The fields of a tree layer. The basis is on every row, since that alone survives filters and merges."""
        columns = {"dbh": self.dbh.round(1), "volume": self.volume.round(4)}
        if self.stems is not None and self.basal_area is not None and self.volume_all is not None:
            columns["stems"] = self.stems.round(3)
            columns["basal_area"] = self.basal_area.round(5)
            columns["volume_all"] = self.volume_all.round(4)
        if self.outside is not None:
            columns["size_doubt"] = self.outside.astype(np.int64)
        return columns | {"size_basis": np.broadcast_to(np.array(str(self.basis)), len(self.dbh))}


SIZE_FIELDS = ("dbh", "volume", "stems", "basal_area", "volume_all", "size_doubt", "size_basis")


@one_blas_thread()
def estimate_sizes(
    crowns: Crowns,
    species: np.ndarray | None = None,
    *,
    model: SizeModel | None = None,
    matching: Matching | None = None,
    composition: Composition | None = None,
    is_complete: bool | None = None,
    volume: VolumeFunction = by_form_factor(),
    monitor: Monitor = LOG_ONLY,
) -> Sizes:
    """Estimates sizes by a model, or else by what field diameters teach, or else roughly by a published equation.

    Args:
        crowns: All trees of the survey, in metres, since a tree's neighbours matter too.
        species: Names, which only the volume function may use.
        model: The `model` of an earlier result. With one, nothing is learned.
        matching: Field stems with diameters in centimetres, matched to these same trees.
        composition: Plots in metres; only a tally with diameters teaches sizes.
        is_complete: Whether every stem of the plots was measured; by default that is recognised.
        volume: A stem's m³ from its diameter, height and species.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> sizes = estimate_sizes(Crowns(xy, height, crown_area))
        >>> cubic_metres = np.nansum(sizes.volume)
    """
    notes, origin = Notes(monitor), MODEL if model else FIELD
    species = np.full(len(crowns.height), "") if species is None else species
    is_rough = not (model or matching or composition)
    traits = np.empty(0) if is_rough else all_traits(crowns, monitor.part(0, 0.5))
    if not model and not is_rough:
        model = learn_sizes(crowns, traits, matching, composition, is_complete, notes)
    dbh = diameters_at(model.diameters, traits) if model else rough_diameters(crowns)
    _note_origin(model, origin, notes)
    own_volume = _volumes(volume, dbh, crowns, species, notes)
    _note_gaps(crowns, dbh, model, notes)
    monitor.advance(1)
    if not model:
        return Sizes(dbh, own_volume, None, None, None, None, Basis(ROUGH, volume.description), None, notes)
    check_slenderness(model, crowns.height, dbh, notes)
    outside = _outside(model, traits, dbh, notes)
    if not model.stock or (len(dbh) and not crowns.is_whole.any()):
        return Sizes(
            dbh, own_volume, None, None, None, outside, Basis(origin, volume.description, model.spread), model, notes
        )
    stock = model.stock[0]
    stems, basal_area, cylinders = stock.curves.at(traits).T
    # The hidden stems take the form of their crown's own.
    volume_all = cylinders * ratio(own_volume, basal_area_of(dbh) * crowns.height)
    too_low = crowns.height <= BREAST_HEIGHT
    stems, basal_area, volume_all = (np.where(too_low, 0, values) for values in (stems, basal_area, volume_all))
    basis = Basis(
        origin, volume.description, model.spread, stock.smallest, stock.precision[0] if stock.precision else None
    )
    return Sizes(dbh, own_volume, stems, basal_area, volume_all, outside, basis, model, notes)


def rough_diameters(crowns: Crowns) -> np.ndarray:
    """In centimetres, by the global equation of Jucker et al. (2017), Global Change Biology 23, 177-190."""
    height, area = (np.where(crowns.has_area, values, np.nan) for values in (crowns.height, crowns.area))
    width = 2 * np.sqrt(area / np.pi)
    return 0.557 * (height * width) ** 0.809 * np.exp(0.056**2 / 2)


def _note_origin(model: SizeModel | None, origin: str, notes: Notes) -> None:
    if not model:
        notes.warn(
            "No field diameters taught the sizes, so dbh and volume are rough: they follow the global equation of "
            "Jucker et al. (2017) for height and crown width. Diameters can be off by a third and volumes by half, "
            "all in one direction. Hidden stems are unknown. Give plots with diameters to do better."
        )
        return
    for sentence in model.summary:
        notes.say(sentence)
    if origin == MODEL:
        notes.say("Sizes are from the model. Its errors hold only for forest and LiDAR like those it learned from.")
    if not model.stock:
        notes.say("No whole plots taught the hidden stems, so the trees get no stems and basal_area.")
    elif not model.stock[0].precision:
        notes.warn(
            "The hidden stems were learned from too few plots to tell their error, so stands get no intervals, and "
            f"stems and basal_area may be far off away from the plots. It takes {FEWEST_PLOTS} plots."
        )


def _volumes(volume: VolumeFunction, dbh: np.ndarray, crowns: Crowns, species: np.ndarray, notes: Notes) -> np.ndarray:
    notes.say(f"Volume is by {volume.description}.")
    rows, volumes = np.flatnonzero(np.isfinite(dbh)), np.full(len(dbh), np.nan)
    given = volume.of(dbh[rows], crowns.height[rows], species[rows])
    is_valid = np.isfinite(given)
    # Many equations fall below zero for the thinnest stems.
    volumes[rows[is_valid]] = np.maximum(given[is_valid], 0)
    if not is_valid.all():
        notes.warn(f"The volume function gives no number for {np.count_nonzero(~is_valid):,} trees.")
    if (given < 0).any():
        notes.warn(f"The volume function is negative for {np.count_nonzero(given < 0):,} trees, which get 0.")
    rows = rows[is_valid]
    cylinders = np.sum(basal_area_of(dbh[rows]) * crowns.height[rows])
    if cylinders and not _USUAL_FORM_FACTORS[0] <= volumes[rows].sum() / cylinders <= _USUAL_FORM_FACTORS[1]:
        notes.doubt(
            f"The volumes imply a form factor of {volumes[rows].sum() / cylinders:.3g}, where about 0.5 is usual. "
            "The function must take dbh in cm and height in m, and give m³."
        )
    return volumes


def _note_gaps(crowns: Crowns, dbh: np.ndarray, model: SizeModel | None, notes: Notes) -> None:
    if not crowns.has_height.all():
        notes.warn(f"{np.count_nonzero(~crowns.has_height):,} trees have no height above 1.3 m, and get no diameter.")
    partial = np.count_nonzero(crowns.has_height & ~crowns.is_whole)
    unsized = np.count_nonzero(crowns.has_height & np.isnan(dbh))
    if unsized:
        notes.warn(
            f"{unsized:,} trees have no crown area, and get no sizes. Use crown polygons, or a field crown_area."
        )
    elif partial and model and len(model.diameters) > 1:
        notes.warn(
            f"{partial:,} trees lack a crown area or a position. Their diameters are less exact than the model's "
            "error says, and their hidden stems are unknown. Use crown polygons, or a field crown_area."
        )


def _outside(model: SizeModel, traits: np.ndarray, dbh: np.ndarray, notes: Notes) -> np.ndarray:
    seen = traits[:, : len(model.lowest)]
    beyond = (seen < model.lowest - _LEEWAY) | (seen > model.highest + _LEEWAY)
    outside, weight = beyond.any(axis=1), np.nan_to_num(dbh) ** 2
    share = max(weight[outside].sum() / max(weight.sum(), 1e-9), outside.sum() / max(len(outside), 1))
    if outside.any():
        low, high = np.exp([model.lowest[0], model.highest[0]])
        trait = TRAITS[int(beyond.sum(axis=0).argmax())]
        (notes.warn if share > _MANY_OUTSIDE else notes.say)(
            f"{outside.sum():,} of {len(outside):,} trees are outside what the size model saw, most often in {trait}; "
            f"it learned from trees of {low:.0f} to {high:.0f} m. The field size_doubt marks them. Its errors do not "
            "hold for them, so measure plots in such stands too."
        )
    return outside
