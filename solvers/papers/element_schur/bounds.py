"""The eigenvalues of an element Schur complement against the true one, and their bounds.

These are Theorems 5.3 and 5.4 of Rees and Wathen. Everything is dense, so the mesh must be small.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from numpy.typing import NDArray

from solvers.core.errors import SetupError
from solvers.matrices.element_matrices import BilinearForm, ElementMatrices
from solvers.papers.element_schur.complements import dual_schur, primal_schur

type Array = NDArray[np.float64]

_ZERO = 1e-10  # an eigenvalue this far below the largest belongs to a kernel


@dataclass(frozen=True)
class Spectrum:
    """The nonzero eigenvalues of S x = lambda S_element x in rising order, and the bounds on them."""

    eigenvalues: Array
    lower: float
    upper: float


def element_schur_spectra(
    A: BilinearForm, B: BilinearForm, Y: BilinearForm, W: BilinearForm, *, bcs: Sequence[fem.DirichletBC] = ()
) -> dict[str, Spectrum]:
    """The "dual" and the "primal" spectrum of a symmetric system whose spaces have the norms Y and W.

    Both complements are compared with the norm, globally and on each cell. The bounds are the quotients
    of the extremes of those two comparisons.
    """
    forms = fem.form([A, B, Y, W])
    if forms[0].mesh.comm.size > 1:
        raise SetupError("Dense spectra need the whole mesh on one rank. Create it on MPI.COMM_SELF.")
    q, v = (_free_dofs(space, bcs) for space in forms[1].function_spaces)
    blocks = zip(forms, ((v, v), (q, v), (v, v), (q, q)), strict=True)
    whole = _against_norms(*(_dense(form, *dofs) for form, dofs in blocks))
    cells = [
        _against_norms(*cell) for cell in zip(*(ElementMatrices(form)[:] for form in forms), strict=True)
    ]
    a, b, y, w = forms
    spectra = {}
    for name, sparse, dofs in (("dual", dual_schur(y, b), q), ("primal", primal_schur(a, b, w), v)):
        exact, overall = whole[name]
        local = np.concatenate([cell[name][1] for cell in cells])
        eigenvalues = _nonzero_eigenvalues(exact, sparse.getValues(dofs, dofs))
        spectra[name] = Spectrum(eigenvalues, overall.min() / local.max(), overall.max() / local.min())
    return spectra


def _dense(form: fem.Form, rows: NDArray[np.int32], columns: NDArray[np.int32]) -> Array:
    matrix = assemble_matrix(form)
    matrix.assemble()
    return matrix.getValues(rows, columns)


def _against_norms(A: Array, B: Array, Y: Array, W: Array) -> dict[str, tuple[Array, Array]]:
    """Each complement, with its eigenvalues relative to the norm of its space."""
    left, right = B @ _inverse_root(Y), B.T @ _inverse_root(W)
    dual, primal = left @ left.T, A + right @ right.T
    return {
        "dual": (dual, _nonzero_eigenvalues(dual, W)),
        "primal": (primal, _nonzero_eigenvalues(primal, Y)),
    }


def _inverse_root(matrix: Array) -> Array:
    """R, such that R R^T is the pseudo-inverse."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _ZERO * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def _nonzero_eigenvalues(matrix: Array, norm: Array) -> Array:
    root = _inverse_root(norm)
    values = np.linalg.eigvalsh(root.T @ matrix @ root)
    return values[values > _ZERO * values[-1]]


def _free_dofs(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> NDArray[np.int32]:
    free = np.ones(space.dofmap.index_map.size_local * space.dofmap.index_map_bs, dtype=bool)
    for bc in bcs:
        if space.contains(bc.function_space):
            free[bc.dof_indices()[0]] = False
    return np.flatnonzero(free).astype(np.int32)
