"""False echoes that fill the air are removed, or named as the cause of a map in doubt."""

import laspy
import numpy as np
import pytest
from builders import CHABLAIS, real, write_cloud
from stands import GROVE, grove, save, with_background, with_classes

from fw_species.core.survey.segment import segment_crowns
from fw_species.core.terrain.background import find_background


@pytest.fixture(scope="module")
def sound_heights(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    return np.sort(segment_crowns(save(folder / "in.las", grove()), folder / "out.las").trees.height)


def background_of(points):
    return find_background(points[:, :3], points[:, 3] == 18, points[:, 3] > 18)


@pytest.mark.parametrize("has_classes", [True, False])
@pytest.mark.parametrize(("per_m3", "ceiling"), [(0.0005, 120), (0.002, 120), (0.006, 120), (0.004, 45)])
def test_trees_keep_their_heights(tmp_path, monitor, sound_heights, per_m3, ceiling, has_classes):
    points = with_background(grove(), per_m3, ceiling=ceiling)
    source = save(tmp_path / "in.las", points if has_classes else with_classes(points, 1))
    result = segment_crowns(source, tmp_path / "out.las", monitor=monitor)
    tallest = np.sort(result.trees.height)[-len(GROVE) :]
    assert len(result.trees.height) <= len(GROVE) + 2
    assert tallest == pytest.approx(sound_heights, abs=1.0)
    assert tallest.mean() == pytest.approx(sound_heights.mean(), abs=0.15)
    assert "background_noise" in monitor.codes
    assert not result.notes.doubts


@pytest.mark.parametrize("has_classes", [True, False])
@pytest.mark.parametrize("per_m3", [0.03, 0.15])
def test_heavy_noise_is_the_first_doubt(tmp_path, per_m3, has_classes):
    points = with_background(grove(), per_m3)
    source = save(tmp_path / "in.las", points if has_classes else with_classes(points, 1))
    assert "noise just over the crowns" in segment_crowns(source, tmp_path / "out.las").notes.doubts[0]


@pytest.mark.parametrize("density", [0.7, 2, 11])
def test_a_sound_cloud_loses_no_point(density):
    found = background_of(grove(density=density))
    assert not found.is_noise.any()
    assert not found.is_heavy.any()


def test_noise_that_the_supplier_has_classified_is_not_sought_again():
    points = with_background(grove(), 0.05)
    assert background_of(points).is_heavy.any()
    points[points[:, 3] == 1, 3] = 18
    found = background_of(points)
    assert not found.is_noise.any()
    assert not found.is_heavy.any()


def test_artefacts_in_a_class_of_their_own_are_left_to_the_judgement_of_classes():
    points = with_background(grove(), 0.0005)
    assert background_of(points).is_noise.any()
    points[points[:, 3] == 1, 3] = 65
    assert not background_of(points).is_noise.any()


def test_a_real_forest_keeps_its_tallest_trees(tmp_path):
    sound = segment_crowns(real(CHABLAIS), tmp_path / "out.las").trees
    cloud = laspy.read(tmp_path / "out.las")
    random = np.random.default_rng(1)
    under = random.integers(len(cloud.points), size=2000)
    noise = cloud.xyz[under]
    noise[:, 2] += random.uniform(-30, 120, len(under)) - cloud.HeightAboveGround[under]
    classes = np.r_[np.where(cloud.classification == 2, 2, 1), np.ones(len(under))]
    source = write_cloud(tmp_path / "noisy.las", np.r_[cloud.xyz, noise], classification=classes)
    found = segment_crowns(source, tmp_path / "out.las").trees
    assert np.sort(found.height)[-20:] == pytest.approx(np.sort(sound.height)[-20:], abs=0.7)
    assert np.median(found.height) == pytest.approx(np.median(sound.height), abs=0.3)
