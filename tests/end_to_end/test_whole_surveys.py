import json
import os
import re
import resource
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest
from builders import cone_forest, write_cloud
from surveys import distinct_rows

ROOT = Path(__file__).resolve().parents[2]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def start(folder, algorithm="segmentcrowns", limit=None, **parameters):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    command = [ROOT / "scripts/qgis_process", "run", f"fwspecies:{algorithm}", "--"]
    command += [f"{name}={value}" for name, value in parameters.items()]
    return subprocess.Popen(
        command,
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=limit and limit_file_size,
    )


def finish(child, code=0):
    log = child.communicate(timeout=300)[0]
    assert child.returncode == code and "Traceback" not in log, log
    return log


def wait_until(condition, child):
    deadline = time.monotonic() + 120
    while not condition():
        assert child.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)


def outcome(folder):
    with closing(sqlite3.connect(folder / "tops.gpkg")) as database:
        tops = database.execute("select tree_id, top_x, top_y, height, points from tops").fetchall()
    return tops, distinct_rows(folder / "trees.vpc", "tree_id").tobytes()


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Small woods far apart, each in a tile of its own; and what threads make of them."""
    folder = tmp_path_factory.mktemp("survey")
    (folder / "tiles").mkdir()
    for number in range(24):
        tops = np.random.default_rng(number).uniform([4, 4, 12], [36, 36, 28], (12, 3))
        write_cloud(folder / f"tiles/{number}.laz", cone_forest(tops, density=8)[0] + [512 * number, 0, 0])
    parameters = {"INPUT": folder / "tiles", "OUTPUT": "trees.vpc", "TOPS": "tops.gpkg", "WORK_FOLDER": "work"}
    log = finish(start(folder, **parameters))
    assert re.search(r"Segmenting: \d+ of \d+ tiles done, about .* left", log)
    return parameters, outcome(folder)


def segmented(folder):
    """The first eight results are those of the squares that are sampled."""
    return len(list(folder.glob("work/*/process_tile/[!.]*"))) - 8


def test_killed_run_goes_on(tmp_path, survey):
    child = start(tmp_path, **survey[0], WORKERS=1)
    wait_until(lambda: segmented(tmp_path) >= 5, child)
    child.kill()
    child.communicate()
    done = segmented(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["work"] and done < 24
    assert re.search(rf"Segmenting: {done} of \d+ tiles are reused", finish(start(tmp_path, **survey[0])))
    assert outcome(tmp_path) == survey[1]
    assert {path.name for path in tmp_path.iterdir()} <= {"tops.gpkg", "trees.vpc", "trees_tiles", "work"}
    assert not list(tmp_path.glob("work/*"))


def test_full_disk_is_named_and_leaves_no_output(tmp_path, survey):
    log = finish(start(tmp_path, limit=2_000_000, **survey[0] | {"OUTPUT": "trees.las"}), code=1)
    assert "could not be written" in log and "free disk space" in log
    assert [path.name for path in tmp_path.iterdir()] == ["work"]


def is_alive(process_id):
    with suppress(OSError):
        return Path(f"/proc/{process_id}/stat").read_text().rpartition(") ")[2][0] != "Z"
    return False


def test_large_run_uses_processes_of_python_which_end_with_qgis(tmp_path):
    (tmp_path / "tiles").mkdir()
    wood = cone_forest(np.random.default_rng(0).uniform([4, 4, 12], [36, 36, 28], (12, 3)), density=45)[0]
    for number in range(2_000_000 // len(wood) + 1):
        write_cloud(tmp_path / f"tiles/{number}.las", wood + np.array([512 * number, 0, 0]))
    parameters = {"INPUT": "tiles", "OUTPUT": "trees.vpc", "WORK_FOLDER": "work", "WORKERS": 2}
    child = start(tmp_path, **parameters)
    wait_until(lambda: segmented(tmp_path) >= 2, child)
    workers = [one for file in Path(f"/proc/{child.pid}/task").glob("*/children") for one in file.read_text().split()]
    programs = [Path(f"/proc/{worker}/exe").resolve().name for worker in workers]
    assert len(programs) >= 2 and all(name.startswith("python") for name in programs)
    child.kill()
    # The workers share the pipe, so it closes only once they have gone.
    child.communicate(timeout=20)
    log = finish(start(tmp_path, **parameters))
    assert not any(map(is_alive, workers))
    assert "The jobs run in up to 2 processes" in log and "are reused" in log and "leaked" not in log


class Cluster:
    """A real scheduler and its workers, on the loopback address alone."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        file = folder / "scheduler.json"
        self._start("scheduler", "--port", "0", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"), self.processes[0])
        self.address = json.loads(file.read_text())["address"]

    def add_workers(self, count, **options):
        from distributed import Client

        for _ in range(count):
            self._start("worker", self.address, "--nthreads", "1", "--no-nanny", **options)
        with Client(self.address) as client:
            client.wait_for_workers(sum(process.poll() is None for process in self.processes[1:]), timeout=60)

    def _start(self, *arguments, **options):
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        self.processes.append(subprocess.Popen(command, **{"cwd": self.folder, **QUIET, **options}))


@pytest.fixture
def cluster(tmp_path_factory):
    pytest.importorskip("distributed")
    started = Cluster(tmp_path_factory.mktemp("cluster"))
    yield started
    for process in started.processes:
        process.kill()
        process.wait()


def test_cluster_gives_what_threads_give_though_a_worker_is_killed(tmp_path, survey, cluster):
    cluster.add_workers(2)
    child = start(tmp_path, **survey[0], SCHEDULER=cluster.address)
    wait_until(lambda: segmented(tmp_path) >= 3, child)
    cluster.processes[-1].kill()
    assert "2 threads of the cluster" in finish(child)
    assert outcome(tmp_path) == survey[1]


def test_unfit_workers_are_reported(tmp_path, survey, cluster):
    other = tmp_path / "other" / "fw_species"
    shutil.copytree(ROOT / "core", other / "core")
    (other / "__init__.py").touch()
    (other / "metadata.txt").write_text("[general]\nversion=0.0.1\n")
    # Every process sees its own folder here, as machines see their own disks.
    local = Path("/proc/self/cwd/local.laz")
    shutil.copy(survey[0]["INPUT"] / "0.laz", tmp_path / local.name)
    cluster.add_workers(1)
    log = finish(start(tmp_path, **survey[0] | {"INPUT": local}, SCHEDULER=cluster.address), code=1)
    assert f"cannot see {local}" in log
    cluster.add_workers(1, env=os.environ | {"PYTHONPATH": str(other.parent)})
    assert "has FW Species 0.0.1" in finish(start(tmp_path, **survey[0], SCHEDULER=cluster.address), code=1)
    assert {path.name for path in tmp_path.iterdir()} == {"other", local.name}


def test_unreachable_scheduler_is_reported(tmp_path, survey):
    pytest.importorskip("distributed")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = "tcp://{}:{}".format(*unused.getsockname())
        assert f"{address} cannot be reached" in finish(start(tmp_path, **survey[0], SCHEDULER=address), code=1)
    assert not list(tmp_path.iterdir())
