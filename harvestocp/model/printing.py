"""A problem written out as mathematics: in text for a terminal, and in MathML for a notebook or a report."""

import html
import math
import re
import textwrap
from typing import Any

from harvestocp.model.equations import Equations
from harvestocp.model.formulas.parser import Formula, parse
from harvestocp.model.formulas.typesetting import as_mathml, as_text, name_as_mathml
from harvestocp.model.specification import Control, Specification

# Control characters, line separators, lone surrogates, and the codes that override the direction of what follows.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
LINE_WIDTH = 110  # of all that is printed


class TextStyle:
    def value(self, value: Any) -> str:
        if isinstance(value, str):
            return self.formula(parse(value))
        return "∞" if value == math.inf else f"{value:.12g}"

    def formula(self, formula: Formula) -> str:
        return as_text(formula).replace("<=", "≤").replace(">=", "≥").replace("==", "=")

    def name(self, name: str) -> str:
        return name

    def sign(self, sign: str) -> str:
        return f" {sign} "

    def group(self, body: str) -> str:
        return f"({body})"

    def at(self, name: str, time: str) -> str:
        return self.name(name) + self.group(time)

    def rate(self, name: str) -> str:
        return f"d{name}/dt"

    def slope(self, name: str, variable: str) -> str:
        return f"∂{name}/∂{variable}"

    def differential(self, name: str) -> str:
        return f"d{name}"

    def times(self, factor: Any, name: str) -> str:
        return f"{self.group(self.value(factor))} {self.differential(name)}"

    def discounted(self, rate: Any, time: str, body: str) -> str:
        return f"exp(-{self.value(f'({rate})*{time}')}) * {self.group(body)}" if rate else self.group(body)

    def integral(self, start: str, end: str, body: str) -> str:
        return f"∫[{start}, {end}] {body} dt"


class MathMLStyle(TextStyle):
    def value(self, value: Any) -> str:
        return super().value(value) if isinstance(value, str) else f"<mn>{super().value(value)}</mn>"

    def formula(self, formula: Formula) -> str:
        return as_mathml(formula)

    def slope(self, name: str, variable: str) -> str:
        return f"<mfrac>{''.join(f'<mrow><mo>∂</mo>{self.name(own)}</mrow>' for own in (name, variable))}</mfrac>"

    def name(self, name: str) -> str:
        return name_as_mathml(name)

    def sign(self, sign: str) -> str:
        return f"<mo>{html.escape(sign)}</mo>"

    def group(self, body: str) -> str:
        return f"<mrow><mo>(</mo>{body}<mo>)</mo></mrow>"

    def rate(self, name: str) -> str:
        return f"<mfrac><mrow><mi>d</mi>{self.name(name)}</mrow><mrow><mi>d</mi><mi>t</mi></mrow></mfrac>"

    def differential(self, name: str) -> str:
        return f"<mi>d</mi>{self.name(name)}"

    def discounted(self, rate: Any, time: str, body: str) -> str:
        factor = f"<msup><mi>e</mi><mrow><mo>−</mo>{self.value(f'({rate})*{time}')}</mrow></msup>" if rate else ""
        return factor + self.group(body)

    def integral(self, start: str, end: str, body: str) -> str:
        return f"<msubsup><mo>∫</mo>{start}<mrow>{end}</mrow></msubsup>{body}<mi>d</mi><mi>t</mi>"


def _lines(problem: Specification, equations: Equations, style: TextStyle) -> list[tuple[str, str, str]]:
    """Each line of the statement: its heading, its mathematics and a remark."""

    def between(low: Any, middle: str, high: Any) -> str:
        below = "" if low is None else style.value(low) + style.sign("≤")
        return below + middle + ("" if high is None else style.sign("≤") + style.value(high))

    def remark(item: Any) -> str:
        return f"{item.description} [{item.unit}]".strip() if item.unit else str(item.description)

    equals = style.sign("=")
    end_name = next(
        name for name in ("T", "T_f", "T_end", "T_horizon") if name not in equations.scope or name == "T_horizon"
    )
    start, length = style.value(problem.start), problem.horizon
    length_shown = end = style.name(end_name) if equations.free_horizon else style.value(length)
    if problem.start:
        end = style.value(problem.start + length) if isinstance(length, float) else start + style.sign("+") + end
    sense, since = equations.payoff_key[1], f"(t - {problem.start!r})" if problem.start else "t"
    payoff, goal = getattr(problem, sense), []
    if payoff or not problem.terminal:
        goal.append(style.integral(start, end, style.discounted(problem.discount, since, style.value(payoff))))
    if problem.terminal:
        goal.append(style.discounted(problem.discount, end_name, style.value(problem.terminal)))
    expected = "its expected value" * bool(equations.noise)
    at_end = f"the last term at the end, t = {f'{problem.start:.12g} + ' * bool(problem.start)}{end_name}"
    lines = [(sense, style.sign("+").join(goal), "; ".join(filter(None, [expected, at_end * bool(problem.terminal)])))]
    for name, control in problem.controls.items():
        allowed = between(control.min, style.name(name), control.max)
        if control.levels:
            allowed = style.name(name) + style.sign("=") + style.sign("or").join(map(style.value, control.levels))
        lines.append(("over", allowed, "; ".join(filter(None, [remark(control), *restrictions(control)]))))
    for name, choice in problem.choices.items():
        limits = [None if own in (-math.inf, math.inf) else own for own in (choice.min, choice.max)]
        note = "; ".join(filter(None, [remark(choice), "a constant"]))
        lines.append(("over", between(limits[0], style.name(name), limits[1]), note))
    if equations.free_horizon:
        shortest, longest = problem.horizon if isinstance(problem.horizon, tuple) else (0.0, None)
        lines.append(("over", between(shortest, length_shown, longest), "the horizon"))
    for name, state in problem.states.items():
        law = style.rate(name) + equals + style.value(state.rate)
        if state.noise is not None:
            terms = [style.times(state.rate, "t"), style.times(state.noise, f"W_{name}")]
            law = style.differential(name) + equals + style.sign("+").join(terms)
        lines.append(("subject to", law, remark(state)))
    for name, state in problem.states.items():
        first = style.at(name, end) if state.periodic else style.value(state.initial)
        lines.append(("subject to", style.at(name, start) + equals + first, "periodic" * state.periodic))
        if (state.min, state.max) != (None, None):
            lines.append(("subject to", between(state.min, style.name(name), state.max), "at all times"))
        if state.final is not None:
            lines.append(("subject to", style.at(name, end) + equals + style.value(state.final), ""))
        if (state.final_min, state.final_max) != (None, None):
            lines.append(("subject to", between(state.final_min, style.at(name, end), state.final_max), ""))
    for kind, when in (("path", "at all times"), ("final", "at the end")):
        lines += [("subject to", style.value(text), when) for text in problem.constraints.get(kind, ())]
    for text in problem.constraints.get("integral", ()):
        lines.append(("subject to", style.value(text), "with the left side integrated over the horizon"))
    lines += [
        ("where", style.name(name) + equals + style.value(value), "") for name, value in problem.definitions.items()
    ]
    for name, own in problem.series.items():
        span = f"{len(own.times):,} values from t = {own.times[0]:.10g} to {own.times[-1]:.10g}"
        way = "in steps" if own.between == "steps" else "linear between"
        lines.append(("data", style.name(name), "; ".join(filter(None, [remark(own), f"{span}, {way}"]))))
    if problem.harvest is not None:
        lines.append(("harvest", style.value(problem.harvest), ""))
    for kind, words in (
        (("totals", "its total over each period"), ("observed", "its mean, with error")) if problem.fit else ()
    ):
        for name, formula in (problem.fit or {})[kind].items():
            lines.append(("fitted to", style.value(formula), f"the column {name}: {words}"))
    headings = [heading for heading, _, _ in lines]
    return [(head if head not in headings[:i] else "", body, note) for i, (head, body, note) in enumerate(lines)]


def restrictions(control: Control) -> list[str]:
    """On when it may change, in words."""
    phrases = {
        "constant over each period of {}": control.step,
        "changing by at most {}": control.max_change,
        "each level for at least {}": control.min_duration,
    }
    return [words.format(TextStyle().value(value)) for words, value in phrases.items() if value is not None]


def _parameters(problem: Specification, style: TextStyle) -> list[str]:
    return [style.name(name) + style.sign("=") + style.value(value) for name, value in problem.parameters.items()]


def printable(text: str) -> str:
    """A user's text without what would drive a terminal. Joiners and marks stay: Persian text and emoji need them."""
    return _CONTROLS.sub(" ", text)


def wrapped(line: str, indent: int = 16) -> list[str]:
    """A formula breaks before the sign between two terms, and elsewhere only where a term is too long."""
    lines = []
    while len(line) > LINE_WIDTH:
        breaks = ((" + ", " - ", "    ("), (" ",), ("*", "/"), ("",))
        places = (max(line.rfind(sign, 0, LINE_WIDTH + len(sign)) for sign in signs) for signs in breaks)
        place = next(own for own in places if own > LINE_WIDTH // 2)
        lines.append(line[:place].rstrip())
        line = " " * indent + line[place:].lstrip()
    return [*lines, line]


def as_plain_text(problem: Specification, equations: Equations) -> str:
    out = [
        line
        for text in (problem.title, problem.source, problem.caution)
        for line in textwrap.wrap(printable(text), LINE_WIDTH)
    ]
    out += [""] * bool(out)
    for heading, body, note in _lines(problem, equations, TextStyle()):
        out += wrapped(f"{heading:<12}{body}" + (f"    ({printable(note)})" if note else ""))
    unbroken = ", ".join(entry.replace(" ", "\0") for entry in _parameters(problem, TextStyle()))
    parameters = textwrap.wrap(
        unbroken, LINE_WIDTH, initial_indent="with".ljust(12), subsequent_indent=" " * 12, break_on_hyphens=False
    )
    return "\n".join(out + [line.replace("\0", " ") for line in parameters])


def as_html(problem: Specification, equations: Equations, heading: bool = True) -> str:
    def row(label: str, body: str, note: str) -> str:
        return (
            f'<tr><th style="text-align:left">{label}</th><td style="text-align:left">{body}</td><td>{note}</td></tr>'
        )

    rows = [
        row(label, f'<math displaystyle="true">{body}</math>', html.escape(note))
        for label, body, note in _lines(problem, equations, MathMLStyle())
    ]
    if problem.parameters:
        rows.append(
            row("with", ", ".join(f"<math>{entry}</math>" for entry in _parameters(problem, MathMLStyle())), "")
        )
    credit = html.escape(f"{problem.source} {problem.caution}".strip())
    title = f"<p><b>{html.escape(problem.title)}</b><br>{credit}</p>" if heading else ""
    return f'<div>{title}<table class="model">{"".join(rows)}</table></div>'
