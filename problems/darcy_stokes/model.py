"""The discrete spaces, operators and loads, before they are arranged into a system."""

from collections.abc import Sequence
from functools import cached_property

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import IntegralType
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.interface import facets_within
from problems.darcy_stokes import forms
from problems.darcy_stokes.conditions import Conditions
from problems.darcy_stokes.medium import Array, Medium, Part
from problems.darcy_stokes.restraint import check_restrained
from problems.toolkit.case.context import Context
from problems.toolkit.fem.assembly import matrix_of
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.integrals import cell_measures, facet_measures, integrate
from solvers.elements.nodal.basis import NodalBasis


class Model:
    """BDM_k velocities, P_(k-1) pressures, and a P_k multiplier on the interface. Collective.

    The fluid's and the porous spaces are numbered as subsets of spaces on the whole mesh. The velocity
    unknowns on the interface belong to both.

    ``known`` is the prescribed part of the velocity. ``divergence`` is -(q, div v), and ``supply`` the
    right-hand side of its rows. ``trace`` is (lambda, v . n), with n pointing out of the fluid.
    """

    def __init__(self, medium: Medium, context: Context) -> None:
        self.medium, self.context, self.mesh, self.settings = medium, context, medium.mesh, medium.settings
        degree, cell = self.settings.degree, self.mesh.basix_cell()
        self.conditions = Conditions(medium, context)
        check_restrained(medium, self.conditions)
        self.basis = NodalBasis(self.mesh, degree)
        self.free = ~self.conditions.fixed(self.basis)
        self.inside = {
            porous: self.basis.marked(self.basis.dofs[medium.porous == porous]) for porous in (False, True)
        }

        # An orthonormal basis makes the pressure's mass matrix diagonal.
        orthonormal = basix.ufl.element("DG", cell, degree - 1, basix.LagrangeVariant.legendre)
        self.pressures = Q = fem.functionspace(self.mesh, orthonormal)
        owned = self.mesh.topology.index_map(medium.domain.dim).size_local
        self.pressure_cells = np.empty(Q.dofmap.index_map.size_local, np.int32)
        self.pressure_cells[Q.dofmap.list[:owned]] = np.arange(owned)[:, None]
        self.pressure_mass: Array = self.basis.volumes[self.pressure_cells] / basix.cell.volume(cell)
        self.unit_pressure = np.zeros(self.pressure_cells.size)
        self.unit_pressure[Q.dofmap.list[:owned, 0]] = np.sqrt(basix.cell.volume(cell))

        self._curved = self.mesh.geometry.cmaps[0].degree > 1
        self._n, self._mu = ufl.FacetNormal(self.mesh), medium.scope.parameters["mu"]
        self._sigma = forms.penalty(self.mesh, degree, medium.scope.constant(self.settings.penalty))
        q, v = ufl.TestFunction(Q), ufl.TrialFunction(self.basis.space)
        self.divergence = matrix_of(-q * ufl.div(v) * ufl.dx(degree=2 * degree - 2), context)
        self.multipliers: fem.FunctionSpace | None = None
        self.trace: PETSc.Mat | None = None
        if medium.interface:
            self.multipliers = fem.functionspace(medium.interface.mesh, ("DG", degree))
            flux = ufl.TestFunction(self.multipliers) * ufl.dot(v, self._n) * self._interface_measure()
            self.trace = matrix_of(self._compile(flux, entity_maps=[medium.interface.entity_map]))

        sources = [(part.source, self._measure(part)) for part in medium.parts if part.source is not None]
        self.gross_source = sum(integrate(abs(g) * dx, context) for g, dx in sources)
        added = sum((self._vector(g * q * dx) for g, dx in sources), np.zeros(Q.dofmap.list.size))
        added = added[: self.pressure_cells.size]
        self.source = self.mesh.comm.allreduce(added @ self.unit_pressure)
        self.known = self.conditions.prescribed(
            self.basis, source=self.source, gross_source=self.gross_source
        )
        self.supply = self._supply(added)

    @property
    def unknowns(self) -> int:
        """The size of the five-field problem, prescribed unknowns included."""
        owned = self.basis.space.dofmap.index_map.size_local
        velocities = sum(np.count_nonzero(inside[:owned]) for inside in self.inside.values())
        multipliers = self.trace.getLocalSize()[0] if self.trace else 0
        return int(self.mesh.comm.allreduce(velocities + self.pressure_cells.size + multipliers))

    @cached_property
    def viscous_forms(self) -> list[fem.Form]:
        """The fluid's form, on the basis's twin."""
        medium, (u, v), n, mu, sigma = self.medium, self._arguments, self._n, self._mu, self._sigma
        if not medium.has_fluid:
            return []
        degree = 2 * self.settings.degree
        (dx,) = cell_measures(self.mesh, [medium.cells(porous=False)], degree=degree - 2 + 2 * self._curved)
        inner = fem.compute_integration_domains(
            IntegralType.interior_facet, self.mesh.topology, facets_within(self.mesh, ~medium.porous)
        )
        dS = ufl.dS(1, domain=self.mesh, subdomain_data=[(1, inner)], degree=degree)
        (ds,) = facet_measures(self.mesh, [self.conditions.held], degree=degree)
        compiled = [
            self._compile(forms.viscous(u, v, n, mu, sigma, dx, dS) + forms.no_slip(u, v, n, mu, sigma, ds))
        ]
        if medium.interface:
            slip = forms.friction(u, v, n, mu, sigma, self._friction(), self._interface_measure())
            compiled.append(self._compile(slip, entity_maps=[medium.interface.entity_map]))
        return compiled

    @cached_property
    def drag_forms(self) -> list[fem.Form]:
        """The porous regions' form."""
        compiled = []
        for part in self.medium.parts:
            if part.resistance is not None:
                varies = any(isinstance(entry, str) for entry in np.ravel(np.array(part.K, dtype=object)))
                degree = 2 * self.settings.degree + 2 * (varies or self._curved)
                (dx,) = cell_measures(self.mesh, [part.cells], degree=degree)
                compiled.append(self._compile(forms.drag(*self._porous_arguments, part.resistance, dx)))
        return compiled

    def expansion_form(self) -> fem.Form:
        """What the porous regions' H(div) inner product has beyond ``drag_forms``."""
        medium = self.medium
        cells = medium.cells(porous=True)
        weight = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        dofs = weight.function_space.dofmap.list[cells, 0]
        weight.x.array[dofs] = self.settings.mu * medium.length**2 / medium.permeability[cells]
        (dx,) = cell_measures(self.mesh, [cells], degree=2 * self.settings.degree - 2)
        return self._compile(forms.expansion(*self._porous_arguments, weight, dx))

    def load(self, porous: bool) -> Array:
        """The forces on the fluid's or on the porous regions' velocity, at the local unknowns."""
        v, twin, conditions = ufl.TestFunction(self.basis.space), self._arguments[1], self.conditions
        terms: Sequence[tuple[forms.Expr, ufl.Measure]] = [
            *(
                (p.force, self._measure(p))
                for p in self.medium.parts
                if p.porous == porous and p.force is not None
            ),
            *((g, conditions.measure(p.facets)) for p, side, g in conditions.stresses if side == porous),
        ]
        total = self.basis.share(
            sum((self._vector(ufl.dot(g, v) * dm) for g, dm in terms), np.zeros(self.basis.size))
        )
        for patch, side, g in conditions.velocities:
            if not porous and not side and patch.kind != "flow_rate":
                slip = forms.given_slip(
                    g, twin, self._n, self._mu, self._sigma, conditions.measure(patch.facets)
                )
                total += self.basis.load(self._compile(slip))
        return total

    @property
    def _arguments(self) -> tuple[ufl.Argument, ufl.Argument]:
        return ufl.TrialFunction(self.basis.twin), ufl.TestFunction(self.basis.twin)

    @property
    def _porous_arguments(self) -> tuple[ufl.Argument, ufl.Argument]:
        """On curved cells the twin only interpolates the basis, which would cost Darcy's law its order."""
        space = self.basis.space if self._curved else self.basis.twin
        return ufl.TrialFunction(space), ufl.TestFunction(space)

    def _supply(self, added: Array) -> Array:
        known, rows = self.divergence.createVecs()
        known.array[:] = self.known.x.array[: known.local_size]
        self.divergence.mult(known, rows)
        supply = -added - rows.array
        if self.conditions.closed:
            # What is left of the imbalance is rounding, or the quadrature error of sources that cancel.
            weights = (np.abs(added) if self.gross_source else self.pressure_mass) * self.unit_pressure
            excess, total = self.mesh.comm.allreduce(np.array([supply, weights]) @ self.unit_pressure)
            supply -= excess / (total or 1.0) * weights
            self.source += excess if self.gross_source else 0.0
        return supply

    def _friction(self) -> forms.Expr:
        """alpha mu / sqrt(K), with the mean permeability along the interface, taken from the porous side."""
        medium, space = self.medium, self.multipliers
        assert medium.interface and space
        dim, geometry = medium.domain.dim, medium.interface.mesh.geometry
        corners = geometry.x[geometry.dofmaps[0][:, :dim], :dim]
        tangents = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))[0]
        beta, points = fem.Function(space), space.tabulate_dof_coordinates()
        for index, part in enumerate(medium.parts):
            facets: NDArray[np.intp] = np.flatnonzero(medium.part[medium.interface.inside[:, 0]] == index)
            if part.K is not None and facets.size:
                dofs = space.dofmap.list[facets]
                # A step inside the porous cell, in case K jumps at the interface.
                cell = self.mesh.geometry.dofmaps[0][medium.interface.inside[facets, 0]]
                x = points[dofs] + 1e-9 * (self.mesh.geometry.x[cell].mean(axis=1)[:, None] - points[dofs])
                cells = np.repeat(medium.interface.inside[facets, 0], dofs.shape[1])
                K = medium.tensors(part.K, x.reshape(-1, 3).T, cells).reshape(*dofs.shape, dim, dim)
                along = np.einsum("fit,fnij,fjt->fn", tangents[facets], K, tangents[facets]) / (dim - 1)
                beta.x.array[dofs] = self.settings.alpha * self.settings.mu / np.sqrt(along)
        return ufl.max_value(beta, 0.0)

    def _interface_measure(self) -> ufl.Measure:
        assert self.medium.interface
        data = [(1, self.medium.interface.outside.ravel())]
        return ufl.ds(1, domain=self.mesh, subdomain_data=data, degree=2 * self.settings.degree)

    def _measure(self, part: Part) -> ufl.Measure:
        return cell_measures(self.mesh, [part.cells], degree=2 * self.settings.degree + 3)[0]

    def _compile(self, form: ufl.Form, **options: object) -> fem.Form:
        return compile_form(form, self.context, **options)

    def _vector(self, form: ufl.Form) -> Array:
        return fem.assemble_vector(self._compile(form)).array.copy()
