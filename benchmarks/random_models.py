"""Seeded random fisheries of one and two species, under each kind of control, on finite and infinite horizons."""

import itertools
import math

import numpy as np

import harvestocp as ho

CONTROLS = ("effort", "tax", "share", "seasons")
FAMILIES = list(itertools.product(CONTROLS, (1, 2), ("finite", "infinite")))
GROWTH = ("{r}*x*(1 - x/{K})", "{r}*x*log({K}/x)/2", "{r}*x*(1 - (x/{K})^2)")


def random_model(seed: int) -> tuple[str, ho.Problem]:
    """Its family in words, and the problem. Each run of sixteen seeds has every family once."""
    control, species, horizon = FAMILIES[seed % len(FAMILIES)]
    random = np.random.default_rng([2026, seed])

    def between(low: float, high: float) -> float:
        return float(f"{random.uniform(low, high):.3g}")

    numbers = {"r": between(0.4, 1.5), "K": between(50, 150), "p": between(0.7, 1.5), "delta": between(0.03, 0.12)}
    r, K, p = numbers["r"], numbers["K"], numbers["p"]
    numbers["c"] = between(0.08, 0.35) * p * K
    terms = {"r": "r", "K": "K", "p": "p"}
    if control == "seasons":
        numbers |= {"swing": between(0.1, 0.5), "phase": between(0, 6.28)}
        varying = str(random.choice(["r", "K", "p"]))
        terms[varying] = f"({varying}*(1 + swing*sin(2*pi*t + phase)))"
    catch = "m*E" if control == "share" else "E"
    rate = f"{GROWTH[random.integers(len(GROWTH))].format(**terms)} - {catch}*x"
    profit, states = f"({terms['p']}*x - c)*E", {}

    if species == 2:
        numbers |= {"a": between(0.2, 0.5) * r, "s": between(0.3, 1.0), "D": between(0.5, 1.5) * K}
        if random.random() < 0.5:  # a predator that saturates, and limits itself
            numbers["d"] = between(0.1, 0.3) * numbers["s"]
            rate += " - 2*a*x*y/(x + D)"
            other = "s*x*y/(x + D) - d*y - 0.3*s*y^2/K"
        else:  # a competitor
            numbers["b"] = between(0.2, 0.7)
            rate += " - a*x*y/D"
            other = "s*y*(1 - y/D - b*x/K)"
        if random.random() < 0.5:  # the same gear takes it too
            numbers |= {"q": between(0.1, 0.6), "py": between(0.2, 1.2)}
            other, profit = f"{other} - q*{catch}*y", f"{profit} + py*q*{catch}*y"
        states["y"] = ho.State(other, initial=between(0.2, 0.8) * K)

    if control == "tax":
        numbers["k"] = between(1, 6) / (p * K)
        states["E"] = ho.State("k*((p - tau)*x - c)*E", initial=between(0.1, 0.8) * r)
        controls = {"tau": ho.Control(min=0, max="p")}
    elif control == "share":
        numbers |= {"k": between(1, 6) / (p * K), "c": 0.6 * numbers["c"]}
        profit = profit.replace("p*x", "p*m*x")
        states["E"] = ho.State("k*(p*m*x - c)*E", initial=between(0.1, 0.8) * r)
        controls = {"m": ho.Control(min=between(0.01, 0.1), max=between(0.7, 1))}
    else:
        controls = {"E": ho.Control(min=0, max=between(0.7, 2.5) * r)}
        if random.random() < 0.3:
            numbers["crowding"] = between(0.05, 0.5) * p * K / r
            profit += " - crowding*E^2"

    problem = ho.Problem(
        parameters=numbers,
        states={"x": ho.State(rate, initial=between(0.15, 1) * K), **states},
        controls=controls,
        maximize=profit,
        discount="delta",
        horizon=math.inf if horizon == "infinite" else between(5, 15 if control == "seasons" else 50),
    )
    return f"{control}, {species} species, {horizon}", problem
