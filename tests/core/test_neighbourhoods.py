"""Whole stands, rare species, other seasons and gaps in images, on trees whose species are known."""

from functools import cache

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from fw_species.core import Images, Knowledge, apply_model, load_model, save_model, train_from_knowledge
from fw_species.core.features.image_shift import PATCH, patch_fit, pooled_shifts
from fw_species.core.species.estimates import share_keeping_factors

NAMES = np.array(["beech", "fir", "spruce"])
SHAPE = [f"profile_middle_r{edge}" for edge in (50, 100, 150, 200, 300)] + ["cone_slope"]
BRIGHTNESS = [f"int_p{percent}" for percent in (5, 25, 50, 75, 95)] + ["int_mean"]
IMAGE = [f"image_{band}of4" for band in range(1, 5)]
MEANS = np.random.default_rng(1).normal(size=(3, 16))


def forest(seed, stands=16, offset=1.3, signal=0.7, names=SHAPE + BRIGHTNESS, purity=0.4):
    """Stands of 64 trees lie 300 m apart. Each has a leading species, and an offset in all its features."""
    random = np.random.default_rng(seed)
    stand = np.repeat(np.arange(stands), 64)
    xy = np.tile(np.argwhere(np.ones((8, 8))) * 4.0, (stands, 1)) + random.uniform(0, 2, (len(stand), 2))
    xy[:, 0] += 300 * stand
    label = np.where(random.random(len(stand)) < purity, stand % 3, random.integers(3, size=len(stand)))
    values = signal * MEANS[label, : len(names)] + random.normal(size=(len(stand), len(names)))
    values += offset * random.normal(size=(stands, len(names)))[stand]
    return dict(zip(names, values.T)), NAMES[label], stand, xy


def trained(features, species, stand, xy):
    return train_from_knowledge(features, Knowledge(species, stand.astype(str)), xy=xy)


@cache
def stand_model():
    return trained(*forest(0, stands=24)).model


def test_trees_are_classified_better_with_their_neighbours_and_a_lone_one_is_still_found():
    features, species, stand, xy = forest(5, stands=30)
    together = apply_model(stand_model(), features, xy=xy).names == species
    alone = apply_model(stand_model(), features)
    assert together.mean() > (alone.names == species).mean() + 0.05
    assert "neighbours_unknown" in [finding.code for finding in alone.findings]
    # Smoothing over neighbours would find none of these.
    assert together[species != NAMES[stand % 3]].mean() > 0.25


def test_neither_the_order_of_the_trees_nor_distant_ones_matter(tmp_path):
    features, _, stand, xy = forest(6)
    save_model(stand_model(), tmp_path / "a.fwmodel")
    whole = apply_model(stand_model(), features, xy=xy, is_training_survey=True).probabilities
    rows = np.random.default_rng(0).permutation(np.flatnonzero(stand < 5))
    some = {name: values[rows] for name, values in features.items()}
    part = apply_model(load_model(tmp_path / "a.fwmodel"), some, xy=xy[rows], is_training_survey=True)
    assert part.probabilities == pytest.approx(whole[rows], abs=1e-4)


def test_shuffled_labels_give_chance():
    features, species, stand, xy = forest(2)
    training = trained(features, np.random.default_rng(0).permutation(species), stand, xy)
    assert abs(training.accuracy.kappa[0]) < 0.1 and not training.supported


def test_a_rare_species_keeps_its_share_if_the_user_wants_that():
    probabilities = np.random.default_rng(0).dirichlet([8, 5, 1.5], 4000)
    assert np.mean(probabilities.argmax(axis=1) == 2) < 0.02
    chosen = (probabilities * share_keeping_factors(probabilities)).argmax(axis=1)
    assert np.bincount(chosen) == pytest.approx(probabilities.sum(axis=0), abs=5)
    assert probabilities[chosen == 2, 2].mean() > 2 * probabilities[:, 2].mean()


def test_a_block_from_another_season_is_named_and_marked_and_its_control_is_not():
    mixed = {"offset": 0.1, "signal": 1.3, "purity": 0.0}
    model = trained(*forest(0, **mixed)).model
    features, _, stand, xy = forest(3, stands=8, **mixed)
    # Two blocks of 256 trees each.
    xy[:, 0] += 40 * stand - 300 * stand + 1000 * (stand >= 4)
    assert apply_model(model, features, xy=xy).supported
    is_winter = stand >= 4
    for name in BRIGHTNESS:
        features[name][is_winter] = np.roll(features[name][is_winter], 7)
    found = apply_model(model, features, xy=xy)
    assert "block_differs" in [finding.code for finding in found.findings if finding.is_grave]
    assert found.unusual[is_winter].all() and found.unusual[~is_winter].mean() < 0.1


def test_trees_without_images_go_by_lidar_and_a_hazy_day_is_mended():
    options = {"offset": 0.1, "signal": 1.0, "purity": 0.0, "names": SHAPE + IMAGE}
    model = trained(*forest(0, **options)).model
    features, species, stand, xy = forest(4, stands=8, **options)
    is_changed = stand >= 6

    def with_images(change):
        changed = {name: np.where(is_changed, features[name] + change, features[name]) for name in IMAGE}
        return apply_model(model, features | changed, xy=xy)

    clean, missing, hazy = (with_images(change) for change in (0, np.nan, 3.0))
    right = [np.mean((one.names == species)[is_changed]) for one in (clean, missing, hazy)]
    assert (missing.names != "").all() and right[1] > 0.7 and right[0] > right[2] > right[1]
    assert "image_offset" in [finding.code for finding in hazy.findings]
    assert "image_offset" not in [finding.code for finding in clean.findings]


@pytest.mark.parametrize("shift", [(0, 0), (3, 0), (-2, 4)])
def test_the_shift_of_an_image_is_found(shift):
    random = np.random.default_rng(0)
    is_crown = gaussian_filter(random.normal(size=(80, 80)), 1.5) > 0
    picture = np.roll(is_crown, shift, axis=(0, 1))[..., None] * [1, 2, 0.5] + random.normal(0, 0.5, (80, 80, 3))
    images = Images("photo.tif", 3, lambda xy: picture[tuple(xy.astype(np.int64).T)])
    explained, cells = patch_fit(images, np.array([20.0, 20.0]), np.argwhere(is_crown) + 0.5)
    found = pooled_shifts(np.full((1, 2), 20 + PATCH / 2), explained[None], np.array([cells]))
    assert found.at(np.zeros((1, 2))).tolist() == [list(shift)]


def test_small_images_that_show_nothing_of_the_canopy_are_not_shifted():
    random, fits = np.random.default_rng(0), []
    for _ in range(20):
        is_crown = gaussian_filter(random.normal(size=(26, 26)), 1.5) > 0
        picture = np.full((80, 80, 3), np.nan)
        picture[27:53, 27:53] = gaussian_filter(random.normal(size=(26, 26, 3)), (2, 2, 0))
        images = Images("photo.tif", 3, lambda xy, picture=picture: picture[tuple(xy.astype(np.int64).T)])
        fits.append(patch_fit(images, np.array([20.0, 20.0]), np.argwhere(is_crown) + 27.5))
    explained, cells = map(np.array, zip(*fits))
    assert not pooled_shifts(np.arange(40.0).reshape(20, 2) * 500, explained, cells).shifts.any()
