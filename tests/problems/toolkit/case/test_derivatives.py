"""Exact derivatives of expressions, against central differences."""

import numpy as np
import pytest

from problems.toolkit.case.derivatives import differentiate
from problems.toolkit.case.expressions import evaluate

UNARY = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "log10", "sqrt"]
UNARY += ["abs", "sign", "erf", "step"]
EXPRESSIONS = [f"{name}(a * b)" for name in UNARY]
EXPRESSIONS += [f"{name}(a, b)" for name in ("atan2", "hypot", "min", "max", "pow")]
EXPRESSIONS += ["-x * a / (0.1 + a) - b^3", "where(a > b, a * a, 2 * b) + (a < 0.5 and b > 0.3)"]


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_derivatives_match_differences(expression):
    values = dict(zip("abx", np.random.default_rng(0).uniform(0.1, 0.9, (3, 20)), strict=True))
    value, slopes = differentiate(expression, values, "ab")
    assert value == pytest.approx(evaluate(expression, values))
    assert "x" not in slopes
    for name in "ab":
        above, below = (evaluate(expression, values | {name: values[name] + h}) for h in (1e-6, -1e-6))
        assert (above - below) / 2e-6 == pytest.approx(slopes.get(name, 0.0), rel=1e-6, abs=1e-8)


def test_a_branch_that_is_not_taken_may_be_singular():
    _, slopes = differentiate("where(a > 0, sqrt(a), 0)", {"a": np.array([-1.0, 0.0, 4.0])}, "a")
    assert slopes["a"].tolist() == [0, 0, 0.25]
