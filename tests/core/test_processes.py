"""Worker processes give what threads give, and none outlives its run."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from surveys import cut_into_tiles, distinct_rows

from fw_species.core import (
    CancelledError,
    ClusterError,
    EngineSettings,
    Monitor,
    SurveyError,
    machine,
    map_species,
    segment_crowns,
)
from fw_species.core.survey.engine import engine, processes
from fw_species.core.survey.tiling import tiles

SCRIPT = """
import multiprocessing, sys, time
from fw_species.core import EngineSettings, Monitor, segment_crowns
from fw_species.core.survey.engine import engine

class Halting(Monitor):
    def info(self, message):
        if "Points lie" in message:
            print(*(child.pid for child in multiprocessing.active_children()), flush=True)
            time.sleep(60)

print("started", flush=True)
engine._WORTH_PROCESSES = 0
segment_crowns(*sys.argv[1:3], engine=EngineSettings(workers=2, work_folder=sys.argv[3]), monitor=Halting())
"""


@pytest.fixture
def tiled(simulated, tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "_WORTH_PROCESSES", 0)
    monkeypatch.setattr(tiles, "_SIDES", (1,))
    yield cut_into_tiles(simulated[1], tmp_path / "tiles")
    assert not multiprocessing.active_children()


def two(tmp_path):
    return EngineSettings(workers=2, work_folder=tmp_path / "work")


def test_processes_give_the_map_of_one_thread(tiled, tmp_path, monitor):
    main, executable = sys.modules["__main__"], multiprocessing.spawn.get_executable()
    shared = map_species(tiled, tmp_path / "two.las", engine=two(tmp_path), monitor=monitor)
    alone = map_species(tiled, tmp_path / "one.las", engine=EngineSettings(workers=1))
    assert "run in up to 2 processes" in monitor.log
    assert np.array_equal(shared.features.table.values, alone.features.table.values, equal_nan=True)
    assert np.array_equal(*(distinct_rows(tmp_path / name, "tree_id") for name in ("one.las", "two.las")))
    assert (sys.modules["__main__"], multiprocessing.spawn.get_executable()) == (main, executable)


@pytest.mark.parametrize("python", [None, shutil.which("false")], ids=["not found", "does not start"])
@pytest.mark.slow
def test_threads_take_over_with_a_note(tiled, tmp_path, monitor, monkeypatch, python):
    monkeypatch.setattr(processes, "own_python", lambda: python and Path(python))
    result = segment_crowns(tiled, tmp_path / "a.las", engine=two(tmp_path), monitor=monitor)
    assert monitor.log.count("The jobs run on threads") == 1
    assert len(result.trees.height) > 100


@pytest.mark.slow
def test_a_cancel_stops_the_workers_and_the_run_goes_on_later(tiled, tmp_path, monitor):
    monitor.cancel_at = 0.45
    with pytest.raises(CancelledError):
        segment_crowns(tiled, tmp_path / "a.las", engine=two(tmp_path), monitor=monitor)
    assert not multiprocessing.active_children()
    monitor.__init__()
    segment_crowns(tiled, tmp_path / "a.las", engine=two(tmp_path), monitor=monitor)
    assert "Segmenting: " in monitor.log
    assert not list(tmp_path.glob("work/*"))


def test_workers_stop_while_a_large_job_is_on_its_way_to_them():
    """A job that is larger than a pipe's buffer is sent only as fast as the worker reads it."""
    pool = processes.Processes(2)
    assert not pool.problem(Monitor())
    for worker in multiprocessing.active_children():
        os.kill(worker.pid, signal.SIGSTOP)
    jobs = [pool.submit(len, bytes(20_000_000), None, 1) for _ in range(3)]
    stopper = threading.Thread(target=pool.stop, daemon=True)
    stopper.start()
    stopper.join(60)
    assert not stopper.is_alive() and not multiprocessing.active_children()
    assert all(job.cancelled() or job.exception() for job in jobs)


def test_a_worker_that_dies_fails_the_run_and_keeps_its_work(tiled, tmp_path, monitor):
    def kill_a_worker(message):
        if "Points lie" in message:
            multiprocessing.active_children()[0].kill()

    monitor.info = kill_a_worker
    with pytest.raises(ClusterError, match="lack of memory"):
        segment_crowns(tiled, tmp_path / "a.las", engine=two(tmp_path), monitor=monitor)
    assert list(tmp_path.glob("work/*/*/*.arrays"))
    assert not (tmp_path / "a.las").exists()


def test_a_worker_names_a_damaged_file(tiled, tmp_path):
    path = tiled / "tile_1.laz"
    data = path.read_bytes()
    path.write_bytes(data[:3000] + bytes(4000) + data[7000:])
    with pytest.raises(SurveyError, match=r"tile_1\.laz"):
        segment_crowns(tiled, tmp_path / "a.las", engine=two(tmp_path))


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="it looks for the workers in /proc")
def test_a_plain_script_runs_once_and_its_workers_die_with_it(tiled, tmp_path):
    def is_running(pid):
        try:
            return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
        except OSError:
            return False

    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, tmp_path / "script.py", tiled, tmp_path / "a.las", tmp_path / "work"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as script:
        assert script.stdout.readline() == "started\n"
        workers = list(map(int, script.stdout.readline().split()))
        assert len(workers) == 2 and all(map(is_running, workers))
        os.kill(script.pid, signal.SIGKILL)
    deadline = time.monotonic() + 30
    while any(map(is_running, workers)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not any(map(is_running, workers))


@pytest.mark.parametrize(
    ("platform", "running", "python"),
    [
        ("win32", "bin/qgis-bin.exe", "pythonw.exe"),
        ("darwin", "MacOS/QGIS", "MacOS/bin/python3"),
        ("linux", "other/python3", f"bin/python3.{sys.version_info.minor}"),
    ],
)
def test_the_python_of_qgis_is_never_qgis_and_opens_no_window(tmp_path, monkeypatch, platform, running, python):
    for name in (running, "python.exe", python):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    with monkeypatch.context() as patch:
        for name, value in {"platform": platform, "executable": tmp_path / running, "prefix": tmp_path}.items():
            patch.setattr(sys, name, str(value))
        assert machine.own_python() == tmp_path / python
        (tmp_path / python).unlink()
        assert machine.own_python() is None
