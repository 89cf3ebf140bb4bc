"""The sizes that a model learns from a table of trees."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ....core.crs import Crs
from ....core.field.column_names import DIAMETER_NAMES
from ....core.field.composition import Composition
from ....core.field.measures import diameters_in_cm, without_codes
from ....core.notes import Notes
from ....core.tables.headings import find_heading
from ....core.tables.labels import clean_labels
from ....core.units import DIAMETER_UNITS
from ..parameters.options import chosen_option
from ..run import Run
from .positions import Positions
from .tables import Table
from .tree_sizes import read_crown_areas

if TYPE_CHECKING:
    from ....core.inventory.size_model import SizeModel


def learned_sizes(
    run: Run,
    table: Table,
    positions: Positions | None,
    height: np.ndarray | None,
    plots: np.ndarray | None,
    composition: Composition | None,
) -> SizeModel | None:
    """From a tally, or else from the table's own field diameters. None if there are neither."""
    from ....core.inventory.covariates import Crowns
    from ....core.inventory.learning import learn_diameters
    from ....core.inventory.sizes import estimate_sizes

    is_tallied = bool(composition and composition.outlines and (composition.diameter > 0).any())
    # The diameters of a map are estimates.
    place = None if "size_basis" in table.names else find_heading(table.names, DIAMETER_NAMES)
    if height is None or not (is_tallied or place is not None):
        return None
    crs, monitor = positions.metric_crs() if positions else Crs(), run.monitor.part(0.9, 0.95)
    xy = positions.in_metres(run, positions.top, crs) if positions else np.full((len(height), 2), np.nan)
    crowns = Crowns(xy, np.array(height), read_crown_areas(run, table, crs, len(height)))
    if is_tallied or place is None:
        return estimate_sizes(crowns, composition=composition, monitor=monitor).model
    notes, heading = Notes(monitor), table.names[place]
    unit = chosen_option(run, "DIAMETER_UNIT", DIAMETER_UNITS)
    diameter = diameters_in_cm(without_codes(table.numbers([place])[0], heading, notes), heading, unit, height, notes)
    return learn_diameters(table.name, crowns, diameter, None if plots is None else clean_labels(plots), monitor)
