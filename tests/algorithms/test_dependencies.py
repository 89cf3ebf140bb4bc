"""The command that installs what is missing, on stand-ins for each kind of system."""

import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from qgis.gui import QgsMessageBar
from qgis.PyQt.QtWidgets import QApplication, QPushButton

from fw_species.algorithms.support import dependencies
from fw_species.algorithms.support.dependencies import OLDEST_VERSIONS, find_remedy, installation_advice
from fw_species.core import machine
from fw_species.fw_species_plugin.plugin import FwSpeciesPlugin

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = f"scikit-learn lazrs numpy=={np.__version__}"


@pytest.fixture
def system(monkeypatch, tmp_path):
    """An empty Python in `tmp_path` that has pip, but neither scikit-learn nor lazrs."""
    prefix = str(tmp_path)
    stand_in = SimpleNamespace(
        prefix=prefix, base_prefix=prefix, executable=f"{prefix}/MacOS/QGIS", version_info=sys.version_info
    )
    stand_in.platform, stand_in.absent = "linux", {"sklearn", "lazrs"}
    monkeypatch.setattr(dependencies, "sys", stand_in)
    monkeypatch.setattr(machine, "sys", stand_in)
    monkeypatch.setattr(dependencies, "sysconfig", SimpleNamespace(get_path=lambda _: prefix))
    monkeypatch.setattr(dependencies, "find_spec", lambda name: None if name in stand_in.absent else name)
    monkeypatch.delenv("FLATPAK_ID", raising=False)
    return stand_in


@pytest.mark.parametrize(
    ("platform", "file", "command"),
    [
        ("win32", "", "python -m pip install --user {packages}"),
        ("darwin", "MacOS/bin/python3", '"{root}/MacOS/bin/python3" -m pip install --user {packages}'),
        ("darwin", "MacOS/python", '"{root}/MacOS/python" -m pip install --user {packages}'),
        ("linux", "", '"{root}/bin/python3" -m pip install --user {packages}'),
        (
            "linux",
            "EXTERNALLY-MANAGED",
            '"{root}/bin/python3" -m pip install --user --break-system-packages {packages}',
        ),
        ("win32", "conda-meta/history", 'conda install --prefix "{root}" -c conda-forge scikit-learn lazrs-python'),
    ],
)
def test_each_system_gets_its_own_command(system, tmp_path, platform, file, command):
    system.platform = platform
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).touch()
    assert find_remedy().command == command.format(root=tmp_path, packages=PACKAGES)
    assert ("OSGeo4W Shell" in installation_advice()) == command.startswith("python")


def test_flatpak_takes_pip_from_its_development_kit(system, monkeypatch):
    monkeypatch.setenv("FLATPAK_ID", "org.qgis.qgis")
    kit, pip = find_remedy().command.split("; ")
    assert kit == "flatpak install $(flatpak info --show-sdk org.qgis.qgis)"
    assert pip == f"flatpak run --devel --command=pip3 org.qgis.qgis install --user {PACKAGES}"


def test_a_virtual_environment_has_no_user_folder(system, tmp_path):
    system.prefix = str(tmp_path / "venv")
    assert find_remedy().command == f'"{tmp_path}/venv/bin/python3" -m pip install {PACKAGES}'


@pytest.mark.skipif(not Path("/etc/debian_version").exists(), reason="needs Debian or Ubuntu")
def test_debian_without_pip_installs_that_first(system):
    system.absent.add("pip")
    assert find_remedy().command.startswith("sudo apt install python3-pip && ")


def test_a_package_that_is_too_old_is_named_with_its_version(system, monkeypatch):
    system.absent = set()
    assert installation_advice() == ""
    monkeypatch.setattr(dependencies.metadata, "version", lambda name: "1.7.0" if name == "laspy" else "10.0rc1")
    assert find_remedy().packages == ("laspy>=2.5",) and ' "laspy>=2.5" numpy==' in find_remedy().command


def test_the_three_lists_of_requirements_agree():
    wanted = {f"{name}>={version}" for name, version in OLDEST_VERSIONS.items()}
    declared = re.search(r"^dependencies = \[(.*?)\]", (ROOT / "pyproject.toml").read_text(), re.M | re.S)[1]
    assert set((ROOT / "requirements.txt").read_text().split()) == wanted
    assert {item for item in re.findall(r'"(.+?)"', declared) if not item.startswith("numpy")} == wanted


def test_the_window_offers_to_copy_the_command(system, qgis_app):
    bar = QgsMessageBar()
    window = SimpleNamespace(mainWindow=lambda: None, messageBar=lambda: bar, addPluginToMenu=lambda *_: None)
    plugin = FwSpeciesPlugin(window)
    plugin.initProcessing = lambda: None
    plugin.initGui()
    assert "Run the command in a terminal" in bar.currentItem().text()
    bar.currentItem().findChild(QPushButton).click()
    assert QApplication.clipboard().text() == find_remedy().command
