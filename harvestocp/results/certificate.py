"""The certificate's verdict, as plain data."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """One condition: its largest violation, as a pure number, against the most that is allowed."""

    name: str
    value: float
    tolerance: float
    passed: bool

    @classmethod
    def of(cls, name: str, value: float, tolerance: float) -> "Check":
        value = math.inf if math.isnan(value) else float(value) + 0.0
        return cls(name, value, tolerance, value <= tolerance)


@dataclass(frozen=True)
class Certificate:
    """Whether Pontryagin's conditions hold. They are those of a local optimum, and do not rule out a better one."""

    checks: tuple[Check, ...]
    _inexact: str = ""

    @property
    def verified(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def reason(self) -> str:
        """Why the solution is not verified; empty if it is."""
        failed = [f"{check.name} ({check.value:.1e})" for check in self.checks if not check.passed]
        return self._inexact or ("these checks fail: " + ", ".join(failed) if failed else "")

    def __str__(self) -> str:
        width = max(len(check.name) for check in self.checks)
        rows = [
            f"  {check.name:<{width}}  {check.value:8.1e}  (at most {check.tolerance:.0e})  "
            f"{'ok' if check.passed else 'FAILS'}"
            for check in self.checks
        ]
        return "\n".join(["verified" if self.verified else f"not verified: {self.reason}", *rows])
