"""Writes a table from rows, and reads a column back through QGIS."""

import csv

import numpy as np
from qgis.core import QgsVectorLayer


def write_csv(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def column(path, name):
    return np.array([row[name] or "" for row in QgsVectorLayer(str(path)).getFeatures()])
