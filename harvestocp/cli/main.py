"""The `harvestocp` command. Exit status: 0 done, 1 no answer, 2 bad input, 130 stopped by Ctrl-C."""

import codecs
import io
import json
import os
import sys
from collections.abc import Sequence

from harvestocp.cli.arguments import build_parser
from harvestocp.errors import AlreadyShown, ModelError, SolveError
from harvestocp.numerics.signals import InterruptGuard

_IN_ASCII = {"≤": "<=", "≥": ">=", "∞": "inf", "∫": "integral", "±": "+-", "−": "-"}


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    """For a stream without Greek: our own signs in ASCII, and a user's letters as escapes, which tell them apart."""
    assert isinstance(error, UnicodeEncodeError)
    signs = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(own) or own.encode("ascii", "backslashreplace").decode() for own in signs), error.end


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    codecs.register_error("harvestocp", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="harvestocp")
    try:
        parser = build_parser()
        arguments = parser.parse_args(words)
        if arguments.command is None:
            parser.print_help()
            return 2
        with InterruptGuard(held=True):
            from harvestocp.cli.commands import run  # loads NumPy, which --help should not wait for

        run(arguments)
        sys.stdout.flush()
    except (ModelError, SolveError) as error:
        if "--json" in words and not isinstance(error, AlreadyShown):
            print(json.dumps({"error": type(error).__name__, "message": str(error)}))
        print(f"harvestocp: {'error' if isinstance(error, ModelError) else 'no answer'}: {error}", file=sys.stderr)
        return 2 if isinstance(error, ModelError) else 1
    except KeyboardInterrupt:
        print("harvestocp: stopped", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # the reader, such as `head`, has had enough
    return 0
