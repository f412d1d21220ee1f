"""The profile of a flow that has developed in a long duct."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.pieces import joined_pieces
from problems.flow.boundaries import Facets, Patch, anywhere, exterior_facets
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.assembly import matrix_of, vector_of
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.facets import facet_nodes
from problems.toolkit.fem.integrals import facet_measures
from problems.toolkit.fem.symbolic import Scope
from ranks.exchange import union
from solvers.drivers.direct import factorise


def flow_rate(patch: Patch, scope: Scope) -> float:
    """The value of a ``flow_rate`` key, which may use parameters but no coordinates."""
    if scope.varies(patch.value):
        raise CaseError(
            f"{patch.key} is the total through the boundary, and cannot depend on x, y, z or data. "
            "Give a number, or prescribe the profile with 'velocity'."
        )
    scope.check(patch.value, patch.key, facets=patch.facets)
    return scope.evaluate(patch.value, np.zeros((scope.mesh.geometry.dim, 1)), patch.key).item()


def developed_profile(
    mesh: Mesh,
    facets: Facets,
    slip: Facets,
    *,
    name: str,
    degree: int = 2,
    context: Context | None = None,
    revolved: bool = False,
    screening: fem.Function | None = None,
) -> fem.Function:
    """The speed w on ``facets`` of a developed flow of unit rate: the inflow Q has the velocity -Q w n.

    w is a continuous Lagrange function on ``mesh``. On the facets its surface Laplacian is constant. It is
    zero on their rim, except along the ``slip`` facets, where its slope is zero. Separate pieces share the
    flow in proportion to their areas. With ``screening``, it is that times w less the Laplacian that is
    constant. Collective.
    """
    W = fem.functionspace(mesh, ("Lagrange", degree))
    owned = W.dofmap.index_map.size_local
    w, v, n = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.FacetNormal(mesh)
    (ds,) = facet_measures(mesh, [facets], revolved=revolved)
    along = ufl.Identity(mesh.geometry.dim) - ufl.outer(n, n)
    drag = 0 if screening is None else screening * w * v
    laplacian = compile_form((ufl.dot(along * ufl.grad(w), ufl.grad(v)) + drag) * ds, context)
    weights = vector_of(v * ds, context)

    dofs = _owned_dofs(W, facets)
    others = np.setdiff1d(exterior_facets(mesh), np.union1d(facets, slip)).astype(np.int32)
    on_rim = np.isin(dofs, _owned_dofs(W, others))
    piece, pieces = _pieces(W, facets, dofs)

    def per_piece(values: NDArray[np.float64] | NDArray[np.bool_]) -> NDArray[np.float64]:
        return mesh.comm.allreduce(np.bincount(piece, values, pieces).astype(float))

    # A piece with slip all round carries a plug flow.
    plug = per_piece(on_rim)[piece] == 0
    free = dofs[~on_rim & ~plug]
    profile = fem.Function(W, name="profile")
    speed = profile.x.array[:owned]
    speed[dofs[plug]] = 1.0
    if anywhere(mesh, ~on_rim & ~plug):
        speed[free] = _solve_on(laplacian, free, weights.array[free])

    areas, rates = per_piece(weights.array[dofs]), per_piece(weights.array[dofs] * speed[dofs])
    if not (rates > 0).all():
        raise CaseError(f"The boundary '{name}' has too few facets to carry a flow rate. Refine the mesh.")
    speed[dofs] *= (areas / areas.sum() / rates)[piece]
    profile.x.scatter_forward()
    return profile


def _owned_dofs(W: fem.FunctionSpace, facets: Facets) -> NDArray[np.int32]:
    dofs = fem.locate_dofs_topological(W, W.mesh.topology.dim - 1, facets)
    return dofs[dofs < W.dofmap.index_map.size_local]


def _pieces(W: fem.FunctionSpace, facets: Facets, dofs: NDArray[np.int32]) -> tuple[NDArray[np.intp], int]:
    """The connected piece of the facets that each of ``dofs`` lies in, and the number of pieces."""
    nodes = facet_nodes(W, facets)
    labels, _ = joined_pieces(W.dofmap.index_map, nodes[:, 0].repeat(nodes.shape[1]), nodes.ravel())
    pieces = sorted(union(W.mesh.comm, np.unique(labels[dofs]).tolist()))
    return np.searchsorted(pieces, labels[dofs]), len(pieces)


def _solve_on(form: fem.Form, dofs: NDArray[np.int32], load: NDArray[np.float64]) -> NDArray[np.float64]:
    """Solve with the rows and columns ``dofs`` of the form's matrix."""
    whole = matrix_of(form)
    rows = PETSc.IS().createGeneral(dofs + whole.getOwnershipRange()[0], comm=whole.comm)
    matrix = whole.createSubMatrix(rows, rows)
    factors = factorise(matrix, symmetry="definite", ordering="amf", prefix="profile_")
    x, b = matrix.createVecs()
    b.array[:] = load
    factors.apply(b, x)
    solution = x.array.copy()
    for item in (factors, matrix, whole, rows, x, b):
        item.destroy()
    return solution
