"""The policy must not depend on the units, the run, or the start of the search."""

import math

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import kinds, schaefer, solved, switches

import harvestocp as ho

_FACTORS = st.floats(-6, 6).map(lambda power: 10.0**power)


def in_other_units(name, stock, money, time):
    """The same problem with its stocks, its payoff and its times multiplied by these factors."""
    problem = ho.load(name)
    old = {state: f"new_{state}/{stock!r}" for state in problem.states}
    states = {
        f"new_{key}": ho.State(
            f"({state.rate})*{stock / time!r}",
            state.initial * stock,
            final_min=state.final_min and f"({state.final_min})*{stock!r}",
            final_max=state.final_max and state.final_max * stock,
        )
        for key, state in problem.states.items()
    }
    return problem.replace(
        states=states,
        definitions={**problem.definitions, **old},
        maximize=f"({problem.maximize})*{money / time!r}",
        discount=f"({problem.discount})/{time!r}",
        horizon=problem.horizon * time,
    )


@pytest.mark.parametrize("name", ["schaefer", "two_efforts", "commercial_fishery", "warming", "reef_fish"])
@given(stock=_FACTORS, money=_FACTORS, time=_FACTORS)
@example(stock=1e6, money=1e-6, time=1e6)
@example(stock=1e-6, money=1e6, time=1e-6)
@settings(max_examples=4)
@pytest.mark.slow
def test_units_leave_the_policy_the_same(name, stock, money, time):
    base, other = solved(name), ho.solve_ocp(in_other_units(name, stock, money, time))
    assert other.certificate.verified
    assert other.objective == pytest.approx(base.objective * money, rel=1e-8, abs=0)
    for control in base.controls:
        assert kinds(other, control) == kinds(base, control)
        assert [t / time for t in switches(other, control)] == pytest.approx(switches(base, control), abs=1e-6)
        assert other.controls[control](5 * time) == pytest.approx(base.controls[control](5), rel=1e-6)
    for state in base.states:
        assert other.costates[f"new_{state}"](0) * stock / money == pytest.approx(base.costates[state](0), rel=1e-6)


def test_every_run_gives_the_same_answer_and_prints_nothing(capfd):
    first, second = (ho.solve_ocp(ho.load("prey_harvest")) for _ in range(2))
    assert (first.objective, first.arcs) == (second.objective, second.arcs)
    assert first.local_optima == [first.objective]
    assert capfd.readouterr() == ("", "")


def test_the_search_finds_both_sides_of_a_tipping_point():
    # Near the Allee threshold one can mine the stock out or rebuild it. Rebuilding pays more here.
    solution = ho.solve_ocp(
        schaefer(x={"rate": "r*x*(x/20 - 1)*(1 - x/K) - E*x", "initial": 21}, maximize="(x - 2)*E", discount=0.3)
    )
    assert kinds(solution)[:2] == ["lower", "singular"]
    assert len(solution.local_optima) > 1
    assert solution.local_optima[1] < 0.9 * solution.objective


@pytest.mark.parametrize(
    "change", [{"horizon": 23}, {"horizon": 200}, {"horizon": math.inf}, {"maximize": "(x - 2*c)*E - E^2"}]
)
def test_a_guess_from_another_problem_gives_the_cold_answer(change):
    problem = schaefer(**change)
    assert switches(ho.solve_ocp(problem, guess=solved("schaefer"))) == pytest.approx(
        switches(ho.solve_ocp(problem)), abs=1e-7
    )


@pytest.mark.parametrize("horizon", [3, math.inf])
def test_a_target_that_is_met_exactly_still_has_a_scale(horizon):
    states, controls = {"x": ho.State("x*(1 - x) - u*x", 0.7)}, {"u": ho.Control(0, 1)}
    cost = "(x - 0.7)^2 + (u - 0.3)^2"
    solution = ho.solve_ocp(ho.Problem(states=states, controls=controls, minimize=cost, discount=0.1, horizon=horizon))
    assert solution.certificate.verified
    assert (solution.controls["u"](1), solution.costates["x"](1)) == pytest.approx((0.3, 0), abs=1e-9)
