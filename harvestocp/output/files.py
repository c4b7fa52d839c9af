"""Writing files so that an error or Ctrl-C leaves the old file, or none, but never half of a new one."""

import csv
import io
import json
import math
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from harvestocp.errors import ModelError


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The file that a write to `path` would replace. Raises ModelError if it could not."""
    target = Path(os.path.expanduser(path))  # noqa: PTH111
    try:
        if target.exists() and not (target.is_file() or target.is_dir()):
            return target  # a pipe or a device
        target = target.resolve()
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


def write_bytes(path: str | os.PathLike[str], data: bytes) -> None:
    target = check_writable(path)
    draft = _beside(target)
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(data)
            return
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
    except OSError as error:
        raise _failed(path, error) from None


def _beside(target: Path) -> Path:
    return target.with_name(f".harvestocp-{uuid.uuid4().hex[:12]}.tmp")


def _failed(path: str | os.PathLike[str], error: OSError) -> ModelError:
    return ModelError(
        f"cannot write '{path}': {error.strerror}. Choose another place, or close the program that has it open."
    )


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
