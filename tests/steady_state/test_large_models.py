"""The golden rule of models with too many controls to guess which are at a limit."""

import math

import numpy as np
import pytest
from support import DELTA, reference_problem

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
    with pytest.raises(ho.SolveError, match="loses a stock"):
        ho.optimal_steady_state(coast(13))
