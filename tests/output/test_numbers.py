"""How numbers, and the table of periods, are printed."""

import math

import pytest
from support import fishery

import harvestocp as ho
from harvestocp.output.page import shown


@pytest.mark.parametrize(
    ("value", "text"),
    [(12504.0, "12500"), (-3.32314e8, "-332300000"), (9999.9, "10000"), (2.5e9, "2.5e+09"), (-math.inf, "-∞")],
)
def test_a_large_number_is_written_out(value, text):
    assert shown(value, 4) == text


def test_the_table_of_periods_has_each_ones_harvest():
    problem = fishery({"x": ho.State("-E*x", 1e5)}, "E*x", {"E": ho.Control(0, 0.5, step=2)}, horizon=4, harvest="E*x")
    rows = [line.split()[-4:] for line in str(ho.solve_ocp(problem)).splitlines()]
    assert ["0", "2", "0.5", "63212"] in rows and ["2", "4", "0.5", "23254"] in rows


def test_the_periods_that_show_only_the_cut_of_an_endless_horizon_are_left_out():
    problem = ho.load("schaefer").replace(controls={"E": ho.Control(0, 1, step=1)}, horizon=math.inf, discount=0.5)
    solution = ho.solve_ocp(problem)
    table, _, rest = str(solution).partition("The periods after t = ")
    assert table.split()[-3] == rest.split()[0] == str(math.ceil(solution.horizon / 2))
