import subprocess
import sys

import pytest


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
