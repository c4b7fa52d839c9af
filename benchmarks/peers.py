"""harvestocp against YAPSS, rockit and a hand-written transcription.

pip install ".[peers]"
python -m venv yapss && yapss/bin/pip install yapss    # it pins an older CasADi
python benchmarks/peers.py --yapss yapss/bin/python
"""

import argparse
import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import handwritten
import numpy as np
from models import MODELS
from timing import print_machine, print_table, timed

import harvestocp as ho


def control_error(exact: ho.Solution, times: np.ndarray, controls: np.ndarray) -> float:
    """The mean gap to the verified control at the peer's own points, as a share of the control's range."""
    ranges = [control.max - control.min for control in exact.problem.controls.values()]
    wanted = np.column_stack([curve(np.clip(times, 0, exact.horizon)) for curve in exact.controls.values()])
    return float((np.abs(controls - wanted) / ranges).mean())


def rows(yapss: str | None):
    for name, model in MODELS.items():
        seconds, exact = timed(lambda name=name: ho.solve_ocp(ho.load(name)), 5)
        yield (
            name,
            "harvestocp",
            "its own",
            f"{seconds:.2f} s",
            f"{abs(exact.objective / model.objective - 1):.0e}",
            "verified",
        )
        runs = [(sys.executable, "handwritten", size) for size in (100, handwritten.coarsest_mesh(model)[0])]
        runs += [(sys.executable, "rockit", size) for size in (100, 800) if importlib.util.find_spec("rockit")]
        runs += [(yapss, "yapss", size) for size in (10, 80) if yapss]
        for python, peer, size in runs:
            command = [python, str(Path(__file__).with_name("peer_runs.py")), peer, name, str(size)]
            run, mesh = (
                subprocess.run(command, capture_output=True, text=True),
                f"{size} × 10" if peer == "yapss" else str(size),
            )
            if run.returncode:
                print(run.stderr[-300:], file=sys.stderr)
                yield "", peer, mesh, "failed", "", ""
                continue
            found = json.loads(run.stdout.splitlines()[-1])
            errors = (
                abs(found["objective"] / model.objective - 1),
                control_error(exact, np.array(found["t"]), np.array(found["u"])),
            )
            yield "", peer, mesh, f"{found['seconds']:.2f} s", *(f"{error:.0e}" for error in errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--yapss", metavar="PYTHON", help="the interpreter of an environment that has YAPSS")
    arguments = parser.parse_args()
    print_machine()
    print_table(("problem", "solver", "mesh", "time", "objective error", "control error"), rows(arguments.yapss))
