"""A policy's shape in words and in the printed table: turnpikes, ramps, and the routine of a finite plan."""

import math
import re

import pytest
from support import fishery, schaefer

import harvestocp as ho
from harvestocp.output.policy_text import policy_in_words


def following(*wishes, horizon=40, names=("E",), **control):
    """The solution whose controls are these formulas of time, cut to their limits."""
    payoff = "1 " + " ".join(f"- ({name} - ({wish}))^2" for name, wish in zip(names, wishes))
    controls = {name: ho.Control(0, 10, **control) for name in names}
    problem = fishery({"x": (f"1 + {names[0]}", 1)}, payoff, controls, discount=0, harvest=None)
    return ho.solve_ocp(problem.replace(horizon=horizon))


def words(solution):
    return " ".join(step for steps in policy_in_words(solution).values() for step in steps)


def test_a_turnpike_is_given_beside_the_range():
    solution = following("3 + 2*exp(-t) - 2*exp(t - 40)")
    assert "1 to 5, mostly near 3\n" in str(solution) and "gradually" not in words(solution)
    stay = re.search(r"starts at 5, stays near 3 from t = (\S+) to t = (\S+), and ends at 1", words(solution))
    assert tuple(map(float, stay.groups())) == pytest.approx((math.log(2 / 0.06), 40 - math.log(2 / 0.06)), abs=0.1)


@pytest.mark.parametrize(
    "wish, said",
    [
        ("1 + t/10", "Raise E gradually from 1 to 5"),
        ("3 + t/2000", "Raise E gradually from 3 to 3.02"),
        ("3 + (t/20 - 1)^3 + t/200", "unevenly: it is 2.9"),
        ("5 + 3*exp(-t/9)*cos(t)", "Vary E"),
    ],
)
def test_only_a_ramp_is_called_gradual(wish, said):
    text = words(following(wish))
    assert said in text and ("gradually" in text) == ("gradually" in said) and "every" not in text.lower()


def test_an_endless_arc_gives_where_it_settles():
    solution = ho.solve_ocp(ho.load("lake"))
    level = ho.optimal_steady_state(solution.problem).controls["u"]
    assert f"settling at {level:.5g}" in str(solution) and f"to near {level:.3g} by t = " in words(solution)


def test_many_controls_give_their_turnpikes():
    solution = following(*(f"{k} + 2*exp(-t)" for k in range(1, 7)), names=[f"E{k}" for k in range(1, 7)])
    assert "each stays mostly near one level (1 to 6)" in words(solution)
    assert all(f"mostly near {k})" in str(solution) for k in range(1, 7))


@pytest.mark.parametrize(
    "wish, horizon, control, every",
    [
        ("4*sin(2*pi*t)", 8, {}, r"Every year, from t = 0 to 8 \(to within 0.1%\)"),
        ("5 + sin(t) + 4*exp(-t/3)", 60, {}, r"Then every 6.28\d* units of time, from t = 12.5\d* to 56.5\d* "),
        ("5 + sin(2*pi*t)", 8, {"step": 0.25}, r"Every year, from t = 0 to 8 "),
    ],
)
def test_a_finite_plan_tells_its_cycle_once(wish, horizon, control, every):
    solution = following(wish, horizon=horizon, **control)
    assert re.search(every, str(solution)) and re.search(every, words(solution))


def test_many_controls_share_a_routine():
    solution = following(*(f"{k}*sin(2*pi*t)" for k in range(1, 7)), names=[f"E{k}" for k in range(1, 7)], horizon=6)
    (step,) = policy_in_words(solution)["E1 to E6"]
    assert step.startswith("Every year, from t = 0 to 6 ") and step.endswith("keep each at zero until 1.")


def test_a_plan_with_a_closed_season_has_a_lead_in_a_routine_and_an_end():
    fishing = "(mod(t, 1) >= 0.25)*E"
    problem = fishery({"x": (f"x*(1 - x/100) - {fishing}*x", 10)}, f"(x - 15)*{fishing} - 30*{fishing}*E", harvest=None)
    solution = ho.solve_ocp(problem.replace(horizon=24, start=2025))
    pattern = r"Then every year, from t = (\d+) to (\d+) \(to within (\S+)%\)"
    start, end, percent = map(float, re.search(pattern, str(solution)).groups())
    assert 2025 < start < start + 12 < end < 2049 and percent <= 1
    _, routine, ending = re.split("Then every|Then, to the end", str(solution))
    assert re.search(r"indifferent +0 +0.25 .*has no effect", routine) and " 2049 " in ending
    text = words(solution)
    assert "from 0 to 0.25, as it has no measurable effect then" in text and text.count("until the end") == 1


def test_a_scan_tabulates_the_steady_state_where_there_is_one():
    found = ho.scan(schaefer(), {"horizon": [20, math.inf], "c": [10, 20]})
    table = found.table()
    assert list(table)[-3:] == ["error", "long_run_x", "long_run_E"] and math.isnan(table["long_run_x"][0])
    for row, cost in ((2, 10), (3, 20)):
        best = ho.optimal_steady_state(schaefer().with_parameters(c=cost))
        assert table["long_run_x"][row] == pytest.approx(best.state["x"], rel=1e-6)
        assert table["long_run_E"][row] == pytest.approx(best.controls["E"], rel=1e-6)
    assert "steady state in the long run, where there is one" in str(found)
    assert list(ho.scan(schaefer(), {"c": [10]}).table())[-1] == "error"
