import numpy as np
import pytest
from builders import EAST, NORTH, labelled_trees, real, write_cloud, write_trees

from fw_species.core import FeatureGroup, FeatureSettings, Images, TrainingSettings, apply_model, compute_features
from fw_species.core.errors import FileError, FwSpeciesError
from fw_species.core.survey.segment import segment_crowns
from fw_species.core.training.train import train_classifier

CANOPY = FeatureSettings(groups=(FeatureGroup.CANOPY,))


def cone(x=0.0, count=2000):
    """A surface that falls two metres for each metre from its top at 20 m."""
    radius, angle = 3 * np.sqrt(np.linspace(0, 1, count)), np.arange(count) * 2.4
    return np.c_[x + radius * np.cos(angle), radius * np.sin(angle), 20 - 2 * radius]


def measured(tmp_path, xyz, tree=1, settings=CANOPY, images=(), **attributes):
    attributes = {"return_number": 1, "number_of_returns": 1} | attributes
    source = write_trees(tmp_path / "a.las", xyz, tree, **attributes)
    return compute_features(source, settings, images=images).table.columns


def test_local_intensity_is_free_of_each_strips_gain_and_of_distant_stands(tmp_path):
    tree, strip = np.repeat([1, 2, 3], 2000), np.arange(6000) % 2
    intensity = np.array([0, 50, 150, 900])[tree] * np.where(strip, 4, 1)
    got = measured(tmp_path, np.r_[cone(), cone(8), cone(60)], tree, intensity=intensity, point_source_id=strip)
    assert got["local_first_4"] == pytest.approx([0.5, 1.5, 1], rel=0.02)


def test_profile_of_a_cone(tmp_path):
    got = measured(tmp_path, cone())
    assert [got[name][0] for name in ("cone_slope", "cone_tip", "cone_fit")] == pytest.approx([2, 0, 1], abs=0.01)
    assert np.expm1(got["profile_middle_r200"][0]) == pytest.approx(2 * np.hypot(1.5, 2) / np.sqrt(2), rel=0.01)


@pytest.mark.parametrize("has_time", [True, False])
def test_gaps_between_echoes_need_the_time_of_their_pulse(tmp_path, has_time):
    first, order = cone(), np.random.default_rng(0).permutation(4000)
    pulses = {"return_number": np.repeat([1, 2], 2000), "intensity": np.repeat([75, 25], 2000)}
    pulses["gps_time"] = np.tile(np.arange(2000) * 1e-5, 2) * has_time
    xyz = np.r_[first, first - [0, 0, 2.5]][order]
    got = measured(tmp_path, xyz, number_of_returns=2, **{name: values[order] for name, values in pulses.items()})
    gaps = [np.expm1(got["gap_p50_4"][0]), got["gap_short_4"][0], got["gap_second_4"][0]]
    assert gaps == pytest.approx([2.5, 1, 0.25] if has_time else [np.nan] * 3, nan_ok=True)
    assert got["column_later_r1"][0] == pytest.approx(1 / 3)


def test_the_column_under_a_top_counts_the_ground_too(tmp_path):
    crown = cone()
    ground = crown[::3] * [1, 1, 0]
    got = measured(tmp_path, np.r_[crown, ground], np.r_[np.ones(2000), np.zeros(len(ground))])
    assert got["column_floor_r2"][0] == pytest.approx(0.25, abs=0.01)


def test_the_fitted_apex_lies_over_a_crown_whose_tip_was_missed(tmp_path):
    xy = np.random.default_rng(0).uniform(-3, 3, (3000, 2))
    xy = xy[np.hypot(*xy.T) > 1]
    settings = FeatureSettings(groups=(FeatureGroup.FURTHER,))
    got = measured(tmp_path, np.c_[xy, 25 - 0.5 * (xy**2).sum(axis=1)], settings=settings)
    found = [got[name][0] for name in ("apex_a", "apex_b", "apex_rise", "apex_offset")]
    assert found == pytest.approx([-0.5, -0.5, 0.5, 1], abs=0.02)


def test_deviation_ignores_riegls_mark_for_none(tmp_path):
    got = measured(tmp_path, cone(), Deviation=np.where(np.arange(2000) % 2, 65535, 9).astype(np.uint16))
    assert np.expm1([got["dev_top"][0], got["dev_p75"][0]]) == pytest.approx([9, 9])


@pytest.mark.slow
def test_deviation_of_a_real_delivery(tmp_path):
    segment_crowns(real("forest/other_sensors/ahn4_plot_8.laz"), tmp_path / "a.las")
    assert 5 < np.expm1(np.nanmedian(compute_features(tmp_path / "a.las", CANOPY).table.columns["dev_p50"])) < 40


@pytest.mark.parametrize("light", [0, 256])
def test_colour_is_of_the_sunlit_points_and_blank_colours_are_none(tmp_path, light):
    xyz, sunlit = cone(), np.arange(2000) % 3 > 0
    colours = {"red": (20, 5), "green": (60, 5), "blue": (20, 20), "nir": (180, 10)}
    extra = {"tree_id": np.ones(2000, np.uint32), "HeightAboveGround": np.float32(xyz[:, 2])}
    values = {name: light * np.where(sunlit, *pair) for name, pair in colours.items()}
    got = compute_features(write_cloud(tmp_path / "a.las", xyz + 1000, 8, extra=extra, **values), CANOPY).table.columns
    found = [got[name][0] for name in got if name in ("colour_green", "colour_ndvi")]
    assert found == pytest.approx([0.6, 0.8] if light else [])


def test_a_spectrum_is_of_the_sunlit_upper_crown_whatever_the_exposure(tmp_path):
    def sample(xy):
        x, y = (xy - [EAST, NORTH]).T
        rim = np.hypot(x - 10 * np.round(x / 10), y) > 2.01
        pixels = np.where(rim[:, None], [900, 0, 0], np.where(y[:, None] > 0, [10, 40, 10], [1, 1, 7]))
        return np.where(x[:, None] > 15, np.nan, pixels * np.where(x[:, None] > 5, 3.0, 1))

    xyz, tree = np.r_[cone(), cone(10), cone(20)], np.repeat([1, 2, 3], 2000)
    got = measured(tmp_path, xyz, tree, images=[Images("a.tif", 3, sample)])
    assert got["image_2of3"] == pytest.approx([2, 2, np.nan], nan_ok=True)
    with pytest.raises(FileError, match=r"a\.tif shows none of the trees"):
        measured(tmp_path, cone(20), images=[Images("a.tif", 3, sample)])


def test_a_source_that_knows_is_not_drowned_and_one_that_does_not_is_dropped():
    features, species, plots = labelled_trees(240)
    rng, label = np.random.default_rng(1), np.unique(species, return_inverse=True)[1]
    # The bands vary together far more than the species differ.
    bands = rng.normal(0, 10, 240) + rng.normal(0, 0.3, (20, 240)) + (np.arange(20)[:, None] % 3 == label)
    features |= {f"image_{band}of20": values for band, values in enumerate(bands, 1)}
    features |= {f"image_{band}of3": rng.normal(size=240) for band in (1, 2, 3)}
    training = train_classifier(features, species, TrainingSettings(folds=3), plots=plots)
    model = training.model
    assert training.accuracy.overall[0] > 0.97 and "image_1of3" not in model.features
    with pytest.raises(FwSpeciesError, match=r"images with 20 bands, and .* images with 3; give IMAGES"):
        apply_model(model, {name: values for name, values in features.items() if not name.endswith("of20")})
    spectral = next(one for one in model.blend.members if type(one).__name__ == "Spectral")
    assert not spectral.log_likelihood(np.zeros((1, len(model.features)))).any() and spectral.offsets.any()
