"""Levenberg-Marquardt fits of sums of Gaussians, many at once.

Every array has the batch on its last axis, so each NumPy call runs over long contiguous rows.
Parameters have the shape (3, gaussians, batch): amplitude, sigma and position, in counts and samples.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

FWHM_PER_SIGMA = 2.354820
AMPLITUDE, SIGMA, POSITION = range(3)
IGNORED = np.float32(-1e4)
"""The time of a sample that takes no part in a fit. Its value must be 0."""

_FIRST_DAMPING = 0.01
_LEAST_DAMPING, _RETRY_DAMPING = 1e-4, 0.05
_EASING, _STIFFENING = 0.1, 10
# The damping starts anew after this many steps, since the first few, from rough seeds, say little about the rest.
_FIRST_STEPS = 3
_LEAST_RELATIVE_GAIN = 0.02
# Beyond this a Gaussian is nothing, and its products would be slow denormal numbers.
_MOST_SIGMAS = 6.5
_SMALL_BATCH = 100
# The derivatives of this many values stay in the processor's cache.
_VALUES_AT_ONCE = 400_000
_TINY = np.float32(1e-12)


@dataclass(frozen=True)
class Fit:
    """Results for the batch's columns in `order`. `position_variance` is per unit of noise variance.

    `skew` and `flatness` are the residual's components along the third and fourth Hermite function of
    each Gaussian, in counts: the part of a second echo that a change of width or position cannot absorb.
    """

    order: np.ndarray
    converged: np.ndarray
    parameters: np.ndarray
    squared_error: np.ndarray
    position_variance: np.ndarray
    skew: np.ndarray
    flatness: np.ndarray


@dataclass(frozen=True)
class Samples:
    """`time` and `values` are (samples, batch). A fit uses its first `length` rows at most, and these ascend."""

    time: np.ndarray
    values: np.ndarray
    length: np.ndarray

    def of(self, fits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The time and values of some ascending columns, without the rows that none of them uses."""
        time, values = self.time[: self.length[fits[-1]]], self.values[: self.length[fits[-1]]]
        if fits[-1] - fits[0] < len(fits):
            return time[:, fits[0] : fits[-1] + 1], values[:, fits[0] : fits[-1] + 1]
        return time.take(fits, 1, mode="clip"), values.take(fits, 1, mode="clip")


def fit_gaussians(
    samples: Samples,
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    tolerance: float,
    iterations: int,
) -> Fit:
    """Fits until a step would gain less than `tolerance` in squared error."""
    gaussians, batch = start.shape[1:]
    size = 3 * gaussians
    lower, upper = (np.broadcast_to(bound, start.shape).reshape(size, batch) for bound in bounds)
    current = _clip(start.reshape(size, batch), lower, upper)
    damping: np.ndarray = np.full(batch, _FIRST_DAMPING, np.float32)
    active: np.ndarray = np.arange(batch)
    system, shape = _linearise(samples, active, current)
    finished = []
    for iteration in range(iterations):
        gradient, error = system[size, :size], system[size, size]
        held = ((current <= lower) & (gradient < 0)) | ((current >= upper) & (gradient > 0))
        step, corner = _solve(system, held * np.float32(1e6) + (1 + damping))
        gain = np.einsum("pn,pn->n", step, gradient)
        unit = current[gaussians : 2 * gaussians]
        step[:gaussians] *= current[:gaussians]
        step[gaussians : 2 * gaussians] *= unit
        step[2 * gaussians :] *= unit
        step += current
        trial = _clip(step, lower, upper)
        # Where the residual is far above the noise, a finer optimum would mean nothing.
        converged = gain < tolerance + _LEAST_RELATIVE_GAIN * error
        going = np.flatnonzero(~converged) if iteration < iterations - 1 else active[:0]
        if len(going) < len(active):
            done = np.flatnonzero(converged) if len(going) else np.arange(len(active))
            if not len(going):
                trial = np.where(converged, trial, current)
            state = (active, converged, trial, error - gain * converged, corner, shape, unit)
            finished.append([array.take(done, -1) for array in state])
            if not len(going):
                break
            active, lower, upper, trial, damping = (
                array.take(going, -1) for array in (active, lower, upper, trial, damping)
            )
        new_system, new_shape = _linearise(samples, active, trial)
        worse = np.flatnonzero(~(new_system[size, size] <= error[going]))
        damping = np.maximum(damping * np.float32(_EASING), np.float32(_LEAST_DAMPING))
        if len(worse):
            for new, old in ((new_system, system), (new_shape, shape), (trial, current)):
                new[..., worse] = old.take(going[worse], -1)
            damping[worse] = np.maximum(damping[worse] * (_STIFFENING / _EASING), _RETRY_DAMPING)
        if iteration + 1 == _FIRST_STEPS:
            damping[:] = _FIRST_DAMPING
        system, shape, current = new_system, new_shape, trial
    order, converged, parameters, error, corner, shape, unit = (
        np.concatenate(parts, axis=-1) for parts in zip(*finished)
    )
    parameters = parameters.reshape(start.shape)
    scale = parameters[AMPLITUDE] * np.sqrt(np.float32(np.sqrt(np.pi)) * parameters[SIGMA])
    skew, flatness = shape[:gaussians] / (scale * 0.75**0.5), shape[gaussians:] / (scale * 1.5**0.5)
    position_variance = _last_variances(corner) * unit**2
    return Fit(order, converged, parameters, np.maximum(error, 0), position_variance, skew, flatness)


def cached_blocks(length: np.ndarray, most_samples: int) -> Iterator[slice]:
    """Cuts ascending lengths into stretches that hold up to `most_samples` when padded to their longest."""
    first = 0
    while first < len(length):
        longest = length[min(first + most_samples // max(int(length[first]), 1), len(length) - 1)]
        end = min(first + max(most_samples // max(int(longest), 1), 1), len(length))
        yield slice(first, end)
        first = end


def _clip(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    # Several times faster than np.clip in NumPy 1.
    return np.minimum(np.maximum(values, lower), upper)


def _linearise(samples: Samples, fits: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower triangle of [J r]'[J r], and the residual's Hermite moments.

    J is by steps in shares of the amplitude, and in sigmas of width and position, which spares its factors.
    """
    size, gaussians = len(parameters), len(parameters) // 3
    system = np.zeros((size + 1, size + 1, len(fits)), np.float32)
    shape = np.empty((2, gaussians, len(fits)), np.float32)
    for block in cached_blocks(samples.length[fits], _VALUES_AT_ONCE // (4 * gaussians + 3)):
        _sum_products(*samples.of(fits[block]), parameters[:, block], system[..., block], shape[..., block])
    zeroth, second, first = system[size, :size].reshape(3, gaussians, -1)
    shape[0] -= 1.5 * first
    shape[1] -= 3 * second - 0.75 * zeroth
    return system, shape.reshape(2 * gaussians, -1)


def _sum_products(
    time: np.ndarray, values: np.ndarray, parameters: np.ndarray, system: np.ndarray, moments: np.ndarray
) -> None:
    """Fills `system`, and `moments` with the residual's third and fourth about each Gaussian."""
    amplitude, sigma, position = parameters.reshape(3, -1, parameters.shape[-1])
    gaussians, size = len(sigma), len(parameters)
    columns = np.empty((size + 1, *time.shape), np.float32)
    bell, by_sigma, by_position = columns[:size].reshape(3, gaussians, *time.shape)
    z = time - position[:, None]
    z *= 1 / sigma[:, None]
    reach = np.full(time.shape[1], _MOST_SIGMAS, np.float32)
    np.maximum(np.minimum(z, reach, out=z), -reach, out=z)
    np.multiply(z, z, out=bell)
    bell *= np.float32(-0.5)
    np.exp(bell, out=bell)
    bell *= amplitude[:, None]
    np.multiply(bell, z, out=by_position)
    np.multiply(by_position, z, out=by_sigma)
    residual = np.subtract(values, bell[0], out=columns[size])
    for other in bell[1:]:
        residual -= other
    if time.shape[1] < _SMALL_BATCH:
        by_fit = np.ascontiguousarray(columns.transpose(2, 0, 1))
        system[:] = (by_fit @ by_fit.transpose(0, 2, 1)).transpose(1, 2, 0)
    else:
        for row in range(size + 1):
            np.einsum("ln,pln->pn", columns[row], columns[: row + 1], out=system[row, : row + 1])
    for moment in moments:
        by_sigma *= z
        np.einsum("kln,ln->kn", by_sigma, residual, out=moment)


def _solve(system: np.ndarray, damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step that the damped normal equations give, and the positions' corner of their Cholesky factor."""
    size, batch = damping.shape
    factor = system.copy()
    diagonal = np.einsum("ppn->pn", factor)[:size]
    diagonal *= damping
    diagonal += _TINY
    # For a few fits the loop costs more in calls, and in waits for Python's lock, than LAPACK does in arithmetic.
    if batch >= _SMALL_BATCH or not _factorise_by_lapack(factor):
        floor = diagonal * np.float32(1e-6)
        for index in range(size):
            column = factor[index:, index]
            if index:
                column -= np.einsum("qpn,pn->qn", factor[index:, :index], factor[index, :index])
            column /= np.sqrt(np.maximum(column[0], floor[index], out=column[0]))
    # The factor's extra last row has become the forward-solved right side.
    step = factor[size, :size]
    for index in reversed(range(size)):
        step[index] /= factor[index, index]
        if index:
            step[:index] -= factor[index, :index] * step[index]
    positions = slice(size - size // 3, size)
    return step, factor[positions, positions]


def _factorise_by_lapack(system: np.ndarray) -> bool:
    """In place, unless one of the fits is singular."""
    # The squared error takes no part in the step, and must only keep the matrix positive.
    system[-1, -1] = 1e30
    try:
        system[:] = np.linalg.cholesky(system.transpose(2, 0, 1)).transpose(1, 2, 0)
    except np.linalg.LinAlgError:
        return False
    return True


def _last_variances(corner: np.ndarray) -> np.ndarray:
    """The inverse normal matrix's diagonal for the last parameters, from that corner of its factor."""
    inverse = np.zeros_like(corner)
    for index in range(len(corner)):
        inverse[index, index] = 1
        if index:
            inverse[index, :index] = -np.einsum("pn,pqn->qn", corner[index, :index], inverse[:index, :index])
        inverse[index] /= corner[index, index]
    return np.einsum("pqn,pqn->qn", inverse, inverse)
