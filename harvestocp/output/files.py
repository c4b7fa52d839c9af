"""Writing files so that an error or Ctrl-C leaves the old file, or none, but never half of a new one."""

import contextlib
import csv
import errno
import io
import json
import math
import os
import re
import sys
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from harvestocp.errors import ModelError
from harvestocp.results.curves import free_heading

_MOST_LINKS = 40  # as Linux follows
_DESCRIPTOR = re.compile(r"(?:/dev|/proc/(\d+)(?:/task/\d+)?)/fd/(\d{1,9})")


def check_writable(path: str | os.PathLike[str]) -> Path | int:
    """The file, device or open descriptor that a write to `path` would go to. Raises ModelError if it could not."""
    try:
        given = Path(os.path.expanduser(path))  # noqa: PTH111
        if (descriptor := _open_descriptor(given)) is not None:
            os.write(descriptor, b"")
            return descriptor
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            given.stat()  # a loop of links would pass for a file that does not exist
        if given.exists() and not (given.is_file() or given.is_dir()):
            return given  # a pipe or a device
        target = given.resolve()
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise ModelError(f"cannot write '{path}': it is a folder. Add a file name.")
        if not target.parent.is_dir():
            raise ModelError(
                f"cannot write '{path}': there is no folder '{Path(path).parent}'. Create it, or choose another."
            )
        if target.exists() and not os.access(target, os.W_OK):
            raise ModelError(f"cannot write '{path}': the file is read-only. Choose another name.")
        trial = _beside(target)
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise _failed(path, error) from None
    return target


def _open_descriptor(path: Path) -> int | None:
    """This process's descriptor that the path names, as /dev/stdout does, or that prints to the same file.

    To replace the file behind it, or to open it anew, would destroy what has been written there, such as a log.
    """
    place = path
    for _ in range(_MOST_LINKS):
        place = Path(os.path.realpath(place.parent), place.name)
        if (named := _DESCRIPTOR.fullmatch(place.as_posix())) and named[1] in (None, str(os.getpid())):
            return int(named[2])
        if not place.is_symlink():
            break
        place = place.parent / place.readlink()
    for descriptor in (1, 2) if path.is_file() else ():
        with contextlib.suppress(OSError):  # it may be closed
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def write_bytes(path: str | os.PathLike[str], data: bytes) -> None:
    target = check_writable(path)
    try:
        if isinstance(target, int):
            _write_in_turn(target, data)
        elif target.exists() and not target.is_file():
            target.write_bytes(data)
        else:
            _replace(target, data)
    except OSError as error:
        raise _failed(path, error) from None


def _write_in_turn(descriptor: int, data: bytes) -> None:
    """After whatever has been printed."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    with open(descriptor, "wb", closefd=False) as file:
        file.write(data)


def _replace(target: Path, data: bytes) -> None:
    draft = _beside(target)
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _beside(target: Path) -> Path:
    return target.with_name(f".harvestocp-{uuid.uuid4().hex[:12]}.tmp")


def _failed(path: str | os.PathLike[str], error: OSError) -> ModelError:
    advice = {
        errno.ELOOP: "Its links lead in a circle. Remove one, or choose another name.",
        errno.EBADF: "That descriptor is not open for writing. Redirect it, or give a file name.",
    }.get(error.errno or 0, "Choose another place, or close the program that has it open.")
    return ModelError(f"cannot write '{path}': {error.strerror}. {advice}")


def to_json(data: Any, indent: int | None = None) -> str:
    """Strict JSON: NaN becomes null, and an infinity the string "inf" or "-inf"."""

    def strict(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist() if value.dtype.kind == "f" and np.isfinite(value).all() else strict(value.tolist())
        if isinstance(value, Mapping):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        if isinstance(value, complex):
            return {"real": strict(value.real), "imag": strict(value.imag)}
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    return json.dumps(strict(data), indent=indent, allow_nan=False)


def with_caution(columns: Mapping[str, Any], caution: str) -> dict[str, Any]:
    """A table goes on to a spreadsheet without the text around it."""
    if not caution or any(isinstance(own, list) and caution in own[:1] for own in columns.values()):
        return dict(columns)
    return {**columns, free_heading("caution", columns): [caution] * len(next(iter(columns.values()), ()))}


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, Any]) -> None:
    """With a byte-order mark, without which Excel garbles Greek names."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            # A spreadsheet would run such text as a formula.
            return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value
        if isinstance(value, float) and not math.isfinite(value):
            return "" if math.isnan(value) else cell(str(value))
        return value

    text = io.StringIO()
    rows = zip(*(values.tolist() if isinstance(values, np.ndarray) else values for values in columns.values()))
    csv.writer(text).writerows([cell(value) for value in row] for row in (columns, *rows))
    write_bytes(path, text.getvalue().encode("utf-8-sig"))
