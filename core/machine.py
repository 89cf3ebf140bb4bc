"""What this computer offers: its cores, its memory, and a Python that can run without QGIS."""

from __future__ import annotations

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

_USUAL_MEMORY = 8_000_000_000


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_size() -> int:
    """In bytes."""
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong(0)
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024 * kilobytes.value or _USUAL_MEMORY
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    # A container may be allowed less than its machine has.
    with suppress(OSError, ValueError):
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return size


def own_python() -> Path | None:
    """Inside QGIS, sys.executable is QGIS itself, or whichever Python comes first on the path."""
    running = Path(sys.executable or "none")
    if sys.platform == "win32":
        # Started by a program without a console, python.exe would open a window for one.
        places = [running] if running.name.lower().startswith("python") else [Path(sys.prefix, "pythonw.exe")]
    else:
        bundled = [running.parent / "bin" / "python3", running.parent / "python"] if sys.platform == "darwin" else []
        names = (f"python3.{sys.version_info.minor}", "python3")
        places = [*bundled, *(Path(sys.prefix, "bin", name) for name in names)]
    return next((path for path in places if path.is_file()), None)
