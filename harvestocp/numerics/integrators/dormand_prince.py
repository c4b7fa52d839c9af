"""The Dormand-Prince method of order 8 (DOP853). The coefficients are those of Hairer, Nørsett & Wanner (1993).

SciPy has it too, but importing that takes longer than most solves do.
"""

from collections.abc import Callable

import numpy as np

from harvestocp.numerics.arrays import TINY, Array

# The weights of the earlier slopes in each stage, and last in the step; then in its errors of order 5 and of order 3.
# fmt: off
_STAGES = [np.array(row) for row in (
    [0.05260015195876773],
    [0.0197250569845379, 0.0591751709536137],
    [0.02958758547680685, 0, 0.08876275643042054],
    [0.2413651341592667, 0, -0.8845494793282861, 0.924834003261792],
    [0.037037037037037035, 0, 0, 0.17082860872947386, 0.12546768756682242],
    [0.037109375, 0, 0, 0.17025221101954405, 0.06021653898045596, -0.017578125],
    [0.03709200011850479, 0, 0, 0.17038392571223998, 0.10726203044637328, -0.015319437748624402,
     0.008273789163814023],
    [0.6241109587160757, 0, 0, -3.3608926294469414, -0.868219346841726, 27.59209969944671, 20.154067550477894,
     -43.48988418106996],
    [0.47766253643826434, 0, 0, -2.4881146199716677, -0.590290826836843, 21.230051448181193, 15.279233632882423,
     -33.28821096898486, -0.020331201708508627],
    [-0.9371424300859873, 0, 0, 5.186372428844064, 1.0914373489967295, -8.149787010746927, -18.52006565999696,
     22.739487099350505, 2.4936055526796523, -3.0467644718982196],
    [2.273310147516538, 0, 0, -10.53449546673725, -2.0008720582248625, -17.9589318631188, 27.94888452941996,
     -2.8589982771350235, -8.87285693353063, 12.360567175794303, 0.6433927460157636],
    [0.054293734116568765, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
     0.3111643669578199, -0.1521609496625161, 0.20136540080403034, 0.04471061572777259],
)]
_ERRORS = np.array([
    [0.01312004499419488, 0, 0, 0, 0, -1.2251564463762044, -0.4957589496572502, 1.6643771824549864,
     -0.35032884874997366, 0.3341791187130175, 0.08192320648511571, -0.022355307863886294],
    [-0.18980075407240762, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
     -0.4226823213237919, -0.1521609496625161, 0.20136540080403034, 0.02265179219836082],
])
# fmt: on
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 10.0  # of a step, from one try to the next
_SHORTEST = 1e-14  # step


def dormand_prince(
    slope: Callable[[float, Array], Array], start: Array, rtol: float, atol: float, first_step: float, longest: float
) -> Array | None:
    """The solution at a time of 1, from 0; None if the steps vanish. The error is a root mean square."""
    time, y, step, growth = 0.0, start, first_step, _MOST_GROWTH
    slopes = np.empty((len(_STAGES), len(start)))
    slopes[0] = slope(time, y)
    while (step := min(step, longest, 1 - time)) > _SHORTEST:
        for stage, weights in enumerate(_STAGES[:-1], 1):
            slopes[stage] = slope(time + step * weights.sum(), y + step * weights @ slopes[:stage])
        after = y + step * _STAGES[-1] @ slopes
        fine, rough = ((_ERRORS @ slopes / (atol + rtol * np.maximum(np.abs(y), np.abs(after)))) ** 2).mean(axis=1)
        if not np.isfinite(error := step * fine / np.sqrt(fine + rough / 100 + TINY)):
            error = np.inf
        if error < 1:
            time, y = time + step, after
            if 1 - time <= _SHORTEST:
                return np.asarray(y)
            slopes[0] = slope(time, y)
        step *= min(max(_SAFETY / (error + TINY) ** (1 / 8), _MOST_SHRINKING), growth)
        growth = _MOST_GROWTH if error < 1 else 1.0
    return None
