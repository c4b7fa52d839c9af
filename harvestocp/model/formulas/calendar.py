"""Formulas in a time that begins at a start such as 2025, written in the time since then.

Solvers count from zero. To add the start back in each formula would round every date, so that t > 2030 or mod(t, 1)
would turn a little early or late. So the constant parts are gathered first, and mostly cancel.
"""

from harvestocp.model.formulas.tape import Tape


class CalendarTape(Tape):
    """The name "t" stands for the time since the start. `varying` has it, and the other names that move."""

    def __init__(self, varying: frozenset[str]) -> None:
        super().__init__()
        self._varying = varying
        self._sums: dict[int, tuple[int, int]] = {}  # of a part that moves with time alone, and a constant

    def shifted(self, moving: int, offset: int) -> int:
        if self.nodes[offset].value == 0:
            return moving
        self._sums[node := super().apply("+", moving, offset)] = moving, offset
        return node

    def apply(self, op: str, *args: int) -> int:
        plain, varying = super().apply, [self.names[arg] & self._varying for arg in args]
        if not any(arg in self._sums for arg in args) or any(names - {"t"} for names in varying):
            return plain(op, *args)
        zero = self.number(0)
        parts = [self._sums.get(arg, (arg, zero) if names else (zero, arg)) for arg, names in zip(args, varying)]
        moving, offsets = zip(*parts)
        if op in ("+", "-", "neg"):
            return self.shifted(plain(op, *moving), plain(op, *offsets))
        if op in ("*", "/") and not varying[1]:
            return self.shifted(plain(op, moving[0], args[1]), plain(op, offsets[0], args[1]))
        if op == "*" and not varying[0]:
            return self.shifted(plain(op, args[0], moving[1]), plain(op, args[0], offsets[1]))
        if op == "floor":
            whole = plain("floor", offsets[0])
            return self.shifted(plain("floor", self.shifted(moving[0], plain("-", offsets[0], whole))), whole)
        return plain(op, *args)
