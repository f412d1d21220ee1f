"""What fills each cell, and where fluid meets porous material."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import compute_midpoints
from numpy.typing import NDArray

from meshes.domain import Domain, Group
from meshes.interface import find_interface
from problems.darcy_stokes.settings import CaseSettings, Region
from problems.flow.boundaries import anywhere
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.groups import first_holders
from problems.toolkit.fem.symbolic import Scope, Value

type Array = NDArray[np.float64]
type Expr = ufl.core.expr.Expr


@dataclass(frozen=True, eq=False)
class Part:
    """A region with its data. The parts' ``cells`` are disjoint, and include ghosts."""

    name: str
    group: Group
    cells: NDArray[np.int32]
    K: Value | None
    resistance: Expr | None  # mu K^-1
    force: Expr | None
    source: Expr | None

    @property
    def porous(self) -> bool:
        return self.K is not None


class Medium:
    """The case's regions on its domain. Collective.

    For each local cell, ``part`` is an index into ``parts``, and ``permeability`` is the geometric mean of
    the principal values, or zero in the fluid. ``length`` is the longest side of the bounding box.
    """

    def __init__(self, domain: Domain, settings: CaseSettings) -> None:
        self.domain, self.mesh, self.settings = domain, domain.mesh, settings
        self.scope = Scope(domain.mesh, settings.constants, data=domain.data)
        self.length = float(np.ptp(domain.bounds, axis=0).max())
        self.part = _assign_cells(domain, settings)
        self.parts = [
            self._describe(name, region, np.flatnonzero(self.part == index).astype(np.int32))
            for index, (name, region) in enumerate(settings.regions.items())
        ]
        self.porous: NDArray[np.bool_] = np.array([part.porous for part in self.parts])[self.part]
        self.has_fluid, self.has_porous = anywhere(self.mesh, ~self.porous), anywhere(self.mesh, self.porous)
        self.interface = find_interface(self.mesh, self.porous)
        self.permeability: Array = np.zeros(self.part.size)
        for part in self.parts:
            if part.K is not None:
                x = compute_midpoints(self.mesh, domain.dim, part.cells).T
                logarithm = np.linalg.slogdet(self.tensors(part.K, x))[1]
                self.permeability[part.cells] = np.exp(logarithm / domain.dim)

    def cells(self, porous: bool) -> NDArray[np.int32]:
        """The local porous cells, or the fluid ones."""
        return np.flatnonzero(self.porous == porous).astype(np.int32)

    def tensors(self, K: Value, x: Array, cells: NDArray[np.int32] | None = None) -> Array:
        """A permeability at the points ``x[:, i]``, as one matrix for each."""
        return _matrices(self.scope.evaluate(K, x[: self.domain.dim], cells=cells), self.domain.dim)

    def exact(self, porous: bool) -> tuple[Expr, Expr]:
        """The case's exact velocity and pressure in one kind of region. Collective."""
        kind = "porous" if porous else "fluid"
        solution = getattr(self.settings.exact, kind)
        cells = np.flatnonzero(np.isin(self.part, self._indices(kind))).astype(np.int32)
        return (
            self.scope(solution.velocity, f"exact.{kind}.velocity", shape=(self.domain.dim,), cells=cells),
            self.scope(solution.pressure, f"exact.{kind}.pressure", shape=(), cells=cells),
        )

    def typical_permeability(self, part: Part) -> float:
        """The geometric mean over a porous part; for the fluid, the square of the length. Collective."""
        if not part.porous:
            return self.length**2
        cells = part.cells[part.cells < self.mesh.topology.index_map(self.domain.dim).size_local]
        sums = np.array([np.log(self.permeability[cells]).sum(), cells.size])
        self.domain.comm.Allreduce(MPI.IN_PLACE, sums)
        return float(np.exp(sums[0] / max(sums[1], 1)))

    def _indices(self, kind: str) -> list[int]:
        return [i for i, region in enumerate(self.settings.regions.values()) if region.type == kind]

    def _describe(self, name: str, region: Region, cells: NDArray[np.int32]) -> Part:
        key, dim, mu = f"regions.{name}", self.domain.dim, self.scope.parameters["mu"]
        K = resistance = force = source = None
        if region.type == "porous":
            K = self.settings.K if region.K is None else region.K
            assert K is not None
            resistance = mu * self._inverse(K, f"{key}.K", cells)
        if region.force is not None:
            force = self.scope(region.force, f"{key}.force", shape=(dim,), cells=cells)
        if region.source is not None:
            source = self.scope(region.source, f"{key}.source", shape=(), cells=cells)
        if self.settings.manufactured:
            u, p = self.exact(porous=K is not None)
            drag = -ufl.div(2 * mu * ufl.sym(ufl.grad(u))) if resistance is None else resistance * u
            force, source = drag + ufl.grad(p), None if K is None else ufl.div(u)
        return Part(name, self.domain.region(name), cells, K, resistance, force, source)

    def _inverse(self, K: Value, key: str, cells: NDArray[np.int32]) -> Expr:
        dim = self.domain.dim
        tensor = self.scope(K, key, cells=cells)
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
        self.scope.require(K, key, definite, quality, cells=cells)
        if rank == 1:
            return ufl.diag(ufl.as_vector([1 / entry for entry in tensor]))
        return ufl.inv(ufl.sym(tensor)) if rank else 1 / tensor


def _matrices(values: Array, dim: int) -> Array:
    if values.ndim == 3:
        return np.moveaxis(values, -1, 0)
    return np.atleast_2d(values).T[:, :, None] * np.eye(dim)


def _assign_cells(domain: Domain, settings: CaseSettings) -> NDArray[np.int32]:
    """The position of each cell's region in the case. Regions may overlap if their data are equal."""
    regions = settings.regions
    part = first_holders(
        domain,
        domain.dim,
        {name: domain.region(name).entities for name in regions},
        agree=lambda a, b: regions[a] == regions[b],
        conflict="different data",
    )
    for group in domain.regions:
        if anywhere(domain.mesh, part[group.entities] < 0):
            raise CaseError(
                f"The case does not say what fills the region '{group.label}'. "
                f'Add a table [regions."{group.label}"] with type = "fluid" or "porous".'
            )
    return part
