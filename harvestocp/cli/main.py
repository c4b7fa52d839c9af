"""The `harvestocp` command. Exit status: 0 done, 1 no answer or not verified, 2 bad input, 130 stopped by Ctrl-C."""

import contextlib
import gc
import json
import os
import sys
from collections.abc import Sequence

from harvestocp.cli.arguments import build_parser
from harvestocp.cli.streams import prepare_streams, show
from harvestocp.errors import AlreadyShown, ModelError, NotVerified, SolveError
from harvestocp.numerics.forks import importing

_BETWEEN_COLLECTIONS = 100_000  # new objects; the imports make a few times as many


def main(argv: Sequence[str] | None = None) -> int:
    if argv is not None:
        return _run(list(argv))
    # In a process of its own, idle BLAS threads and the collector's walks would take as long as a short solve does.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_BETWEEN_COLLECTIONS)
    try:
        return _run(sys.argv[1:])
    finally:
        gc.freeze()


def _run(words: list[str]) -> int:
    prepare_streams()
    try:
        parser = build_parser()
        arguments = parser.parse_args(words)
        if arguments.command is None:
            parser.print_help()
            return 2
        with importing():
            from harvestocp.cli.commands import run  # loads NumPy, which --help should not wait for

        run(arguments)
    except (ModelError, SolveError) as error:
        if "--json" in words and not isinstance(error, AlreadyShown):
            with contextlib.suppress(ModelError):  # the message below still tells
                show(json.dumps({"error": type(error).__name__, "message": str(error)}))
        print(f"harvestocp: {'error' if isinstance(error, ModelError) else 'no answer'}: {error}", file=sys.stderr)
        return 2 if isinstance(error, ModelError) else 1
    except NotVerified:
        return 1
    except KeyboardInterrupt:
        print("harvestocp: stopped", file=sys.stderr)
        return 130
    return 0
