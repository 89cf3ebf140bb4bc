"""Figures as a plan shows them: with no more digits than their error allows."""

from __future__ import annotations

import math

_DIGITS_WITHOUT_ERROR = 2


def rounded(value: float, low: float = math.nan, high: float = math.nan) -> tuple[float, int]:
    """The value and its decimals. The last digit's unit is at most half of the margin between the two limits."""
    if not math.isfinite(value):
        return value, 0
    return _to_decimals(value, _decimals(value, low, high))


def figure(value: float, low: float = math.nan, high: float = math.nan) -> str:
    """A dash for NaN."""
    return _text(*rounded(value, low, high)) if math.isfinite(value) else "\N{EN DASH}"


def interval(value: float, low: float, high: float) -> str:
    """With the digits of its figure; empty without limits."""
    if not math.isfinite(low + high):
        return ""
    return " to ".join(_text(*_to_decimals(limit, _decimals(value, low, high))) for limit in (low, high))


def _decimals(value: float, low: float, high: float) -> int:
    if value <= 0:
        return 0
    first_digit = math.floor(math.log10(value))
    if not high > low:
        return min(_DIGITS_WITHOUT_ERROR - 1 - first_digit, 1)
    by_error = -math.floor(math.log10((high - low) / 4))
    return min(max(by_error, -first_digit), 1)


def _to_decimals(value: float, decimals: int) -> tuple[float, int]:
    return round(float(value), decimals), max(decimals, 0)


def _text(value: float, decimals: int) -> str:
    return f"{value:,.{decimals}f}"
