"""The conditions as a LaTeX document that needs only amsmath and geometry."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from harvestocp.derivation.statement import Block, Equation, Heading
from harvestocp.model.formulas.parser import ARITY, COMPARISONS, Formula
from harvestocp.model.printing import TextStyle

_UNBROKEN = 45  # about the characters in the widest fraction or bracket that is set in one piece
_COMPARISON, _SUM, _QUOTIENT, _NEGATION, _PRODUCT, _POWER, _ATOM = range(7)
_BINDING = dict.fromkeys(COMPARISONS, _COMPARISON) | {"+": _SUM, "-": _SUM}
_SIGNS = {"≤": r"\le", "≥": r"\ge", "→": r"\to", "<=": r"\le", ">=": r"\ge", "==": "="}
_LETTERS = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi
psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""
_GREEK = {name: f"\\{name}" for name in _LETTERS.split()}
_GREEK |= {
    unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.upper().replace('MBD', 'MD')}"
    ): own
    for name, own in _GREEK.items()
}
_ESCAPES = {own: f"\\{own}" for own in "#$%&_{}"} | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}
_ESCAPES |= {own: f"${own}$" for own in "<>|"} | {own: f"${symbol}$" for own, symbol in _GREEK.items() if len(own) == 1}
_ESCAPES |= {"–": "--", "—": "---", "’": "'", "‘": "`", "“": "``", "”": "''", "-": "-{}"}
_ESCAPES |= {own: f"\\{name}{{}}" for own, name in zip("ÆæØøŒœßŁł", ("AE", "ae", "O", "o", "OE", "oe", "ss", "L", "l"))}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030c\u0327", ("`", "'", "^", "~", '"', "v", "c")))
_Piece = tuple[str, int, float]  # markup, how tightly it binds, and its width


def escaped(text: str) -> str:
    """What the standard fonts lack becomes a question mark."""
    out: list[str] = []
    for character in unicodedata.normalize("NFKD", " ".join(text.split())):
        if character in _ACCENTS and out and out[-1].isalpha():
            out[-1] = f"\\{_ACCENTS[character]}{{{out[-1]}}}"
        elif not unicodedata.combining(character):
            out.append(_ESCAPES.get(character, character if character.isascii() and character.isprintable() else "?"))
    return "".join(out).replace("-{} ", "- ")


def _word(word: str) -> str | None:
    if word in _GREEK:
        return _GREEK[word]
    plain = "".join(own for own in unicodedata.normalize("NFKD", word) if not unicodedata.combining(own))
    if not all(own.isascii() or own in _GREEK for own in plain):
        return None
    letters = "".join(f"{_GREEK[own]} " if own in _GREEK else own for own in plain).replace("_", r"\_")
    return letters if len(plain) == 1 or plain.isdigit() else rf"\mathit{{{letters}}}"


def _as_printed(name: str) -> str | None:
    """`lambda_tau1` with a subscript that has one of its own."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))", name)
    if not match:
        return _word(name)
    index = match[2] or match[3]
    stem, index = _word(match[1]), _as_printed(index) if index.count("_") < 2 else _word(index)
    return stem and index and f"{stem}_{{{index}}}"


class LatexStyle(TextStyle):
    """No two `names` look alike. Those that the fonts lack get `aliases`."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names: dict[str, str] = {}
        self.aliases: dict[str, str] = {}
        taken: set[str | None] = {None}
        for name in dict.fromkeys(names):
            own = next((own for own in (_as_printed(name), _word(name)) if own not in taken), None)
            if own is None:
                own = self.aliases[name] = rf"\mathsf{{z}}_{{{len(self.aliases) + 1}}}"
            self._names[name] = own
            taken.add(own)

    def name(self, name: str) -> str:
        return self._names.get(name) or _as_printed(name) or "?"

    def value(self, value: Any) -> str:
        mantissa, _, exponent = repr(float(value)).partition("e")
        number = r"\infty" if mantissa == "inf" else mantissa.removesuffix(".0")
        return number + (rf" \times 10^{{{int(exponent)}}}" if exponent else "")

    def sign(self, sign: str) -> str:
        return f" {_SIGNS.get(sign, sign)} "

    def rate(self, name: str) -> str:
        return rf"\frac{{\mathrm{{d}}{self.name(name)}}}{{\mathrm{{d}}t}}"

    def slope(self, name: str, variable: str) -> str:
        return rf"\frac{{\partial {self.name(name)}}}{{\partial {self.name(variable)}}}"

    def formula(self, formula: Formula) -> str:
        stack: list[_Piece] = []
        for op, value in formula:
            args = [stack.pop() for _ in range(ARITY[op])][::-1]
            if isinstance(value, float):
                stack.append(
                    (number := self.value(value), _PRODUCT if " " in number else _ATOM, len(repr(value)) / 1.5)
                )
            elif op == "name":
                stack.append(
                    (
                        markup := self.name(str(value)),
                        _ATOM,
                        0.5 + len(re.sub(r"\\mathit|[{}_]|(?<=\\.)[a-z]+|\\", "", markup)),
                    )
                )
            else:
                stack.append(self._applied(op, args))
        return stack[0][0]

    def _applied(self, op: str, args: list[_Piece]) -> _Piece:
        """A piece too wide for a line is set without braces or \\left, so that TeX can break it anywhere inside."""
        first, last, width = args[0], args[-1], sum(own[2] for own in args) + 2
        if op == "neg":
            return "-" + _inside(first, _PRODUCT), _NEGATION, width
        if op in ("*", "/") and first[1] == _NEGATION:
            return self._applied("neg", [self._applied(op, [(first[0][1:], _PRODUCT, first[2] - 2), last])])
        if op == "/":
            return self._quotient(first, last)
        if op == "^" and last[2] <= _UNBROKEN:
            return f"{_inside(first, _ATOM)}^{{{_inside(last, _SUM)}}}", _POWER, width - 1
        if op == "^":
            return rf"{_inside(first, _ATOM)} \mathbin{{\uparrow}} {_inside(last, _ATOM)}", _SUM, width
        if op == "*":
            left, right = _inside(first, _PRODUCT), _inside(last, _PRODUCT)
            numeral = right[0].isdigit() or (left[-1].isdigit() and right.startswith(r"\frac"))
            between = r" \cdot " if numeral else r"\," if width <= _UNBROKEN else r"\,\*"
            return left + between + right, _PRODUCT, width - 2
        if op in _BINDING:
            binding = _ATOM if last[0][0] == "-" and op in ("+", "-") else _QUOTIENT if op == "-" else _SUM
            return _inside(first, _SUM) + self.sign(op) + _inside(last, binding), _BINDING[op], width
        if op == "sqrt" and first[2] <= _UNBROKEN:
            return rf"\sqrt{{{_inside(first, _SUM)}}}", _POWER, width
        listed = _inside((",\\allowbreak ".join(own[0] for own in args), _SUM, width), _ATOM)
        return rf"\operatorname{{{'ln' if op == 'log' else op}}}{listed}", _POWER, width + len(op)

    def _quotient(self, top: _Piece, bottom: _Piece) -> _Piece:
        above, below = _inside(top, _SUM), _inside(bottom, _SUM)
        if bottom[2] > _UNBROKEN or r"\frac" in below:  # fractions within fractions are too small to read
            slashed = rf"{_inside(top, _PRODUCT)} \mathbin{{\Big/}} {_inside(bottom, _ATOM)}"
            return slashed, _QUOTIENT, top[2] + bottom[2] + 4
        if top[2] > _UNBROKEN or r"\frac" in above:
            return self._applied("*", [self._quotient(("1", _ATOM, 1), bottom), top])
        return rf"\frac{{{above}}}{{{below}}}", _POWER, max(top[2], bottom[2]) + 1


def _inside(piece: _Piece, binding: int) -> str:
    markup, own, width = piece
    if own >= binding:
        return markup
    left, right = (r"\left", r"\right") if width <= _UNBROKEN else (r"\Bigl", r"\Bigr")
    # In brackets of Iverson's, a comparison is 1 or 0.
    return f"{left}[{markup}{right}]" if own == _COMPARISON else f"{left}({markup}{right})"


def document(title: str, blocks: Iterable[Block], notes: Iterable[str], style: LatexStyle) -> str:
    lines = [r"\documentclass{article}", r"\usepackage{amsmath}", r"\usepackage[margin=25mm]{geometry}"]
    lines += [r"\setlength{\parindent}{0pt}", r"\setlength{\parskip}{6pt}", r"\setlength{\lineskip}{5pt}"]
    lines += [r"\binoppenalty=100 \hyphenpenalty=3000 % break sums rather than products"]
    lines += [f"% {alias} stands for {name}" for name, alias in style.aliases.items()]
    lines += [r"\begin{document}", r"\raggedright", *[rf"\section*{{{escaped(title)}}}"] * bool(title)]
    for block in blocks:
        if isinstance(block, Heading):
            lines.append(rf"\subsection*{{{block}}}")
        elif isinstance(block, Equation):
            # Unlike a display, this breaks into lines by itself. TeX reads only so much at once.
            broken = re.sub(r"(.{90,}?) (?=[-+\\])", "\\1\n  ", block)
            lines.append(rf"\hangindent=4em\hspace*{{2em}}$\displaystyle {broken}$" + "\n")
        else:
            words = [escaped(f"|{own}|")[3:-3] for own in block.words.split("{}")]
            lines.append("".join(f"{a}${b}$" for a, b in zip(words, block.mathematics)) + words[-1] + "\n")
    lines += [escaped(note) + "\n" for note in notes]
    return "\n".join([*lines, r"\end{document}", ""])
