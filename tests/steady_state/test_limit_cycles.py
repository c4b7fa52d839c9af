"""Limit cycles against closed forms, published values, and integration by SciPy."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import harvestocp as ho
from harvestocp.cli.main import main
from harvestocp.steady_state.cycles import driver, walk

TURN = 2 * math.pi
PREDATION = {"x": "x*(1 - x/mu) - x*y/(1 + x)", "y": "y*(x/(1 + x) - 0.5)"}  # a Hopf point at mu = 3


def diagram_of(rates, interval, own=0.1, signed=""):
    states = {name: ho.State(rate, 0.5, min=-1e9 if name in signed else None) for name, rate in rates.items()}
    problem = ho.Problem(
        states=states,
        controls={"E": ho.Control(0, 1, default=0)},
        parameters={"mu": own},
        maximize=f"E*({' + '.join(rates)})",
        horizon=10,
    )
    return ho.bifurcations(problem, "mu", interval)


def circles(growth, turning="1", centre=0):
    """The rates of r' = growth*r and angle' = turning, in which R is r^2."""
    x, y = f"(x - {centre})", f"(y - {centre})"
    growth, turning = (own.replace("R", f"({x}^2 + {y}^2)") for own in (growth, turning))
    return {"x": f"({growth})*{x} - ({turning})*{y}", "y": f"({turning})*{x} + ({growth})*{y}"}


def at(branch, value):
    """The period, and the lowest and highest of each state, at the point that the branch must have there."""
    index = branch.values.tolist().index(value)
    return [
        branch.periods[index],
        *(own[name][index] for name in branch.lowest for own in (branch.lowest, branch.highest)),
    ]


def follow(per_head, start, time, **options):
    """In logarithms, which a deep crash needs."""
    return solve_ivp(lambda t, z: per_head(*np.exp(z)), (0, time), start, "DOP853", rtol=1e-11, atol=1e-12, **options)


def settled(per_head, start, time):
    """The same as `at`, of the cycle on which a long run ends."""
    turns = [lambda t, z, k=k: per_head(*np.exp(z))[k] for k in range(len(start))]
    run = follow(per_head, follow(per_head, np.log(start), time).y[:, -1], time / 3, events=turns)
    extremes = [np.exp(own[:, k]) for k, own in enumerate(run.y_events)]
    return [run.t_events[1][-1] - run.t_events[1][-3], *(side(own) for own in extremes for side in (min, max))]


@pytest.fixture(scope="module")
def warming():
    return ho.bifurcations(ho.load("warming"), "p", (0.5, 0.9))


@pytest.fixture(scope="module")
def bautin():
    return diagram_of(circles("mu + 2*R - R^2"), (-2, 1), -0.75, "xy")


def test_the_cycle_of_the_warming_fishery(warming):
    (hopf,), (branch,) = warming.points, warming.cycles
    period, *u = at(branch, 0.775)[:3]
    assert (period, u) == (pytest.approx(12.682937, abs=1e-6), pytest.approx([0.04367, 0.38426], abs=5e-6))
    assert (branch.values[0], branch.periods[0]) == pytest.approx((hopf.value, hopf.period))
    assert (hopf.criticality, branch.values[-1], branch.ending) == ("supercritical", 0.9, "interval")
    assert branch.stable.all() and not warming.notes
    assert "a stable cycle has period 12.682937" in repr(warming)
    assert list(warming.table()) == ["p", "u", "v", "stable", "branch"]
    assert branch.table()["highest_u"] == branch.highest["u"].tolist()


def test_straight_lines_between_the_points_are_accurate():
    (branch,) = diagram_of(circles("mu - R", "1 + R", 2), (-1, 1)).cycles
    values = np.geomspace(1e-7, 1, 3000)
    for column, exact in (
        (branch.periods, TURN / (1 + values)),
        (branch.lowest["x"], 2 - values**0.5),
        (branch.highest["y"], 2 + values**0.5),
    ):
        assert np.interp(values, branch.values, column) == pytest.approx(exact, rel=1e-4)
    assert at(branch, 0.1) == pytest.approx([TURN / 1.1, *[2 - 0.1**0.5, 2 + 0.1**0.5] * 2], rel=1e-7)


def test_a_subcritical_branch_turns_stable_at_a_fold(bautin):
    (branch,) = bautin.cycles
    squares = branch.highest["x"] ** 2
    assert bautin.points[0].criticality == "subcritical"
    assert branch.changes == (("fold of cycles", pytest.approx(-1), pytest.approx(TURN)),)
    assert branch.values == pytest.approx(squares**2 - 2 * squares, abs=1e-4)
    assert (branch.stable == (squares > 1 + 1e-6)).all()
    assert squares[branch.values == -0.75] == pytest.approx([0.5, 1.5])


def test_a_fold_beyond_the_range_is_warned_of():
    diagram = diagram_of(circles("mu + 2*R - R^2"), (-0.5, 1), signed="xy")
    assert diagram.cycles[0].values[-1] == -0.5
    assert "A wider range" in diagram.notes[0]


def test_a_branch_between_two_hopf_points_is_listed_once():
    diagram = diagram_of(circles("mu*(1 - mu) - R"), (-1, 2), signed="xy")
    (branch,) = diagram.cycles
    assert branch.values[[0, -1]].tolist() == [own.value for own in diagram.points]
    assert branch.highest["x"] ** 2 == pytest.approx(branch.values * (1 - branch.values), abs=1e-5)
    assert branch.ending == "hopf" and branch.stable.all()


def test_a_homoclinic_end():
    """The cycle is the level mu of the energy, whose level 0 holds the saddle and reaches x = 1.5."""
    diagram = diagram_of({"x": "y", "y": "x - x^2 - y*(y^2/2 - x^2/2 + x^3/3 - mu)"}, (-0.3, 0.2), signed="xy")
    (branch,) = diagram.cycles
    assert (branch.values[-1], branch.highest["x"][-1]) == pytest.approx((0, 1.5), abs=1e-7)
    assert branch.ending == "infinite period" and "homoclinic" in diagram.notes[0]


@pytest.mark.parametrize(
    ("rates", "signed", "ending", "end", "words"),
    [
        (circles("mu"), "xy", "neutral", 0, "as around a centre"),
        ({"x": "x*(1 - mu*x - y)", "y": "y*(x - 1)"}, "", "neutral", 0, "as around a centre"),
        (circles("mu - R", centre=1), "", "zero", 1, "touches zero"),
        (circles("mu - R/(1 + R)"), "xy", "unbounded", 1, "without bound"),
        (circles("mu - R") | {"z": "z*(0.5 - x^2 - y^2 - z)"}, "xy", "extinction", 0.5, "z dies out"),
    ],
)
def test_a_note_says_why_a_branch_ends(rates, signed, ending, end, words):
    diagram = diagram_of(rates, (-0.5, 2), signed=signed)
    (branch,) = (own for own in diagram.cycles if own.ending == ending)
    assert branch.values[-1] == pytest.approx(end, abs=1e-6)
    assert (branch.stable == (ending != "neutral")).all()
    assert any(words in note for note in diagram.notes)


def test_a_degenerate_hopf_point_has_no_criticality_but_has_cycles():
    diagram = diagram_of(circles("mu - R^2"), (-1, 1), signed="xy")
    assert diagram.points[0].criticality is None and "degenerate" in diagram.notes[0]
    assert at(diagram.cycles[0], 0.1)[2] == pytest.approx(0.1**0.25) and diagram.cycles[0].stable.all()


@pytest.mark.parametrize(
    ("others", "signed", "kind"),
    [
        ({"z": "z*(x^2 + y^2 - 0.5 - z)"}, "xy", "invasion"),
        ({"j": "2*(x^2 + y^2)*z - j", "z": "j - z - z^2"}, "xy", "invasion"),
        ({"z": "z*(x^2 + y^2 - 0.5 - z^2)"}, "xyz", "branch point"),
        ({"a": "(x^2 + y^2 - 0.5)*a - 1.3*b - a^3", "b": "1.3*a + (x^2 + y^2 - 0.5)*b"}, "xyab", "torus"),
    ],
)
def test_stability_is_lost_across_the_plane_of_the_cycle(others, signed, kind):
    (branch,) = diagram_of(circles("mu - R") | others, (-1, 1), signed=signed).cycles
    assert branch.changes == ((kind, pytest.approx(0.5), pytest.approx(TURN)),)
    assert (branch.stable == (branch.values < 0.5 - 1e-6)).all()


def test_a_control_is_varied_through_its_default():
    (branch,) = ho.bifurcations(ho.load("warming"), "m1", (1, 5)).cycles
    assert at(branch, 3.7625)[0] == pytest.approx(12.682937, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("default", [None, 4])
def test_a_choice_has_a_value_of_its_own_only_with_a_default(default):
    states = {name: ho.State(rate, 1) for name, rate in PREDATION.items()}
    choices = {"mu": ho.Choice(2, 8, default=default)}
    problem = ho.Problem(
        states=states, controls={"E": ho.Control(0, 1, default=0)}, choices=choices, maximize="E*x", horizon=5
    )
    assert ("model's own" in repr(ho.bifurcations(problem, "mu", (2, 8)))) == bool(default)


def test_a_failure_keeps_the_equilibria_and_the_cycles_so_far(warming, monkeypatch):
    monkeypatch.setattr(walk.Walk, "_limit", lambda self: [][0])
    cut = ho.bifurcations(warming.problem, "p", warming.interval)
    assert cut.cycles[0].ending == "stopped" and "the computation failed" in cut.notes[0]
    monkeypatch.setattr(driver, "hopf_point", lambda *_: [][0])
    bare = ho.bifurcations(warming.problem, "p", warming.interval)
    assert not bare.cycles and "No cycles were followed" in bare.notes[0]
    assert cut.table() == bare.table() == warming.table()
    assert "hopf" in repr(bare) and len(bare.plot().axes) == 2


def test_work_is_bounded(monkeypatch):
    monkeypatch.setattr(driver, "_WORK", 2e6)
    diagram = diagram_of(PREDATION, (2, 8))
    assert diagram.cycles[0].ending == "stopped" and "work allowed" in diagram.notes[0]


def test_the_diagram_draws_range_period_and_criticality(warming, bautin):
    for diagram, words in ((warming, {"supercritical Hopf"}), (bautin, {"subcritical Hopf", "fold of cycles"})):
        figure, (branch,) = diagram.plot(), diagram.cycles
        assert words | {"stable cycle", "unstable cycle"} <= {own.get_text() for own in figure.legends[0].texts}
        first = next(iter(branch.lowest))
        for axis, curve in ((0, branch.lowest[first]), (0, branch.highest[first]), (-1, branch.periods)):
            solid = [line.get_ydata() for line in figure.axes[axis].lines if line.get_linestyle() == "-"]
            assert np.isin(curve[branch.stable], np.concatenate(solid)).all()
        assert figure.axes[-1].get_ylabel() == "period"


@pytest.mark.slow
def test_the_command_line_gives_the_cycles_as_json(capsys):
    main(["analyze", "warming", "--vary", "p=0.5:0.9", "--json"])
    found = json.loads(capsys.readouterr().out)["bifurcations"]
    (branch,) = found["cycles"]
    assert branch["highest"]["u"][branch["values"].index(0.775)] == pytest.approx(0.38426, abs=5e-6)
    assert found["points"][0]["criticality"] == "supercritical"


@pytest.mark.slow
def test_relaxation_cycles_agree_with_integration():
    (branch,) = ho.bifurcations(ho.load("holling_2").with_parameters(K=100), "K", (1, 300)).cycles
    for capacity in (100, 300):

        def per_head(x, y, capacity=capacity):
            return [1.5 * (1 - x / capacity) - 2 * y / (x + 4) - 0.3, x / (x + 4) - 0.65]

        assert at(branch, capacity) == pytest.approx(settled(per_head, [10, 3], 3000), rel=1e-5, abs=0)


@pytest.mark.slow
def test_a_cycle_across_a_kink_agrees_with_integration():
    eaten = "min(x/(1 + x), 0.7)"
    (branch,) = diagram_of({"x": f"x*(1 - x/mu) - {eaten}*y", "y": f"y*({eaten} - 0.5)"}, (2, 8), 5).cycles
    wanted = settled(lambda x, y: [1 - x / 5 - min(1 / (1 + x), 0.7 / x) * y, min(x / (1 + x), 0.7) - 0.5], [1, 1], 900)
    assert at(branch, 5) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.slow
def test_a_branch_stops_at_a_jump():
    diagram = diagram_of(PREDATION | {"x": PREDATION["x"] + " - 0.1*x*(x > 2)"}, (2, 8))
    assert diagram.cycles[0].highest["x"][-1] == pytest.approx(2, abs=1e-2)
    assert "has a jump" in diagram.notes[0]


@pytest.mark.slow
def test_the_food_chain_of_hastings_and_powell_doubles_its_period():
    rates = {
        "x": "x*(1 - x) - 5*x*y/(1 + mu*x)",
        "y": "5*x*y/(1 + mu*x) - 0.1*y*z/(1 + 2*y) - 0.4*y",
        "z": "0.1*y*z/(1 + 2*y) - 0.01*z",
    }
    (branch,) = diagram_of(rates, (2, 2.4), 2.2).cycles
    ((kind, value, period),) = branch.changes

    def chain(mu):
        return lambda x, y, z: [
            1 - x - 5 * y / (1 + mu * x),
            5 * x / (1 + mu * x) - 0.1 * z / (1 + 2 * y) - 0.4,
            0.1 * y / (1 + 2 * y) - 0.01,
        ]

    assert at(branch, 2.2) == pytest.approx(settled(chain(2.2), [0.76, 0.125, 13], 12000), rel=1e-5)
    start, nudges = follow(chain(value), np.log([0.76, 0.125, 13]), 1500).y[:, -1], 1e-5 * np.eye(3)
    for _ in range(6):  # Newton's method for the orbit of that period; the rank leaves its phase alone
        ahead, behind = ([follow(chain(value), start + s * own, period).y[:, -1] for own in nudges] for s in (1, -1))
        monodromy = np.subtract(ahead, behind).T / 2e-5
        start = start - np.linalg.lstsq(monodromy - np.eye(3), np.mean(ahead + behind, axis=0) - start, rcond=1e-3)[0]
    assert (kind, np.linalg.eigvals(monodromy).real.min()) == ("period doubling", pytest.approx(-1, abs=1e-4))
    assert (branch.stable == (branch.values < value)).all()


@pytest.mark.slow
def test_the_cycles_of_lorenz_end_at_the_homoclinic_explosion():
    diagram = diagram_of({"x": "10*(y - x)", "y": "x*(mu - z) - y", "z": "x*y - 8/3*z"}, (5, 30), signed="xy")
    assert [own.criticality for own in diagram.points] == ["subcritical"] * 2
    assert [own.values[-1] for own in diagram.cycles] == pytest.approx([13.926557] * 2, abs=1e-6)
    assert not any(own.stable.any() for own in diagram.cycles)


@pytest.mark.slow
def test_a_canard_explosion_is_not_taken_for_an_end():
    (branch,) = diagram_of({"x": "20*(y - x^3/3 + x)", "y": "mu - x"}, (-1.5, 1.5), signed="xy").cycles
    assert branch.ending == "hopf" and branch.stable.all() and branch.highest["x"].max() > 2


@pytest.mark.slow
def test_thirty_states_have_the_cycle_of_the_two_that_drive_them():
    lags = {f"z{k}": f"{f'z{k - 1}' if k else 'x'} - z{k}" for k in range(28)}
    (large,), (small,) = (diagram_of(rates, (2, 6), 4).cycles for rates in (PREDATION | lags, PREDATION))
    assert at(large, 6)[:5] == pytest.approx(at(small, 6), rel=1e-6) and large.stable.all()


def test_the_command_line_tabulates_the_cycles(tmp_path):
    from harvestocp.cli.main import main

    words = ["analyze", "warming", "--show", "cycles", "--csv", str(path := tmp_path / "cycles.csv"), "--vary"]
    assert main([*words, "p=0.5:0.6"]) == 1 and main([*words, "p=0.6:0.8"]) == 0
    table = np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8-sig")
    assert table["period"][table["p"] == 0.775] == pytest.approx([12.682937])


def test_a_hopf_point_on_a_kink_is_called_neither_kind():
    states = {"x": ho.State("m*x - y - x*abs(x) + x^3 - u*x", 0.1, min=-9), "y": ho.State("x", 0.1, min=-9)}
    controls = {"u": ho.Control(0, 1, default=0)}
    problem = ho.Problem(parameters={"m": 0.01}, states=states, controls=controls, maximize="u", horizon=10)
    diagram = ho.bifurcations(problem, "m", (-0.02, 0.02))
    assert diagram.points[0].criticality is None and diagram.cycles[0].stable.all()
