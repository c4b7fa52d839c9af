"""A start, the horizon as a name, and series."""

import json
import math
import shutil

import numpy as np
import pytest
from support import COST, DATA, DELTA, GOLDEN_STOCK, K, R, kinds, schaefer, solved, switches

import harvestocp as ho
from harvestocp.cli.main import main
from harvestocp.structure.arc_structure import ArcStructure


def test_a_start_moves_every_time_and_nothing_else():
    plain, dated = solved("schaefer"), ho.solve_ocp(schaefer(start=2025))
    assert (dated.objective, dated.horizon) == (pytest.approx(plain.objective, rel=1e-12), 20)
    assert switches(dated) == pytest.approx(2025 + np.array(switches(plain)), abs=1e-9)
    assert (dated.t[0], dated.table()["t"][-1], dated.states["x"](2035)) == (2025, 2045, pytest.approx(GOLDEN_STOCK))
    assert dated.controls["E"](switches(dated)[-1]) == pytest.approx(1)
    assert dated.plot().axes[0].get_xlim() == pytest.approx((2024.7, 2045.3))
    assert "2025.49457" in str(dated) and ho.verify(dated).verified
    with pytest.raises(ho.ModelError, match="runs from 2025 to 2045"):
        dated.states["x"](10)


@pytest.mark.parametrize("start", [2025, 739_000])
def test_dates_and_seasons_are_not_rounded_by_a_start(start):
    def closed(since):
        catch = f"E*(mod(t, 1) < 0.5)*(t > {since} + 1.25)"
        return schaefer({"rate": f"r*x*(1 - x/K) - {catch}*x"}, maximize=f"(p*x - c)*{catch}", horizon=3, start=since)

    plain, dated = ho.solve_ocp(closed(0)), ho.solve_ocp(closed(start))
    assert dated.certificate.verified and dated.objective == pytest.approx(plain.objective, rel=1e-11)


@pytest.mark.parametrize("start", [0, 2025, 2047.3])
def test_the_first_day_of_a_period_has_its_value_however_that_is_rounded(start):
    months, prices = np.arange(36), 2 + np.cos(np.arange(36))
    problem = ho.Problem(
        series={"p": ho.Series(start + months / 12, prices, between="steps")},
        states={"x": ho.State("u", 0)},
        controls={"u": ho.Control(step="1/12")},
        maximize="p*u - u^2/2",
        harvest="p*u",
        start=start,
        horizon=3,
    )
    solution = ho.solve_ocp(problem)
    for dates in (start + months / 12, start + months * (1 / 12), np.arange(start, start + 2.99, 1 / 12)):
        table = solution.table(dates)
        assert np.array([table["u"], table["p"], table["harvest"] ** 0.5]) == pytest.approx(np.tile(prices, (3, 1)))
    assert solution.controls["u"](start + months[1:] / 12 - 1e-10) == pytest.approx(prices[:-1])


def test_a_simulation_is_on_the_calendar():
    plain = ho.simulate(schaefer(), {"E": "0.5*(t > 5)"})
    for policy in ("0.5*(t > 2030)", lambda t: 0.5 * (t > 2030)):
        run = ho.simulate(schaefer(start=2025), {"E": policy})
        assert (run.objective, run.t[0]) == (pytest.approx(plain.objective, rel=1e-8), 2025)
    emptied = ho.simulate(schaefer({"rate": "-E"}, maximize="E", start=2025, horizon=100), {"E": 1})
    assert "runs out at t = 2095" in emptied.notes[0]


def test_horizon_is_a_name_unless_the_user_has_one():
    total = ho.simulate(schaefer(), {"E": 0.3}).objective
    for horizon in (20, "40*p/2"):
        mean = schaefer(maximize="(p*x - c)*E/horizon", horizon=horizon)
        assert ho.simulate(mean, {"E": 0.3}).objective == pytest.approx(total / 20)
    own = schaefer(maximize="(p*x - c)*E/horizon", definitions={"horizon": 4})
    assert ho.simulate(own, {"E": 0.3}).objective == pytest.approx(total / 4)
    with pytest.raises(ho.ModelError, match="the horizon is infinite"):
        schaefer(maximize="E/horizon", horizon=math.inf)


def test_a_scan_of_the_horizon_changes_the_name_too():
    problem = schaefer(maximize="(p*x - c)*E/horizon")
    short, long = ho.scan(problem, {"horizon": [18, 20]}).solutions
    assert 20 * long.objective == pytest.approx(solved("schaefer").objective, rel=1e-9)
    assert 18 * short.objective == pytest.approx(ho.solve_ocp(schaefer(horizon=18)).objective, rel=1e-9)


@pytest.mark.parametrize(("between", "total"), [("linear", 1 + 4 + 2.5 + 2), ("steps", 1 + 2 + 3 + 2)])
def test_a_series_is_integrated_exactly_and_holds_its_ends(between, total):
    series = ho.Series([2026, 2028, 2029], [1, 3, 2], between=between)
    run = ho.simulate(schaefer(series={"s": series}, maximize="s + 0*E", discount=0, start=2025, horizon=5))
    assert run.objective == pytest.approx(total, rel=1e-9)
    assert run.table([2028])["s"] == pytest.approx(3)
    assert "holds its end value: 1 before t = 2026 and 2 after t = 2029" in run.notes[0]


def test_a_rising_price_is_followed_by_the_golden_rule():
    price = ho.Series([2025, 2045], [1, 1.4])
    solution = ho.solve_ocp(schaefer(series={"s": price}, maximize="(s*x - c)*E", start=2025))
    x, p = solution.states["x"](2035), 1.2
    assert kinds(solution) == ["upper", "singular", "upper"] and solution.certificate.verified
    assert solution.costates["x"](2035) == pytest.approx(p - COST / x, rel=1e-7)
    returns = R * (1 - 2 * x / K) + (0.02 + COST * R * (1 - x / K) / x) / (p - COST / x)
    assert returns == pytest.approx(DELTA, rel=1e-6)


def test_a_guess_with_other_data_is_not_taken_for_the_same_model():
    def priced(last):
        return schaefer(series={"s": ho.Series([0, 20], [1, last])}, maximize="(s*x - c)*E")

    warm = ho.solve_ocp(priced(1.2), guess=ho.solve_ocp(priced(1.4)))
    assert warm.objective == pytest.approx(ho.solve_ocp(priced(1.2)).objective, rel=1e-9)


def test_a_series_outside_the_plan_points_to_start():
    solution = ho.solve_ocp(schaefer(series={"s": ho.Series([2025, 2045], [1, 2])}, maximize="(s*x - c)*E"))
    assert "Is start missing" in solution.notes[0]


def test_a_saved_solution_carries_its_series_and_may_name_no_file(tmp_path):
    for name in ("price_forecast.toml", "prices.csv"):
        shutil.copy(DATA / "models" / name, tmp_path)
    model, saved, prices = (str(tmp_path / name) for name in ("price_forecast.toml", "saved.json", "prices.csv"))
    assert main(["solve", model, "--csv", prices]) == 2
    assert main(["solve", model, "--save", saved]) == 0
    (tmp_path / "prices.csv").rename(tmp_path / "moved.csv")
    loaded = ho.load_solution(saved)
    assert ho.verify(loaded).verified and loaded.table([2026])["p"] == pytest.approx(1.086)
    document = json.loads((tmp_path / "saved.json").read_text())
    assert (document["format"], document["t"][0]) == (3, 2025)
    document["problem"]["series"]["p"] = {"file": str(tmp_path / "moved.csv"), "time": "year", "column": "price"}
    (tmp_path / "saved.json").write_text(json.dumps(document))
    with pytest.raises(ho.ModelError, match="must be given by its values"):
        ho.load_solution(saved)


@pytest.mark.slow
def test_ten_years_of_daily_prices():
    days, random = np.arange(3650), np.random.default_rng(0)
    price = ho.Series(days, 1 + 0.2 * np.sin(days * 2 * np.pi / 365) + 0.01 * random.random(3650), between="steps")
    problem = schaefer(
        series={"s": price},
        maximize="(s*x - c)*E/365",
        discount="delta/365",
        horizon=3650,
        x={"rate": "(r*x*(1 - x/K) - E*x)/365"},
    )
    solution = ho.solve_ocp(problem, ho.Collocation(time_limit=600))
    assert solution.certificate.verified
    assert ho.simulate(problem, solution).objective == pytest.approx(solution.objective, rel=1e-7)


def under_a_record(days, noise, **stock):
    """The Schaefer stock, with a growth rate for each day."""
    times, random = np.arange(days + 1) / 365, np.random.default_rng(1)
    growth = ho.Series(times, R * np.exp(0.2 * np.sin(2 * np.pi * times) + noise * random.normal(size=days + 1)))
    return schaefer({"rate": "g*x*(1 - x/K) - E*x", **stock}, series={"g": growth}, horizon=days / 365)


@pytest.mark.slow
def test_a_singular_arc_runs_through_the_dates_of_a_record():
    solution = ho.solve_ocp(under_a_record(3650, 0), ho.Collocation(time_limit=600))
    assert solution.certificate.verified and kinds(solution) == ["upper", "singular", "upper"]
    table = solution.table(np.linspace(1, 8, 50))
    x, g = table["x"], table["g"]
    assert g * (1 - 2 * x / K) + COST * g * (1 - x / K) / (x - COST) == pytest.approx(DELTA, rel=1e-6)


@pytest.mark.slow
def test_a_floor_is_held_through_the_dates_of_a_record():
    solution = ho.solve_ocp(under_a_record(1095, 0.05, min=55))
    assert solution.certificate.verified and kinds(solution) == ["upper", "boundary"]
    table = solution.table(np.linspace(1, 3, 50))
    assert table["E"] == pytest.approx(table["g"] * (1 - 55 / K), rel=1e-6)


@pytest.mark.slow
def test_a_direct_solution_is_refined_however_many_dates_it_has():
    problem = under_a_record(3650, 0)
    exact, direct = (ho.solve_ocp(problem, ho.Collocation(exact=own, time_limit=600)) for own in (True, False))
    assert direct.objective == pytest.approx(exact.objective, rel=2e-8)


@pytest.mark.slow
def test_a_rough_record_costs_no_work_that_grows_with_its_square(monkeypatch):
    """A bang arc is tried beside each date, and must not rebuild the whole structure each time."""
    rebuilt, but = [], ArcStructure.but
    monkeypatch.setattr(ArcStructure, "but", lambda own, **changes: rebuilt.append(1) or but(own, **changes))
    problem = under_a_record(2500, 0.06)
    solution = ho.solve_ocp(problem, ho.Collocation(time_limit=600))
    assert len(rebuilt) < 250
    assert ho.simulate(problem, solution).objective == pytest.approx(solution.objective, rel=1e-7)
