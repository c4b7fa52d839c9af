import math
import warnings

import numpy as np
import pytest

from harvestocp.numerics.clock import Clock
from harvestocp.numerics.integrators.lsoda import Stalled
from harvestocp.numerics.integrators.ode import BlowUp, integrate, solve_ode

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
