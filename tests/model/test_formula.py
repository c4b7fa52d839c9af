import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harvestocp import ModelError
from harvestocp.model.formulas.parser import parse
from harvestocp.model.formulas.tape import Tape
from harvestocp.model.formulas.typesetting import as_text


def value(text, **names):
    tape = Tape()
    (node,) = tape.push(parse(text), tape.name)
    return float(tape.evaluate(names)[node])


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("1 + 2*3 - 4/8", 6.5),
        ("-x^2", -9),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("x/2/3", 0.5),
        ("x - 1 - 1", 1),
        ("min(x, 5, 2) + max(1, x)", 5),
        ("abs(-x) + sqrt(4) + exp(0) + log(1) + tanh(0) + sin(0) + cos(0) + tan(0)", 7),
        ("1e-1 + .5 + 5.", 5.6),
        ("where(x > 2, 10, 20) + (x <= 3) + (x < 3) + mod(-1, x)", 13),
        ("2·x × 2 − x² ÷ 3", 9),
        ("ln(x)\u00a0+\u202f10⁻²", math.log(3) + 0.01),
        ("2*[x + 1] + √(4)", 10),
    ],
)
def test_value(text, wanted):
    assert value(text, x=3) == pytest.approx(wanted, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "column", "advice"),
    [
        ("2x", 1, r"write 2\*x"),
        ("r x", 2, r"write r\*x"),
        ("r(1 - x)", 0, r"write r\*\(\.\.\.\)"),
        ("0,71*x", 1, r"decimal comma\. Write 0\.71"),
        ("min(x, 0,5)", 8, "decimal comma"),
        ("x*(1 - x", 2, "never closed"),
        ("x)", 1, "closes nothing"),
        ("x +", 3, "ends too early"),
        ("x + * 2", 4, "expected a number"),
        ("exp(x, 2)", 0, "takes 1 argument"),
        ("sin x", 4, r"sin\(x\)"),
        ("epx(x)", 0, "Did you mean 'exp'"),
        ("0 <= x <= 1", 7, "cannot be chained"),
        ("__import__('os')", 0, "not a function"),
        ("x.real", 1, "cannot stand here"),
    ],
)
def test_an_error_points_at_the_place(text, column, advice):
    with pytest.raises(ModelError, match=advice) as caught:
        parse(text)
    shown, pointer = str(caught.value).splitlines()[-2:]
    assert shown.strip() == text
    assert pointer.index("^") - 4 == column


_LEAVES = st.sampled_from(["x", "y", "2", "0.5"])
_FORMULAS = st.recursive(
    _LEAVES,
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^<"), inner),
        st.builds("{}{}{}".format, inner, st.sampled_from("+-*/^"), inner),
        st.builds("{}({})".format, st.sampled_from(["-", "exp", "abs"]), inner),
    ),
    max_leaves=12,
)


@given(_FORMULAS)
@settings(max_examples=300)
def test_a_printed_formula_parses_to_the_same_steps(text):
    assert parse(as_text(parse(text))) == parse(text)


@given(st.one_of(st.text(max_size=40), st.text("xy019e.,+-*/^()[]<>= minexp²−", max_size=25)))
@settings(max_examples=1500)
def test_any_text_gives_a_formula_or_a_model_error(text):
    tape = Tape()
    try:
        nodes = tape.push(parse(text), tape.name)
    except ModelError as error:
        assert str(error)
    else:
        assert len(nodes) == 1


def test_a_rate_per_head_stays_exact_when_the_stock_underflows():
    tape = Tape()
    (rate,) = tape.push(parse("2*x*(1 - x/4) - min(3*x, x^2 + 5*x)*y"), tape.name)
    per_head = tape.divided(rate, "x")
    assert tape.evaluate({"x": 0.0, "y": 2.0})[per_head] == -4
    values = tape.evaluate({"x": 1.5, "y": 2.0})
    assert values[per_head] == pytest.approx(values[rate] / 1.5)
