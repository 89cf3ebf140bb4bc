"""Settings of an inventory."""

from __future__ import annotations

CLASS_WIDTH, CLASS_WIDTHS = 10.0, (1.0, 50.0)
"""The default and the limits of a diameter class's width, in centimetres."""

STOCK_CELL, STOCK_CELLS = 20.0, (2.0, 1000.0)
"""The default and the limits of the side of a raster's cell, in metres."""

SHEETS = ("Totals", "Stands", "Species", "Diameter classes", "Notes")
"""Of the workbook. A file with just these is an earlier one, and may be replaced."""
