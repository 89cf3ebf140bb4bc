"""Reads a layer's draft again before it counts as written. Several of GDAL's formats cut a file short in silence."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from osgeo import gdal

from ....core.errors import UnwritableError
from ....core.files import unwritable
from ....core.monitor import Monitor
from ....core.threads import cancellable
from ..gdal_calls import QuietGdal
from .outputs import Kind, Output

# In bytes. It is more than a drive's block, so it does not fit into the rest of a file's last one.
_TRIAL_SIZE = 65_536
# GDAL writes these, but cannot read them.
_UNREADABLE = (".sql",)


def check_whole(output: Output, rows: int, monitor: Monitor) -> None:
    # SQLite reports each write that fails.
    if output.kind == Kind.TABLE:
        return
    try:
        for file in output.drafted_files():
            _check_could_grow(file)
    except OSError as error:
        raise unwritable(output.file, error) from None
    # A file without features has no layer in several formats.
    if not rows or output.file.suffix.lower() in _UNREADABLE:
        return
    draft = output.draft()
    if not draft.exists():
        # A shapefile without shapes is its table alone.
        draft = draft.with_suffix(".dbf")
    found = cancellable(partial(_count_rows, draft), monitor)
    if found < rows:
        problem = f"could not be written (only {found:,} of its {rows:,} rows can be read back)"
        raise UnwritableError(output.file, problem, "free disk space or choose another format")


def _check_could_grow(path: Path) -> None:
    """A file that has no room for more may have lost its end, even within its last row."""
    size = path.stat().st_size
    with path.open("ab") as file:
        file.write(bytes(_TRIAL_SIZE))
        file.flush()
        file.truncate(size)


def _count_rows(path: Path) -> int:
    """0 if GDAL finds the file damaged."""
    gdal.ErrorReset()
    with QuietGdal():
        dataset = gdal.OpenEx(str(path), gdal.OF_VECTOR)
        layers = [dataset.GetLayer(place) for place in range(dataset.GetLayerCount())] if dataset else []
        count = sum(layer.GetFeatureCount() for layer in layers)
        if gdal.GetLastErrorType() < gdal.CE_Failure:
            return int(count)
    return 0
