"""Tables and spreadsheets as people save them, and the `Table` that QGIS hands in."""
