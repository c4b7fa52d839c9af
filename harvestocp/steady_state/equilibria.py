"""The equilibria of a model under constant controls, and their stability."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from harvestocp.model.fit_table import provisos
from harvestocp.model.noise import noise_left_out
from harvestocp.model.problem import Problem, require_problem
from harvestocp.numerics.arrays import Array
from harvestocp.numerics.threads import exclusive
from harvestocp.output.page import Page, Table, Tabulated, assignments, shown
from harvestocp.pontryagin.compiled_model import compile_model
from harvestocp.results.curves import Named, free_heading
from harvestocp.results.equilibrium import Equilibrium
from harvestocp.simulation.given_controls import with_given_choices
from harvestocp.simulation.simulate import Start
from harvestocp.steady_state.equilibrium_equations import EquilibriumEquations
from harvestocp.steady_state.phase_portrait import portrait_of
from harvestocp.steady_state.roots import Root
from harvestocp.steady_state.vector_field import VectorField

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STARTS = 128  # on each face in each round; with one set of parameters they are cheap
_TURNING = 1e-7  # rounding splits a double eigenvalue by about 1e-8 of its size
_NUDGE = 1e-4  # more than a double root's own error, which is the root of rounding


class Equilibria(Tabulated, list[Equilibrium]):
    """A list of `Equilibrium` that prints as a table. `equilibria` makes one.

    Attributes
    ----------
    problem : Problem
        The model.
    controls : dict of str to float
        The values at which the controls were held.

    Examples
    --------
    >>> import harvestocp as ho
    >>> found = ho.equilibria(ho.load("schaefer"), {"E": 0.355})
    >>> [own.stable for own in found]
    [False, True]
    """

    def __init__(
        self, found: Iterable[Equilibrium], problem: Problem, controls: Mapping[str, float], states: list[str]
    ) -> None:
        super().__init__(found)
        self.problem, self.controls, self._states = problem, controls, states

    def table(self) -> dict[str, list[Any]]:
        """A row for each equilibrium.

        Returns
        -------
        dict of str to list
            Columns, as `pandas.DataFrame` takes them.

        Examples
        --------
        >>> import harvestocp as ho
        >>> found = ho.equilibria(ho.load("schaefer"), {"E": 0.355})
        >>> found.table()["kind"]
        ['unstable node', 'stable node']
        """
        columns: dict[str, list[Any]] = {name: [own.state[name] for own in self] for name in self._states}
        columns[free_heading("kind", columns)] = [own.kind for own in self]
        columns[free_heading("stable", columns)] = [own.stable for own in self]
        return columns

    def plot(self) -> "Figure":
        """Draw the phase portrait.

        Returns
        -------
        matplotlib.figure.Figure
            One of pyplot's, so that `plt.show()` and notebooks show it.

        Examples
        --------
        >>> import harvestocp as ho
        >>> found = ho.equilibria(ho.load("schaefer"), {"E": 0.355})
        >>> found.plot().savefig("portrait.png")
        """
        return phase_portrait(self.problem, self.controls)

    def _page(self) -> Page:
        held = f" at {assignments(self.controls)}" * bool(self.controls)
        if not self:
            return Page(
                f"There is no non-negative equilibrium{held}.", *noise_left_out(self.problem), *provisos(self.problem)
            )
        rows = [(*own.state.values(), own.kind, _listed(own.eigenvalues)) for own in self]
        lines = any(own.kind == "non-isolated" for own in self)
        return Page(
            f"Equilibria{held}:",
            Table((*self._states, "type", "eigenvalues"), rows, keys=0),
            "A non-isolated equilibrium stands for a whole line or surface of them." if lines else None,
            *tally_note(self.problem, self._states),
            *noise_left_out(self.problem),
            *provisos(self.problem),
        )


def tally_note(problem: Problem, resting: Collection[str]) -> list[str]:
    return [f"{name} only keeps a tally, and is left out." for name in problem.states if name not in resting]


def _listed(eigenvalues: Array) -> str:
    words = [shown(complex(own)).replace("+", "±") if own.imag else shown(complex(own)) for own in eigenvalues]
    words = [word.replace("e±", "e+") for word, own in zip(words, eigenvalues) if own.imag >= 0]
    return ", ".join(words[:6]) + (", ..." if len(words) > 6 else "")


@exclusive
def equilibria(problem: Problem, controls: Mapping[str, float] | None = None) -> Equilibria:
    """Find every non-negative equilibrium, those with a stock or fleet gone included.

    The search is thorough, but it is not a proof.

    Parameters
    ----------
    problem : Problem
        The model and its objective.
    controls : dict of str to float, optional
        The constant value of each control. One that is left out takes its `default`.

    Returns
    -------
    Equilibria
        A list, in which those with the fewest stocks come first.

    Raises
    ------
    ModelError
        If an argument is wrong, a control has no value, or the model depends on the time.

    Examples
    --------
    >>> import harvestocp as ho
    >>> found = ho.equilibria(ho.load("schaefer"), {"E": 0.355})
    >>> [round(own.state["x"], 2) for own in found]
    [0.0, 40.25]
    """
    require_problem(problem)
    problem, controls = with_given_choices(problem, controls)
    field = VectorField(compile_model(problem), controls)
    rest = EquilibriumEquations(field, field.resting())
    (roots,) = rest.roots(np.zeros((1, 0)), starts=_STARTS)
    roots.sort(key=lambda root: (np.count_nonzero(root.values), *(root.values == 0), *root.values))
    return Equilibria((_classified(rest, root) for root in roots), problem, field.held, rest.states)


def phase_portrait(
    problem: Problem,
    controls: Mapping[str, float] | None = None,
    starts: Sequence[Start] | None = None,
    horizon: float | None = None,
    states: Sequence[str] | None = None,
) -> "Figure":
    """Draw paths from several starts, the equilibria by their stability, and the nullclines of two states.

    Parameters
    ----------
    problem : Problem
        The model and its objective.
    controls : dict of str to float, optional
        The constant value of each control. One that is left out takes its `default`.
    starts : list, optional
        Each a dict, or one value for each state. By default the model's own, and five around an
        equilibrium.
    horizon : float, optional
        For how long each path runs; by default until it nears an attractor.
    states : list of str, optional
        The two or three to draw; by default the first ones. A lone state is drawn against its own rate.

    Returns
    -------
    matplotlib.figure.Figure
        One of pyplot's, so that `plt.show()` and notebooks show it.

    Raises
    ------
    ModelError
        If an argument is wrong, a control has no value, or the model depends on the time.

    Examples
    --------
    >>> import harvestocp as ho
    >>> ho.phase_portrait(ho.load("prey_harvest"), starts=[(15, 12)]).savefig("portrait.png")
    """
    found = equilibria(problem, controls)
    return portrait_of(with_given_choices(problem, controls)[0], found.controls, found, starts, horizon, states)


def _classified(rest: EquilibriumEquations, root: Root) -> Equilibrium:
    eigenvalues = rest.eigenvalues(root.values, np.zeros(0))
    sizes = np.abs(eigenvalues)
    if root.degenerate and (len(sizes) == 1 or not root.isolated or _is_multiple(rest, root, sizes.min())):
        eigenvalues[sizes.argmin()] = 0.0
    eigenvalues = rest.checked(root.values, np.zeros(0), eigenvalues)
    real, turning = eigenvalues.real, bool((np.abs(eigenvalues.imag) > _TURNING * sizes).any())
    if not root.isolated:
        kind = "non-isolated"
    elif np.isnan(real).any():
        kind = "not differentiable"
    elif real.max() > 0 > real.min():
        kind = "saddle-focus" if turning else "saddle"
    elif (real == 0).any():
        kind = "centre" if (eigenvalues != 0).all() and real.max() == 0 else "degenerate"
    else:
        kind = f"{'stable' if real.max() < 0 else 'unstable'} {'focus' if turning else 'node'}"
    return Equilibrium(Named(zip(rest.states, root.values.tolist())), eigenvalues, bool(real.max() < 0), kind)


def _is_multiple(rest: EquilibriumEquations, root: Root, smallest: float) -> bool:
    """At a fold the small eigenvalue is only the root's own error. In a stiff model it is real, and stays put."""
    return bool(np.abs(rest.eigenvalues(root.values * (1 + _NUDGE), np.zeros(0))).min() > 3 * smallest)
