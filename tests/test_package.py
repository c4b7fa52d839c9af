"""The package as other programs see it."""

import json
import subprocess
import sys

import pytest
import released
from support import DATA, ROOT, run_python

import harvestocp as ho

MOST_MODULES = 15  # in one folder: a list that is taken in at a glance


@pytest.mark.parametrize(
    "code",
    [
        "import harvestocp",
        "import harvestocp as ho; ho.load('warming')",
        "from harvestocp.cli.main import main\ntry: main(['--help'])\nexcept SystemExit: pass",
    ],
)
def test_starting_up_loads_no_heavy_library(code):
    report = "\nimport sys; print('loaded:', *sorted({'matplotlib', 'scipy', 'casadi'} & set(sys.modules)))"
    assert run_python(code + report, check=True).stdout.splitlines()[-1] == "loaded:"


def test_a_plain_solve_loads_none_of_the_slow_parts_of_scipy():
    script = """
        import sys
        import harvestocp as ho
        ho.solve_ocp(ho.load("schaefer"))
        print(*(name for name in ("integrate", "optimize", "special") if "scipy." + name in sys.modules))
    """
    assert run_python(script, check=True).stdout.strip() == ""


def broken_promises(promised, now):
    """Anything may be added, but a new argument comes after the old ones, and has a default."""
    for topic, facts in promised.items():
        present = now.get(topic, [])
        yield from (f"{topic}: {fact} is gone" for fact in facts if fact not in present)
        if topic.startswith("call "):
            placed = [fact for fact in facts if "POSITIONAL" in fact]
            if present[: len(placed)] != placed:
                yield f"{topic}: the order has changed"
            yield from (f"{topic}: {own} is new" for own in present if own.endswith(" required") and own not in facts)


@pytest.mark.slow
def test_released_names_arguments_flags_and_json_keys_are_all_still_there():
    promised = json.loads((DATA / "released_surface.json").read_text(encoding="utf-8"))
    assert list(broken_promises(promised, released.surface())) == []


@pytest.mark.slow
def test_the_type_of_every_result_is_exported():
    kinds = {type(result) for title, result in released.results().items() if title != "pass"}
    assert [kind for kind in kinds if getattr(ho, kind.__name__, None) is not kind] == []


@pytest.mark.slow
def test_a_type_checker_knows_the_names_the_curves_and_the_kinds_of_arc(tmp_path):
    # Each comment must be needed, or mypy reports it.
    program = """
from typing import assert_type
import numpy as np
import harvestocp as ho

solution = assert_type(ho.solve_ocp(ho.load("schaefer")), ho.Solution)
ho.solve_opc  # type: ignore[attr-defined]
stock = assert_type(solution.states["x"], ho.Curve)
assert_type(stock(1.5), float)
stock(np.linspace(0, 1, 5)).shape
stock("noon")  # type: ignore
assert_type(ho.simulate(solution.problem).controls["E"], ho.Curve)
solution.arcs["E"][0].kind == "singular"
solution.arcs["E"][0].kind == "singulr"  # type: ignore[comparison-overlap]
"""
    (tmp_path / "program.py").write_text(program, encoding="utf-8")
    options = ["--strict-equality", "--follow-imports=silent", "--cache-dir", tmp_path]
    run = subprocess.run(
        [sys.executable, "-m", "mypy", *options, tmp_path / "program.py"], cwd=ROOT, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr


def test_every_folder_is_small_and_in_the_map():
    package, manual = ROOT / "harvestocp", (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    for folder in (marker.parent for marker in package.rglob("__init__.py")):
        assert 0 < len(list(folder.glob("[!_]*.py"))) <= MOST_MODULES, folder
        assert folder == package or f"{folder.name}/" in manual
