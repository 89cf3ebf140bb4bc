"""A warning travels from the step that found it to every later result."""

import ast
import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from builders import cone_forest, labelled_trees, write_cloud

import fw_species.core
from fw_species.core import (
    Classifier,
    Finding,
    Notes,
    Severity,
    Species,
    TrainingSettings,
    TreeTable,
    apply_model,
    compute_features,
    load_model,
    normalize_heights,
    save_model,
    segment_crowns,
    train_classifier,
)
from fw_species.core.crowns.settings import SegmentationMethod, SegmentationSettings
from fw_species.core.stored_findings import GRAVE_FINDINGS, SIZES, SPECIES, TREES, as_codes, from_codes
from fw_species.core.terrain.heights import TerrainModel

CORE = Path(fw_species.core.__file__).resolve().parent
GRAVE = Finding("roofs", Severity.GRAVE, "Many crowns are flat.", "Delete them.")
MILD = Finding("small_sample", Severity.WARNING, "There are few trees.")


def calls(*names):
    for path in [*CORE.rglob("*.py"), *(CORE.parent / "algorithms").rglob("*.py")]:
        if path.name not in ("monitor.py", "notes.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in names:
                    yield path.name, node, next((word.value for word in node.keywords if word.arg == "code"), None)


def test_every_warning_has_a_code_and_none_bypasses_the_notes():
    warnings = list(calls("warn", "warn_if", "doubt", "doubt_if"))
    assert len(warnings) > 150
    assert [(name, ast.unparse(call.func)) for name, call, code in warnings if code is None] == [
        ("run.py", "self._log.warn")
    ]


def test_every_grave_code_can_be_read_back_from_a_layer():
    codes = {code.value for _, _, code in calls("doubt", "doubt_if")}
    plausibility = ast.parse((CORE / "crowns" / "plausibility.py").read_text("utf-8"))
    for node in ast.walk(plausibility):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("_about", "Finding"):
            codes |= {node.args[0].value} if isinstance(node.args[0], ast.Constant) else set()
    assert codes == set(GRAVE_FINDINGS) - {"web_mercator", "distorted_projection", "species_doubted"}


def test_a_line_of_codes_keeps_the_grave_findings_and_their_steps():
    line = as_codes([replace(GRAVE, step=TREES), MILD, Finding("of_a_later_release", "grave", "Bad.", step=SIZES)])
    assert line == "trees:roofs sizes:of_a_later_release"
    found = from_codes([line, "looks dry: check again", line])
    assert [(one.step, one.code, one.is_grave) for one in found] == [
        (TREES, "roofs", True),
        (SIZES, "of_a_later_release", True),
    ]


def test_included_notes_keep_their_doubts(monitor):
    earlier, later = Notes(monitor), Notes(monitor)
    earlier.add(GRAVE)
    later.include(earlier)
    assert later.doubts == [str(GRAVE)] and monitor.codes == ["roofs"]


def test_a_step_that_is_run_again_replaces_only_its_own_findings():
    trees = TreeTable(np.zeros((1, 2)), np.ones(1)).with_findings(TREES, [MILD]).with_findings(SPECIES, [GRAVE])
    assert trees.with_findings(SIZES, trees.findings).findings == trees.findings and not trees.supported
    again = trees.with_findings(SPECIES, trees.findings_except(SPECIES))
    assert again.supported and [one.code for one in again.findings] == ["small_sample"]


def test_species_are_supported_by_their_findings_or_as_a_script_says(monitor):
    species = Species(("fir", "oak"), np.eye(2), True, Notes(monitor))
    assert not replace(species, supported=False).supported and species.supported
    species.notes.add(GRAVE)
    assert not species.supported and not replace(species, supported=True).supported


@pytest.fixture(scope="module")
def guessing_model():
    features, species, plots = labelled_trees(45)
    shuffled = np.random.default_rng(1).permutation(species)
    return train_classifier(features, shuffled, TrainingSettings(Classifier.NEAREST_CENTRE), plots=plots).model


def test_a_model_keeps_all_its_findings_and_passes_them_on(guessing_model, tmp_path, monitor):
    save_model(guessing_model, tmp_path / "a.fwmodel")
    model = load_model(tmp_path / "a.fwmodel")
    assert model.findings == guessing_model.findings
    assert {one.code: one.is_grave for one in model.findings}.items() >= {
        "small_sample": False,
        "no_better_than_guessing": True,
    }.items()
    assert not apply_model(model, labelled_trees(45)[0], monitor).supported
    assert monitor.grave_codes == ["no_better_than_guessing"]


def test_the_doubts_of_the_second_format_become_grave_findings(tmp_path):
    stored = Path(__file__).with_name("stored_models") / "v2_blend.fwmodel"
    doubts = ["The plots are too alike to learn from: all are the same.", "The model is not clearly better."]
    with zipfile.ZipFile(stored) as old, zipfile.ZipFile(tmp_path / "a.fwmodel", "w") as new:
        index = json.loads(old.read("model.json"))
        index["model"]["doubts"] = doubts
        for name in old.namelist():
            new.writestr(name, json.dumps(index) if name == "model.json" else old.read(name))
    model = load_model(tmp_path / "a.fwmodel")
    assert [one.code for one in model.findings] == ["plots_too_alike", "no_better_than_guessing"]
    assert model.doubts == tuple(doubts) and not model.supported and load_model(stored).supported


@pytest.fixture
def cloud(tmp_path):
    xyz, ground = cone_forest([(8, 8, 22), (20, 20, 12)], size=28)
    return write_cloud(tmp_path / "plot.las", xyz, classification=2 * ground)


def test_a_cloud_passes_the_findings_of_its_trees_on_until_it_is_segmented_again(cloud, tmp_path):
    too_fine = SegmentationSettings(SegmentationMethod.CANOPY_MODEL, cell_size=0.1)
    assert not segment_crowns(cloud, tmp_path / "a.las", too_fine).supported
    assert "trees:fine_cells" in as_codes(compute_features(tmp_path / "a.las").findings)
    normalize_heights(tmp_path / "a.las", tmp_path / "normalised.las")
    assert not compute_features(tmp_path / "normalised.las").supported
    assert segment_crowns(tmp_path / "a.las", tmp_path / "b.las").supported
    assert compute_features(tmp_path / "b.las").supported


def test_heights_that_are_reused_keep_their_findings(cloud, tmp_path):
    too_low = TerrainModel(Path("dtm.tif"), lambda grid: np.full(grid.shape, 90.0))
    assert not normalize_heights(cloud, tmp_path / "a.las", terrain_model=too_low).supported
    assert "terrain_model_offset" in as_codes(segment_crowns(tmp_path / "a.las", tmp_path / "b.las").findings)
    assert not compute_features(tmp_path / "b.las").supported
