"""Stretches on which many policies earn the same."""

import math

import pytest
from support import GOLDEN_STOCK, K, R, kinds, schaefer, solved, switches

import harvestocp as ho


def fleets(limits, horizon):
    total = f"({' + '.join(limits)})"
    return schaefer(horizon=horizon).replace(
        states={"x": ho.State(f"r*x*(1 - x/K) - {total}*x", 70)},
        controls={name: ho.Control(0, most) for name, most in limits.items()},
        maximize=f"(x - c)*{total}",
        harvest=None,
    )


@pytest.mark.parametrize("horizon", [20, math.inf])
@pytest.mark.parametrize(
    "limits",
    [{"E": 0.5, "F": 0.5}, {"E": 0.2, "F": 0.25, "G": 0.2}, {"E": 0.1, "F": 0.31, "G": 0.17, "H": 0.22, "J": 0.13}],
)
@pytest.mark.slow
def test_of_fleets_that_are_alike_all_but_one_keep_to_their_limits(limits, horizon):
    solution = ho.solve_ocp(fleets(limits, horizon))
    one = ho.solve_ocp(fleets({"E": sum(limits.values())}, horizon))
    assert solution.certificate.verified
    assert solution.objective == pytest.approx(one.objective, rel=1e-10)
    assert sum("singular" in kinds(solution, name) for name in limits) == 1
    assert sum(u(10) for u in solution.controls.values()) == pytest.approx(R * (1 - GOLDEN_STOCK / K), rel=1e-8)
    assert any("undetermined" in note for note in solution.notes)


def test_a_stock_that_grows_as_fast_as_money_is_taken_in_one_pulse():
    solution = ho.solve_ocp(
        ho.Problem(
            states={"x": ho.State("0.05*x - h", 1, final_min=0.2)},
            controls={"h": ho.Control(0, 1)},
            maximize="h",
            discount=0.05,
            horizon=5,
        )
    )
    worth = 1 - 0.2 * math.exp(-0.25)
    assert (solution.certificate.verified, kinds(solution, "h")) == (True, ["upper", "lower"])
    assert solution.objective == pytest.approx(worth, rel=1e-10)
    assert switches(solution, "h") == pytest.approx([-math.log(1 - 0.05 * worth) / 0.05], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["schaefer", "landing_tax", "reserve_taxes"])
def test_a_policy_without_ties_has_no_note_of_them(name):
    assert not any("undetermined" in note for note in solved(name).notes)
