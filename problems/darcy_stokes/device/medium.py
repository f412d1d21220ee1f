"""What fills each cell."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx.mesh import compute_midpoints
from numpy.typing import NDArray

from meshes.domain import Domain, Group
from problems.darcy_stokes.device.barriers import survey
from problems.darcy_stokes.device.spaces import Array, Expr
from problems.darcy_stokes.settings import Exact, Region
from problems.flow.boundaries import anywhere
from problems.flow.compartments import bands
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.groups import first_holders
from problems.toolkit.fem.symbolic import Scope, Value


@dataclass(frozen=True)
class Fluid:
    """``rho`` is zero if the case has none. Without ``inertia`` it only weighs, and counts in form drag."""

    mu: float
    rho: float
    gravity: Array
    inertia: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """A region with its data. The parts' ``cells`` are disjoint, and include ghosts."""

    name: str
    group: Group
    type: str
    cells: NDArray[np.int32]
    weight: Array  # the uniform force, gravity included
    force: Expr | None = None  # the other
    source: Expr | None = None
    K: Value | None = None
    varies: bool = False  # whether K does
    resistance: Expr | None = None  # mu K^-1
    form_drag: Expr | None = None  # rho c / sqrt(K)
    porosity: float = 1.0
    thickening: float = 1.0  # mu_eff / mu

    @property
    def porous(self) -> bool:
        """Whether Darcy's law holds in it. A Brinkman region is on the fluid's side."""
        return self.type == "porous"


class Medium:
    """The ``regions`` on a domain, which may be ``revolved`` about the x axis. Collective.

    ``K`` is for the regions that need one and have none. A ``manufactured`` solution sets every force and
    source.

    For each local cell, ``part`` is an index into ``parts``, and ``permeability`` is the geometric mean of
    the principal values at its centre. ``tightness`` is the mean of its inverse. Both are zero in the fluid.
    ``cut`` flags the cells whose K is too steep for the quadrature of elements of that ``degree``.
    ``length`` is the longest side of the bounding box. ``has_fluid`` counts Brinkman regions too.
    """

    def __init__(
        self,
        domain: Domain,
        regions: Mapping[str, Region],
        scope: Scope,
        fluid: Fluid,
        *,
        K: float | None,
        manufactured: Exact | None,
        degree: int,
        revolved: bool,
    ) -> None:
        self._domain, self._scope, self._mesh, self._dim = domain, scope, domain.mesh, domain.dim
        self.fluid, self.revolved = fluid, revolved
        self.length = float(np.ptp(domain.bounds, axis=0).max())
        self.part = _assign_cells(domain, regions)
        self.parts = [
            self._describe(name, region, np.flatnonzero(self.part == index).astype(np.int32), K)
            for index, (name, region) in enumerate(regions.items())
        ]
        if manufactured:
            self.parts = [self._driven_to(manufactured, part) for part in self.parts]
        self.porous, self.porosity, self.thickening = (
            np.array([getattr(part, key) for part in self.parts])[self.part]
            for key in ("porous", "porosity", "thickening")
        )
        types = self.cells_by_type()
        self.has_porous, self.has_brinkman = "porous" in types, "brinkman" in types
        self.has_fluid = self.has_brinkman or "fluid" in types

        self.permeability, self.tightness = np.zeros((2, self.part.size))
        cells = np.flatnonzero(np.array([part.K is not None for part in self.parts])[self.part]).astype(
            np.int32
        )
        self.permeability[cells] = self._sizes(
            cells, compute_midpoints(self._mesh, self._dim, cells)[:, None]
        )[:, 0]
        self.tightness[cells] = 1 / self.permeability[cells]
        self.cut = np.zeros(self.part.size, bool)
        if any(part.varies for part in self.parts):
            cells = np.concatenate([part.cells for part in self.parts if part.varies])
            self.tightness[cells], self.cut[cells] = survey(self._mesh, self._sizes, cells, 2 * degree + 2)

    def cells(self, porous: bool) -> NDArray[np.int32]:
        """The local porous cells, or the others."""
        return np.flatnonzero(self.porous == porous).astype(np.int32)

    def cells_by_type(self) -> dict[str, NDArray[np.int32]]:
        """The local cells of each type of region that some rank has. Collective."""
        types = np.array([part.type for part in self.parts])
        flags = {
            kind: (types == kind)[self.part] for kind in ("fluid", "brinkman", "porous") if kind in types
        }
        return {
            kind: np.flatnonzero(f).astype(np.int32) for kind, f in flags.items() if anywhere(self._mesh, f)
        }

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
        dragged = self.tightness > 0
        materials[dragged] = 2 * bands(self._mesh.comm, self.tightness[dragged]) + 1 + self.porous[dragged]
        forces = np.unique([part.weight for part in self.parts], axis=0, return_inverse=True)[1].ravel()
        return materials * len(self.parts) + forces[self.part]

    def exact(self, exact: Exact, kind: str) -> tuple[Expr, Expr]:
        """The velocity and the pressure of an exact solution, in one type of region. Collective."""
        cells, solution = (
            np.concatenate([part.cells for part in self.parts if part.type == kind]),
            exact.of(kind),
        )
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

    def _describe(self, name: str, region: Region, cells: NDArray[np.int32], default: float | None) -> Part:
        key, scope, fluid = f"regions.{name}", self._scope, self.fluid
        weight = fluid.rho * fluid.gravity
        part = Part(name=name, group=self._domain.region(name), type=region.type, cells=cells, weight=weight)
        if region.force is not None:
            force = scope(region.force, f"{key}.force", shape=(self._dim,), cells=cells)
            if scope.varies(region.force) or scope.in_time(region.force):
                part = replace(part, force=force)
            else:
                part = replace(
                    part, weight=weight + scope.evaluate(region.force, np.zeros((self._dim, 1)))[:, 0]
                )
        if region.source is not None:
            part = replace(part, source=scope(region.source, f"{key}.source", shape=(), cells=cells))
        if region.type == "fluid":
            return part
        K = default if region.K is None else region.K
        assert K is not None
        inverse = self._inverse(K, f"{key}.K", cells)
        part = replace(part, K=K, varies=scope.varies(K), resistance=scope.parameters["mu"] * inverse)
        if region.forchheimer:
            c = scope(region.forchheimer, f"{key}.forchheimer", shape=(), cells=cells)
            scope.require(
                region.forchheimer, f"{key}.forchheimer", lambda c: c >= 0, "at least 0", cells=cells
            )
            size = ufl.det(inverse) ** (1 / self._dim) if inverse.ufl_shape else inverse
            part = replace(part, form_drag=scope.constant(fluid.rho) * c * ufl.sqrt(size))
        if region.type == "brinkman":
            porosity = scope.number(1.0 if region.porosity is None else region.porosity, f"{key}.porosity")
            if not 0 < porosity <= 1:
                raise CaseError(f"{key}.porosity must be above 0 and at most 1, but is {porosity:g}.")
            mu = (
                fluid.mu / porosity if region.mu_eff is None else scope.number(region.mu_eff, f"{key}.mu_eff")
            )
            if mu <= 0:
                raise CaseError(f"{key}.mu_eff must be positive, but is {mu:g}.")
            part = replace(part, porosity=porosity, thickening=mu / fluid.mu)
        return part

    def _driven_to(self, exact: Exact, part: Part) -> Part:
        """The part with the force and the source that give this solution."""
        (u, p), scope, fluid = self.exact(exact, part.type), self._scope, self.fluid
        force, source, radius = ufl.grad(p), ufl.div(u), ufl.SpatialCoordinate(self._mesh)[1]
        if self.revolved:
            source += u[1] / radius
        if part.resistance is not None:
            force += part.resistance * u
        if part.form_drag is not None:
            force += part.form_drag * ufl.sqrt(ufl.dot(u, u)) * u
        if not part.porous:
            mu, strain = scope.constant(fluid.mu * part.thickening), ufl.sym(ufl.grad(u))
            force -= 2 * mu * ufl.div(strain)
            if self.revolved:
                force -= 2 * mu * (strain[:, 1] - ufl.as_vector([0, u[1] / radius])) / radius
        if fluid.inertia and not part.porous:
            change = ufl.grad(u) * u / scope.constant(part.porosity)
            if scope.time is not None:
                t = ufl.variable(scope.time)
                change += ufl.diff(ufl.replace(u, {scope.time: t}), t)
            force += scope.constant(fluid.rho / part.porosity) * change
        return replace(part, force=force, source=source if part.porous else None)

    def _inverse(self, K: Value, key: str, cells: NDArray[np.int32]) -> Expr:
        dim = self._dim
        tensor = self._scope(K, key, cells=cells)
        if self._scope.in_time(K):
            raise CaseError(f"{key} cannot depend on t. Only boundary values, forces and sources can.")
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
                f'Add a table [regions."{group.label}"] with a type, such as "fluid" or "porous".'
            )
    return part
