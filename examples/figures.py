"""Redraw each figure of the four papers whose parameters are printed, and the price of warming.

python examples/figures.py [FOLDER]
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import harvestocp as ho

# Lemnaouar et al. (2019), section 5, as changes to reserve_taxes, which has the parameters of their figure 5.
_FIRST = {"r1": 6, "r2": 8, "K": 4, "sigma1": 2.3, "sigma2": 2, "a": 1, "b": 0.45, "u": 0.4, "v": 0.4}
_FIRST |= {"beta": 0.8, "d": 0.85, "w": 0.4, "c1": 4, "c2": 4}
_SECOND = _FIRST | {"K": 5, "sigma1": 2, "u": 0.0001, "d": 0.3}
LEMNAOUAR = {
    1: _FIRST,
    2: _SECOND,
    3: _FIRST | {"K": 5},
    4: _SECOND | {"r1": 10, "sigma2": 8, "b": 1.1, "u": 0.01, "beta": 1.1, "lambda2": 4.1, "m1": 1, "m2": 3.3},
    5: {},
}

Drawings = Iterator[tuple[str, Figure]]


def titled(figure: Figure, title: str) -> Figure:
    figure.suptitle(title, fontsize=11)
    return figure


def overlaid(title: str, runs: dict) -> Figure:
    """Several runs of one model, with a panel for each state."""
    names = list(next(iter(runs.values())).states)
    size = (7, 1.4 * len(names) + (2.6 if len(names) == 1 else 1.2))
    figure, axes = plt.subplots(len(names), figsize=size, sharex=True, squeeze=False, layout="constrained")
    for axis, name in zip(axes[:, 0], names):
        for label, run in runs.items():
            t = np.linspace(0, run.horizon, 2000)
            axis.plot(t, run.states[name](t), label=label, linewidth=1.2)
        axis.set_ylabel(name)
        axis.spines[["top", "right"]].set_visible(False)
    axes[-1, 0].set_xlabel("time")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return titled(figure, title)


def oulai() -> Drawings:
    warming = ho.load("warming")
    for number, p in ((1, 0.55), (2, 0.775)):
        problem, title = warming.with_parameters(p=p), f"Oulaï et al. (2025), figure {number}: p = {p}"
        yield f"{number}_series", titled(ho.simulate(problem, horizon=500).plot(), title)
        yield f"{number}_portrait", titled(ho.phase_portrait(problem, starts=[{}], horizon=500), title)
    yield "3", titled(ho.solve_ocp(warming).plot(), "Oulaï et al. (2025), figure 3: the optimal policy")
    try:
        ho.solve_ocp(warming, ho.Sweep(relaxation=0.5, steps=1000, tolerance=1e-10, max_passes=300))
    except ho.SolveError as error:
        figure, axis = plt.subplots(figsize=(7, 3.5), layout="constrained")
        axis.plot([one.objective for one in error.history], linewidth=0.8, label="the paper's sweep")
        axis.axhline(ho.solve_ocp(warming).objective, color="black", linestyle="--", label="the optimum")
        axis.set(xlabel="pass", ylabel="discounted profit")
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
        yield "3_sweep", titled(figure, "Oulaï et al. (2025), figure 3: the objective, pass by pass")


def price_of_warming() -> Drawings:
    """Over the paper's range of tolerated temperatures."""
    temperatures = np.linspace(298.25, 309.15, 12)
    found = ho.scan(ho.load("warming"), {"T": temperatures})
    steady = [ho.optimal_steady_state(own.problem) for own in found.solutions]
    panels = {
        "optimal discounted profit": [own.objective for own in found.solutions],
        "long-run catch intensity m1": [own.controls["m1"] for own in steady],
        "long-run stock u": [own.state["u"] for own in steady],
        "end of the opening burst at m1 = 5": [own.arcs["m1"][0].end for own in found.solutions],
    }
    figure, axes = plt.subplots(2, 2, figsize=(9, 5.5), sharex=True, layout="constrained")
    for axis, (title, values) in zip(axes.flat, panels.items()):
        axis.plot(temperatures - 273.15, values, ".-")
        axis.set_title(title, fontsize=10)
        axis.ticklabel_format(useOffset=False)
        axis.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("water temperature, °C", fontsize=10)
    yield "by_temperature", titled(figure, "The price of warming, in the model of Oulaï et al. (2025)")


def zambelongo() -> Drawings:
    problem, paper = ho.load("dynamic_effort"), "Zambelongo et al. (2024)"
    yield "1", titled(ho.simulate(problem, {"m": 0.4}, 200).plot(), f"{paper}, figure 1")
    yield "2", titled(ho.phase_portrait(problem, {"m": 0.4}, [{}], 200), f"{paper}, figure 2")
    yield "3", titled(ho.simulate(problem, {"m": 0.88}, 400).plot(), f"{paper}, figure 3")


def belkhodja() -> Drawings:
    """The article prints no d or c, and neither text prints its starts."""
    prey, article = ho.load("prey_harvest"), "Belkhodja et al. (2018)"
    yield "article_1", titled(ho.simulate(prey, horizon=3).plot(), f"{article}, figure 1 (thesis 3.1)")
    yield "article_2", titled(ho.phase_portrait(prey), f"{article}, figure 2 (thesis 3.2)")
    bionomic = ho.reference_points(prey.with_parameters(c=18)).open_access.controls
    yield "article_3", titled(ho.phase_portrait(prey, bionomic), f"{article}, figure 3 (thesis 3.3), with c = 18")

    def from_starts(title: str, problem: ho.Problem, controls: dict, horizon: float, starts: list) -> Figure:
        return overlaid(title, {f"from {x}": ho.simulate(problem, controls, horizon, [x]) for x in starts})

    thesis = "Belkhodja (2018)"
    yield "thesis_1.3", from_starts(f"{thesis}, figure 1.3", ho.load("allee"), {"E": 0}, 0.6, [2, 4.8, 5.2, 8, 12])
    yield "thesis_1.4", from_starts(f"{thesis}, figure 1.4", ho.load("quota"), {"H": 1}, 25, [1.5, 2.6, 3, 6, 10])
    logistic = ho.load("schaefer").with_parameters(r=1.5, K=25)
    efforts = {f"E = {E}": ho.simulate(logistic, {"E": E}, 10, [10]) for E in (0, 0.5, 1, 2)}
    yield "thesis_1.5", overlaid(f"{thesis}, figure 1.5", efforts)
    lotka = ho.Problem(
        parameters={"r": 1.5, "a": 0.5, "e": 1, "m": 2},
        states={"x": ho.State("r*x - a*x*y - E*x", 6), "y": ho.State("e*a*x*y - m*y", 2)},
        controls={"E": ho.Control(0, 1, default=0)},
        maximize="E*x",
        horizon=15,
    )
    yield "thesis_1.6", titled(ho.simulate(lotka).plot(), f"{thesis}, figure 1.6")
    yield "thesis_1.7", titled(ho.phase_portrait(lotka, horizon=6), f"{thesis}, figure 1.7")
    two = ho.load("two_efforts_extinction")
    yield "thesis_4.1", titled(ho.simulate(two, horizon=20).plot(), f"{thesis}, figure 4.1")
    yield "thesis_4.2", titled(ho.phase_portrait(two), f"{thesis}, figure 4.2")


def lemnaouar() -> Drawings:
    """The paper prints neither the starts of figure 5 nor the values of n1 and n2 in figures 6 and 7."""
    problem, paper = ho.load("reserve_taxes"), "Lemnaouar et al. (2019)"
    for number in (1, 2, 3, 4):
        run = ho.simulate(
            problem.with_parameters(**LEMNAOUAR[number]), horizon=400 if number % 2 == 0 else 8, initial=[10] * 5
        )
        yield str(number), overlaid(f"{paper}, figure {number}", {"from 10 in every state": run})
    starts = {f"from {x} in every state": ho.simulate(problem, horizon=400, initial=[x] * 5) for x in (1, 2, 3)}
    yield "5", overlaid(f"{paper}, figure 5", starts)
    for number, name in ((6, "n1"), (7, "n2")):
        runs = {
            f"{name} = {n}": ho.simulate(problem.with_parameters(**{name: n}), horizon=200) for n in (0.1, 0.5, 0.9)
        }
        yield str(number), overlaid(f"{paper}, figure {number}", runs)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for source in (oulai, price_of_warming, zambelongo, belkhodja, lemnaouar):
        for name, figure in source():
            figure.savefig(path := folder / f"{source.__name__}_{name}.png", dpi=110)
            plt.close(figure)
            print(path)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "figures"))
