"""The finite element spaces, and the means to write a term in them."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.interface import Interface, facets_within, sides
from problems.flow.boundaries import Facets
from problems.toolkit.case.context import Context
from problems.toolkit.fem.assembly import matrix_of
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.integrals import cell_measures, facet_measures, measures
from problems.toolkit.fem.quadrature import FacetRule
from solvers.elements.nodal.basis import NodalBasis
from solvers.elements.nodal.divergence import Divergence
from solvers.elements.nodal.uniform import compile_uniform

type Array = NDArray[np.float64]
type Indices = NDArray[np.int32]
type Expr = ufl.core.expr.Expr

_ALL = slice(None)


class Spaces:
    """BDM_k velocities, P_(k-1) pressures, and a P_k multiplier on the interface. Collective.

    The fluid's and the porous spaces are subsets of spaces on the whole mesh. The velocity unknowns on the
    interface belong to both. Each owned pressure unknown has a cell, a mass, and a share in the constant 1.
    If the mesh is ``revolved`` about the x axis, so are all measures, volumes and fluxes. The facets flagged
    ``parted`` are left out of ``dS``.
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        interface: Interface | None,
        context: Context,
        revolved: bool,
        parted: NDArray[np.bool_],
    ) -> None:
        self.mesh, self.dim, self.degree, self.interface = mesh, mesh.topology.dim, degree, interface
        self.curved, self.normal = mesh.geometry.cmaps[0].degree > 1, ufl.FacetNormal(mesh)
        self.revolved, self._context, self._parted = revolved, context, np.flatnonzero(parted)
        self.rule = FacetRule.of_degree(mesh.basix_cell(), 2 * degree + 4)
        self.basis = NodalBasis(mesh, degree)
        self.divergence = Divergence(self.basis, self.weight(mesh.geometry.x) if revolved else None)
        centres = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1) if revolved else np.zeros((1, 3))
        self.volumes: Array = self.basis.volumes * self.weight(centres)
        self.pressures, rows, unit = self.divergence.pressures, self.divergence.rows, self.divergence.unit
        self.pressure_cells = np.empty(rows.size, np.int32)
        self.pressure_cells[rows] = np.arange(len(rows))[:, None]
        self.pressure_mass: Array = self.volumes[self.pressure_cells] * unit**2
        self.unit_pressure = np.zeros(rows.size)
        self.unit_pressure[rows[:, 0]] = 1 / unit
        self.multipliers = fem.functionspace(interface.mesh, ("DG", degree)) if interface else None

    @property
    def arguments(self) -> tuple[ufl.Argument, ufl.Argument]:
        """The trial and the test velocity, on the basis's twin."""
        return ufl.TrialFunction(self.basis.twin), ufl.TestFunction(self.basis.twin)

    @property
    def exact_arguments(self) -> tuple[ufl.Argument, ufl.Argument]:
        """On curved cells the twin only interpolates the basis, which would cost Darcy's law its order."""
        space = self.basis.space if self.curved else self.basis.twin
        return ufl.TrialFunction(space), ufl.TestFunction(space)

    @cached_property
    def trace(self) -> PETSc.Mat | None:
        """(lambda, v . n), with n pointing out of the fluid."""
        if not self.multipliers:
            return None
        flux = ufl.dot(ufl.TrialFunction(self.basis.space), self.normal)
        return matrix_of(self.on_interface(ufl.TestFunction(self.multipliers) * flux))

    def weight(self, x: Array) -> Array:
        """What a revolution makes of a point, whose coordinates are the last axis."""
        return 2 * np.pi * np.maximum(x[..., 1], 0.0) if self.revolved else np.ones(x.shape[:-1])

    def sides(self, facets: Facets) -> Indices:
        """The (cell, local facet) of those of the facets whose first cell this rank owns."""
        pairs = sides(self.mesh, facets)
        return pairs[pairs[:, 0] < len(self.divergence.rows)]

    def fluxes(self, velocity: Array, pairs: Indices) -> Array:
        """Out of each (cell, local facet)."""
        return (self.divergence.outflows(pairs) * velocity[self.basis.on_facets(pairs)]).sum(axis=1)

    def moments(self, pairs: Indices, values: Array) -> Array:
        """The integrals of v . n times ``values``, which are given at the points of ``rule``."""
        values = values * self.rule.weights
        if self.revolved:
            values *= self.weight(self.rule.on(self.mesh, pairs)[0])
        return np.einsum(
            "fq,fqi->fi", values, self.divergence.traces(pairs, self.rule.points, self.rule.normals)
        )

    def at_nodes(self, velocity: Array, cells: Indices | slice = _ALL) -> Array:
        """A velocity by cell, node of the twin and component."""
        basis, order = self.basis, np.argsort(self.basis.nodes, kind="stable").reshape(-1, self.dim)
        parts = velocity[basis.dofs[cells], None] * basis.directions[cells]
        return reduce(np.add, (parts[:, functions] for functions in order.T))

    def cell_means(self, velocity: Array) -> Array:
        """In each owned cell, the mean of the values at its nodes."""
        basis, cells = self.basis, slice(len(self.divergence.rows))
        return (
            np.einsum("ci,cid->cd", velocity[basis.dofs[cells]], basis.directions[cells])
            * self.dim
            / basis.nodes.size
        )

    def to_twin(self, velocity: Array, twin: fem.Function, cells: Indices | slice = _ALL) -> None:
        twin.x.array.reshape(-1, self.dim)[self.basis.twin.dofmap.list[cells]] = self.at_nodes(
            velocity, cells
        )

    def from_twin(self, twin: fem.Function, merit: Array) -> Array:
        """The unknowns of a field on the twin. One on a facet comes from the cell of the greater merit."""
        basis, cells = self.basis, np.argsort(merit, kind="stable")
        values = twin.x.array.reshape(-1, self.dim)[basis.twin.dofmap.list[cells][:, basis.nodes]]
        field = fem.Function(basis.space)
        field.x.array[basis.dofs[cells]] = (basis.functionals(cells) * values).sum(axis=2)
        field.x.scatter_forward()
        return field.x.array.copy()

    def by_cell(self, values: Array) -> fem.Function:
        field = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        field.x.array[field.function_space.dofmap.list[:, 0]] = values
        return field

    def dx(self, cells: NDArray[np.integer], degree: int) -> ufl.Measure:
        return cell_measures(self.mesh, [cells.astype(np.int32)], degree=degree, revolved=self.revolved)[0]

    def ds(self, facets: Facets, degree: int) -> ufl.Measure:
        return facet_measures(self.mesh, [facets], degree=degree, revolved=self.revolved)[0]

    def on_sides(self, groups: Sequence[Indices], degree: int) -> list[ufl.Measure]:
        """One ``ds`` for each array of (cell, local facet), on the boundary or not. They may share a form."""
        return measures("ds", self.mesh, [pairs.ravel() for pairs in groups], degree, self.revolved)

    def dS(self, cells: NDArray[np.bool_], degree: int) -> ufl.Measure:
        """Over the facets with a flagged cell on both sides."""
        facets = np.setdiff1d(facets_within(self.mesh, cells), self._parted, assume_unique=True)
        pairs = fem.compute_integration_domains(fem.IntegralType.interior_facet, self.mesh.topology, facets)
        return measures("dS", self.mesh, [pairs], degree, self.revolved)[0]

    def on_interface(self, integrand: Expr) -> fem.Form:
        """The integral over the interface, from the fluid's side."""
        assert self.interface
        (ds,) = self.on_sides([self.interface.outside], 2 * self.degree)
        return compile_form(integrand * ds, self._context, entity_maps=[self.interface.entity_map])

    def compile(self, form: ufl.Form) -> Any:
        """A ``fem.Form``; of a bilinear form, any ``Form`` that the nodal assembly takes."""
        with self._context.stage("compile"):
            bilinear = len(form.arguments()) == 2
            return compile_uniform(form, self.basis, compile_form) if bilinear else compile_form(form)

    def load(self, forms: Sequence[fem.Form]) -> Callable[[], Array]:
        """What sums linear forms, on the basis's space or its twin, at the local velocity unknowns."""

        def total() -> Array:
            result = np.zeros(self.basis.size)
            for form in forms:
                on_twin = form.function_spaces[0].dofmap.bs > 1
                result += (
                    self.basis.load(form) if on_twin else self.basis.share(fem.assemble_vector(form).array)
                )
            return result

        return total
