"""Each derived formula, against the solver along a solution and against closed forms."""

import functools
import re

import numpy as np
import pytest
import sympy as sp
from support import ROOT, fishery, reference_problem, schaefer, solved

import harvestocp as ho
from harvestocp.model.problem import numbers_of

MADE_UP = {
    "cost of a pest, with a budget": lambda: ho.Problem(
        states={"x": ho.State("x*(1 - x) - u*x", 0.8)},
        controls={"u": ho.Control(0, 3)},
        minimize="4*x^2 + 0.3*u^2",
        terminal="2*x",
        constraints={"integral": ["u <= 2"], "final": ["x <= 0.45"]},
        discount=0.1,
        start=2030,
        horizon=4,
    ),
    "discounted yearly cycle": lambda: ho.Problem(
        definitions={"K": "1 + 0.2*cos(2*pi*t)"},
        states={"x": ho.State("2*x*(1 - x/K) - E*x", 0.5, periodic=True)},
        controls={"E": ho.Control(0, 5)},
        maximize="E*x - 0.2*E^2",
        discount=0.3,
        horizon=1,
    ),
    "kinks": lambda: ho.Problem(
        definitions={"price": "where(t < 6, 1, 1.3) + 0.02*abs(t - 3)", "growth": "min(x, 0.8)*(1 - x)"},
        states={"x": ho.State("3*growth - 0.1*max(x, 0.1)^2 - E*x", 0.9)},
        controls={"E": ho.Control(0, 4)},
        maximize="price*E*x - 0.05*E*(1 + (mod(t, 5) > 4))",
        discount=0.1,
        horizon=12,
    ),
    "Gompertz, with the cost of effort turned off": lambda: ho.Problem(
        parameters={"r": 0.6, "K": 50, "w": 0, "b": 1},
        states={"x": ho.State("r*x*log(K/x) - E^b*x", 40)},
        controls={"E": ho.Control(0, 2)},
        maximize="E^b*x - 3*E - w*E^2",
        discount=0.04,
        horizon=15,
    ),
    "a rising floor and a free horizon": lambda: fishery(
        {"x": ("0.8*x*(1 - x/100) - E*x", 70)},
        "(x - 20)*E - 8",
        constraints={"path": ["x >= 30 + 3*t"]},
        horizon=(1, 30),
    ),
    "a fleet with a limit that moves": lambda: fishery(
        {"x": ("x*(1 - x/10) - E*x", 9)}, "(x - 1)*E - E^2", constraints={"path": ["E*x <= 2 + 0.1*t"]}, horizon=10
    ),
}


@functools.cache
def derived(name):
    solution = ho.solve_ocp(MADE_UP[name]()) if name in MADE_UP else solved(name)
    assert solution.certificate.verified
    return ho.conditions(solution.problem), solution


def along(name, expression, t, **more):
    """Any multiplier that is not given is zero."""
    found, solution = derived(name)
    problem, t = solution.problem, np.asarray(t, dtype=float)
    values = {"t": t, "horizon": solution.horizon, **numbers_of(problem).values, **dict.fromkeys(found.multipliers, 0)}
    values |= {key: own(t) for key, own in (solution.states | solution.controls).items()}
    values |= {f"lambda_{key}": own(t) for key, own in solution.costates.items()}
    for key, own in problem.series.items():
        before, values[key], after = (np.interp(t + step, own.times, own.values) for step in (-1e-6, 0, 1e-6))
        values[f"{key}_dot"] = (after - before) / 2e-6
    symbols = sorted((expression := found.written_out(expression)).free_symbols, key=str)
    return sp.lambdify(symbols, expression, ["scipy", "numpy"])(*((values | more)[own.name] for own in symbols)) + 0 * t


def times(name, control=None, kinds=None):
    """In the middle of the solver's intervals, away from the shortest, and only on arcs of these kinds."""
    solution = derived(name)[1]
    edges = solution.t[np.isfinite(solution.t)]
    t = (edges[1:] + edges[:-1])[np.diff(edges) > 1e-4 * np.ptp(edges)] / 2
    arcs = [arc for arc in solution.arcs[control] if arc.kind in kinds] if kinds else None
    return t if arcs is None else t[[any(arc.start < own < arc.end for arc in arcs) for own in t]]


def rate(curve, t, step=1e-5):
    return (curve(t + step) - curve(t - step)) / (2 * step)


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


SINGULAR = ["schaefer", "warming", "prey_harvest", "landing_tax", "catalyst", "price_forecast"]
SINGULAR += ["Gompertz, with the cost of effort turned off"]
SINGULAR += slow("two_efforts", "kinks", "reserve_taxes", "goddard", "holling_3", "warming_trend", "coastline")
INTERIOR = ["reef_fish", "vaccination", "lake", "discounted yearly cycle"]


@pytest.mark.parametrize("name", SINGULAR + INTERIOR)
def test_costate_equations_switching_functions_and_controls_hold_along_the_solution(name):
    found, solution = derived(name)
    t, checked = times(name), 0
    for state, costate in solution.costates.items():
        size = 1e-9 + np.abs(rate(costate, t)).max() + np.abs(costate(t)).max() / np.ptp(t)
        assert along(name, found.costates[state], t) == pytest.approx(rate(costate, t), abs=1e-4 * size)
    for control, switching in solution.switching.items():
        size = np.abs(switching(t)).max() + np.abs(along(name, found.hamiltonian, t)).max()
        assert along(name, found.switching[control], t) == pytest.approx(switching(t), abs=1e-7 * size)
        if len(inside := times(name, control, ["singular", "interior"])):
            formula, checked = (found.interior if name in INTERIOR else found.singular)[control], checked + 1
            assert along(name, formula, inside) == pytest.approx(solution.controls[control](inside), rel=2e-4)
    assert checked


@pytest.mark.parametrize("name", ["warming", "landing_tax", "catalyst", *slow("two_efforts", "reserve_taxes")])
def test_what_is_printed_for_a_singular_arc_holds_on_it(name):
    from harvestocp.derivation.translation import for_users

    for control, law in derived(name)[0]._derivation.abbreviated.items():
        ((equations, parts),), t = law, times(name, control, ["singular"])
        for left, right in equations if len(t) else ():
            for _ in parts:
                right = right.xreplace(dict(parts))
            left, right = for_users(left), for_users(right)
            size = max(np.abs(along(name, term, t)).max() for term in sp.Add.make_args(right))
            assert along(name, left, t) == pytest.approx(along(name, right, t), abs=1e-4 * size + 1e-7)


def test_the_hamiltonian_is_the_discount_rate_times_the_value():
    found, solution = derived("reef_fish")
    assert along("reef_fish", found.hamiltonian, 0.0) == pytest.approx(0.02 * solution.objective, rel=1e-7)


def test_the_multipliers_of_a_minimum_are_the_prices_of_its_constraints():
    found, solution = derived(name := "cost of a pest, with a budget")
    problem, t = solution.problem, times(name, "u", ["interior"])

    def saving(**constraints):
        return (
            solution.objective
            - ho.solve_ocp(problem.replace(constraints={**problem.constraints, **constraints})).objective
        ) / 1e-5

    prices = {"eta_1": saving(integral=["u <= 2.00001"]), "nu_1": saving(final=["x <= 0.45001"]) * np.exp(0.4)}
    assert min(prices.values()) > 0.01
    assert along(name, found.interior["u"], t, **prices) == pytest.approx(solution.controls["u"](t), rel=1e-3)
    assert along(name, found.switching["u"], t, **prices) == pytest.approx(solution.switching["u"](t), abs=1e-3)
    assert along(name, found.transversality["x"], 2034, **prices) == pytest.approx(
        solution.costates["x"](2034), rel=1e-3
    )


def test_the_multiplier_of_a_path_constraint_is_positive_and_bends_the_costate():
    found, solution = derived(name := "a fleet with a limit that moves")
    t = times(name, "E", ["boundary"])
    mu = solution.switching["E"](t) / solution.states["x"](t)
    assert len(t) and mu.min() > 0
    assert "∂H/∂E = mu_1*x" in str(found)
    assert along(name, found.costates["x"], t, mu_1=mu) == pytest.approx(rate(solution.costates["x"], t), abs=1e-5)


def test_a_floor_has_the_multiplier_that_keeps_the_costate_still():
    found, t = derived("stock_floor")[0], times("stock_floor", "E", ["boundary"])
    assert found.multipliers == dict.fromkeys(["mu_1", "nu_1"], sp.Symbol("x") >= 55.0)
    assert found.costates["x"].diff("mu_1") == -1
    assert len(t) and along("stock_floor", found.costates["x"], t).min() > 0


def test_a_periodic_costate_returns_in_present_value():
    found, solution = derived(name := "discounted yearly cycle")
    first, last = solution.costates["x"]([0, 1])
    assert along(name, found.transversality["x"], 1, lambda_x_0=first) == pytest.approx(last, rel=1e-6)


@pytest.mark.parametrize("name", ["rotation", "minimum_time"])
def test_a_free_horizon_ends_where_its_condition_vanishes(name):
    found, solution = derived(name)
    assert along(name, found.free_horizon, solution.horizon) == pytest.approx(0, abs=1e-6)
    if name == "rotation":
        assert abs(along(name, found.free_horizon, 0.9 * solution.horizon)) > 1e-3
        end = solution.horizon
        assert along(name, found.transversality["Q"], end) == pytest.approx(solution.costates["Q"](end))


def test_schaefer_has_the_formulas_of_the_textbook():
    r, K, p, q, c, delta, x, E, price = sp.symbols("r K p q c delta x E lambda_x")
    found = ho.conditions(schaefer())
    assert sp.expand(found.costates["x"] - (delta * price - p * q * E - price * (r - 2 * r * x / K - q * E))) == 0
    assert sp.expand(found.switching["E"] - ((p - price) * q * x - c)) == 0
    assert sp.expand(found.singular["E"] - r * (1 - x / K) / q) == 0
    assert (found.transversality, found.interior, found.free_horizon) == ({"x": 0}, {"E": None}, None)


def test_definitions_are_kept():
    found = derived("warming")[0]
    assert {"catch", "profit", "beta"} <= {own.name for own in found.hamiltonian.free_symbols}
    assert found.singular["m1"].has(sp.Symbol("beta")) and found.costates["u"].has(sp.Symbol("beta"))
    assert not found.written_out(found.hamiltonian).has(*sp.symbols("catch profit beta"))


def test_two_kinds_of_singular_arc_give_no_one_formula():
    """dH/du is lambda_x, and its rate is -(1 + lambda_y)*(x - y)."""
    problem = ho.Problem(
        states={"x": ho.State("u", 1), "y": ho.State("(x - y)^2/2 + z", 0), "z": ho.State("x*0 - z", 1)},
        controls={"u": ho.Control(-1, 1)},
        maximize="(x - y)^2/2 + x*0 - y*(y - 2*z)",
        horizon=1,
    )
    found = ho.conditions(problem)
    assert found.singular["u"] is None
    assert "on another kind of singular arc" in str(found)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("minimum_time", "no singular arc determines u"),
        ("yearly_effort", "constant over each period"),
        ("open_or_closed", "takes only its levels"),
        ("lotka_gears", "a path constraint always binds"),
    ],
)
def test_a_control_without_a_formula_says_why(name, words):
    found = ho.conditions(reference_problem(name))
    assert set(found.singular.values()) == {None}
    assert words in " ".join(str(found).split())


def test_a_kink_in_the_control_is_not_taken_for_a_linear_one():
    found = ho.conditions(schaefer(maximize="min(E*x, 10) - c*E"))
    assert found.singular == found.interior == {"E": None}
    assert "has a kink or a jump in E" in str(found)


def test_the_table_of_adjoint_equations_has_the_derived_ones_and_they_differ_from_the_printed():
    from harvestocp.derivation.symbolic_model import formula_of
    from harvestocp.derivation.translation import push

    page = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")
    rows = re.findall(r"\| `(\w+)` \| (d?λ_|∂H/∂)(\w+)[^|]* \| `(.*?)` \| `(.*?)` \|", page)
    assert len(rows) == 7
    for model, kind, name, *texts in rows:
        found = ho.conditions(ho.load(model), 0.01)
        formula = {"λ_": found.transversality, "dλ_": found.costates, "∂H/∂": found.switching}[kind][name]
        scope = {own: sp.Symbol(own) for own in re.findall(r"\w+", " ".join(texts))}
        printed, shown = (sp.cancel(push(formula_of(own), scope)[0] - found.written_out(formula)) for own in texts)
        assert printed != 0 and shown == 0


@pytest.mark.parametrize("on", ["where(t < 10, 0, where(t < 15, 1, 0))", "(1 + tanh(20*(t - 5)))", "(1 + erf(t - 15))"])
def test_no_stretch_of_time_hides_from_the_test_for_zero(on):
    costly = ho.conditions(schaefer(maximize=f"(p*q*x - c)*E - 30*{on}*E^2"))
    assert costly.singular["E"] is None and costly.interior["E"] is not None
    seasonal = schaefer(x={"rate": "r*x*(1 - x/K) - on*E*x"}, maximize="(x - c)*on*E", definitions={"on": on})
    r, K, x, share = sp.symbols("r K x on")
    assert sp.cancel(ho.conditions(seasonal).singular["E"] - r * (1 - x / K) / share) == 0


def test_a_singular_control_that_needs_the_rate_of_another_has_no_closed_form():
    """The optimum has x = 0 and y = sin(t), so v = cos(t) and u = sin(t)."""
    states = {"x": ho.State("E + v", 0), "E": ho.State("u", -1), "y": ho.State("v", 0)}
    controls = dict.fromkeys("uv", ho.Control(-2, 2))
    found = ho.conditions(ho.Problem(states=states, controls=controls, minimize="x^2 + (y - sin(t))^2", horizon=5))
    assert found.singular["u"] is None and "u = -v_dot" in str(found)
    assert found.singular["v"].subs("E", -sp.cos(sp.Symbol("t"))) == sp.cos(sp.Symbol("t"))


def test_a_floor_that_binds_at_the_end_enters_transversality_and_the_free_horizon():
    found, solution = derived(name := "a rising floor and a free horizon")
    end = solution.horizon
    price = solution.costates["x"](end)
    assert found.transversality["x"] == sp.Symbol("nu_1") and price > 0.1
    assert along(name, found.free_horizon, end, nu_1=price) == pytest.approx(0, abs=1e-5)


def test_a_floor_is_left_out_only_if_the_stock_cannot_reach_it():
    by_effort, by_catch = (schaefer(x={"rate": f"x*(r*(1 - x/K) - {own})", "min": 0}) for own in ("E", "E/x"))
    assert not ho.conditions(by_effort).multipliers and "mu_1" in ho.conditions(by_catch).multipliers


def test_the_worst_control_is_not_given_as_the_interior_one():
    assert ho.conditions(schaefer(maximize="(x - c)*E + 5*E^2")).interior["E"] is None
