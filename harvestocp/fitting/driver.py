"""`fit`: from a model and its data to estimates, intervals and a certificate."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from harvestocp.errors import ModelError, SolveError
from harvestocp.fitting.checks import certificate_of
from harvestocp.fitting.draws import Resampler
from harvestocp.fitting.history import History
from harvestocp.fitting.profiles import Better, End, Profiles, Quantity, TooCoarse
from harvestocp.fitting.records import read_records
from harvestocp.fitting.result import Fit
from harvestocp.fitting.search import Search, search
from harvestocp.fitting.status import Status
from harvestocp.fitting.sustained import efforts_of
from harvestocp.model.fit_table import sources_in
from harvestocp.model.noise import noisy_states
from harvestocp.model.numbers import finite_number
from harvestocp.model.problem import Problem, require_problem
from harvestocp.numerics.clock import Clock, OutOfTime
from harvestocp.numerics.threads import exclusive
from harvestocp.output.progress import narrating
from harvestocp.results.curves import Named
from harvestocp.results.fit_data import Interval
from harvestocp.settings import TIME_LIMIT

_MOST_RESTARTS = 4  # after a profile has met a better point, or has outrun the mesh
_VANISHED = math.log(1e-4)  # of its guess: such a parameter, if it is also open below, may want the other sign


def fit(problem: Problem, data: Any = None, *, time_limit: float = TIME_LIMIT) -> Fit:
    """Estimate parameters from catches and indices of abundance, by maximum likelihood.

    Parameters
    ----------
    problem : Problem
        A model with a [fit] table, which says what to estimate and what the data record.
    data : str, path, DataFrame or dict of columns, optional
        Or a list of those, which are joined on time. By default, those that the table names.
    time_limit : float, default 120
        In seconds. A solve of IPOPT that is under way may run on, for as long again at most.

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
        found = search(history, clock)
        clock.check("profiling the likelihood")
        for _ in range(_MOST_RESTARTS):
            try:
                return _assessed(found, strict=True)
            except Better as better:
                found = found.with_better(better.point)
            except TooCoarse as coarse:
                found = found.finer(coarse.errors)
        return _assessed(found, strict=False)


def _assessed(found: Search, strict: bool) -> Fit:
    likelihood, best, history = found.likelihood, found.best, found.likelihood.history
    course, names = likelihood.course(best.unknowns), history.coordinates.names
    status = Status(history, best.v, course)
    profiles = Profiles(likelihood, best, [own.point for own in found.optima[1:]], status.sustained, strict)
    quantities = dict(zip(names, map(Quantity, np.eye(likelihood.marks)))) | status.quantities
    ends = dict(zip(quantities, profiles.ends(list(quantities.values()))))
    of_parameters = profiles.checked([ends[name] for name in names], may_refine=strict and found.is_accurate)
    ends |= dict(zip(names, of_parameters))
    spans = {name: (float(np.exp(low.level)), float(np.exp(high.level))) for name, (low, high) in ends.items()}
    spans |= dict(zip(names, _parameter_intervals(history, of_parameters)))
    estimated = {name: own for name, own in ends.items() if name not in status.ratios}
    doubts = (*history.records.notes, *history.notes(best.v, course.controls))
    return Fit(
        parameters=Named(history.coordinates.named(best.v)),
        intervals=Named({name: spans[name] for name in estimated}),
        msy=status.msy,
        status=Named(status.ratios),
        status_intervals=Named({name: spans.get(name, (own, own)) for name, own in status.ratios.items()}),
        deviations=Named(zip(history.records.observed, best.deviations.tolist())),
        log_likelihood=-best.cost - float(np.nansum(likelihood.logarithms + math.log(2 * math.pi) / 2)),
        certificate=certificate_of(found, estimated, spans, profiles.beaten, status.stocks_at_msy),
        notes=(*doubts, *status.notes, *_notes(found, ends)),
        _doubts=doubts,
        _stated=history.stated,
        _records=history.records,
        _course=course,
        _at_msy=status.at_msy,
        _msy_point=status.sustained.values if status.sustained else {},
        _steered=tuple(history.steered),
        _resampler=Resampler(likelihood, best, of_parameters),
    )


def _notes(found: Search, ends: Mapping[str, list[End]]) -> Iterator[str]:
    history = found.likelihood.history
    if lost := [name for name, (low, high) in ends.items() if "lost" in (low.kind, high.kind)]:
        yield f"An end of the interval of {', '.join(lost)} could not be followed, and is shown as open."
    for name, v, signed in zip(history.coordinates.names, found.best.v, history.coordinates.signed):
        if v < _VANISHED and ends[name][0].kind != "closed" and not signed and name not in history.fit["bounds"]:
            yield f"{name} runs toward zero. It keeps the sign of its first guess, unless it is given bounds."
    if noisy := " and ".join(noisy_states(history.stated)):
        yield f"The fit leaves out the noise of {noisy}, and puts all error down to the observations."


def _parameter_intervals(history: History, ends: list[list[End]]) -> list[Interval]:
    """An end that is not closed is at the parameter's bound, which by default is zero or infinity."""
    levels = [[end.level if end.kind == "closed" else far for end, far in zip(own, (-np.inf, np.inf))] for own in ends]
    lows, highs = np.sort(history.coordinates.values(np.transpose(levels)), axis=0) + 0.0
    return list(zip(lows.tolist(), highs.tolist()))
