"""`fit`: from a model and its data to estimates, intervals and a certificate."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from harvestocp.errors import ModelError, SolveError
from harvestocp.fitting.checks import certificate_of
from harvestocp.fitting.draws import Resampler
from harvestocp.fitting.history import History
from harvestocp.fitting.profiles import Better, End, Profiles, Quantity
from harvestocp.fitting.records import read_records
from harvestocp.fitting.result import Fit
from harvestocp.fitting.search import Search, search
from harvestocp.fitting.sustained import Sustained, efforts_of
from harvestocp.model.fit_table import sources_in
from harvestocp.model.noise import noisy_states
from harvestocp.model.numbers import finite_number
from harvestocp.model.problem import Problem, require_problem
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.threads import exclusive
from harvestocp.output.fit_text import status_names
from harvestocp.output.progress import narrating
from harvestocp.results.curves import Named, free_heading
from harvestocp.results.fit_data import Interval
from harvestocp.settings import TIME_LIMIT

_MOST_RESTARTS = 4  # from a better point that a profile has met
_GONE = math.log(1e-6)  # of its largest size in the data: a stock that is smaller at MSY has died out there


def fit(problem: Problem, data: Any = None, *, time_limit: float = TIME_LIMIT) -> Fit:
    """Estimate parameters from catches and indices of abundance, by maximum likelihood.

    Parameters
    ----------
    problem : Problem
        A model with a [fit] table, which says what to estimate and what the data record.
    data : str, path, DataFrame or dict of columns, optional
        Or a list of those, which are joined on time. By default, those that the table names.
    time_limit : float, default 120
        In seconds.

    Returns
    -------
    Fit
        It may not be verified: see its `certificate`. A warning then says why.

    Raises
    ------
    ModelError
        If the data cannot be read, are too few, or could not have come from the model.
    SolveError
        If no fit is found, or none within the time limit.

    Examples
    --------
    >>> import harvestocp as ho
    >>> fit = ho.fit(ho.load("simulated_stock"))
    >>> low, high = fit.intervals["MSY"]
    >>> low < 100 < high, fit.certificate.verified
    (True, True)
    >>> float(ho.solve_ocp(fit.problem).t[0])
    2025.0
    """
    require_problem(problem)
    if not problem.fit:
        raise ModelError(
            "the model does not say what to fit. Add a table [fit], or fit={...} in Python: "
            "`harvestocp show simulated_stock --toml` prints an example."
        )
    if time_limit != math.inf and not finite_number(time_limit, "time_limit") > 0:
        raise ModelError(f"time_limit must be positive, not {time_limit:g}.")
    if data is None and "data" not in problem.fit:
        raise ModelError('there are no data. Add data = "FILE" to [fit], or give data= in Python, or --data.')
    try:
        found = _fitted(
            problem, problem.fit["data"] if data is None else sources_in(data, ("data",)), Clock(time_limit)
        )
    except OutOfTime:
        raise SolveError(
            f"no fit within the time limit of {time_limit:g} s. Estimate fewer parameters, or raise the limit: "
            "time_limit= in Python, --time-limit on the command line."
        ) from None
    if found._caution:
        warnings.warn(found._caution, stacklevel=2)
    return found


@exclusive
def _fitted(problem: Problem, sources: Any, clock: Clock) -> Fit:
    with narrating():
        clock.check("fitting")
        history = History(problem, read_records(problem.fit or {}, sources), efforts_of(problem))
        found, restarts = search(history, clock), 0
        while True:
            clock.check("profiling the likelihood")
            try:
                return _assessed(found, strict=restarts < _MOST_RESTARTS)
            except Better as better:
                found, restarts = found.with_better(better.point), restarts + 1


def _assessed(found: Search, strict: bool) -> Fit:
    likelihood, best, history = found.likelihood, found.best, found.likelihood.history
    coordinates, course, notes = history.coordinates, likelihood.course(best.unknowns), list(history.records.notes)
    try:
        sustained = Sustained(history.stated, coordinates, history.efforts, best.v)
        figures = sustained.anchor(best.v)
    except (ModelError, SolveError) as error:
        sustained, figures = None, np.full(1 + 2 * len(history.logs), np.nan)
        notes.append(f"There is no MSY, and so no status: {error}")
    profiles = Profiles(likelihood, best, [own.point for own in found.optima[1:]], sustained, strict)
    units, names = np.eye(likelihood.marks), history.equations.states
    stocks = [
        k for k, own in enumerate(course.states) if history.logs[k] and figures[1 + k] > _GONE + np.log(own.max())
    ]
    derived = {free_heading("MSY", coordinates.names): Quantity(0 * units[0], 0, 1.0)} if sustained else {}
    status = dict(_status(history, figures, stocks, course.states[:, -1], course.mortality[:, -1]))
    derived |= {name: Quantity(units[len(best.v) + k], 1 + k, -1.0) for name, (k, own) in status.items() if own > 0}
    ends = profiles.ends([*map(Quantity, units[: len(best.v)]), *derived.values()])
    of_parameters = ends[: len(best.v)]
    intervals = dict(zip(coordinates.names, _parameter_intervals(history, of_parameters)))
    more = {
        name: (float(np.exp(low.level)), float(np.exp(high.level)))
        for name, (low, high) in zip(derived, ends[len(best.v) :])
    }
    if lost := [name for name, own in zip([*intervals, *more], ends) if "lost" in (own[0].kind, own[1].kind)]:
        notes.append(f"An end of the interval of {', '.join(lost)} could not be followed, and is shown as open.")
    if noisy := " and ".join(noisy_states(history.stated)):
        notes.append(f"The fit leaves out the noise of {noisy}, and puts all error down to the observations.")

    def at_msy(v: Array) -> Array:
        levels = np.exp(sustained.figures(v)[1 : 1 + len(names)]) if sustained else np.nan
        return np.where(np.isin(np.arange(len(names)), stocks), levels, np.nan)

    observations = likelihood.logarithms[history.seen]
    return Fit(
        parameters=Named(coordinates.named(best.v)),
        intervals=Named(intervals | {name: own for name, own in more.items() if name not in status}),
        msy=math.exp(figures[0]) if sustained else None,
        status=Named({name: own for name, (_, own) in status.items()}),
        status_intervals=Named({name: more.get(name, (own, own)) for name, (_, own) in status.items()}),
        deviations=Named(zip(history.records.observed, best.deviations.tolist())),
        log_likelihood=-best.cost - float(np.sum(observations + math.log(2 * math.pi) / 2)),
        certificate=certificate_of(found, of_parameters, intervals, profiles.beaten, at_msy),
        notes=(*notes, *history.notes(course.controls)),
        _stated=history.stated,
        _records=history.records,
        _course=course,
        _at_msy={names[k]: (math.exp(figures[1 + k]), float(np.exp(figures[1 + len(names) + k]))) for k in stocks},
        _steered=tuple(history.steered),
        _resampler=Resampler(likelihood, best),
    )


def _status(
    history: History, figures: Array, stocks: list[int], last: Array, mortality: Array
) -> Iterator[tuple[str, tuple[int, float]]]:
    """Each ratio, with its place among the states and then their mortalities."""
    names = history.equations.states
    for k in stocks:
        for name, place, own in zip(status_names(names[k], len(stocks)), (k, len(names) + k), (last[k], mortality[k])):
            if np.isfinite(figures[1 + place]) and own >= 0:
                yield name, (place, float(own / math.exp(figures[1 + place])))


def _parameter_intervals(history: History, ends: list[list[End]]) -> list[Interval]:
    """An open end is at the parameter's bound, which by default is zero or infinity."""
    walls = {"bound": math.inf, "open": math.inf, "lost": math.inf}
    levels = [[side * walls.get(end.kind, side * end.level) for side, end in zip((-1, 1), own)] for own in ends]
    lows, highs = np.sort(history.coordinates.values(np.transpose(levels)), axis=0) + 0.0
    return list(zip(lows.tolist(), highs.tolist()))
