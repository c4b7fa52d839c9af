"""The command fit, and what every other command does first with a model that has a table [fit]."""

import argparse
import re
import warnings

import harvestocp as ho
from harvestocp.cli import inputs
from harvestocp.cli.arguments import SYMBOLIC
from harvestocp.cli.outputs import Basis, Result, emit
from harvestocp.cli.streams import show
from harvestocp.errors import ModelError
from harvestocp.model.fit_table import provisos
from harvestocp.output.fit_text import TAKEN_AS_EXACT, fit_as_json, on_the_data
from harvestocp.output.page import Page, assignments, shown


def fit(problem: "ho.Problem", arguments: argparse.Namespace) -> None:
    found = _fitted(problem, arguments)
    path, arguments.save, arguments.caution = arguments.save, None, found._caution
    try:
        if path:
            found.save(path)
            arguments.save = path
    finally:  # a model that cannot be saved does not cost the fit
        emit(arguments, Result(found, fit_as_json(found) | {"table": found.table()}, found.table, found.plot))
    if path and not arguments.json:
        show(Page(TAKEN_AS_EXACT).as_text())


def _fitted(problem: "ho.Problem", arguments: argparse.Namespace) -> "ho.Fit":
    warnings.filterwarnings("ignore", "The fit of this model is not verified")  # which is printed
    return ho.fit(problem, arguments.data, time_limit=inputs.time_limit(arguments))


def settled_on(stated: "ho.Problem", arguments: argparse.Namespace) -> "ho.Problem":
    """The problem to work on. Leaves the `fit` in the arguments, and the `basis` that the output must state."""
    wanted = arguments.command not in (*SYMBOLIC, "fit") and not arguments.no_fit
    if getattr(arguments, "data", None) and not (stated.fit and (wanted or arguments.command == "fit")):
        raise ModelError(
            f"--data is for a fit, but {'--no-fit asks for none' if stated.fit else 'the model has no [fit]'}."
        )
    if stated.caution:
        warnings.filterwarnings("ignore", re.escape(stated.caution))  # which is printed
    if not stated.fit or arguments.command == "fit":
        return inputs.changed(stated, arguments)
    if not wanted:
        # What --toml prints must stay a model file, and a derivation is in symbols.
        bare = getattr(arguments, "toml", False) or arguments.command == "derive"
        arguments.basis = None if bare else Basis(provisos(stated)[-1], {"fitted": False})
        return inputs.changed(stated, arguments)
    inputs.require_settings(stated, arguments)
    found = _fitted(stated, arguments)
    verdict = "which is verified" if found.certificate.verified else "which is NOT verified"
    words = (
        f"This uses the fit to the data, {verdict}: {assignments(found.parameters, 5)}. The fitted model starts at "
        f"t = {shown(found._within_limits.start, 10)}."
        + " --set changes that model, and not the fit." * bool(arguments.set)
        + f" {on_the_data(found)}".rstrip()
    )
    changed = inputs.changed(found._within_limits, arguments)
    arguments.fit, arguments.basis = found._for(changed), Basis(words, {"fitted": True} | fit_as_json(found))
    return changed if arguments.command == "report" else arguments.fit.problem  # a report needs no valid start
