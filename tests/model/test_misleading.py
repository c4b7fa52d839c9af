"""Input for which the nearest valid model would be another problem."""

import warnings

import pytest
from support import DATA, reference_problem, schaefer

import harvestocp as ho
from harvestocp.cli.main import main


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x(t - 0.5)", r"delays are not supported.*\"3/0.5\*\(x - x1\)\""),
        ("x[t-1]", "delays are not supported"),
        ("E(t - 2*r)", r"delays are not supported.*3/\(2\*r\)\*\(E - E1\)"),
        ("x(t + 1)", "discrete time is not supported"),
        ("x(0)", r"periodic = true.*\[choices.NAME\]"),
        ("x(T)", "in terminal or in a final constraint"),
        ("x/T", "write horizon"),
        ("x(t)", "without the"),
    ],
)
def test_no_mend_leads_to_another_problem(formula, message):
    with pytest.raises(ho.ModelError, match=message) as caught:
        schaefer(maximize=formula)
    assert "*(...)" not in str(caught.value)


@pytest.mark.parametrize("formula", ["x(1 - x/K)", "r(t - 0.5)"])
def test_a_product_is_still_told_to_write_its_sign(formula):
    with pytest.raises(ho.ModelError, match=r"For a product, write \w\*"):
        schaefer(maximize=formula)


def edited(tmp_path, old, new):
    text = (DATA / "models" / "yearly_effort.toml").read_text(encoding="utf-8")
    (tmp_path / "model.toml").write_text(text.replace(old, new), encoding="utf-8")
    return tmp_path / "model.toml"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rate =", "next =", "line 12: .*discrete time is not supported"),
        ("step = 1", "step = 0", "line 18: .*must be positive"),
        ("step = 1", "step = 1e-4", "limit of 10,000 periods"),
        ("step = 1", "max_change = 1", "Add step"),
        ("step = 1", "min_duration = 1", "Add levels"),
        ("step = 1", "levels = [0, 2]", "a level lies outside min and max"),
        ("step = 1", "levels = [1, 1]", "two different levels"),
        ("step = 1", "levels = [0, 1]\nmin_duration = 30", "longer than the horizon"),
        ("initial = 70", 'initial = 70\nperiodic = "no"', "true or false"),
        ("horizon = 20", 'horizon = 20\nstart = "soon"', "expected a number, such as 2025"),
        ("[objective]", "[choices.b]\nmin = 0\n[objective]", "needs a min and a max"),
        ("[objective]", "[choices.b]\nmin = 0\nmax = 1\n[objective]", "nothing uses the choice 'b'"),
        ("[objective]", "[series.s]\ntimes = [1, 2]\nvalues = [1]\n[objective]", "one value for each time"),
        ("[objective]", '[series.s]\ntimes = [1]\nvalues = [1]\nbetween = "step"\n[objective]', "Did you mean 'steps'"),
    ],
)
def test_a_wrong_key_gets_its_cause(tmp_path, old, new, message):
    with pytest.raises(ho.ModelError, match=message):
        ho.load(edited(tmp_path, old, new))


def test_a_released_file_may_have_a_parameter_named_like_a_new_key(tmp_path):
    assert ho.load(edited(tmp_path, "p = 1\nc", "p = 1\nstart = 3\nstep = 2\nc")).start == 0


@pytest.mark.parametrize(("horizon", "start"), [((2025, 2035), 2025), ((0, 100), 0)])
def test_a_span_of_dates_gets_a_warning_before_the_solve(horizon, start):
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=f"write start = {start} and"):
        ho.solve_ocp(schaefer(horizon=horizon))


def test_the_command_warns_once_and_keeps_the_meaning(capfd):
    assert main(["solve", "schaefer", "--horizon", "0:30"]) == 0
    assert capfd.readouterr().err.count("write start = 0 and horizon = 30") == 1


@pytest.mark.slow
def test_a_range_that_is_meant_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        assert ho.solve_ocp(reference_problem("rotation").replace(horizon=(0, 100))).horizon == pytest.approx(25.864052)


@pytest.mark.parametrize(("condition", "noted"), [("t < 3", True), ("t < 2028", False), ("t < 2050", False)])
def test_a_condition_that_counts_from_zero_on_a_calendar_gets_a_note(condition, noted):
    solution = ho.solve_ocp(schaefer(maximize=f"(x - c*({condition}))*E", start=2025, horizon=5))
    assert any("write t - 2025" in note for note in solution.notes) == noted
