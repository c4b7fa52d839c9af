"""Formulas written out again, as plain text or as MathML."""

import html
import re
import unicodedata

from harvestocp.model.formulas.parser import ARITY, COMPARISONS, Formula

_COMPARISON, _SUM, _PRODUCT, _NEGATION, _POWER, _ATOM = range(6)
_BINDING = dict.fromkeys(COMPARISONS, _COMPARISON) | {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}
_SIGNS = {"-": "−", "*": "·", "<=": "≤", ">=": "≥", "==": "=", "<": "&lt;", ">": "&gt;", "+": "+"}
_Piece = tuple[str, int]  # markup, and how tightly it binds


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def as_text(formula: Formula) -> str:
    def inside(piece: _Piece, binding: int) -> str:
        return piece[0] if piece[1] >= binding else f"({piece[0]})"

    stack: list[_Piece] = []
    for op, value in formula:
        args = [stack.pop() for _ in range(ARITY[op])][::-1]
        if not args:
            stack.append((_number(value) if isinstance(value, float) else str(value), _ATOM))
        elif op == "neg":
            stack.append(("-" + inside(args[0], _POWER), _NEGATION))
        elif op == "^":
            stack.append((f"{inside(args[0], _ATOM)}^{inside(args[1], _ATOM)}", _POWER))
        elif op in _BINDING:
            binding = _BINDING[op]
            sign = op if binding == _PRODUCT else f" {op} "
            stack.append((inside(args[0], max(binding, _SUM)) + sign + inside(args[1], binding + 1), binding))
        else:
            stack.append((f"{op}({', '.join(text for text, _ in args)})", _ATOM))
    return stack[0][0]


def name_as_mathml(name: str) -> str:
    """`tau1` as a Greek letter with a subscript, as a paper would print it."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))?", name)
    stem, index = (match[1], match[2] or match[3]) if match else (name, None)
    letter = stem.upper().replace("LAMBDA", "LAMDA")  # Unicode's spelling
    try:
        symbol = unicodedata.lookup(f"GREEK {'SMALL' if stem.islower() else 'CAPITAL'} LETTER {letter}")
    except (KeyError, UnicodeError):
        symbol = stem
    markup = f"<mi>{html.escape(symbol)}</mi>"
    return f"<msub>{markup}<mtext>{html.escape(index)}</mtext></msub>" if index else markup


def as_mathml(formula: Formula) -> str:
    def inside(piece: _Piece, binding: int) -> str:
        return f"<mrow>{piece[0]}</mrow>" if piece[1] >= binding else f"<mrow><mo>(</mo>{piece[0]}<mo>)</mo></mrow>"

    stack: list[_Piece] = []
    for op, value in formula:
        args = [stack.pop() for _ in range(ARITY[op])][::-1]
        if not args:
            stack.append(
                (f"<mn>{_number(value)}</mn>" if isinstance(value, float) else name_as_mathml(str(value)), _ATOM)
            )
        elif op == "neg":
            stack.append(("<mo>−</mo>" + inside(args[0], _PRODUCT), _SUM))
        elif op == "^":
            stack.append((f"<msup>{inside(args[0], _ATOM)}{inside(args[1], _SUM)}</msup>", _POWER))
        elif op == "/":
            stack.append((f"<mfrac>{inside(args[0], _SUM)}{inside(args[1], _SUM)}</mfrac>", _POWER))
        elif op in _BINDING:
            binding = _BINDING[op]
            left = args[0][0] if args[0][1] >= max(binding, _SUM) else inside(args[0], _ATOM)
            stack.append((f"{left}<mo>{_SIGNS[op]}</mo>{inside(args[1], binding + 1)}", binding))
        else:
            listed = "<mo>,</mo>".join(markup for markup, _ in args)
            stack.append((f"<mi>{op}</mi>{inside((listed, _SUM), _ATOM)}", _ATOM))
    return f"<mrow>{stack[0][0]}</mrow>"
