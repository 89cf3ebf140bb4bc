"""Text from bytes whose encoding nobody states."""

from __future__ import annotations

import codecs
import locale
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

from ..errors import FileError
from ..files import read_start

_BYTES_TO_SNIFF = 65_536

# The accented letters of some languages. The right code page keeps a table's letters within one of them.
_WESTERN = ("äöüßé", "àâçéèêëîïôùûœ", "åäöæøé", "áéíóúñü", "ãõáéíóúâêçô", "àèéìòù")
_ALPHABETS = {
    "cp1252": _WESTERN,
    "cp850": _WESTERN,
    "mac_roman": _WESTERN,
    "cp1250": ("áčďéěíňóřšťúůýž", "ąćęłńóśźż", "áéíóöőúüű"),
    "cp1254": ("çğıöşüâ",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž"),
    "cp1251": (),
    "cp866": (),
    "koi8_r": (),
}
# The codes of each standard's everyday characters: kana, hangul, and the first level of the ideographs.
_EVERYDAY = {
    "cp949": ((0xB0A1, 0xC8FE),),
    "gb18030": ((0xB0A1, 0xD7F9),),
    "cp932": ((0x815B, 0x815B), (0x829F, 0x8396), (0x889F, 0x9872)),
    "cp950": ((0xA440, 0xC67E),),
    "euc_jp": ((0xA1BC, 0xA1BC), (0xA4A1, 0xA5F6), (0xB0A1, 0xCFD3)),
}
_SYSTEM_PAGES = ("cp932", "cp936", "cp949", "cp950")
# A few short names are valid in several of these pages. Only the right one turns them into words about trees.
_OF_FORESTS = frozenset(
    "树樹种種木林松杉柏桧檜桦樺栎櫟楢杨楊柳榆槐枫楓槭樟楠桉竹栗椴榉櫸橡桐椎樫桜椿槠叶葉径徑高"
    "나무송솔수종고참잣엽백スギヒノキマツブナラカシすぎひのきまつ"
)
_LETTERS_BEYOND_ASCII = re.compile(rb"[A-Za-z]?(?:[\x80-\xff]+[A-Za-z]?)+")
_MOST_LINES = 5000


def is_binary(path: Path) -> bool:
    """Judged by the file's start, since it may be gigabytes."""
    start = read_start(path, _BYTES_TO_SNIFF)
    return b"\0" in start and bool(re.search(r"\x00[^\x00\x1a\s]", decode_text(start)[0]))


def read_text(path: Path, way_out: str) -> tuple[str, str]:
    """As `decode_text`."""
    if is_binary(path):
        raise FileError(path, "is not a text table", way_out)
    return decode_text(path.read_bytes())


def decode_text(data: bytes) -> tuple[str, str]:
    """The text, and the code page if one had to be guessed."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace"), ""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace"), ""
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace"), ""
    try:
        return data.decode("utf-8-sig"), ""
    except UnicodeDecodeError:
        text = data.decode("utf-8-sig", "replace")
    # Other encodings hardly ever form UTF-8 by chance, so this is UTF-8 with a few stray bytes.
    if len(re.findall(r"[\x80-\u024f\u0400-\u04ff]", text)) > 2 * text.count("\ufffd"):
        return text, "UTF-8 with stray bytes"
    page = _code_page(data)
    return data.decode(page, "replace"), page


def _code_page(data: bytes) -> str:
    """The page that explains most of the bytes beyond ASCII. charset-normalizer settles what that leaves open.

    It cannot decide alone: it expects running text, and takes a few names among numbers for almost any language.
    """
    lines = b"\n".join([line for line in data.splitlines() if not line.isascii()][:_MOST_LINES])
    sample = b" ".join(_LETTERS_BEYOND_ASCII.findall(lines))
    # Windows' western page is by far the most common, so another must fit clearly better.
    fits = {page: _plausibility(sample, page) * (1.2 if page == "cp1252" else 1) for page in _ALPHABETS}
    alphabetic = max(fits, key=fits.__getitem__)
    asian = {page: _asian_plausibility(lines, page) for page in _EVERYDAY}
    best = max(asian.values())
    if best > fits[alphabetic]:
        equals = [page for page in asian if asian[page] == best]
        return equals[0] if len(equals) == 1 else _own_page(data) or _detected(lines, equals) or equals[0]
    # A language with Latin letters has no words of accents alone.
    foreign = sum(len(word) for word in sample.split(b" ") if len(word) > 2 and min(word) > 127)
    if _ALPHABETS[alphabetic] and 2 * foreign > sum(byte > 127 for byte in sample):
        return _own_page(data) or _detected(lines) or alphabetic
    return alphabetic


def _own_page(data: bytes) -> str:
    """The system's page, if that is East Asian and fits."""
    page = locale.getpreferredencoding(False).lower()
    if page in _SYSTEM_PAGES:
        with suppress(UnicodeDecodeError):
            data.decode(page)
            return page
    return ""


def _detected(lines: bytes, pages: list[str] | None = None) -> str:
    """Empty if charset-normalizer is not installed, or finds none of these pages."""
    try:
        from charset_normalizer import from_bytes
    except ImportError:
        return ""
    match = from_bytes(lines, cp_isolation=pages).best()
    return "" if match is None else str(match.encoding)


def _asian_plausibility(lines: bytes, page: str) -> float:
    """In bytes, as `_plausibility`. A character among Latin letters is rather an accent read with its neighbour."""
    try:
        text = lines.decode(page)
    except UnicodeDecodeError:
        return 0
    words = re.findall(r"(?<![A-Za-z])[^\x00-\x7f](?![A-Za-z])|[^\x00-\x7f]{2,}", text)
    # Half-width katakana take one byte each, and so many pages have letters there that they count for less.
    score = 0.9 * sum(map(len, re.findall(r"[\uff66-\uff9f]{2,}", text)))
    for sign, count in Counter("".join(words)).items():
        code = int.from_bytes(sign.encode(page, "replace"), "big")
        if sign in _OF_FORESTS:
            score += 4 * count
        elif any(first <= code <= last for first, last in _EVERYDAY[page]):
            score += 2 * count
    return score


def _plausibility(sample: bytes, page: str) -> int:
    """Accented letters stand among plain ones, and Cyrillic ones in words of their own. Capitals start a word."""
    text = sample.decode(page, "replace")
    words = [word.lower() for word in text.split(" ") if word[1:].islower() or word.isupper() or len(word) == 1]
    cyrillic = sum(len(word) for word in words if re.fullmatch(r"[\u0430-\u045f]{3,}", word))
    signs = Counter("".join(words))
    punctuation = len(re.findall(r"[°²³\u00a0\u2013\u2014\u2019]|\B[„“”]|[“”]\B", text))
    return max([cyrillic, *(sum(signs[letter] for letter in letters) for letters in _ALPHABETS[page])]) + punctuation
