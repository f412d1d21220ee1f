"""Expressions in case files: their grammar, their limits and their values in NumPy.

The text is parsed into a small tree of numbers, names and known operations. Python never runs it.
"""

from __future__ import annotations

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BeforeValidator

from meshes.names import nearest
from problems.toolkit.case.errors import CaseError

MAX_LENGTH = 4000
MAX_NESTING = 40


class Operation(NamedTuple):
    """An operator or a function, applied to its operands."""

    name: str
    operands: tuple[Node, ...]


type Node = float | str | Operation

_UNARY: dict[str, Callable[..., Any]] = {
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "exp": np.exp, "log": np.log, "log10": np.log10,
    "sqrt": np.sqrt, "abs": np.abs, "sign": np.sign, "erf": np.vectorize(math.erf, otypes=[float]),
    "step": lambda a: np.heaviside(a, 1.0),
}  # fmt: skip
NUMPY: dict[str, Callable[..., Any]] = _UNARY | {
    "atan2": np.arctan2, "hypot": np.hypot, "min": np.minimum, "max": np.maximum, "pow": np.power,
    "where": np.where, "+": np.add, "*": np.multiply, "/": np.divide, "negate": np.negative,
    "<": lambda a, b: 1.0 * (a < b), "<=": lambda a, b: 1.0 * (a <= b),
    ">": lambda a, b: 1.0 * (a > b), ">=": lambda a, b: 1.0 * (a >= b),
    "==": lambda a, b: 1.0 * (a == b), "!=": lambda a, b: 1.0 * (a != b), "not": lambda a: 1.0 * (a == 0),
    "and": lambda a, b: 1.0 * np.logical_and(a, b), "or": lambda a, b: 1.0 * np.logical_or(a, b),
}  # fmt: skip
_ARITY = dict.fromkeys(_UNARY, 1) | {"atan2": 2, "hypot": 2, "min": 2, "max": 2, "pow": 2, "where": 3}
_SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_RESERVED = ("x", "y", "z", "t", "pi")
_NOT_FINITE = ("nan", "inf", "infinity")
_OPERATORS = {
    ast.Mult: "*", ast.Div: "/", ast.Pow: "pow", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
    ast.Eq: "==", ast.NotEq: "!=",
}  # fmt: skip
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-")
    | dict.fromkeys("\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\N{DOT OPERATOR}", "*")
    | {"π": "pi", "μ": "mu", "ω": "omega", "\N{GREEK SMALL LETTER NU}": "nu"}
    | {"^": "**", "\N{DIVISION SIGN}": "/", "≤": "<=", "≥": ">=", "≠": "!="}
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_GRAMMAR = "Use numbers, names, + - * / ** ^, < <= > >= == !=, and, or, not, ( ) and functions such as sin(x)"


class _Refusal(Exception):
    """Why a text is no expression. ``parse`` adds the text."""


@lru_cache(maxsize=1024)
def parse(expression: float | str) -> Node:
    """The tree of an expression, with every part that has no variable folded into a finite number."""
    text = str(expression)
    try:
        if len(text) > MAX_LENGTH:
            raise _Refusal(f"it has {len(text)} characters, and the limit is {MAX_LENGTH}")
        return _convert(_syntax_tree(_plain(text)), 0)
    except _Refusal as refusal:
        shown = text if len(text) <= 60 else f"{text[:57]}..."
        raise CaseError(f"Cannot use {shown!r}: {refusal}.") from None


def variables(node: Node) -> set[str]:
    """The names in a tree."""
    if isinstance(node, Operation):
        return set().union(*map(variables, node.operands))
    return {node} if isinstance(node, str) else set()


def check_names(expression: float | str, known: Collection[str], *, key: str) -> None:
    """Raise ``CaseError`` if the expression has a name that is not in ``known``."""
    try:
        unknown = sorted(variables(parse(expression)) - set(known))
    except CaseError as error:
        raise CaseError(f"{key}: {error}") from None
    if not unknown:
        return
    name = unknown[0]
    if name == "z" and "y" in known:
        raise CaseError(f"{key} uses z, but the mesh is two-dimensional. Write it in x and y.")
    if name == "t":
        raise CaseError(f"{key} uses t, but nothing here depends on time. Remove t.")
    names = [*known, "pi"]
    raise CaseError(
        f"{key} uses the unknown name '{name}'{_nearest(name, names)}. The names here are {', '.join(names)}."
    )


def check_parameter_name(name: str, kind: str = "a parameter") -> None:
    """Raise ``CaseError`` unless an expression would read this name as a parameter's."""
    if name in _RESERVED or name.lower() in _NOT_FINITE or _SYNONYMS.get(name, name) in _ARITY:
        fault = "expressions give it another meaning"
    elif not name.isidentifier() or keyword.iskeyword(name) or _plain(name) != name:
        fault = "expressions cannot spell it. Use a plain word such as inlet_speed"
    else:
        return
    raise CaseError(f"'{name}' cannot be the name of {kind}: {fault}. Rename it.")


def evaluate(
    expression: float | str,
    values: Mapping[str, ArrayLike],
    *,
    key: str = "The expression",
    broadcast: bool = True,
    operations: Mapping[str, Callable[..., Any]] | None = None,
) -> NDArray[np.float64]:
    """The expression at ``values``. NaN and infinity are passed on silently.

    The result has the shape of all the values together, or without ``broadcast`` of those that it uses.
    ``operations`` replace the usual ones of their names.
    """
    check_names(expression, values, key=key)
    arrays = {name: np.asarray(value, dtype=np.float64) for name, value in values.items()}
    functions = NUMPY | dict(operations or {})

    def value(node: Node) -> Any:
        if isinstance(node, Operation):
            return functions[node.name](*map(value, node.operands))
        return arrays[node] if isinstance(node, str) else node

    with np.errstate(all="ignore"):
        result = np.asarray(value(parse(expression)))
    return np.full(np.broadcast_shapes(*map(np.shape, arrays.values())), result) if broadcast else result


def validate(value: object) -> float | str:
    """A case file's value as an ``Expression``."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError('Give a number, or an expression in quotes such as "4 * y * (1 - y)".')
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"Give a finite number, not {value}.")
    node = parse(value)
    return node if isinstance(node, float) else str(value)


Expression = Annotated[float | str, BeforeValidator(validate)]
"""A settings field: a float, or the text of an expression with a variable. ``"2 * pi"`` becomes a float."""


def _plain(text: str) -> str:
    """The text in ASCII operators, on one line."""
    # Superscripts go first: normalising would turn x² into the name x2.
    text = _SUPERSCRIPT.sub(lambda match: f"**({match[0]})", text)
    return " ".join(unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).split())


def _syntax_tree(text: str) -> ast.expr:
    if not text:
        raise _Refusal("it is empty. Give a number or an expression")
    if stray := re.search(r"[^\w .,+\-*/()<>=!]|!(?!=)", text):
        raise _Refusal(f"{stray[0]!r} has no meaning in an expression. {_GRAMMAR}")
    if text.count("(") != text.count(")"):
        raise _Refusal(f"it opens {text.count('(')} brackets and closes {text.count(')')}")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        if not isinstance(error, SyntaxError | ValueError) or "nested" in str(error):
            raise _too_deep() from None
    if re.search(r"\d,\d", re.sub(r"(max|min|tan2|hypot|pow|where) ?\(.*\)", "", text)):
        raise _decimal_comma()
    if re.search(r"(?<![<>=!])=(?!=)", text):
        raise _Refusal("a single = has no meaning. Compare with ==, <= or >=")
    if gap := re.search(r"\b\d[\d.]*(?![\d.]|[eE][-+]?\d) ?[^\W\d]\w*|[\w)] \w+|\)\w+", text):
        raise _Refusal(f"an operator is missing in '{gap[0]}'. Write products with *, and leave out units")
    raise _Refusal(f"it is not a complete expression. {_GRAMMAR}")


def _convert(node: ast.expr, depth: int) -> Node:
    if depth > MAX_NESTING:
        raise _too_deep()
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            if number > 1.79e308:
                raise _Refusal("a number in it is too large for double precision")
            return float(number)
        case ast.Name(id=name):
            if _SYNONYMS.get(name, name) in _ARITY:
                raise _Refusal(f"{name} is a function. Write {name}(...)")
            if name.lower() in _NOT_FINITE:
                raise _Refusal(f"{name} is not a finite number")
            return math.pi if name == "pi" else name
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _convert(operand, depth + 1)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _apply("negate", _convert(operand, depth + 1))
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return _apply("not", _convert(operand, depth + 1))
        case ast.BoolOp(op=op, values=values):
            return _balance(
                "or" if isinstance(op, ast.Or) else "and", [_convert(v, depth + 1) for v in values]
            )
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return _balance("+", [_convert(term, depth + 1) for term in _terms(node)])
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _apply(_OPERATORS[type(op)], _convert(left, depth + 1), _convert(right, depth + 1))
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _OPERATORS for op in ops):
            sides = [_convert(side, depth + 1) for side in (left, *rest)]
            if len(ops) > 2 or (len(ops) == 2 and _has_comparison(rest[0])):
                raise _Refusal("it chains too many comparisons. Join them: 0 < x < 1 and y < 2")
            return _balance(
                "*", [_apply(_OPERATORS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)]
            )
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return _apply(_function(name, node), *(_convert(argument, depth + 1) for argument in arguments))
        case ast.Call(func=ast.Constant() | ast.BinOp() | ast.Call() | ast.UnaryOp()):
            raise _Refusal("an operator is missing before a bracket. Write products with *")
        case ast.Tuple() if _has_digits_around_comma(node):
            raise _decimal_comma()
        case ast.Tuple():
            raise _Refusal('it holds several values. Write a vector as a list: ["y", "-x"]')
    raise _Refusal(f"it has a part that is not arithmetic. {_GRAMMAR}")


def _function(name: str, call: ast.Call) -> str:
    """The canonical name of the function, once its arguments are counted."""
    function = _SYNONYMS.get(name, name)
    if name in _RESERVED:
        raise _Refusal(f"an operator is missing after {name}. Write {name} * (...)")
    if function not in _ARITY:
        raise _Refusal(
            f"'{name}' is not a function{_nearest(name, _ARITY)}. They are {', '.join(sorted(_ARITY))}"
        )
    if len(call.args) > _ARITY[function] and _has_digits_around_comma(call):
        raise _decimal_comma()
    if len(call.args) != _ARITY[function]:
        raise _Refusal(f"{name} takes {_ARITY[function]} argument(s), not {len(call.args)}")
    return function


def _terms(node: ast.expr) -> list[ast.expr]:
    """The signed terms of a sum, so that a long series counts as one level of nesting."""
    terms: list[ast.expr] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append(ast.UnaryOp(ast.USub(), node.right) if isinstance(node.op, ast.Sub) else node.right)
        node = node.left
    return [node, *reversed(terms)]


def _balance(name: str, operands: list[Node]) -> Node:
    if len(operands) == 1:
        return operands[0]
    half = (len(operands) + 1) // 2
    return _apply(name, _balance(name, operands[:half]), _balance(name, operands[half:]))


def _apply(name: str, *operands: Node) -> Node:
    if not all(isinstance(operand, float) for operand in operands):
        return Operation(name, operands)
    with np.errstate(all="ignore"):
        number = float(NUMPY[name](*operands))
    if not math.isfinite(number):
        shown = [f"{operand:g}" for operand in operands]
        part = f"{name}({', '.join(shown)})" if name.isalnum() else f" {name} ".join(shown)
        raise _Refusal(f"{part} is {'not a number (NaN)' if math.isnan(number) else 'infinite'}")
    return number


def _has_comparison(node: ast.expr) -> bool:
    """The middle of a chain is used twice, so chains inside chains would double the tree at each level."""
    return any(isinstance(part, ast.Compare) for part in ast.walk(node))


def _has_digits_around_comma(node: ast.Tuple | ast.Call) -> bool:
    items = node.elts if isinstance(node, ast.Tuple) else node.args
    numbers = [part for part in ast.walk(node) if isinstance(part, ast.Constant)]
    starts, ends = {n.col_offset for n in numbers}, {n.end_col_offset for n in numbers}
    return any(item.col_offset in starts and item.col_offset - 1 in ends for item in items[1:])


def _nearest(name: str, names: Iterable[str]) -> str:
    found = nearest(name, names)
    return f" (did you mean '{found}'?)" if found else ""


def _decimal_comma() -> _Refusal:
    return _Refusal("it seems to have a decimal comma. Write numbers with a point, such as 0.5")


def _too_deep() -> _Refusal:
    return _Refusal(f"it is nested more than {MAX_NESTING} levels deep")
