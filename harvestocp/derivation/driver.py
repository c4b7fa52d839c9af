"""`conditions`, and the `Conditions` that a user gets."""

import functools
import html
import itertools
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy import Expr

from harvestocp.derivation.abbreviation import abbreviated
from harvestocp.derivation.control_laws import ControlLaws
from harvestocp.derivation.deadline import Deadline
from harvestocp.derivation.latex import LatexStyle, document
from harvestocp.derivation.maximum_principle import MaximumPrinciple
from harvestocp.derivation.simplification import shortened
from harvestocp.derivation.statement import Derivation, Equation, Heading, Sentence, Statement
from harvestocp.derivation.symbolic_model import SymbolicModel
from harvestocp.derivation.translation import for_users
from harvestocp.errors import ModelError, brief
from harvestocp.model.equations import runs_on_horizon
from harvestocp.model.formulas.typesetting import as_text
from harvestocp.model.noise import noise_left_out
from harvestocp.model.numbers import finite_number
from harvestocp.model.printing import LINE_WIDTH, MathMLStyle, TextStyle, printable, wrapped
from harvestocp.model.problem import Problem, require_problem
from harvestocp.numerics.threads import exclusive
from harvestocp.output.layout.families import in_words
from harvestocp.results.curves import Named

SIMPLIFYING = 20.0  # seconds: several times what any problem of the catalog needs


@dataclass(frozen=True, eq=False, repr=False)
class Conditions:
    """Pontryagin's conditions in SymPy, as `conditions` derives them. Printed, they are a page for a paper.

    Symbols have the model's names, and no assumptions. The costate of x is `lambda_x`, in current value. A definition
    stays one symbol, so use `written_out` before you differentiate or evaluate.

    Attributes
    ----------
    problem : Problem
        Whose conditions they are.
    hamiltonian : sympy.Expr
        The payoff, plus each costate times its state's rate, and a term for each integral constraint.
    costates : dict of str to sympy.Expr
        For each state, the rate of its costate.
    transversality : dict of str to sympy.Expr
        For each state, its costate at the end. It is empty if the horizon is infinite.
    free_horizon : sympy.Expr or None
        What vanishes at the end, if the horizon is free and falls between its limits.
    switching : dict of str to sympy.Expr
        For each control, dH/du.
    singular : dict of str to sympy.Expr or None
        For each control, its value on a singular arc. None if it has no such arc or no one closed form.
    interior : dict of str to sympy.Expr or None
        For each control in which H is not linear, the one root of dH/du. Otherwise None.
    multipliers : dict of str to sympy.Expr
        Each multiplier's name, and the relation that it belongs to: mu of a path constraint, nu of a final one, and eta
        of an integral one.
    notes : tuple of str
        What else the reader must know.

    Examples
    --------
    >>> import harvestocp as ho
    >>> ho.conditions(ho.load("landing_tax")).singular["tau"]
    -c/x + p
    """

    problem: Problem
    hamiltonian: Expr
    costates: Mapping[str, Expr]
    transversality: Mapping[str, Expr]
    free_horizon: Expr | None
    switching: Mapping[str, Expr]
    singular: Mapping[str, Expr | None]
    interior: Mapping[str, Expr | None]
    multipliers: Mapping[str, Expr]
    notes: tuple[str, ...]
    _derivation: Derivation

    def written_out(self, expression: Expr) -> Expr:
        """An expression with each of the model's definitions replaced by its formula.

        Parameters
        ----------
        expression : sympy.Expr
            Any of the members, or one made from them.

        Returns
        -------
        sympy.Expr
            In the states, controls, costates, multipliers, parameters, series and `t`.

        Raises
        ------
        ModelError
            If it is not a SymPy expression.

        Examples
        --------
        >>> import harvestocp as ho
        >>> found = ho.conditions(ho.load("reef_fish"))
        >>> found.hamiltonian
        -E*cost + catch*price + lambda_x*(-catch + r*x*(1 - x/K))
        >>> found.written_out(found.hamiltonian)
        -E*cost + E**alpha*price*q*x + lambda_x*(-E**alpha*q*x + r*x*(1 - x/K))
        """
        if not isinstance(expression, sp.Basic):
            raise ModelError(f"written_out takes a SymPy expression, such as .hamiltonian, not {brief(expression)}.")
        values: dict[Expr, Expr] = {}
        for symbol, value in self._derivation.principle.model.definitions.items():
            values[symbol] = for_users(value).xreplace(values)
        return expression.xreplace(values)

    def latex(self) -> str:
        """The printed page as a whole LaTeX document, which needs only amsmath and geometry.

        Returns
        -------
        str
            The text of a .tex file.

        Examples
        --------
        >>> import harvestocp as ho
        >>> ho.conditions(ho.load("schaefer")).latex().splitlines()[0]
        '\\\\documentclass{article}'
        """
        style = LatexStyle(self._derivation.principle.model.names)
        return document(self.problem.title, Statement(self._derivation, style).blocks(), self.notes, style)

    def __repr__(self) -> str:
        lines = textwrap.wrap(printable(self.problem.title), LINE_WIDTH)
        for block in [*Statement(self._derivation, TextStyle()).blocks(), *[Heading("Notes")] * bool(self.notes)]:
            if isinstance(block, Sentence):
                lines += textwrap.wrap(block.words.format(*block.mathematics), LINE_WIDTH, break_on_hyphens=False)
            else:
                lines += wrapped(f"    {block}", 8) if isinstance(block, Equation) else ["", f"{block}:"]
        lines += [line for note in self.notes for line in textwrap.wrap(printable(note), LINE_WIDTH)]
        return "\n".join(lines).strip()

    def _repr_html_(self) -> str:
        parts = [f"<p><b>{html.escape(self.problem.title)}</b></p>"]
        for block in Statement(self._derivation, MathMLStyle()).blocks():
            if isinstance(block, Sentence):
                parts.append(
                    f"<p>{html.escape(block.words).format(*(f'<math>{own}</math>' for own in block.mathematics))}</p>"
                )
            else:
                parts.append(
                    f'<p><math displaystyle="true">{block}</math></p>'
                    if isinstance(block, Equation)
                    else f"<h4>{block}</h4>"
                )
        return f"<div>{''.join(parts)}{''.join(f'<p>{html.escape(note)}</p>' for note in self.notes)}</div>"

    def _as_json(self) -> dict[str, Any]:
        """Each formula as a model file would have it."""
        principle, laws, symbol, _, stopping, _ = self._derivation

        def text(expression: Expr | None) -> str | None:
            return None if expression is None else as_text(principle.model.write(expression))

        formulas = {key: getattr(principle, key) for key in ("costates", "transversality", "switching")}
        formulas |= {key: {name: getattr(law, key) for name, law in laws.items()} for key in ("singular", "interior")}
        return {
            "title": self.problem.title,
            "hamiltonian": as_text(principle.stated_hamiltonian()),
            "definitions": dict(self.problem.definitions),
            **{key: {name: text(own) for name, own in values.items()} for key, values in formulas.items()},
            "free_horizon": None if stopping is None else text(stopping.xreplace({symbol: principle.hamiltonian})),
            "multipliers": {
                own.symbol.name: f"{text(own.left)} {own.relation} {text(own.right)}" for own in principle.multipliers
            },
            "notes": self.notes,
            "latex": self.latex(),
        }


@exclusive
def conditions(problem: Problem, time_limit: float = SIMPLIFYING) -> Conditions:
    """Derive the Hamiltonian, costate equations, transversality conditions, switching functions and singular controls.

    Parameters
    ----------
    problem : Problem
        The formulas are in its own names.
    time_limit : float, default 20
        In seconds, for simplifying and for the singular controls. What is left by then stays unsimplified, or None, and
        a note says so.

    Returns
    -------
    Conditions
        As SymPy expressions, as text when printed, and as LaTeX.

    Raises
    ------
    ModelError
        If the time limit is not positive, or the derivatives are too long to write out.

    Examples
    --------
    >>> import harvestocp as ho
    >>> found = ho.conditions(ho.load("schaefer"))
    >>> found.singular["E"]
    r*(1 - x/K)/q
    """
    require_problem(problem)
    if time_limit != math.inf and not finite_number(time_limit, "time_limit") > 0:
        raise ModelError(f"time_limit must be a positive number of seconds, not {brief(time_limit)}.")
    try:
        return _derived(problem, Deadline(time_limit))
    except RecursionError:
        raise ModelError(
            "the formulas are nested too deeply to derive, through their definitions. Flatten them."
        ) from None


def _derived(problem: Problem, deadline: Deadline) -> Conditions:
    model = SymbolicModel(problem)
    first = deadline.part(0.5)
    principle = MaximumPrinciple(model, functools.cache(lambda own: shortened(own, first)))
    laws = ControlLaws(principle, deadline).all()
    hamiltonian, end = model.new_symbol("H", "H_c"), model.new_symbol("T", "t_f")
    free = model.equations.free_horizon and not runs_on_horizon(model.equations)
    stopping = principle.gain_from_going_on(hamiltonian) if free else None
    names = (model.new_symbol(f"Z_{count}") for count in itertools.count(1))
    printed = {
        name: [abbreviated([*arc.conditions, (model.controls[name], arc.control)], names.__next__) for arc in law.arcs]
        for name, law in laws.items()
    }

    def standard(formulas: Mapping[str, Expr | None]) -> Named:
        return Named({name: None if own is None else for_users(own) for name, own in formulas.items()})

    return Conditions(
        problem,
        for_users(principle.hamiltonian),
        standard(principle.costates),
        standard(principle.transversality),
        None if stopping is None else for_users(stopping.xreplace({hamiltonian: principle.hamiltonian})),
        standard(principle.switching),
        standard({name: law.singular for name, law in laws.items()}),
        standard({name: law.interior for name, law in laws.items()}),
        Named(
            (own.symbol.name, sp.Rel(for_users(own.left), for_users(own.right), own.relation, evaluate=False))
            for own in principle.multipliers
        ),
        tuple(_notes(principle, deadline)),
        Derivation(principle, laws, hamiltonian, end, stopping, printed),
    )


def _notes(principle: MaximumPrinciple, deadline: Deadline) -> list[str]:
    model, problem = principle.model, principle.model.problem
    notes = []
    if problem.choices:
        notes.append(
            f"The conditions for the best {in_words(problem.choices)} are not derived: here a choice is a parameter."
        )
    if runs_on_horizon(model.equations):
        notes.append("The condition for the best horizon is not derived, as formulas use its length before the end.")
    if model.jumps_with(principle.hamiltonian, frozenset(model.states.values())):
        notes.append("If a rate or the payoff jumps where a condition on a state turns, the costates jump there too.")
    if model.jumps_with(sp.Add(*principle.costates.values()), frozenset(model.states.values())):
        notes.append(
            "These formulas hold on either side of a kink in a state, and not for a policy that holds it there."
        )
    if deadline.missed:
        notes.append("Some of the algebra was given up, as it took more than its share of the time limit.")
    return [*notes, *noise_left_out(problem), *filter(None, [problem.caution])]
