"""The manual's examples run, and show what they are said to show."""

import functools
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

import harvestocp as ho
from harvestocp.cli.main import main
from harvestocp.model.files.model_file import catalog

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text_of(page))


def rounded(text):
    """Without the spacing and the last digits, which may differ between machines."""
    return " ".join(re.sub(NUMBER, lambda number: f"{float(number[0]):.5g}", text).split())


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "(?:python|console)")])
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for file in blocks(page, "(?:toml|csv)"):
        Path(file.split()[1].rstrip(",")).write_text(file, encoding="utf-8")
    for run in "".join(blocks(page, "console")).split("$ harvestocp ")[1:]:
        command, *shown = run.splitlines()
        assert main(shlex.split(command)) == 0
        printed = rounded(capsys.readouterr().out)
        assert [line for line in shown if rounded(line) not in printed] == []
    if code := blocks(page, "python"):
        Path("examples").symlink_to(ROOT / "examples")
        Path("page.py").write_text("\n".join(code), encoding="utf-8")
        subprocess.run([sys.executable, "page.py"], check=True)


@pytest.mark.slow
def test_each_command_for_a_paper_gives_the_computed_numbers(capsys):
    @functools.cache
    def numbers_from(command):
        assert main(shlex.split(command)) == 0
        return [float(number) for number in re.findall(NUMBER, capsys.readouterr().out)]

    rows = re.findall(r"([^|]*)\| `harvestocp (.*)` \|", text_of("papers.md"))
    assert len(rows) > 15
    for computed, command in rows:
        for number in re.findall(NUMBER, computed.replace("−", "-")):
            last_digit = 10.0 ** -len(number.partition(".")[2])
            assert pytest.approx(float(number), abs=0.6 * last_digit) in numbers_from(command), command


@pytest.mark.slow
def test_the_figures_of_the_papers_are_drawn(tmp_path):
    runpy.run_path(str(ROOT / "examples" / "figures.py"))["main"](tmp_path)
    assert len([path for path in tmp_path.glob("*.png") if path.stat().st_size > 10_000]) == 27


def test_links_lead_somewhere():
    for page, path in PAGES.items():
        for target, _, anchor in (link.partition("#") for link in re.findall(r"[\w`]\]\(([^):]+)\)", text_of(page))):
            assert (path.parent / target).exists()
            assert not anchor or f"# {anchor.replace('-', ' ')}\n" in text_of(Path(target).name).lower()


def test_every_public_name_and_catalog_problem_is_in_the_manual():
    assert [name for name in ho.__all__ if f"`{name}" not in text_of("api.md")] == []
    assert [name for name in catalog() if f"`{name}`" not in text_of("model-file.md")] == []
