"""What the owner receives."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from inventories import CENTRES, SIDE, circle, mapped_forest, rectangle

from fw_species.core import FileError, estimate_stands, write_plan
from fw_species.core.field.species_names import full_name
from fw_species.core.findings import Finding, Severity
from fw_species.core.monitor import SILENT
from fw_species.core.reports.plan.contents import plan_of
from fw_species.core.reports.plan.layout import SHEET, Words, sheets_of
from fw_species.core.reports.plan.stock_tables import OTHERS, by_species_and_class, listed_species
from fw_species.core.tables.workbooks import read_workbook

NAMES = ["=2+2", "007", "<b>far</b>", "1-2"]


@cache
def inventory(class_width=10):
    trees = mapped_forest()[2]
    outlines = [rectangle(0, 0, 240, SIDE), circle(CENTRES[20]), rectangle(900, 0, 950, 50), rectangle(440, 0, 470, 30)]
    return estimate_stands(outlines, trees, names=NAMES, strata=["a", "a", "b", "b"], class_width=class_width), trees


def test_the_web_page_has_every_part_and_the_grave_findings_on_each_stand(tmp_path):
    stands, trees = inventory()
    trees = replace(trees, findings=(Finding("roofs", Severity.GRAVE, "Many crowns are roofs."),))
    doubted = estimate_stands(stands.outlines, trees, names=NAMES)
    write_plan(tmp_path / "plan.html", doubted, trees, "Beech & Fir Ltd")
    page = (tmp_path / "plan.html").read_text("utf-8")
    forest, *pages = page.split('<section class="stand">')
    for part in ("<h1>Beech &amp; Fir Ltd", ">N</text>", " m</text>", "Totals", "The area-based method", "Mean of "):
        assert part in forest
    assert len(pages) == 4 and all("Do not rely on this result. Many crowns are roofs." in one for one in pages)
    assert "<b>far" not in page and "does not cover these 0.25 ha" in pages[2]
    for part in ("<svg", "Main species", "Quadratic mean diameter", "Diameter classes", "Field plots in this stand"):
        assert part in pages[1]
    # The map's label has the page's own figures.
    basal_area, volume = re.findall(r"([\d.,]+) m", doubted.columns["map_label"][1])
    assert f"(m²/ha)</td><td>{basal_area}<" in pages[1] and f"(m³/ha)</td><td>{volume}<" in pages[1]


def test_a_species_whose_interval_begins_at_nothing_is_not_named():
    stock = inventory()[0].stock
    low = stock.species_low.copy()
    low[:, stock.classes.index("beech")] = 0
    names = [one.name for one in listed_species(replace(stock, species_low=low), 1, {})]
    assert "beech" in [one.name for one in listed_species(stock, 1, {})] and "beech" not in names
    assert names[-1] == OTHERS


@pytest.mark.parametrize("class_width", [10, 2])
def test_sheets_are_numbered_and_nothing_runs_off_them(class_width):
    def width(text, size, _):
        return 0.2 * size * len(text)

    sheets = list(sheets_of(plan_of(*inventory(class_width), "Plan", [], SILENT), width))
    words = [[item for item in sheet if isinstance(item, Words)] for sheet in sheets]
    assert [sheet[-1].text for sheet in words] == [f"Page {number}" for number in range(1, len(sheets) + 1)]
    for one in (one for sheet in words for one in sheet):
        assert one.x + width(one.text, one.size, False) < SHEET[0] - 10 and one.y < SHEET[1] - 5
    assert class_width == 2 or len(sheets) == 3 + len(NAMES)


def test_the_pdf_has_a_sheet_for_each_stand(tmp_path):
    write_plan(tmp_path / "plan.pdf", *inventory(), "森林 $x$")
    content = (tmp_path / "plan.pdf").read_bytes()
    assert content.startswith(b"%PDF") and len(re.findall(rb"/Type /Page\b", content)) == 3 + len(NAMES)


@pytest.mark.parametrize("name", ["plan.xlsx", "plan.ods"])
def test_the_workbook_keeps_text_as_text_and_its_sheets_add_up(tmp_path, name):
    stands, trees = inventory(5)
    write_plan(tmp_path / name, stands, trees)
    sheets = read_workbook(tmp_path / name, lambda: None)
    assert list(sheets) == ["Totals", "Stands", "Species", "Diameter classes", "Notes"]
    assert [row[0] for row in sheets["Stands"][1:]] == NAMES
    assert [row[0] for row in sheets["Totals"][1:]] == ["Whole forest", "a", "b"]
    for sheet in ("Species", "Diameter classes"):
        header, *rows = sheets[sheet]
        for heading, field in (("Stems per ha", "all_stems_ha"), ("Volume (m³/ha)", "volume_ha")):
            total = np.sum([float(row[header.index(heading)]) for row in rows if row[1] == "007"])
            assert total == pytest.approx(stands.columns[field][1], rel=0.002)
    assert {"10", "15", "20"} <= {row[3] for row in rows}


def test_a_workbook_that_cannot_be_written_is_refused_with_its_name(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(FileError, match=r"plan\.xlsx"):
        write_plan(tmp_path / "file/plan.xlsx", *inventory())


def test_codes_get_their_names_and_words_stay():
    names = ["PIAB", "SOAR", "QUERC", "Fichte", "conifer", "12", "XYZW"]
    assert list(map(full_name, names)) == ["Spruce (Picea abies)", "Sorbus aria", "Oak (Quercus)", *names[3:]]


def test_trees_without_a_species_stay_in_the_tables():
    trees = mapped_forest()[2]
    is_unknown = np.arange(trees.count) % 3 == 0
    probabilities = np.where(is_unknown[:, None], np.nan, trees.mixture.probabilities)
    mixture = replace(trees.mixture, probabilities=probabilities, is_set_by_hand=is_unknown)
    stands = estimate_stands(None, replace(trees, mixture=mixture))
    tables = by_species_and_class(stands.stock, 0, listed_species(stands.stock, 0, {}))
    assert [table.sum() for table in tables.values()] == pytest.approx(stands.stock.total[0, :3], rel=0.001)
