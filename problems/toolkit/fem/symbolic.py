"""A case's expressions as UFL on a mesh, checked there before they are used."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from meshes.data.source import Source
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.expressions import Node, Operation, check_names, evaluate, parse, variables
from problems.toolkit.fem.mesh_data import MeshData, nodes_of, sample_points

type Value = float | str | Sequence[Value]
type Entities = NDArray[np.int32] | None
type Array = NDArray[np.float64]

# UFL raises the quadrature degree in proportion to a literal integer exponent.
_LARGEST_LITERAL_POWER = 16


def _indicator(condition: Callable[[Any, Any], Any]) -> Callable[[Any, Any], ufl.core.expr.Expr]:
    return lambda a, b: ufl.conditional(condition(a, b), 1.0, 0.0)


_UFL: dict[str, Callable[..., ufl.core.expr.Expr]] = {
    "sin": ufl.sin, "cos": ufl.cos, "tan": ufl.tan, "asin": ufl.asin, "acos": ufl.acos, "atan": ufl.atan,
    "sinh": ufl.sinh, "cosh": ufl.cosh, "tanh": ufl.tanh, "exp": ufl.exp, "log": ufl.ln, "sqrt": ufl.sqrt,
    "abs": abs, "sign": ufl.sign, "erf": ufl.erf, "atan2": ufl.atan2, "min": ufl.min_value,
    "max": ufl.max_value, "pow": operator.pow, "+": operator.add, "*": operator.mul, "/": operator.truediv,
    "negate": operator.neg, "<": _indicator(ufl.lt), "<=": _indicator(ufl.le), ">": _indicator(ufl.gt),
    ">=": _indicator(ufl.ge), "==": _indicator(ufl.eq), "!=": _indicator(ufl.ne),
    "and": _indicator(lambda a, b: ufl.And(ufl.ne(a, 0.0), ufl.ne(b, 0.0))),
    "or": _indicator(lambda a, b: ufl.Or(ufl.ne(a, 0.0), ufl.ne(b, 0.0))),
    "not": lambda a: ufl.conditional(ufl.eq(a, 0.0), 1.0, 0.0),
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "hypot": lambda a, b: ufl.sqrt(a * a + b * b),
    "step": lambda a: ufl.conditional(ufl.ge(a, 0.0), 1.0, 0.0),
    "where": lambda condition, a, b: ufl.conditional(ufl.ne(condition, 0.0), a, b),
}  # fmt: skip


class Scope:
    """The names that expressions may use on a mesh: its coordinates, the parameters, data, and ``t``.

    Numbers and parameters become ``fem.Constant``s, so other values reuse the compiled forms. Exponents
    stay literal. Assign to ``scope.parameters[name].value`` or ``scope.time.value`` to change one.
    ``data`` become functions that are constant or linear on each cell, so an integral over interior facets
    must restrict them.

    Where a method takes ``cells`` or ``facets`` (local indices; by default, every cell), it checks the
    value at their nodes and midpoints, and is collective.
    """

    def __init__(
        self,
        mesh: Mesh,
        parameters: Mapping[str, float | fem.Constant] | None = None,
        time: float | fem.Constant | None = None,
        *,
        data: Mapping[str, Source] | None = None,
    ) -> None:
        self.mesh = mesh
        self.parameters = {name: self.constant(value) for name, value in (parameters or {}).items()}
        self.time = None if time is None else self.constant(time)
        self._axes = "xyz"[: mesh.geometry.dim]
        self._constants = self.parameters | ({} if self.time is None else {"t": self.time})
        self._symbols = dict(zip(self._axes, ufl.SpatialCoordinate(mesh), strict=True)) | self._constants
        self._data = {
            name: MeshData(mesh, d) for name, d in (data or {}).items() if name not in self._symbols
        }

    def __call__(
        self,
        value: Value,
        key: str = "The expression",
        *,
        shape: tuple[int, ...] | None = None,
        cells: Entities = None,
        facets: Entities = None,
    ) -> ufl.core.expr.Expr:
        """A scalar, vector or matrix as UFL. It must be finite and have ``shape``; errors name ``key``."""
        self._check_shape(value, key, shape)
        self.check(value, key, cells=cells, facets=facets)
        return self._tensor(value)

    def constant(self, value: float | fem.Constant) -> fem.Constant:
        """The number as a constant on this mesh."""
        return value if isinstance(value, fem.Constant) else fem.Constant(self.mesh, np.float64(value))

    def evaluate(
        self, value: Value, x: Array, key: str = "The expression", *, cells: Entities = None
    ) -> Array:
        """The value at the points ``x[:, i]``, on the last axis, as ``Function.interpolate`` wants it.

        With a cell for each point, data are what the forms see in that cell. Without, they are those at the
        point itself, which is the same at a cell's midpoint.
        """
        self._check_shape(value, key, None)
        if not isinstance(value, int | float | str):
            return np.array([self.evaluate(item, x, key, cells=cells) for item in value])
        names = dict(zip(self._axes, x, strict=False)) | {n: c.value for n, c in self._constants.items()}
        return evaluate(value, names | self._data_at(value, x, cells), key=key)

    def sample(self, value: Value, x: Array, cells: Entities = None, key: str = "The expression") -> Array:
        """As ``evaluate``, at the points ``x[i, :]`` of the cells ``cells[i]``, with any components last."""
        cells = None if cells is None else np.repeat(cells, x.shape[1])
        values = self.evaluate(value, x.reshape(-1, x.shape[2]).T, key, cells=cells)
        return values.T.reshape(*x.shape[:2], *values.shape[:-1])

    def uses_data(self, value: Value) -> bool:
        return bool(self._data_in(value))

    def _data_at(self, value: Value, x: Array, cells: Entities = None) -> dict[str, Array]:
        return {name: data.at(x[: len(self._axes)].T, cells) for name, data in self._data_in(value).items()}

    def varies(self, value: Value) -> bool:
        """Whether the value uses a coordinate or data."""
        return bool(_names(value) & {*self._axes, *self._data})

    def in_time(self, value: Value) -> bool:
        """Whether the value uses ``t``."""
        return self.time is not None and "t" in _names(value)

    def number(self, value: float | str, key: str) -> float:
        """A value that may use the parameters, but must be the same everywhere and always."""
        self._check_shape(value, key, ())
        if self.varies(value) or self.in_time(value):
            raise CaseError(
                f"{key} must be one number. It may use parameters, but not coordinates, data or t."
            )
        self.check(value, key)
        return self.evaluate(value, np.zeros((len(self._axes), 1)), key).item()

    def check(self, value: Value, key: str, *, cells: Entities = None, facets: Entities = None) -> None:
        """Raise ``CaseError`` if the value is NaN or infinite, for the present parameters and time."""
        self.require(value, key, np.isfinite, "finite", cells=cells, facets=facets)

    def require(
        self,
        value: Value,
        key: str,
        test: Callable[[Array], NDArray[np.bool_]],
        quality: str,
        *,
        cells: Entities = None,
        facets: Entities = None,
    ) -> None:
        """Raise "``key`` must be ``quality``" unless ``test`` holds for the array from ``evaluate``."""
        self._check_shape(value, key, None)
        uniform, data, owners = not self.varies(value), self._data_in(value), None
        if data:
            at_nodes = bool(_names(value) & set(self._axes)) or any(
                d.source.continuous for d in data.values()
            )
            x, owners = sample_points(self.mesh, data, key, cells=cells, facets=facets, at_nodes=at_nodes)
        else:
            x = np.zeros((len(self._axes), 1)) if uniform else self.points(cells=cells, facets=facets)
        values = self.evaluate(value, x, key, cells=owners)
        passed = np.asarray(test(values))
        failed = np.flatnonzero(~passed.all(axis=tuple(range(passed.ndim - 1))))
        faults = []
        if failed.size:
            first = failed[np.lexsort(x[::-1, failed])[0]]
            there = self._data_at(value, x[:, [first]], None if owners is None else owners[[first]])
            causes = "".join(f", where data.{name} is {found[0]:.6g}" for name, found in there.items())
            faults = [(x[:, first].tolist(), _show(values[..., first]), causes)]
        if not uniform:
            faults = self.mesh.comm.allreduce(faults)
        if faults:
            point, shown, causes = min(faults)
            place = "" if uniform else f" at ({', '.join(f'{c:.6g}' for c in point)})"
            if self.time is not None:
                place += f" when t = {float(self.time):.6g}"
            remedy = "" if uniform else " Change it, or guard it with max(a, b) or where(condition, a, b)."
            raise CaseError(f"{key} must be {quality}, but is {shown}{place}{causes}.{remedy}")

    def points(self, *, cells: Entities = None, facets: Entities = None) -> Array:
        """This rank's nodes and midpoints of the cells or facets, one point to a column."""
        geometry, nodes = self.mesh.geometry, nodes_of(self.mesh, cells, facets)
        used = np.zeros(len(geometry.x), dtype=bool)
        used[nodes] = True
        x = geometry.x.T[: geometry.dim]
        return np.hstack([x[:, used], sum(x[:, column] for column in nodes.T) / nodes.shape[1]])

    def _check_shape(self, value: Value, key: str, shape: tuple[int, ...] | None) -> None:
        found = _shape(value, key)
        if shape is not None and found != shape:
            raise CaseError(
                f"{key} must be {_describe(shape)} on this {len(self._axes)}D mesh, not {_describe(found)}."
            )
        for item in _scalars(value):
            check_names(item, [*self._symbols, *self._data], key=key)

    def _data_in(self, value: Value) -> dict[str, MeshData]:
        return {name: data for name, data in self._data.items() if name in _names(value)}

    def _tensor(self, value: Value) -> ufl.core.expr.Expr:
        if isinstance(value, int | float | str):
            return self._build(parse(value))
        return ufl.as_tensor([self._tensor(item) for item in value])

    def _build(self, node: Node) -> ufl.core.expr.Expr:
        match node:
            case Operation("pow", (_, 0.0)):
                return self.constant(1.0)
            case Operation("pow", (base, float(power))) if abs(power) <= _LARGEST_LITERAL_POWER:
                return self._build(base) ** (int(power) if power.is_integer() else power)
            case Operation(name, operands):
                return _UFL[name](*map(self._build, operands))
            case str():
                return self._data[node].function if node in self._data else self._symbols[node]
            case _:
                return self.constant(node)


def _scalars(value: Value) -> list[float | str]:
    return [value] if isinstance(value, int | float | str) else [s for item in value for s in _scalars(item)]


def _names(value: Value) -> set[str]:
    return {name for item in _scalars(value) for name in variables(parse(item))}


def _shape(value: Value, key: str) -> tuple[int, ...]:
    if isinstance(value, int | float | str):
        return ()
    shapes = {_shape(item, key) for item in value}
    if len(shapes) != 1:
        raise CaseError(f"{key} must be a value, a list of values, or a list of equally long lists.")
    return (len(value), *shapes.pop())


def _describe(shape: tuple[int, ...]) -> str:
    if len(shape) > 1:
        return f"a {' by '.join(map(str, shape))} matrix"
    return f"a list of {shape[0]}" if shape else "a single value"


def _show(values: Array) -> str:
    if values.ndim:
        return f"[{', '.join(map(_show, values))}]"
    return "NaN" if np.isnan(values) else "infinite" if np.isinf(values) else f"{values:.6g}"
