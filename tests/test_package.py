import ast
import subprocess
import sys

import pytest
from support import ROOT

import harvestocp as ho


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
    run = subprocess.run([sys.executable, "-c", code + report], capture_output=True, text=True, check=True)
    assert run.stdout.splitlines()[-1] == "loaded:"


@pytest.mark.parametrize(
    ("layer", "allowed"),
    [
        ("model", {"errors"}),
        ("pontryagin", {"errors", "model", "clock"}),
        ("collocation", {"errors", "model", "clock", "settings", "pontryagin"}),
        ("sweep", {"errors", "model", "clock", "settings", "pontryagin"}),
    ],
)
def test_imports_run_one_way(layer, allowed):
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "harvestocp" / layer).glob("*.py")]
    modules = {node.module for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    used = {f"{module}.".split(".")[1] for module in modules if module.startswith("harvestocp")}
    assert layer in used
    assert used <= allowed | {layer}


def test_every_public_name_exists():
    assert all(getattr(ho, name) for name in ho.__all__)
    assert set(ho._HOMES) <= set(ho.__all__)
