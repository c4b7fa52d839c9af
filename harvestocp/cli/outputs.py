"""A command's result, as text, JSON, CSV and a figure."""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from harvestocp.cli.streams import show
from harvestocp.output.files import to_json, write_csv


@dataclass(frozen=True)
class Result:
    """What a command has to show, in each form that can be asked for."""

    text: object
    data: Mapping[str, Any]
    table: Callable[[], Mapping[str, Any]] | None = None
    figure: Callable[[], Any] | None = None


def emit(arguments: argparse.Namespace, result: Result) -> None:
    """Files come first, so that a closed pipe cannot cost them."""
    if getattr(arguments, "csv", None) and result.table:
        write_csv(arguments.csv, result.table())
    if getattr(arguments, "plot", None) and result.figure:
        from harvestocp.output.plots.style import save_figure

        save_figure(result.figure, arguments.plot)
    if arguments.json:
        show(to_json(result.data, indent=2))
        return
    show(result.text)
    if written := [path for flag in ("plot", "csv", "save", "output") if (path := getattr(arguments, flag, None))]:
        show(f"\nWrote {', '.join(written)}")
