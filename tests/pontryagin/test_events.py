"""Nothing may step over a short event in time."""

import dataclasses
import math

import pytest
from support import K, R, schaefer, solved

import harvestocp as ho

# Each takes the logarithm of the stock down by 2, in a few hundred-thousandths of a year around t = 7.3.
DEATHS = [
    "2/(1e-5*sqrt(pi))*exp(-((t - 7.3)/1e-5)^2)",
    "2/(1e-5*sqrt(pi))*exp(-((mod(t, 13) - 7.3)/1e-5)^2)",
    "2/(1e-5*sqrt(pi))*exp(-((clock - 7.3)/1e-5)^2)",
    "1e5*(abs(t - 7.3) < 1e-5)",
    "2e5*max(0, 1 - abs(t - 7.3)/1e-5)",
    "5e4*(tanh((t - 7.29999)/2e-6) - tanh((t - 7.30001)/2e-6))",
]


def struck(deaths):
    stock = {"x": ho.State(f"r*x*(1 - x/K) - E*x - {deaths}*x", 70)}
    return schaefer().replace(states=stock | ({"clock": ho.State("1", 0)} if "clock" in deaths else {}))


def unfished(start, time):
    return K / (1 + (K / start - 1) * math.exp(-R * time))


AFTERWARDS = unfished(unfished(70, 7.3) * math.exp(-2), 0.7)


@pytest.mark.parametrize("deaths", DEATHS)
def test_a_simulation_sees_it(deaths):
    assert ho.simulate(struck(deaths), {"E": 0}).states["x"](8) == pytest.approx(AFTERWARDS, rel=1e-4)


@pytest.mark.parametrize("deaths", [DEATHS[0], DEATHS[3]])
def test_a_simulation_sees_it_in_a_control(deaths):
    assert ho.simulate(schaefer(), {"E": deaths}).states["x"](8) == pytest.approx(AFTERWARDS, rel=1e-4)


@pytest.mark.parametrize("deaths", [own for own in DEATHS if "clock" not in own])
def test_the_policy_fishes_hard_before_it_and_rests_after(deaths):
    solution = ho.solve_ocp(struck(deaths))
    assert solution.certificate.verified
    assert solution.objective == pytest.approx(109.8117, abs=1e-4)
    assert solution.controls["E"]([7.2, 7.4]) == pytest.approx([1, 0])


@pytest.mark.parametrize("deaths", [DEATHS[0], DEATHS[3]])
def test_the_certificate_rejects_a_policy_that_missed_it(deaths):
    certificate = ho.verify(dataclasses.replace(solved("schaefer"), problem=struck(deaths)))
    assert "dynamics" in {check.name for check in certificate.checks if not check.passed}


def test_the_sweep_sees_it():
    assert solved("die_off", "sweep").objective == pytest.approx(109.8025, rel=1e-4)


@pytest.mark.slow
def test_an_event_that_a_temperature_sets_off_is_the_same_as_one_in_time():
    def deaths(temperature):
        return f"170*exp(-(({temperature} - 7.31)/0.004)^2)"

    states = {"x": ho.State(f"r*x*(1 - x/K) - E*x - {deaths('w')}*x", 70), "w": ho.State("0.05*(24 - w)", 0)}
    by_state, by_time = schaefer().replace(states=states), struck(deaths("24*(1 - exp(-0.05*t))"))
    assert ho.simulate(by_state).objective == pytest.approx(ho.simulate(by_time).objective)
    assert ho.solve_ocp(by_state).objective == pytest.approx(ho.solve_ocp(by_time).objective)


def test_the_certificate_sees_a_narrow_peak_that_the_stock_itself_passes_through():
    problem = schaefer(maximize="(p*q*x - c)*E - 1e6*exp(-((x - 61.234)/1e-5)^2)")
    certificate = ho.verify(dataclasses.replace(solved("schaefer"), problem=problem))
    assert "objective" in {check.name for check in certificate.checks if not check.passed}


@pytest.mark.parametrize("pulse", ["5*(t < 0.01)", lambda t: 5 * (t < 0.01)])
def test_a_control_may_be_zero_but_for_a_short_pulse(pulse):
    assert ho.simulate(schaefer(), {"E": pulse}, horizon=60).controls["E"]([0.009, 0.011]) == pytest.approx([5, 0])
