"""Costates and switching functions against differences, where the costates may jump at any edge."""

import dataclasses

import numpy as np

from harvestocp.numerics.piecewise import Piecewise, times_in
from harvestocp.numerics.polynomials import gauss
from harvestocp.pontryagin import hamiltonian
from harvestocp.pontryagin.objective import for_quadrature
from harvestocp.pontryagin.scaled_model import ScaledModel
from harvestocp.pontryagin.trajectory import Trajectory
from harvestocp.results.certificate import Check
from harvestocp.verification.differences import DIFFERENCE_TOLERANCE, TRIES, with_controls
from harvestocp.verification.dynamics import Pieces, changes_over, in_pieces, working_prices


def errors_by_differences(model: ScaledModel, trajectory: Trajectory, switching: Piecewise) -> list[Check]:
    """Each piece is worth what it earns, and what it leaves at the prices just before its end."""
    system, scales, path = model.system, model.scales, for_quadrature(model, in_pieces(model, trajectory))
    margins = hamiltonian.evaluate(model, path.at(np.array([0.5])))["margins"]
    pieces, widths = dataclasses.replace(Pieces.of(model, path), margins=margins), np.diff(path.edges)
    first, last = (working_prices(system, path.at(np.array([share]))) for share in (0.0, 1.0))
    last, random = last * np.exp(-model.discount * widths)[:, None], np.random.default_rng(0)
    by_start = random.uniform(0.5, 1.0, first.shape) * random.choice([-1, 1], first.shape) * model.working_scale
    # In proportion to its distance from a steep limit, a control stays on its side of that.
    u, limit = pieces.controls[:, 0], np.where(model.steep[0], model.numbers.lower, model.numbers.upper)
    by_control = random.uniform(0.5, 1.0, u.shape) * np.where(model.steep.any(axis=0), u - limit, scales.control)
    nodes, weights = gauss(12)
    reported = switching(times_in(path.edges, nodes).ravel()).reshape(len(widths), len(nodes), -1) * by_control[:, None]
    discounted = weights * np.exp(-model.discount * np.outer(widths, nodes))
    claims = (first * by_start).sum(axis=1), widths * (discounted * reported.sum(axis=2)).sum(axis=1)
    terms = hamiltonian.evaluate(model, path.at(np.array([0.5])))["switching_terms"]
    sizes = (
        (scales.costate @ scales.state + np.abs(first) @ model.working_scale) * (1 + widths * scales.rate),
        (scales.flow + np.nan_to_num(terms * np.abs(by_control)).sum(axis=1)) * (widths + 0.01 / scales.rate),
    )
    least = np.full(2, np.inf)
    for step, slack, steps in TRIES:
        moved = [dataclasses.replace(pieces, start=pieces.start + own * by_start) for own in (step, -step)]
        moved += [with_controls(pieces, np.ones_like(u), own * by_control) for own in (step, -step)]
        changes = np.array(changes_over(model, *moved, slack=slack, steps=steps))
        slopes = (changes[::2] - changes[1::2]) / (2 * step)
        found = slopes[:, :, -1] + (last * slopes[:, :, :-1]).sum(axis=2)
        found[0] += (last * by_start).sum(axis=1)
        if (least := np.fmin(least, (np.abs(found - claims) / sizes).max(axis=1))).max() <= DIFFERENCE_TOLERANCE:
            break
    names = ("costates by differences", "switching by differences")
    return [Check.of(name, error, DIFFERENCE_TOLERANCE) for name, error in zip(names, least)]
