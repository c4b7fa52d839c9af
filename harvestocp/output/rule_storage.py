"""Saved rules: versioned JSON that holds the problem and every table, so nothing is lost."""

import base64
import math
import os
import zlib
from typing import Any

import numpy as np

from harvestocp.model.files.model_file import from_tables
from harvestocp.output.saved import read_saved, write_saved
from harvestocp.results.rule_data import RuleData, Tables, Threshold
from harvestocp.results.surface import Surface

FORMAT = 1
_TYPES = {"values": "<f8", "controls": "<f8", "errors": "<f4"}
_MOST_ENTRIES = 2e8  # of a table: several times what any rule has, so that a damaged file cannot fill the memory
_QUICKLY = 1  # zlib's level: digits do not compress, and runs of equal controls do at any level


def save_rule(rule: RuleData, path: str | os.PathLike[str]) -> None:
    tables = rule._tables
    document = {
        "problem": rule.problem._as_tables(),
        **{
            key: getattr(rule, key)
            for key in ("error", "domain", "tipping_points", "resting_points", "evidence", "notes")
        },
        "thresholds": [vars(own) for own in rule.thresholds],
        **{key: getattr(tables, key) for key in ("knees", "limits", "lead", "period", "covered", "least")},
        **{key: _stored(getattr(tables, key), kind) for key, kind in _TYPES.items()},
    }
    write_saved(path, "rule", FORMAT, document)


def _stored(surface: Surface, kind: str) -> dict[str, Any]:
    data = zlib.compress(surface.values.astype(kind).tobytes(), _QUICKLY)
    return {"axes": surface.axes, "data": base64.b64encode(data).decode()}


def read_rule(path: str | os.PathLike[str]) -> RuleData:
    return read_saved(path, "rule", FORMAT, _restored)


def _restored(document: dict[str, Any]) -> RuleData:
    problem = from_tables(document["problem"])
    knees, limits, count = (
        np.array(document["knees"], dtype=float),
        np.array(document["limits"], dtype=float),
        len(problem.states),
    )
    surfaces = [
        _surface(document[key], kind, [len(problem.controls)] * (key == "controls")) for key, kind in _TYPES.items()
    ]
    lead, period, covered, least = (float(document[key]) for key in ("lead", "period", "covered", "least"))
    axes = {len(own.axes) for own in surfaces}
    if knees.shape != (count,) or limits.shape != (2, count) or axes != {count + (lead + period > 0)}:
        raise ValueError("its tables do not match its states")
    return RuleData(
        problem=problem,
        error=float(document["error"]),
        domain={
            name: (float(document["domain"][name][0]), float(document["domain"][name][1])) for name in problem.states
        },
        thresholds=[_threshold(own, list(problem.controls)) for own in document["thresholds"]],
        tipping_points=[float(own) for own in document["tipping_points"]],
        resting_points=[float(own) for own in document["resting_points"]],
        evidence=str(document["evidence"]),
        notes=tuple(map(str, document["notes"])),
        _tables=Tables(surfaces[0], surfaces[1], surfaces[2], knees, limits, lead, period, covered, least),
    )


def _surface(stored: dict[str, Any], kind: str, leading: list[int]) -> Surface:
    axes = [np.array(own, dtype=float) for own in stored["axes"]]
    if not all(own.ndim == 1 and len(own) > 1 and (np.diff(own) > 0).all() for own in axes):
        raise ValueError("an axis does not increase")
    shape, unpacker = [*leading, *map(len, axes)], zlib.decompressobj()
    size = math.prod(shape) * np.dtype(kind).itemsize
    data = unpacker.decompress(base64.b64decode(stored["data"]), size + 1) if math.prod(shape) < _MOST_ENTRIES else b""
    if len(data) != size or not unpacker.eof:
        raise ValueError("a table does not match its axes")
    return Surface(axes, np.frombuffer(data, kind).reshape(shape))


def _threshold(stored: dict[str, Any], names: list[str]) -> Threshold:
    if stored["kind"] not in ("switch", "skiba"):
        raise ValueError("a threshold is of no known kind")
    below, above = ({name: float(stored[side][name]) for name in names} for side in ("below", "above"))
    holding = stored["holding"] and {name: float(stored["holding"][name]) for name in names}
    return Threshold(
        float(stored["value"]),
        stored["kind"],
        float(stored["error"]),
        below,
        above,
        holding or None,
        bool(stored["chatters"]),
    )
