"""MSY, and where a stock stands against it, whatever the plan allows and whatever else steers the fishery."""

import dataclasses

import numpy as np
import pytest
from simulated_data import PREY_AND_PREDATOR, SCHAEFER, cycle

import harvestocp as ho

pytestmark = pytest.mark.filterwarnings("ignore:The fit of this model")
GROWTH = "r*x*(1 - x/K)"


def exact(fishery, **changes):
    return ho.fit(fishery.problem().replace(**changes), fishery.course()[0])


@pytest.mark.slow
def test_monthly_fishing_is_judged_by_its_last_year():
    seasonal = np.repeat(cycle(15, 0.4), 12) * np.resize([0, 0, 1, 1, 2, 2, 2, 2, 1, 1, 0, 0], 180)
    fit = exact(SCHAEFER.but(efforts={"F": seasonal}, widths=np.full(180, 1 / 12)))
    assert (fit.status["F/F_MSY"], fit.problem.controls["F"].default) == pytest.approx((0.26 / 0.2, 0.26), rel=1e-4)
    assert fit.status_intervals["F/F_MSY"] == pytest.approx((1.3, 1.3), rel=1e-3)
    assert "mean since t = 1994." in " ".join(str(fit).split())


@pytest.mark.parametrize("payoff", ["(x - 250)*E", "x*E", "T*x*E"])
def test_the_status_under_a_tax_depends_on_neither_the_payoff_nor_the_limits(payoff):
    taxed = SCHAEFER.but(
        states={"x": (f"{GROWTH} - E*x", "K"), "E": ("0.0008*E*((1 - T)*x - 250)", "0.03")},
        efforts={"T": cycle(40, 0.6)},
        totals={"tax": "T"},
        observed={"cpue": "q*x", "catch": "E*x"},
        harvest="E*x",
    )
    states, (data, last) = taxed.problem().states, taxed.course()
    capped = {**states, "E": dataclasses.replace(states["E"], max=0.1)}
    fit = exact(taxed, maximize=payoff, states=capped, controls={"T": ho.Control(0, 0.3)})
    mortality = data["catch"][-1] / (data["cpue"][-1] / 0.002)
    assert fit.msy == pytest.approx(100, rel=1e-4)
    assert fit.status == pytest.approx({"x/x_MSY": last["x"] / 500, "F/F_MSY": mortality / 0.2}, rel=1e-4)


def test_stocking_keeps_its_limit_and_is_not_taken_off_the_fishing():
    stocked = SCHAEFER.but(
        states={"x": (f"{GROWTH} - F*x + s", "K")},
        efforts={"F": cycle(40, 0.4), "s": np.full(40, 12.0)},
        totals={"catch": "F*x", "released": "s"},
    )
    fit = exact(stocked, controls={"F": ho.Control(0, 0.1), "s": ho.Control(0, 60)}, maximize="F*x - s")
    assert (fit.msy, fit.status["F/F_MSY"]) == pytest.approx((160, 0.26 / (160 / 500)), rel=1e-4)
    assert "MSY: s is at its limit of 60" in " ".join(fit.notes)


@pytest.mark.parametrize("most", [0.9, 1])
def test_a_closure_that_more_effort_can_make_up_for_leaves_the_intervals_as_they_are(most):
    closed = SCHAEFER.but(
        states={"x": (f"{GROWTH} - F*(1 - m)*x", "K")}, totals={"catch": "F*(1 - m)*x", "closed": "m"}
    )
    controls, harvest = {"F": ho.Control(0, 0.6), "m": ho.Control(0, most)}, "F*(1 - m)*x"
    problem = SCHAEFER.problem().replace(
        controls=controls,
        states={"x": ho.State(*closed.states["x"])},
        maximize=harvest,
        harvest=harvest,
        fit={**SCHAEFER.problem().fit, "totals": closed.totals},
    )
    fit, plain = (ho.fit(own, SCHAEFER.data(1) | {"closed": cycle(40, 0.3)}) for own in (problem, SCHAEFER.problem()))
    assert fit.intervals["MSY"] == pytest.approx(plain.intervals["MSY"], rel=1e-4)
    assert fit.status_intervals["F/F_MSY"] == pytest.approx(plain.status_intervals["F/F_MSY"], rel=1e-3)


@pytest.mark.parametrize("most", [0.6, 5])
def test_a_yield_that_rises_for_ever_has_its_msy_at_the_limit(most):
    fit = exact(SCHAEFER.but(states={"x": ("r*(K - x) - F*x", "K")}), controls={"F": ho.Control(0, most)})
    assert fit.msy == pytest.approx(400 * most / (0.4 + most), rel=1e-4) and fit.certificate.verified
    assert f"MSY: F is at its limit of {most}" in " ".join(fit.notes)


def test_a_species_that_has_died_out_at_msy_is_named():
    pest = PREY_AND_PREDATOR.but(harvest="F*x")
    fit = ho.fit(pest.problem(estimate=["r", "q1", "q2"]), pest.data(3))
    assert list(fit.status) == ["x/x_MSY", "F/F_MSY"] and "MSY: Here y has died out." in fit.notes


def test_a_stage_that_would_be_spared_at_msy_is_named():
    stages = SCHAEFER.but(
        truth={"a": 1.2, "q": 0.002},
        states={"J": ("a*A/(1 + A/500) - 0.8*J - G*J", "550"), "A": ("0.5*J - 0.2*A - F*A", "1375")},
        efforts={"G": cycle(40, 0.2), "F": cycle(40, 0.3)},
        totals={"young": "G*J", "old": "F*A"},
        observed={"cpue": "q*A"},
        harvest="G*J + F*A",
    )
    assert exact(stages).notes == ("A is fished now, and would not be at MSY.",)
