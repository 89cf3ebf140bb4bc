"""Cover and plant area from the light that each layer stopped."""

import numpy as np
import pytest
from builders import EAST, NORTH, real, write_cloud

from fw_species.core import canopy_structure, read_waveforms
from fw_species.core.survey.tiling import tiles
from fw_species.core.terrain.light import reflectance_ratio

SIDE, GROUND_RATIO = 40, 1.6
# The heights of two thin layers, and the plant area of each.
LAYERS = {20.5: 2.0, 3.5: 1.0}


def write_layers(path, angle=0, layers=LAYERS, with_energy=True):
    """Each pulse has an echo in each layer, whose density varies from pulse to pulse."""
    random = np.random.default_rng(0)
    foot = np.mgrid[-15 : SIDE + 15 : 0.4, 0:SIDE:0.4].reshape(2, -1).T + 0.2
    remaining, energies = np.ones(len(foot)), []
    for plant_area in layers.values():
        passed = remaining * np.exp(-0.5 * plant_area * random.gamma(2, 0.5, len(foot)) / np.cos(np.radians(angle)))
        energies.append(remaining - passed)
        remaining = passed
    energy = 500 * np.column_stack([*energies, GROUND_RATIO * remaining]).ravel()
    count = len(layers) + 1
    height = np.tile([*layers, 0], len(foot))
    xy = np.repeat(foot, count, axis=0) + height[:, None] * [np.tan(np.radians(angle)), 0]
    extra = {"echo_energy": energy, "echo_amplitude": energy / 4.8, "echo_width": np.full(len(energy), 4.5)}
    attributes = {
        "gps_time": 1000 + np.repeat(np.arange(len(foot)), count) * 1e-5,
        "return_number": np.tile(np.arange(count) + 1, len(foot)),
        "number_of_returns": np.full(len(height), count),
        "classification": np.where(height == 0, 2, 1),
    }
    xyz = np.c_[xy + np.array([EAST, NORTH]), height + 300]
    return write_cloud(path, xyz, extra=extra if with_energy else None, **attributes)


def values_in(rasters, west=0, south=0, east=SIDE, north=SIDE, corner=(EAST, NORTH)):
    """In the order of their places."""
    places = np.concatenate([np.column_stack(tile.grid.centres()) for tile in rasters]) - corner
    values = np.concatenate([tile.values.reshape(tile.grid.size, -1) for tile in rasters]).squeeze()
    is_inside = ((places > [west, south]) & (places < [east, north])).all(axis=1)
    return values[is_inside][np.lexsort(places[is_inside].T)]


@pytest.mark.parametrize("angle", [0, 30])
def test_a_lower_layer_is_judged_by_the_light_that_was_left(tmp_path, angle):
    structure = canopy_structure(write_layers(tmp_path / "a.las", angle))
    assert structure.by_energy and structure.ground_ratio == pytest.approx(GROUND_RATIO, rel=0.05)
    profile = values_in(structure.profile).mean(axis=0)
    assert profile[20] == pytest.approx(2, rel=0.1) and profile[3] == pytest.approx(1, rel=0.2)
    assert np.delete(profile, [3, 20]).max() == 0
    assert values_in(structure.plant_area).mean() == pytest.approx(profile.sum(), rel=1e-4)
    assert values_in(structure.understorey).mean() == pytest.approx(profile[3] / 4.5, rel=1e-4)
    # The mean of exp(-t) over this gamma distribution, in each layer.
    assert values_in(structure.cover).mean() == pytest.approx(1 - 1.5**-2 * 1.25**-2, abs=0.03)


def test_a_layer_without_light_has_no_data(tmp_path, monitor):
    x, y = np.mgrid[0:SIDE:0.4, 0:SIDE:0.4].reshape(2, -1) + 0.2
    is_roof = (np.abs(x - 20) < 10) & (np.abs(y - 20) < 10)
    xyz = np.c_[x + EAST, y + NORTH, 300 + 15.5 * is_roof]
    structure = canopy_structure(write_cloud(tmp_path / "a.las", xyz, classification=2 - is_roof), monitor=monitor)
    assert np.isnan(values_in(structure.understorey, 10, 10, 30, 30)).all()
    assert np.isnan(values_in(structure.profile, 10, 10, 30, 30)[:, :15]).all()
    assert (values_in(structure.cover, 10, 10, 30, 30) > 0.99).all()
    assert (values_in(structure.understorey, east=10) == 0).all()
    assert {"first_returns_only", "cells_without_light"} <= set(monitor.codes)


def test_an_ordinary_cloud_is_judged_by_its_returns(tmp_path, monitor):
    structure = canopy_structure(write_layers(tmp_path / "a.las", with_energy=False), monitor=monitor)
    assert not structure.by_energy and "equal parts" in monitor.log
    assert values_in(structure.cover) == pytest.approx(2 / 3, abs=0.001)


def test_the_ratio_is_unknown_without_pulses_that_reach_the_ground():
    assert np.isnan(reflectance_ratio(np.zeros(1000), np.ones(1000)))


def test_tiles_do_not_show(simulated, monkeypatch):
    whole = canopy_structure(simulated[1], 7)
    monkeypatch.setattr(tiles, "_SIDES", (1,))
    tiled = canopy_structure(simulated[1], 7)
    assert len(tiled.cover) > len(whole.cover)
    for name in ("cover", "plant_area", "understorey"):
        first, second = (values_in(getattr(one, name), 0, 0, 56, 56, (500_000, 5_400_000)) for one in (whole, tiled))
        assert second == pytest.approx(first, abs=0.03, nan_ok=True)


def test_the_riegl_meadow_is_open_and_its_forest_is_not():
    structure = canopy_structure(real("waveforms/derived/riegl_example4_unpacked.pls"))
    corner = (594_155, 5_288_800)
    assert values_in(structure.cover, 0, 5, 15, 25, corner).max() < 0.05
    forest = values_in(structure.cover, 0, 55, 70, 70, corner)
    assert np.quantile(forest, 0.1) > 0.25 and forest.max() < 0.95


def test_waveforms_are_read_in_pieces_with_their_places_and_fits(simulated):
    pieces = list(read_waveforms(simulated[0], samples_at_once=2_000_000))
    assert len(pieces) > 2 and sum(map(len, pieces)) == simulated[2].pulses
    piece = pieces[1]
    row = int(np.argmax(piece.returning.counts.max(axis=1) == 100))
    counts = piece.returning.counts[row]
    assert np.abs(counts - piece.fitted(row)).max() < 0.1 * counts.max()
    echoes = piece.echoes.xyz[piece.echoes.pulse == piece.returning.pulse[row]]
    assert np.linalg.norm(echoes - piece.positions()[row, counts.argmax()], axis=1).min() < 0.2
