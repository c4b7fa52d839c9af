"""A problem whose formulas turn or jump with its choices, as several smooth problems: one for each case.

A slope shows nothing of a fixed cost such as 5*(boats > 0), and has no zero at the kink of a tiered one.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from harvestocp.errors import error_at
from harvestocp.model.equations import HORIZON
from harvestocp.model.formulas.parser import ARITY, Formula, Step, parse
from harvestocp.model.formulas.typesetting import as_text
from harvestocp.model.problem import Problem, equations_of, numbers_of, range_of
from harvestocp.numerics.arrays import Array

_MOST_CASES = 40  # each is a solve
_SAMPLES, _MOST_FOR_CORNERS = 20_000, 10  # points at which cases are looked for; choices whose limits are all combined
_GAP = 1e-9  # of a margin's range: how far a case keeps from a jump, so that rounding cannot carry it over
_AT_THE_EDGE = 100  # times that
_FAR = 100.0  # times its default: as far as a choice with no limit is looked at
_JUMPS = {">": "{0} - {1}", "<=": "{0} - {1}", "<": "{1} - {0}", ">=": "{1} - {0}", "sign": "{0}"}
_MARGINS = _JUMPS | {"max": "{0} - {1}", "min": "{1} - {0}", "abs": "{0}", "floor": "{0}", "mod": "{0}/{1}"}
_TEXTS = ("description", "unit")

Outcomes = tuple[int, ...]


class _Switch(NamedTuple):
    op: str
    margin: int  # on the tape


class Cases:
    """A case has an outcome for each switch: the side of zero that its margin is on, or the whole number below that."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.equations, self.switches = problem, equations_of(problem), list[_Switch]()
        self._samples: dict[Outcomes, Array] = {}
        if problem.choices:
            self._rewritten(None)
        if self.switches:
            points = self._points()
            margins = self._margins(points)
            points, margins = (own[np.isfinite(margins).all(axis=1)] for own in (points, margins))
            self.gaps, outcomes = (
                _GAP * np.maximum(np.ptp(margins, axis=0), np.abs(margins).min(axis=0)),
                self._outcomes(margins),
            )
            kinds, which = np.unique(outcomes, axis=0, return_inverse=True)
            if len(kinds) > _MOST_CASES:
                raise error_at(
                    ("choices",),
                    f"the formulas turn or jump with them in {len(kinds):,} cases, and the limit is {_MOST_CASES}. "
                    "Narrow their ranges, or write the formulas smoothly.",
                )
            self._samples = {tuple(own): points[which.ravel() == k] for k, own in enumerate(kinds.tolist())}

    def __iter__(self) -> Iterator[Outcomes]:
        return iter(self._samples)

    def at(self, choices: Mapping[str, float]) -> list[Outcomes]:
        """The case of these choices, and then those that they are at the edge of."""
        (margins,) = self._margins(np.array([[choices[name] for name in self.problem.choices]]))
        (own,), low, high = (self._outcomes(margins[None] + side * _AT_THE_EDGE * self.gaps) for side in (0, -1, 1))
        near = [case for case in self._samples if ((low <= case) & (case <= high)).all()]
        return list(dict.fromkeys([tuple(own.tolist()), *near]))

    def smooth(self, case: Outcomes) -> Problem:
        """With each switch put in as it comes out, and constraints on the choices that keep it so."""
        fields, margins = self._rewritten(case)
        choices, limits = dict(self.problem.choices), list[str]()
        points = self._samples.get(case, np.zeros((0, len(choices))))
        if len(points):
            middle = points[np.abs(points - np.median(points, axis=0)).sum(axis=1).argmin()].tolist()
            choices = {
                name: dataclasses.replace(own, default=value) for (name, own), value in zip(choices.items(), middle)
            }
        for (op, _), text, outcome, gap, seen in zip(
            self.switches, margins, case, self.gaps.tolist(), self._margins(points).T
        ):
            whole = op in ("floor", "mod")
            low, high = (
                (outcome, outcome + 1)
                if whole
                else (0 if outcome >= (op != "sign") else None, 0 if outcome <= 0 else None)
            )
            # A case that is a single point, as boats = 0, has no room for a gap.
            jumps = whole or op in _JUMPS
            limits += [] if low is None else [f"{text} >= {low + gap * bool(jumps and (seen > low + gap).any())!r}"]
            limits += [] if high is None else [f"{text} <= {high - gap * bool(jumps and (seen < high - gap).any())!r}"]
        constraints = fields["constraints"] | {"final": [*fields["constraints"].get("final", ()), *limits]}
        return self.problem.replace(**fields | {"choices": choices, "constraints": constraints})

    def _points(self) -> Array:
        values, random = numbers_of(self.problem).values, np.random.default_rng(0)
        ranges = np.array([range_of(self.problem, name) for name in self.problem.choices])
        usual = np.array([values[name] for name in self.problem.choices])
        reach = _FAR * (np.abs(usual) + (usual == 0))
        ranges = np.where(np.isfinite(ranges), ranges, np.column_stack([usual - reach, usual + reach]))
        # Some lie on each limit, and many near the lower one, where a wide range has its detail.
        shares = np.clip(random.uniform(-0.1, 1.1, (_SAMPLES, len(usual))), 0, 1) ** random.choice(
            [1, 4], (_SAMPLES, 1)
        )
        corners = list(itertools.product(*ranges)) if len(usual) <= _MOST_FOR_CORNERS else []
        inside = np.clip(ranges[:, 0] * (1 - shares) + ranges[:, 1] * shares, *ranges.T)
        return np.vstack([inside, usual, *corners])

    def _margins(self, points: Array) -> Array:
        values = dict(zip(self.equations.parameters, numbers_of(self.problem).parameters)) | dict(
            zip(self.problem.choices, points.T)
        )
        found = self.equations.tape.evaluate(values, [own.margin for own in self.switches])
        return np.column_stack([found[own.margin] for own in self.switches])

    def _outcomes(self, margins: Array) -> Array:
        ways = {"floor": np.floor, "mod": np.floor, "sign": np.sign}
        columns = [ways.get(op, lambda own: own > 0)(own) for (op, _), own in zip(self.switches, margins.T)]
        return np.clip(np.column_stack(columns), -1e9, 1e9).astype(int)

    def _rewritten(self, case: Outcomes | None) -> tuple[dict[str, Any], list[str]]:
        """The fields that hold formulas, and the text of each margin. With no case, the switches are only collected."""
        tape, problem, texts = self.equations.tape, self.problem, dict[int, str]()
        scope, moving = (
            self.equations.scope,
            self.equations.varying | ({HORIZON} if self.equations.names_horizon else set()),
        )

        def put_in(step: Step, old: list[Formula], new: list[Formula]) -> Formula | None:
            names = frozenset().union(
                *(tape.names[scope[str(own.value)]] for part in old for own in part if own.op == "name")
            )
            if names & moving or not names & set(problem.choices):
                return None
            before, sides = ([f"({as_text(own)})" for own in each] for each in (old, new))
            switch = _Switch(step.op, tape.push(parse(_MARGINS[step.op].format(*before)), scope.__getitem__)[0])
            self.switches += [switch] * (switch not in self.switches)
            if case is None:
                return None
            texts[index := self.switches.index(switch)] = _MARGINS[step.op].format(*sides)
            outcome, (a, b) = case[index], (sides[0], sides[-1])
            results = dict.fromkeys(("min", "max"), a if outcome else b) | {
                "abs": a if outcome else f"-{a}",
                "mod": f"{a} - {b}*({outcome})",
            }
            return parse(results.get(step.op, f"({1 - outcome if step.op in ('<=', '>=') else outcome})"))

        def formula(value: Any, spared: int = 0) -> Any:
            if not isinstance(value, str) or value == "free":
                return tuple(map(formula, value)) if isinstance(value, tuple) else value
            stack, steps = list[tuple[Formula, Formula]](), parse(value)
            for place, step in enumerate(steps):
                operands = [stack.pop() for _ in range(ARITY[step.op])][::-1]
                old, new = ([own[side] for own in operands] for side in (0, 1))
                put = put_in(step, old, new) if step.op in _MARGINS and place < len(steps) - spared else None
                stack.append(((*itertools.chain(*old), step), put or (*itertools.chain(*new), step)))
            return value if stack[0][0] == stack[0][1] else as_text(stack[0][1])

        fields = {
            key: formula(getattr(problem, key))
            for key in (self.equations.payoff_key[1], "terminal", "discount", "horizon")
        }
        fields["definitions"] = {name: formula(own) for name, own in problem.definitions.items()}
        fields["constraints"] = {kind: [formula(text, 1) for text in own] for kind, own in problem.constraints.items()}
        for table in ("states", "controls"):
            fields[table] = {
                name: dataclasses.replace(
                    item, **{key: formula(own) for key, own in vars(item).items() if key not in (*_TEXTS, "default")}
                )
                for name, item in getattr(problem, table).items()
            }
        return fields, [texts[index] for index in sorted(texts)]
