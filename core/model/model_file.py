"""Model files: a zip of `model.json` and the plain arrays that it names. Nothing in one is ever run."""

from __future__ import annotations

import io
import json
import zipfile
from dataclasses import is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..crowns.crown_rule import FIRST_RULE
from ..errors import FileError
from ..files import read_start, staged
from ..findings import Finding
from ..species.neighbourhoods import neighbour_weights
from ..species.predictors import Neighbours
from .model import Model
from .stored_names import STORED_CLASSES, stored_class_name, stored_field_names

FORMAT, FORMAT_VERSION = "fw_species model", 3

_INDEX = "model.json"
_MOST_BYTES = 2**31
# Real models unpack to under ten times their size.
_MOST_PACKING = 200
_TRIAL_TREES = 16


def save_model(model: Model, path: Path | str) -> None:
    """Writes a model as a file that later releases open too.

    Args:
        model: From `train_classifier`.
        path: A .fwmodel file, which is replaced.

    Example:
        >>> save_model(load_model("forest.fwmodel"), "copy.fwmodel")
    """
    members: dict[str, bytes] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name, data = f"arrays/{len(members)}.npy", io.BytesIO()
            np.save(data, value.astype("<f8" if value.dtype.kind == "f" else "<i4"), allow_pickle=False)
            members[name] = data.getvalue()
            return {"array": name}
        if is_dataclass(value):
            kind = stored_class_name(value)
            names = stored_field_names(kind)
            return {"kind": kind} | {stored: encode(getattr(value, name)) for name, stored in names.items()}
        return [encode(item) for item in value] if isinstance(value, tuple) else value

    index = {"format": FORMAT, "format_version": FORMAT_VERSION, "model": encode(model)}
    with staged(Path(path)) as draft, zipfile.ZipFile(draft, "w") as archive:
        for name, content in {_INDEX: json.dumps(index, indent=1).encode(), **members}.items():
            # A ZipInfo has a fixed date, so the same model gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def load_model(path: Path | str) -> Model:
    """Opens a model of this or an earlier release. No code in the file is run.

    Args:
        path: A .fwmodel file.

    Example:
        >>> needed_features = load_model("forest.fwmodel").features
    """
    path = Path(path)
    foreign = FileError(path, "is not an FW Species model", "choose a file from Train classifier")
    if read_start(path, 2) != b"PK":
        raise foreign
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > min(_MOST_BYTES, _MOST_PACKING * path.stat().st_size) or _INDEX not in archive.namelist():
                raise foreign
            index = json.loads(archive.read(_INDEX))
            if index["format"] != FORMAT:
                raise foreign
            if index["format_version"] > FORMAT_VERSION:
                problem = f"has format version {index['format_version']}, which is newer than this plugin's"
                raise FileError(path, problem, "update FW Species, or train the model again")
            model = _decode(index["model"], archive)
        # Formats 1 and 2 have no findings, so a `Model` makes them of its doubts.
        if index["format_version"] == 1:
            model = replace(model, crown_rule=FIRST_RULE)
        _try_out(model)
    except FileError:
        raise
    # Each of zipfile's codecs, NumPy's header parser and BLAS has errors of its own.
    except Exception:
        raise FileError(path, "is a damaged model file", "copy it again, or train the model again") from None
    return model


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, archive) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        array = np.load(io.BytesIO(archive.read(value["array"])), allow_pickle=False)
        return array.astype(float if array.dtype.kind == "f" else np.int64)
    kind = value.pop("kind")
    names = {stored: name for name, stored in stored_field_names(kind).items()}
    return STORED_CLASSES[kind](**{names[stored]: _decode(item, archive) for stored, item in value.items()})


def _try_out(model: Model) -> None:
    """Checksums find damaged bytes, and this finds parts that do not fit together."""
    deviations = np.random.default_rng(0).normal(size=(_TRIAL_TREES, len(model.features)))
    with np.errstate(all="raise", under="ignore"):
        trees = model.scaling.centre + deviations * model.scaling.spread
        scaled = model.scaling.apply(trees)
        probabilities = model.blend.probabilities(scaled)
        model.training_trees.recognise(scaled)
        model.known_trees.novelty(model.scaling.deviations(trees), scaled)
        model.known_survey.shifts(model.scaling, trees, np.ones(len(trees)))
        if model.known_season:
            model.known_season.other_season([model.known_season.agreement(scaled)])
        for member in model.blend.neighbourhoods.values():
            member.stand_effects(member.scores(scaled), neighbour_weights(deviations[:, :1] * [1, 1]), lambda: None)
        if model.known_flight:
            model.known_flight.log_gains(model.scaling, trees, model.blend.priors)
            float(model.known_flight.density)
    if model.sizes:
        model.sizes.check()
    grouped = [name for pair in model.groups for name in pair]
    findings = (*model.findings, *(model.sizes.findings if model.sizes else ()))
    texts = all(
        isinstance(name, str) for name in (*model.classes, *model.features, model.crown_rule, *grouped, *model.doubts)
    )
    whole = len(model.blend.members) == len(model.blend.weights)
    whole &= probabilities.shape == (len(trees), len(model.classes))
    whole &= all(isinstance(finding, Finding) for finding in findings)
    labels = [member.label for member in model.blend.members if isinstance(member, Neighbours)]
    whole &= set(np.concatenate([model.training_trees.held_out, *labels]).tolist()) <= set(range(len(model.classes)))
    whole &= len(model.training_trees.held_out) == len(model.training_trees.fingerprints)
    whole &= len(model.known_trees.spacing) == len(model.known_trees.examples) and model.known_trees.spacing.min() > 0
    if not (texts and whole and np.allclose(probabilities.sum(axis=1), 1) and probabilities.min() >= 0):
        raise ValueError("its parts contradict each other")
