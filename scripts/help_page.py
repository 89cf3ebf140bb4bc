"""Turns docs/algorithms.md into the page behind the Help buttons, since few systems have a reader for Markdown."""

from __future__ import annotations

import re
from html import escape

_STYLE = """
body { font: 15px/1.5 sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
table { border-collapse: collapse }
th, td { padding: .2em .6em; text-align: left; vertical-align: top; border-bottom: 1px solid #ddd }
"""


def help_page(markdown: str) -> str:
    """Knows only what `build_reference.py` writes: headings, paragraphs, tables, code and bold."""
    title, *blocks = (_block(text) for text in markdown.strip().split("\n\n") if not text.startswith("<!--"))
    # Windows drops the part of a file's address that names the section.
    links = ", ".join(f'<a href="#{name}">{name}</a>' for name in re.findall(r"^## (\w+)$", markdown, re.M))
    head = f'<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><title>FW Species</title><style>{_STYLE}</style>'
    return "\n".join([head, title, f"<p>{links}</p>", *blocks, "</html>\n"])


def _block(text: str) -> str:
    text = re.sub(r"`(.+?)`", r"<code>\1</code>", escape(text))
    text = re.sub(r"\*\*(.+?)\*\*", r"<b>\1</b>", text)
    if text.startswith("#"):
        marks, _, name = text.partition(" ")
        return f'<h{len(marks)} id="{name}">{name}</h{len(marks)}>'
    if text.startswith("|"):
        header, _, *rows = text.splitlines()
        return "\n".join(["<table>", _row("th", header), *(_row("td", row) for row in rows), "</table>"])
    return f"<p>{text}</p>"


def _row(tag: str, line: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{cell.strip()}</{tag}>" for cell in line[1:-1].split(" | ")) + "</tr>"
