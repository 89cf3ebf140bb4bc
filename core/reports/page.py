"""One HTML page that needs no other file. All text is escaped here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from ..files import staged
from ..findings import Finding, grave_findings
from ..notes import Notes

_STYLE = """
body { font: 15px/1.5 sans-serif; color: #222; background: #fff; max-width: 52em; margin: 2em auto; padding: 0 1em }
h1, p, li { overflow-wrap: break-word }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
table { border-collapse: collapse; margin: 1em 0 }
th, td { padding: .2em .7em; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child, .words th, .words td { text-align: left }
div { overflow-x: auto }
img { max-width: 100% }
figure { margin: 1em 0 }
.warning { background: #fff4d6; border-left: 4px solid #e69f00; padding: .4em .8em }
.verdict { background: #eef5fa; border: 2px solid #0072b2; border-radius: 6px; padding: .2em 1.1em; margin: 1em 0 }
.verdict.doubtful { background: #fffaf0; border-color: #d55e00 }
.verdict h2 { border: none; margin: .6em 0 .3em; font-size: 1.25em }
.verdict p, .verdict ul { margin: .5em 0 }
details { border-top: 1px solid #ccc; padding: .5em 0 }
summary { cursor: pointer; font-size: 1.15em; font-weight: bold }
@media print {
  details::details-content { content-visibility: visible }
  div { overflow-x: visible }
  img, figure, tr, .verdict { break-inside: avoid }
  h2, h3, summary, h3 + p { break-after: avoid }
}
"""
# Only newer browsers let a style sheet unfold a section.
_UNFOLD_TO_PRINT = """
let shut = [];
addEventListener("beforeprint", () => {
  shut = [...shut, ...document.querySelectorAll("details:not([open])")];
  shut.forEach(part => part.open = true);
});
addEventListener("afterprint", () => shut.splice(0).forEach(part => part.open = false));
"""


def write_page(path: Path, title: str, subject: str, sections: Iterable[str]) -> None:
    head = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta '
        f'charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style></head>'
    )
    body = "\n".join([f"<h1>{escape(title)}</h1>", f"<p>{escape(subject)}</p>", *sections])
    if "<details>" in body:
        body += f"\n<script id='unfold'>{_UNFOLD_TO_PRINT}</script>"
    with staged(path) as draft:
        draft.write_text(f"{head}\n<body>\n{body}\n</body></html>\n", "utf-8", "replace")


def section(title: str, notes: Notes, *parts: str) -> str:
    return "\n".join([heading(title), *map(warning, notes.warnings), bullets(notes.facts), *parts])


def subsection(title: str, explanation: str, *parts: str) -> str:
    return "\n".join([f"<h3>{escape(title)}</h3>", paragraph(explanation), *parts])


def folded(title: str, *parts: str) -> str:
    """Shows only its title until it is clicked or printed."""
    return "\n".join([f"<details><summary>{escape(title)}</summary>", *parts, "</details>"])


def verdict(headline: str, *parts: str, doubtful: bool = False) -> str:
    """A box for the top of a page; its frame is red if the result is `doubtful`."""
    style = "verdict doubtful" if doubtful else "verdict"
    return "\n".join([f'<section class="{style}">', heading(headline), *parts, "</section>"])


def grave_verdict(findings: Iterable[Finding]) -> str:
    """Empty if the result is supported."""
    texts = list(map(str, grave_findings(findings)))
    return verdict("Do not rely on this result", bullets(texts), doubtful=True) if texts else ""


def labelled(label: str, text: str) -> str:
    """A paragraph that starts in bold."""
    return f"<p><b>{escape(label)}</b> {escape(text)}</p>"


def captioned(picture: str, caption: str) -> str:
    """The two stay on one sheet in print."""
    return f"<figure>{picture}<figcaption>{escape(caption)}</figcaption></figure>"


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
