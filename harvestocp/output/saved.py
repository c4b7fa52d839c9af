"""What saved solutions and saved rules share: JSON that names its kind, its format and the version that wrote it."""

import json
import os
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from harvestocp.errors import ModelError, brief
from harvestocp.model.encoding import decode
from harvestocp.output.files import to_json, write_bytes
from harvestocp.version import __version__

Restored = TypeVar("Restored")
_MADE_BY = {
    "solution": "Solution.save or `harvestocp solve --save`",
    "rule": "Rule.save or `harvestocp feedback --save`",
}


def write_saved(path: str | os.PathLike[str], kind: str, format_: int, contents: Mapping[str, Any]) -> None:
    document = {"kind": f"harvestocp {kind}", "format": format_, "version": __version__, **contents}
    write_bytes(path, to_json(document).encode())


def _document(path: str | os.PathLike[str], kind: str) -> tuple[Any, str | None]:
    """What the file holds, and which of our kinds that is."""
    try:
        document = json.loads(decode(Path(path).expanduser().read_bytes()))
    except OSError as error:
        raise ModelError(f"cannot read '{path}': {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise ModelError(f"'{path}' is not a saved {kind}: it is not JSON, or it was cut short.") from None
    stated = document.get("kind") if isinstance(document, dict) else None
    return document, next((own for own in _MADE_BY if stated == f"harvestocp {own}"), None)


def kind_of(path: str | os.PathLike[str]) -> str | None:
    return _document(path, "rule or solution")[1]


def read_saved(
    path: str | os.PathLike[str], kind: str, latest: int, restore: Callable[[dict[str, Any]], Restored]
) -> Restored:
    document, found = _document(path, kind)
    if found != kind:
        hint = f"It is a saved {found}: use load_{found}." if found else f"Write one with {_MADE_BY[kind]}."
        raise ModelError(f"'{path}' is not a saved {kind}. {hint}")
    if document.get("format") not in range(1, latest + 1):
        raise ModelError(
            f"'{path}' has format {brief(document.get('format'))}, from harvestocp {brief(document.get('version'))}. "
            f"This is harvestocp {__version__}, which reads formats up to {latest}. Upgrade harvestocp."
        )
    try:
        return restore(document)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError, zlib.error) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ModelError(f"'{path}' is damaged: {fault}. Solve the problem and save it again.") from None
