"""What fills each cell."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx.mesh import compute_midpoints
from numpy.typing import NDArray

from meshes.domain import Domain, Group
from problems.darcy_stokes.barriers import survey
from problems.darcy_stokes.settings import Exact, Region
from problems.darcy_stokes.spaces import Array, Expr
from problems.flow.boundaries import anywhere
from problems.flow.compartments import bands
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.groups import first_holders
from problems.toolkit.fem.symbolic import Scope, Value


@dataclass(frozen=True, eq=False)
class Part:
    """A region with its data. The parts' ``cells`` are disjoint, and include ghosts."""

    name: str
    group: Group
    cells: NDArray[np.int32]
    K: Value | None
    varies: bool  # whether K does
    resistance: Expr | None  # mu K^-1
    weight: Array  # the uniform force, gravity included
    force: Expr | None  # the other
    source: Expr | None

    @property
    def porous(self) -> bool:
        return self.K is not None


class Medium:
    """The ``regions`` on a domain. Collective.

    ``K`` is for porous regions that have none, and the force ``weight`` acts on all. A ``manufactured``
    solution sets every force and source.

    For each local cell, ``part`` is an index into ``parts``, and ``permeability`` is the geometric mean of
    the principal values at its centre. ``tightness`` is the mean of its inverse. Both are zero in the fluid.
    ``cut`` flags the cells whose K is too steep for the quadrature of elements of that ``degree``.
    ``length`` is the longest side of the bounding box.
    """

    def __init__(
        self,
        domain: Domain,
        regions: Mapping[str, Region],
        scope: Scope,
        *,
        K: float | None,
        weight: Array,
        manufactured: Exact | None,
        degree: int,
    ) -> None:
        self._domain, self._scope, self._mesh, self._dim = domain, scope, domain.mesh, domain.dim
        self.length = float(np.ptp(domain.bounds, axis=0).max())
        self.part = _assign_cells(domain, regions)
        self.porous: NDArray[np.bool_] = np.array([r.type == "porous" for r in regions.values()])[self.part]
        self.has_fluid, self.has_porous = (anywhere(domain.mesh, self.porous == p) for p in (False, True))
        self.parts = [
            self._describe(name, region, self.part == index, K, weight, manufactured)
            for index, (name, region) in enumerate(regions.items())
        ]
        self.permeability: Array = np.zeros(self.part.size)
        cells = self.cells(porous=True)
        centres = compute_midpoints(self._mesh, self._dim, cells)[:, None]
        self.permeability[cells] = self._sizes(cells, centres)[:, 0]
        self.tightness: Array = np.divide(
            1, self.permeability, out=np.zeros(self.part.size), where=self.porous
        )
        self.cut = np.zeros(self.part.size, bool)
        if any(part.varies for part in self.parts):
            cells = np.concatenate([part.cells for part in self.parts if part.varies])
            self.tightness[cells], self.cut[cells] = survey(self._mesh, self._sizes, cells, 2 * degree + 2)

    def cells(self, porous: bool) -> NDArray[np.int32]:
        """The local porous cells, or the fluid ones."""
        return np.flatnonzero(self.porous == porous).astype(np.int32)

    def tensors(self, cells: NDArray[np.int32], x: Array) -> Array:
        """The permeability as a matrix, at the points ``x[i, :]`` of the porous cells ``cells[i]``."""
        K = np.empty((*x.shape[:2], self._dim, self._dim))
        for index, part in enumerate(self.parts):
            if part.K is not None and (own := self.part[cells] == index).any():
                values = _matrices(self._evaluate(part.K, cells[own], x[own]), self._dim)
                K[own] = values.reshape(-1, *K.shape[1:])
        return K

    def kinds(self) -> NDArray[np.int64]:
        """A number for each local cell that tells unlike materials and unlike uniform forces apart."""
        materials = np.zeros(self.part.size, np.int64)
        materials[self.porous] = 1 + bands(self._mesh.comm, self.tightness[self.porous])
        forces = np.unique([part.weight for part in self.parts], axis=0, return_inverse=True)[1].ravel()
        return materials * len(self.parts) + forces[self.part]

    def exact(self, exact: Exact, porous: bool) -> tuple[Expr, Expr]:
        """The velocity and the pressure of an exact solution, in one kind of region."""
        kind, cells = "porous" if porous else "fluid", self.cells(porous)
        solution = getattr(exact, kind)
        return (
            self._scope(solution.velocity, f"exact.{kind}.velocity", shape=(self._dim,), cells=cells),
            self._scope(solution.pressure, f"exact.{kind}.pressure", shape=(), cells=cells),
        )

    def _evaluate(self, K: Value, cells: NDArray[np.int32], x: Array) -> Array:
        points = x[..., : self._dim].reshape(-1, self._dim).T
        return self._scope.evaluate(K, points, cells=np.repeat(cells, x.shape[1]))

    def _sizes(self, cells: NDArray[np.int32], x: Array) -> Array:
        """The geometric mean of the principal values of ``tensors``."""
        sizes = np.empty(x.shape[:2])
        for index, part in enumerate(self.parts):
            if part.K is not None and (own := self.part[cells] == index).any():
                K = self._evaluate(part.K, cells[own], x[own])
                if K.ndim > 1:
                    K = np.exp(np.linalg.slogdet(_matrices(K, self._dim))[1] / self._dim)
                sizes[own] = K.reshape(-1, x.shape[1])
        return sizes

    def _describe(
        self,
        name: str,
        region: Region,
        flags: NDArray[np.bool_],
        default: float | None,
        weight: Array,
        manufactured: Exact | None,
    ) -> Part:
        key, scope, cells = f"regions.{name}", self._scope, np.flatnonzero(flags).astype(np.int32)
        K = resistance = force = source = None
        mu = scope.parameters["mu"]
        if region.type == "porous":
            K = default if region.K is None else region.K
            assert K is not None
            resistance = mu * self._inverse(K, f"{key}.K", cells)
        if region.force is not None:
            force = scope(region.force, f"{key}.force", shape=(self._dim,), cells=cells)
            if not scope.varies(region.force):
                force, weight = None, weight + scope.evaluate(region.force, np.zeros((self._dim, 1)))[:, 0]
        if region.source is not None:
            source = scope(region.source, f"{key}.source", shape=(), cells=cells)
        if manufactured:
            u, p = self.exact(manufactured, porous=K is not None)
            drag = -ufl.div(2 * mu * ufl.sym(ufl.grad(u))) if resistance is None else resistance * u
            force, source = drag + ufl.grad(p), None if K is None else ufl.div(u)
        varies = K is not None and scope.varies(K)
        return Part(name, self._domain.region(name), cells, K, varies, resistance, weight, force, source)

    def _inverse(self, K: Value, key: str, cells: NDArray[np.int32]) -> Expr:
        dim = self._dim
        tensor = self._scope(K, key, cells=cells)
        if tensor.ufl_shape not in ((), (dim,), (dim, dim)):
            raise CaseError(
                f"{key} must be a value, a list of {dim}, or a {dim} by {dim} matrix on this mesh."
            )

        def definite(values: Array) -> NDArray[np.bool_]:
            if values.ndim < 3:
                return values > 0
            matrices = _matrices(values, dim)
            skew = np.abs(matrices - matrices.swapaxes(1, 2)).max(axis=(1, 2))
            eigenvalues = np.linalg.eigvalsh(matrices)
            return (eigenvalues[:, 0] > 1e-14 * eigenvalues[:, -1]) & (skew <= 1e-9 * eigenvalues[:, -1])

        rank = len(tensor.ufl_shape)
        quality = "symmetric and positive definite" if rank == 2 else "positive"
        self._scope.require(K, key, definite, quality, cells=cells)
        if rank == 1:
            return ufl.diag(ufl.as_vector([1 / entry for entry in tensor]))
        return ufl.inv(ufl.sym(tensor)) if rank else 1 / tensor


def _matrices(values: Array, dim: int) -> Array:
    if values.ndim == 3:
        return np.moveaxis(values, -1, 0)
    return np.atleast_2d(values).T[:, :, None] * np.eye(dim)


def _assign_cells(domain: Domain, regions: Mapping[str, Region]) -> NDArray[np.int32]:
    """The position of each cell's region in the case. Regions may overlap if their data are equal."""
    part = first_holders(
        domain,
        domain.dim,
        {name: domain.region(name).entities for name in regions},
        agree=lambda a, b: regions[a].agrees(regions[b]),
        conflict="different data",
    )
    for group in domain.regions:
        if anywhere(domain.mesh, part[group.entities] < 0):
            raise CaseError(
                f"The case does not say what fills the region '{group.label}'. "
                f'Add a table [regions."{group.label}"] with type = "fluid" or "porous".'
            )
    return part
