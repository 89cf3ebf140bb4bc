"""Grouped and ragged array operations that NumPy lacks."""

from __future__ import annotations

import mmap
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

MAD_TO_SIGMA = 1.4826

Columns = TypeVar("Columns")


class Spilled(mmap.mmap):
    """A scratch file in memory. A caller's own maps may hold changes that `release` would lose."""


_RECORDS_IN_CACHE = 6000


def run_starts(*keys: np.ndarray) -> np.ndarray:
    """True where any key differs from the row before."""
    starts = np.zeros(len(keys[0]), bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def ranks_within(counts: np.ndarray) -> np.ndarray:
    """0 to count - 1 for each count, end to end."""
    ends = np.cumsum(counts, dtype=np.int64)
    return np.arange(counts.sum(dtype=np.int64)) - np.repeat(ends - counts, counts)


def groups_of(key: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct integer of `key`, ascending, with its rows in their order."""
    order = np.argsort(key, kind="stable")
    for rows in np.split(order, np.flatnonzero(run_starts(key[order])))[1:]:
        yield int(key[rows[0]]), rows


def cached_slices(count: int) -> list[slice]:
    """Records are read and written field by field, which is several times faster while they stay in the cache."""
    return [slice(first, first + _RECORDS_IN_CACHE) for first in range(0, count, _RECORDS_IN_CACHE)]


def group_mean(group: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The mean of each of `size` groups; NaN for an empty one."""
    return ratio(np.bincount(group, values, size), np.bincount(group, minlength=size))


def sums_by_group(group: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """A row for each of `size` groups, with the sum of each column."""
    sums = np.zeros((size, values.shape[1]))
    for place, column in enumerate(values.T):
        sums[:, place] = np.bincount(group, column, size)
    return sums


def group_argmax(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The row of the largest value in each group that occurs, by ascending group."""
    order = np.lexsort((-values, group))
    return order[run_starts(group[order])]


def order_within(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows by group from 0 up, and by value within each. Equal values come in any order."""
    order = np.argsort(values)
    # Short integers are sorted by radix, many times faster.
    return order[np.argsort(group.astype(np.min_scalar_type(group.max(initial=0)))[order], kind="stable")]


def group_quantiles(group: np.ndarray, values: np.ndarray, size: int, shares: Sequence[float]) -> np.ndarray:
    """Linearly interpolated quantiles, one row per group; NaN for an empty one."""
    return quantiles_of_sorted(values[order_within(group, values)], np.bincount(group, minlength=size), shares)


def quantiles_of_sorted(ordered: np.ndarray, counts: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """The same, of groups that lie end to end, each in ascending order."""
    filled = counts > 0
    place = (np.cumsum(counts) - counts)[filled, None] + (counts[filled, None] - 1) * np.asarray(shares)
    below, above = ordered[np.floor(place).astype(np.int64)], ordered[np.ceil(place).astype(np.int64)]
    result = np.full((len(counts), len(shares)), np.nan)
    result[filled] = below + (place % 1) * (above - below)
    return result


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """above / below, and NaN where below is 0."""
    return above / np.where(below == 0, np.nan, below)


def robust_sigma(values: np.ndarray) -> float:
    """The standard deviation that the median absolute deviation implies."""
    return float(MAD_TO_SIGMA * np.median(np.abs(values - np.median(values))))


def take_rows(columns: Columns, rows: np.ndarray | slice) -> Columns:
    """A dataclass of equally long arrays, cut to `rows`. Its other fields stay as they are."""
    table: Any = columns
    if isinstance(rows, np.ndarray) and rows.dtype == bool:
        rows = np.flatnonzero(rows)
    return replace(table, **{name: _rows_of(column, rows) for name, column in _arrays_of(table).items()})


def join_rows(parts: Sequence[Columns]) -> Columns:
    """Dataclasses of equally long arrays, end to end."""
    first: Any = parts[0]
    return replace(
        first, **{name: np.concatenate([getattr(part, name) for part in parts]) for name in _arrays_of(first)}
    )


def hash_to_unit(key: np.ndarray) -> np.ndarray:
    """A draw from 0 to 1 that is the same for the same integer, wherever it occurs."""
    mixed = key.astype(np.uint64) + np.uint64(1)
    for _ in range(2):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return mixed / 2.0**64


def power_of_two(value: float) -> float:
    """The largest that is no larger."""
    return float(2.0 ** np.floor(np.log2(value)))


def release(*arrays: np.ndarray) -> None:
    """Hands back the memory of arrays that a file backs; what is used again is read again."""
    for array in arrays:
        owner: Any = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, Spilled) and hasattr(mmap, "MADV_DONTNEED"):
            owner.madvise(mmap.MADV_DONTNEED)


def taken(column: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """A copy of some rows, which leaves nothing of a column on disk in memory."""
    values = np.array(column[rows], subok=np.ma.isMaskedArray(column))
    release(column)
    return values


def _rows_of(column: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    # `take` is several times faster for rows of coordinates, but copies all of an array that has gaps.
    if column.ndim > 1 and column.flags.c_contiguous and isinstance(rows, np.ndarray):
        return column.take(rows, 0)
    return column[rows]


def _arrays_of(columns: Any) -> dict[str, np.ndarray]:
    values = {field.name: getattr(columns, field.name) for field in fields(columns)}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def column_quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    """One row per share, without NaN. NumPy's own goes through the columns one by one."""
    ordered, last = np.sort(values, axis=0), np.maximum(np.isfinite(values).sum(axis=0) - 1, 0)
    place = np.array(shares)[:, None] * last
    below, above = (np.take_along_axis(ordered, whole(place).astype(np.int64), 0) for whole in (np.floor, np.ceil))
    return (below + above) / 2


NOT_GIVEN: Any = None
"""The default of a dataclass's field that `__post_init__` works out from the others."""


def plain_values(values: np.ndarray) -> list[Any]:
    """Python's own, with None for NaN, for empty text and for what is masked."""
    if np.ma.isMaskedArray(values):
        return values.tolist()
    blank = values == "" if values.dtype.kind in "UO" else ~np.isfinite(values)
    return (np.where(blank, np.array(None), values) if blank.any() else values).tolist()
