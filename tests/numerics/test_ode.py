import math
import warnings

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from harvestocp.numerics.clock import Clock
from harvestocp.numerics.integrators.dormand_prince import dormand_prince
from harvestocp.numerics.integrators.lsoda import Stalled
from harvestocp.numerics.integrators.ode import BlowUp, CompiledSlope, integrate, solve_ode

ONE = np.ones(1)


@pytest.mark.parametrize("end", [3.0, -3.0])
def test_decay_is_followed_forward_and_backward(end):
    times = np.linspace(0, end, 4)
    assert solve_ode(lambda y, t: -y, ONE, times, 1e-11, 1e-13, 1000)[:, 0] == pytest.approx(np.exp(-times), rel=1e-9)
    assert integrate(lambda _: lambda y, t: -y, times, ONE, ONE, Clock())(times)[:, 0] == pytest.approx(np.exp(-times))


@pytest.mark.parametrize(
    ("slope", "reached"),
    [
        pytest.param(lambda y, t: y * y, 1.0, id="blows up"),
        pytest.param(lambda y, t: -np.sign(y), 1.0, id="chatters"),
        pytest.param(lambda y, t: y * (math.nan if t > 0.5 else 1.0), 0.5, id="not a number"),
        pytest.param(lambda y, t: y * 1e200, 0.0, id="too fast to start"),
    ],
)
@pytest.mark.parametrize("action", ["error", "ignore"])
def test_a_failure_is_raised_in_silence_whatever_the_warning_filters(slope, reached, action, capfd):
    with warnings.catch_warnings(action=action), np.errstate(all="ignore"), pytest.raises(Stalled) as caught:
        solve_ode(slope, ONE, np.array([0.0, 2.0]), 1e-10, 1e-12, 4000)
    assert caught.value.reached == pytest.approx(reached, abs=0.05)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("way", [1, -1])
def test_a_stiff_model_that_starts_on_its_slow_path_is_followed_in_one_call(way):
    def slope(y, t):
        return np.array([way * 1e11 * (math.cos(t) - y[0]) - math.sin(t), y[0]])

    times = way * np.linspace(0, 1, 5)
    values = solve_ode(slope, np.array([1.0, 0.0]), times, 1e-12, 1e-12, 4000)
    assert pytest.approx(np.array([np.cos(times), np.sin(times)]), abs=1e-10) == values.T


def test_a_blow_up_is_dated():
    with np.errstate(all="ignore"), pytest.raises(BlowUp, match=r"near t = 1\.$"):
        integrate(lambda _: lambda y, t: y * y, np.array([0.0, 2.0]), ONE, ONE, Clock())


def test_dormand_prince_takes_the_steps_that_scipy_takes():
    def slope(t, y):
        calls.append(t)
        return 9 * np.array([y[1], -y[0]])

    calls, start = [], np.array([0.0, 1.0])
    found = dormand_prince(slope, start, 1e-11, 1e-12, 1.0, 1.0)
    ours, theirs = len(calls), solve_ivp(slope, (0, 1), start, "DOP853", rtol=1e-11, atol=1e-12, first_step=1.0).nfev
    assert found == pytest.approx([np.sin(9), np.cos(9)], abs=1e-10)
    assert ours == pytest.approx(theirs, rel=0.05)


def test_dormand_prince_follows_the_time_and_gives_up_at_a_pole():
    found = dormand_prince(lambda t, y: np.cos(5 * t) * y, ONE, 1e-11, 1e-12, 1.0, 1.0)
    assert found == pytest.approx(np.exp(np.sin(5) / 5), rel=1e-10)
    with np.errstate(all="ignore"):
        assert dormand_prince(lambda t, y: 2 * y**2, ONE, 1e-11, 1e-12, 1.0, 1.0) is None


@pytest.mark.parametrize("rate", [2.0, 1e7])
def test_a_compiled_slope_is_integrated_whether_or_not_it_is_stiff(rate, capfd):
    t, y, k = (ca.SX.sym(name) for name in "tyk")
    slope = CompiledSlope(t, y, [k], k * (ca.cos(t) - y) - ca.sin(t))
    slope.settings[0][:] = rate
    assert (slope.explicitly(ONE, 0.0, 1.0, ONE) is None) == (rate > 100)
    times = np.linspace(0, 3, 7)
    assert integrate(lambda _: slope, times[[0, -1]], ONE, ONE, Clock())(times)[:, 0] == pytest.approx(
        np.cos(times), abs=1e-7
    )
    assert capfd.readouterr() == ("", "")
