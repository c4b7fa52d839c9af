"""Printing under any locale, and to a stream that may be closed or full."""

import codecs
import io
import os
import sys

from harvestocp.errors import ModelError

_IN_ASCII = {"≤": "<=", "≥": ">=", "∞": "inf", "∫": "integral", "±": "+-", "−": "-"}


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    """For a stream without Greek: our own signs in ASCII, and a user's letters as escapes, which tell them apart."""
    assert isinstance(error, UnicodeEncodeError)
    signs = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(own) or own.encode("ascii", "backslashreplace").decode() for own in signs), error.end


def prepare_streams() -> None:
    codecs.register_error("harvestocp", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="harvestocp")


def show(text: object) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or what is left would fail again at exit
        if not isinstance(error, BrokenPipeError):  # then the reader, such as `head`, has had enough
            raise ModelError(f"cannot print the result: {error.strerror}. Send the output elsewhere.") from None
