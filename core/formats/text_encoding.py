"""Text from bytes whose encoding nobody states."""

from __future__ import annotations

import codecs
import re

_LEGACY = ("cp1252", "cp1250", "cp850", "mac_roman", "cp1251")
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
# The letters of the European languages that these code pages serve, and signs that field sheets use.
_LIKELY = frozenset("àáâãäåæçèéêëíîïñóôõöøúûüýßœąćčďęěłńňőřśšťůűźżž°²³–—’„“”\u00a0")  # noqa: RUF001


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
        sample = b" ".join(re.findall(rb"[A-Za-z]?[\x80-\xff]+[A-Za-z]?", data)[:5000])
    # Windows' western page is by far the most common, so another must fit clearly better.
    page = max(
        _LEGACY, key=lambda page: _plausibility(sample.decode(page, "replace")) * (1.25 if page == "cp1252" else 1)
    )
    return data.decode(page, "replace"), page


def _plausibility(text: str) -> int:
    """Accented letters stand among plain ones, Cyrillic ones in words of their own, and capitals start a word."""
    score = 0
    for word in text.split(" "):
        signs = _NOT_ASCII.findall(word)
        if len(signs) == len(word) > 2:
            score += len(signs) * bool(re.fullmatch(r"[\u0400-\u045f]+", word))
        else:
            score += sum(sign.lower() in _LIKELY for sign in signs) * (not (word[:1].islower() and word[1:2].isupper()))
    return score
