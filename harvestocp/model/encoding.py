"""From the bytes of a user's file to its text."""

import codecs
import contextlib
import re

from harvestocp.errors import ModelError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


_BINARY = re.compile(r"[\x00-\x08\x0e-\x1f]")
_TWO_JAPANESE = re.compile(rb"(?:[\x81-\x9f][\x40-\xfc]){2,}")  # kana and the common kanji, as Shift-JIS has them
_JAPANESE_GREEK = re.compile(rb"\x83[\x9f-\xd6]")
# Such bytes can also be Western letters, quotes and dashes side by side, as in "Šešupe".
_WESTERN = re.compile(rb"[\x40-\x7f\x84\x85\x8a\x8c\x8e\x91-\x97\x9a\x9c\x9e-\xa0\xab\xbb\xc0-\xff]+")


def is_guessed(data: bytes) -> bool:
    """Whether `decode` takes some bytes for Windows-1252, which they do not prove."""
    return not _wide_encoding(data) and not _is_in("utf-8", data)


def _wide_encoding(data: bytes) -> str | None:
    encoding = next((own for mark, own in _MARKS if data.startswith(mark)), None)
    if not encoding and data.count(0) > len(data) / 4:
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return encoding


def decode(data: bytes) -> str:
    encoding = _wide_encoding(data)
    text = data.decode(encoding or "utf-8", "replace" if encoding else "surrogateescape")
    text = text.removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
    if _BINARY.search(text) or (encoding and not _is_in(encoding, data)):
        raise ModelError("this is a binary file, not text. Save the model as plain text (UTF-8).")
    return _with_strays_read(text)


def _with_strays_read(text: str) -> str:
    """Text with bytes that are not UTF-8 is Windows-1252, or has a few characters of that pasted in, or is refused."""
    if not (strays := re.findall("[\udc80-\udcff]", text)):
        return text
    raw = text.encode("utf-8", "surrogateescape")
    if len(re.findall("[^\0-\x7f]", text)) > 2 * len(strays):
        with contextlib.suppress(UnicodeDecodeError):
            return re.sub("[\udc80-\udcff]", lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252"), text)
    western = _is_in("cp1252", raw) and not re.search(rb"[\xa1-\xff]{4}", raw)  # no Western word looks like that
    # A garbled comment does no harm.
    meant = re.sub(rb"""(?m)("[^"\n]*"|'[^'\n]*')|#.*""", lambda found: found[1] or b"", raw) if western else raw
    if _is_in("cp932", raw) and _looks_japanese(meant, western):
        raise ModelError("this text is not in UTF-8: its encoding seems to be Shift-JIS. Save the file as UTF-8.")
    if not western:
        raise ModelError(
            "this text is not in UTF-8, but in an encoding that cannot be told from its bytes, such as Shift-JIS, GBK "
            "or Windows-1251. Save the file as UTF-8."
        )
    return raw.decode("cp1252")


def _looks_japanese(data: bytes, may_be_western: bool) -> bool:
    runs = _TWO_JAPANESE.findall(data)
    return bool(_JAPANESE_GREEK.search(data)) or any(not (may_be_western and _WESTERN.fullmatch(run)) for run in runs)


def _is_in(encoding: str, data: bytes) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
