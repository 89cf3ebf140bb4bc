"""The stock as rasters, per hectare of the surveyed part of each cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import groups_of
from ..crowns.survey_cover import CELL, SurveyCover
from ..crowns.tree_table import TreeTable
from ..errors import FwSpeciesError
from ..monitor import LOG_ONLY, Monitor
from ..notes import NotedResult, Notes
from ..tables.headings import class_fields
from ..terrain.grid import Grid, Raster
from ..units import HECTARE
from .areas import Areas, cover_or_guess, note_selection
from .quantities import BASAL_AREA, QUANTITIES
from .settings import STOCK_CELL
from .stock import per_hectare_factors
from .tree_stock import counted_trees, tree_stock

_CELLS_ACROSS_A_TILE = 256
# A tree in a sliver would give its cell an enormous figure.
_LEAST_COVERED = 0.05


@dataclass(frozen=True)
class StockRasters(NotedResult):
    """The `bands` lie along each tile's last axis. The last one is the share of a cell that the survey covers."""

    bands: list[str]
    tiles: list[Raster]
    hectares: float
    notes: Notes


def map_stock(trees: TreeTable, cell_size: float = STOCK_CELL, monitor: Monitor = LOG_ONLY) -> StockRasters:
    """Rasters of stems, basal area, volume, biomass and each species' basal area. They are NaN outside the survey.

    Args:
        trees: With their sizes, such as the `trees` of `map_species`.
        cell_size: In metres.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> trees = TreeTable(xy, height, crown_area)
        >>> bands = map_stock(estimate_sizes(trees).added_to(trees)).bands
    """
    notes = Notes(monitor)
    notes.inherit(trees.findings)
    if "dbh" not in trees.sizes or not trees.is_placed.any():
        raise FwSpeciesError("No tree has both a position and sizes; run Estimate sizes, and give its result.")
    note_selection(trees, notes)
    rows = counted_trees(trees, notes)
    stock = tree_stock(trees, rows, notes)
    cells, square_metres = _covered_cells(cover_or_guess(trees, notes), cell_size, notes)
    cells, covered = _without_slivers(cells, square_metres / cell_size**2)
    # At the survey's edge, a tree may stand in a cell that is left out.
    cell_of_tree = cKDTree((cells + 0.5) * cell_size).query(trees.top[rows])[1]
    no_plots = np.empty(0, np.int64)
    areas = Areas(np.full(len(cells), cell_size**2 / HECTARE), covered, cell_of_tree, rows, no_plots, no_plots)

    columns = {}
    for quantity in QUANTITIES:
        name = quantity.stand_field if stock.has_hidden else quantity.visible_field or "stems_ha"
        columns[name] = areas.sums(stock.values[quantity]) * per_hectare_factors(quantity, areas, stock, notes)
    prefix = BASAL_AREA.species_prefix if stock.has_hidden else BASAL_AREA.visible_prefix
    by_species = areas.sums_by_class(stock.mixtures[BASAL_AREA.follows], stock.values[BASAL_AREA])
    columns.update(zip(class_fields(prefix, stock.classes), by_species.T / areas.covered_hectares))
    # A viewer shows the first band.
    first = BASAL_AREA.stand_field if stock.has_hidden else BASAL_AREA.visible_field
    columns = {first: columns[first]} | columns | {"covered": covered}
    if not stock.has_hidden:
        seen = "The rasters count only the trees that are visible from the air."
        notes.warn(seen, "Give field plots in which every stem was measured.", code="visible_trees_only")
    tiles = _tiles(cells, np.column_stack(list(columns.values())), cell_size)
    return StockRasters(list(columns), tiles, float(areas.covered_hectares.sum()), notes)


def _covered_cells(cover: SurveyCover, cell_size: float, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """The column and row of each cell that the survey reaches, and the m² that it covers of it."""
    cells, areas = [], []
    for centres in cover.centres():
        notes.check()
        # A cell of the cover may lie across the edge of a raster's.
        low = np.floor((centres - CELL / 2) / cell_size)
        in_low = np.minimum((low + 1) * cell_size - (centres - CELL / 2), CELL)
        steps = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])[:, None]
        parts = np.where(steps, CELL - in_low, in_low).prod(axis=2).ravel()
        distinct, place = np.unique((low + steps).reshape(-1, 2) @ [1, 1j], return_inverse=True)
        cells.append(distinct)
        areas.append(np.bincount(place, parts))
    distinct, place = np.unique(np.concatenate(cells), return_inverse=True)
    area = np.bincount(place, np.concatenate(areas))
    return np.c_[distinct.real, distinct.imag].astype(np.int64)[area > 1e-6], area[area > 1e-6]


def _without_slivers(cells: np.ndarray, covered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A sliver's ground goes to the nearest cell, as its trees do, as far as that has room for it."""
    is_kept = covered >= min(_LEAST_COVERED, covered.max() / 2)
    kept = covered[is_kept]
    nearest = cKDTree(cells[is_kept]).query(cells[~is_kept])[1]
    return cells[is_kept], np.minimum(kept + np.bincount(nearest, covered[~is_kept], len(kept)), 1)


def _tiles(cells: np.ndarray, values: np.ndarray, cell_size: float) -> list[Raster]:
    tile_of_cell = np.unique(cells // _CELLS_ACROSS_A_TILE, axis=0, return_inverse=True)[1].ravel()
    tiles = []
    for _, members in groups_of(tile_of_cell):
        first = cells[members].min(axis=0)
        column, row = (cells[members] - first).T
        grid = Grid(cell_size, int(first[0]), int(first[1]), (int(row.max()) + 1, int(column.max()) + 1))
        tile = np.full((*grid.shape, values.shape[1]), np.nan, np.float32)
        tile[row, column] = values[members]
        tiles.append(Raster(grid, tile))
    return tiles
