"""What a LAS file declares of its extra attributes beyond their types: no-data values, minima and maxima."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

EXTRA_BYTES_RECORD = ("LASF_Spec", 4)
DESCRIPTOR_SIZE = 192

_TYPE, _OPTIONS, _NAME = 2, 3, slice(4, 36)
# For each value: its bit in the options, and its place in the descriptor.
_NO_DATA, _MINIMUM, _MAXIMUM = (1, 40), (2, 64), (4, 88)
# The values are stored as the points store them, unscaled, but widened to 64 bits.
_WIDENED = {"u": "<u8", "i": "<i8", "f": "<f8"}


def declared_no_data(descriptors: bytes, record: np.dtype) -> dict[str, np.ndarray]:
    """For each attribute of the point `record` that has one, the stored value that stands for none."""
    found = {}
    bit, place = _NO_DATA
    for name, start in _typed_attributes(descriptors):
        if name in (record.names or ()) and descriptors[start + _OPTIONS] & bit:
            stored = record[name]
            widened = np.frombuffer(
                descriptors, _WIDENED[stored.base.kind], max(stored.shape, default=1), start + place
            )
            # Some writers declare the lowest double for a float, whose points then hold minus infinity.
            with np.errstate(over="ignore", invalid="ignore"):
                found[name] = widened.astype(stored.base)
    return found


class AttributeRanges:
    """Follows the points that are written, to complete their `descriptors`."""

    def __init__(self, descriptors: bytes, no_data: Mapping[str, np.ndarray]) -> None:
        self._descriptors, self._no_data = descriptors, no_data
        self._ends: dict[str, np.ndarray] = {}

    def add(self, points: np.ndarray) -> None:
        for name, _ in _typed_attributes(self._descriptors):
            # Attributes of several values are deprecated, and get no range.
            if points[name].ndim > 1:
                continue
            values = np.ascontiguousarray(points[name])
            if name in self._no_data:
                values = values[values != self._no_data[name]]
            if values.dtype.kind == "f" and not np.isfinite(values).all():
                values = values[np.isfinite(values)]
            if len(values):
                ends = [values.min(), values.max(), *self._ends.get(name, ())]
                self._ends[name] = np.array([min(ends), max(ends)], values.dtype)

    def descriptors(self) -> bytes:
        """An attribute without any valid value declares no range."""
        result = bytearray(self._descriptors)
        for name, start in _typed_attributes(self._descriptors):
            lowest, highest = np.split(self._ends[name], 2) if name in self._ends else (None, None)
            for (bit, place), value in ((_NO_DATA, self._no_data.get(name)), (_MINIMUM, lowest), (_MAXIMUM, highest)):
                stored = b"" if value is None else value.astype(_WIDENED[value.dtype.kind]).tobytes()
                result[start + place : start + place + 24] = stored.ljust(24, b"\0")
                options = result[start + _OPTIONS]
                result[start + _OPTIONS] = options | bit if stored else options & ~bit
        return bytes(result)


def _typed_attributes(descriptors: bytes) -> Iterator[tuple[str, int]]:
    """Each one's name and the start of its descriptor. Type 0 is for plain bytes, whose options hold their number."""
    for start in range(0, len(descriptors) - DESCRIPTOR_SIZE + 1, DESCRIPTOR_SIZE):
        descriptor = descriptors[start : start + DESCRIPTOR_SIZE]
        if descriptor[_TYPE]:
            yield _name(descriptor[_NAME].split(b"\0")[0]), start


def _name(stored: bytes) -> str:
    """As laspy gets to see it, with "?" for each accented letter unless it is UTF-8."""
    try:
        return stored.decode()
    except UnicodeDecodeError:
        return stored.decode("latin-1").encode("ascii", "replace").decode()
