"""Decomposes a batch of pulses into echoes with coordinates and return numbers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import join_rows, ranks_within, take_rows
from ..formats.rejected_points import lies_in_rejected
from ..formats.waveforms import METRES_PER_NS, Segments, WaveformBatch
from .gaussians import FWHM_PER_SIGMA
from .learned_method import decompose_learned
from .learning import ChannelKey, Scanner, channel_of, learn_receiver
from .linearity import linearity_factors
from .lone_peaks import fit_highest_peaks
from .receiver import Receiver, above_floor, to_common_counts
from .reitberger_method import decompose_reitberger
from .returns import in_beam_order, no_returns
from .settings import DecompositionMethod, DecompositionSettings

_AREA_PER_AMPLITUDE_SIGMA = np.float32(np.sqrt(2 * np.pi))


@dataclass(frozen=True)
class Echoes:
    """One row per echo, in order along each pulse. `pulse` is a row of the batch; unknown values are NaN."""

    pulse: np.ndarray
    xyz: np.ndarray
    return_number: np.ndarray
    return_count: np.ndarray
    amplitude: np.ndarray
    width: np.ndarray
    energy: np.ndarray
    range: np.ndarray
    range_sigma: np.ndarray
    saturated: np.ndarray
    outgoing_energy: np.ndarray
    outgoing_width: np.ndarray
    linearity: np.ndarray
    outgoing_linearity: np.ndarray
    skipped: Counter[str]


def decompose_batch(
    batch: WaveformBatch, scanner: Scanner, settings: DecompositionSettings, check: Callable[[], None] = lambda: None
) -> Echoes:
    pulses, skipped = batch.pulses, Counter(batch.skipped)
    groups = without_copies(batch.returning)
    skipped["second recordings of the same echoes"] = sum(len(s.pulse) for s in batch.returning) - sum(
        len(s.pulse) for s in groups
    )
    parts = [no_returns()]
    for segments in groups:
        receiver = receiver_of(segments, scanner.returning)
        if settings.method == DecompositionMethod.REITBERGER_2006:
            found = decompose_reitberger(segments, receiver.clip_level, settings, check)
        else:
            found = decompose_learned(segments, receiver, settings, check)
        linearity = linearity_factors(segments, receiver.floor, found.amplitude, scanner.returning_slope)
        amplitude = found.amplitude * to_common_counts(segments, receiver)
        parts.append(replace(found, amplitude=amplitude, linearity=linearity))
    returns = in_beam_order(join_rows(parts))
    if pulses.rejected is not None:
        rejected = lies_in_rejected(pulses.rejected, returns.pulse, returns.time)
        skipped["echoes at points that are withheld or classed as noise"] = int(rejected.sum())
        returns = take_rows(returns, ~rejected) if rejected.any() else returns
    if settings.max_range_sigma:
        precise = returns.time_error * METRES_PER_NS <= settings.max_range_sigma
        skipped["echoes over the limit on range precision"] = int((~precise).sum())
        returns = take_rows(returns, precise)
    pulse = returns.pulse
    counts = np.bincount(pulse, minlength=len(pulses))
    outgoing_energy, outgoing_width, outgoing_linearity = _measure_outgoing(batch, scanner)
    return Echoes(
        pulse=pulse,
        xyz=pulses.origin.take(pulse, 0) + returns.time[:, None] * pulses.direction.take(pulse, 0),
        return_number=ranks_within(counts) + 1,
        return_count=counts[pulse],
        amplitude=returns.amplitude,
        width=returns.sigma * np.float32(FWHM_PER_SIGMA),
        energy=returns.amplitude * returns.sigma * _AREA_PER_AMPLITUDE_SIGMA,
        range=pulses.origin_range[pulse] + returns.time * METRES_PER_NS,
        range_sigma=returns.time_error * np.float32(METRES_PER_NS),
        saturated=returns.saturated,
        outgoing_energy=outgoing_energy[pulse],
        outgoing_width=outgoing_width[pulse],
        linearity=returns.linearity,
        outgoing_linearity=outgoing_linearity[pulse],
        skipped=+skipped,
    )


def receiver_of(segments: Segments, known: dict[ChannelKey, Receiver]) -> Receiver:
    if channel_of(segments) in known:
        return known[channel_of(segments)]
    # A channel so rare that the sample missed it is learned from what is at hand.
    common_gain = next((receiver.common_gain for receiver in known.values()), 0.0)
    return replace(learn_receiver(segments), common_gain=common_gain)


def _measure_outgoing(batch: WaveformBatch, scanner: Scanner) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    energy, width, linearity = np.full((3, len(batch.pulses)), np.nan, np.float32)
    for segments in batch.outgoing:
        receiver = receiver_of(segments, scanner.outgoing)
        peaks = fit_highest_peaks(
            above_floor(segments, receiver.floor), segments.length, receiver.sigma, receiver.noise
        )
        seen = peaks.amplitude > 5 * receiver.noise
        sigma = peaks.sigma[seen] * segments.spacing
        energy[segments.pulse[seen]] = peaks.amplitude[seen] * sigma * _AREA_PER_AMPLITUDE_SIGMA
        width[segments.pulse[seen]] = sigma * FWHM_PER_SIGMA
        factors = linearity_factors(segments, receiver.floor, peaks.amplitude[seen], scanner.outgoing_slope)
        linearity[segments.pulse[seen]] = factors
    return energy, width, linearity


def without_copies(groups: tuple[Segments, ...]) -> list[Segments]:
    """Where two channels recorded the same stretch of a pulse, only the more sensitive recording."""
    if not groups:
        return []
    pulse, start = (np.concatenate([getattr(segments, name) for segments in groups]) for name in ("pulse", "start"))
    if np.bincount(pulse).max() < 2:
        return list(groups)
    duration = np.concatenate([segments.length * segments.spacing for segments in groups])
    order = np.lexsort((start, pulse))
    copy = np.zeros(len(pulse), bool)
    strength = None
    for apart in (1, 2, 3):
        early, late = order[:-apart], order[apart:]
        overlap = np.minimum(start[early] + duration[early] - start[late], duration[late])
        twice = (pulse[early] == pulse[late]) & (overlap > 0.5 * np.minimum(duration[early], duration[late]))
        if twice.any():
            if strength is None:
                strength = np.concatenate([segments.samples.sum(axis=1, dtype=float) for segments in groups])
            copy[np.where(strength[early] < strength[late], early, late)[twice]] = True
    copies = np.split(copy, np.cumsum([len(segments.pulse) for segments in groups]))
    return [take_rows(segments, ~unwanted) for segments, unwanted in zip(groups, copies) if not unwanted.all()]
