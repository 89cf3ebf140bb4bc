"""Decodes the arithmetic-coded 8-bit packets of a .wdz file, all packets in step."""

from __future__ import annotations

import numpy as np

from ..arrays import groups_of

_TOP_BYTE = 1 << 24
# The models of one packet take about 4 kB.
_PACKETS_AT_ONCE = 4096


class WdzError(ValueError):
    """A packet's code does not end where the packet does."""


def decode_wdz(buffer: np.ndarray, place: np.ndarray, size: np.ndarray, samples: int) -> np.ndarray:
    """The samples of the packets of `size` bytes that begin at `place`."""
    parts = (slice(first, first + _PACKETS_AT_ONCE) for first in range(0, len(place), _PACKETS_AT_ONCE))
    return np.concatenate([_decode(buffer, place[part], place[part] + size[part], samples) for part in parts])


def _decode(buffer: np.ndarray, place: np.ndarray, end: np.ndarray, samples: int) -> np.ndarray:
    count = len(place)
    coder = _Coder(buffer, place + 1)
    magnitudes, bits = _SymbolModel(count, 9), _BitModel(count)
    steps = {magnitude: _SymbolModel(count, 1 << magnitude) for magnitude in range(1, 9)}
    differences = np.empty((count, samples), np.int16)
    differences[:, 0] = buffer[place]
    everyone = np.arange(count)
    for sample in range(1, samples):
        for magnitude, rows in groups_of(magnitudes.decode(coder, everyone)):
            if magnitude == 0:
                differences[rows, sample] = bits.decode(coder, rows)
            else:
                code, symbols = steps[magnitude].decode(coder, rows), 1 << magnitude
                differences[rows, sample] = np.where(code >= symbols // 2, code + 1, code - (symbols - 1))
        # A damaged header can claim minutes' worth of samples.
        if (coder.cursor > end).any():
            break
    if (coder.cursor != end).any():
        raise WdzError
    return np.cumsum(differences.astype(np.uint8), axis=1, dtype=np.uint8)


class _Coder:
    def __init__(self, buffer: np.ndarray, cursor: np.ndarray) -> None:
        self._buffer, self.cursor = buffer, cursor + 4
        self.value = buffer.take(cursor[:, None] + np.arange(4), mode="clip") @ (
            256 ** np.arange(3, -1, -1, dtype=np.int64)
        )
        self.span = np.full(len(cursor), 2**32 - 1, np.int64)

    def narrow(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.value[rows] -= lower
        self.span[rows] = upper - lower
        while len(rows := rows[self.span[rows] < _TOP_BYTE]):
            self.value[rows] = (self.value[rows] * 256 + self._buffer.take(self.cursor[rows], mode="clip")) % 2**32
            self.span[rows] *= 256
            self.cursor[rows] += 1


class _SymbolModel:
    def __init__(self, packets: int, symbols: int) -> None:
        self._symbols = symbols
        self._counts = np.ones((packets, symbols), np.int32)
        self._table = np.tile(self._tables_of(self._counts[:1]), (packets, 1))
        self._period = np.full(packets, (symbols + 6) // 2)
        self._uses_left = self._period.copy()

    def decode(self, coder: _Coder, rows: np.ndarray) -> np.ndarray:
        unit, last = coder.span[rows] >> 15, self._symbols - 1
        symbol = (self._table[rows] <= (coder.value[rows] // unit)[:, None]).sum(axis=1) - 1
        following = self._table[rows, np.minimum(symbol + 1, last)] * unit
        coder.narrow(rows, self._table[rows, symbol] * unit, np.where(symbol == last, coder.span[rows], following))
        self._counts[rows, symbol] += 1
        self._uses_left[rows] -= 1
        self._rebuild(rows[self._uses_left[rows] == 0])
        return symbol

    def _rebuild(self, rows: np.ndarray) -> None:
        counts = self._counts[rows]
        self._counts[rows] = counts = np.where(counts.sum(axis=1, keepdims=True) > 2**15, (counts + 1) // 2, counts)
        self._table[rows] = self._tables_of(counts)
        self._uses_left[rows] = self._period[rows] = np.minimum(5 * self._period[rows] // 4, 8 * (self._symbols + 6))

    @staticmethod
    def _tables_of(counts: np.ndarray) -> np.ndarray:
        running = np.cumsum(counts, axis=1, dtype=np.int64)
        return ((2**31 // running[:, -1:]) * (running - counts) >> 16).astype(np.int32)


class _BitModel:
    def __init__(self, packets: int) -> None:
        self._zeros, self._total, self._chance, self._period, self._uses_left = (
            np.full(packets, start, np.int64) for start in (1, 2, 4096, 4, 4)
        )

    def decode(self, coder: _Coder, rows: np.ndarray) -> np.ndarray:
        edge = self._chance[rows] * (coder.span[rows] >> 13)
        bit = coder.value[rows] >= edge
        coder.narrow(rows, np.where(bit, edge, 0), np.where(bit, coder.span[rows], edge))
        self._zeros[rows] += ~bit
        self._uses_left[rows] -= 1
        self._rebuild(rows[self._uses_left[rows] == 0])
        return bit

    def _rebuild(self, rows: np.ndarray) -> None:
        self._total[rows] += self._period[rows]
        full = rows[self._total[rows] > 2**13]
        self._zeros[full] = (self._zeros[full] + 1) // 2
        self._total[full] = np.maximum((self._total[full] + 1) // 2, self._zeros[full] + 1)
        self._chance[rows] = self._zeros[rows] * (2**31 // self._total[rows]) >> 18
        self._uses_left[rows] = self._period[rows] = np.minimum(5 * self._period[rows] // 4, 64)
