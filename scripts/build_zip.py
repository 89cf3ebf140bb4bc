"""Builds the installable plugin. The official repository also wants the five settings that --help lists."""

from __future__ import annotations

import argparse
import configparser
import io
import zipfile
from pathlib import Path

from help_page import help_page

ROOT = Path(__file__).resolve().parents[1]
FILES = ("__init__.py", "CHANGELOG.md", "LICENSE", "README.md", "requirements.txt")
FOLDERS = ("fw_species_plugin", "algorithms", "core", "docs")
PUBLISHER_SETTINGS = ("author", "email", "homepage", "repository", "tracker")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=ROOT / "dist")
    for name in PUBLISHER_SETTINGS:
        parser.add_argument(f"--{name}")
    arguments = vars(parser.parse_args())
    metadata, text = configparser.ConfigParser(interpolation=None), io.StringIO()
    metadata.optionxform = str
    metadata.read(ROOT / "metadata.txt", "utf-8")
    metadata["general"].update({name: arguments[name] for name in PUBLISHER_SETTINGS if arguments[name]})
    metadata.write(text, space_around_delimiters=False)

    target = arguments["folder"] / f"fw_species-{metadata['general']['version']}.zip"
    target.parent.mkdir(parents=True, exist_ok=True)
    paths = [ROOT / name for name in FILES] + sorted(path for folder in FOLDERS for path in (ROOT / folder).rglob("*"))
    with zipfile.ZipFile(target, "w") as archive:
        add(archive, "metadata.txt", text.getvalue().encode())
        add(archive, "docs/algorithms.html", help_page((ROOT / "docs/algorithms.md").read_text("utf-8")).encode())
        for path in filter(Path.is_file, paths):
            name = path.relative_to(ROOT)
            if not any(part.startswith(".") or part == "__pycache__" for part in name.parts):
                add(archive, name.as_posix(), path.read_bytes())
    print(f"Wrote {target}")
    if missing := [name for name in PUBLISHER_SETTINGS if name not in metadata["general"]]:
        print(f"It installs from the zip. The official plugin repository also needs: {', '.join(missing)}.")


def add(archive: zipfile.ZipFile, name: str, content: bytes) -> None:
    """With a fixed date and plain permissions, so that any checkout gives the same zip."""
    member = zipfile.ZipInfo(f"fw_species/{name}")
    member.external_attr = 0o100644 << 16
    archive.writestr(member, content, zipfile.ZIP_DEFLATED)


if __name__ == "__main__":
    main()
