"""The value of an expression together with its exact first derivatives, in NumPy."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from problems.toolkit.case.expressions import NUMPY, Node, Operation, parse

# For each operand, the derivative as a function of the result and the operands. Other operations are steps.
_PARTIALS: dict[str, tuple[Callable[..., Any] | None, ...]] = {
    "+": (lambda f, a, b: 1.0, lambda f, a, b: 1.0),
    "*": (lambda f, a, b: b, lambda f, a, b: a),
    "/": (lambda f, a, b: 1 / b, lambda f, a, b: -f / b),
    "pow": (lambda f, a, b: b * a ** (b - 1), lambda f, a, b: np.where(f == 0, 0.0, f * np.log(a))),
    "min": (lambda f, a, b: 1.0 * (a <= b), lambda f, a, b: 1.0 * (a > b)),
    "max": (lambda f, a, b: 1.0 * (a >= b), lambda f, a, b: 1.0 * (a < b)),
    "hypot": (lambda f, a, b: a / f, lambda f, a, b: b / f),
    "atan2": (lambda f, a, b: b / (a * a + b * b), lambda f, a, b: -a / (a * a + b * b)),
    "where": (None, lambda f, test, a, b: 1.0 * (test != 0), lambda f, test, a, b: 1.0 * (test == 0)),
    "negate": (lambda f, a: -1.0,),
    "abs": (lambda f, a: np.sign(a),),
    "sqrt": (lambda f, a: 0.5 / f,),
    "exp": (lambda f, a: f,),
    "log": (lambda f, a: 1 / a,),
    "log10": (lambda f, a: 1 / (a * math.log(10)),),
    "sin": (lambda f, a: np.cos(a),),
    "cos": (lambda f, a: -np.sin(a),),
    "tan": (lambda f, a: 1 + f * f,),
    "asin": (lambda f, a: 1 / np.sqrt(1 - a * a),),
    "acos": (lambda f, a: -1 / np.sqrt(1 - a * a),),
    "atan": (lambda f, a: 1 / (1 + a * a),),
    "sinh": (lambda f, a: np.cosh(a),),
    "cosh": (lambda f, a: np.sinh(a),),
    "tanh": (lambda f, a: 1 - f * f,),
    "erf": (lambda f, a: 2 / math.sqrt(math.pi) * np.exp(-a * a),),
}


def differentiate(
    expression: float | str, values: Mapping[str, Any], by: Collection[str]
) -> tuple[Any, dict[str, Any]]:
    """The value, and its derivative by each name of ``by`` that it depends on. Nothing is broadcast.

    NaN and infinity are passed on silently, except from a branch that is not taken.
    """

    def visit(node: Node) -> tuple[Any, dict[str, Any]]:
        if isinstance(node, str):
            return np.asarray(values[node], dtype=float), {node: 1.0} if node in by else {}
        if not isinstance(node, Operation):
            return np.float64(node), {}
        operands, inner = zip(*map(visit, node.operands), strict=True)
        result, slopes = NUMPY[node.name](*operands), dict[str, Any]()
        for partial, by_name in zip(_PARTIALS.get(node.name, ()), inner, strict=False):
            if partial and by_name:
                outer = partial(result, *operands)
                for name, slope in by_name.items():
                    slopes[name] = slopes.get(name, 0.0) + _product(outer, slope)
        return result, slopes

    with np.errstate(all="ignore"):
        return visit(parse(expression))


def _product(a: Any, b: Any) -> Any:
    """Zero times anything is zero."""
    product = a * b
    return product if np.isfinite(product).all() else np.where((a == 0) | (b == 0), 0.0, product)
