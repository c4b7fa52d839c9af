"""The certificate's verdict, as plain data."""

import math
import textwrap
from dataclasses import dataclass

from harvestocp.model.printing import LINE_WIDTH


@dataclass(frozen=True)
class Check:
    """One condition of a certificate.

    Attributes
    ----------
    name : str
        Such as "dynamics" or "transversality".
    value : float
        Its largest violation, over the size of its terms.
    tolerance : float
        The most that is allowed.
    passed : bool
        Whether the value is within the tolerance.

    Examples
    --------
    >>> import harvestocp as ho
    >>> check = ho.solve_ocp(ho.load("schaefer")).certificate.checks[0]
    >>> check.name, check.tolerance, check.passed
    ('dynamics', 1e-07, True)
    """

    name: str
    value: float
    tolerance: float
    passed: bool

    @classmethod
    def of(cls, name: str, value: float, tolerance: float) -> "Check":
        """The check with its verdict worked out.

        Parameters
        ----------
        name : str
            The condition.
        value, tolerance : float
            A value that is NaN counts as infinite.

        Returns
        -------
        Check
            It has passed if the value is at most the tolerance.

        Examples
        --------
        >>> import harvestocp as ho
        >>> ho.Check.of("dynamics", 1e-3, 1e-7).passed
        False
        """
        value = math.inf if math.isnan(value) else float(value) + 0.0
        return cls(name, value, tolerance, value <= tolerance)


@dataclass(frozen=True)
class Certificate:
    """Whether a policy is a local optimum: feasible, with Pontryagin's conditions met, and no gain from a small change.

    That does not rule out a better one elsewhere.

    Attributes
    ----------
    checks : tuple of Check
        Each condition that applies to the problem.
    verified : bool
        Whether all of them pass.
    reason : str
        Why not; empty if they do.

    Examples
    --------
    >>> import harvestocp as ho
    >>> certificate = ho.solve_ocp(ho.load("schaefer"), ho.Collocation(exact=False)).certificate
    >>> certificate.verified, certificate.reason
    (False, 'the exact solve was turned off')
    """

    checks: tuple[Check, ...]
    _inexact: str = ""

    @property
    def verified(self) -> bool:
        """Whether every check passes."""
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
        verdict = "verified" if self.verified else f"not verified: {self.reason}"
        return "\n".join([textwrap.fill(verdict, LINE_WIDTH, break_on_hyphens=False), *rows])
