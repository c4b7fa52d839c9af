"""Payoffs and constraints that jump: on the last date, with a free horizon, and with whole numbers."""

import dataclasses
import math

import pytest
from scipy.integrate import quad
from support import COST, DELTA, K, R

import harvestocp as ho

STOCK = {"x": ho.State(f"{R}*x*(1 - x/{K}) - E*x", 70)}


def fishery(**fields):
    usual = {"states": STOCK, "controls": {"E": ho.Control(0, 1)}, "maximize": f"(x - {COST})*E", "horizon": 10}
    return ho.Problem(discount=DELTA, **usual | fields)


def steps(*values, start=2025):
    return ho.Series([start, start + 5, start + 10], values, between="steps")


def stand(revenue, **fields):
    growth = {"Q": ho.State("10 + 2*t - 0.03*t^2", 0)}
    terminal = f"({revenue} - 150)/(1 - exp(-0.05*horizon))"
    return ho.Problem(states=growth, terminal=terminal, discount=0.05, **{"horizon": (1, 80)} | fields)


def rent(age, price=1.0, fee=0.0):
    return (price * (10 * age + age**2 - 0.01 * age**3) - fee - 150) / math.expm1(0.05 * age)


def under_constant(effort):
    level = K * (1 - effort / R)
    stock = lambda t: level / (1 + (level / 70 - 1) * math.exp((effort - R) * t))  # noqa: E731
    return quad(lambda t: math.exp(-DELTA * t) * (stock(t) - COST) * effort, 0, 10)[0]


@pytest.mark.parametrize(
    ("factor", "value"),
    [("price", 2), ("(t >= 2035.1)", 1), ("(t > 2035.1)", 0), ("floor(t - 2025.1)/10", 1), ("(price > 1.5)", 1)],
)
def test_a_terminal_payoff_has_the_value_of_the_last_date(factor, value):
    problem = fishery(start=2025.1, series={"price": steps(1, 1.2, 2, start=2025.1)}, terminal=f"0.4*{factor}*x")
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and solution.costates["x"](2035.1) == pytest.approx(0.4 * value, abs=1e-8)
    assert ho.simulate(problem, solution).objective == pytest.approx(solution.objective, rel=1e-7)


@pytest.mark.parametrize("kind", ["final", "path"])
@pytest.mark.parametrize("step", [None, 1])
def test_a_target_that_rises_on_the_last_date_is_met(kind, step):
    problem = fishery(
        start=2025,
        series={"target": steps(20, 30, 60)},
        controls={"E": ho.Control(0, 1, step=step)},
        constraints={kind: ["x >= target"]},
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and solution.states["x"](2035) == pytest.approx(60, rel=1e-9)
    lower = ho.solve_ocp(problem.replace(series={"target": steps(20, 30, 30)}))
    assert not ho.verify(dataclasses.replace(lower, problem=problem)).verified


@pytest.mark.slow
@pytest.mark.parametrize(
    ("revenue", "age", "earns"),
    [
        ("(1 + 0.5*(horizon >= 40))*Q", 40, rent(40, 1.5)),
        ("(1 + 0.2*(t >= 26))*Q", 26, rent(26, 1.2)),
        ("min(1, horizon/35)*Q", 35, rent(35)),
        pytest.param("Q - 30*floor(horizon/5)", 30, rent(30, fee=150), marks=pytest.mark.slow),
    ],
)
def test_a_rotation_finds_a_premium_for_age(revenue, age, earns):
    solution = ho.solve_ocp(stand(revenue))
    assert (solution.horizon, solution.objective) == pytest.approx((age, earns), rel=1e-7)
    assert solution.certificate.verified and ho.verify(solution).verified


@pytest.mark.slow
@pytest.mark.parametrize("fields", [{"horizon": (1, 30)}, {"horizon": "T", "choices": {"T": ho.Choice(1, 30)}}])
def test_a_rotation_finds_a_price_that_steps_on_the_last_date_allowed(fields):
    price = ho.Series([0, 20, 30], [1, 1.1, 1.5], between="steps")
    solution = ho.solve_ocp(stand("price*Q", series={"price": price}, **fields))
    assert (solution.horizon, solution.objective) == pytest.approx((30, rent(30, 1.5)), rel=1e-9)
    assert solution.certificate.verified and ho.verify(solution).verified


def test_too_many_jumps_in_the_horizon_are_refused():
    with pytest.raises(ho.ModelError, match="cases, and the limit is 40"):
        ho.solve_ocp(stand("Q - floor(horizon)"))


@pytest.mark.parametrize(
    ("fields", "boats", "cost"),
    [
        ({"constraints": {"final": ["3*floor(n) <= 7"]}}, 2, 0),
        ({"terminal": "-2*(floor(n) > 0)"}, 4, 2 * math.exp(-10 * DELTA)),
    ],
)
def test_whole_boats_may_stand_in_constraints_and_comparisons(fields, boats, cost):
    problem = fishery(controls={}, choices={"n": ho.Choice(0, 4)}, definitions={"E": "0.1*floor(n)"}, **fields)
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and solution.choices["n"] == boats
    assert solution.objective == pytest.approx(under_constant(0.1 * boats) - cost, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["where(b, 15, 0)", "15*((1 + t/30)*b > 0)", "25*(b*(t > 2) > 0)"])
def test_a_fixed_cost_is_saved_however_it_is_written(cost):
    payoff = f"(x - {COST})*E - b - {cost}"
    solution = ho.solve_ocp(
        fishery(choices={"b": ho.Choice(0, 3)}, controls={"E": ho.Control(0, "b")}, maximize=payoff)
    )
    assert solution.certificate.verified and (solution.choices["b"], solution.objective) == (0, 0)


@pytest.mark.slow
def test_choices_that_cannot_meet_their_constraint_are_named():
    problem = fishery(controls={}, choices={"E": ho.Choice(0, 1)}, constraints={"final": ["E >= 2"]})
    with pytest.raises(ho.InfeasibleError, match="E >= 2"):
        ho.solve_ocp(problem)


@pytest.mark.slow
def test_a_periodic_stock_needs_no_good_first_guess():
    states = {"x": ho.State("0.71*x*(1 - x/8e10) - E*x", 1, periodic=True)}
    solution = ho.solve_ocp(ho.Problem(states=states, choices={"E": ho.Choice(0, 1)}, maximize="E*x", horizon=1))
    assert solution.certificate.verified and solution.objective == pytest.approx(0.71 * 8e10 / 4, rel=1e-9)
