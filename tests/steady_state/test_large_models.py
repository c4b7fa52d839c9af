"""The golden rule of models with too many controls to guess which are at a limit."""

import math

import numpy as np
import pytest
from support import DELTA, fishery, reference_problem

import harvestocp as ho
from harvestocp.steady_state import golden_rule
from harvestocp.steady_state.implicit_program import ImplicitProgram


def coast(cells, growth="{0}*(1 - {0})", edge=-1, start=0.5, **rest):
    """Fish diffuse along it. An `edge` of -1 kills them, and one of 1 turns them back."""
    names = [f"u{i}" for i in range(cells)]
    around = [f"{edge}*{names[0]}", *names, f"{edge}*{names[-1]}"]
    states = {
        u: ho.State(f"{growth.format(u)} + {(cells / 6) ** 2}*({left} - 2*{u} + {right}) - E{u}*{u}", start)
        for left, u, right in zip(around, names, around[2:])
    }
    catch = f"{6 / cells}*({' + '.join(f'E{u}*{u}' for u in names)})"
    options = {"maximize": catch, "harvest": catch, "discount": DELTA, "horizon": 10} | rest
    return ho.Problem(states=states, controls={f"E{u}": ho.Control(0, 2) for u in names}, **options)


def test_without_discounting_it_is_the_msy():
    problem = coast(14, discount=0)
    assert ho.optimal_steady_state(problem).harvest == pytest.approx(ho.reference_points(problem).msy.harvest, rel=1e-8)


@pytest.mark.slow
def test_like_cells_each_hold_the_golden_rule_of_one():
    steady = ho.optimal_steady_state(coast(16, edge=1))
    assert list(steady.state.values()) == pytest.approx([(1 - DELTA) / 2] * 16)
    assert list(steady.costates.values()) == pytest.approx([6 / 16] * 16)


@pytest.mark.slow
def test_the_coastline_keeps_its_reserves():
    steady = ho.optimal_steady_state(reference_problem("coastline"))
    assert steady.harvest == pytest.approx(0.76478871, abs=1e-8)
    assert [name for name, effort in steady.controls.items() if not effort][:7] == [f"E{i}" for i in range(8, 15)]


@pytest.mark.slow
def test_the_path_shows_a_steady_state_that_the_search_has_missed(monkeypatch):
    problem, settled = coast(13), ImplicitProgram.settled
    end = ho.solve_ocp(problem.replace(horizon=math.inf)).table([1e3])
    monkeypatch.setattr(
        ImplicitProgram,
        "settled",
        lambda own, start, *rest: None if np.ptp(start[:13]) == 0 else settled(own, start, *rest),
    )
    monkeypatch.setattr("harvestocp.steady_state.golden_rule_conditions._CLIMBS", 0)
    steady = ho.optimal_steady_state(problem)
    assert steady.state == pytest.approx({name: end[name][0] for name in problem.states}, rel=1e-6)


def test_extinction_that_cannot_be_confirmed_is_refused(monkeypatch):
    monkeypatch.setattr(golden_rule, "_SECONDS", 0)
    assert "could not be found" in ho.optimal_steady_state(coast(13)).notes[-2]
    monkeypatch.setattr(ImplicitProgram, "settled", lambda *_: None)
    with pytest.raises(ho.SolveError, match="a stock is lost"):
        ho.optimal_steady_state(coast(13))


@pytest.mark.slow
def test_yield_curves_of_many_stocks_leave_out_those_that_lack_one():
    rates = {f"x{k}": (f"{0.3 + k / 10}*x{k}*(1 - x{k}) - E{k}*x{k}", 0.5) for k in range(1, 7)}
    catch = " + ".join(f"E{k}*x{k}" for k in range(1, 7))
    controls = {f"E{k}": ho.Control(0, 1, default=0.1) for k in range(1, 7)}
    points = ho.reference_points(fishery(rates, catch, controls, harvest=catch))
    assert "with E1 to E6 free" in str(points)
    curves = points._curves("E1", points.msy.controls, 0.3)
    assert len(curves) == 1 and curves[0]["harvest"].max() == pytest.approx(3.9 / 4, rel=1e-4)


def ring(cells, growth, start, **rest):
    """Like cells in a circle."""
    around = range(cells)
    moves = [f"0.4*(x{(k - 1) % cells} + x{(k + 1) % cells} - 2*x#)" for k in around]
    rates = {f"x{k}": (f"{growth} + {moves[k]} - E#*x#".replace("#", str(k)), start) for k in around}
    catch = " + ".join(f"E{k}*x{k}" for k in around)
    return fishery(rates, catch, {f"E{k}": ho.Control(0, 2) for k in around}, harvest=catch, **rest)


@pytest.mark.slow
def test_a_steady_state_that_a_doomed_stock_cannot_reach_is_not_given(monkeypatch):
    monkeypatch.setattr(golden_rule, "_SECONDS", 0)
    with pytest.raises(ho.SolveError, match="a stock is lost"):
        ho.optimal_steady_state(ring(14, "4*x#*(1 - x#)*(x# - 0.2)", 0.1))


@pytest.mark.slow
def test_cells_that_grow_more_slowly_than_the_discount_are_all_mined():
    assert max(ho.optimal_steady_state(ring(15, "0.2*x#*(1 - x#)", 0.7, discount=0.3)).state.values()) == 0


@pytest.mark.slow
def test_msy_and_open_access_of_patches_that_collapse_one_by_one():
    random, cells = np.random.default_rng(20), range(20)
    size, growth = np.round(random.uniform(50, 150, 20), 1), np.round(random.uniform(0.3, 1.2, 20), 2)
    rates = {
        f"x{k}": (
            f"{growth[k]}*x{k}*(1 - x{k}/{size[k]})*(4*x{k}/{size[k]} - 1) - E*x{k}"
            + "".join(f" + 0.05*(x{own} - x{k})" for own in (k - 1, k + 1) if own in cells),
            0.9 * size[k],
        )
        for k in cells
    }
    stock = " + ".join(rates)
    problem = fishery(rates, f"({stock} - 750)*E", {"E": ho.Control(0, 3)}, harvest=f"E*({stock})")
    points = ho.reference_points(problem)

    def settled(effort):
        return sum(own(5000) for own in ho.simulate(problem, {"E": effort}, horizon=5000).states.values())

    assert points.msy.harvest >= 0.3 * settled(0.3) > 354
    assert "may have missed" in points.msy.notes[-1]
    assert points.open_access.controls["E"] > 0.3


def test_capital_that_never_wears_out_rests_where_the_path_leaves_it():
    problem = fishery(
        {"x": ("0.8*x*(1 - x/100) - E*x", 70), "F": ("I", 0.1)},
        "(x - 20)*E - 100*I",
        {"E": ho.Control(0, 2), "I": ho.Control(0, 1)},
        constraints={"path": ["E <= F"]},
        horizon=math.inf,
    )
    steady, solution = ho.optimal_steady_state(problem), ho.solve_ocp(problem)
    assert steady.state == pytest.approx({name: own(500) for name, own in solution.states.items()}, rel=1e-6)
    assert any("A whole line" in note for note in steady.notes)
