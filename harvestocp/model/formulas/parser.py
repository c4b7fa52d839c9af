"""The formula language. A string is parsed into postfix steps; it is never run as code."""

import math
import re
import unicodedata
from collections.abc import Container
from typing import NamedTuple, NoReturn

from harvestocp.errors import ModelError, brief, suggest
from harvestocp.model import limits
from harvestocp.model.formulas.arguments import argument_advice

_ONE_ARGUMENT = "exp log sqrt sin cos tan tanh abs log10 asin acos atan sinh cosh erf sign floor"
FUNCTIONS = dict.fromkeys(_ONE_ARGUMENT.split(), 1) | {"min": 2, "max": 2, "mod": 2, "where": 3}
COMPARISONS = ("<=", ">=", "==", "<", ">")
ARITY = FUNCTIONS | dict.fromkeys(("+", "-", "*", "/", "^", *COMPARISONS), 2) | {"neg": 1, "number": 0, "name": 0}

_SPELLINGS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_OTHER_LANGUAGES = dict.fromkeys(("if", "ifelse", "if_else"), "where(condition, a, b)")
_OTHER_LANGUAGES |= dict.fromkeys(("and", "or"), "(a > b)*(c > d) for both, and max(a > b, c > d) for either")
_OTHER_LANGUAGES |= dict.fromkeys(("pow", "power"), "a^b")
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∙∗•", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("≤⩽≦", "<=")
    | dict.fromkeys("≥⩾≧", ">=")
    | dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff\u00ad“”„‘’", "")
    | {"√": " sqrt", "ˆ": "^"}
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[<>=]=|\S)"
)
_CLOSING = {"(": ")", "[": "]"}


class Step(NamedTuple):
    """One step of a formula in postfix order: push a "number" or a "name", or apply an operation."""

    op: str
    value: float | str | None = None


Formula = tuple[Step, ...]


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def canonical(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and the Greek mu."""
    return unicodedata.normalize("NFKC", name).strip()


def is_name(text: str) -> bool:
    return bool(re.fullmatch(r"[^\W\d]\w*", canonical(text))) and plain(text) == canonical(text)


def plain(text: str) -> str:
    """A formula pasted from a paper or a word processor, in keyboard characters."""
    text = _SUPERSCRIPT.sub(lambda power: f"^({power[0]})", text.translate(_TYPOGRAPHY))
    return " ".join(canonical(text).translate(_TYPOGRAPHY).split())


def names_in(formula: Formula) -> list[str]:
    return [str(step.value) for step in formula if step.op == "name"]


def parse(text: str, moving: Container[str] = ()) -> Formula:
    """The names that are `moving` with time only bear on the messages."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise ModelError(
            f"the formula has {len(text):,} characters, and the limit is {limits.FORMULA_CHARACTERS:,}. "
            "Move parts of it into definitions."
        )
    return _Parser(plain(text), moving).parse()


class _Parser:
    def __init__(self, text: str, moving: Container[str]) -> None:
        self.text, self.moving = text, moving
        self.tokens = [_Token(str(match.lastgroup), match[0], match.start()) for match in _TOKEN.finditer(text)]
        self.tokens.append(_Token("end", "", len(text)))
        self.index = 0
        self.depth = 0
        self.steps: list[Step] = []

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def take(self) -> _Token:
        self.index += 1
        return self.tokens[self.index - 1]

    def fail(self, message: str, token: _Token) -> NoReturn:
        start = max(0, token.position - 60)
        shown = "".join(c if c.isprintable() else "?" for c in self.text[start : token.position + 40])
        raise ModelError(f"{message}\n    {shown}\n    {' ' * (token.position - start)}^")

    def parse(self) -> Formula:
        if self.next.kind == "end":
            raise ModelError("the formula is empty. Write a number or an expression.")
        self.comparison()
        if self.next.kind != "end":
            self.unexpected()
        return tuple(self.steps)

    def comparison(self) -> None:
        self.sum()
        if self.next.text in COMPARISONS:
            op = self.take().text
            self.sum()
            self.steps.append(Step(op))
            if self.next.text in COMPARISONS:
                self.fail(
                    (
                        "comparisons cannot be chained. Write a <= b <= c as two constraints, "
                        "or in a formula as (a <= b)*(b <= c)."
                    ),
                    self.next,
                )

    def sum(self) -> None:
        self.product()
        while self.next.text in ("+", "-"):
            op = self.take().text
            self.product()
            self.steps.append(Step(op))

    def product(self) -> None:
        self.factor()
        while self.next.text in ("*", "/"):
            op = self.take().text
            self.factor()
            self.steps.append(Step(op))

    def factor(self) -> None:
        self.depth += 1
        if self.depth > limits.FORMULA_DEPTH:
            self.fail(f"the formula is nested over the limit of {limits.FORMULA_DEPTH} levels. Simplify it.", self.next)
        if self.next.text in ("+", "-"):
            negative = self.take().text == "-"
            self.factor()
            if negative:
                self.steps.append(Step("neg"))
        else:
            self.atom()
            if self.next.text in ("^", "**"):
                self.take()
                self.factor()
                self.steps.append(Step("^"))
        self.depth -= 1

    def atom(self) -> None:
        token = self.take()
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                self.fail("this number is too large. The largest is about 1e308.", token)
            self.steps.append(Step("number", float(token.text)))
        elif token.kind == "name" and self.next.text == "(":
            self.call(token)
        elif token.kind == "name":
            self.refuse_argument(token)
            self.steps.append(Step("name", token.text))
        elif token.text in _CLOSING:
            self.comparison()
            self.close(token)
        elif token.kind == "end":
            self.fail("the formula ends too early. A number, a name or '(' must follow.", token)
        else:
            self.fail(f"expected a number, a name or '(' but found {token.text!r}.", token)

    def call(self, name: _Token) -> None:
        function = _SPELLINGS.get(name.text.lower(), name.text.lower())
        if function in _OTHER_LANGUAGES:
            self.fail(f"{brief(name.text)} is not a function here. Write {_OTHER_LANGUAGES[function]}.", name)
        if function not in FUNCTIONS:
            self.refuse_argument(name)
            self.fail(
                f"{brief(name.text)} is not a function. For a product, write {name.text[:40]}*(...). "
                f"For a function: {suggest(name.text, FUNCTIONS)}",
                name,
            )
        opening = self.take()
        self.comparison()
        commas = []
        while self.next.text == ",":
            commas.append(self.index)
            self.take()
            self.comparison()
        self.close(opening)
        count, wanted = len(commas) + 1, FUNCTIONS[function]
        if count > wanted:
            for index in commas:
                self.refuse_decimal_comma(index)
        if function in ("min", "max") and count > wanted:
            self.steps.extend([Step(function)] * (count - wanted))
        elif count != wanted:
            self.fail(f"{function} takes {wanted} argument{'s' * (wanted > 1)}, but got {count}.", name)
        self.steps.append(Step(function))

    def refuse_argument(self, name: _Token) -> None:
        """x(t - 1) must not be told to become x*(t - 1), which is valid, and another problem."""
        words, depth = [], 0
        for token in self.tokens[self.index :] if self.next.text in _CLOSING else ():
            depth += (token.text in _CLOSING) - (token.text in _CLOSING.values())
            if not depth:
                break
            words.append(token.text)
        if (name.text in self.moving or words[1:] == ["t"]) and (advice := argument_advice(name.text, words[1:])):
            self.fail(advice, name)

    def close(self, opening: _Token) -> None:
        if self.next.kind == "end":
            self.fail(f"this '{opening.text}' is never closed. Add '{_CLOSING[opening.text]}'.", opening)
        if self.next.text != _CLOSING[opening.text]:
            self.unexpected()
        self.take()

    def refuse_decimal_comma(self, index: int) -> None:
        before, comma, after = self.tokens[index - 1 : index + 2]
        if comma.text == "," and before.kind == after.kind == "number" and after.position == comma.position + 1:
            self.fail(comma_advice(before.text, after.text), comma)

    def unexpected(self) -> NoReturn:
        before, token = self.tokens[self.index - 1], self.next
        self.refuse_decimal_comma(self.index)
        if token.kind == before.kind == "number":
            self.fail("two numbers stand side by side. Join their digits, or put an operator such as * between.", token)
        if token.text in ("and", "or", "if", "&", "|"):
            self.fail(
                f"'{token.text}' is not an operator. Write {_OTHER_LANGUAGES['if' if token.text == 'if' else 'and']}.",
                token,
            )
        if token.kind == "name" and _SPELLINGS.get(before.text, before.text) in FUNCTIONS:
            self.fail(f"a function needs parentheses. Write {before.text}({token.text}).", token)
        if token.kind in ("number", "name") or token.text in _CLOSING:
            self.fail(f"an operator is missing. For a product, write {before.text[:40]}*{token.text[:40]}.", token)
        advice = {
            ")": "this ')' closes nothing. Remove it, or add '(' before it.",
            "=": "'=' cannot stand here. Give the right-hand side alone, or use == in a constraint.",
            "%": "'%' is not an operator. Write 5% as 0.05, and a remainder as mod(a, b).",
        }
        self.fail(advice.get(token.text, f"{token.text!r} cannot stand here. The operators are + - * / ^."), token)


def comma_advice(whole: str, fraction: str) -> str:
    thousands = f", or {whole}{fraction} if it separates thousands" if len(fraction) == 3 and whole != "0" else ""
    return f"{whole},{fraction} has a decimal comma. Write {whole}.{fraction} with a decimal point{thousands}."
