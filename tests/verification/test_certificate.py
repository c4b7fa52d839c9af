"""The certificate must reject near misses. Each is a true solution of the dynamics, built without the solver."""

import dataclasses

import numpy as np
import pytest
from support import GOLDEN_STOCK, K, R, logistic_time, schaefer, solved

import harvestocp as ho
from harvestocp import Arc
from harvestocp.numerics.clock import Clock
from harvestocp.numerics.piecewise import Piecewise
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.pontryagin.scaling import rescaled
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.simulation.initial_guess import initial_guess
from harvestocp.simulation.integration import integrate_policy
from harvestocp.verification.certify import certify

ENTRY, EXIT, HELD = logistic_time(70, GOLDEN_STOCK, 1), 18.98657331, R * (1 - GOLDEN_STOCK / K)


def failures(certificate):
    return {check.name for check in certificate.checks if not check.passed}


def judge(problem, *policy, final_costate=None):
    """The certificate of constant controls on arcs, given as (kind, end, value) with one value for each control."""
    model, _ = initial_guess(compile_model(problem))
    system, edges = model.system, np.array([0.0, *(end for _, end, *_ in policy)])
    coefficients = np.zeros((len(policy), 1, 2 * system.n + system.m))
    coefficients[:, 0, 2 * system.n :] = [values for _, _, *values in policy]
    plan = Trajectory(system, Piecewise(edges, coefficients), 0.0)
    path = integrate_policy(
        model, plan, np.zeros(system.n) if final_costate is None else np.array(final_costate), Clock()
    )
    arcs = [Arc(kind, start, end) for (kind, end, *_), start in zip(policy, edges)]
    return certify(rescaled(model, path), path, [arcs] * system.m)


def test_the_closed_form_passes():
    assert judge(schaefer(), ("upper", ENTRY, 1), ("singular", EXIT, HELD), ("upper", 20, 1)).verified


@pytest.mark.parametrize(("early", "late"), [(1e-4, 0), (0, 1e-4), (0, -0.05)])
def test_a_shifted_switch_time_fails(early, late):
    certificate = judge(schaefer(), ("upper", ENTRY + early, 1), ("singular", EXIT + late, HELD), ("upper", 20, 1))
    assert "switching functions" in failures(certificate)
    assert not failures(certificate) & {"dynamics", "objective", "costate equations"}


def test_a_missing_arc_fails():
    assert "switching functions" in failures(judge(schaefer(), ("upper", ENTRY, 1), ("singular", 20, HELD)))


def test_a_control_beyond_its_limit_fails():
    assert "control limits" in failures(judge(schaefer(), ("singular", 20, 1.001)))


def test_a_wrong_final_costate_fails():
    held = judge(schaefer(), ("upper", ENTRY, 1), ("singular", 20, HELD), final_costate=[1 - 17.5 / GOLDEN_STOCK])
    assert failures(held) == {"transversality"}


def test_a_missed_target_fails():
    policy = ("upper", ENTRY, 1), ("singular", EXIT, HELD), ("upper", 20, 1)
    assert failures(judge(schaefer(x={"final_min": 40}), *policy)) == {"final and integral constraints"}


def test_a_broken_floor_fails():
    optimum = solved("schaefer")._restart
    model, _ = initial_guess(compile_model(schaefer(x={"min": 40})))
    curves = optimum.trajectory.curves
    padded = Piecewise(curves.edges, np.pad(curves.coefficients, ((0, 0), (0, 0), (0, 1))))
    unconstrained = Trajectory(model.system, padded, optimum.trajectory.objective)
    assert "path constraints" in failures(certify(model, unconstrained, optimum.arcs))


def test_a_minimizing_singular_arc_fails_only_the_generalised_legendre_clebsch_condition():
    def on_the_arc(sense):
        problem = ho.Problem(
            states={"x": ho.State("u", 0)}, controls={"u": ho.Control(-1, 1)}, horizon=1, **{sense: "x^2"}
        )
        return judge(problem, ("singular", 1, 0))

    assert on_the_arc("minimize").verified
    assert failures(on_the_arc("maximize")) == {"generalised Legendre-Clebsch"}


def test_two_singular_controls_that_do_not_commute_fail_gohs_condition():
    problem = ho.Problem(
        states={"x": ho.State("u", 0), "y": ho.State("v", 0)},
        controls={"u": ho.Control(-1, 1), "v": ho.Control(-1, 1)},
        maximize="x*v - y*u - x^2 - y^2",
        horizon=1,
    )
    assert failures(judge(problem, ("singular", 1, 0, 0))) == {"Goh"}


def test_a_stationary_control_that_is_not_the_maximum_fails():
    def at(payoff, u):
        return judge(
            ho.Problem(states={"x": ho.State("-x", 1)}, controls={"u": ho.Control(-2, 2)}, maximize=payoff, horizon=1),
            ("interior", 1, u),
        )

    assert failures(at("u^2", 0)) == {"Legendre-Clebsch", "Hamiltonian maximum"}
    assert failures(at("u^3 - 3*u/4", -0.5)) == {"Hamiltonian maximum"}


@pytest.mark.parametrize(("column", "check"), [(0, "dynamics"), (1, "costate equations"), (2, "dynamics")])
def test_an_error_in_one_interval_of_a_state_costate_or_control_fails(column, check):
    optimum = solved("schaefer")._restart
    coefficients = optimum.trajectory.curves.coefficients.copy()
    coefficients[len(coefficients) // 2, 0, column] += 1e-5
    wrong = dataclasses.replace(optimum.trajectory, curves=Piecewise(optimum.trajectory.edges, coefficients))
    assert check in failures(certify(optimum.model, wrong, optimum.arcs))


def test_a_wrong_objective_fails():
    optimum = solved("schaefer")._restart
    wrong = dataclasses.replace(optimum.trajectory, objective=optimum.trajectory.objective * (1 + 1e-8))
    assert failures(certify(optimum.model, wrong, optimum.arcs)) == {"objective"}


def test_a_switch_at_the_wrong_time_breaks_the_hamiltonian():
    assert "Hamiltonian continuity" in failures(judge(schaefer(), ("upper", 3, 1), ("lower", 20, 0)))


def test_a_free_horizon_that_stops_too_soon_fails():
    assert failures(judge(schaefer(horizon=(0.01, 5)), ("upper", 0.1, 1))) == {"free horizon"}
