"""The dense matrices that a bilinear form has on each cell, and their sum as a sparse matrix."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.fem import IntegralType
from dolfinx.fem.petsc import create_matrix
from numpy.typing import NDArray
from petsc4py import PETSc

from solvers.core.errors import SetupError
from solvers.core.native import loops_beside, pointer

type BilinearForm = ufl.Form | fem.Form
type Batch = NDArray[np.float64]

_CHUNK_ENTRIES = 2**16  # half a megabyte, which stays in a core's cache
_loops = loops_beside(__file__)


@dataclass(frozen=True)
class _Integral:
    """A compiled kernel with its entities, sorted by cell, and their coefficients."""

    kernel: int
    cells: NDArray[np.int32]
    entities: NDArray[np.int32]
    coefficients: Batch


class ElementMatrices:
    """The element matrices of a form, with the values that its coefficients have now. Collective.

    ``matrices[start:stop]`` computes those of a run of owned cells, as an array (cells, rows, columns).
    Rows and columns follow the cell's dofs, with the components of a vector-valued Lagrange node
    adjacent. An integral over exterior facets counts towards the cell behind each facet.
    """

    def __init__(self, form: BilinearForm) -> None:
        self._form = form = fem.form(form)
        _check(form)
        self.spaces = tuple(form.function_spaces)
        self.shape = tuple(space.element.space_dimension for space in self.spaces)
        mesh = form.mesh
        self._count = mesh.topology.index_map(mesh.topology.dim).size_local
        self._nodes, self._x = mesh.geometry.dofmaps[0], mesh.geometry.x
        self._constants = fem.pack_constants(form)
        self._integrals = [
            self._integral(kind, i, values) for (kind, i), values in fem.pack_coefficients(form).items()
        ]

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, cells: slice) -> Batch:
        return orient(self.unoriented(cells), self.spaces, cells)

    def chunks(self, entries: int = 0) -> Iterator[slice]:
        """Runs that cover the owned cells, sized for matrices of this form or of ``entries`` entries."""
        step = max(1, _CHUNK_ENTRIES // max(entries, self.shape[0] * self.shape[1]))
        return (slice(start, min(start + step, len(self))) for start in range(0, len(self), step))

    def unoriented(self, cells: slice) -> Batch:
        """The matrices in each cell's own orientation of its edges and faces: see ``orient``."""
        start, stop, step = cells.indices(len(self))
        if step != 1:
            raise SetupError("Element matrices are computed for consecutive cells: slice without a step.")
        matrices = np.zeros((max(stop - start, 0), *self.shape))
        for integral in self._integrals:
            low, high = integral.cells.searchsorted(np.array([start, stop], dtype=np.int32))
            entities, coefficients = integral.entities[low:high], integral.coefficients[low:high]
            _loops().tabulate(
                integral.kernel, *entities.shape, pointer(entities),
                coefficients.shape[1], pointer(coefficients), pointer(self._constants),
                self._nodes.shape[1], pointer(self._nodes), pointer(self._x),
                start, self.shape[0] * self.shape[1], pointer(matrices),
            )  # fmt: skip
        return matrices

    def _integral(self, kind: IntegralType, index: int, coefficients: Batch) -> _Integral:
        form = self._form
        position = form.ufcx_form.form_integral_offsets[kind.value] + index
        kernel = form.ufcx_form.form_integrals[position].tabulate_tensor_float64
        entities = form._cpp_object.domains(kind, index).reshape(-1, 1 if kind == IntegralType.cell else 2)
        if coefficients.size == 0:
            coefficients = np.empty((len(entities), 0))
        if np.any(entities[1:, 0] < entities[:-1, 0]):
            order = np.argsort(entities[:, 0], kind="stable")
            entities, coefficients = entities[order], coefficients[order]
        address = int(form.module.ffi.cast("uintptr_t", kernel))
        return _Integral(address, np.ascontiguousarray(entities[:, 0]), entities, coefficients)


def _check(form: fem.Form) -> None:
    if not isinstance(form, fem.Form) or form.rank != 2 or form.dtype != np.float64:
        raise SetupError("Element matrices need one real bilinear form, with a test and a trial function.")
    if set(form.integral_types) - {IntegralType.cell, IntegralType.exterior_facet}:
        raise SetupError(
            "Element matrices exist for integrals over cells (dx) and exterior facets (ds) only. "
            "Leave the other terms out of the form."
        )
    elsewhere = any(space.mesh is not form.mesh for space in form.function_spaces)
    if elsewhere or form._cpp_object.needs_facet_permutations:
        raise SetupError("Element matrices need the form's functions on the mesh that it integrates over.")
    for space in form.function_spaces:
        if space.element.needs_dof_transformations:
            space.mesh.topology.create_entity_permutations()


def orient(matrices: Batch, spaces: Sequence[Any], cells: slice) -> Batch:
    """Change from each cell's own basis to the global one, as edge elements need. May overwrite its input."""
    for space in spaces:
        if space.element.needs_dof_transformations and matrices.size:
            matrices = np.ascontiguousarray(matrices)
            orientations = space.mesh.topology.get_cell_permutation_info()[cells][: len(matrices)]
            space.element.T_apply(matrices.reshape(-1), orientations, matrices.shape[2])
        matrices = matrices.swapaxes(1, 2)
    return matrices


def solve_in_place(matrices: Batch, right: Batch) -> int:
    """Overwrite each ``right[i]`` with a solution of ``matrices[i] x = right[i]``, destroying ``matrices``.

    A singular system gets one of its solutions. Returns the number of systems that have none.
    """
    return _loops().solve(*right.shape, pointer(matrices), pointer(right))


def sum_elements(
    batches: Iterable[tuple[slice, Batch]],
    spaces: Sequence[Any],
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    out: PETSc.Mat | None = None,
) -> PETSc.Mat:
    """Assemble (cells, their matrices) over a test and a trial space, into ``out`` if given. Collective.

    As in DOLFINx, the rows and columns of ``bcs`` become zero, with ones on the diagonal of a square block.
    """
    spaces = [getattr(space, "_cpp_object", space) for space in spaces]
    if out is None:
        out = _allocate(spaces)
    elif out.getSize() != tuple(s.dofmap.index_map.size_global * s.dofmap.index_map_bs for s in spaces):
        raise SetupError("The matrix 'out' has the wrong size. Pass an earlier result for the same spaces.")
    else:
        out.zeroEntries()
    conditions = [[bc for bc in bcs if space.contains(bc.function_space)] for space in spaces]
    fixed = [_fixed_nodes(space, own) for space, own in zip(spaces, conditions, strict=True)]
    dofmaps = [space.dofmap.map() for space in spaces]
    for cells, matrices in batches:
        rows, columns = (dofmap[cells][: len(matrices)] for dofmap in dofmaps)
        if conditions[0]:
            matrices[fixed[0][rows].reshape(len(rows), -1)] = 0.0
        if conditions[1]:
            matrices.swapaxes(1, 2)[fixed[1][columns].reshape(len(rows), -1)] = 0.0
        values = matrices.reshape(len(rows), -1)
        if spaces[0].dofmap.bs == spaces[1].dofmap.bs > 1:
            out.setValuesBlockedLocalRCV(rows, columns, values, addv=True)
        else:
            out.setValuesLocalRCV(_unroll(rows, spaces[0]), _unroll(columns, spaces[1]), values, addv=True)
    if spaces[0] is spaces[1] and conditions[0]:
        out.assemble(PETSc.Mat.AssemblyType.FLUSH)
        cpp.fem.petsc.insert_diagonal(out, spaces[0], [bc._cpp_object for bc in conditions[0]], 1.0)
    out.assemble()
    return out


def _allocate(spaces: Sequence[Any]) -> PETSc.Mat:
    """A matrix with room for every cell. DOLFINx reads that off a form, whose kernel it never calls."""
    mesh = spaces[0].mesh
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    integrals = {IntegralType.cell: [(0, 0, cells, np.empty(0, dtype=np.int8))]}
    return create_matrix(fem.Form(cpp.fem.Form_float64(spaces, integrals, [], [], False, [], mesh)))


def _fixed_nodes(space: Any, bcs: Sequence[fem.DirichletBC]) -> NDArray[np.bool_]:
    """Which components of each local node the conditions fix."""
    nodes = space.dofmap.index_map
    fixed = np.zeros((nodes.size_local + nodes.num_ghosts, space.dofmap.bs), dtype=bool)
    for bc in bcs:
        fixed.reshape(-1)[bc.dof_indices()[0]] = True
    return fixed


def _unroll(nodes: NDArray[np.int32], space: Any) -> NDArray[np.int32]:
    size = space.dofmap.bs
    if size == 1:
        return nodes
    return (size * nodes[:, :, None] + np.arange(size, dtype=np.int32)).reshape(len(nodes), -1)
