"""How a LAS waveform packet stores its samples: in whole bytes, packed bit to bit, or compressed."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import DamagedFileError, FileError
from .byte_ranges import gather_values, read_ranges
from .waveforms import MOST_SAMPLES
from .wdz import WdzError, decode_wdz

_DESCRIPTOR = struct.Struct("<BBIIdd")
# A writer may fill a packed waveform up to a whole word of 64 bits.
_MOST_FILLING = 7
_PACKETS_TO_JUDGE = 50


@dataclass(frozen=True)
class PacketDescriptor:
    """Volts are `offset` + `gain` * counts. A gain of 0 is none that the file states."""

    bits: int
    compression: int
    samples: int
    picoseconds: int
    gain: float
    offset: float

    @property
    def full_scale(self) -> int:
        return int(2**self.bits - 1)

    def packet_size(self, stride: int) -> int:
        """In bytes, if each sample takes `stride` bits."""
        return (self.samples * stride + 7) // 8


def parse_descriptor(payload: bytes) -> PacketDescriptor:
    bits, compression, samples, picoseconds, gain, offset = _DESCRIPTOR.unpack_from(
        payload.ljust(_DESCRIPTOR.size, b"\0")
    )
    if not (1e-12 < abs(gain) < 1e12 and np.isfinite(offset)):
        gain = offset = 0.0
    return PacketDescriptor(bits, compression, samples, picoseconds, gain, offset)


def require_readable(path: Path, descriptor: PacketDescriptor | None, index: int) -> PacketDescriptor:
    if descriptor is None or not descriptor.samples or not 50 <= descriptor.picoseconds <= 20_000:
        raise DamagedFileError(path, f"has no valid description of its waveform type {index}")
    if descriptor.samples > MOST_SAMPLES:
        problem = f"claims {descriptor.samples:,} samples in a waveform, and at most {MOST_SAMPLES:,} can be read"
        raise DamagedFileError(path, problem)
    if not 2 <= descriptor.bits <= 32 or descriptor.compression > (descriptor.bits == 8):
        coding = "compressed " if descriptor.compression else ""
        problem = f"has {coding}{descriptor.bits}-bit samples, which cannot be read"
        raise FileError(path, problem, "export it with uncompressed 8-bit or 16-bit samples")
    return descriptor


def sample_strides(path: Path, descriptor: PacketDescriptor, size: np.ndarray) -> np.ndarray:
    """The bits that a sample takes in each packet. The standard leaves that open, so the packet's `size` must tell."""
    bits = descriptor.bits
    in_words = 8 if bits <= 8 else 16 if bits <= 16 else 32
    in_bytes = 8 * ((bits + 7) // 8)
    stride = np.full(len(size), in_words, np.int64)
    # A size too small for any layout is a blank or wrong one, and says nothing.
    is_tight = (size >= descriptor.packet_size(bits)) & (size < descriptor.packet_size(in_words))
    stride[is_tight & (size <= descriptor.packet_size(bits) + _MOST_FILLING)] = bits
    stride[is_tight & (size == descriptor.packet_size(in_bytes))] = in_bytes
    unknown = size[is_tight & (stride == in_words)]
    if len(unknown):
        problem = (
            f"packs {descriptor.samples} samples of {bits} bits into {unknown[0]} bytes, in a way that is not known"
        )
        raise FileError(path, problem, "export it with 8-bit or 16-bit samples")
    return stride


def read_samples(
    path: Path, descriptor: PacketDescriptor, stride: int, start: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """One row of counts for each packet, from its `start` in the file and the `size` that its point states."""
    samples = _stored_samples(path, descriptor, stride, start, size)
    # Under a negative gain an echo may be a dip in the counts.
    if descriptor.gain < 0 and np.median(samples) > (float(samples.min()) + float(samples.max())) / 2:
        return samples ^ samples.dtype.type(descriptor.full_scale)
    return samples


def _stored_samples(
    path: Path, descriptor: PacketDescriptor, stride: int, start: np.ndarray, size: np.ndarray
) -> np.ndarray:
    plain_size = descriptor.packet_size(stride)
    if descriptor.compression:
        size = np.clip(size.astype(np.int64), 1, 4 * plain_size + 16)
        try:
            return decode_wdz(*read_ranges(path, start, size), size, descriptor.samples)
        except WdzError:
            raise DamagedFileError(path, "is damaged: its packets do not decompress") from None
    buffer, place = read_ranges(path, start, np.full(len(start), plain_size, np.int64))
    if stride in (8, 16, 32):
        return gather_values(buffer, place, descriptor.samples, f"<u{stride // 8}")
    packets = gather_values(buffer, place, plain_size, "u1")

    def roughness(high_first: bool) -> float:
        samples = _unpacked(packets[:_PACKETS_TO_JUDGE], descriptor.samples, stride, high_first)
        return float(np.abs(np.diff(samples.astype(np.int64))).sum())

    # Nor does the standard say which bit comes first. In the wrong order a waveform is jagged.
    return _unpacked(packets, descriptor.samples, stride, high_first=roughness(True) < roughness(False))


def _unpacked(packets: np.ndarray, count: int, bits: int, high_first: bool) -> np.ndarray:
    first_byte, first_bit = np.divmod(np.arange(count, dtype=np.int64) * bits, 8)
    span = (int(first_bit.max()) + bits + 7) // 8
    word = np.min_scalar_type(2 ** (8 * span) - 1)
    values = np.zeros((len(packets), count), word)
    for byte in range(span):
        shift = 8 * (span - 1 - byte if high_first else byte)
        values |= packets.take(first_byte + byte, axis=1, mode="clip").astype(word) << word.type(shift)
    values >>= (8 * span - bits - first_bit if high_first else first_bit).astype(word)
    values &= word.type(2**bits - 1)
    return values.astype(np.min_scalar_type(2**bits - 1))
