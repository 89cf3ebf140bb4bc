"""What Windows and macOS do differently, emulated on Linux."""

import errno
import os
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from fw_species.core import blas

MACOS_TASK_STACK = 512 * 1024

_refusing = []


def _is_open(path):
    """By its identity, so a link to an open file counts too."""
    try:
        file = path.lstat()
    except OSError:
        return False
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if os.path.samestat(file, descriptor.stat()) and not path.is_dir():
                return True
    return False


def _refuse_open_files(event, arguments):
    if not _refusing or event not in ("os.remove", "os.rename"):
        return
    count = 1 if event == "os.remove" else 2
    for name, folder in zip(arguments[:count], arguments[count:]):
        path = Path(f"/proc/self/fd/{folder}" if folder is not None and folder >= 0 else "", os.fsdecode(name))
        if _refusing[-1] and _is_open(path):
            raise PermissionError(errno.EACCES, "The file is being used by another process", str(path))


sys.addaudithook(_refuse_open_files)


@contextmanager
def open_files_are_locked(locked=True):
    """As on Windows, a file that this process holds open or mapped cannot be deleted, renamed or replaced."""
    _refusing.append(locked and Path("/proc/self/fd").is_dir())
    try:
        yield
    finally:
        _refusing.pop()


def refuse_unguarded_solvers():
    """With its own threads, OpenBLAS solves in a frame of 528 KiB. On a small stack that crashes only now and then."""

    def guarded(solver):
        def call(*arguments, **options):
            is_safe = blas._users or threading.current_thread() is threading.main_thread()
            assert is_safe, f"np.linalg.{solver.__name__} needs one_blas_thread on the stack of macOS"
            return solver(*arguments, **options)

        return call

    for name in ("inv", "solve", "det", "slogdet"):
        setattr(np.linalg, name, guarded(getattr(np.linalg, name)))


def on_small_stack(work):
    """As in a task of QGIS on macOS. Threads that the work starts get no more."""
    outcome = {}

    def run():
        try:
            outcome["result"] = work()
        except BaseException as error:
            outcome["error"] = error

    before = threading.stack_size(MACOS_TASK_STACK)
    try:
        thread = threading.Thread(target=run)
        thread.start()
        thread.join()
    finally:
        threading.stack_size(before)
    if "error" in outcome:
        raise outcome["error"]
    return outcome["result"]
