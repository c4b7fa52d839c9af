"""The command as a process on a terminal."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import threading

import pytest
from support import run_python

pty = pytest.importorskip("pty")
termios = pytest.importorskip("termios")


def interrupted(words, folder, once):
    """Press Ctrl-C once the terminal shows a pattern. Gives the exit status and all that was shown."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    process = subprocess.Popen(
        [sys.executable, "-m", "harvestocp", *words.split()],
        cwd=folder,
        stdout=theirs,
        stderr=theirs,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(theirs)
    shown = b""
    watchdog = threading.Timer(90, os.killpg, (process.pid, signal.SIGKILL))  # a hang must fail, not stall the tests
    watchdog.start()
    with contextlib.suppress(OSError):
        while not re.search(once, shown):
            shown += os.read(ours, 4096)
        os.killpg(process.pid, signal.SIGINT)
        while more := os.read(ours, 4096):
            shown += more
    watchdog.cancel()
    os.close(ours)
    return process.wait(), shown.decode(errors="replace")


def test_ctrl_c_stops_a_solve_and_leaves_no_file(tmp_path):
    status, shown = interrupted("solve seasonal_lake --save s.json", tmp_path, rb"\d\d:\d\d \w")
    assert (status, list(tmp_path.iterdir())) == (130, [])
    assert "stopped" in shown and "Traceback" not in shown and "Interrupt" not in shown


@pytest.mark.slow
def test_a_long_search_shows_its_best_objective_so_far(tmp_path):
    pattern = rb"searching[^\r]*; best so far about (\d+)\."
    _, shown = interrupted("solve seasonal_lake", tmp_path, pattern)
    assert 150 < int(re.search(pattern.decode(), shown)[1]) <= 171  # the optimum is 170.91


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_keeps_the_finished_points_of_a_scan(jobs, tmp_path):
    words = f"scan schaefer --vary c=10:20:20000 --csv s.csv --jobs {jobs}"
    status, shown = interrupted(words, tmp_path, rb"[1-9]\d*/20000")
    done = (tmp_path / "s.csv").read_text(encoding="utf-8").count(",True,")
    assert status == 130
    assert 0 < done < 20000
    assert f"Stopped early: {done} of 20000" in shown and "Traceback" not in shown


def test_ctrl_c_is_not_lost_while_a_library_loads():
    script = """
import os, signal, time
from harvestocp.numerics.signals import InterruptGuard
signal.signal(signal.SIGINT, signal.default_int_handler)
with InterruptGuard(held=True):
    try:
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.1)
    except BaseException:
        pass
"""
    assert "KeyboardInterrupt" in run_python(script).stderr
