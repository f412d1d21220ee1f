"""Sparse Schur complements of [[A, Bt], [B, D]], formed on each cell and then assembled.

T. Rees and M. Wathen, An element-based preconditioner for mixed finite element problems. With the inner
products of the two spaces as weights, the results are spectrally equivalent to the dense complements.

A weight may be singular on a cell, as a Laplacian is, so long as the coupling vanishes on its kernel: the
result is then the limit of a vanishing shift. Where it does not, as with convection, add a small mass term.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from solvers.core.errors import SetupError
from solvers.matrices.element_matrices import (
    Batch,
    BilinearForm,
    ElementMatrices,
    orient,
    solve_in_place,
    sum_elements,
)


def dual_schur(
    Y: BilinearForm,
    B: BilinearForm,
    *,
    Bt: BilinearForm | None = None,
    D: BilinearForm | None = None,
    bcs: Sequence[fem.DirichletBC] = (),
    out: PETSc.Mat | None = None,
) -> PETSc.Mat:
    """The sum over cells of ``B Y^-1 Bt - D``, on the multiplier's space. Collective.

    ``Y`` stands in for A, and need not be symmetric. If it acts alike on each component of a vector field,
    it may be given on the scalar space, which is faster. ``Bt`` defaults to the transpose of ``B``. Those
    of ``bcs`` that are on the multiplier are applied after assembly. To follow changed coefficients, pass
    compiled forms, and the earlier result as ``out``.
    """
    return _complement("Y", Y, B, Bt, D, -1.0, bcs, out)


def primal_schur(
    A: BilinearForm,
    B: BilinearForm,
    W: BilinearForm,
    *,
    Bt: BilinearForm | None = None,
    bcs: Sequence[fem.DirichletBC] = (),
    out: PETSc.Mat | None = None,
) -> PETSc.Mat:
    """The sum over cells of ``A + Bt W^-1 B``, on the primary space. Collective.

    ``W`` is an inner product of the multiplier's space. The other arguments are as for ``dual_schur``.
    """
    return _complement("W", W, Bt, B, A, 1.0, bcs, out)


def _complement(
    name: str,
    weight_form: BilinearForm,
    left_form: BilinearForm | None,
    right_form: BilinearForm | None,
    base_form: BilinearForm | None,
    sign: float,
    bcs: Sequence[fem.DirichletBC],
    out: PETSc.Mat | None,
) -> PETSc.Mat:
    """Assemble ``left weight^-1 right + sign base``. A missing coupling is the other's transpose."""
    weight = ElementMatrices(weight_form)
    left, right, base = (
        None if f is None else ElementMatrices(f) for f in (left_form, right_form, base_form)
    )
    coupling = left if left is not None else right
    if coupling is None:
        raise SetupError("An element Schur complement needs the coupling form B.")
    kept, eliminated = coupling.spaces if coupling is left else coupling.spaces[::-1]
    _check_spaces(name, weight, right, base, kept, eliminated)
    failures = 0

    def batches() -> Iterator[tuple[slice, Batch]]:
        nonlocal failures
        # The orientation of the eliminated space cancels, so only the result is oriented.
        for cells in weight.chunks(max(coupling.shape) * kept.element.space_dimension):
            given = coupling.unoriented(cells)
            lower = given if coupling is left else given.swapaxes(1, 2)
            solved = lower.swapaxes(1, 2).copy() if left is None or right is None else right.unoriented(cells)
            # With a scalar weight, the components of a node become further right-hand sides.
            columns = solved.reshape(len(solved), weight.shape[0], -1)
            failures += solve_in_place(weight.unoriented(cells), columns)
            result = np.matmul(lower, solved)
            if base is not None:
                result += sign * base.unoriented(cells)
            yield cells, orient(result, (kept, kept), cells)

    matrix = sum_elements(batches(), (kept, kept), bcs=bcs, out=out)
    if failures := kept.mesh.comm.allreduce(failures):
        raise SetupError(
            f"The weight {name} is singular on {failures} cells, and B does not vanish on its kernel. "
            f"Add a mass term to {name}, and check that it covers every cell."
        )
    return matrix


def _check_spaces(
    name: str,
    weight: ElementMatrices,
    right: ElementMatrices | None,
    base: ElementMatrices | None,
    kept: fem.FunctionSpace,
    eliminated: fem.FunctionSpace,
) -> None:
    def same(a: fem.FunctionSpace, b: fem.FunctionSpace) -> bool:
        return a.mesh is b.mesh and a.element.signature == b.element.signature

    def component(a: fem.FunctionSpace, b: fem.FunctionSpace) -> bool:
        scalar = a.mesh is b.mesh and a.element.num_sub_elements == 0 and b.dofmap.bs > 1
        return scalar and a.element.basix_element == b.element.basix_element

    fits = all(same(space, eliminated) or component(space, eliminated) for space in weight.spaces)
    fits &= same(*weight.spaces)
    if right is not None:
        fits &= all(map(same, right.spaces, (eliminated, kept)))
    if base is not None:
        fits &= all(same(space, kept) for space in base.spaces)
    if not fits:
        raise SetupError(
            f"The spaces of {name} and the other forms do not fit together. With (u, v) on the primary space "
            "and (p, q) on the multiplier's, they are A(u, v), Y(u, v), B(u, q), Bt(p, v), D(p, q), W(p, q)."
        )
