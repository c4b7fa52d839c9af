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
from harvestocp.model.formulas.last_moment import JUMPS
from harvestocp.model.formulas.parser import ARITY, Formula, Step, canonical, names_in, parse
from harvestocp.model.formulas.typesetting import as_text
from harvestocp.model.problem import Problem, equations_of, numbers_of, range_of
from harvestocp.model.specification import Choice
from harvestocp.numerics.arrays import TINY, Array

MOST_CASES = 40  # each is a solve
_SAMPLES, _MOST_FOR_CORNERS = 20_000, 10  # points at which cases are looked for; choices whose limits are all combined
_GAP = 1e-9  # of a margin's range: how far a case keeps from a jump, so that rounding cannot carry it over
_AT_THE_EDGE = 100  # times that
_FAR = 100.0  # times its default: as far as a choice with no limit is looked at
_JUMPS = {">": "{0} - {1}", "<=": "{0} - {1}", "<": "{1} - {0}", ">=": "{1} - {0}", "sign": "{0}"}
_JUMPS |= {"where": "{0}"}
_MARGINS = _JUMPS | {"max": "{0} - {1}", "min": "{1} - {0}", "abs": "{0}", "floor": "{0}", "mod": "{0}/{1}"}
_SIGNED = ("sign", "where")  # which have a third outcome, at zero
_MOMENTS, _LASTING = 200, 0.02  # at which a jump that moves with time is looked at; and the share of them that counts
_TEXTS = ("description", "unit")

Outcomes = tuple[int, ...]


class _Switch(NamedTuple):
    op: str
    margin: int  # on the tape
    text: str = ""  # of a margin that is in no formula


class Cases:
    """A case has an outcome for each switch: the side of zero that its margin is on, or the whole number below that."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.equations, self.switches = problem, equations_of(problem), list[_Switch]()
        self._samples: dict[Outcomes, Array] = {}
        if problem.choices:
            self._rewritten(None)
            self.switches += self._at_limits()
        if self.switches:
            points = self._points()
            margins = self._margins(points)
            kept = np.isfinite(margins).all(axis=1) & self._leave_room(points)
            points, margins = points[kept], margins[kept]
            self.gaps, outcomes = (
                _GAP * np.maximum(np.ptp(margins, axis=0), np.abs(margins).min(axis=0)),
                self._outcomes(margins),
            )
            kinds, which = np.unique(outcomes, axis=0, return_inverse=True)
            if len(kinds) > MOST_CASES:
                raise error_at(
                    ("choices",),
                    f"the formulas turn or jump with them in {len(kinds):,} cases, and the limit is {MOST_CASES}. "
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
        (fields, margins), limits = self._rewritten(case), list[str]()
        points = self._samples.get(case, np.zeros((0, len(self.problem.choices))))
        choices, points = self._choices(case, points.copy())
        for switch, text, outcome, gap, seen in zip(
            self.switches, margins, case, self.gaps.tolist(), self._margins(points).T
        ):
            whole = switch.op in ("floor", "mod")
            low = outcome if whole else 0 if outcome >= (switch.op not in _SIGNED) else None
            high = outcome + 1 if whole else 0 if outcome <= 0 else None
            # A case that is a single point, as boats = 0, has no room for a gap.
            jumps = whole or switch.op in _JUMPS
            if low is not None and self._can_move(text, fields):
                limits.append(f"{text} >= {low + gap * bool(jumps and (seen > low + gap).any())!r}")
            if high is not None and self._can_move(text, fields):
                limits.append(f"{text} <= {high - gap * bool(jumps and (seen < high - gap).any())!r}")
        # A constraint that the case has settled still names a choice, so that it is checked and not refused.
        idle = f"0*{next(iter(self.problem.choices))} + "
        constraints = {
            kind: [own if self._can_move(own, fields) else idle + own for own in texts]
            for kind, texts in fields["constraints"].items()
        }
        constraints["final"] = [*constraints.get("final", ()), *limits]
        return self.problem.replace(**fields | {"choices": choices, "constraints": constraints})

    def _can_move(self, text: str, fields: Mapping[str, Any]) -> bool:
        definitions = {canonical(name): own for name, own in fields["definitions"].items()}
        waiting, seen = set(names_in(parse(text))), set[str]()
        while waiting:
            seen.add(name := waiting.pop())
            if isinstance(own := definitions.get(name), str):
                waiting |= set(names_in(parse(own))) - seen
        names = (self.equations.tape.names[self.equations.scope[own]] for own in seen - definitions.keys())
        return any(own & (self.equations.varying | {*self.problem.choices, HORIZON}) for own in names)

    def _choices(self, case: Outcomes, points: Array) -> tuple[dict[str, Choice], Array]:
        """Each starts within the case, and is held if that leaves it one value or only its whole part counts."""
        choices, tape = dict(self.problem.choices), self.equations.tape
        if not len(points):
            return choices, points
        middle = points[np.abs(points - np.median(points, axis=0)).sum(axis=1).argmin()]
        needed = [tape.nodes[own] for own in tape.needed_by(*self.equations.stated, *self.equations.slots.values())]
        for index, (name, own) in enumerate(self.problem.choices.items()):
            node, value, (low, high) = tape.name(name), float(middle[index]), range_of(self.problem, name)
            beside = middle.copy()
            beside[index] += max(abs(value) * _GAP**1.5, TINY) * (1 if value == low else -1)
            alone = value in (low, high) and tuple(self._outcomes(self._margins(beside[None]))[0]) != case
            direct = node in (*self.equations.slots.values(), self.equations.shortest, *self.equations.stated)
            if whole := not direct and all(user.op == "floor" for user in needed if node in user.args):
                value = max(float(np.floor(value)), low)
            if whole or (alone and not np.ptp(points[:, index])):
                own, points[:, index] = dataclasses.replace(own, min=value, max=value), value
            choices[name] = dataclasses.replace(own, default=value)
        return choices, points

    def _at_limits(self) -> list[_Switch]:
        """A jump that moves with time or a state, as price*boats > 0, may be at a choice's limit for a long while."""
        equations, numbers, found = self.equations, numbers_of(self.problem), []
        tape, values = equations.tape, dict(zip(equations.parameters, numbers.parameters))
        values |= dict(zip(equations.states, numbers.initial)) | dict.fromkeys(equations.controls, 1.0)
        values["t"] = np.linspace(0, numbers.longest if numbers.longest < np.inf else _FAR, _MOMENTS)
        jumps = [
            own
            for own in tape.needed_by(*equations.stated)
            if tape.nodes[own].op in JUMPS and tape.names[own] & equations.varying
        ]
        for name in self.problem.choices:
            own, (low, high) = [node for node in jumps if name in tape.names[node]], range_of(self.problem, name)
            for limit, side in ((low, 1), (high, -1)) if own and low < high else ():
                inward = side * _GAP * (high - low if high - low < np.inf else 1 + abs(limit))
                on, near = (tape.evaluate(values | {name: limit + step}, own) for step in (0.0, inward))
                if np.isfinite(limit) and any(np.mean(np.abs(on[node] - near[node]) > 0) > _LASTING for node in own):
                    text = f"{side}*({name} - ({limit!r}))"
                    found.append(_Switch(">", tape.push(parse(text), equations.scope.__getitem__)[0], text))
        return found

    def _leave_room(self, points: Array) -> Array:
        """Whether each control's limits are in order."""
        slots, kept = self.equations.slots, np.ones(len(points), dtype=bool)
        for name in self.problem.controls:
            if all(("controls", name, side) in slots for side in ("min", "max")):
                low, high = self._values(points, [slots["controls", name, side] for side in ("min", "max")]).T
                kept &= ~(low > high)
        return kept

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
        return self._values(points, [own.margin for own in self.switches])

    def _values(self, points: Array, nodes: list[int]) -> Array:
        values = dict(zip(self.equations.parameters, numbers_of(self.problem).parameters))
        found = self.equations.tape.evaluate(values | dict(zip(self.problem.choices, points.T)), nodes)
        return np.column_stack([found[own] + np.zeros(len(points)) for own in nodes])

    def _outcomes(self, margins: Array) -> Array:
        ways = {"floor": np.floor, "mod": np.floor, "sign": np.sign, "where": np.sign}
        columns = [ways.get(switch.op, lambda own: own > 0)(own) for switch, own in zip(self.switches, margins.T)]
        return np.clip(np.column_stack(columns), -1e9, 1e9).astype(int)

    def _rewritten(self, case: Outcomes | None) -> tuple[dict[str, Any], list[str]]:
        """The fields that hold formulas, and the text of each margin. With no case, the switches are only collected."""
        tape, problem, texts = self.equations.tape, self.problem, dict(enumerate(own.text for own in self.switches))
        scope, moving = (
            self.equations.scope,
            self.equations.varying | ({HORIZON} if self.equations.names_horizon else set()),
        )

        def put_in(step: Step, old: list[Formula], new: list[Formula]) -> Formula | None:
            names = frozenset().union(
                *(
                    tape.names[scope[str(own.value)]]
                    for part in old[: 1 if step.op == "where" else None]
                    for own in part
                    if own.op == "name"
                )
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
                "where": sides[-2:][not outcome] if step.op == "where" else "",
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
        for name, own in fields["controls"].items():  # a default was only a hint while the limits were chosen
            if (own.min, own.max) != (problem.controls[name].min, problem.controls[name].max):
                fields["controls"][name] = dataclasses.replace(own, default=None)
        return fields, [texts[index] for index in sorted(texts)]
