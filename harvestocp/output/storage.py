"""Saved solutions: versioned JSON that holds the problem and every polynomial, so nothing is lost."""

import os
from typing import Any

import numpy as np

from harvestocp.model.files.model_file import from_tables
from harvestocp.model.problem import equations_of
from harvestocp.numerics.piecewise import SAME_MOMENT, Piecewise
from harvestocp.output.saved import read_saved, write_saved
from harvestocp.results.arc import KINDS, Arc
from harvestocp.results.calendar import since_start
from harvestocp.results.certificate import Certificate, Check
from harvestocp.results.curves import Curve, Named
from harvestocp.results.solution_data import CURVES, SolutionData

FORMAT = 3
_PLAIN, _WITH_CYCLE = 1, 2  # each solution gets the earliest format that holds it, so that earlier releases open it too


def save_solution(solution: SolutionData, path: str | os.PathLike[str]) -> None:
    document = {
        "problem": solution.problem._as_tables(),
        "method": solution.method,
        "objective": solution.objective,
        "horizon": solution.horizon,
        **({"period": solution.period} if solution.period else {}),
        **({"choices": solution.choices} if solution.choices else {}),
        **({} if (free := solution.unrestricted_objective) is None else {"unrestricted_objective": free}),
        "arcs": {name: [vars(arc) for arc in arcs] for name, arcs in solution.arcs.items()},
        "certificate": {
            "checks": [vars(check) for check in solution.certificate.checks],
            "inexact": solution.certificate._inexact,
        },
        "evidence": solution.evidence,
        "local_optima": solution.local_optima,
        "sensitivities": solution.sensitivities,
        "notes": solution.notes,
        "t": solution.t,
        **({"since_start": since_start(solution).t} if solution.problem.start else {}),
        **{series: {name: _stored(curve) for name, curve in getattr(solution, series).items()} for series in CURVES},
    }
    write_saved(path, "solution", _format_for(solution), document)


def _format_for(solution: SolutionData) -> int:
    problem = solution.problem
    later = [problem.start, problem.series, problem.choices, not problem.controls]
    later += [equations_of(problem).uses_horizon, *(own.periodic for own in problem.states.values())]
    later += [equations_of(problem).noise, problem.fit, problem.caution]
    later += [own.step or own.levels for own in problem.controls.values()]
    return FORMAT if any(later) else _WITH_CYCLE if solution.period else _PLAIN


def _stored(curve: Curve) -> dict[str, Any]:
    pieces = curve._pieces
    return {
        "legendre": pieces.coefficients[:, :, 0],
        "drift": None if pieces.drift is None else pieces.drift[0],
        "logarithm": curve._logarithm,
        "lower": curve._lower,
        "upper": curve._upper,
    }


def read_solution(path: str | os.PathLike[str]) -> SolutionData:
    return read_saved(path, "solution", FORMAT, _restored)


def _restored(document: dict[str, Any]) -> SolutionData:
    problem, dates = from_tables(document["problem"]), np.array(document["t"], dtype=float)
    t = np.array(document["since_start"], dtype=float) if "since_start" in document else dates
    if t.ndim != 1 or len(t) < 2 or t.shape != dates.shape or not (np.diff(t) > 0).all():
        raise ValueError("its times do not increase")
    cyclic = document["format"] == _WITH_CYCLE or (document["format"] == FORMAT and "period" in document)
    period = float(document["period"]) if cyclic else 0.0
    if cyclic and not (np.abs(t[-1] - t[:-1] - period) < SAME_MOMENT * t[-1]).any():
        raise ValueError("its cycle does not begin at a time of its grid")
    names = dict(zip(CURVES, (problem.states, problem.controls) * 2))
    curves = {
        series: Named(
            {name: _curve(document[series][name], t, period, float(dates[0] - t[0])) for name in names[series]}
        )
        for series in CURVES
    }
    arcs = {
        name: [Arc(a["kind"], float(a["start"]), float(a["end"])) for a in document["arcs"][name]]
        for name in problem.controls
    }
    checks = tuple(
        Check.of(str(c["name"]), float(c["value"]), float(c["tolerance"])) for c in document["certificate"]["checks"]
    )
    if not checks or not all(own and all(arc.kind in KINDS for arc in own) for own in arcs.values()):
        raise ValueError("its arcs or its checks are incomplete")
    return SolutionData(
        problem=problem,
        method=str(document["method"]),
        objective=float(document["objective"]),
        horizon=float(document["horizon"]),
        t=dates,
        choices=Named({name: float(document["choices"][name]) for name in problem.choices}),
        unrestricted_objective=None if (free := document.get("unrestricted_objective")) is None else float(free),
        arcs=Named(arcs),
        certificate=Certificate(checks, str(document["certificate"]["inexact"])),
        local_optima=[float(value) for value in document["local_optima"]],
        sensitivities=Named(
            {name: float("nan" if value is None else value) for name, value in document["sensitivities"].items()}
        ),
        notes=tuple(map(str, document["notes"])),
        evidence=str(document.get("evidence", "")),
        states=curves["states"],
        controls=curves["controls"],
        costates=curves["costates"],
        switching=curves["switching"],
    )


def _curve(stored: dict[str, Any], t: np.ndarray, period: float, start: float) -> Curve:
    coefficients = np.array(stored["legendre"], dtype=float)
    if coefficients.ndim != 2 or len(coefficients) != len(t) - 1 or not coefficients.size:
        raise ValueError("a function of time does not match the grid")
    drift = None if stored["drift"] is None and not period else np.array([float(stored["drift"])])
    return Curve(
        Piecewise(t, coefficients[:, :, None], drift, period),
        bool(stored["logarithm"]),
        float(stored["lower"]),
        float(stored["upper"]),
        start,
    )
