"""Writes sheets as XLSX or ODS. A text is always stored as text, so that none becomes a formula, a date or a number."""

from __future__ import annotations

import math
import re
import zipfile
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Union

from ..errors import FileError
from ..files import staged

Cell = Union[str, float]
Sheets = Mapping[str, Sequence[Sequence[Cell]]]
"""By name. The first row of each holds its headings."""

_XML = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
_OPEN_XML = "http://schemas.openxmlformats.org"
_SPREADSHEET_ML = f'xmlns="{_OPEN_XML}/spreadsheetml/2006/main"'
_RELATIONS = f"{_OPEN_XML}/officeDocument/2006/relationships"
_OPEN_DOCUMENT = "urn:oasis:names:tc:opendocument:xmlns"
_ODS_TYPE = "application/vnd.oasis.opendocument.spreadsheet"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_MOST_ROWS, _LETTERS_IN_A_COLUMN = 1_048_576, 17


def check_workbook_name(path: Path) -> None:
    if path.suffix.lower() not in (".xlsx", ".ods"):
        raise FileError(path, "is not a name for a workbook", "end it in .xlsx or .ods")


def write_workbook(path: Path, sheets: Sheets) -> None:
    check_workbook_name(path)
    if max(map(len, sheets.values())) > _MOST_ROWS:
        raise FileError(
            path, "would have more rows than a sheet holds", "choose wider diameter classes or fewer stands"
        )
    parts = _xlsx_parts(sheets) if path.suffix.lower() == ".xlsx" else _ods_parts(sheets)
    with staged(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        for name, content in parts.items():
            # An ODS is known by its first member, which must not be packed.
            packing = zipfile.ZIP_STORED if name == "mimetype" else zipfile.ZIP_DEFLATED
            archive.writestr(zipfile.ZipInfo(name), content.encode("utf-8", "replace"), packing)


def _text(cell: str) -> str:
    return escape(_NOT_IN_XML.sub("", cell))


def _xlsx_parts(sheets: Sheets) -> dict[str, str]:
    numbers = range(1, len(sheets) + 1)
    files = {f"worksheets/sheet{number}.xml": "worksheet" for number in numbers} | {"styles.xml": "styles"}
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml"
    types = "".join(
        f'<Override PartName="/xl/{file}" ContentType="{kind}.{part}+xml"/>'
        for file, part in {"workbook.xml": "sheet.main", **files}.items()
    )
    names = "".join(f'<sheet name="{_text(name)}" sheetId="{n}" r:id="rId{n}"/>' for n, name in zip(numbers, sheets))
    return {
        "[Content_Types].xml": f'{_XML}<Types xmlns="{_OPEN_XML}/package/2006/content-types"><Default Extension="rels" '
        'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
        f'<Default Extension="xml" ContentType="application/xml"/>{types}</Types>',
        "_rels/.rels": _relations({"xl/workbook.xml": "officeDocument"}),
        "xl/workbook.xml": f'{_XML}<workbook {_SPREADSHEET_ML} xmlns:r="{_RELATIONS}">'
        f"<sheets>{names}</sheets></workbook>",
        "xl/_rels/workbook.xml.rels": _relations(files),
        "xl/styles.xml": f'{_XML}<styleSheet {_SPREADSHEET_ML}><fonts count="2"><font/><font><b/></font></fonts>'
        '<fills count="1"><fill><patternFill patternType="none"/></fill></fills><borders count="1"><border/></borders>'
        '<cellStyleXfs count="1"><xf/></cellStyleXfs><cellXfs count="2"><xf/><xf fontId="1" applyFont="1" '
        'applyAlignment="1"><alignment wrapText="1" vertical="top"/></xf></cellXfs></styleSheet>',
        **{f"xl/{file}": _worksheet(rows) for file, rows in zip(files, sheets.values())},
    }


def _relations(targets: Mapping[str, str]) -> str:
    links = "".join(
        f'<Relationship Id="rId{number}" Type="{_RELATIONS}/{kind}" Target="{target}"/>'
        for number, (target, kind) in enumerate(targets.items(), 1)
    )
    return f'{_XML}<Relationships xmlns="{_OPEN_XML}/package/2006/relationships">{links}</Relationships>'


def _worksheet(rows: Sequence[Sequence[Cell]]) -> str:
    letters = [_column_name(place) for place in range(len(rows[0]))]
    lines = []
    for number, row in enumerate(rows, 1):
        style = ' s="1"' * (number == 1)
        cells = [
            f'<c r="{letter}{number}"{style} t="inlineStr"><is><t xml:space="preserve">{_text(cell)}</t></is></c>'
            if isinstance(cell, str)
            else f'<c r="{letter}{number}"><v>{cell:.15g}</v></c>'
            for letter, cell in zip(letters, row)
            if not _is_empty(cell)
        ]
        lines.append(f'<row r="{number}">{"".join(cells)}</row>')
    return (
        f'{_XML}<worksheet {_SPREADSHEET_ML}><sheetViews><sheetView workbookViewId="0"><pane ySplit="1" '
        'topLeftCell="A2" activePane="bottomLeft" state="frozen"/></sheetView></sheetViews>'
        f'<cols><col min="1" max="{len(letters)}" width="{_LETTERS_IN_A_COLUMN}" customWidth="1"/></cols>'
        f"<sheetData>{''.join(lines)}</sheetData></worksheet>"
    )


def _column_name(place: int) -> str:
    before, letter = divmod(place, 26)
    return (_column_name(before - 1) if before else "") + chr(ord("A") + letter)


def _is_empty(cell: Cell) -> bool:
    return not cell if isinstance(cell, str) else not math.isfinite(cell)


def _ods_parts(sheets: Sheets) -> dict[str, str]:
    tables = "".join(
        f'<table:table table:name="{_text(name)}"><table:table-column table:style-name="wide" '
        f'table:number-columns-repeated="{len(rows[0])}"/>'
        + "".join(f"<table:table-row>{''.join(map(_ods_cell, row))}</table:table-row>" for row in rows)
        + "</table:table>"
        for name, rows in sheets.items()
    )
    spaces = " ".join(f'xmlns:{name}="{_OPEN_DOCUMENT}:{name}:1.0"' for name in ("office", "style", "table", "text"))
    return {
        "mimetype": _ODS_TYPE,
        "META-INF/manifest.xml": f'{_XML}<manifest:manifest xmlns:manifest="{_OPEN_DOCUMENT}:manifest:1.0" '
        f'manifest:version="1.2"><manifest:file-entry manifest:full-path="/" manifest:media-type="{_ODS_TYPE}"/>'
        '<manifest:file-entry manifest:full-path="content.xml" manifest:media-type="text/xml"/></manifest:manifest>',
        "content.xml": f'{_XML}<office:document-content {spaces} office:version="1.2"><office:automatic-styles>'
        '<style:style style:name="wide" style:family="table-column"><style:table-column-properties '
        'style:column-width="5cm"/></style:style></office:automatic-styles>'
        f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body></office:document-content>",
    }


def _ods_cell(cell: Cell) -> str:
    if _is_empty(cell):
        return "<table:table-cell/>"
    if isinstance(cell, str):
        return f'<table:table-cell office:value-type="string"><text:p>{_text(cell)}</text:p></table:table-cell>'
    return f'<table:table-cell office:value-type="float" office:value="{cell:.15g}"/>'
