"""The hard problems, beside an earlier commit of harvestocp. Each solve has a process of its own, in turns.

python benchmarks/hard.py [COMMIT]
"""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import print_machine, print_table, timed

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "6cffc37"  # 0.1.0
TURNS = 3  # of which the median counts: single timings on a shared machine differ by a third
PROBLEMS = [
    (name, endless) for name in ("reserve_taxes", "dynamic_effort", "seasonal_lake") for endless in (False, True)
]
PROBLEMS.append((str(ROOT / "tests" / "data" / "models" / "coastline.toml"), False))


def solve_here(name: str, endless: bool) -> None:
    import harvestocp as ho

    ho.solve_ocp(ho.load("schaefer"))  # imports are not timed
    problem = ho.load(name).replace(horizon=math.inf) if endless else ho.load(name)
    seconds, solution = timed(lambda: ho.solve_ocp(problem))
    print(json.dumps([seconds, solution.objective, solution.certificate.verified]))


def solve_with(source: Path, name: str, endless: bool) -> list:
    command = [sys.executable, __file__, "--solve", name, *["endless"] * endless]
    run = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(source)}, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout)


def rows(earlier: Path, ratios: list[float]):
    for name, endless in PROBLEMS:
        turns = [[solve_with(source, name, endless) for source in (earlier, ROOT)] for _ in range(TURNS)]
        theirs, ours = map(statistics.median_low, zip(*turns))
        ratios.append(theirs[0] / ours[0])
        cells = [(f"{own[0]:.1f} s", f"{own[1]:.8g}", "yes" if own[2] else "no") for own in (ours, theirs)]
        yield Path(name).stem + " for ever" * endless, *cells[0], *cells[1], f"{ratios[-1]:.1f}×"


def main(commit: str = RELEASE) -> None:
    print_machine()
    ratios: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        headings = "problem", "time", "objective", "verified", commit, "objective", "verified", "faster by"
        print_table(headings, rows(Path(folder), ratios))
    print(f"Geometric mean: {statistics.geometric_mean(ratios):.1f} times faster.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--solve"]:
        solve_here(sys.argv[2], "endless" in sys.argv[3:])
    else:
        main(*sys.argv[1:])
