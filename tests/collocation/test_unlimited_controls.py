"""A control with no limit is tried hard enough to find a basin that only a strong push reaches."""

import math

import pytest
from scipy.optimize import brentq

import harvestocp as ho

PUSHES = {
    "restocking past a threshold": (
        "0.23*x*(x/0.42 - 1)*(1 - x) + u",
        0.08,
        (0, math.inf),
        {"maximize": "x^2 - 4.4*u - 7.1*u^2"},
    ),
    "the same in tonnes": (
        "0.4*x*(x/3e4 - 1)*(1 - x/1e5) + u",
        5e3,
        (0, math.inf),
        {"minimize": "(1e5 - x)^2/1e4 + 200*u + u^2/500"},
    ),
    "eradicating a pest": ("0.3*x*(1 - x) - u*x", 0.9, (0, math.inf), {"minimize": "x/(0.05 + x) + 0.5*u + 0.3*u^2"}),
    "dredging a lake": (
        "0.03 - 0.52*x + x^2/(1 + x^2) + u",
        1.4,
        (-math.inf, 0),
        {"minimize": "x^2/(0.1 + x^2) - 9*u + 3*u^2"},
    ),
}


def problem(rate, start, limits, payoff, horizon=math.inf):
    parts = {"states": {"x": ho.State(rate, start)}, "controls": {"u": ho.Control(*limits)}}
    return ho.Problem(**parts, **payoff, discount=0.06, horizon=horizon)


@pytest.mark.parametrize("horizon", [40, pytest.param(math.inf, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", PUSHES)
def test_a_limit_that_is_never_reached_can_be_left_out(name, horizon):
    rate, start, (lower, upper), payoff = PUSHES[name]
    most = 20 * start
    limited = ho.solve_ocp(problem(rate, start, (max(lower, -most), min(upper, most)), payoff, horizon))
    assert 0.02 * start < abs(limited.controls["u"](limited.t)).max() < most
    solution = ho.solve_ocp(problem(rate, start, (lower, upper), payoff, horizon))
    assert solution.certificate.verified
    assert solution.objective == pytest.approx(limited.objective, rel=1e-7)


def test_a_stock_that_pays_only_when_large_is_built_up_to_its_golden_rule():
    solution = ho.solve_ocp(problem("u - 0.1*x", 0.2, (0, math.inf), {"maximize": "x^4/(1 + x^4) - 1.5*u - 2*u^2"}))
    golden = brentq(lambda x: 4 * x**3 / (1 + x**4) ** 2 - 0.16 * (1.5 + 0.4 * x), 1, 3)
    assert solution.certificate.verified
    assert (solution.states["x"](500), solution.costates["x"](500)) == pytest.approx((golden, 1.5 + 0.4 * golden))


def test_a_loss_that_goes_on_for_ever_is_not_beaten_by_the_same_policy_cut_short():
    loss = {"maximize": "-x/(0.05 + x) - 3*u - u^2"}
    solution = ho.solve_ocp(problem("0.6*x*(1 - x) - u*x", 1, (0, math.inf), loss))
    assert solution.certificate.verified
    assert solution.objective == pytest.approx(-1 / 1.05 / 0.06, rel=1e-10)
