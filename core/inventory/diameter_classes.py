"""Stems by diameter class. A crown's estimate is a mean, so counting those would lose the thin and thick stems."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ..field.measures import basal_area_of, diameter_of
from .basis import Basis
from .settings import CLASS_WIDTH

_LAST_CLASS_FROM, _ROUNDS = 80, 40
_LEAST_SPREAD = 1e-6
_THINNEST_HIDDEN = 0.3


def class_starts(width: float = CLASS_WIDTH) -> tuple[float, ...]:
    """In centimetres. The last class has no end."""
    return tuple(np.arange(0, _LAST_CLASS_FROM + width - 1e-6, width).round(1).tolist())


def class_spans(starts: Sequence[float], calliper_limit: float = 0.0) -> list[str]:
    """Such as "10 to 20"."""
    spans = [
        f"{calliper_limit if start < calliper_limit < end else start:g} to {end:g}"
        for start, end in zip(starts, starts[1:])
    ]
    return [*spans, f"{starts[-1]:g} and more"]


def spread_of(measured: np.ndarray, estimated: np.ndarray) -> float:
    """The variance of diameters grows in step with their mean, so this is their deviation over its root."""
    return float(np.sqrt(np.sum((measured - estimated) ** 2) / np.sum(estimated)))


def stems_by_class(
    dbh: np.ndarray, stems: np.ndarray, basal_area: np.ndarray, basis: Basis, starts: Sequence[float]
) -> np.ndarray:
    """A row for each crown, which adds up to its `stems`.

    Its own stem is log-normal around `dbh`. The hidden ones thin out exponentially from the calliper limit, at the rate
    that gives the crown its basal area.
    """
    dbh, limit = np.maximum(dbh, 0.1), max(basis.calliper_limit, 1e-3)
    edges = np.maximum(starts, limit)
    variance = basis.spread**2 / dbh
    own_area = basal_area_of(dbh) * (1 + variance)
    sigma = np.maximum(np.sqrt(np.log1p(variance)), _LEAST_SPREAD)[:, None]
    # The small step puts a stem that is exactly on an edge into the class above.
    thicker = ndtr((np.log(dbh[:, None] / edges) + 1e-4) / sigma - sigma / 2)
    thicker /= np.maximum(thicker[:, :1], 1e-12)

    # A crown may be a branch of another tree. It is as much of a stem as leaves the others some basal area.
    thin_area = basal_area_of(limit + _THINNEST_HIDDEN * np.maximum(dbh - limit, 0))
    fitting = (basal_area - stems * thin_area) / np.maximum(own_area - thin_area, 1e-9)
    own = np.clip(fitting, 0, np.minimum(stems, 1))
    hidden, left = stems - own, np.maximum(basal_area - own * own_area, 0)
    typical = np.minimum(diameter_of(left / np.maximum(hidden, 1e-9)), dbh)
    # The mean square of limit + x is (limit + mean)² + mean², for an exponential x.
    mean = (np.sqrt(np.maximum(2 * typical**2 - limit**2, 0)) - limit) / 2
    above = own[:, None] * thicker + hidden[:, None] * np.exp((limit - edges) / np.maximum(mean, 1)[:, None])
    above[:, edges == limit] = stems[:, None]
    return -np.diff(above, axis=1, append=0)


def class_diameters(starts: Sequence[float], calliper_limit: float) -> np.ndarray:
    """The middle of each class."""
    edges = np.maximum([*starts, starts[-1] + 2 * CLASS_WIDTH], calliper_limit)
    return np.maximum(edges[:-1] + edges[1:], 1) / 2


def stand_table(
    by_class: np.ndarray, diameters: np.ndarray, stems: np.ndarray, basal_area: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Stems and basal area with a row for each species and a column for each class.

    It keeps the stems `by_class`, and each species' `stems` and `basal_area`. So a species with many stems for its
    basal area leans towards the thin classes.
    """
    area = basal_area_of(diameters)
    area *= basal_area.sum() / max(by_class @ area, 1e-12)
    log_area = np.log(area + 1e-12)
    log_area -= log_area.mean()
    table = np.outer(stems, by_class) + 1e-12
    for _ in range(_ROUNDS):
        wanted = (basal_area + 1e-9) / (stems + 1e-9)
        lacking = np.log(wanted * table.sum(axis=1) / (table @ area + 1e-300))
        table *= np.exp(np.clip(lacking, -1, 1)[:, None] * log_area / 2)
        table = _fitted_to_margins(table, stems, by_class, rounds=1)
    table = _fitted_to_margins(table, stems, by_class, _ROUNDS)
    return table, _fitted_to_margins(table * area, basal_area, by_class * area, _ROUNDS)


def _fitted_to_margins(table: np.ndarray, rows: np.ndarray, columns: np.ndarray, rounds: int) -> np.ndarray:
    """Iterative proportional fitting."""
    for _ in range(rounds):
        table = table * columns / (table.sum(axis=0) + 1e-300)
        table = table * (rows / (table.sum(axis=1) + 1e-300))[:, None]
    return table
