"""Long sums of conditions on time."""

import casadi as ca
import numpy as np
import pytest
from support import COST, GOLDEN_STOCK, logistic_time, schaefer, switches

import harvestocp as ho
from harvestocp.pontryagin import staircases
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.pontryagin.periods import cycles
from harvestocp.pontryagin.seasons import breakpoints

LEVELS = np.random.default_rng(0).uniform(-0.01, 0.01, 60).round(4)


def total(term, count=None):
    """As definitions, so that no formula is too long."""
    terms = [term.format(k=k, next=k + 1, level=LEVELS[k % len(LEVELS)]) for k in range(1, (count or len(LEVELS)) + 1)]
    sums = {f"sum{first}": " + ".join(terms[first : first + 400]) for first in range(0, len(terms), 400)}
    return sums | {"total": " + ".join(sums)}


@pytest.mark.parametrize(
    ("term", "payoff"),
    [
        ("{level}*(3*t >= {k})", "((1 + total)*x - c)*E"),
        ("{level}*(t > {k}/3)*(t <= {next}/3)", "(x - c/exp(total))*E"),
        ("c*{level}*sign({k} - 3*t)*x*E - E*(t/2 < {k}/6)/100", "(x - c)*E - total"),
    ],
)
def test_a_table_has_the_values_and_dates_of_its_sum_in_a_few_operations(term, payoff):
    model = compile_model(schaefer(definitions=total(term), maximize=payoff))
    system, dates = model.system, np.arange(1, 60) / 3
    compiled = ca.Function("payoff", [system.t, system.x, system.u, system.p], [system.terms().payoff])
    times = np.concatenate([dates, dates + 0.1, [-5, 0, 1e6]])
    values = dict(zip(model.equations.parameters, model.p)) | {"t": times, "x": 50.0, "E": 0.3}
    stated = model.equations.tape.evaluate(values)[model.equations.payoff]
    assert compiled(times[None], 50, 0.3, model.p).full()[0] == pytest.approx(stated, rel=1e-13)
    assert compiled.n_instructions() < 70
    assert breakpoints(system, model.numbers, 0.0, 20.0) == pytest.approx(dates, rel=1e-15)


def test_a_payment_for_each_season_leaves_the_closed_form_as_it_is():
    solution = ho.solve_ocp(schaefer(definitions=total("{level}*(3*t >= {k})"), maximize="(x - c)*E + total"))
    paid = sum(LEVELS[k] * (np.exp(-0.05 * k / 3) - np.exp(-1)) / 0.05 for k in range(1, 60))
    assert solution.certificate.verified
    assert solution.objective == pytest.approx(128.87215279 + paid, abs=1e-7)
    assert switches(solution)[0] == pytest.approx(logistic_time(70, GOLDEN_STOCK, 1), abs=1e-8)
    assert solution.costates["x"](10.1) == pytest.approx(1 - COST / GOLDEN_STOCK, rel=1e-8)


@pytest.mark.slow
def test_a_table_beside_a_date_that_moves_is_solved_as_if_written_out(monkeypatch):
    def solved():
        problem = schaefer(
            definitions=total("{level}*(3*t >= {k})"),
            maximize="((1 + total + (t > T)/9)*x - c)*E",
            parameters={**schaefer().parameters, "T": 7.5},
        )
        return ho.solve_ocp(problem)

    table = solved()
    monkeypatch.setattr(staircases, "_MANY", 1000)
    written = solved()
    assert table.certificate.verified and written.certificate.verified
    assert switches(table) == pytest.approx(switches(written), abs=1e-7)
    assert dict(table.sensitivities) == pytest.approx(dict(written.sensitivities), rel=1e-7)


@pytest.mark.parametrize(
    ("term", "count", "message"),
    [("(t > {k})", 10_001, "10,001 dates"), ("(t > c*{k})", 1_001, "1,001 conditions on t .* one by one")],
)
def test_too_many_conditions_are_refused_before_any_work(term, count, message):
    problem = schaefer(definitions=total(term, count), maximize="(x - c)*E + total")
    with pytest.raises(ho.ModelError, match=message):
        ho.solve_ocp(problem)


def test_a_table_is_known_to_depend_on_the_time():
    definitions = total("{level}*(t > {k})")
    problem = schaefer(definitions=definitions, maximize="((1 + total + sin(total*t)/9)*x - c)*E")
    with pytest.raises(ho.ModelError, match="depends on the time"):
        ho.reference_points(problem)
    assert cycles(compile_model(problem)) == []
    capped = compile_model(schaefer(definitions=definitions, constraints={"path": ["E <= 0.5 + total"]}))
    assert capped.system.path_varies.all()


def test_a_date_that_falls_on_a_fixed_one_has_no_sensitivity():
    parameters = {**schaefer().parameters, "T": 5.0, "other": 8.0}
    solution = ho.solve_ocp(schaefer(maximize="(x - c)*E + 3*(t > 5) + (t > T) + (t > other)", parameters=parameters))
    assert solution.certificate.verified and np.isnan(solution.sensitivities["T"])
    assert solution.sensitivities["other"] == pytest.approx(-np.exp(-0.05 * 8), rel=1e-6)
