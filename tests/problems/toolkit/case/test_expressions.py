"""The expression language, against Python's own arithmetic and against what people really type."""

import math
import operator

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pydantic import TypeAdapter, ValidationError

from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.expressions import MAX_LENGTH, MAX_NESTING, Expression, evaluate, parse

validate = TypeAdapter(Expression).validate_python
X, Y = 0.3, 0.7


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 + 3 * x^2", 2 + 3 * X**2),
        ("-x^2", -(X**2)),
        ("2^3^2 * x", 512 * X),
        ("x - y - 1 + 2", X - Y + 1),
        ("x / y / 2", X / Y / 2),
        ("\N{MINUS SIGN}1e\N{MINUS SIGN}3 \N{MULTIPLICATION SIGN} x", -1e-3 * X),
        ("x² + y⁻¹", X**2 + 1 / Y),
        ("\N{NO-BREAK SPACE} sin(π·x)\r\n + 1", math.sin(math.pi * X) + 1),
        ("max(0,x) + min(0,5)", X),
        ("(0 < x < 0.5) + 2 * (y <= x) + 4 * step(y - x)", 5),
        ("(x == 0.3) + 2 * (x != 0.3) + 4 * (y and x < y) + 8 * (x > y or not y)", 5),
        ("where(x > y, sqrt(x - y), ln(y))", math.log(Y)),
        ("atan2(y, -x) + hypot(x, y) + erf(x)", math.atan2(Y, -X) + math.hypot(X, Y) + math.erf(X)),
    ],
)
def test_values(text, value):
    assert evaluate(validate(text), {"x": X, "y": Y}) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("given", "value"), [(2, 2.0), (" 1e-6 ", 1e-6), ("2*pi", math.tau), ("\u22125", -5.0)]
)
def test_what_has_no_variable_becomes_a_float(given, value):
    assert type(validate(given)) is float
    assert validate(given) == value


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("9**9**9", "infinite"),
        ("x + 1/0", "infinite"),
        ("sqrt(-1)", "NaN"),
        ("1e999", "too large"),
        (10**400, "too large"),
        ("nan", "not a finite number"),
        (math.inf, "finite"),
        (True, "Give a number"),
        ([1, 2], "Give a number"),
        ('__import__("os")', "has no meaning"),
        ("__import__(os)", "not a function"),
        ("x.real", "not arithmetic"),
        ("x # + 1", "has no meaning"),
        ("2j", "not arithmetic"),
        ("x is 1", "not arithmetic"),
        ("x = 1", "Compare with =="),
        ("(x < 1) & (y < 1)", "and, or, not"),
        ("0,5", "decimal comma"),
        ("1,05e-3", "decimal comma"),
        ("0,05", "decimal comma"),
        ("x * (1 - 0,5 * y)", "decimal comma"),
        ("sin(0,5 * x)", "decimal comma"),
        ("max(0,5, x)", "decimal comma"),
        ("y, -x", "as a list"),
        ("sine(x)", "did you mean 'sin'"),
        ("Sin(x)", "did you mean 'sin'"),
        ("sin", r"Write sin\(...\)"),
        ("atan2(x)", "takes 2"),
        ("2x", "operator is missing in '2x'"),
        ("5 mm", "leave out units"),
        ("2(x + 1)", "operator is missing"),
        ("y(1 - y)", r"y \* \("),
        ("sin(x", "opens 1 brackets and closes 0"),
        ("x +", "not a complete"),
        ("", "empty"),
        ("x+" * MAX_LENGTH + "x", "limit is"),
        ("sin(" * (MAX_NESTING + 1) + "x" + ")" * (MAX_NESTING + 1), "nested"),
        ("(" * 1000 + "x" + ")" * 1000, "nested"),
        ("-" * 3000 + "x", "nested"),
        ("x^" * 1500 + "x", "nested"),
        ("(0 < " * 30 + "x" + " < 1)" * 30, "too many comparisons"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_name_the_cause(given, message):
    with pytest.raises(ValidationError, match=message):
        validate(given)


def test_a_long_series_is_within_the_limits():
    series = " + ".join(f"sin({k}*x)/{k}" for k in range(1, 200))
    assert evaluate(series, {"x": X}) == pytest.approx(sum(math.sin(k * X) / k for k in range(1, 200)))


@pytest.mark.parametrize(
    ("text", "message"),
    [("z", "two-dimensional"), ("t * x", "nothing here depends on time"), ("Mu * x", "did you mean 'mu'")],
)
def test_unknown_names(text, message):
    with pytest.raises(CaseError, match=f"source uses .*{message}"):
        evaluate(text, {"x": X, "y": Y, "mu": 1}, key="source")


def test_arrays_broadcast():
    values = {"x": np.ones((3, 1)), "t": np.arange(4)}
    assert evaluate(2.0, values).shape == (3, 4)
    assert evaluate("2 * x", values, broadcast=False).shape == (3, 1)
    assert np.isinf(evaluate("x / t", values)[:, 0]).all()


def _combine(parts):
    operators = {"+": operator.add, "-": operator.sub, "*": operator.mul}
    functions = {"sin": math.sin, "tanh": math.tanh, "abs": abs, "-": operator.neg}

    def binary(a, sign, b):
        return f"({a[0]} {sign} {b[0]})", operators[sign](a[1], b[1])

    def unary(name, a):
        return f"{name}({a[0]})", functions[name](a[1])

    signs, names = st.sampled_from(list(operators)), st.sampled_from(list(functions))
    return st.builds(binary, parts, signs, parts) | st.builds(unary, names, parts)


_leaves = st.sampled_from([("x", X), ("y", Y)]) | st.floats(-2, 2).map(lambda v: (repr(v), v))


@given(st.recursive(_leaves, _combine, max_leaves=12))
def test_random_expressions_agree_with_python(pair):
    text, value = pair
    assume(text.count("(") < MAX_NESTING // 2)
    assert evaluate(text, {"x": X, "y": Y}) == pytest.approx(value, abs=1e-11)


_tokens = [*"xy019.,+-*/^()<=e_ ", "**", "sin(", "max(", "where(", "pi", " if ", " else ", "not ", "lambda"]


@given(st.text(max_size=20) | st.lists(st.sampled_from(_tokens), max_size=12).map("".join))
def test_any_text_is_parsed_or_refused(text):
    try:
        tree = parse(text)
    except CaseError as error:
        assert str(error).startswith("Cannot use")
    else:
        assert not isinstance(tree, float) or math.isfinite(tree)
