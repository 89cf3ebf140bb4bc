"""A plan as one HTML page, which prints with a stand on each sheet."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape
from pathlib import Path

from ..page import heading, paragraph, warning, write_page
from .blocks import Beside, Block, Dots, Drawing, Heading, Label, Listing, Outline, Plan, Text

_STYLE = """<style>
section h3 { margin: .8em 0 0; font-size: 1.05em }
section table { margin: .3em 0; font-size: .9em }
section th, section td { padding: .05em .55em; white-space: nowrap }
section p { margin: .4em 0 }
figure { margin: .4em 0; break-inside: avoid }
figcaption, small { color: #555; font-size: .85em }
svg { max-width: 100%; height: auto; font: 2.6px sans-serif; text-anchor: middle }
.beside { display: flex; flex-wrap: wrap; gap: 0 1.2em; align-items: flex-start }
.beside figure { max-width: 84mm }
.sum td { font-weight: bold }
.key { white-space: nowrap; margin-right: 1em }
td.bar { width: 5em; text-align: left }
i { display: inline-block; height: .8em; -webkit-print-color-adjust: exact; print-color-adjust: exact }
@page { size: A4; margin: 14mm 15mm; @bottom-right { content: "Page " counter(page); font: 8pt sans-serif } }
@media print {
  body { font-size: 8.5pt; line-height: 1.25; margin: 0; padding: 0; max-width: none }
  section + section { break-before: page }
  section h2 { margin-top: 0 }
}
</style>"""


def write_web_page(plan: Plan, path: Path) -> None:
    write_page(path, plan.title, f"Made on {plan.date}", _sections(plan))


def _sections(plan: Plan) -> Iterator[str]:
    yield _STYLE
    for chapter in plan.chapters:
        start = '<section class="stand">' if chapter.is_stand else "<section>"
        source = f"<p><small>{escape(plan.title)}, {plan.date}</small></p>" * chapter.is_stand
        yield "\n".join([start, heading(chapter.title), *map(_block, chapter.blocks), source, "</section>"])


def _block(block: Block) -> str:
    if isinstance(block, Heading):
        return f"<h3>{escape(block.text)}</h3>"
    if isinstance(block, Text):
        if block.is_small:
            return f"<p><small>{escape(block.text)}</small></p>"
        return warning(block.text) if block.is_warning else paragraph(block.text)
    if isinstance(block, Beside):
        return f'<div class="beside">{_drawing(block.drawing)}{_listing(block.listing)}</div>'
    return _drawing(block) if isinstance(block, Drawing) else _listing(block)


def _listing(listing: Listing) -> str:
    lines = ["<div><table><tr>" + "".join(f"<th>{escape(cell)}</th>" for cell in listing.header) + "</tr>"]
    for number, row in enumerate(listing.rows):
        cells = list(map(escape, row))
        if listing.colours:
            cells[0] = f"{_patch(listing.colours[number])} {cells[0]}"
        bar = (
            f'<td class="bar">{_patch(listing.colours[number], 5 * listing.bars[number])}</td>' if listing.bars else ""
        )
        start = '<tr class="sum">' if listing.ends_in_sum and number == len(listing.rows) - 1 else "<tr>"
        lines.append(start + "".join(f"<td>{cell}</td>" for cell in cells) + bar + "</tr>")
    return "\n".join([*lines, "</table></div>"])


def _patch(colour: str, width: float = 0.8) -> str:
    return f'<i style="width:{width:.2f}em;background:{colour}"></i>'


def _drawing(drawing: Drawing) -> str:
    size = f'width="{drawing.width:g}mm" viewBox="0 0 {drawing.width:g} {drawing.height:g}"'
    legend = " ".join(f'<span class="key">{_patch(colour)} {escape(name)}</span>' for name, colour in drawing.legend)
    shapes = "".join(map(_shape, drawing.shapes))
    caption = f"<figcaption>{escape(drawing.caption)}<br>{legend}</figcaption>"
    return f'<figure><svg role="img" {size}>{shapes}</svg>{caption}</figure>'


def _shape(shape: Outline | Dots | Label) -> str:
    if isinstance(shape, Label):
        return f'<text x="{shape.x:.1f}" y="{shape.y:.1f}">{escape(shape.text)}</text>'
    if isinstance(shape, Dots):
        # A line of no length with round ends is the shortest way to write a dot.
        dots = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in shape.xy.tolist())
        return f'<path d="{dots}" stroke="{shape.colour}" stroke-width="{shape.diameter:.1f}" stroke-linecap="round"/>'
    rings = "".join("M" + " ".join(f"{x:.1f} {y:.1f}" for x, y in ring.tolist()) + "z" for ring in shape.rings)
    look = f'fill="{shape.fill or "none"}" stroke="{shape.line or "none"}" stroke-width=".2" fill-rule="evenodd"'
    return f'<path d="{rings}" {look}/>'
