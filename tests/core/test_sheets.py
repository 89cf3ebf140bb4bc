import sys

import pytest

from fw_species.core.errors import FileError
from fw_species.core.notes import Notes
from fw_species.core.tables.sheets import as_plain_text, read_text_sheet
from fw_species.core.tables.text_encoding import decode_text
from fw_species.core.tables.text_table import parse_number

PLAIN = "x,y,Höhe,species\n1.5,2,20.25,Föhre\n3.5,4,,Picea abies\n5,6,7,Föhre\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path, monitor):
    def read_text(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return read_text_sheet(tmp_path / "a.csv", Notes(monitor))

    return read_text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (PLAIN.replace("\n", "\r"), "mac_roman"),
        (PLAIN.replace(",", " , "), "cp850"),
        (PLAIN.replace("Picea abies", '"Picea abies"').replace(",,", ",NA,").replace(",", "  "), "utf-8"),
        (GERMAN, "cp1252"),
        (f"sep=;\n{GERMAN}", "cp1252"),
        (f"Inventory 2020, plot 3, by the north road, wet\n\n{GERMAN}\n\x1a", "utf-8"),
        (f"Inventory;;;\nDate;1.2.2020;;\n;;;\n{GERMAN};;;\n", "utf-8"),
        (PLAIN.replace("\n3.5", "\n\n# checked twice\nx,y,Höhe,species\n3.5"), "utf-8"),
        (PLAIN.replace("\n", ",,\n"), "utf-8"),
        (f"Plot;North road;Date;July\n{GERMAN}", "utf-8"),
        (f"Plot:;7;Date:;2010-07-01\n{GERMAN}", "utf-8"),
        (f"Inventory, north road, July, wet\n{PLAIN}", "utf-8"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(read, text, encoding):
    sheet = read(text, encoding)
    assert sheet.names == ("x", "y", "Höhe", "species")
    assert [(parse_number(row[0]), row[3]) for row in sheet.rows] == [
        (1.5, "Föhre"),
        (3.5, "Picea abies"),
        (5, "Föhre"),
    ]
    assert parse_number(sheet.rows[0][2]) == 20.25


def test_units_join_their_headings_and_rows_keep_their_numbers(read):
    sheet = read("Title\nx;h;h;\nm;(ft);;\n\n1;2;3;4\n")
    assert sheet.names == ("x (m)", "h (ft)", "h", "field_4") and sheet.lines == [5]


def test_a_unit_in_every_cell_joins_the_heading(read):
    sheet = read("x;h;d_mm;mixed\n1;20,5 m;376mm;3 m\n2;;90 mm;3 ft\n")
    assert sheet.names == ("x", "h (m)", "d_mm", "mixed")
    assert sheet.rows == [["1", "20,5", "376", "3 m"], ["2", "", "90", "3 ft"]]


def test_a_remark_without_a_heading_is_kept(read, monitor):
    assert read("x,s\n1,fir\n2,oak,leaning\n").rows[1] == ["2", "oak", "leaning"] and "from row 3" in monitor.log


def test_a_table_of_names_alone_has_headings_too(read):
    assert read("Check\ntrue,mapped\nfir,fir\nfir,\noak,fir\n").rows == [["fir", "fir"], ["fir", ""], ["oak", "fir"]]
    for rows in (["m,m", "#1,#2"], ["fir,fir", "1,1", "2,2", "fir,1"]):
        assert read("\n".join(["true,mapped", *rows])).rows == [row.split(",") for row in rows]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,s\n1,2,a\n1,5,2,a\n3,4,b\n", "more values in row 3 than headings"),
        ("1,2,fir\n3,4,oak\n", "no row of headings"),
        ('x,y,s\n1,2,"a\n' + "3,4,b\n" * 9, "quote is not closed"),
        ("\n\n", "holds no table"),
        ("LASF\0\0\0\1", "not a text table"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(read, text, cause):
    with pytest.raises(FileError, match=f"a.csv .*{cause}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "page"),
    [("Épicéa;Hêtre;Mélèze", "cp1252"), ("Modřín;Bříza;Olše;Ořešák", "cp1250"), ("Берёза;Ель;Дуб", "cp1251")],
)
def test_code_pages_are_told_apart(text, page):
    assert decode_text(text.encode(page)) == (text, page)


@pytest.mark.parametrize("has_detector", [True, False])
@pytest.mark.parametrize(
    ("names", "page"),
    [
        ("スギ ヒノキ ブナ", "cp932"),
        ("杉 檜 赤松", "cp932"),
        ("スギ ヒノキ", "euc_jp"),
        ("ｽｷﾞ ｶﾗﾏﾂ", "cp932"),
        ("马尾松 杉木 毛竹", "gbk"),
        ("落叶松 白桦", "gbk"),
        ("紅檜 台灣杉 柳杉", "big5"),
        ("소나무 잣나무 신갈나무", "cp949"),
        ("K\u0131z\u0131lçam Göknar Meşe", "cp1254"),
        ("Eglė Pušis Ąžuolas", "cp1257"),
        ("БЕРЕЗА ПИХТА", "cp1251"),
        ("Ель Дуб Сосна", "cp866"),
        ("Mänty Pähkinä Kääpiö", "cp1252"),
    ],
)
def test_a_few_names_among_numbers_keep_their_letters(read, monkeypatch, names, page, has_detector):
    if not has_detector:
        monkeypatch.setitem(sys.modules, "charset_normalizer", None)
    names = names.split() * 5
    sheet = read("x,y,species\n" + "".join(f"{row}.5,6581642.9,{name}\n" for row, name in enumerate(names)), page)
    assert [row[2] for row in sheet.rows] == names


def test_charset_normalizer_decides_between_pages_that_fit_equally(monkeypatch):
    """These bytes are everyday characters in both Chinese and Korean."""
    pytest.importorskip("charset_normalizer")
    text = "x,y,remark\n" + "".join(f"97435{row}.3,6581642.9,的了不大地到的得过的,2{row % 9}.5\n" for row in range(30))
    assert decode_text(text.encode("gbk"))[0] == text
    monkeypatch.setitem(sys.modules, "charset_normalizer", None)
    assert decode_text(text.encode("gbk"))[1] == "cp949"


def test_one_stray_byte_spoils_only_itself():
    assert decode_text("Föhre Mélèze".encode() + b"\xff")[0] == "Föhre Mélèze\ufffd"


def test_formulas_are_written_as_text_and_read_back(read):
    names = ["=1+1", "@SUM(A1)", "-x", "=5", "-5", "fir"]
    assert list(map(as_plain_text, names)) == ["'=1+1", "'@SUM(A1)", "'-x", "'=5", "-5", "fir"]
    assert [row[1] for row in read("n,s\n" + "".join(f"1,{as_plain_text(name)}\n" for name in names)).rows] == names
