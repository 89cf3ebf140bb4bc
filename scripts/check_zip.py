"""Checks the plugin's zip by the rules of the official QGIS plugin repository, with its two blocking scans."""

from __future__ import annotations

import argparse
import configparser
import json
import re
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from build_zip import PUBLISHER_SETTINGS

MOST_BYTES = 25_000_000
REQUIRED_FILES = ("__init__.py", "metadata.txt", "LICENSE")
REQUIRED_SETTINGS = ("name", "description", "about", "version", "qgisMinimumVersion")
BINARIES = (".pyc", ".pyo", ".pyd", ".so", ".dylib", ".dll", ".exe", ".bat", ".sh")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zip", type=Path)
    parser.add_argument("--publish", action="store_true", help=f"also require {', '.join(PUBLISHER_SETTINGS)}")
    arguments = parser.parse_args()
    with zipfile.ZipFile(arguments.zip) as archive, tempfile.TemporaryDirectory() as folder:
        archive.extractall(folder)
        top = archive.namelist()[0].split("/")[0]
        problems = [
            *layout_problems(arguments.zip, archive, top),
            *metadata_problems(Path(folder, top), arguments.publish),
            *scan_problems(Path(folder)),
        ]
    if problems:
        sys.exit("\n".join([f"{arguments.zip} would be refused:", *problems]))
    print(f"{arguments.zip} passes the plugin repository's rules.")


def layout_problems(path: Path, archive: zipfile.ZipFile, top: str) -> Iterator[str]:
    if path.stat().st_size > MOST_BYTES:
        yield f"It is larger than {MOST_BYTES:,} bytes."
    if not re.fullmatch(r"[A-Za-z]\w+", top, re.ASCII):
        yield f"Its folder {top} has no valid Python name."
    yield from (f"{name} is missing." for name in REQUIRED_FILES if f"{top}/{name}" not in archive.namelist())
    for member in archive.infolist():
        name = PurePosixPath(member.filename)
        if name.parts[0] != top or ".." in member.filename:
            yield f"{name} lies outside the one top folder."
        elif any(part.startswith(".") or part in ("__pycache__", "__MACOSX") for part in name.parts):
            yield f"{name} is hidden or generated."
        elif name.suffix.lower() in BINARIES or (not member.is_dir() and member.external_attr >> 16 & 0o111):
            yield f"{name} is executable."


def metadata_problems(plugin: Path, publish: bool) -> Iterator[str]:
    # As the repository reads it: a lone % is an error.
    parser = configparser.ConfigParser()
    parser.optionxform = str
    try:
        parser.read(plugin / "metadata.txt", "utf-8")
        settings = dict(parser.items("general"))
    except (configparser.Error, UnicodeDecodeError) as error:
        yield f"metadata.txt cannot be read: {error}"
        return
    required = REQUIRED_SETTINGS + PUBLISHER_SETTINGS * publish
    yield from (f"metadata.txt lacks {name}." for name in required if not settings.get(name))
    if "/" in settings.get("author", ""):
        yield "The author's name holds a slash."
    for name in ("homepage", "repository", "tracker"):
        if name in settings and not re.match(r"https?://[^/\s]+\.\w", settings[name]):
            yield f"The {name} is no web address."
    if "icon" in settings and not (plugin / settings["icon"]).is_file():
        yield f"The icon {settings['icon']} is missing."


def scan_problems(folder: Path) -> Iterator[str]:
    """Bandit's findings of every severity count, also those marked nosec."""
    bandit = _report(folder, "bandit", "--recursive", ".", "--format", "json", "--quiet", "--ignore-nosec")
    yield from (f"Bandit cannot read {error['filename']}." for error in bandit["errors"])
    for found in bandit["results"]:
        yield f"{found['filename']}:{found['line_number']}: Bandit {found['test_id']}: {found['issue_text']}"
    secrets = _report(folder, "detect_secrets", "scan", "--all-files", "--no-verify", ".")
    for name, findings in secrets["results"].items():
        yield from (f"{name}:{found['line_number']}: detect-secrets: {found['type']}" for found in findings)


def _report(folder: Path, *command: str) -> dict:
    finished = subprocess.run([sys.executable, "-m", *command], cwd=folder, capture_output=True, text=True)
    try:
        return json.loads(finished.stdout)
    except ValueError:
        sys.exit(f"{command[0]} gave no report; run make setup.\n{finished.stderr}")


if __name__ == "__main__":
    main()
