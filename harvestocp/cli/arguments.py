"""The command line's grammar."""

import argparse
from typing import Any, NoReturn

from harvestocp.errors import ModelError
from harvestocp.version import __version__

SYMBOLIC = ("show", "derive")  # the commands that need no fit and no solver
_OUTPUTS = {
    "plot": "write the figure: .png, .pdf or .svg",
    "csv": "write the table for a spreadsheet",
    "save": "write the whole result as JSON, for load_solution or load_rule",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ModelError(f"{message}. See `{self.prog} --help`.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="harvestocp",
        description="Optimal harvesting policies from the model alone.",
        epilog="Exit status: 0 done, 1 no answer, 2 bad input. Try: harvestocp solve warming --plot warming.png",
    )
    parser.add_argument("--version", action="version", version=f"harvestocp {__version__}")
    parser.set_defaults(fit=None, basis=None, caution="")  # which a command sets, for a model with a table [fit]
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str, *outputs: str, model: bool = True, solves: bool = False) -> Any:
        sub = commands.add_parser(
            name, help=summary, description=summary[0].upper() + summary[1:] + ".", allow_abbrev=False
        )
        if model:
            sub.add_argument("model", metavar="MODEL", help="a catalog name, or the path of a model file")
            sub.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="NAME=VALUE",
                help="change a parameter, a state's start, a control, a choice, start or discount; may be repeated",
            )
            if name not in SYMBOLIC:
                sub.add_argument(
                    "--data",
                    action="append",
                    metavar="FILE",
                    help="in place of the data that [fit] names; may be repeated",
                )
            if name not in (*SYMBOLIC, "fit"):
                sub.add_argument("--no-fit", action="store_true", help="use the first guesses of a model with [fit]")
            sub.add_argument("--horizon", metavar="T", help="a number, inf, free, or SHORTEST:LONGEST")
        if solves:
            sub.add_argument("--time-limit", metavar="SECONDS", help="give up on a solve after this long (default 120)")
        sub.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        for output in outputs:
            sub.add_argument(f"--{output}", metavar="FILE", help=_OUTPUTS[output])
        return sub

    command("list", "list the catalog", model=False)
    show = command("show", "print a problem as mathematics")
    show.add_argument("--toml", action="store_true", help="print its model file instead, to copy and edit")
    derive = command("derive", "derive the Hamiltonian, costate equations and singular controls")
    derive.add_argument("--latex", action="store_true", help="print a LaTeX document instead")
    derive.add_argument("-o", "--output", metavar="FILE", help="write that document to a file")
    derive.add_argument("--time-limit", metavar="SECONDS", help="stop simplifying after this long (default 20)")
    solve = command("solve", "find the optimal policy", "plot", "csv", "save", solves=True)
    solve.add_argument("--method", choices=["collocation", "sweep"], default="collocation")
    command("compare", "solve by collocation and by the sweep, and compare them", "plot", solves=True)
    verify = command("verify", "work out a saved solution's certificate afresh", model=False)
    verify.add_argument("file", metavar="FILE", help="a solution written by `solve --save`")
    simulate = command("simulate", "follow a given policy, and add up what it earns", "plot", "csv")
    simulate.epilog = "Give the policy with --set, as a number or a formula in t and the states: --set 'E=0.4*(t > 5)'."
    analyze = command("analyze", "find equilibria, reference points and the optimal steady state", "plot", "csv")
    analyze.add_argument(
        "--effort", action="append", metavar="NAME", help="a control or fleet state to treat as free; may be repeated"
    )
    analyze.add_argument(
        "--vary", metavar="NAME=LOW:HIGH", help="also find the bifurcations in this parameter or control"
    )
    analyze.add_argument(
        "--show",
        choices=["equilibria", "reference-points", "bifurcations", "cycles"],
        help="what --plot and --csv hold (default: bifurcations with --vary, else equilibria)",
    )
    scan = command("scan", "find the optimal policy over a grid of parameters", "plot", "csv", solves=True)
    scan.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=VALUES",
        help="LOW:HIGH:COUNT or a list A,B,C; may be repeated",
    )
    scan.add_argument("--jobs", type=int, default=1, metavar="N", help="solve in N processes")
    feedback = command(
        "feedback", "find the optimal rule as a function of the state", "plot", "csv", "save", solves=True
    )
    feedback.add_argument("--tolerance", metavar="SHARE", help="the relative error in the value to aim for")
    risk = command("risk", "follow the noisy model many times, under one policy or several", "plot", "csv", solves=True)
    risk.add_argument(
        "--policy",
        action="append",
        default=[],
        metavar="POLICY",
        help="optimal (the rule), schedule (the optimum without noise), default, a saved rule or solution, or "
        "formulas such as 'E=min(1, x/40)*0.3; F=0'; may be repeated "
        "(default: optimal, or schedule if no rule can be made, and default)",
    )
    risk.add_argument(
        "--below",
        action="append",
        default=[],
        metavar="NAME=LEVEL",
        help="give the chance that a state falls below this; may be repeated",
    )
    risk.add_argument("--runs", type=int, default=1000, metavar="N", help="how many runs (default 1000)")
    risk.add_argument("--seed", type=int, default=0, metavar="N", help="of the random numbers (default 0)")
    risk.add_argument("--until", metavar="T", help="record the states and the harvest until this time")
    risk.add_argument("--period", metavar="LENGTH", help="sum the harvest over periods this long (default: a year, 1)")
    risk.add_argument("--jobs", type=int, default=1, metavar="N", help="run in N processes")
    fit = command("fit", "estimate parameters from catches and indices", "plot", "csv", solves=True)
    fit.add_argument("--save", metavar="FILE", help="write the fitted model as a model file")
    report = command("report", "write one HTML page on the optimal policy, and on the fit if there is one", solves=True)
    report.add_argument(
        "-o", "--output", metavar="FILE", help="the page to write (default: the model's name with .html)"
    )
    return parser
