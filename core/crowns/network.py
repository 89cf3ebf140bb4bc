"""A small U-Net that says, for each cell of a canopy, how near a crown's centre it lies and how wide that crown is.

Its weights are plain arrays, which benchmarks/fit_crown_network.py writes.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from ..matrices import matrix_product
from ..terrain.grid import Grid

WEIGHTS_FILE = Path(__file__).with_name("crown_network.npz")
HALVINGS = 3
"""It then sees 20 m around a cell, which a tile's buffer holds."""

_MARGIN = 16
# Their windows stay in the processor's cache.
_CELLS_AT_ONCE = 4000
# In metres.
_LEAST_RADIUS, _MOST_RADIUS = 0.4, 12.0


@dataclass(frozen=True)
class CrownEstimates:
    """Rasters. `centrality` is 1 at a sure centre and falls to 0 at a crown's edge; `radius` is in metres."""

    centrality: np.ndarray
    radius: np.ndarray


@cache
def network_weights() -> Mapping[str, np.ndarray]:
    with np.load(WEIGHTS_FILE, allow_pickle=False) as arrays:
        return {name: arrays[name].astype(np.float32) for name in arrays.files}


def estimate_crowns(inputs: np.ndarray, grid: Grid, check: Callable[[], None] = lambda: None) -> CrownEstimates:
    """`inputs` are those of `network_inputs`."""
    weights, (rows, columns) = network_weights(), grid.shape
    # The coarse cells lie on a lattice of the whole survey, so that all tiles halve alike.
    block = 2**HALVINGS
    south, west = _MARGIN + grid.first_row % block, _MARGIN + grid.first_column % block
    north, east = _MARGIN + -(south + rows) % block, _MARGIN + -(west + columns) % block
    values = np.pad(inputs, ((south, north), (west, east), (0, 0)))

    def convolved(values: np.ndarray, name: str) -> np.ndarray:
        check()
        return _convolve(values, weights[name], weights[f"{name}_bias"])

    def mixed(values: np.ndarray, name: str) -> np.ndarray:
        product = matrix_product(values.reshape(-1, values.shape[2]), weights[name][0, 0]) + weights[f"{name}_bias"]
        return product.reshape(*values.shape[:2], -1)

    levels = [convolved(values, "first")]
    for level in range(HALVINGS):
        values = convolved(_halve(levels[-1]), f"down{level}")
        levels.append(convolved(values, f"again{level}"))
    values = levels.pop()
    for level in reversed(range(HALVINGS)):
        values = _double(mixed(values, f"narrow{level}"))
        values += levels.pop()
        values = convolved(values, f"up{level}")
    values = mixed(values, "last")[south : south + rows, west : west + columns]
    radius = np.exp(np.clip(values[..., 1], np.log(_LEAST_RADIUS), np.log(_MOST_RADIUS)))
    return CrownEstimates(expit(values[..., 0]), radius.astype(np.float32))


def _convolve(values: np.ndarray, kernel: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """With a kernel of 3 by 3 cells. Negative results become 0."""
    rows, columns, layers = values.shape
    padded = np.pad(values, ((1, 1), (1, 1), (0, 0))).reshape(rows + 2, -1)
    windows = sliding_window_view(padded, (3, 3 * layers))[:, ::layers]
    matrix = kernel.reshape(9 * layers, -1)
    result = np.empty((rows, columns, len(bias)), np.float32)
    step = max(_CELLS_AT_ONCE // columns, 1)
    for first in range(0, rows, step):
        product = matrix_product(windows[first : first + step].reshape(-1, len(matrix)), matrix)
        product += bias
        np.maximum(product, 0, out=result[first : first + step].reshape(product.shape))
    return result


def _halve(values: np.ndarray) -> np.ndarray:
    values = values[::2] + values[1::2]
    return (values[:, ::2] + values[:, 1::2]) / 4


def _double(values: np.ndarray) -> np.ndarray:
    """Bilinear."""
    for axis in (1, 0):
        shape = list(values.shape)
        shape[axis] *= 2
        doubled = np.empty(shape, np.float32)
        own, new = np.moveaxis(values, axis, 0), np.moveaxis(doubled, axis, 0)
        step = (own[1:] - own[:-1]) / 4
        new[0], new[-1] = own[0], own[-1]
        np.add(own[:-1], step, out=new[1:-1:2])
        np.subtract(own[1:], step, out=new[2::2])
        values = doubled
    return values
