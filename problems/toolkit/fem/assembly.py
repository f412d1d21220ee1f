"""Forms to finished matrices and vectors. Both functions are collective."""

from collections.abc import Sequence

import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from problems.toolkit.case.context import Context
from problems.toolkit.fem.compilation import compile_form


def matrix_of(
    form: ufl.Form | fem.Form,
    context: Context | None = None,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    out: PETSc.Mat | None = None,
) -> PETSc.Mat:
    """The matrix of a bilinear form. It overwrites ``out``, if that is given."""
    compiled = _compiled(form, context)
    if out is None:
        out = assemble_matrix(compiled, bcs=bcs)
    else:
        out.zeroEntries()
        assemble_matrix(out, compiled, bcs=bcs)
    out.assemble()
    return out


def vector_of(form: ufl.Form | fem.Form, context: Context | None = None) -> la.Vector:
    """The vector of a linear form. Its ghost entries hold nothing of use."""
    vector = fem.assemble_vector(_compiled(form, context))
    vector.scatter_reverse(la.InsertMode.add)
    return vector


def _compiled(form: ufl.Form | fem.Form, context: Context | None) -> fem.Form:
    """A form that is already compiled does not enter the "compile" stage, which the progress line shows."""
    return form if isinstance(form, fem.Form) else compile_form(form, context)
