"""Infinite horizons whose long run is a cycle."""

import dataclasses
import functools
import json
import math

import numpy as np
import pytest
from support import COST, DELTA, GOLDEN_STOCK, K, R, fishery, kinds, schaefer, solved

import harvestocp as ho

CLOSED = ho.Problem(
    parameters={"r": R, "K": K, "c": COST, "delta": DELTA, "season": 0.4, "year": 1, "most": 1},
    definitions={"open": "mod(t, year) < season"},
    states={"x": ho.State("r*x*(1 - x/K) - E*x*open", 70)},
    controls={"E": ho.Control(0, "most")},
    maximize="(x - c)*E*open",
    discount="delta",
    horizon=math.inf,
)


@functools.cache
def closed():
    return ho.solve_ocp(CLOSED)


def test_a_linear_quadratic_problem_follows_its_seasons_as_the_closed_form_says():
    problem = ho.Problem(
        states={"x": ho.State("u", 1, min=-math.inf)},
        controls={"u": ho.Control()},
        minimize="(x - sin(2*t))^2 + u^2",
        discount=0.1,
        horizon=math.inf,
    )
    solution = ho.solve_ocp(problem)
    assert solution.certificate.verified
    assert (solution.horizon, solution.period) == (math.inf, pytest.approx(math.pi))
    # x'' - 0.1 x' - x = -sin 2t, with the root that decays.
    t, gain, root = np.array([0.3, 7, 1e3, 1e6]), 1 / (5 + 0.2j), 0.05 - math.hypot(0.05, 1)
    orbit, passing = gain * np.exp(2j * t), (1 - gain.imag) * np.exp(root * t)
    assert solution.states["x"](t) == pytest.approx(orbit.imag + passing, abs=1e-8)
    assert solution.costates["x"](t) == pytest.approx(-2 * ((2j * orbit).imag + root * passing), abs=1e-8)


@pytest.mark.slow
def test_a_yearly_routine_is_printed_as_one():
    solution = solved("seasonal_growth")
    lead_in, routine = str(solution).split("Then every year, from t = 1 on")
    assert "upper  0.1112618  0.4046031" in lead_in
    assert "upper  0.1148449  0.4045587" in routine
    assert solution.controls["E"](1e6 + np.array([0.114, 0.116, 0.404, 0.405])) == pytest.approx([0, 1.5, 1.5, 0])
    assert solution.arcs["E"][-1].end == solution.t[-1]
    assert solution.notes == ()


@pytest.mark.slow
def test_the_cycles_beyond_the_grid_earn_what_the_objective_counts():
    solution = closed()
    assert ho.simulate(CLOSED, solution.controls).objective == pytest.approx(solution.objective, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["delta", "season", "year", "r", "most"])
def test_sensitivities_count_every_cycle(name):
    solution, value = closed(), CLOSED.parameters[name]
    up, down = (ho.solve_ocp(CLOSED.with_parameters(**{name: value * own}), guess=solution) for own in (1.0001, 0.9999))
    assert up.certificate.verified and down.certificate.verified
    assert solution.sensitivities[name] == pytest.approx((up.objective - down.objective) / (2e-4 * value), rel=1e-5)


def test_a_saved_cycle_comes_back_whole_and_is_verified_afresh(tmp_path):
    solution = solved("seasonal_growth")
    solution.save(tmp_path / "cycle.json")
    loaded = ho.load_solution(tmp_path / "cycle.json")
    assert (loaded.period, str(loaded)) == (solution.period, str(solution))
    assert loaded.costates["x"](1234.5) == solution.costates["x"](1234.5)
    assert ho.verify(loaded).verified


def test_only_a_cycle_needs_the_second_format(tmp_path):
    for name, wanted in (("schaefer_forever", 1), ("seasonal_growth", 2)):
        solved(name).save(tmp_path / "saved.json")
        assert json.loads((tmp_path / "saved.json").read_text())["format"] == wanted


def test_a_saved_cycle_with_another_period_is_refused_or_fails(tmp_path):
    def with_period(period):
        solved("seasonal_growth").save(path := tmp_path / "cycle.json")
        path.write_text(json.dumps(json.loads(path.read_text()) | {"period": period}))
        return ho.load_solution(path)

    for period in (0.987, 0, -1, "year", None):
        with pytest.raises(ho.ModelError, match="damaged"):
            with_period(period)
    t = solved("seasonal_growth").t
    assert "periodic orbit" in ho.verify(with_period(t[-1] - t[-3])).reason


@pytest.mark.parametrize("later", ["(t > 150)", "exp(-((t - 150.3)/0.01)^2)", "(t > 150.3)*(t < 150.31)", "t*(t > 20)"])
def test_a_model_that_changes_after_the_grid_has_no_such_cycle(later):
    solution = solved("seasonal_growth")
    changed = solution.problem.replace(maximize=f"(p*(1 + 0.01*{later})*x - c)*E")
    assert "periodic orbit" in ho.verify(dataclasses.replace(solution, problem=changed)).reason


@pytest.mark.slow
def test_a_cycle_may_begin_after_a_change():
    price = "(1 + 0.3*(t > 4) + 0.05*sin(2*pi*t))"
    solution = ho.solve_ocp(schaefer(maximize=f"({price}*x - c)*E", horizon=math.inf))
    assert (solution.certificate.verified, solution.period) == (True, pytest.approx(1))
    assert solution.t[-1] > 5


@pytest.mark.slow
def test_a_floor_may_bind_in_every_season():
    price = "(1 + 0.2*cos(2*pi*t))"
    solution = ho.solve_ocp(schaefer(x={"min": 50}, maximize=f"({price}*x - c)*E", horizon=math.inf))
    assert (solution.certificate.verified, solution.period) == (True, pytest.approx(1))
    assert "boundary" in kinds(solution)[-4:]
    assert solution.states["x"](np.linspace(500, 501, 1001)).min() == pytest.approx(50, rel=1e-9)


@pytest.mark.slow
def test_the_figure_shows_the_cycle_repeating():
    figure = solved("seasonal_growth").plot()
    times, efforts = figure.axes[2].lines[0].get_data()
    assert np.count_nonzero(np.diff(efforts) > 1) == round(times[-1]) >= 4


@pytest.mark.slow
@pytest.mark.parametrize(("name", "period"), [("age_classes_forever", 7.1223), ("seasonal_lake_forever", 7)])
def test_a_cycle_may_be_of_free_length_or_of_many_years(name, period):
    solution = solved(name)
    assert solution.period == pytest.approx(period, abs=1e-4)
    assert f"Then every {solution.period:.7g} units of time" in str(solution)
    assert ho.verify(solution).verified


def seasonal(rate="x*(1 - x) - E*x", start=0.5, extra="0", others=(), **changes):
    return ho.Problem(
        states={"x": ho.State(rate, start), **dict(others)},
        controls={"E": ho.Control(0, 2)},
        maximize=f"(1 + 0.2*sin(2*pi*t))*E*x - 0.5*E^2 + {extra}",
        discount=0.05,
        horizon=math.inf,
        **changes,
    )


def test_a_late_change_counts_though_it_acts_only_far_from_the_start():
    solution = ho.solve_ocp(seasonal(start=0.1), ho.Collocation(starts=1))
    changed = seasonal("x*(1 - x) - E*x - (t > 90)*3*max(x - 0.3, 0)^2", 0.1)
    failed = [own.name for own in ho.verify(dataclasses.replace(solution, problem=changed)).checks if not own.passed]
    assert solution.t[-1] < 90
    assert failed == ["periodic orbit"]


@pytest.mark.slow
@pytest.mark.parametrize(("term", "weight"), [("b*(t > 40)", math.exp(-2) / 0.05), ("b*t", 1 / 0.05**2)])
def test_a_parameter_at_zero_may_hide_a_term_that_does_not_repeat(term, weight):
    solution = ho.solve_ocp(seasonal(extra=term, parameters={"b": 0}), ho.Collocation(starts=1))
    assert (solution.certificate.verified, solution.period) == (True, pytest.approx(1))
    assert solution.sensitivities["b"] == pytest.approx(weight, rel=1e-8)


@functools.cache
def with_bycatch():
    return ho.solve_ocp(seasonal(others={"y": ho.State("(0.3 - 2*E)*y", 1e9)}), ho.Collocation(starts=1))


@pytest.mark.parametrize("floor", [50, 1e-6])
@pytest.mark.slow
def test_a_dying_stock_may_not_fall_through_its_floor_however_low_or_late(floor):
    solution = with_bycatch()
    floored = seasonal(others={"y": ho.State("(0.3 - 2*E)*y", 1e9, min=floor)})
    assert ho.verify(solution).verified
    assert not ho.verify(dataclasses.replace(solution, problem=floored)).verified
    assert not ho.simulate(floored, solution.controls, horizon=150).feasible


@pytest.mark.slow
def test_a_payoff_that_feels_a_dying_stock_for_ever_is_not_summed_as_a_cycle():
    plain = ho.solve_ocp(seasonal())
    solution = ho.solve_ocp(seasonal(extra="1e-5*log(y)", others={"y": ho.State("-2*y", 1)}), ho.Collocation(starts=1))
    assert solution.period is None
    assert solution.objective == pytest.approx(plain.objective - 2e-5 / 0.05**2, rel=2e-4)


@pytest.mark.slow
def test_a_first_year_that_differs_by_one_short_pulse_is_printed():
    solution = ho.solve_ocp(CLOSED.with_parameters(most=100))
    assert solution.certificate.verified
    assert "Then every year, from t = 1 on" in str(solution)


@pytest.mark.slow
def test_pulses_that_are_all_but_impulses_open_and_close_each_season():
    solution = ho.solve_ocp(CLOSED.with_parameters(most=100).replace(horizon=4))
    assert solution.certificate.verified
    assert kinds(solution)[:7] == ["upper", "singular", "upper", "indifferent", "upper", "singular", "upper"]
    assert solution.states["x"]([0.2, 1.2]) == pytest.approx([GOLDEN_STOCK] * 2, rel=1e-8)


@pytest.mark.slow
def test_a_cycle_may_take_many_centuries_to_reach():
    problem = seasonal(extra="y", others={"y": ho.State("0.02*(1 - y)", 0.5)})
    solution = ho.solve_ocp(problem, ho.Collocation(starts=1))
    assert (solution.certificate.verified, solution.period) == (True, pytest.approx(1))
    assert solution.objective == pytest.approx(ho.solve_ocp(seasonal()).objective + 1 / 0.05 - 0.5 / 0.07, rel=1e-9)


@pytest.mark.slow
def test_a_cycle_that_takes_too_long_to_reach_gives_way_to_a_cut_that_leaves_out_no_digit():
    problem = seasonal(extra="y", others={"y": ho.State("a*(1 - y)", 0.5)}, parameters={"a": 0.001})
    quick = ho.solve_ocp(problem.with_parameters(a=0.5), ho.Collocation(starts=1))
    solution = ho.solve_ocp(problem, guess=quick)
    assert solution.certificate.verified
    assert "No steady state or cycle was found" in solution.notes[0]
    assert solution.objective == pytest.approx(ho.solve_ocp(seasonal()).objective + 1 / 0.05 - 0.5 / 0.051, rel=3e-8)


@pytest.mark.slow
def test_closures_may_shrink_from_year_to_year_until_there_are_none():
    growth = "0.61*(1 + 0.363*sin(2*pi*t + 5.94))*x*log(146/x)"
    rates = {
        "x": (f"{growth} - E*x - 1.1712*x*y/(x + 173.74)", 48.034),
        "y": ("0.315*x*y/(x + 173.74) - 0.05103*y - 0.0945*y^2/146 - 0.453*E*y", 79.57),
    }
    problem = fishery(rates, "(1.31*x + 0.251415*y - 47.815)*E", {"E": ho.Control(0, 2.2326)}, discount=0.103)
    solution = ho.solve_ocp(problem.replace(horizon=math.inf))
    assert (solution.certificate.verified, solution.period) == (True, pytest.approx(1))
    closures = [arc.end - arc.start for arc in solution.arcs["E"] if arc.kind == "lower"]
    assert len(closures) == 15
    assert closures[1:] == sorted(closures[1:], reverse=True)
    assert solution.objective > 145.4576  # what a direct solve on 800 intervals earns


@pytest.mark.slow
def test_a_singular_effort_may_graze_its_limit_in_every_season():
    prey = "1.33*(1 + 0.5*sin(2*pi*t + 4.57))*x*(1 - (x/137)^2) - E*x - 0.37905*x*y/202.76"
    rates = {"x": (prey, 85.625), "y": ("0.303*y*(1 - y/202.76 - 0.679*x/137)", 57.54)}
    effort = {"E": ho.Control(0, 2.6866)}
    solution = ho.solve_ocp(fishery(rates, "(1.36*x - 21.05416)*E", effort, discount=0.0675, horizon=math.inf))
    assert (solution.certificate.verified, solution.period) == (True, pytest.approx(1))
    assert kinds(solution)[-4:].count("singular") == 2
