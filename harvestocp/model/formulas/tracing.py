"""Python functions as formulas.

A function is called once on symbols and what it computed is written down as text. From there on it is a formula like
any other, so a problem made of lambdas prints, pickles and saves.
"""

import inspect
import math
from collections.abc import Callable, Collection
from typing import Any

import casadi as ca

from harvestocp.errors import ModelError, suggest
from harvestocp.model import limits
from harvestocp.model.formulas.parser import canonical, parse
from harvestocp.model.formulas.typesetting import as_text
from harvestocp.numerics.forks import fork_allowed
from harvestocp.numerics.threads import exclusive

_SAME_NAME = "exp log sqrt sin cos tan tanh asin acos atan sinh cosh erf sign floor"
_TEMPLATES = {name.upper(): name + "({0})" for name in _SAME_NAME.split()} | {
    "ADD": "{0}+{1}",
    "SUB": "{0}-{1}",
    "MUL": "{0}*{1}",
    "DIV": "{0}/{1}",
    "POW": "{0}^{1}",
    "CONSTPOW": "{0}^{1}",
    "NEG": "-{0}",
    "SQ": "{0}^2",
    "TWICE": "2*{0}",
    "INV": "1/{0}",
    "FABS": "abs({0})",
    "FMIN": "min({0},{1})",
    "FMAX": "max({0},{1})",
    "FMOD": "sign({0})*mod(abs({0}),abs({1}))",
    "CEIL": "-floor(-{0})",
    "LOG1P": "log(1+{0})",
    "EXPM1": "exp({0})-1",
    "HYPOT": "sqrt({0}^2+{1}^2)",
    "ASINH": "log({0}+sqrt({0}^2+1))",
    "ACOSH": "log({0}+sqrt({0}^2-1))",
    "ATANH": "log((1+{0})/(1-{0}))/2",
    "EQ": "{0}=={1}",
    "LT": "{0}<{1}",
    "LE": "{0}<={1}",
    "NOT": "1-{0}",
    "AND": "{0}*{1}",
    "OR": "{0}+{1}-{0}*{1}",
    "IF_ELSE_ZERO": "where({0},{1},0)",
}
_TEMPLATE_OF_CODE = {getattr(ca, f"OP_{name}"): template for name, template in _TEMPLATES.items()}
_WITHOUT_NOTICE = -1  # CasADi's default mode for NumPy functions on its symbols, less its FutureWarning
_ADVICE = "Use NumPy's or CasADi's functions (np.exp, np.minimum, ca.if_else), not math.*, min, max or if."


@exclusive
def trace(function: Callable[..., Any], known: Collection[str]) -> str:
    """The formula that `function` computes from the names of its arguments."""
    try:
        arguments = inspect.signature(function).parameters
    except (TypeError, ValueError):
        raise ModelError("cannot read this function's argument names. Wrap it in a lambda.") from None
    positional, named = [], {}
    for name, argument in arguments.items():
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            raise ModelError("a function must name each argument it needs; *args and **kwargs say nothing.")
        meant = canonical(name) if canonical(name) in known else name.removesuffix("_")  # lambda_ for lambda
        if meant not in known:
            if argument.default is argument.empty:
                raise ModelError(f"the function takes an unknown name '{name}'. {suggest(name, known)}")
        elif argument.kind is argument.POSITIONAL_ONLY:
            positional.append(ca.SX.sym(meant))
        else:
            named[name] = ca.SX.sym(meant)
    mode = ca.GlobalOptions.getNumpyMode()
    ca.GlobalOptions.setNumpyMode(mode or _WITHOUT_NOTICE)
    try:
        with fork_allowed():  # the user's code may wait for anything
            value = function(*positional, **named)
        result = ca.SX(value)
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0][-150:]}"
        raise ModelError(f"the function failed on symbols ({reason}). {_ADVICE}") from error
    finally:
        ca.GlobalOptions.setNumpyMode(mode)
    if result.shape != (1, 1):
        raise ModelError(f"the function must return one value, but returned {result.numel()}.")
    return as_text(parse(_write(ca.densify(result), 0)))


def _write(node: Any, depth: int) -> str:
    if node.is_symbolic():
        return str(node.name())
    if node.is_constant():
        if not math.isfinite(float(node)):
            raise ModelError(f"the function gave {float(node)} on symbols. {_ADVICE}")
        return f"({float(node)!r})"
    if node.op() not in _TEMPLATE_OF_CODE:
        raise ModelError(f"the function uses an operation that formulas lack, in {str(node)[:60]}.")
    too_large = ModelError("the function is over the size limit of one formula. Move parts of it into definitions.")
    # A long sum is a deep chain to CasADi; walking along it keeps the text flat.
    terms = []
    while node.op() in (ca.OP_ADD, ca.OP_SUB):
        terms.append(("+" if node.op() == ca.OP_ADD else "-", node.dep(1)))
        node = node.dep(0)
    if depth > limits.FORMULA_DEPTH:
        raise too_large
    if terms:
        text = _write(node, depth + 1) + "".join(sign + _write(term, depth + 1) for sign, term in reversed(terms))
    else:
        text = _TEMPLATE_OF_CODE[node.op()].format(*(_write(node.dep(i), depth + 1) for i in range(node.n_dep())))
    if len(text) > limits.FORMULA_CHARACTERS:
        raise too_large
    return f"({text})"
