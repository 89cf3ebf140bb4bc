"""Runs the commands on the pages of the manual."""

import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def call(*command, cwd, **options):
    return subprocess.run([*map(str, command)], cwd=cwd, capture_output=True, text=True, timeout=900, **options)


def species_in(path):
    with closing(sqlite3.connect(path)) as database:
        (table,) = database.execute("select table_name from gpkg_geometry_columns").fetchone()
        return dict(database.execute(f'select species, count(*) from "{table}" group by species'))


def run_page(name, folder, shortcut=lambda code: False):
    """`shortcut` may run a block of shell commands itself, and says whether it did."""
    (folder / "scripts").symlink_to(ROOT / "scripts")
    (folder / "fw_species_plugin").symlink_to(ROOT / "fw_species_plugin")
    page = (ROOT / "docs" / name).read_text()
    commands = [["bash", "-e", "-c", code] for code in re.findall(r"```sh\n(.*?)```", page, re.S)]
    # A page's Python is one session.
    python = "".join(re.findall(r"```python\n(.*?)```", page, re.S))
    if python:
        commands.append([sys.executable, "-c", python])
    for command in commands:
        if command[0] == "bash" and shortcut(command[-1]):
            continue
        finished = call(*command, cwd=folder)
        assert finished.returncode == 0, finished.stderr
    return finished
