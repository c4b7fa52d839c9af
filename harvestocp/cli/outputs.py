"""A command's result, as text, JSON, CSV and a figure."""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from harvestocp.cli.streams import show
from harvestocp.output.files import to_json, with_caution, write_csv
from harvestocp.output.page import Page


@dataclass(frozen=True)
class Result:
    """What a command has to show, in each form that can be asked for."""

    text: object
    data: Mapping[str, Any]
    table: Callable[[], Mapping[str, Any]] | None = None
    figure: Callable[[], Any] | None = None


@dataclass(frozen=True)
class Basis:
    """Whether a command used the fit or the first guesses, in words and for JSON."""

    words: str
    data: Mapping[str, Any]


def emit(arguments: argparse.Namespace, result: Result) -> None:
    """Files come first, so that a closed pipe cannot cost them."""
    if getattr(arguments, "csv", None) and result.table:
        write_csv(arguments.csv, with_caution(result.table(), arguments.caution))
    if getattr(arguments, "plot", None) and result.figure:
        from harvestocp.output.plots.style import save_figure

        save_figure(result.figure, arguments.plot)
    basis: Basis | None = arguments.basis
    if arguments.json:
        show(to_json({**result.data, **({"basis": {"note": basis.words, **basis.data}} if basis else {})}, indent=2))
        return
    if basis and basis.words not in " ".join(str(result.text).split()):
        show(Page(basis.words).as_text() + "\n")
    show(result.text)
    if written := [path for flag in ("plot", "csv", "save", "output") if (path := getattr(arguments, flag, None))]:
        show(f"\nWrote {', '.join(written)}")
