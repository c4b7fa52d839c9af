"""Rows of patches, each with its own effort."""

import math

import numpy as np
import pytest
from support import COST, DELTA, kinds, switches

import harvestocp as ho
from harvestocp.collocation.extremals import elimination_order, junctions
from harvestocp.numerics.elimination import jacobians


def patches(count):
    random = np.random.default_rng(count)
    return random.uniform([0.5, 60, 30], [0.9, 100, 70], (count, 3))


def chain(count, moving):
    def patch(i, r, K, start):
        flow = " + ".join(f"x{j} - x{i}" for j in (i - 1, i + 1) if 0 <= j < count)
        return ho.State(f"{r}*x{i}*(1 - x{i}/{K}) - E{i}*x{i} + m*({flow})", start)

    return ho.Problem(
        parameters={"m": moving},
        states={f"x{i}": patch(i, *own) for i, own in enumerate(patches(count))},
        controls={f"E{i}": ho.Control(0, 1) for i in range(count)},
        maximize=" + ".join(f"(x{i} - {COST})*E{i}" for i in range(count)),
        discount=DELTA,
        horizon=20,
    )


@pytest.mark.parametrize("count", [12, pytest.param(60, marks=pytest.mark.slow)])
def test_patches_apart_each_have_their_closed_form(count):
    solution = ho.solve_ocp(chain(count, 0.0))
    assert solution.certificate.verified
    for i, (r, K, start) in enumerate(patches(count)):
        b = COST / K + 1 - DELTA / r
        golden = K / 4 * (b + math.sqrt(b**2 + 8 * COST * DELTA / (K * r)))
        rate = r - (start > golden)
        arrival = math.log((rate / start - r / K) / (rate / golden - r / K)) / rate
        assert kinds(solution, f"E{i}") == ["upper" if start > golden else "lower", "singular", "upper"]
        assert switches(solution, f"E{i}")[0] == pytest.approx(arrival, abs=1e-7)
        assert solution.costates[f"x{i}"](10) == pytest.approx(1 - COST / golden, rel=1e-7)


def test_condensation_and_a_sparse_lu_find_the_same_policy(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(jacobians, "_MOST_FOR_SPARSE_LU", 0)  # so that it cannot fall back
        condensed = ho.solve_ocp(chain(10, 0.1), ho.Collocation(starts=1))
    monkeypatch.setattr(elimination_order, "_FEW_STATES", 10)
    plain = ho.solve_ocp(chain(10, 0.1), ho.Collocation(starts=1))
    assert condensed.certificate.verified and plain.certificate.verified
    for name in plain.controls:
        assert switches(condensed, name) == pytest.approx(switches(plain, name), abs=1e-7)


@pytest.mark.slow
def test_a_hundred_patches_are_verified():
    assert ho.solve_ocp(chain(100, 0.05), ho.Collocation(time_limit=600)).certificate.verified


def test_a_model_too_large_for_the_exact_solve_gets_the_direct_one_and_the_reason(monkeypatch):
    exact = ho.solve_ocp(chain(2, 0.05))
    monkeypatch.setattr(junctions, "MOST_ENTRIES", 100)
    rough = ho.solve_ocp(chain(2, 0.05))
    assert rough.certificate.reason.startswith("4 switches among 2 states are too many")
    assert rough.objective == pytest.approx(exact.objective, rel=1e-5)
