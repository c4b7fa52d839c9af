import html
import json
import os
import re
import shutil
import subprocess

import pytest
from support import fishery, schaefer, solved

import harvestocp as ho
from harvestocp.output.plots.style import render
from harvestocp.output.policy_text import policy_steps

HOSTILE = r"""<script>document.title = "ran"</script><img src=x> & $\frac{$ 50% </title>"""
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
# The report runs no script, so a page around it does the looking.
INSPECTOR = """<iframe src="report.html" width="900" onload="
  const page = this.contentDocument, all = tag => [...page.querySelectorAll(tag)];
  const box = element => element.getBoundingClientRect();
  document.body.textContent = JSON.stringify({
    title: page.title, text: page.body.innerText, headings: all('h2').map(h => h.textContent),
    images: all('img').map(i => i.naturalWidth), scripts: all('script').length,
    stacked: all('mfrac').every(f => box(f.children[0]).bottom <= box(f.children[1]).top),
    fractions: all('mfrac').length, overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth});
"></iframe>"""


def hostile_problem():
    return schaefer(
        x={"description": HOSTILE, "unit": "$^$"}, E={"description": HOSTILE}, title=HOSTILE, source=HOSTILE
    )


@pytest.mark.slow
@pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="Chromium is not installed")
def test_the_report_in_a_browser(tmp_path):
    ho.report(ho.solve_ocp(hostile_problem()), tmp_path / "report.html")
    assert not re.search(r"""(src|href)=["'](?!data:)""", (tmp_path / "report.html").read_text(encoding="utf-8"))
    (tmp_path / "inspector.html").write_text(INSPECTOR)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        BROWSER,
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "inspector.html").as_uri(),
    ]
    dump = subprocess.run(command, capture_output=True, check=True, encoding="utf-8", timeout=120).stdout
    page = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dump, re.DOTALL)[1]))
    assert (page["title"], page["scripts"], page["overflow"]) == (HOSTILE, 0, 0)
    assert len(page["images"]) == 2 and min(page["images"]) > 500
    assert page["fractions"] and page["stacked"]
    assert len(page["headings"]) == 10 and "is left out" not in page["text"]
    for words in (HOSTILE, "until t = 0.49", "at 47.2", "better by 6.39, or 5.2%", "MEY", "The two methods agree"):
        assert words in page["text"]


def test_a_part_that_does_not_apply_says_why(tmp_path):
    rough = ho.solve_ocp(solved("fuller").problem, ho.Collocation(exact=False))
    ho.report(rough, tmp_path / "report.html", ho.Sweep(max_passes=5))
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert all(words in page for words in ("Not verified, because", "has no default", "back and forth"))


@pytest.mark.slow
def test_the_policy_in_words():
    assert policy_steps(solved("schaefer"), "E") == [
        "Keep E at its full level of 1 until t = 0.495.",
        "Then hold the stock (x) at 47.2 [1000 t] until t = 18.99, with E = 0.294.",
        "Then keep E at its full level of 1 until the end, t = 20.",
    ]
    assert "as a constraint demands" in policy_steps(solved("stock_floor"), "E")[1]
    assert policy_steps(solved("seasonal_growth"), "E")[-1] == (
        "Then every year, from t = 1 on: keep E at zero from 0 to 0.115; "
        "keep E at its full level of 1.5 from 0.115 to 0.405; keep E at zero from 0.405 to 1."
    )
    assert "for ever" in policy_steps(solved("reef_fish"), "E")[-1]


@pytest.mark.parametrize(
    "analysis",
    [
        ho.solve_ocp,
        ho.simulate,
        ho.equilibria,
        ho.reference_points,
        lambda problem: ho.bifurcations(problem, "E", (0, 1)),
        lambda problem: ho.scan(problem, {"c": [15, 20]}),
    ],
)
def test_a_users_text_stays_text_in_plots_and_notebooks(analysis):
    result = analysis(hostile_problem())
    assert "<table>" in result._repr_html_()
    assert "<script" not in result._repr_html_() + result.problem._repr_html_()
    assert b"50%" in render(result.plot, "svg")[0]


def test_a_phase_portrait_has_nullclines_and_equilibria_marked_by_stability():
    (axis,) = ho.phase_portrait(ho.load("prey_harvest"), starts=[{"x": 2}, (15, 12)]).axes
    marks = {line.get_label(): line.get_xydata().tolist() for line in axis.lines}
    assert marks["stable equilibrium"] == [pytest.approx([6.6473104, 9.8485634])]
    assert marks["not stable equilibrium"] == [[0, 0], pytest.approx([18.5, 0])]
    x, y = axis.collections[1].get_paths()[0].vertices.T
    assert y == pytest.approx(12.5 * x / 6 - 4, abs=1e-3)
    assert [own[0] for own in marks.values() if len(own) > 2] == [pytest.approx([2, 5]), pytest.approx([15, 12])]


def test_the_reference_points_lie_on_the_yield_curve():
    harvest, _ = ho.reference_points(schaefer()).plot().axes
    effort, caught = max((line.get_xydata() for line in harvest.lines), key=lambda points: (points[:, 1] > 0).sum()).T
    assert caught == pytest.approx(80.5 * effort * (1 - effort / 0.71), abs=1e-7)
    assert {line.get_label() for line in harvest.lines} >= {"MSY", "MEY", "open access"}


def test_a_portrait_lets_signed_states_go_negative():
    states = {"x": ho.State("y", 1, min=-10), "y": ho.State("E - x - 0.3*y", 1, min=-10)}
    (axis,) = ho.phase_portrait(fishery(states), {"E": 0}, [(1, 1)], 20).axes
    assert axis.lines[0].get_xydata().min(axis=0) == pytest.approx([-0.845, -1.098], abs=2e-3)
