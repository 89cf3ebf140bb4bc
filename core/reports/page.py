"""One HTML page that needs no other file. All text is escaped here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from ..formats.files import staged
from ..notes import Notes

_STYLE = """
body { font: 15px/1.5 sans-serif; color: #222; background: #fff; max-width: 52em; margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
table { border-collapse: collapse; margin: 1em 0 }
th, td { padding: .2em .9em; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child, .words th, .words td { text-align: left }
div { overflow-x: auto }
img { max-width: 100% }
.warning { background: #fff4d6; border-left: 4px solid #e69f00; padding: .4em .8em }
"""


def write_page(path: Path, title: str, subject: str, sections: Iterable[str]) -> None:
    head = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta '
        f'charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style></head>'
    )
    body = "\n".join([f"<h1>{escape(title)}</h1>", f"<p>{escape(subject)}</p>", *sections])
    with staged(path) as draft:
        draft.write_text(f"{head}\n<body>\n{body}\n</body></html>\n", "utf-8", "replace")


def section(title: str, notes: Notes, *parts: str) -> str:
    return "\n".join([heading(title), *map(warning, notes.warnings), bullets(notes.facts), *parts])


def subsection(title: str, explanation: str, *parts: str) -> str:
    return "\n".join([f"<h3>{escape(title)}</h3>", paragraph(explanation), *parts])


def heading(title: str) -> str:
    return f"<h2>{escape(title)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def warning(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def bullets(texts: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], words: bool = False) -> str:
    """A table of `words` is set flush left, and one of numbers flush right."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    start, head = '<div><table class="words">' if words else "<div><table>", line("th", header) if header else ""
    return "\n".join([start, head, *(line("td", row) for row in rows), "</table></div>"])


def number(value: float, style: str) -> str:
    """A dash for NaN."""
    return format(value, style) if value == value else "\N{EN DASH}"
