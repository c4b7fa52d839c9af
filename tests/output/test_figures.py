"""What figures show: heat maps, enlargements, logarithmic axes, and marks on whatever is cut off."""

import io
import itertools
import math
import pickle

import numpy as np
import pytest
from matplotlib.colors import LogNorm
from support import coast, fishery, schaefer, solved, switches

import harvestocp as ho


def headings(figure):
    return [" ".join(axis.get_ylabel().split()) for axis in figure.axes]


def remarks(axis):
    return [text.get_text() for text in axis.texts if text.get_text().startswith(("up to", "down to"))]


def windows(figure):
    return {inset.get_title(): inset.get_xlim() for inset in figure.axes[0].child_axes}


def run_of(rates, horizon, **controls):
    return ho.simulate(fishery(rates, "E", harvest=None), controls, horizon)


@pytest.mark.parametrize("name", ["schaefer", "lotka_fishing", "commercial_fishery"])
def test_an_ordinary_problem_has_a_plain_figure(name):
    for axis in solved(name).plot().axes:
        assert (axis.child_axes, axis.get_yscale(), remarks(axis), axis.get_title()) == ([], "linear", [], "")


def test_a_heat_map_holds_each_cell_and_shows_the_reserve_in_white():
    figure = coast().plot()
    assert headings(figure) == ["x1 to x8", "shadow price of x1 to x8", "E1 to E8", "switching function of E1 to E8"]
    for axis, curves in ((figure.axes[0], coast().states), (figure.axes[2], coast().controls)):
        (mesh,) = axis.collections
        edges = mesh.get_coordinates()[0, :, 0]
        values = np.array([curve((edges[1:] + edges[:-1]) / 2) for curve in curves.values()])
        assert np.allclose(mesh.get_array().reshape(values.shape), values)
        assert [own.get_text() for own in axis.get_yticklabels()] == list(curves)
    white = (mesh.to_rgba(values) > 0.999).all(axis=(1, 2))
    assert np.flatnonzero(white).tolist() == [2, 5]


def test_unrelated_states_each_have_a_scale_of_their_own():
    names = ["x", "cod", "ling", "sole", "hake", "dab"]
    axis = run_of({name: (f"-0.1*{name}", 10.0**k) for k, name in enumerate(names)}, 5).plot().axes[0]
    assert np.allclose(axis.collections[0].get_array().reshape(6, -1)[:, 0], 1, atol=0.01)
    assert axis.get_yticklabels()[2].get_text() == "ling (100)"


def test_the_brief_arcs_at_both_ends_are_enlarged():
    solution = solved("warming")
    figure, times = solution.plot(), switches(solution, "m1")
    start, end = windows(figure).values()
    assert start[0] < 0 < times[1] < start[1] < 3 and 135 < end[0] < times[2] < 150 < end[1]
    early, late = ({text.get_text() for text in inset.texts} for inset in figure.axes[4].child_axes)
    assert "upper" in early and "lower" in late


def test_enlargements_keep_the_axes_of_the_first_release_and_overlap_nothing():
    figure = pickle.loads(pickle.dumps(solved("warming").plot()))
    stock, price, _, _, control, _, harvest, _ = figure.axes
    assert (stock.get_ylabel(), control.get_ylabel(), harvest.get_ylabel()) == (
        "fish stock, u",
        "catch intensity, m1",
        "harvest",
    )
    figure.savefig(io.BytesIO(), format="png")
    boxes = [stock.bbox, *(inset.get_tightbbox() for inset in stock.child_axes), price.get_tightbbox()]
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
    stock.set_xlim(0, 5)
    assert harvest.get_xlim() == (0, 5)


def test_a_scan_enlarges_the_brief_arcs_too():
    _, arcs = ho.scan(ho.load("warming"), {"delta": [0.04, 0.05]}).plot().axes
    start, end = (inset.get_ylim() for inset in arcs.child_axes)
    assert 0 == start[0] < 0.9 < start[1] < 3 and 135 < end[0] < 143 < end[1] == 150


def test_many_seasons_are_a_band_beside_one_cycle():
    figure = run_of({"x": ("cos(2*pi*t)", 1)}, 80).plot()
    start, end = windows(figure)["one cycle, enlarged"]
    assert end - start == pytest.approx(1, rel=0.05) and len(windows(figure)) == 3
    band, swing = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1], 1 / (2 * math.pi)
    assert (band.min(), band.max()) == pytest.approx((1 - swing, 1 + swing), rel=1e-4)
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(1, abs=0.01)


def test_a_stock_that_falls_twelve_orders_is_shown_in_full():
    axis = run_of({"x": ("-x", 1)}, 12 * math.log(10)).plot().axes[0]
    assert axis.get_yscale() == "log" and axis.get_ylim()[0] < 1e-12 and not remarks(axis)


def test_a_stock_that_falls_further_is_cut_and_says_so():
    axis = run_of({"x": ("-x", 1)}, 30 * math.log(10)).plot().axes[0]
    assert axis.get_ylim()[0] > 1e-20 and remarks(axis) == ["down to 1e-30"]


def test_cells_that_span_many_orders_get_logarithmic_colours():
    rates = {"x": ("0", 1)} | {f"n{k}": (f"-{k}*n{k}", 1) for k in range(1, 7)}
    norm = run_of(rates, 4).plot().axes[0].collections[0].norm
    assert isinstance(norm, LogNorm) and norm.vmin == pytest.approx(math.exp(-24), rel=1e-3)


def test_a_last_spike_is_cut_marked_and_enlarged():
    problem = fishery({"x": ("0.7*x*(1 - x/80) - E*x", 30)}, "(x - 5)*E - 0.05*E^2", {"E": ho.Control(0, 60)})
    solution = ho.solve_ocp(problem.replace(horizon=30))
    axis, peak = solution.plot().axes[2], solution.controls["E"](30)
    assert axis.get_ylim()[1] < peak / 10 and remarks(axis) == [f"up to {peak:.5g}"]
    assert axis.child_axes[-1].get_ylim()[1] > peak


def test_mey_does_not_hide_msy_where_they_coincide():
    figure = ho.reference_points(schaefer().with_parameters(c=1e-3)).plot()
    marks = {line.get_label(): line for line in figure.axes[0].lines}
    assert marks["MEY"].get_xydata() == pytest.approx(marks["MSY"].get_xydata(), rel=1e-3)

    def pixels():
        figure.canvas.draw()
        return np.array(figure.canvas.buffer_rgba())

    def drawn_for(name):
        seen = pixels()
        marks[name].set_visible(False)
        count = (pixels() != seen).any(axis=2).sum()
        marks[name].set_visible(True)
        return count

    assert drawn_for("MSY") > 20 and drawn_for("MEY") > 20


def test_a_scan_joins_its_switches_and_enlarges_only_what_that_magnifies():
    found = ho.scan(schaefer().replace(horizon=math.inf), {"delta": [0.04, 0.05], "x": [47.8, 48, 48.5]})
    _, axis = found.plot().axes
    assert not axis.child_axes and len({line.get_marker() for line in axis.lines}) == 2
    dots = [(point["x"], switches(own)[0]) for point, own in zip(found.points, found.solutions)]
    links = [link for own in axis.collections for link in own.get_segments()]
    assert np.allclose(links, [dots[0:2], dots[1:3], dots[3:5], dots[4:6]])


@pytest.mark.slow
def test_the_yields_of_many_efforts_fit_a_page_and_their_legend_has_their_colours():
    rates = {"x": ("x*(1 - x/9) - E*x", 5)} | {f"x{k}": (f"x{k}*(1 - x{k}/9) - E{k}*x{k}", 5) for k in (1, 2)}
    efforts, catch = {name: ho.Control(0, 2) for name in ("E", "E1", "E2")}, "E*x + E1*x1 + E2*x2"
    figure = ho.reference_points(fishery(rates, f"{catch} - 2*(E + E1 + E2)", efforts, harvest=catch)).plot()
    drawn = {(own.get_color(), own.get_linestyle()) for axis in figure.axes for own in axis.lines}
    keys = {own.get_label(): (own.get_color(), own.get_linestyle()) for own in figure.legends[0].get_lines()}
    assert figure.get_figwidth() < 10 and set(keys.values()) <= drawn
    assert keys["stable, through MEY"][0] == keys["MEY"][0] != keys["MSY"][0]
