"""From the bytes of a user's file to its text."""

import codecs
import re

from harvestocp.errors import ModelError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(data: bytes) -> str:
    encoding = next((own for mark, own in _MARKS if data.startswith(mark)), None)
    if not encoding and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding) if encoding else _from_single_bytes(data)
    except UnicodeDecodeError:
        text = "\0"
    text = text.removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ModelError("this is a binary file, not text. Save the model as plain text (UTF-8).")
    return text


def _from_single_bytes(data: bytes) -> str:
    """UTF-8, or Windows-1252, or UTF-8 with a few characters of that pasted in."""
    text = data.decode("utf-8", "surrogateescape")
    if not (strays := re.findall("[\udc80-\udcff]", text)):
        return text
    if len(re.findall("[^\0-\x7f]", text)) > 2 * len(strays):
        return re.sub("[\udc80-\udcff]", lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252"), text)
    if re.search(rb"[\xa1-\xff]{4}", data) and b"\0" not in data:  # no Western word looks like that
        raise ModelError("this text is in an encoding that cannot be told from its bytes. Save the file as UTF-8.")
    return data.decode("cp1252")
