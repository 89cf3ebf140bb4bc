"""Finds a camera from control points, without a first guess.

Triples of points give candidate poses in closed form. The best are refined by weighted least squares on all points.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from .camera import Camera, Lens

FEWEST_FOR_ANGLES, FEWEST_FOR_POSE, FEWEST_FOR_FOCAL = 2, 4, 6

# How well a control point is usually known: on the map in metres, and on the photo as a share of its diagonal.
# Only their ratio sets the weights. It keeps a point near the camera from outweighing the far ones.
_MAP_ERROR, _PHOTO_ERROR = 0.1, 0.001
# A blunder misses by this many of those errors, and by more than the other points' scatter makes likely.
_BLUNDER_ERRORS, _BLUNDER_CHANCE = 6.0, 0.01
# As shares of the photo's diagonal: from a very wide angle to a long lens.
_FOCALS_TO_TRY = (0.35, 0.55, 0.8, 1.2, 2.0, 4.0)
_TRIPLES, _STARTS, _SUSPECTS = 20, 4, 3


@dataclass(frozen=True)
class Resection:
    """`misses` are projected less measured pixels, for blunders too, which `used` leaves out.

    The standard errors are those of the position in metres and of the focal length as a share; 0 for what was held.
    """

    camera: Camera
    misses: np.ndarray
    used: np.ndarray
    position_error: float
    focal_error: float
    squares: float
    """The weighted sum of squared misses, in usual errors."""
    freedom: int

    @property
    def rms(self) -> float:
        return float(np.sqrt((self.misses[self.used] ** 2).sum(axis=1).mean()))

    @property
    def misfit(self) -> float:
        """About 1 if the points are as good as control points usually are."""
        return float(np.sqrt(self.squares / self.freedom))


def resect(xyz: np.ndarray, pixels: np.ndarray, lens: Lens, find_focal: bool) -> Resection | None:
    """None if no camera has the points in front of it. A blunder is left out while a spare point remains."""
    used = np.ones(len(xyz), bool)
    starts = _candidates(xyz, pixels, lens, find_focal)
    if not starts:
        return None
    best = _best_fit(starts, xyz, pixels, used, find_focal)
    fewest = max(FEWEST_FOR_FOCAL if find_focal else FEWEST_FOR_POSE + 1, 0.7 * len(xyz))
    while best.used.sum() - 1 >= fewest and best.squares > _BLUNDER_ERRORS**2:
        cameras = [*starts, best.camera]
        worst = (np.argsort(-_errors_missed(camera, xyz, pixels) * best.used) for camera in (starts[0], best.camera))
        suspects = {int(row) for order in worst for row in order[:_SUSPECTS]}
        trials = (best.used & (np.arange(len(xyz)) != row) for row in sorted(suspects))
        without = min((_best_fit(cameras, xyz, pixels, kept, find_focal) for kept in trials), key=_squares)
        # The F test with two degrees of freedom has this closed form. Two blunders mask each other in it.
        chance = (without.squares / best.squares) ** (without.freedom / 2) * best.used.sum()
        missed = _errors_missed(without.camera, xyz, pixels)
        far_out = missed[best.used & ~without.used].max() > 2 * _BLUNDER_ERRORS * max(np.median(missed), 1)
        if best.squares - without.squares < _BLUNDER_ERRORS**2 or not (chance < _BLUNDER_CHANCE or far_out):
            break
        best = without
    return best


def aim(position: np.ndarray, xyz: np.ndarray, pixels: np.ndarray, lens: Lens) -> Resection:
    """Only the angles, for a camera whose position and lens are known."""
    sights = xyz - position
    rotation = _rotation_between(sights / np.linalg.norm(sights, axis=1, keepdims=True), lens.rough_rays(pixels))
    return _refined(Camera(position, rotation, lens), xyz, pixels, np.ones(len(xyz), bool), 3)


def _squares(fit: Resection) -> float:
    return fit.squares


def _best_fit(
    starts: list[Camera], xyz: np.ndarray, pixels: np.ndarray, used: np.ndarray, find_focal: bool
) -> Resection:
    fits = [_refined(start, xyz, pixels, used, 6 + find_focal) for start in starts]
    # Each fit has the weights of its own start, so pixels decide between them, and the winner's weights are renewed.
    return _refined(min(fits, key=lambda fit: fit.rms).camera, xyz, pixels, used, 6 + find_focal)


def _misses(camera: Camera, xyz: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    local = camera.local(xyz)
    # A point behind the camera misses by much, in a way that still leads the fit back.
    tangents = local[:, :2] / np.maximum(local[:, 2:], 0.1 * np.linalg.norm(local, axis=1, keepdims=True) + 1e-9)
    return camera.lens.pixels(tangents) - pixels + camera.lens.focal * (local[:, 2:] <= 0)


def _usual_errors(camera: Camera, xyz: np.ndarray) -> np.ndarray:
    distance = np.maximum(np.linalg.norm(xyz - camera.position, axis=1), 1)
    return np.hypot(_PHOTO_ERROR * np.hypot(*camera.lens.size), _MAP_ERROR * camera.lens.focal / distance)


def _errors_missed(camera: Camera, xyz: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return np.hypot(*_misses(camera, xyz, pixels).T) / _usual_errors(camera, xyz)


def _refined(start: Camera, xyz: np.ndarray, pixels: np.ndarray, used: np.ndarray, unknowns: int) -> Resection:
    """The unknowns are, in this order, three angles, the position and the logarithm of the focal length."""

    def moved(change: np.ndarray) -> Camera:
        change = np.r_[change, np.zeros(7 - unknowns)]
        lens = replace(start.lens, focal=start.lens.focal * np.exp(np.clip(change[6], -2, 2)))
        return Camera(start.position + change[3:6], Rotation.from_rotvec(change[:3]).as_matrix() @ start.rotation, lens)

    errors = _usual_errors(start, xyz[used])[:, None]
    # Positions in the millions leave no digits for the solver's own tiny steps.
    origin, start = start.position, replace(start, position=np.zeros(3))
    near = xyz[used] - origin
    fit = least_squares(
        lambda change: (_misses(moved(change), near, pixels[used]) / errors).ravel(),
        np.zeros(unknowns),
        x_scale="jac",
        max_nfev=40,
    )
    camera, freedom = moved(fit.x), len(fit.fun) - unknowns
    camera = replace(camera, position=camera.position + origin)
    _, strengths, directions = np.linalg.svd(fit.jac, full_matrices=False)
    variance = ((directions / np.maximum(strengths, 1e-12)[:, None]) ** 2).sum(axis=0) * 2 * fit.cost / freedom
    position_error, focal_error = float(np.sqrt(variance[3:6].sum())), float(np.sqrt(variance[6:].sum()))
    return Resection(camera, _misses(camera, xyz, pixels), used, position_error, focal_error, 2 * fit.cost, freedom)


def _candidates(xyz: np.ndarray, pixels: np.ndarray, lens: Lens, find_focal: bool) -> list[Camera]:
    """The poses that suit most points best, the best first."""
    rng = np.random.default_rng(0)
    few = len(xyz) <= 6
    triples = combinations(range(len(xyz)), 3) if few else (rng.choice(len(xyz), 3, False) for _ in range(_TRIPLES))
    lenses = [replace(lens, focal=share * np.hypot(*lens.size)) for share in _FOCALS_TO_TRY] if find_focal else [lens]
    cameras = [
        Camera(position, rotation, trial)
        for rows in map(list, triples)
        for trial in lenses
        for position, rotation in _poses_from_three(xyz[rows], trial.rough_rays(pixels[rows]))
    ]
    judged = max(FEWEST_FOR_POSE + find_focal, int(0.7 * len(xyz)))
    cameras.sort(key=lambda camera: np.sort(np.hypot(*_misses(camera, xyz, pixels).T))[:judged].sum())
    return cameras[:_STARTS]


def _poses_from_three(xyz: np.ndarray, rays: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The law of cosines for each pair, with distances s, u s and v s along the rays, leaves a quartic in v."""
    a, b, c = (np.sum((xyz[i] - xyz[j]) ** 2) for i, j in ((1, 2), (0, 2), (0, 1)))
    cos_a, cos_b, cos_c = rays[1] @ rays[2], rays[0] @ rays[2], rays[0] @ rays[1]
    if min(a, b, c) < 1e-6:
        return []
    # b / s², and u as above / below; all are polynomials in v.
    side = np.array([1, -2 * cos_b, 1])
    above, below = (a - c) / b * side + [1, 0, -1], np.array([2 * cos_c, -2 * cos_a])
    quartic = np.convolve(above, above) + np.convolve(np.convolve(below, below), [1, 0, 0] - c / b * side)
    quartic = quartic - 2 * cos_c * np.r_[np.convolve(above, below), 0]
    poses = []
    # Noise can turn two real roots into a complex pair, whose real part is still a good start.
    for v in np.unique(polynomial.polyroots(quartic).real):
        divisor, stretch = polynomial.polyval(v, below), polynomial.polyval(v, side)
        u = polynomial.polyval(v, above) / divisor if abs(divisor) > 1e-12 else 0
        if v > 0 and u > 0 and stretch > 1e-12:
            local = rays * np.sqrt(b / stretch) * np.array([[1], [u], [v]])
            rotation = _rotation_between(xyz - xyz.mean(axis=0), local - local.mean(axis=0))
            poses.append((xyz.mean(axis=0) - local.mean(axis=0) @ rotation, rotation))
    return poses


def _rotation_between(on_map: np.ndarray, in_camera: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(in_camera.T @ on_map)
    return left @ np.diag([1, 1, np.sign(np.linalg.det(left @ right))]) @ right
