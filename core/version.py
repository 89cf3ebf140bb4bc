"""Which release, and which code, is running."""

from __future__ import annotations

import configparser
import hashlib
from functools import cache
from pathlib import Path

_CORE = Path(__file__).parent


@cache
def version() -> str:
    metadata = configparser.ConfigParser(interpolation=None)
    metadata.read(_CORE.parent / "metadata.txt", "utf-8")
    return metadata["general"]["version"]


@cache
def build() -> str:
    """The version with a digest of the code, since two checkouts can state the same version."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(_CORE).as_posix() for kind in ("*.py", "*.npz") for path in _CORE.rglob(kind)):
        digest.update((_CORE / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{version()}+{digest.hexdigest()[:8]}"
