"""The finite element spaces, and the means to write a term in them."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.interface import Interface, facets_within
from problems.flow.boundaries import Facets
from problems.toolkit.case.context import Context
from problems.toolkit.fem.assembly import matrix_of
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.integrals import cell_measures, facet_measures
from solvers.elements.nodal.basis import NodalBasis
from solvers.elements.nodal.divergence import Divergence

type Array = NDArray[np.float64]
type Expr = ufl.core.expr.Expr


class Spaces:
    """BDM_k velocities, P_(k-1) pressures, and a P_k multiplier on the interface. Collective.

    The fluid's and the porous spaces are subsets of spaces on the whole mesh. The velocity unknowns on the
    interface belong to both. Each owned pressure unknown has a cell, a mass, and a share in the constant 1.
    """

    def __init__(self, mesh: Mesh, degree: int, interface: Interface | None, context: Context) -> None:
        self.mesh, self.dim, self.degree, self.interface = mesh, mesh.topology.dim, degree, interface
        self.curved, self.normal = mesh.geometry.cmaps[0].degree > 1, ufl.FacetNormal(mesh)
        self._context = context
        self.basis = NodalBasis(mesh, degree)
        self.divergence = Divergence(self.basis)
        self.pressures, rows, unit = self.divergence.pressures, self.divergence.rows, self.divergence.unit
        self.pressure_cells = np.empty(rows.size, np.int32)
        self.pressure_cells[rows] = np.arange(len(rows))[:, None]
        self.pressure_mass: Array = self.basis.volumes[self.pressure_cells] * unit**2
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

    def dx(self, cells: NDArray[np.integer], degree: int) -> ufl.Measure:
        return cell_measures(self.mesh, [cells.astype(np.int32)], degree=degree)[0]

    def ds(self, facets: Facets, degree: int) -> ufl.Measure:
        return facet_measures(self.mesh, [facets], degree=degree)[0]

    def dS(self, cells: NDArray[np.bool_], degree: int) -> ufl.Measure:
        """Over the facets with a flagged cell on both sides."""
        kind, facets = fem.IntegralType.interior_facet, facets_within(self.mesh, cells)
        pairs = fem.compute_integration_domains(kind, self.mesh.topology, facets)
        return ufl.dS(1, domain=self.mesh, subdomain_data=[(1, pairs)], degree=degree)

    def on_interface(self, integrand: Expr) -> fem.Form:
        """The integral over the interface, from the fluid's side."""
        assert self.interface
        sides = [(1, self.interface.outside.ravel())]
        ds = ufl.ds(1, domain=self.mesh, subdomain_data=sides, degree=2 * self.degree)
        return compile_form(integrand * ds, self._context, entity_maps=[self.interface.entity_map])

    def compile(self, form: ufl.Form) -> fem.Form:
        return compile_form(form, self._context)

    def load(self, forms: Iterable[ufl.Form]) -> Array:
        """The sum of linear forms, on the basis's space or its twin, at the local velocity unknowns."""
        total = np.zeros(self.basis.size)
        for form in map(self.compile, forms):
            on_twin = form.function_spaces[0].dofmap.bs > 1
            total += self.basis.load(form) if on_twin else self.basis.share(fem.assemble_vector(form).array)
        return total
