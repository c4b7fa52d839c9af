"""Each check of a fit can fail, and says why; and the warning goes wherever the fitted model does."""

import dataclasses
import functools
import math
import warnings

import numpy as np
import pytest
from simulated_data import SCHAEFER, cycle

import harvestocp as ho
from harvestocp.fitting import checks
from harvestocp.fitting.history import History
from harvestocp.fitting.likelihood import Held, Variation
from harvestocp.fitting.records import read_records
from harvestocp.fitting.search import Optimum, search
from harvestocp.numerics.clock import Clock

pytestmark = pytest.mark.filterwarnings("ignore:The fit of this model")
DATA, YEARS = SCHAEFER.data(1), np.arange(40)
WARNING = "The fit of this model is not verified"


def failed(certificate):
    return [check.name for check in certificate.checks if not check.passed]


@functools.cache
def doubted():
    """Recorded effort and an index say nothing of how large the stock is."""
    return ho.fit(SCHAEFER.but(totals={"effort": "F"}).problem(), DATA | {"effort": cycle(40, 0.4)})


def test_an_open_end_is_shown_as_open():
    fit = doubted()
    assert fit.intervals["K"] == fit.intervals["q"] == fit.intervals["MSY"] == (0, math.inf)
    assert 0.35 < fit.intervals["r"][0] < fit.intervals["r"][1] < 0.45
    assert failed(fit.certificate) == ["determined"]
    assert "do not determine K, q or MSY, which could each be anything from 0 to infinity" in fit.certificate.reason
    assert "∞ (open)" in str(fit) and str(fit).index(WARNING) < str(fit).index("MSY")


def test_a_stock_that_fishing_has_not_moved_has_only_a_least_size():
    hardly = SCHAEFER.but(efforts={"F": cycle(40, 0.01)})
    with pytest.warns(UserWarning, match="do not determine"):
        fit = ho.fit(hardly.problem(estimate=["K", "q"]), hardly.data(1))
    assert 50 < fit.intervals["K"][0] < 1000 and fit.intervals["K"][1] == math.inf
    assert fit.intervals["MSY"][0] == pytest.approx(0.4 * fit.intervals["K"][0] / 4, rel=1e-4)


def poor(peak, errors, seed, **table):
    fishery = SCHAEFER.but(efforts={"F": cycle(20, peak)}, errors=errors)
    return ho.fit(fishery.problem(**table), fishery.data(seed))


def test_an_end_is_open_if_it_can_be_passed_where_another_parameter_has_run_off():
    # A stock that never changes suits these data, and with a growth rate that is large enough it may have any size.
    fit = poor(0.4, 0.4, 18)
    assert fit.intervals["r"] == fit.intervals["K"] == (0, math.inf)


def test_bounds_of_either_sign_do_not_hide_that_there_may_be_no_yield():
    fit = poor(0.25, 0.3, 7, bounds={"r": [-5, 5]})
    assert -0.2 < fit.intervals["r"][0] < 0 == fit.intervals["MSY"][0]
    assert failed(fit.certificate) == ["determined"] and "MSY" in fit.certificate.reason


def test_an_effort_past_the_greatest_catch_of_its_period_is_doubted():
    pulsed = SCHAEFER.but(efforts={"F": np.where(YEARS == 10, 2.0, cycle(40, 0.2))}, widths=np.full(40, 3.0))
    fit = ho.fit(pulsed.problem(), pulsed.course()[0])
    assert fit.table()["F"][10] == pytest.approx(2, rel=1e-4)
    assert "unique" in failed(fit.certificate) and "F comes out so high at t = 2010 that" in fit.certificate.reason


def test_draws_that_would_run_off_are_stopped_and_do_not_swamp_the_mean():
    found = ho.risk(poor(0.25, 0.4, 16), {"F": 0.15}, runs=200)
    assert found.objective == pytest.approx(np.median(found.objectives), rel=0.1)
    assert "would have run far off" in " ".join(found.notes)


def test_an_interval_that_stops_at_a_bound_is_not_determined_by_the_data():
    fit = ho.fit(SCHAEFER.problem(bounds={"r": [0.1, 0.42]}), DATA)
    assert fit.intervals["r"][1] == 0.42 and "only its bounds" in fit.certificate.reason


@pytest.mark.parametrize(
    ("factors", "check", "words"),
    [
        (np.exp(0.4 * np.sin(YEARS / 2)), "runs", "cpue stays above or below the fit"),
        (np.where(YEARS == 20, 10, 1), "outliers", "cpue at t = 2000 is"),
        (np.where(YEARS > 35, 0.4, 1), "retrospective", "dropping the last years moves"),
    ],
)
def test_data_that_the_model_cannot_explain_fail(factors, check, words):
    certificate = ho.fit(SCHAEFER.problem(), DATA | {"cpue": DATA["cpue"] * factors}).certificate
    assert check in failed(certificate) and words in certificate.reason


def test_a_wrong_catchability_shows_as_bias():
    certificate = ho.fit(SCHAEFER.problem({"q": 0.004}, estimate=["r"]), DATA).certificate
    assert "bias" in failed(certificate) and "below the fit on average" in certificate.reason


@np.errstate(all="ignore")
def test_a_search_that_stopped_short_or_stands_alone_or_is_inaccurate_fails():
    problem = SCHAEFER.problem()
    found = search(History(problem, read_records(problem.fit, [DATA]), []), Clock())
    held = Held(np.eye(5)[0], np.zeros((3, 3)), found.best.v, found.best.v[0] + 0.01)
    aside = found.likelihood.solve(found.best, Variation(held=held))
    ends = {name: [checks.End(own + side, "closed", aside) for side in (-1, 1)] for name, own in zip("rKq", aside.v)}
    worse = dataclasses.replace(found, optima=[Optimum(aside, 2)], error=1e-4)
    verdicts = [checks.certificate_of(own, ends, {}, False, lambda v: np.nan) for own in (found, worse)]
    assert list(map(failed, verdicts)) == [[], ["converged", "dynamics", "starts"]]


def test_the_chance_of_few_runs_is_that_of_the_published_table():
    # Swed & Eisenhart (1943): with ten of each sign, six runs or fewer have a chance of 0.0185.
    assert checks._few_runs(np.repeat([1, -1, 1, -1, 1, -1], [4, 4, 3, 3, 3, 3])) == pytest.approx(0.0185, abs=1e-4)


def test_no_result_of_a_doubted_fit_lacks_the_warning(tmp_path):
    doubted().save(tmp_path / "fitted.toml")
    problem = ho.load(tmp_path / "fitted.toml").with_parameters(K=1000)
    problem = problem.replace(states={"x": dataclasses.replace(problem.states["x"], initial=500)})
    with pytest.warns(UserWarning, match=WARNING):
        points = ho.reference_points(problem)
    ho.solve_ocp(problem).save(tmp_path / "solution.json")
    results = [problem, points, points.msy, ho.optimal_steady_state(problem), ho.equilibria(problem)]
    results += [ho.load_solution(tmp_path / "solution.json"), ho.simulate(problem), ho.feedback(problem)]
    results += [ho.risk(doubted(), runs=10), ho.scan(problem, {"r": [0.4]}), ho.bifurcations(problem, "r", (0.3, 0.5))]
    sound = problem.replace(caution="")
    results += [ho.simulate(sound, results[7]), ho.risk(sound, results[5], runs=2)]
    assert [type(own) for own in results if WARNING not in " ".join(str(own).split())] == []
    assert all(WARNING in own.table()["caution"][0] for own in (points, doubted()))
    for own in (results[1], results[4], *results[5:-2]):
        own.to_csv(tmp_path / "table.csv")
        assert (tmp_path / "table.csv").read_text("utf-8-sig").splitlines()[1].count(WARNING) == 1
    assert "not verified" in points.plot().get_suptitle()


def test_a_verified_fit_raises_no_warning():
    with warnings.catch_warnings(action="error"):
        assert not ho.fit(SCHAEFER.problem(), DATA).problem.caution
