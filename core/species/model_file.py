"""Model files: a zip of `model.json` and the plain arrays that it names. Nothing in one is ever run."""

from __future__ import annotations

import io
import json
import zipfile
import zlib
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FileError
from ..formats.files import read_start, staged
from .blend import Blend
from .familiarity import KnownSurvey, KnownTrees
from .fingerprints import TrainingTrees
from .model import Model
from .predictors import Forest, Gaussians, Kernel, Linear, Neighbours
from .scaling import Scaling

FORMAT, FORMAT_VERSION = "fw_species model", 1

# These names and their fields are the format: changing one needs a new version and a migration.
_KINDS = {
    kind.__name__: kind
    for kind in (
        Model,
        Scaling,
        Blend,
        KnownTrees,
        KnownSurvey,
        TrainingTrees,
        Linear,
        Gaussians,
        Neighbours,
        Kernel,
        Forest,
    )
}
_INDEX = "model.json"
_MOST_BYTES = 2**31
_BAD_BYTES = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError)
_BAD_CONTENT = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError)


def save_model(model: Model, path: Path | str) -> None:
    members: dict[str, bytes] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name, data = f"arrays/{len(members)}.npy", io.BytesIO()
            np.save(data, value.astype("<f8" if value.dtype.kind == "f" else "<i4"), allow_pickle=False)
            members[name] = data.getvalue()
            return {"array": name}
        if is_dataclass(value):
            return {"kind": type(value).__name__} | {f.name: encode(getattr(value, f.name)) for f in fields(value)}
        return [encode(item) for item in value] if isinstance(value, tuple) else value

    index = {"format": FORMAT, "format_version": FORMAT_VERSION, "model": encode(model)}
    with staged(Path(path)) as draft, zipfile.ZipFile(draft, "w") as archive:
        for name, content in {_INDEX: json.dumps(index, indent=1).encode(), **members}.items():
            # A ZipInfo has a fixed date, so the same model gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def load_model(path: Path | str) -> Model:
    path = Path(path)
    foreign = FileError(path, "is not an FW Species model", "choose a file from Train classifier")
    if read_start(path, 2) != b"PK":
        raise foreign
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES or _INDEX not in archive.namelist():
                raise foreign
            index = json.loads(archive.read(_INDEX))
            if index["format"] != FORMAT:
                raise foreign
            if index["format_version"] > FORMAT_VERSION:
                problem = f"has format version {index['format_version']}, which is newer than this plugin's"
                raise FileError(path, problem, "update FW Species, or train the model again")
            model = _decode(index["model"], archive)
        _try_out(model)
    except _BAD_BYTES + _BAD_CONTENT:
        raise FileError(path, "is a damaged model file", "copy it again, or train the model again") from None
    return model


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, archive) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        array = np.load(io.BytesIO(archive.read(value["array"])), allow_pickle=False)
        return array.astype(float if array.dtype.kind == "f" else int)
    return _KINDS[value["kind"]](**{name: _decode(item, archive) for name, item in value.items() if name != "kind"})


def _try_out(model: Model) -> None:
    """Checksums find damaged bytes, and this finds parts that do not fit together."""
    tree = np.zeros((1, len(model.features))) + model.scaling.centre
    with np.errstate(all="raise", under="ignore"):
        chances = model.blend.probabilities(model.scaling.apply(tree))
        model.training_trees.recognise(model.scaling.apply(tree))
        model.known_trees.novelty(model.scaling, tree)
        model.known_survey.shifts(model.scaling, tree, np.ones(1))
    texts = all(isinstance(name, str) for name in (*model.classes, *model.features))
    whole = len(model.blend.members) == len(model.blend.weights) and chances.shape == (1, len(model.classes))
    whole &= set(model.training_trees.held_out.tolist()) <= set(range(len(model.classes)))
    if not (texts and whole and np.isclose(chances.sum(), 1)):
        raise ValueError("its parts contradict each other")
