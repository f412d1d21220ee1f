"""Assembly of symmetric forms on the nodal BDM basis, from FFCx's kernels for its Lagrange twin."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import IntegralType
from scipy.sparse import csr_array

from solvers.core.native import load_library, pointer
from solvers.elements.nodal.basis import Array, Indices, NodalBasis
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.symmetric_matrix import SymmetricMatrix


@cache
def _loops() -> Any:
    return load_library(
        Path(__file__).with_suffix(".c"),
        """
        void pattern(int, const int32_t *, int, const int32_t *, int, const int32_t *, int32_t *, int32_t *,
                     int32_t *);
        void add(uintptr_t, int, int, const int32_t *, int, const double *, const double *, int,
                 const int32_t *, const double *, int, int, const int32_t *, const double *, const int32_t *,
                 const int32_t *, const double *, double *, const int32_t *, const int32_t *, double *);
        void prune(int, int32_t *, int32_t *, double *);
        """,
    )


@dataclass(frozen=True)
class _Integral:
    """``entities`` is indexed by (entity, side), and holds (cell, local facet, facet permutation)."""

    kernel: int
    entities: Indices
    coefficients: Array
    constants: Array
    nodes: Indices
    directions: Array


def assemble(
    forms: Sequence[fem.Form], numbering: Numbering, known: Array | None = None
) -> tuple[SymmetricMatrix, Array]:
    """The matrix of a sum of symmetric forms on the basis's ``twin`` or on its ``space``. Collective.

    The unknowns that have no row take the values ``known``. What they add to the right-hand side is
    returned too.
    """
    basis, geometry = numbering.basis, numbering.basis.mesh.geometry
    integrals = [integral for form in forms for integral in _integrals(form, basis)]

    # Local rows: this rank's own, then those of other ranks that its cells touch.
    rows = numbering.index - np.int32(numbering.start)
    foreign = (numbering.index >= 0) & ((rows < 0) | (rows >= numbering.size))
    ghosts = numbering.index[foreign]
    rows[numbering.index < 0] = -1
    rows[foreign] = numbering.size + np.arange(ghosts.size)
    size = numbering.size + ghosts.size
    cell_rows = rows[basis.dofs]

    pointers, columns = _pattern(integrals, cell_rows, size, geometry.dim)
    values, lift = np.zeros(columns.size), np.zeros(basis.size)
    known = np.zeros(basis.size) if known is None else known
    corners = geometry.dofmaps[0]
    for integral in integrals:
        _loops().add(
            integral.kernel, *integral.entities.shape[:2], pointer(integral.entities),
            integral.coefficients.size // len(integral.entities), pointer(integral.coefficients),
            pointer(integral.constants), corners.shape[1], pointer(corners), pointer(geometry.x),
            geometry.dim, basis.nodes.size, pointer(integral.nodes), pointer(integral.directions),
            pointer(basis.dofs), pointer(cell_rows), pointer(known), pointer(lift),
            pointer(pointers), pointer(columns), pointer(values),
        )  # fmt: skip
    _loops().prune(size, pointer(pointers), pointer(columns), pointer(values))
    for entries in (columns, values):
        entries.resize(pointers[-1], refcheck=False)
    upper = csr_array((values, columns, pointers), shape=(size, size))
    matrix = SymmetricMatrix(numbering.comm, upper, ghosts, numbering.blocks)
    return matrix, numbering.gather(basis.share(lift))


def _integrals(form: fem.Form, basis: NodalBasis) -> Iterator[_Integral]:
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
        yield _Integral(kernel, entities, coefficients, constants, *layout)


def _pattern(integrals: list[_Integral], cell_rows: Indices, size: int, dim: int) -> tuple[Indices, Indices]:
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
    pointers, seen = np.empty(size + 1, np.int32), np.full(size, -1, np.int32)
    _loops().pattern(
        size, pointer(row_cells), reach.shape[1], pointer(reach), functions, pointer(cell_rows),
        pointer(seen), pointer(pointers), pointer(columns),
    )  # fmt: skip
    columns.resize(pointers[-1], refcheck=False)
    return pointers, columns
