"""What a rule refuses, warns of, prints, draws and saves."""

import json
import math
import pickle

import numpy as np
import pytest
from support import DATA, reference_problem, rule_of, schaefer

import harvestocp as ho
from harvestocp.results.surface import Surface
from harvestocp.simulation.basins import flow_of

NOISY = {"noise": "0.3*x"}
REFUSED = {
    "up to 3 states": lambda: ho.load("reserve_taxes"),
    "integral constraint": lambda: schaefer(constraints={"integral": ["E <= 3"]}),
    "final constraint": lambda: schaefer(x={"final_min": 40}),
    "keep a final": lambda: schaefer(x={"periodic": True}),
    "when to stop": lambda: schaefer(horizon="free"),
    "without discounting": lambda: schaefer(horizon=math.inf, discount=0),
    "makes no choices": lambda: schaefer(choices={"b": ho.Choice(0, 1)}, maximize="(x - c)*E - b"),
    "Leave out step": lambda: schaefer(E={"step": 1}),
    "Leave out levels": lambda: schaefer(E={"levels": [0, 1]}),
    "cannot keep 'x >= 45 . t'": lambda: schaefer(constraints={"path": ["x >= 45 + t"]}),
    "must start inside": lambda: schaefer(constraints={"path": ["2*x >= 150"]}),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_has_no_rule_is_refused_with_the_reason(words):
    with pytest.raises(ho.ModelError, match=words):
        ho.feedback(REFUSED[words]())


def test_an_impulse_an_infinite_value_and_a_floor_under_noise_have_no_answer():
    with pytest.raises(ho.UnboundedError, match="Give E a max"):
        ho.feedback(schaefer(E={"max": None}, horizon=math.inf))
    with pytest.raises(ho.UnboundedError, match="may be infinite"):
        ho.feedback(schaefer(x={"rate": "0.2*x - E*x"}, horizon=math.inf))
    with pytest.raises(ho.InfeasibleError, match="Under noise"):
        ho.feedback(schaefer(x=NOISY | {"min": 30}, horizon=math.inf))
    with pytest.raises(ho.SolveError, match="time limit"):
        ho.feedback(schaefer(), time_limit=1e-4)


def test_states_from_which_a_floor_cannot_be_kept_have_no_value():
    rule = ho.feedback(schaefer(x={"noise": "0.05*x", "min": 20}, horizon=math.inf))
    assert rule.objective == pytest.approx(ho.feedback(schaefer(x={"noise": "0.05*x"}, horizon=math.inf)).objective)
    with pytest.warns(UserWarning, match="no policy is known"):
        assert math.isnan(rule.value(x=20))


def test_outside_its_domain_a_rule_says_so_and_widening_changed_nothing():
    rule = rule_of("noisy_schaefer")
    far = ho.feedback(schaefer(x=NOISY | {"initial": 400}, horizon=math.inf))
    assert far.value(x=[5, 70]) == pytest.approx(rule.value(x=[5, 70]), rel=rule.error + far.error)
    with pytest.warns(UserWarning, match="extrapolates"):
        assert rule.value(x=400) == pytest.approx(far.objective, rel=1e-3)
    with pytest.warns(UserWarning, match="value is NaN"):
        assert np.isnan(rule.value(x=[0, 1e9])).all()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"x": -1}, "never below 0"),
        ({"X": 1}, "Did you mean 'x'"),
        ({}, "'x' is missing"),
        ({"x": math.nan}, "finite number"),
        ({"x": "70"}, "finite number"),
        ({"x": [1, 2], "t": [1, 2, 3]}, "do not fit"),
    ],
)
def test_a_wrong_call_of_a_rule_names_the_mistake(given, words):
    with pytest.raises(ho.ModelError, match=words):
        rule_of("noisy_schaefer").controls["E"](**given)


@pytest.mark.slow
def test_a_rule_that_misses_its_tolerance_says_so_and_its_error_still_holds():
    problem = reference_problem("rivals").replace(horizon=math.inf)
    with pytest.warns(UserWarning, match="This rule is rough"):
        rule = ho.feedback(problem, tolerance=1e-6)
    assert rule.objective == pytest.approx(ho.solve_ocp(problem).objective, rel=rule.error)
    flow = flow_of(rule)
    assert sorted(flow.ends.argmax(axis=1).tolist()) == [0, 1]  # either rival can win
    assert flow.basins[-1, 0] != flow.basins[0, -1]
    assert "basin 2" in [text.get_text() for text in rule.plot().legends[0].texts]


def test_a_rule_reads_as_sentences_and_as_a_table():
    rule = rule_of("noisy_schaefer")
    assert "x < 49.7687  E = 0, its least" in str(rule) and "x > 49.7687  E = 1, its most" in str(rule)
    assert "From below 0.20047" in str(rule_of("depensation"))
    table = rule.table()
    assert table["harvest"] == pytest.approx(table["x"] * table["E"])
    assert table["value"] == pytest.approx(rule.value(x=table["x"]))
    assert len(rule.plot().axes) == 2


def same(one, other, **point):
    assert str(one) == str(other) and one.thresholds == other.thresholds and one.problem == other.problem
    assert (one.value(**point), one.controls["E"](**point)) == (other.value(**point), other.controls["E"](**point))


def test_a_rule_is_saved_and_pickled_whole(tmp_path):
    timed = ho.feedback(schaefer(x=NOISY, horizon=3, start=2030), tolerance=1e-3)
    for rule in (rule_of("noisy_schaefer"), timed):
        rule.save(tmp_path / "rule.json")
        same(ho.load_rule(tmp_path / "rule.json"), rule, x=33.3, t=2031.7)
        same(pickle.loads(pickle.dumps(rule)), rule, x=33.3, t=2031.7)
    assert ho.load_rule(tmp_path / "rule.json").thresholds_at(2032.5) == timed.thresholds_at(2032.5)
    with pytest.raises(ho.ModelError, match="outside the horizon"):
        timed.value(x=50, t=2)
    assert len(timed.plot(2032).axes) == 6


def test_a_rule_of_format_1_still_opens():
    rule = ho.load_rule(DATA / "rule_format_1.json")
    assert rule.value(x=70) == pytest.approx(198.526078, rel=1e-4)
    assert rule.controls["E"](x=[40, 60]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda own: own.update(format=2), "Upgrade"),
        (lambda own: own.update(kind="harvestocp solution"), "use load_solution"),
        (lambda own: own.pop("domain"), "damaged"),
        (lambda own: own["values"].update(data=own["values"]["data"][:-40]), "damaged"),
        (lambda own: own["controls"]["axes"][0].pop(), "damaged"),
        (lambda own: own.update(lead=3), "damaged"),
    ],
)
def test_a_saved_rule_that_is_not_whole_is_refused(tmp_path, change, words):
    document = json.loads((DATA / "rule_format_1.json").read_text(encoding="utf-8"))
    change(document)
    (tmp_path / "rule.json").write_text(json.dumps(document), encoding="utf-8")
    with pytest.raises(ho.ModelError, match=words):
        ho.load_rule(tmp_path / "rule.json")


def test_a_surface_is_exact_on_a_parabola_and_does_not_ring_at_a_jump():
    random = np.random.default_rng(0)
    axes, points = [np.sort(random.random(9)) for _ in range(2)], random.uniform(0.3, 0.7, (2, 50))
    smooth = Surface(axes, axes[0][:, None] ** 2 - 3 * axes[0][:, None] * axes[1])
    assert smooth(*points) == pytest.approx(points[0] ** 2 - 3 * points[0] * points[1])
    step = Surface(axes[:1], 1.0 * (axes[0] > 0.5))(np.linspace(0, 1, 500))
    assert (np.diff(step) >= 0).all() and (step.min(), step.max()) == (0, 1)
