"""The two promises, against what each release wrote: scripts keep working, and stored files open."""

import csv
import doctest
import inspect
import json
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from builders import RELEASES, labelled_trees, released

from fw_species import core

FUNCTIONS = [name for name in core.__all__ if inspect.isfunction(getattr(core, name))]


@pytest.fixture(params=RELEASES)
def release(request):
    return released(request.param)


def stored_features(release):
    with (release / "features.csv").open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([float(row[name] or "nan") for row in rows]) for name in rows[0] if core.describe(name)}


def test_released_calls_still_fit_at_their_paths_and_at_the_top(release):
    for place, parameters in json.loads((release / "interface.json").read_text())["core"].items():
        module, name = place.split(":")
        function = getattr(import_module(f"fw_species.core.{module}"), name)
        assert getattr(core, name) is function
        now = inspect.signature(function).parameters
        in_order = [key for key, by_keyword_only, _ in parameters if not by_keyword_only]
        assert list(now)[: len(in_order)] == in_order, place
        assert {key for key, *_ in parameters} <= set(now), place
        required = {key for key, value in now.items() if value.default is value.empty}
        assert required <= {key for key, _, has_default in parameters if not has_default}, place


def test_released_names_are_all_one_import_away():
    names = json.loads((released("0.3.0") / "interface.json").read_text())["names"]
    assert all(getattr(core, name).__name__ == name for name in names)


def test_every_released_model_opens_and_is_saved_whole(release, tmp_path):
    for path in release.glob("*.fwmodel"):
        model = core.load_model(path)
        core.save_model(model, tmp_path / "again.fwmodel")
        again = core.load_model(tmp_path / "again.fwmodel")
        trees = dict(zip(model.features, model.scaling.centre[:, None] + np.outer(model.scaling.spread, [-1, 0, 1])))
        first, second = (core.apply_model(one, trees).probabilities for one in (model, again))
        assert np.array_equal(first, second)
        assert (again.sizes and again.sizes.summary) == (model.sizes and model.sizes.summary)


def test_a_released_model_gives_a_released_table_its_species(release):
    species = core.apply_model(core.load_model(release / "simulated.fwmodel"), stored_features(release))
    assert species.names.tolist() == json.loads((release / "expected.json").read_text())["species"]


def test_a_released_cloud_gives_its_released_features(release):
    found, stored = core.compute_features(release / "segmented.laz").table.columns, stored_features(release)
    shared = [name for name in stored if name in found]
    assert len(shared) > 380
    agree = [np.isclose(found[name], stored[name], rtol=2e-3, atol=1e-4, equal_nan=True) for name in shared]
    assert np.mean(agree) > 0.999
    assert np.mean(agree, axis=1).min() > 0.95


@pytest.fixture(scope="module")
def workshop(simulated, tmp_path_factory):
    """The files and arrays that the examples take for granted."""
    folder = tmp_path_factory.mktemp("examples")
    core.simulate_forest(folder / "waves.las", core.ForestSettings(seed=3, size=25))
    core.map_species(folder / "waves.las", folder / "segmented.laz")
    shutil.copy(folder / "segmented.laz", folder / "echoes.laz")
    (folder / "trajectory.csv").write_text("time,x,y,z\n1,500000,5400000,900\n2,500050,5400000,900\n")
    features, species, _ = labelled_trees(60)
    settings = core.TrainingSettings(core.Classifier.NEAREST_CENTRE, folds=3)
    core.save_model(core.train_classifier(features, species, settings).model, folder / "forest.fwmodel")
    return folder


def example_trees():
    features, species, plots = labelled_trees(60)
    xy = np.random.default_rng(0).uniform(0, 100, (60, 2))
    trees = {"xy": xy, "height": np.full(60, 20.0), "crown_area": np.full(60, 12.0), "diameter": np.full(60, 0.3)}
    leaf_off = {"bcs_mean": np.array([0.02, 0.2]), "d50_ground": np.array([0.2, 0.8]), "ew_sd": np.array([0.3, 0.3])}
    return trees | {"features": features, "species": species, "plots": plots, "leaf_off_features": leaf_off}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_names_its_arguments_and_its_example_runs(name, workshop, monkeypatch):
    function = getattr(core, name)
    assert all(f"\n    {key}: " in inspect.getdoc(function) for key in inspect.signature(function).parameters)
    monkeypatch.chdir(workshop)
    names = {key: getattr(core, key) for key in core.__all__} | {"Path": Path, "np": np} | example_trees()
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(function), names, name, None, None)
    assert example.examples
    assert not doctest.DocTestRunner().run(example).failed
