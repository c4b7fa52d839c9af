"""Choices, periodic states and models without a control, against closed forms."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.optimize import brentq
from support import COST, DELTA, GOLDEN_STOCK, K, R, reference_problem, schaefer, solved

import harvestocp as ho


def constant_effort(**changes):
    return schaefer(**changes).replace(
        controls={}, choices={"E": ho.Choice(0, "top")}, parameters={**schaefer().parameters, "top": 1}
    )


def test_faustmanns_rule_holds():
    solution = solved("rotation")
    age, value = solution.horizon, solution.states["Q"](solution.horizon) - 150
    assert 10 + 2 * age - 0.03 * age**2 == pytest.approx(DELTA * value / (1 - math.exp(-DELTA * age)), rel=1e-8)
    assert (solution.controls, list(solution.table())) == ({}, ["t", "Q", "costate_Q"])


@pytest.mark.slow
def test_a_stocking_number_and_a_rotation_are_chosen_together():
    # The yield rate (sqrt(N)*T - T^2/2 - N - 1)/T is stationary where T = 2*sqrt(N) and N + 1 = T^2/2.
    problem = ho.Problem(
        states={"Q": ho.State("sqrt(N) - t", "-N")},
        choices={"N": ho.Choice(0.01, 9)},
        terminal="(Q - 1)/horizon",
        horizon="free",
    )
    solution = ho.solve_ocp(problem)
    assert (solution.choices["N"], solution.horizon) == (pytest.approx(1, rel=1e-8), pytest.approx(2, rel=1e-8))
    assert solution.certificate.verified and solution.costates["Q"](0) == pytest.approx(0.5)


@pytest.mark.slow
def test_a_chosen_start_is_bought_until_its_price_is_its_cost():
    problem = schaefer(
        {"initial": "N"}, choices={"N": ho.Choice(0, 200)}, terminal="-0.7*N*exp(delta*horizon)", horizon=6
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and solution.costates["x"](0) == pytest.approx(0.7, rel=1e-7)
    assert solution.states["x"](0) == pytest.approx(solution.choices["N"])


@pytest.mark.slow
def test_a_fleet_for_ever_is_the_least_that_is_worth_its_upkeep():
    solution = ho.solve_ocp(reference_problem("fleet_size").replace(horizon=math.inf))
    boats = solution.choices["boats"]
    assert solution.certificate.verified and math.isinf(solution.horizon)
    assert solution.states["x"](1e3) == pytest.approx(K * (1 - boats / R)) and solution.states["x"](1e3) > GOLDEN_STOCK


@pytest.mark.slow
def test_the_smallest_fleet_that_meets_a_target_has_no_room_to_spare():
    def left(effort):
        level = K * (1 - effort / R)
        return level / (1 + (level / 70 - 1) * math.exp(-5 * (R - effort)))

    problem = schaefer(
        {"final_max": 20}, {"max": "b"}, choices={"b": ho.Choice(0, 3)}, maximize="-E - 200*b", horizon=5
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified
    assert solution.choices["b"] == pytest.approx(brentq(lambda own: left(own) - 20, 0.3, 0.7), rel=1e-8)


def test_a_choice_at_its_limit_prices_that_limit():
    problem = constant_effort().with_parameters(top=0.2)
    solution = ho.solve_ocp(problem)
    up, down = (ho.simulate(problem, {"E": 0.2 + step}).objective for step in (1e-4, -1e-4))
    assert solution.choices == {"E": 0.2} and "(at its max)" in str(solution)
    assert solution.sensitivities["top"] == pytest.approx((up - down) / 2e-4, rel=1e-5)
    assert not ho.simulate(problem, {"E": 0.3}).feasible


@pytest.mark.slow
def test_choices_may_share_a_budget():
    choices = {"b": ho.Choice(0, 3), "g": ho.Choice(0, 3)}
    problem = schaefer(
        None,
        {"max": "b"},
        choices=choices,
        maximize="((p + 0.1*sqrt(g))*x - c)*E",
        constraints={"final": ["b + g <= p"]},
    )
    solution = ho.solve_ocp(problem)
    up, down = (ho.solve_ocp(problem.with_parameters(p=1 + step), guess=solution).objective for step in (1e-4, -1e-4))
    assert solution.certificate.verified and sum(solution.choices.values()) == pytest.approx(1, rel=1e-9)
    assert solution.sensitivities["p"] == pytest.approx((up - down) / 2e-4, rel=1e-6)


def test_an_opening_date_is_chosen_on_the_calendar():
    problem = ho.Problem(
        states={"x": ho.State(1, 0)},
        choices={"o": ho.Choice(2025, 2035)},
        maximize="(x - 3)*(t > o)",
        start=2025,
        horizon=10,
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and solution.choices["o"] == pytest.approx(2028, abs=1e-7)


def test_the_higher_of_two_peaks_is_found():
    problem = ho.Problem(
        states={"x": ho.State("exp(-(m - 1)^2) + 1.5*exp(-25*(m - 8)^2)", 0)},
        choices={"m": ho.Choice(0, 10, default=1)},
        terminal="x",
        horizon=1,
    )
    solution = ho.solve_ocp(problem)
    assert solution.choices["m"] == pytest.approx(8) and solution.local_optima[:2] == pytest.approx([1.5, 1])


@pytest.mark.slow
def test_a_mean_over_a_free_horizon():
    problem = ho.Problem(
        states={"x": ho.State("u", 0)},
        controls={"u": ho.Control(0, 1)},
        maximize="(4*x - x^2)/horizon",
        horizon=(0.5, 2.5),
        terminal="-x",
    )
    solution = ho.solve_ocp(problem)  # at full speed it earns 2T - T^2/3 - T, and holding x at its end earns more
    assert solution.certificate.verified and solution.objective > 0.75
    assert ho.simulate(problem, solution).objective == pytest.approx(solution.objective, rel=1e-7)


@pytest.mark.slow
def test_the_best_cycle_of_a_steady_model_is_the_maximum_economic_yield():
    solution = ho.solve_ocp(schaefer({"periodic": True}, discount=0, horizon=2))
    assert solution.certificate.verified
    assert [arc.kind for arc in solution.arcs["E"]] == ["singular"]
    assert solution.states["x"]([0, 1, 2]) == pytest.approx((K + COST) / 2, rel=1e-6)


@pytest.mark.slow
def test_a_periodic_state_has_a_periodic_price():
    solution = solved("yearly_cycle")
    assert solution.states["x"]([0, 1]) == pytest.approx(60.8939, rel=1e-5)
    assert solution.costates["x"](0) == pytest.approx(solution.costates["x"](1), rel=1e-7)
    assert ho.simulate(solution.problem, solution).feasible
    assert "ends where it began" in ho.simulate(solution.problem).notes[0]


@pytest.mark.slow
def test_a_periodic_state_that_no_control_moves():
    states = {
        "x": ho.State("r*w*x*(1 - x/K) - E*x", 70, periodic=True),
        "w": ho.State("1 + cos(2*pi*t) - w", 3, periodic=True),
    }
    solution = ho.solve_ocp(schaefer(discount=0, horizon=1).replace(states=states))
    assert solution.certificate.verified
    assert solution.states["w"](0) == pytest.approx(1 + 1 / (1 + 4 * math.pi**2), rel=1e-7)


def failures(solution, problem):
    return {
        check.name for check in ho.verify(dataclasses.replace(solution, problem=problem)).checks if not check.passed
    }


@pytest.mark.parametrize("continuous", [False, True])
def test_a_wrong_choice_and_a_minimum_both_fail(continuous):
    def within(low, high):
        controls = {"u": ho.Control(-1, 1)} if continuous else {}
        states = {"x": ho.State("m^2" + " + u" * continuous, 0)}
        return ho.Problem(
            states=states, controls=controls, choices={"m": ho.Choice(low, high)}, maximize="x", horizon=1
        )

    assert failures(ho.solve_ocp(within(0.5, 0.5)), within(-1, 1)) == {"choices"}
    assert failures(ho.solve_ocp(within(0, 0)), within(-1, 1)) == {"second order" + " in the decisions" * continuous}
    assert "limits and restrictions" in failures(ho.solve_ocp(within(2, 2)), within(-1, 1))


@pytest.mark.slow
def test_a_cycle_that_cannot_close_is_named():
    problem = ho.Problem(
        states={"x": ho.State("1 + m", 1, periodic=True)}, choices={"m": ho.Choice(0, 1)}, maximize="-x^2", horizon=1
    )
    with pytest.raises(ho.InfeasibleError, match="brings x back to its start"):
        ho.solve_ocp(problem)


@pytest.mark.slow
def test_a_horizon_that_runs_away_is_named():
    with pytest.raises(ho.UnboundedError, match="a longer horizon is always better"):
        ho.solve_ocp(constant_effort(horizon="free"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("payoff", "best", "value"),
    [
        ("m - 3*max(0, m - 0.2)", 0.2, 0.2),
        ("m - 5*(m > 0.2)", 0.2, 0.2),
        ("m + 2*(m <= 0.2)", 0.2, 2.2),
        ("m - 10*(m > 0)", 0, 0),
        ("-abs(m - 0.3) + (m >= 0.9)", 0.9, 0.4),
        ("-(floor(4*m) - 2.2)^2 - m/10", 0.5, -0.09),
    ],
)
def test_a_kink_or_a_jump_in_a_choice(payoff, best, value):
    problem = ho.Problem(states={"x": ho.State(payoff, 0)}, choices={"m": ho.Choice(0, 1)}, terminal="x", horizon=1)
    solution = ho.solve_ocp(problem)
    assert (solution.choices["m"], solution.objective) == pytest.approx((best, value), abs=1e-7)
    assert solution.certificate.verified and ho.verify(solution).verified
    assert ho.simulate(problem, solution).objective == pytest.approx(value, abs=1e-7)


@pytest.mark.slow
def test_the_edge_of_a_case_fails_if_the_next_earns_more():
    def within(high):
        states = {"x": ho.State("m + (m > 0.5)", 0)}
        return ho.Problem(states=states, choices={"m": ho.Choice(0, high)}, terminal="x", horizon=1)

    assert failures(ho.solve_ocp(within(0.5)), within(1)) == {"choices across a kink or jump"}


@pytest.mark.slow
@pytest.mark.parametrize("between", ["linear", "steps"])
def test_a_rotation_finds_the_best_year_of_a_price_series(between):
    years, ages = np.arange(61), np.linspace(1, 60, 59001)
    prices = 1 + 0.2 * np.random.default_rng(1).standard_normal(61)
    price = np.interp(ages, years, prices) if between == "linear" else prices[years.searchsorted(ages, "right") - 1]
    values = (price * 500 / (1 + 24 * np.exp(-0.15 * ages)) - 20) / np.expm1(0.03 * ages)
    problem = ho.Problem(
        series={"p": ho.Series(2025 + years, prices, between=between)},
        states={"V": ho.State("0.15*V*(1 - V/500)", 20)},
        terminal="(p*V - 20)/(1 - exp(-0.03*horizon))",
        discount=0.03,
        start=2025,
        horizon=(1, 60),
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and solution.objective == pytest.approx(values.max(), rel=1e-5)
    assert solution.horizon == pytest.approx(ages[values.argmax()], abs=2e-3)


@pytest.mark.slow
def test_a_closing_date_is_not_left_at_the_end_for_want_of_a_slope():
    def closing(earliest):
        return ho.Problem(
            states={"x": ho.State("u*(t < a)", 0)},
            controls={"u": ho.Control(0, 3)},
            choices={"a": ho.Choice(earliest, 1)},
            maximize="(u - u^2/2 - t)*(t < a)",
            horizon=1,
        )

    solution = ho.solve_ocp(closing(0.05))
    assert solution.certificate.verified and solution.choices["a"] == pytest.approx(0.5, rel=1e-7)
    assert failures(ho.solve_ocp(closing(1)), closing(0.05)) == {"dates at the ends"}


@pytest.mark.slow
def test_a_quota_that_only_outlasts_the_cut_is_not_verified():
    stock = ho.State("0.1*x*(1 - x/100) - Q", 100, min=5)
    problem = ho.Problem(
        states={"x": stock}, choices={"Q": ho.Choice(0, 2.55)}, maximize="Q", discount=0.1, horizon=math.inf
    )
    assert "not for ever" in ho.solve_ocp(problem).certificate.reason
    with pytest.raises(ho.ModelError, match="a condition at the cut would mean nothing"):
        ho.solve_ocp(problem.replace(constraints={"final": ["x >= 80"]}))


@pytest.mark.slow
def test_it_may_be_best_to_stock_nothing():
    problem = schaefer({"initial": "N"}, {"step": 1}, choices={"N": ho.Choice(0, 200)}, terminal="-70*N", horizon=3)
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified and (solution.choices["N"], solution.objective) == pytest.approx(
        (0, 0), abs=1e-9
    )
