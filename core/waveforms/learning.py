"""Learns each receiver channel of a scanner from a sample of its own waveforms."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import join_rows, take_rows
from ..formats.waveforms import Segments, WaveformBatch
from .linearity import weak_slope
from .lone_peaks import typical_sigma
from .noise import Noise, learn_clip_level, learn_noise
from .receiver import Receiver, above_floor
from .response import FEWEST_HARD_RETURNS, HardReturns, design_shaping, find_hard_returns, measure_after_effects

ChannelKey = tuple[int, float, int, float, float]

_MOST_SAMPLES = 600_000
# The shape scatter to allow for when the response could not be measured.
_UNKNOWN_SCATTER = 0.03


@dataclass(frozen=True)
class Scanner:
    """The slopes are those of its lookup tables for weak light, and NaN if it has none."""

    returning: dict[ChannelKey, Receiver]
    outgoing: dict[ChannelKey, Receiver]
    returning_slope: float = np.nan
    outgoing_slope: float = np.nan


def channel_of(segments: Segments) -> ChannelKey:
    """Floor and noise are in counts, so each setting of the digitiser is learned apart."""
    return segments.channel, segments.spacing, segments.full_scale, segments.gain, segments.offset


def learn_scanner(sample: WaveformBatch) -> Scanner:
    outgoing = {key: learn_receiver(segments) for key, segments in _by_channel(sample.outgoing).items()}
    learned = {key: learn_receiver(segments) for key, segments in _by_channel(sample.returning).items()}
    returning, common_gain = {}, _most_used_gain(sample.returning)
    for key, receiver in learned.items():
        # A rare setting of the gain has too few hard returns, but the same response as the others of its channel.
        siblings = [other for other_key, other in learned.items() if other_key[:2] == key[:2]]
        pulses = [other for other_key, other in outgoing.items() if other_key[1] == key[1]]
        receiver = _with_response(receiver, siblings, "its other settings")
        receiver = _with_response(receiver, pulses, "the outgoing pulses")
        returning[key] = replace(receiver, common_gain=common_gain)
    return Scanner(returning, outgoing, weak_slope(sample.returning), weak_slope(sample.outgoing))


def _with_response(receiver: Receiver, others: Iterable[Receiver], source: str) -> Receiver:
    """If it has learned none itself, with the response of the first of the others that has."""
    stand_in = next((other for other in others if other.response_source), None)
    if receiver.response_source or not stand_in:
        return receiver
    return replace(
        receiver,
        sigma=stand_in.sigma,
        shaping=stand_in.shaping,
        after_effects=stand_in.after_effects,
        # Its signal has passed through other electronics.
        shape_scatter=max(stand_in.shape_scatter, _UNKNOWN_SCATTER),
        response_source=source,
    )


def _most_used_gain(groups: Iterable[Segments]) -> float:
    uses = Counter[float]()
    for segments in groups:
        if segments.gain:
            uses[segments.gain] += len(segments.pulse)
    return max(sorted(uses), key=uses.__getitem__, default=0.0)


def learn_receiver(segments: Segments) -> Receiver:
    step = -(-segments.samples.size // _MOST_SAMPLES)
    clip_level = learn_clip_level(segments.samples, segments.full_scale)
    segments = take_rows(segments, slice(None, None, step))
    length = segments.length
    real = np.arange(segments.samples.shape[1]) < length[:, None]
    level = float(np.quantile(segments.samples[real], 0.25))
    waves = above_floor(segments, level)
    top = waves.max(axis=1)
    sigma = typical_sigma(waves[top >= np.quantile(top, 0.75)])
    noise = learn_noise(waves, real, sigma)
    receiver = Receiver(
        level + noise.floor, noise.drift, noise.autocovariance, 0.8 * sigma, clip_level, shape_scatter=_UNKNOWN_SCATTER
    )
    unclipped = segments.samples.max(axis=1) < clip_level
    levelled = above_floor(segments, receiver.floor + noise.own_floors[:, None])
    hard = find_hard_returns(levelled[unclipped], length[unclipped], noise)
    if hard is None or len(hard.waves) < FEWEST_HARD_RETURNS:
        return replace(receiver, sigma=0.9 * hard.sigma) if hard else receiver
    shaping = design_shaping(hard, noise)
    receiver = replace(receiver, sigma=hard.sigma, shaping=shaping, response_source=f"{len(hard.waves):,} hard returns")
    if shaping:
        noise = learn_noise(shaping.apply(above_floor(segments, receiver.floor)), real, hard.sigma)
        receiver = replace(receiver, floor_drift=noise.drift, autocovariance=noise.autocovariance)
    return _with_tolerances(receiver, hard, noise)


def _with_tolerances(receiver: Receiver, hard: HardReturns, noise: Noise) -> Receiver:
    """Adds how far single echoes stray from a Gaussian after shaping, for extra echoes to be judged against."""
    shaped = find_hard_returns(receiver.shaping.apply(hard.waves), hard.length, noise) if receiver.shaping else hard
    peaks = (shaped or hard).peaks
    misfit = (peaks.skew**2 + peaks.flatness**2) / 2
    excess = max(float(np.median(misfit) / np.log(2)) - receiver.shape_noise**2, 0)
    return replace(
        receiver,
        sigma=float(np.quantile(peaks.sigma, 0.15)),
        shape_scatter=float(np.sqrt(excess / np.median(peaks.amplitude**2))),
        after_effects=measure_after_effects(hard, receiver.shaping, noise) if receiver.shaping else None,
    )


def _by_channel(groups: Iterable[Segments]) -> dict[ChannelKey, Segments]:
    """All segments of each channel in one array, of a width that holds most of them whole."""
    found = defaultdict(list)
    for segments in groups:
        found[channel_of(segments)].append(segments)
    joined = {}
    for key, parts in found.items():
        width = int(np.ceil(np.quantile(np.concatenate([part.length for part in parts]), 0.9)))
        joined[key] = join_rows([_resized(part, width) for part in parts])
    return joined


def _resized(segments: Segments, width: int) -> Segments:
    samples = segments.samples[:, :width].astype(np.min_scalar_type(segments.full_scale))
    padded = np.pad(samples, ((0, 0), (0, width - samples.shape[1])))
    return replace(segments, samples=padded, length=np.minimum(segments.length, width))
