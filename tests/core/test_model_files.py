import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from fw_species.core import Crowns, estimate_sizes
from fw_species.core.crowns.tree_table import TreeTable
from fw_species.core.errors import FileError
from fw_species.core.model.applying import apply_model
from fw_species.core.model.model_file import FORMAT_VERSION, load_model, save_model
from fw_species.core.model.stored_names import STORED_CLASSES, stored_field_names

# Models of simulated trees as each format version wrote them. They must never be written again.
STORED = Path(__file__).with_name("stored_models")
EXPECTED = json.loads((STORED / "expected.json").read_text())
TREES = {name: np.array(values, float) for name, values in EXPECTED["trees"].items()}


def rewritten(folder, change):
    with zipfile.ZipFile(STORED / "v1_blend.fwmodel") as old, zipfile.ZipFile(folder / "a.fwmodel", "w") as new:
        index = json.loads(old.read("model.json"))
        change(index)
        for name in old.namelist():
            new.writestr(name, json.dumps(index) if name == "model.json" else old.read(name))
    return folder / "a.fwmodel"


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_stored_models_predict_what_they_did_and_survive_saving(name, tmp_path):
    save_model(load_model(STORED / name), tmp_path / name)
    for path in (STORED / name, tmp_path / name):
        found = apply_model(load_model(path), TREES)
        assert np.c_[found.probabilities, found.novelty] == pytest.approx(np.array(EXPECTED["models"][name]), abs=1e-6)


def test_a_stored_model_keeps_its_images_flight_groups_and_sizes(monitor):
    stored = json.loads((STORED / "v2_images_and_sizes.json").read_text())
    trees, crowns, found = ({name: np.array(own) for name, own in part.items()} for part in stored.values())
    model = load_model(STORED / "v2_images_and_sizes.fwmodel")
    assert apply_model(model, trees, monitor).probabilities == pytest.approx(found.pop("probabilities"), abs=1e-6)
    assert "gain_corrected" in monitor.codes and dict(model.groups)["FASY"] == "beech"
    sizes = estimate_sizes(Crowns(*crowns.values()), model=model.sizes)
    assert all(getattr(sizes, name) == pytest.approx(values, rel=1e-4) for name, values in found.items())


def test_a_model_says_how_its_trees_were_made_and_the_first_format_had_one_way():
    assert load_model(STORED / "v2_blend.fwmodel").crown_rule == "centres CROWN_SCALE=1.5"
    assert load_model(STORED / "v1_blend.fwmodel").crown_rule == "refined_canopy_model"


def test_the_current_format_has_a_stored_model_of_every_kind_of_predictor():
    models = map(load_model, STORED.glob(f"v{FORMAT_VERSION}_*.fwmodel"))
    kinds = {type(member).__name__ for model in models for member in model.blend.members}
    assert kinds == {"Linear", "Gaussians", "Neighbours", "Kernel", "Forest", "Spectral", "NeighbourhoodPredictor"}


def test_predicting_needs_no_scikit_learn():
    script = f"""
import sys
sys.modules["sklearn"] = None
from fw_species.core.species.model_file import load_model
print(load_model({str(STORED / "v1_forest.fwmodel")!r}).classes[0])
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd="/").stdout == "beech\n"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda index: index.update(format_version=FORMAT_VERSION + 1), "newer than this plugin's; update"),
        (lambda index: index.update(format="other"), "not an FW Species model"),
        (lambda index: index.pop("format_version"), "damaged"),
        (lambda index: index["model"]["classes"].pop(), "damaged"),
        (lambda index: index["model"]["features"].pop(), "damaged"),
        (lambda index: index["model"]["blend"]["members"].pop(), "damaged"),
        (lambda index: index["model"]["blend"].update(kind="Popen"), "damaged"),
    ],
)
def test_a_newer_or_contradictory_model_is_refused(tmp_path, change, cause):
    with pytest.raises(FileError, match=f"a.fwmodel .*{cause}"):
        load_model(rewritten(tmp_path, change))


def test_damaged_bytes_are_refused_or_change_nothing(tmp_path):
    whole, rng, path = (STORED / "v1_blend.fwmodel").read_bytes(), np.random.default_rng(0), tmp_path / "a"
    refused = 0
    for place in [0, 1, *rng.integers(0, len(whole), 60)]:
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]):
            path.write_bytes(damaged)
            try:
                found = apply_model(load_model(path), TREES).probabilities
            except FileError:
                refused += 1
            else:
                assert found == pytest.approx(np.array(EXPECTED["models"]["v1_blend.fwmodel"])[:, :3], abs=1e-6)
    assert refused > 100


def names_in(value):
    """Each stored class with its fields."""
    if isinstance(value, list):
        return set().union(*map(names_in, value))
    if not isinstance(value, dict) or "kind" not in value:
        return set()
    return {(value["kind"], frozenset(value) - {"kind"})} | names_in(list(value.values()))


def test_every_class_is_stored_under_the_names_of_the_current_format():
    stored = set()
    for path in STORED.glob(f"v{FORMAT_VERSION}_*.fwmodel"):
        with zipfile.ZipFile(path) as archive:
            stored |= names_in(json.loads(archive.read("model.json"))["model"])
    latest = {kind: frozenset(stored_field_names(kind).values()) for kind in STORED_CLASSES}
    assert set(latest.items()) <= stored


def test_a_stored_model_keeps_its_neighbourhoods_its_season_and_its_stock():
    stored = json.loads((STORED / "v3_neighbourhoods_and_stock.json").read_text())
    features, crowns, found = ({name: np.array(own) for name, own in part.items()} for part in stored.values())
    model = load_model(STORED / "v3_neighbourhoods_and_stock.fwmodel")
    species = apply_model(model, features, xy=crowns["top"])
    assert species.probabilities == pytest.approx(found.pop("probabilities"), abs=1e-5) and model.known_season
    columns = estimate_sizes(species.added_to(TreeTable(**crowns)), model=model.sizes).columns
    assert all(columns[name] == pytest.approx(values, rel=1e-3, abs=2e-3) for name, values in found.items())
