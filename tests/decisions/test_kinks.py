"""A yearly quota that the fleet cannot always catch. The references are SciPy's SLSQP on the integrated model."""

import pytest

import harvestocp as ho
from harvestocp.decisions.finishing import Finisher


def quota(control, horizon, price="1"):
    return ho.Problem(
        states={"x": ho.State("0.71*x*(1 - x/80.5) - h", 30)},
        definitions={"h": "min(Q, 0.6*x)"},
        controls={"Q": control},
        maximize=f"({price} - 17.5/x)*h",
        discount=0.05,
        horizon=horizon,
    )


CAPPED = quota(ho.Control(0, 40, step=1, max_change=3), 12)


@pytest.mark.slow
def test_a_quota_that_runs_into_the_fleets_capacity_is_exact():
    solution = ho.solve_ocp(CAPPED)
    assert solution.certificate.verified and ho.verify(solution).verified
    assert solution.objective == pytest.approx(71.4114144433, rel=1e-10)
    assert solution.controls["Q"]([0, 5, 7, 11]) == pytest.approx([4.399208, 13.626967, 12.567674, 23.135127], rel=1e-4)


@pytest.mark.slow
def test_a_quota_without_a_limit_does_not_drift_off_where_it_has_no_effect():
    solution = ho.solve_ocp(quota(ho.Control(0, step=1), 5, "1 - 0.01*h"))
    assert solution.certificate.verified and solution.objective == pytest.approx(23.7202218593, rel=1e-10)


@pytest.mark.slow
def test_an_exact_solve_that_strays_does_not_replace_a_better_plan(monkeypatch):
    plateau = ho.solve_ocp(quota(ho.Control(39, 40, step=1), 12))  # where no small change matters
    assert plateau.certificate.verified and plateau.objective < 13
    monkeypatch.setattr(Finisher, "_solved", lambda *_: plateau)
    solution = ho.solve_ocp(CAPPED)
    assert solution.objective == pytest.approx(71.4114, rel=1e-5)
    assert not solution.certificate.verified and "a plan that does worse" in solution.certificate.reason
