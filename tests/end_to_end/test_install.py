"""The zip, the wheel and a git URL each give a product that works outside the checkout."""

import csv
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PACKAGE_FOLDERS = ("fw_species_plugin", "algorithms", "core")
PIP = (sys.executable, "-m", "pip", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir")


def call(*command, cwd, code=0, **settings):
    environment = os.environ | {name: str(value) for name, value in settings.items()}
    finished = subprocess.run([*map(str, command)], cwd=cwd, env=environment, capture_output=True, text=True)
    assert code in (None, finished.returncode), finished.stdout + finished.stderr
    return finished


@pytest.fixture(scope="module")
def plugin_zip(tmp_path_factory):
    folder = tmp_path_factory.mktemp("zip")
    said = call(sys.executable, ROOT / "scripts/build_zip.py", "--folder", ".", "--author", "x", cwd=folder).stdout
    assert "also needs: email, homepage" in said
    return next(folder.glob("*.zip"))


@pytest.fixture(scope="module")
def qgis_process(plugin_zip):
    """Runs in a new profile that holds the plugin where Install from ZIP puts it."""
    folder, program = plugin_zip.parent, shutil.which("qgis_process.bin") or "qgis_process"
    with zipfile.ZipFile(plugin_zip) as archive:
        assert {name.split("/")[0] for name in archive.namelist()} == {"fw_species"}
        assert "fw_species/LICENSE" in archive.namelist()
        assert b'<h2 id="mapspecies">' in archive.read("fw_species/docs/algorithms.html")
        # Offline, Install from ZIP in QGIS 3.22 ends in a traceback if a plugin depends on another.
        assert b"plugin_dependencies" not in archive.read("fw_species/metadata.txt")
        archive.extractall(folder / "profiles/default/python/plugins")
    clean = {"QGIS_CUSTOM_CONFIG_PATH": folder, "QGIS_PLUGINPATH": "", "PATH": "/usr/bin:/bin", "PYTHONNOUSERSITE": 1}
    call(program, "plugins", "enable", "fw_species", cwd=folder, code=None, **clean)
    return lambda *arguments, **options: call(program, *arguments, **clean, **options)


def test_zip_runs_from_a_clean_profile(qgis_process, tmp_path, simulated):
    packages = next((ROOT / ".venv/lib").glob("python3*/site-packages"))
    job = ("run", "fwspecies:mapspecies", "--", f"INPUT={simulated[0]}", "OUTPUT=trees.gpkg")
    qgis_process(*job, cwd=tmp_path, PYTHONPATH=packages)
    with closing(sqlite3.connect(tmp_path / "trees.gpkg")) as database:
        assert set(database.execute("select species from trees")) == {("conifer",), ("broadleaf",)}


def test_zip_without_its_packages_gives_the_command(qgis_process, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules.update(laspy=None, sklearn=None)")
    job = ("run", "fwspecies:mapspecies", "--", "INPUT=a.las", "OUTPUT=trees.gpkg")
    said = qgis_process(*job, cwd=tmp_path, code=1, PYTHONPATH=tmp_path).stderr
    command = re.search(r'restart QGIS: .*"(.+)" -m pip install --user .*scikit-learn.* laspy.* numpy==', said)
    assert command and "Traceback" not in said
    call(command[1], "-c", "import qgis", cwd=tmp_path)


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
@pytest.mark.parametrize("source", ["wheel", "git URL"])
def test_pip_installs_all_of_it_and_the_example_runs(tmp_path, plugin_zip, source):
    clone, site = tmp_path / "any name", tmp_path / "site"
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".*", "build", "dist", "__pycache__", "*.egg-info"))
    if source == "wheel":
        call(*PIP, "wheel", *OFFLINE, clone, cwd=tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
            call("git", "-c", "user.name=test", "-c", "user.email=", *step, cwd=clone)
        requirement = f"git+{clone.as_uri()}"
    call(*PIP, "install", *OFFLINE, "--no-compile", "--target", site, requirement, cwd=tmp_path)
    with zipfile.ZipFile(plugin_zip) as archive:
        shipped = [name for name in archive.namelist() if name.split("/")[1] in PACKAGE_FOLDERS]
    assert shipped and [name for name in shipped if not (site / name).exists()] == [], "list them in pyproject.toml"

    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/how-to/install.md").read_text(), re.S)
    script = (
        f"import sys; sys.modules.update(qgis=None, osgeo=None)\n{example}print(sys.modules['fw_species'].__file__)"
    )
    *table, origin = call(sys.executable, "-c", script, cwd=tmp_path, PYTHONPATH=site).stdout.splitlines()
    trees = list(csv.DictReader(table))
    assert Path(origin).is_relative_to(site) and len(example.splitlines()) <= 10
    assert len(trees) > 30 and {tree["estimated_species"] for tree in trees} == {"conifer", "broadleaf"}


def test_the_check_of_the_zip_finds_what_the_repository_refuses(tmp_path):
    with zipfile.ZipFile(tmp_path / "bad.zip", "w") as archive:
        archive.writestr("bad/__init__.py", "import pickle\npassword = 'made up for a test'\n")
        archive.writestr("bad/metadata.txt", "[general]\nname=Bad\nicon=a.png\ntracker=none\n")
        for name in ("bad/.git/config", "bad/a.pyc", "other/a.txt"):
            archive.writestr(name, "")
    said = call(sys.executable, ROOT / "scripts/check_zip.py", "--publish", "bad.zip", cwd=tmp_path, code=1).stderr
    layout = ("LICENSE is missing", "config is hidden", "a.pyc is executable", "a.txt lies outside")
    metadata = ("lacks version", "lacks email", "tracker is no web address", "a.png is missing")
    assert [text for text in (*layout, *metadata, "Bandit B403", "detect-secrets") if text not in said] == []
