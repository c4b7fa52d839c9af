"""Printed results: within a terminal's width, with true ranges, and in words that suit the objective."""

import re

import pytest
from support import DATA, coast, fishery, schaefer

import harvestocp as ho
from harvestocp.output.layout.families import in_short
from harvestocp.output.page import Table
from harvestocp.output.policy_text import policy_in_words

WIDTH = 110
BUMP = "100 + 23236*exp(-((t - 7.31)/0.2)^2)"  # of 23336, between any 40 even samples of the horizon


def width(result):
    return max(map(len, str(result).splitlines()))


@pytest.mark.parametrize(
    "result",
    [
        coast,
        lambda: ho.load(DATA / "models" / "coastline.toml"),
        lambda: ho.simulate(coast().problem),
        lambda: ho.equilibria(coast().problem),
        lambda: ho.scan(coast().problem, {"x1": [0.1, 0.6]}),
        lambda: ho.cross_validate(coast().problem),
    ],
    ids=["solve", "show", "simulate", "equilibria", "scan", "compare"],
)
def test_results_for_many_cells_fit_a_terminal(result):
    assert width(result()) <= WIDTH


@pytest.mark.parametrize("rows, columns", [(2, 40), (40, 30), (3, 3)])
def test_a_wide_table_loses_no_cell(rows, columns):
    cells = [[1000.125 + columns * row + column for column in range(columns)] for row in range(rows)]
    text = Table([f"name{k}" for k in range(columns)], cells, keys=0).as_text()
    assert width(text) <= WIDTH
    assert sorted(map(float, re.findall(r"\d+\.125", text))) == [cell for row in cells for cell in row]


def test_a_long_cell_wraps_within_its_column():
    text = Table(("name", "words"), [("first", "word " * 60)]).as_text()
    assert width(text) <= WIDTH and text.split().count("word") == 60
    assert all(line.index("word") == 9 for line in text.splitlines())


def test_controls_that_do_the_same_share_a_row():
    assert re.search(r"E3, E6 +lower \(0\) until 5\n", str(coast()))
    assert policy_in_words(coast())["E3, E6"] == ["Keep each at zero throughout."]
    assert in_short(["E1", "E2", "E3", "E5", "E6", "n09", "n10", "n11"]) == "E1 to E3, E5, E6, n09 to n11"


def test_the_printed_range_reaches_a_narrow_peak():
    """The stock is worth 1e4 a unit throughout, so the best catch is the bump."""
    payoff, catch = f"(1e4 + {BUMP})*E - E^2/2", {"E": ho.Control(0, 50000)}
    problem = fishery({"x": ("-E", 1e5)}, payoff, catch, discount=0, terminal="1e4*x")
    solution = ho.solve_ocp(problem)
    assert "100 to 23336" in str(solution)
    assert "between 100 and 23,336" in policy_in_words(solution)["E"][0]


def test_a_simulation_prints_its_true_extremes():
    run = ho.simulate(fishery({"x": ("cos(t)", 2)}), horizon=10)
    lowest, highest = re.search(r"\n  x .* (\S+) +(\S+)\n", str(run)).groups()
    assert (float(lowest), float(highest)) == pytest.approx((1, 3), abs=2e-6)


def test_a_cost_is_not_called_a_profit(tmp_path):
    solution = ho.solve_ocp(schaefer(maximize=None, minimize="(c - p*q*x)*E"))
    ho.report(solution, tmp_path / "report.html")
    page = re.sub(r'src="[^"]*"', "", (tmp_path / "report.html").read_text(encoding="utf-8"))
    texts = f"{page} {solution} {ho.simulate(solution.problem)}".replace("there is no profit", "")
    assert "least cost" in texts and not re.search(r"(?i)profit|\bearn", texts)
