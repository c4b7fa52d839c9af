"""The command line's grammar."""

import argparse
from typing import Any, NoReturn

from harvestocp.errors import ModelError
from harvestocp.version import __version__

_OUTPUTS = {
    "plot": "write the figure: .png, .pdf or .svg",
    "csv": "write the table for a spreadsheet",
    "save": "write the whole solution as JSON, for load_solution",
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
    solve = command("solve", "find the optimal policy", "plot", "csv", "save", solves=True)
    solve.add_argument("--method", choices=["collocation", "sweep"], default="collocation")
    command("compare", "solve by collocation and by the sweep, and compare them", "plot", solves=True)
    verify = command("verify", "work out a saved solution's certificate afresh", model=False)
    verify.add_argument("file", metavar="FILE", help="a solution written by `solve --save`")
    simulate = command("simulate", "follow a given policy, and add up what it earns", "plot", "csv")
    simulate.epilog = "Give the policy with --set, as a number or a formula in t: --set 'E=0.4*(t > 5)'."
    analyze = command("analyze", "find equilibria, reference points and the optimal steady state", "plot", "csv")
    analyze.add_argument(
        "--effort", action="append", metavar="NAME", help="a control or fleet state to treat as free; may be repeated"
    )
    analyze.add_argument(
        "--vary", metavar="NAME=LOW:HIGH", help="also find the bifurcations in this parameter or control"
    )
    analyze.add_argument(
        "--show",
        choices=["equilibria", "reference-points", "bifurcations"],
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
    report = command("report", "write one HTML page on the optimal policy", solves=True)
    report.add_argument(
        "-o", "--output", metavar="FILE", help="the page to write (default: the model's name with .html)"
    )
    return parser
