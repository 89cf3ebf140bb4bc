"""A printable page for each stand. Its bars are plain HTML, so that thousands of pages are quick to write."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np

from ..inventory.basis import MODEL, ROUGH
from ..inventory.diameter_classes import CLASS_STARTS
from ..inventory.quantities import BASAL_AREA, QUANTITIES, STEMS, VOLUME, Quantity
from ..inventory.stands import Stands
from ..inventory.stock import MOST_OUTSIDE, Stock
from .colours import GREY, PALETTE, class_colours
from .page import grave_verdict, heading, number, paragraph, table, warning, write_page

_STYLE = """<style>
.stand h3 { margin: .9em 0 0 }
.stand table { margin: .3em 0 }
.stand td { white-space: nowrap }
.stand p { margin: .5em 0 }
.stand .bar { width: 11em; text-align: left }
.bar span { display: inline-block; height: .8em; -webkit-print-color-adjust: exact; print-color-adjust: exact }
.stand small { color: #555 }
@media print {
  body { font-size: 10pt; line-height: 1.3; margin: 0 }
  body > h1, body > p { display: none }
  .stand + .stand { page-break-before: always }
  .stand h2 { margin-top: 0 }
}
</style>"""
_MOST_SPECIES, _LEAST_SHARE = 8, 0.01


def write_stand_pages(
    path: Path, subject: str, names: Sequence[str], found: Stands, cautions: Sequence[str] = ()
) -> None:
    """The grave findings and the `cautions` go on every page, since a page is passed on alone."""
    colours = class_colours(dict(zip(found.classes, np.nansum(found.shares * found.stem_count[:, None], axis=0))))
    pages = (
        "\n".join(
            [
                f'<section class="stand">{heading(f"Stand {name}")}',
                grave_verdict(found.findings),
                *map(warning, cautions),
                *_page(found, row, colours),
                f"<p><small>{escape(subject)}. {escape(_method(found.stock))}</small></p></section>",
            ]
        )
        for row, name in enumerate(names)
    )
    write_page(path, "Stand inventory", subject, [_STYLE, *pages])


def _page(found: Stands, row: int, colours: dict[str, str]) -> list[str]:
    hectares, covered, stock = found.hectares[row], found.covered[row], found.stock
    if not hectares > 0:
        return [warning("This stand has no outline.")]
    if not covered > 0:
        return [warning(f"No mapped tree stands on these {hectares:,.2f} ha. The survey may not cover them.")]
    if not found.stem_count[row]:
        return [paragraph(f"No mapped tree stands on these {hectares:,.2f} ha.")]
    parts = [
        *map(warning, _cautions(stock, row, covered)),
        paragraph(
            f"{hectares:,.2f} ha, of which the survey covers {covered:.0%}. It shows {found.stem_count[row]:,} trees, "
            f"with a top height of {number(found.top_height[row], '.1f')} m and a mean height of "
            f"{number(found.mean_height[row], '.1f')} m."
        ),
    ]
    if not stock:
        return [*parts, _species(found, row, colours)]
    return [*parts, _totals(stock, row, hectares * covered), _species(found, row, colours), _diameters(stock, row)]


def _cautions(stock: Stock | None, row: int, covered: float) -> list[str]:
    origin = stock.basis.origin if stock and stock.basis else ""
    cautions = []
    if covered < 1:
        cautions.append(
            f"The survey covers only {covered:.0%} of this stand. The figures are of that part, "
            "but the top height is too low."
        )
    if not (stock and stock.has_hidden):
        cautions.append("Only the trees seen from the air count. In a layered stand, a quarter or more are hidden.")
    elif not (stock.basis and stock.basis.precision):
        cautions.append("The error of these figures is unknown, since too few field plots tested them.")
    if origin == ROUGH:
        cautions.append("Sizes are rough, since no field diameters taught them. Volume may be off by half.")
    if origin == MODEL:
        cautions.append("Sizes are from a stored model, whose errors hold only for forest and LiDAR like its own.")
    if stock and stock.outside[row] > MOST_OUTSIDE:
        cautions.append(
            f"{stock.outside[row]:.0%} of the basal area is in trees unlike those measured in the field, so the "
            "errors may be larger than stated."
        )
    return cautions


def _totals(stock: Stock, row: int, hectares: float) -> str:
    rows = [_estimate(stock, row, quantity, quantity.title) for quantity in QUANTITIES]
    rows.append(_estimate(stock, row, VOLUME, f"Volume on {hectares:,.2f} ha (m³)", hectares))
    title = "All stems" if stock.has_hidden else "Visible trees"
    return f"<h3>{title}</h3>" + table(("", "Estimate", "95 % interval"), rows)


def _estimate(stock: Stock, row: int, quantity: Quantity, title: str, hectares: float = 1.0) -> tuple[str, str, str]:
    total, low, high = (values[row] * hectares for values in stock.estimate(quantity))
    interval = f"{_figure(low, quantity)} to {_figure(high, quantity)}" if np.isfinite(low) else "none"
    return title, _figure(total, quantity), interval


def _figure(value: float, quantity: Quantity) -> str:
    return number(value, f",.{quantity.decimals - 1}f")


def _species(found: Stands, row: int, colours: dict[str, str]) -> str:
    stock, shares, whole = found.stock, found.likely_shares[row], "visible trees"
    values = stock.by_species[row] if stock else np.empty((len(shares), 0))
    basal_area = stock.of_species(BASAL_AREA)[row] if stock else np.zeros(0)
    if basal_area.sum() > 0:
        shares = basal_area / basal_area.sum()
        whole = BASAL_AREA.name
    if not np.nansum(shares):
        return paragraph("The trees have no species.")
    order = np.argsort(-shares, kind="stable")
    shown = order[:_MOST_SPECIES][shares[order[:_MOST_SPECIES]] >= _LEAST_SHARE]
    groups = [(found.likely_classes[place], [place]) for place in shown.tolist()]
    if shares[order[len(shown) :]].sum() >= _LEAST_SHARE / 2:
        groups.append(("All others", order[len(shown) :].tolist()))
    rows = [
        (
            [name, *map(_figure, values[places].sum(axis=0), QUANTITIES), f"{shares[places].sum():.0%}"],
            shares[places].sum(),
            colours.get(name, GREY),
        )
        for name, places in groups
    ]
    unnamed = found.unclassified[row]
    note = paragraph(f"{unnamed:,} trees have no species, and count only in the totals.") if unnamed else ""
    titles = [quantity.title for quantity in QUANTITIES] if stock else []
    return "<h3>Species</h3>" + _with_bars(("", *titles, f"Share of {whole}"), rows) + note


def _diameters(stock: Stock, row: int) -> str:
    stems = stock.by_diameter[row]
    calliper_limit = stock.basis.calliper_limit if stock.basis and stock.has_hidden else 0
    filled = np.flatnonzero(stems >= 0.5)
    if not len(filled):
        return ""
    rows = []
    for place in range(filled[0], filled[-1] + 1):
        start = max(CLASS_STARTS[place], calliper_limit)
        span = f"{start:g} to {CLASS_STARTS[place + 1]}" if place + 1 < len(CLASS_STARTS) else f"{start:g} and more"
        rows.append(([span, f"{stems[place]:,.0f}"], stems[place] / stems.max(), PALETTE[0]))
    return "<h3>Diameter classes</h3>" + _with_bars(("Diameter (cm)", STEMS.title), rows)


def _with_bars(header: Sequence[str], rows: list[tuple[list[str], float, str]]) -> str:
    """Each row is its cells, the length of its bar from 0 to 1, and the bar's colour."""
    lines = ["<div><table><tr>" + "".join(f"<th>{escape(cell)}</th>" for cell in header) + "<th></th></tr>"]
    for cells, length, colour in rows:
        bar = f'<td class="bar"><span style="width:{10 * length:.2f}em;background:{colour}"></span></td>'
        lines.append("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + bar + "</tr>")
    return "\n".join([*lines, "</table></div>"])


def _method(stock: Stock | None) -> str:
    sentences = ["A tree counts where its top is, and for each species by its probability if it has one."]
    if stock and stock.has_hidden:
        limit = f" from {stock.basis.calliper_limit:g} cm on" if stock.basis else ""
        sentences.append(f"Hidden stems{limit} are included, and take the species of the crown above them.")
    if stock and stock.basis and stock.basis.precision:
        sentences.append(
            f"The intervals are from cross-validation on {stock.basis.precision.plots:,} field plots, and leave out "
            "the error of the volume function. The figures by species and diameter are less sure than the "
            "totals."
        )
    if stock and stock.basis and stock.basis.volume:
        sentences.append(f"Volume is by {stock.basis.volume}.")
    return " ".join(sentences)
