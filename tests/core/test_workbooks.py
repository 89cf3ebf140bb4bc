"""XLSX and ODS files as spreadsheet programs write them."""

import zipfile

import pytest

from fw_species.core import FileError, read_field_data
from fw_species.core.field.plot_figures import mean_stock
from fw_species.core.monitor import SILENT
from fw_species.core.tables.python_tables import as_table

MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
LINKS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
TREES = [["plot", "species", "dbh"], *([1 + row % 2, "fir", 20 + row] for row in range(20))]
PLOTS = [["plot", "x", "y", "radius"], [1, 500_000, 5_000_000, 10], [2, 500_200, 5_000_000, 10]]


def xlsx_rows(rows, more=""):
    def cell(value):
        return f'<c t="inlineStr"><is><t>{value}</t></is></c>' if isinstance(value, str) else f"<c><v>{value}</v></c>"

    return "".join(f"<row>{''.join(map(cell, row))}{more}</row>" for row in rows)


def write_xlsx(path, sheets, strings=""):
    with zipfile.ZipFile(path, "w") as book:
        listed = "".join(f'<sheet name="{name}" r:id="{name}"/>' for name in sheets)
        book.writestr("xl/workbook.xml", f'<workbook {MAIN} xmlns:r="{LINKS}"><sheets>{listed}</sheets></workbook>')
        links = "".join(f'<Relationship Id="{name}" Target="worksheets/{name}.xml"/>' for name in sheets)
        book.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        book.writestr("xl/sharedStrings.xml", f"<sst {MAIN}>{strings}</sst>")
        for name, rows in sheets.items():
            book.writestr(f"xl/worksheets/{name}.xml", f"<worksheet {MAIN}><sheetData>{rows}</sheetData></worksheet>")
    return path


def test_another_sheet_may_hold_the_plots(tmp_path):
    path = write_xlsx(tmp_path / "a.xlsx", {"plots": xlsx_rows(PLOTS), "trees": xlsx_rows(TREES)})
    field_data = read_field_data(path)
    assert mean_stock(field_data)[0] == pytest.approx(318.3, rel=0.002) and not field_data.findings


def test_a_blank_form_is_not_the_longest_sheet(tmp_path):
    form = xlsx_rows(TREES[:1]) + '<row><c s="1"/><c s="1"/></row>' * 198
    assert as_table(write_xlsx(tmp_path / "a.xlsx", {"form": form, "trees": xlsx_rows(TREES)}), SILENT).size == 20


def test_a_formatted_cell_far_to_the_right_loses_no_row(tmp_path):
    path = write_xlsx(tmp_path / "a.xlsx", {"trees": xlsx_rows(TREES, '<c r="XAA1" s="1"/>')})
    assert as_table(path, SILENT).column(2).tolist() == list(range(20, 40))


def test_phonetic_runs_are_not_part_of_a_cell(tmp_path):
    strings = "<si><t>樹種</t><rPh><t>ジュシュ</t></rPh></si><si><t>杉</t><rPh><t>スギ</t></rPh></si>"
    rows = "".join(
        f'<row><c t="s"><v>{at}</v></c><c t="inlineStr"><is><t>{more}</t></is></c></row>'
        for at, more in enumerate("dx")
    )
    table = as_table(write_xlsx(tmp_path / "a.xlsx", {"trees": rows}, strings), SILENT)
    assert table.names[0] == "樹種" and table.labels(0).tolist() == ["杉"]


def test_comments_are_not_part_of_a_cell(tmp_path):
    comment = "<office:annotation><text:p>check</text:p></office:annotation>"
    rows = "".join(
        "<table:table-row>"
        + "".join(f"<table:table-cell>{comment}<text:p>{text}</text:p></table:table-cell>" for text in row)
        + "</table:table-row>"
        for row in (("species", "dbh"), ("Picea", "30"))
    )
    spaces = " ".join(
        f'xmlns:{one}="urn:oasis:names:tc:opendocument:xmlns:{one}:1.0"' for one in ("office", "table", "text")
    )
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as book:
        sheet = f'<table:table table:name="trees">{rows}</table:table>'
        book.writestr("content.xml", f"<office:document-content {spaces}>{sheet}</office:document-content>")
    table = as_table(tmp_path / "a.ods", SILENT)
    assert table.names == ["species", "dbh"] and table.labels(0).tolist() == ["Picea"]


def test_a_broken_workbook_is_refused_by_its_name(tmp_path):
    with pytest.raises(FileError, match=r"a\.xlsx"):
        as_table(write_xlsx(tmp_path / "a.xlsx", {"trees": "<row><c>"}), SILENT)


@pytest.mark.parametrize(("written", "area"), [("1,000", 1000), ("1,132", 1132)])
def test_a_comma_parts_thousands_beside_decimal_points(tmp_path, written, area):
    (tmp_path / "a.csv").write_text(f'dbh,plot_area (m2)\n14.1,"{written}"\n20.5,"{written}"\n')
    assert as_table(tmp_path / "a.csv", SILENT).column(1).tolist() == [area] * 2
