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
