"""How results look once QGIS has loaded them."""
