"""The table that Prepare field data writes. It states everything, so nothing in it is guessed when it is read."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import take_rows
from ..crs import Crs, as_crs
from ..errors import FileError
from ..geometry import Rings, centroid, circle, rings_as_wkt, rings_from_wkt
from ..projection import in_metres
from ..stored_findings import FIELD_DATA, FINDINGS_FIELD, as_codes, from_codes
from ..tables.table import Table
from ..tables.text_table import parse_number
from ..text import listed
from ..units import HECTARE
from .field_data import CompositionKind, FieldData, Plots, Shares, stems_with
from .row_checks import BLANK, TOO_THIN, TOTAL
from .settings import FieldSettings
from .status import GONE

FORMAT_FIELD, FORMAT_VERSION = "field_data", 1

_KINDS = {"tally": CompositionKind.TALLY, "shares": CompositionKind.SHARES, "main": CompositionKind.MAIN_SPECIES}


def standard_columns(field_data: FieldData) -> dict[str, np.ndarray]:
    """A row for each stem or share, and a blank one for each plot without any. No heading is over ten letters long."""
    plots = field_data.plots
    shares = field_data.shares
    # A stem that stands for none can still label its crown.
    can_label = field_data.stems.is_standing & np.isfinite(field_data.stems.xy).all(axis=1)
    is_written = field_data.stems.is_counted | can_label
    stems = take_rows(field_data.stems, is_written)
    plot = shares.plot if shares else stems.plot
    blank = np.setdiff1d(np.flatnonzero(plots.fault != TOTAL), plot)
    plot = np.r_[plot, blank]
    unit = field_data.crs.horizontal_unit

    def of_plots(values: np.ndarray, missing: Any) -> np.ndarray:
        return np.append(values, missing)[plot]

    def of_rows(values: np.ndarray, missing: Any) -> np.ndarray:
        return np.append(values, np.full(len(blank), missing))

    columns = {"plot": of_plots(plots.name, ""), "cluster": of_plots(plots.cluster, "")}
    if shares:
        columns |= {"species": of_rows(shares.species, ""), "share": of_rows(shares.share, np.nan)}
    else:
        columns |= {
            "tree": of_rows(stems.number, ""),
            "species": of_rows(stems.species, ""),
            "status": of_rows(stems.status, ""),
            "dbh_cm": of_rows(stems.dbh.round(2), np.nan),
            "height_m": of_rows(stems.height.round(2), np.nan),
            "count": of_rows(stems.count, 0),
            "stems_ha": of_rows(stems.per_hectare.round(5), np.nan),
            "x": of_rows((stems.xy[:, 0] / unit).round(3), np.nan),
            "y": of_rows((stems.xy[:, 1] / unit).round(3), np.nan),
            "source_row": of_rows(stems.row, 0),
        }
    centre, radius, outlines = _plot_shapes(plots, unit)
    columns |= {
        "plot_x": of_plots(centre[:, 0], np.nan),
        "plot_y": of_plots(centre[:, 1], np.nan),
        "radius_m": of_plots(radius, np.nan),
        "outline": of_plots(outlines, ""),
        "year": of_plots(plots.visit, np.nan),
        "left_out": of_plots(plots.fault, ""),
    }
    if stems.crowns:
        crowns = [outline_wkt(stems.crowns[row], unit) for row in np.flatnonzero(is_written)]
        columns["crown"] = of_rows(np.array(crowns), "")
    kind = next(name for name, kind in _KINDS.items() if kind == field_data.kind)
    of_the_table = {
        "min_dbh_cm": np.nan if field_data.calliper_limit is None else field_data.calliper_limit,
        "complete": {True: "yes", False: "no", None: ""}[field_data.is_complete],
        "stool_m": field_data.stool_distance,
        "crs": field_data.crs.title if field_data.crs.epsg_code else field_data.crs.wkt,
        FINDINGS_FIELD: as_codes(replace(finding, step=FIELD_DATA) for finding in field_data.findings),
        FORMAT_FIELD: f"{kind} {FORMAT_VERSION}",
    }
    return columns | {name: np.broadcast_to(np.array(value), len(plot)) for name, value in of_the_table.items()}


def is_standard_table(table: Table) -> bool:
    return FORMAT_FIELD in table.names and {"plot", "cluster", "left_out"} <= set(table.names)


def read_standard_table(table: Table, crs: Crs | None, settings: FieldSettings) -> FieldData:
    """In metres of this `crs`, or else of its own. Of the settings, only those of the design can overrule it."""
    notes = table.notes
    kind = _kind_of(table)
    own_crs = as_crs(_only(table, "crs")) if _only(table, "crs") else settings.assumed_crs
    crs = crs or own_crs

    def texts(name: str) -> np.ndarray:
        return table.labels(table.require(name))

    def numbers(name: str) -> np.ndarray:
        values = table.column(table.require(name))
        return np.where(np.isfinite(values), values, np.nan)

    def metres(xy: np.ndarray) -> np.ndarray:
        return in_metres(xy, own_crs, crs, table.projection, table.name)

    def shapes(name: str, rows: np.ndarray) -> list[Rings]:
        return [tuple(map(metres, rings_from_wkt(str(text)))) for text in table.texts(table.require(name))[rows]]

    names, first_rows, plot = np.unique(texts("plot"), return_index=True, return_inverse=True)
    has_no_plot = int(names[0] == "")
    first_rows = first_rows[has_no_plot:]
    plot = plot.astype(np.int64) - has_no_plot
    centre = metres(np.c_[numbers("plot_x"), numbers("plot_y")][first_rows])
    circles = zip(centre, numbers("radius_m")[first_rows], shapes("outline", first_rows))
    outlines = tuple((circle(xy, radius),) if radius > 0 else rings for xy, radius, rings in circles)
    clusters, years, faults = texts("cluster")[first_rows], numbers("year")[first_rows], texts("left_out")[first_rows]
    plots = Plots(names[has_no_plot:], clusters, outlines, years, faults)

    notes.inherit(replace(one, step="") for one in from_codes(sorted(table.distinct(table.require(FINDINGS_FIELD)))))
    limit = parse_number(_only(table, "min_dbh_cm")) if settings.calliper_limit is None else settings.calliper_limit
    is_complete = {"yes": True, "no": False}.get(_only(table, "complete"))
    field_data = FieldData(
        table.name,
        plots,
        notes=notes,
        is_complete=is_complete if settings.is_complete is None else settings.is_complete,
        stool_distance=parse_number(_only(table, "stool_m")),
        columns={"species": "species", "plot": "plot", "diameter": "dbh_cm", "height": "height_m"},
        crs=crs,
        calliper_limit=limit if np.isfinite(limit) else None,
        design="as Prepare field data has written it",
    )
    if kind != CompositionKind.TALLY:
        share = numbers("share")
        kept = (share > 0) & (plot >= 0)
        shares = Shares(plot[kept], texts("species")[kept], share[kept], kind == CompositionKind.MAIN_SPECIES)
        return replace(field_data, shares=shares)
    status = texts("status")
    stems = stems_with(
        table.size,
        row=table.row_numbers(),
        plot=plot,
        number=texts("tree"),
        species=texts("species"),
        dbh=numbers("dbh_cm"),
        height=numbers("height_m"),
        status=np.where(status == "", GONE, status),
        count=np.nan_to_num(numbers("count"), nan=1),
        per_hectare=numbers("stems_ha"),
        xy=metres(np.c_[numbers("x"), numbers("y")]),
        crowns=tuple(shapes("crown", np.arange(table.size))) if "crown" in table.names else None,
    )
    stems = stems.without(status == "", BLANK).without(stems.dbh.round(1) < limit, TOO_THIN)
    return replace(field_data, stems=stems)


def _plot_shapes(plots: Plots, unit: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each plot's centre, and its radius if it is a circle or else its outline."""
    centre = np.reshape([centroid(rings) if rings else [np.nan] * 2 for rings in plots.outline], (-1, 2))
    radius = np.sqrt(plots.hectares * HECTARE / np.pi)
    outlines = []
    for plot, rings in enumerate(plots.outline):
        ring = circle(centre[plot], radius[plot])
        is_circle = len(rings) == 1 and rings[0].shape == ring.shape and np.allclose(rings[0], ring, rtol=0, atol=1e-3)
        radius[plot] = radius[plot] if is_circle else np.nan
        outlines.append("" if is_circle else outline_wkt(rings, unit))
    return (centre / unit).round(3), radius.round(4), np.array(outlines, str)


def outline_wkt(rings: Rings, unit: float) -> str:
    """In a CRS whose unit has so many metres."""
    return rings_as_wkt(tuple(ring / unit for ring in rings))


def _kind_of(table: Table) -> CompositionKind:
    name, _, version = _only(table, FORMAT_FIELD).partition(" ")
    if name not in _KINDS or version != str(FORMAT_VERSION):
        problem = f"is a table of field data in a format that this release does not know, '{name} {version}'"
        raise FileError(table.name, problem, "update FW Species, or prepare the field data again")
    return _KINDS[name]


def _only(table: Table, name: str) -> str:
    """The value that all rows have in this column."""
    values = {str(value) for value in table.texts(table.require(name)).tolist() if value not in (None, "")}
    if len(values) > 1:
        problem = f"has several values in {name}, {listed(sorted(values), 3)}, as if merged from tables that differ"
        raise FileError(table.name, problem, "prepare all field data with the same settings")
    return values.pop() if values else ""
