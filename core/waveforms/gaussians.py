"""Levenberg-Marquardt fits of sums of Gaussians, many at once.

Every array has the batch on its last axis, so each NumPy call runs over long contiguous rows.
Parameters have the shape (3, gaussians, batch): amplitude, sigma and position, in counts and samples.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

FWHM_PER_SIGMA = 2.354820
AMPLITUDE, SIGMA, POSITION = range(3)
IGNORED = np.float32(-1e4)
"""The time of a sample that takes no part in a fit. Its value must be 0."""

_FIRST_DAMPING = 0.01
_LEAST_DAMPING, _RETRY_DAMPING = 1e-4, 0.05
_LEAST_RELATIVE_GAIN = 0.02
# Beyond this a Gaussian is nothing, and its products would be slow denormal numbers.
_MOST_SIGMAS = 6.5
_SMALL_BATCH = 250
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


def fit_gaussians(
    time: np.ndarray,
    values: np.ndarray,
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    tolerance: float,
    iterations: int,
) -> Fit:
    """Fits `values` (samples, batch) at `time` until a step would gain less than `tolerance` in squared error."""
    gaussians, batch = start.shape[1:]
    size = 3 * gaussians
    lower, upper = (np.broadcast_to(bound, start.shape).reshape(size, batch) for bound in bounds)
    current = _clip(start.reshape(size, batch), lower, upper)
    system, shape = _linearise(time, values, current)
    damping: np.ndarray = np.full(batch, _FIRST_DAMPING, np.float32)
    active: np.ndarray = np.arange(batch)
    finished = []
    for iteration in range(iterations):
        gradient, error = system[size, :size], system[size, size]
        held = ((current <= lower) & (gradient < 0)) | ((current >= upper) & (gradient > 0))
        step, corner = _solve(system, np.where(held, np.float32(1e6), 1 + damping))
        gain = np.einsum("pn,pn->n", step, gradient)
        trial = _clip(current + step, lower, upper)
        # Where the residual is far above the noise, a finer optimum would mean nothing.
        converged = gain < tolerance + _LEAST_RELATIVE_GAIN * error
        going = np.flatnonzero(~converged) if iteration < iterations - 1 else active[:0]
        if len(going) < len(active):
            done = np.flatnonzero(converged) if len(going) else np.arange(len(active))
            state = (active, converged, np.where(converged, trial, current), error - gain * converged, corner, shape)
            finished.append([array.take(done, -1) for array in state])
            if not len(going):
                break
            active, time, values, lower, upper, trial, damping = (
                array.take(going, -1) for array in (active, time, values, lower, upper, trial, damping)
            )
        new_system, new_shape = _linearise(time, values, trial)
        worse = np.flatnonzero(~(new_system[size, size] <= error[going]))
        damping = np.maximum(damping * np.float32(0.1), np.float32(_LEAST_DAMPING))
        if len(worse):
            for new, old in ((new_system, system), (new_shape, shape), (trial, current)):
                new[..., worse] = old.take(going[worse], -1)
            damping[worse] = np.maximum(damping[worse] * 100, _RETRY_DAMPING)
        system, shape, current = new_system, new_shape, trial
    order, converged, parameters, error, corner, shape = (np.concatenate(parts, axis=-1) for parts in zip(*finished))
    parameters = parameters.reshape(start.shape)
    scale = parameters[AMPLITUDE] * np.sqrt(np.float32(np.sqrt(np.pi)) * parameters[SIGMA])
    skew, flatness = shape[:gaussians] / (scale * 0.75**0.5), shape[gaussians:] / (scale * 1.5**0.5)
    return Fit(order, converged, parameters, np.maximum(error, 0), _last_variances(corner), skew, flatness)


def _clip(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    # Several times faster than np.clip in NumPy 1.
    return np.minimum(np.maximum(values, lower), upper)


def _linearise(time: np.ndarray, values: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower triangle of [J r]'[J r], and the residual's Hermite moments."""
    amplitude, sigma, position = parameters.reshape(3, -1, parameters.shape[-1])
    gaussians, size = len(sigma), len(parameters)
    columns = np.empty((size + 1, *time.shape), np.float32)
    bell, by_sigma, by_position = columns[:size].reshape(3, gaussians, *time.shape)
    scale = np.ones((size + 1, time.shape[1]), np.float32)
    scale[:gaussians] /= amplitude
    scale[gaussians:size].reshape(2, gaussians, -1)[:] = per_sigma = 1 / sigma
    z = time - position[:, None]
    z *= per_sigma[:, None]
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
        system = np.ascontiguousarray((by_fit @ by_fit.transpose(0, 2, 1)).transpose(1, 2, 0))
    else:
        system = np.empty((size + 1, size + 1, time.shape[1]), np.float32)
        system.fill(0)
        for row in range(size + 1):
            np.einsum("ln,pln->pn", columns[row], columns[: row + 1], out=system[row, : row + 1])
    shape = np.empty((2, gaussians, time.shape[1]), np.float32)
    for moment in shape:
        by_sigma *= z
        np.einsum("kln,ln->kn", by_sigma, residual, out=moment)
    zeroth, second, first = system[size, :size].reshape(3, gaussians, -1)
    shape[0] -= 1.5 * first
    shape[1] -= 3 * second - 0.75 * zeroth
    # The derivatives' factors are applied to the small matrix, not to every sample.
    system *= scale
    system *= scale[:, None]
    return system, shape.reshape(2 * gaussians, -1)


def _solve(system: np.ndarray, damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step that the damped normal equations give, and the positions' corner of their Cholesky factor."""
    size, batch = damping.shape
    factor = system[:, :size].copy()
    diagonal = np.einsum("ppn->pn", factor[:size])
    diagonal *= damping
    diagonal += _TINY
    corner = (slice(size - size // 3, size),) * 2
    # For a few fits the loops below cost more in calls, and in waits for Python's lock, than LAPACK does in arithmetic.
    if batch < _SMALL_BATCH:
        try:
            lower = np.linalg.cholesky(factor[:size].transpose(2, 0, 1))
            step = np.linalg.solve(lower @ lower.transpose(0, 2, 1), factor[size].T[:, :, None])
            return step[:, :, 0].T, lower.transpose(1, 2, 0)[corner]
        except np.linalg.LinAlgError:
            pass
    floor = diagonal * np.float32(1e-6)
    for index in range(size):
        column = factor[index:, index]
        if index:
            column -= np.einsum("qpn,pn->qn", factor[index:, :index], factor[index, :index])
        column /= np.sqrt(np.maximum(column[0], floor[index], out=column[0]))
    # The factor's extra last row has become the forward-solved right side.
    step = factor[size]
    for index in reversed(range(size)):
        step[index] /= factor[index, index]
        if index:
            step[:index] -= factor[index, :index] * step[index]
    return step, factor[corner]


def _last_variances(corner: np.ndarray) -> np.ndarray:
    """The inverse normal matrix's diagonal for the last parameters, from that corner of its factor."""
    inverse = np.zeros_like(corner)
    for index in range(len(corner)):
        inverse[index, index] = 1
        if index:
            inverse[index, :index] = -np.einsum("pn,pqn->qn", corner[index, :index], inverse[:index, :index])
        inverse[index] /= corner[index, index]
    return np.einsum("pqn,pqn->qn", inverse, inverse)
