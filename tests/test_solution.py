import pickle

import numpy as np
import pandas as pd
import pytest
from support import COST, schaefer, solved, switches

import harvestocp as ho


def test_functions_of_time_take_scalars_and_arrays():
    stock = solved("schaefer").states["x"]
    assert type(stock(0)) is float
    assert stock(0) == pytest.approx(70)
    assert stock(np.zeros((2, 3))).shape == (2, 3)
    for outside in (-1, 21, np.nan):
        with pytest.raises(ho.ModelError, match="outside the horizon"):
            stock(outside)
    with pytest.raises(KeyError, match="Did you mean 'x'"):
        solved("schaefer").states["X"]


def test_states_are_accurate_between_grid_points():
    t = np.linspace(0, 0.49, 97)
    rate, level = 0.71 - 1, 80.5 * (0.71 - 1) / 0.71
    assert solved("schaefer").states["x"](t) == pytest.approx(
        level / (1 + (level / 70 - 1) * np.exp(-rate * t)), rel=1e-9
    )


def test_the_grid_holds_every_jump():
    solution = solved("two_efforts")
    assert set(switches(solution, "E1") + switches(solution, "E2")) <= set(solution.t)


@pytest.mark.parametrize("sense", [1, -1])
def test_the_switching_function_is_the_derivative_of_the_users_hamiltonian(sense):
    solution = solved("schaefer") if sense > 0 else ho.solve_ocp(schaefer(minimize="(c - x)*E"))
    t = np.linspace(0, 20, 101)
    x, price = solution.states["x"](t), solution.costates["x"](t)
    assert solution.switching["E"](t) == pytest.approx(sense * (x - COST) - price * x, abs=1e-7)
    assert solution.objective == pytest.approx(sense * 128.87215279)


def test_the_table_makes_a_data_frame():
    frame = pd.DataFrame(solved("schaefer").table([0, 10]))
    assert list(frame) == ["t", "x", "E", "costate_x", "switching_E", "harvest"]
    assert frame["costate_x"].tolist() == pytest.approx([0.6772030645, 0.6293634373])
    assert len(pd.DataFrame(solved("schaefer").table())) == len(solved("schaefer").t)


def test_a_solution_pickles_and_then_serves_as_a_guess():
    restored = pickle.loads(pickle.dumps(solved("schaefer")))
    assert restored.controls["E"](10) == solved("schaefer").controls["E"](10)
    assert ho.solve_ocp(schaefer(), guess=restored).objective == pytest.approx(128.87215279)


def test_the_plot_shades_and_names_the_arcs():
    figure = solved("two_efforts").plot()
    labels = [" ".join(axis.get_ylabel().split()) for axis in figure.axes]
    assert {"shadow price of y", "switching function of E2", "effort on the prey, E1"} <= set(labels)
    effort = figure.axes[labels.index("effort on the predator, E2")]
    starts = [patch.get_patch_transform().transform(patch.get_path().vertices)[:, 0].min() for patch in effort.patches]
    assert starts == [arc.start for arc in solved("two_efforts").arcs["E2"]]
    assert [text.get_text() for text in effort.texts] == ["singular"]
    assert {"upper", "lower", "singular"} <= {text.get_text() for text in figure.legends[0].get_texts()}


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (schaefer(discount=0), 'add discount = "delta"'),
        (schaefer(maximize="exp(-delta*t)*(x - c)*E"), "discounted again"),
        (schaefer().with_parameters(delta=4), "write 0.04"),
        (schaefer(x={"rate": "r*x*(1 - x/K)"}), "Is the catch missing"),
    ],
)
def test_a_likely_slip_in_the_model_is_noted(problem, words):
    assert words in " ".join(ho.solve_ocp(problem).notes)
    assert solved("schaefer").notes == ()


def test_the_table_has_the_harvest():
    assert solved("schaefer").table([0.0])["harvest"] == pytest.approx([70])
