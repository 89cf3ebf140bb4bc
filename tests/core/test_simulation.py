from dataclasses import replace

import laspy
import numpy as np
import pytest

from fw_species.core.errors import FwSpeciesError
from fw_species.core.formats.sources import open_waveforms
from fw_species.core.monitor import LOG_ONLY
from fw_species.core.simulation.settings import FlightSettings, ForestSettings
from fw_species.core.simulation.simulate import simulate_forest

SMALL = ForestSettings(size=30)


@pytest.fixture
def fly(tmp_path):
    def run(forest=SMALL, **flight):
        truth = simulate_forest(tmp_path / "waves.las", forest, FlightSettings(**flight))
        cloud = laspy.read(tmp_path / "waves.las")
        return truth, cloud, cloud.z - truth.ground_elevation(cloud.xyz[:, :2])

    return run


def test_a_seed_gives_the_same_bytes_and_the_same_forest_under_another_flight(fly, tmp_path):
    first = fly()[0].trees
    samples = (tmp_path / "waves.wdp").read_bytes()
    fly()
    assert (tmp_path / "waves.wdp").read_bytes() == samples
    assert np.array_equal(fly(wavelength=1064, flying_height=400)[0].trees.xyz, first.xyz)
    assert not np.isin(fly(replace(SMALL, seed=2))[0].trees.height, first.height).any()


def test_points_lie_on_the_ground_and_reach_the_true_tops(fly):
    truth, cloud, height = fly(replace(SMALL, slope=30))
    assert np.median(np.abs(height[height < 0.5])) < 0.05 and height.min() > -0.5
    tallest = truth.trees.height.argmax()
    near = np.linalg.norm(cloud.xyz[:, :2] - truth.trees.xyz[tallest, :2], axis=1) < 1
    assert height[near].max() == pytest.approx(truth.trees.height[tallest], abs=1.5)


def test_signal_falls_with_range_and_follows_reflectance(fly):
    truth, cloud, _ = fly(flying_height=500, second_height=1000, scan_angle=0)
    levels = [
        [np.mean(cloud.intensity[pad.contains(cloud.xyz) & (cloud.point_source_id == strip)]) for strip in (1, 2)]
        for pad in truth.reference_areas
    ]
    assert levels[0][0] / levels[0][1] == pytest.approx(4 * np.exp(2 * 0.0000978 * 500), rel=0.06)
    assert levels[1][1] / levels[0][1] == pytest.approx(0.45 / 0.2, rel=0.05)


def test_the_beam_loses_energy_in_the_crowns_and_less_without_leaves(fly):
    def ground_signal(**changes):
        _, cloud, height = fly(replace(SMALL, species=("beech",), **changes))
        return cloud.intensity[(height < 0.5) & (np.abs(cloud.xyz[:, :2] % 1000 - 22) < 6).all(axis=1)].sum()

    assert (
        ground_signal(trees_per_hectare=0, understorey_per_hectare=0)
        > 1.2 * ground_signal(leaf_on=False)
        > 3 * ground_signal()
    )


def test_dead_spruce_is_darker_than_living_at_1064_nm_and_brighter_at_1550(fly):
    def brightness(name, wavelength):
        _, cloud, height = fly(replace(SMALL, species=(name,)), wavelength=wavelength)
        return cloud.intensity[height > 10].mean()

    assert brightness("dead spruce", 1064) < brightness("spruce", 1064)
    assert brightness("dead spruce", 1550) > brightness("spruce", 1550)


def test_ringing_follows_the_ground_echo(fly, tmp_path):
    def bump(ringing):
        fly(replace(SMALL, trees_per_hectare=0, understorey_per_hectare=0), ringing=ringing)
        samples = open_waveforms(tmp_path / "waves.las").sample(10**6, LOG_ONLY).returning[0].samples - 3.0
        return np.mean(samples[np.arange(len(samples)), samples.argmax(axis=1) + 11]) / samples.max(axis=1).mean()

    assert bump(0) == pytest.approx(0, abs=0.002) and bump(0.05) == pytest.approx(0.05, abs=0.01)


def test_a_flight_into_the_trees_is_refused(fly, tmp_path):
    with pytest.raises(FwSpeciesError, match="fly higher"):
        fly(flying_height=30)
    assert not list(tmp_path.iterdir())


def test_the_samples_of_another_file_are_not_overwritten(fly, tmp_path):
    fly()
    with pytest.raises(FwSpeciesError, match="waveforms of another file"):
        simulate_forest(tmp_path / "waves.laz", SMALL)
