"""The command as a process, with its output redirected."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import harvestocp as ho
from harvestocp.cli.main import main
from harvestocp.cli.pool import worker_count

posix = pytest.mark.skipif(os.name != "posix", reason="needs a shell, /dev and links")


@pytest.fixture
def shell(tmp_path):
    def run(line, **environment):
        line = line.replace("harvestocp", f'"{sys.executable}" -m harvestocp')
        return subprocess.run(line, shell=True, cwd=tmp_path, capture_output=True, env=os.environ | environment)

    return run


@posix
@pytest.mark.parametrize(
    "target", ["/dev/stdout >> log.txt", "/dev/stderr 2>> log.txt", "/dev/fd/3 3>> log.txt", "log.txt >> log.txt"]
)
def test_a_table_sent_to_a_stream_is_added_to_the_log_behind_it(shell, tmp_path, target):
    (tmp_path / "log.txt").write_text("earlier\n")
    assert shell(f"harvestocp solve schaefer --csv {target}").returncode == 0
    log = (tmp_path / "log.txt").read_text(encoding="utf-8")
    assert log.startswith("earlier\n") and "t,x,E,costate_x" in log
    assert ("128.87215" in log) == (" >>" in target)


@posix
@pytest.mark.parametrize("line", ["solve schaefer --csv a", "solve schaefer --save a/b.json", "solve a", "show ./a"])
def test_links_that_lead_in_a_circle_are_bad_input(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a").symlink_to("b")
    (tmp_path / "b").symlink_to("a")
    assert main(line.split()) == 2
    assert "links" in capsys.readouterr().err
    assert (tmp_path / "a").is_symlink()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quota", "allee"])
def test_no_library_writes_into_the_json(shell, name):
    run = shell(f"harvestocp solve {name} --json")
    assert (json.loads(run.stdout)["verified"], run.stderr) == (True, b"")


def test_a_copy_made_under_a_western_locale_loads(shell, tmp_path):
    model = shell("harvestocp show schaefer --toml").stdout.decode().replace("delta", "δ")
    (tmp_path / "greek.toml").write_text(model, encoding="utf-8")
    shell("harvestocp show greek.toml --toml > copy.toml", PYTHONIOENCODING="cp1252")
    assert ho.load(tmp_path / "copy.toml") == ho.load(tmp_path / "greek.toml")
    printed = shell("harvestocp show greek.toml", PYTHONIOENCODING="cp1252").stdout
    assert rb"\u03b4" in printed and b"?" not in printed


def test_windows_gets_no_more_workers_than_it_can_wait_on(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(sys, "platform", "win32")
        counts = worker_count(8), worker_count(100)
    assert counts == (8, 61)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize(
    ("ending", "status"),
    [("> /dev/full", 2), ("--json > /dev/full", 2), (">&-", 0), ("| true", 0), (f"--csv /dev/fd/{'9' * 20}", 2)],
)
def test_an_output_that_cannot_be_used_gives_no_traceback(shell, ending, status):
    run = shell(f"harvestocp simulate schaefer {ending}")
    assert (run.returncode, len(run.stderr.splitlines())) == (status, bool(status))
