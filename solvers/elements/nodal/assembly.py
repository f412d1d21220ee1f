"""Assembly of symmetric forms on the nodal BDM basis, from FFCx's kernels for its Lagrange twin."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import IntegralType
from numpy.typing import NDArray
from scipy.sparse import csr_array

from solvers.core.native import NULL, loops_beside, pointer
from solvers.elements.nodal.basis import Array, Indices, NodalBasis
from solvers.elements.nodal.numbering import Numbering
from solvers.elements.nodal.uniform import UniformForm
from solvers.matrices.symmetric_matrix import SymmetricMatrix

_CHUNK_ENTRIES = 2**21

_loops = loops_beside(__file__)


@dataclass(frozen=True)
class CellTensors:
    """A form that is given by its matrices on some owned cells, in the reference cell's functions."""

    cells: Indices
    tensors: Array


type Form = fem.Form | UniformForm | CellTensors


@dataclass(frozen=True)
class Integral:
    """``entities`` is indexed by (entity, side), and holds (cell, local facet, facet permutation).

    With ``moments``, the kernel is a ``UniformForm``'s, and a side has its table in place of the permutation.
    """

    kernel: int
    entities: Indices
    coefficients: Array
    constants: Array
    nodes: Indices
    directions: Array
    moments: Array | None = None

    def for_loops(self, basis: NodalBasis) -> list[dict[str, Any]]:
        """A pointer to the struct of this name in integral.h."""
        geometry, (count, sides, _) = basis.mesh.geometry, self.entities.shape
        numbers = {
            "kernel": self.kernel, "count": count, "sides": sides,
            "stride": self.coefficients.size // max(count, 1), "corners": geometry.dofmaps[0].shape[1],
            "dim": geometry.dim, "functions": self.nodes.size,
            "padded": 0 if self.moments is None else self.moments.shape[-1],
        }  # fmt: skip
        arrays = {
            "entities": self.entities, "cell_corners": geometry.dofmaps[0], "nodes": self.nodes,
            "cell_dofs": basis.dofs, "coefficients": self.coefficients, "constants": self.constants,
            "x": geometry.x, "directions": self.directions, "moments": self.moments,
        }  # fmt: skip
        return [numbers | {name: NULL if a is None else pointer(a) for name, a in arrays.items()}]

    def within(self, cells: NDArray[np.bool_]) -> "Integral":
        """The part on the flagged cells."""
        return self._on(cells[self.entities[..., 0]].all(axis=1))

    def touching(self, cells: NDArray[np.bool_]) -> "Integral":
        """The part that has a flagged cell on some side."""
        return self._on(cells[self.entities[..., 0]].any(axis=1))

    def _on(self, kept: NDArray[np.bool_]) -> "Integral":
        coefficients = self.coefficients.reshape(kept.size, self.coefficients.size // max(kept.size, 1))
        return replace(self, entities=self.entities[kept], coefficients=coefficients[kept])


def assemble(
    forms: Sequence[Form],
    numbering: Numbering,
    known: Array | None = None,
    *,
    cells: NDArray[np.bool_] | None = None,
) -> tuple[SymmetricMatrix, Array]:
    """The matrix of a sum of symmetric forms on the basis's ``twin`` or on its ``space``. Collective.

    The unknowns that have no row take the values ``known``. What they add to the right-hand side is
    returned too. With ``cells``, only the flagged cells contribute.
    """
    basis, geometry = numbering.basis, numbering.basis.mesh.geometry
    integrals = [integral for form in forms for integral in integrals_of(form, basis)]
    if cells is not None:
        integrals = [integral.within(cells) for integral in integrals]

    # Local rows: this rank's own, then those of other ranks that its cells touch.
    rows = numbering.index - np.int32(numbering.start)
    foreign = (numbering.index >= 0) & ((rows < 0) | (rows >= numbering.size))
    ghosts = numbering.index[foreign]
    rows[numbering.index < 0] = -1
    rows[foreign] = numbering.size + np.arange(ghosts.size)
    size = numbering.size + ghosts.size
    cell_rows = rows[basis.dofs]

    pointers, columns = _pattern(integrals, cell_rows, size, geometry.dim)
    values, lift = _sum(integrals, basis, cell_rows, (pointers, columns), known)
    _loops().prune(size, pointer(pointers), pointer(columns), pointer(values))
    for entries in (columns, values):
        entries.resize(pointers[-1], refcheck=False)
    upper = csr_array((values, columns, pointers), shape=(size, size))
    matrix = SymmetricMatrix(numbering.comm, upper, ghosts, numbering.blocks)
    return matrix, numbering.gather(basis.share(lift))


def cell_matrices(forms: Sequence[Form], basis: NodalBasis, cells: NDArray[np.intp]) -> Iterator[Array]:
    """The matrices of a sum of cell integrals on these owned cells, stacked, a few megabytes at a time."""
    integrals = [integral for form in forms for integral in integrals_of(form, basis)]
    n, cell_rows = basis.nodes.size, np.empty_like(basis.dofs)
    for chunk in np.array_split(cells, 1 + cells.size * n * n // _CHUNK_ENTRIES):
        flags = np.zeros(len(cell_rows), bool)
        flags[chunk] = True
        rows = cell_rows[chunk] = np.arange(chunk.size * n, dtype=np.int32).reshape(-1, n)
        pattern = np.arange(0, rows.size * n + 1, n, dtype=np.int32), np.repeat(rows, n, axis=0).ravel()
        upper = _sum([each.within(flags) for each in integrals], basis, cell_rows, pattern)[0].reshape(
            -1, n, n
        )
        yield upper + upper.swapaxes(1, 2)


def _sum(
    integrals: list[Integral],
    basis: NodalBasis,
    cell_rows: Indices,
    pattern: tuple[Indices, Indices],
    known: Array | None = None,
) -> tuple[Array, Array]:
    """The entries of U in this pattern, and what the ``known`` unknowns add to the right-hand side."""
    values, lift = np.zeros(pattern[1].size), np.zeros(basis.size)
    known, places = np.zeros(basis.size) if known is None else known, np.empty_like(pattern[0])
    for integral in integrals:
        arrays = cell_rows, known, lift, *pattern, values, places
        _loops().add(integral.for_loops(basis), *map(pointer, arrays))
    return values, lift


def integrals_of(form: Form, basis: NodalBasis) -> Iterator[Integral]:
    """With the present values of the form's coefficients."""
    if isinstance(form, CellTensors):
        cells, size = np.zeros((form.cells.size, 1, 3), np.int32), np.array([basis.nodes.size**2], float)
        cells[:, 0, 0] = form.cells
        if cells.size:
            yield Integral(_loops().copying_kernel(), cells, form.tensors, size, *basis.own_layout())
        return
    uniform, form = (form, form.linear) if isinstance(form, UniformForm) else (None, form)
    on_twin = form.function_spaces[0].dofmap.bs > 1
    layout = (basis.nodes, basis.directions) if on_twin else basis.own_layout()
    topology = form.mesh.topology
    permutations = topology.get_facet_permutations().reshape(-1, topology.dim + 1)
    constants = fem.pack_constants(form)
    for (kind, index), coefficients in fem.pack_coefficients(form).items():
        listed = form._cpp_object.domains(kind, index)
        if not listed.size:
            continue
        entities = np.zeros((len(listed), 2 if kind == IntegralType.interior_facet else 1, 3), np.int32)
        if kind == IntegralType.cell:
            entities[:, 0, 0] = listed
        else:
            entities[..., :2] = listed.reshape(len(listed), -1, 2)
            entities[..., 2] = permutations[entities[..., 0], entities[..., 1]]
        compiled = form.ufcx_form.form_integrals[form.ufcx_form.form_integral_offsets[kind.value] + index]
        kernel = int(form.module.ffi.cast("uintptr_t", compiled.tabulate_tensor_float64))
        moments = None
        if uniform:
            moments, entities[..., 2] = uniform.moments(basis, kind, entities)
        yield Integral(kernel, entities, coefficients, constants, *layout, moments)


def _pattern(integrals: list[Integral], cell_rows: Indices, size: int, dim: int) -> tuple[Indices, Indices]:
    reach = np.full((len(cell_rows), dim + 2), -1, np.int32)
    for integral in integrals:
        cells, facets = integral.entities[..., 0], integral.entities[..., 1]
        reach[cells, -1] = cells
        if cells.shape[1] == 2:
            reach[cells, facets] = cells[:, ::-1]
    touched = np.flatnonzero(reach[:, -1] >= 0).astype(np.int32)
    row_cells = np.full((size + 1, 2), -1, np.int32)  # the spare row takes the index -1
    row_cells[cell_rows[touched], 0] = touched[:, None]
    second = row_cells[cell_rows[touched], 0] != touched[:, None]
    row_cells[cell_rows[touched][second], 1] = np.broadcast_to(touched[:, None], second.shape)[second]

    # An upper bound: the pages that stay unused cost no memory.
    functions = cell_rows.shape[1]
    columns = np.empty(np.count_nonzero(reach >= 0) * functions * (functions + 1) // 2, np.int32)
    pointers = np.empty(size + 1, np.int32)
    _loops().pattern(
        size, pointer(row_cells), reach.shape[1], pointer(reach), functions,
        pointer(np.sort(cell_rows, axis=1)), pointer(pointers), pointer(columns),
    )  # fmt: skip
    columns.resize(pointers[-1], refcheck=False)
    return pointers, columns
