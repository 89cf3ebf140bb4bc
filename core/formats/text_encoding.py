"""Text from bytes whose encoding nobody states."""

from __future__ import annotations

import codecs
import locale
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

from ..errors import FileError
from .files import read_start

_BYTES_TO_SNIFF = 65_536

# The accented letters of some languages. The right code page keeps a table's letters within one of them.
_WESTERN = ("äöüßé", "àâçéèêëîïôùûœ", "åäöæøé", "áéíóúñü", "ãõáéíóúâêçô", "àèéìòù")
_EAST_ASIAN = ("cp932", "cp936", "cp949", "cp950")
_ALPHABETS = {
    "cp1252": _WESTERN,
    "cp850": _WESTERN,
    "mac_roman": _WESTERN,
    "cp1250": ("áčďéěíňóřšťúůýž", "ąćęłńóśźż", "áéíóöőúüű"),
    "cp1251": (),
}


def is_binary(path: Path) -> bool:
    """Judged by the file's start, since it may be gigabytes."""
    return bool(re.search(r"\x00[^\x00\x1a\s]", decode_text(read_start(path, _BYTES_TO_SNIFF))[0]))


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
    if (own := locale.getpreferredencoding(False).lower()) in _EAST_ASIAN:
        with suppress(UnicodeDecodeError):
            return data.decode(own), own
    sample = b" ".join(re.findall(rb"[A-Za-z]?(?:[\x80-\xff]+[A-Za-z]?)+", data)[:5000])
    # Windows' western page is by far the most common, so another must fit clearly better.
    page = max(_ALPHABETS, key=lambda page: _plausibility(sample, page) * (1 + (page == "cp1252") / 5))
    return data.decode(page, "replace"), page


def _plausibility(sample: bytes, page: str) -> int:
    """Accented letters stand among plain ones, and Cyrillic ones in words of their own. Capitals start a word."""
    text = sample.decode(page, "replace")
    words = [word.lower() for word in text.split(" ") if word[1:].islower() or word.isupper() or len(word) == 1]
    cyrillic = sum(len(word) for word in words if re.fullmatch(r"[\u0430-\u045f]{3,}", word))
    signs = Counter("".join(words))
    punctuation = len(re.findall(r"[°²³\u00a0\u2013\u2014\u2019]|\B[„“”]|[“”]\B", text))
    return max([cyrillic, *(sum(signs[letter] for letter in letters) for letters in _ALPHABETS[page])]) + punctuation
