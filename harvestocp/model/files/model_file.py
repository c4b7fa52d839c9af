"""Model files and the catalog."""

import dataclasses
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from harvestocp.errors import ModelError, brief, error_at, suggest
from harvestocp.model import limits
from harvestocp.model.encoding import decode, is_guessed
from harvestocp.model.files.toml import fold_key, line_of, read_tables
from harvestocp.model.fit_table import FIT_KEYS
from harvestocp.model.formulas.arguments import DISCRETE_TIME
from harvestocp.model.problem import Problem
from harvestocp.model.specification import CONSTRAINT_KINDS, OBJECTIVE_KEYS, Choice, Control, Series, State
from harvestocp.model.tables.cells import is_remote
from harvestocp.numerics.forks import importing

FORMAT = 1
_KEYS = {
    "the top of the file, before any table": ["title", "source", "caution", "format"],
    "[states.NAME]": [item.name for item in dataclasses.fields(State)],
    "[controls.NAME]": [item.name for item in dataclasses.fields(Control)],
    "[series.NAME]": [item.name for item in dataclasses.fields(Series) if item.name != "data"],
    "[choices.NAME]": [item.name for item in dataclasses.fields(Choice)],
    "[objective]": list(OBJECTIVE_KEYS),
    "[constraints]": list(CONSTRAINT_KINDS),
    "[fit]": list(FIT_KEYS),
}
_RECORDS = {"states": State, "controls": Control, "series": Series, "choices": Choice}
_TABLES = ["parameters", "definitions", *_RECORDS, "objective", "constraints", "fit"]
# Keys that a valid file may also have as unused parameters: those that came after the format's first release.
_ALSO_NAMES = (
    "harvest",
    "start",
    "periodic",
    "noise",
    "step",
    "max_change",
    "levels",
    "min_duration",
    *_KEYS["[series.NAME]"][:6],
    "caution",
    *FIT_KEYS,
)
_FOR_DISCRETE_TIME = ("next", "update", "map", "recursion")
_IF_GARBLED = (
    "\nThe file is not in UTF-8, and was read as Windows-1252. If it is Shift-JIS or the like, save it as UTF-8."
)


def catalog() -> dict[str, Path]:
    """The built-in problems: inside the package once installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    folder = package / "problems" if (package / "problems").is_dir() else package.parent / "problems"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load(name_or_path: str | os.PathLike[str]) -> Problem:
    """Read a problem from the catalog or from a model file.

    Parameters
    ----------
    name_or_path : str or path
        A name that `harvestocp list` shows, or the path of a TOML file.

    Returns
    -------
    Problem
        The checked problem.

    Raises
    ------
    ModelError
        If the file cannot be read, or is not a valid model. The message gives the line, if one is at fault.

    Examples
    --------
    >>> import harvestocp as ho
    >>> list(ho.load("two_efforts").controls)
    ['E1', 'E2']
    """
    path = locate(name_or_path)
    data, text = read_file(path)
    try:
        return from_tables(read_tables(text), path.parent)
    except ModelError as error:
        line = line_of(text, error.key) if error.key else None
        place = f"{path}, line {line}:" if line else f"{path}{',' if str(error).startswith('line ') else ':'}"
        doubt = _IF_GARBLED if is_guessed(data) and not str(error).isascii() else ""
        raise ModelError(f"{place} {error}{doubt}", error.key) from None


def locate(name_or_path: str | os.PathLike[str]) -> Path:
    if not isinstance(name_or_path, str | os.PathLike):
        raise ModelError(f"expected a catalog name or the path of a model file, but got {brief(name_or_path)}.")
    problems = catalog()
    return problems[name_or_path] if name_or_path in problems else Path(os.path.expanduser(name_or_path))  # noqa: PTH111


def read_file(path: Path) -> tuple[bytes, str]:
    """Its bytes and its text."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except FileNotFoundError:
        nearby = [str(other) for other in path.parent.glob("*.toml")]
        raise ModelError(
            f"there is no file or catalog problem '{path}'. {suggest(str(path), [*nearby, *catalog()])}"
        ) from None
    except (OSError, ValueError) as error:
        raise ModelError(
            f"cannot read '{path}': {getattr(error, 'strerror', error)}. Give the path of a model file."
        ) from None
    if len(data) > limits.FILE_BYTES:
        raise ModelError(f"{path}: the file is over the limit of {limits.FILE_BYTES:,} bytes. Is it the model file?")
    try:
        return data, decode(data)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def from_tables(tables: dict[str, Any], folder: Path | None = None) -> Problem:
    """Without the `folder` of a model file, no series may name a file."""
    fields = _keyed(tables, (), ["title", "source", "caution", "format", *_TABLES])
    version = fields.pop("format", FORMAT)
    if isinstance(version, bool) or version not in (FORMAT, str(FORMAT)):
        raise error_at(("format",), f"this harvestocp reads format {FORMAT}, not {brief(version)}. Upgrade harvestocp.")
    for table in ("parameters", "definitions"):
        fields[table] = _named(fields.get(table, {}), table)
    for table, kind in _RECORDS.items():
        entries = _named(fields.get(table, {}), table)
        fields[table] = {
            name: kind(**_keyed(entry, (table, name), _KEYS[f"[{table}.NAME]"])) for name, entry in entries.items()
        }
    fields["series"] = {name: _located(own, ("series", name, "file"), folder) for name, own in fields["series"].items()}
    fields["constraints"] = _keyed(fields.get("constraints", {}), ("constraints",), CONSTRAINT_KINDS)
    fields |= _keyed(fields.pop("objective", {}), ("objective",), OBJECTIVE_KEYS)
    if "fit" in fields:
        fields["fit"] = _fit_table(fields["fit"], folder)
    problem = Problem(**fields)
    _refuse_misplaced_settings(problem)
    return problem


def _located(series: Series, key: tuple[str, ...], folder: Path | None) -> Series:
    if series.file is None:
        return series
    if folder is None or not isinstance(series.file, str):
        raise error_at(key, "expected a path in quotes." if folder else "the series must be given by its values here.")
    return dataclasses.replace(series, file=_in_folder(folder, series.file))


def _in_folder(folder: Path, file: str) -> str | Path:
    if is_remote(file):  # which its reader refuses
        return file
    path = folder / os.path.expanduser(file)  # noqa: PTH111
    return path if os.path.lexists(path) else folder / file.replace("\\", "/")  # as written on Windows


def _fit_table(table: Any, folder: Path | None) -> dict[str, Any]:
    """Its files are read later, when the working folder may be another."""
    fit = _keyed(table, ("fit",), FIT_KEYS)
    if folder and "data" in fit:
        sources = fit["data"] if isinstance(fit["data"], list) else [fit["data"]]
        fit["data"] = [_in_folder(folder.absolute(), own) if isinstance(own, str) else own for own in sources]
    return fit


def as_toml(problem: Problem) -> str:
    """A model file that reads as this problem, with the values of its series in it."""
    with importing():
        import tomli_w

    return tomli_w.dumps(problem._as_tables())


def _table(value: Any, key: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(value, dict):
        heading = f"{key[0]}.NAME" if key[0] in _RECORDS else key[0]
        raise error_at(key, f"expected a table, but got {brief(value)}. Put its keys under a heading [{heading}].")
    return value


def _named(table: Any, name: str) -> dict[str, Any]:
    """A table whose keys are the user's own names."""
    entries: dict[str, Any] = {}
    for key, value in _table(table, (name,)).items():
        if key.strip() in entries:
            raise error_at((name, key.strip()), "this is a duplicate: it is given twice. Remove or rename one.")
        entries[key.strip()] = value
    return entries


def _keyed(table: Any, place: tuple[str, ...], allowed: Collection[str]) -> dict[str, Any]:
    """A table whose keys the format fixes."""
    entries: dict[str, Any] = {}
    for given, value in _table(table, place or ("model",)).items():
        key = fold_key(given)
        if key in _FOR_DISCRETE_TIME and place[:1] == ("states",):
            raise error_at((*place, key), DISCRETE_TIME)
        if key not in allowed:
            homes = [home for home, keys in _KEYS.items() if key in keys]
            hint = f"It belongs in {' or '.join(homes)}." if homes else suggest(key, allowed)
            hint = "For the length of the plan, write horizon." if (place, key) == (("objective",), "t") else hint
            if not homes and hint.startswith("Choose") and isinstance(value, int | float):
                hint += " A parameter belongs in [parameters]."
            raise error_at((*place, key[:80]), f"{'misplaced' if homes else 'unknown'} key {brief(given)}. {hint}")
        if key not in entries:
            entries[key] = value
        elif key in _RECORDS and not _table(value, (key,)).keys() & _table(entries[key], (key,)).keys():
            entries[key] = entries[key] | value  # [States.x] beside [states.y]
        else:
            raise error_at((*place, key), f"this is a duplicate: '{given}' is given twice. Remove one.")
    return entries


def _refuse_misplaced_settings(problem: Problem) -> None:
    """`discount = 0.05` under [parameters] is a valid parameter, but if nothing uses it, it was meant as a setting."""
    equations = problem._equations
    used = set(equations.tape.needed_by(*equations.stated, *equations.slots.values(), equations.shortest))
    for table in ("parameters", "definitions"):
        for name in getattr(problem, table):
            homes = [home for home, keys in _KEYS.items() if name.lower() in keys and name.lower() not in _ALSO_NAMES]
            if homes and equations.scope.get(name) not in used:
                raise error_at(
                    (table, name), f"nothing uses '{name}'. As a setting it belongs in {' or '.join(homes)}."
                )
