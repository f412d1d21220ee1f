"""The matrices of the Robin problems on overlapping subdomains, each gathered on the rank that solves it."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ranks.exchange import exchange
from solvers.core.errors import SetupError
from solvers.matrices.element_matrices import Batch, BilinearForm, ElementMatrices
from solvers.matrices.sparse import from_scipy, to_scipy
from solvers.papers.soras.overlap import Overlap, PartitionOfUnity, Piece

type Compiler = Callable[[ufl.Form], fem.Form]


@dataclass(frozen=True)
class RobinProblem:
    """One subdomain. ``dofs`` holds sorted global numbers, and the other arrays follow its order.

    ``weights`` are not yet scaled to sum to one. ``interface`` lists the positions of the unconstrained
    dofs on the artificial boundary.
    """

    subdomain: int
    dofs: NDArray[np.int32]
    weights: NDArray[np.float64]
    points: NDArray[np.float64]
    interface: NDArray[np.int64]
    matrix: PETSc.Mat


@dataclass(frozen=True)
class _Share:
    """What one rank knows of a subdomain: its dofs, and the element matrices of the outermost cells."""

    dofs: NDArray[np.int64]
    weights: NDArray[np.float64]
    points: NDArray[np.float64]
    core: NDArray[np.bool_]
    fixed: NDArray[np.bool_]
    interface: NDArray[np.int64]
    rim_dofs: NDArray[np.int64]
    rim_matrices: Batch


def robin_problems(
    matrix: PETSc.Mat,
    space: fem.FunctionSpace,
    form: BilinearForm,
    robin: ufl.core.expr.Expr,
    bcs: Sequence[fem.DirichletBC],
    overlap: Overlap,
    unity: PartitionOfUnity,
    compiler: Compiler,
) -> list[RobinProblem]:
    """This rank's problems: ``form`` over the subdomain, plus ``robin u v`` over its interface. Collective.

    A dof off the interface has all its cells in the subdomain, so its row is copied from ``matrix``. Only
    the rows of the interface are assembled anew.
    """
    element = space.ufl_element()
    if element.is_mixed or element.element_family != basix.ElementFamily.P or element.discontinuous:
        raise SetupError("The Schwarz preconditioners need a continuous Lagrange space, scalar or vector.")
    pieces = list(overlap.pieces())
    rims = [np.flatnonzero(piece.depth.max(axis=1) >= overlap.width // 2) for piece in pieces]
    rim_matrices = _rim_matrices(space, form, robin, pieces, rims, compiler)

    comm = space.mesh.comm
    outgoing: dict[int, list[tuple[int, _Share]]] = defaultdict(list)
    layout = _Layout(space, bcs)
    for piece, rim, matrices in zip(pieces, rims, rim_matrices, strict=True):
        share = layout.share(piece, overlap.weights(piece.depth, unity), rim, matrices)
        outgoing[int(overlap.owners[piece.subdomain])].append((piece.subdomain, share))
    own = outgoing.pop(comm.rank, [])
    shares = defaultdict(list)
    for subdomain, share in sum(exchange(comm, outgoing).values(), own):
        shares[subdomain].append(share)

    merged = {subdomain: _merge(shares[subdomain]) for subdomain in sorted(shares)}
    sets = [
        PETSc.IS().createGeneral(dofs.astype(PETSc.IntType), comm=MPI.COMM_SELF)
        for dofs in [share.dofs for share in merged.values()] or [np.empty(0, np.int64)]
    ]
    blocks = matrix.createSubMatrices(sets)
    return [_problem(*item, block) for item, block in zip(merged.items(), blocks, strict=False)]


def _rim_matrices(
    space: fem.FunctionSpace,
    form: BilinearForm,
    robin: ufl.core.expr.Expr,
    pieces: list[Piece],
    rims: list[NDArray[np.int64]],
    compiler: Compiler,
) -> list[Batch]:
    """For each piece, the element matrices of its ``rim`` cells with the Robin term on their interface."""
    sides = space.mesh.ufl_cell().num_facets
    cells = np.concatenate([np.empty(0, np.int32), *(p.cells[r] for p, r in zip(pieces, rims, strict=True))])
    interface = np.concatenate(
        [np.empty((0, sides), bool), *(p.interface[r] for p, r in zip(pieces, rims, strict=True))]
    )
    matrices = _pick(ElementMatrices(compiler(form) if isinstance(form, ufl.Form) else form), cells)
    mass = robin * ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
    quadrature = {"quadrature_degree": 2 * space.ufl_element().embedded_superdegree + 2}
    for side in range(sides):
        cut = np.unique(cells[interface[:, side]])
        facets = np.column_stack([cut, np.full_like(cut, side)]).astype(np.int32).ravel()
        ds = ufl.Measure("ds", space.mesh, subdomain_id=1, subdomain_data=[(1, facets)], metadata=quadrature)
        matrices[interface[:, side]] += _pick(ElementMatrices(compiler(mass * ds)), cells[interface[:, side]])
    return np.split(matrices, np.cumsum([len(rim) for rim in rims], dtype=int))[:-1]


def _pick(elements: ElementMatrices, cells: NDArray[np.int32]) -> Batch:
    """The matrices of these cells, which may repeat."""
    order = np.argsort(cells)
    ordered = cells[order]
    picked = np.empty((len(cells), *elements.shape))
    for chunk in elements.chunks():
        low, high = ordered.searchsorted(np.array([chunk.start, chunk.stop], dtype=ordered.dtype))
        if high > low:
            picked[order[low:high]] = elements[chunk][ordered[low:high] - chunk.start]
    return picked


class _Layout:
    """Translates from the cells and vertices of a piece to the dofs of a space."""

    def __init__(self, space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> None:
        dofmap, cell = space.dofmap, space.mesh.ufl_cell()
        nodes = np.arange(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, dtype=np.int32)
        self._cell_nodes = dofmap.list
        self._numbers = dofmap.bs * dofmap.index_map.local_to_global(nodes)[:, None] + np.arange(dofmap.bs)
        self._points = space.tabulate_dof_coordinates()
        self._fixed = np.zeros(self._numbers.shape, dtype=bool)
        for bc in bcs:
            self._fixed.ravel()[bc.dof_indices()[0]] = True
        hats = basix.create_element(basix.ElementFamily.P, space.mesh.basix_cell(), 1)
        self._hats = hats.tabulate(0, space.element.interpolation_points)[0, :, :, 0].T.round(12)
        self._on_facet = np.zeros((cell.num_facets, self._cell_nodes.shape[1]), dtype=bool)
        for side, marks in enumerate(self._on_facet):
            marks[dofmap.dof_layout.entity_closure_dofs(space.mesh.topology.dim - 1, side)] = True

    def share(
        self, piece: Piece, weights: NDArray[np.float64], rim: NDArray[np.int64], matrices: Batch
    ) -> _Share:
        cell_nodes = self._cell_nodes[piece.cells]
        nodes, first = np.unique(cell_nodes, return_index=True)
        cell, corner = np.divmod(first, cell_nodes.shape[1])
        hats, components = self._hats.T[corner], self._numbers.shape[1]
        return _Share(
            dofs=self._numbers[nodes].ravel(),
            weights=(weights[cell] * hats).sum(axis=1).repeat(components),
            points=self._points[nodes].repeat(components, axis=0),
            core=((piece.depth[cell] * hats).sum(axis=1) == 0).repeat(components),
            fixed=self._fixed[nodes].ravel(),
            interface=self._numbers[cell_nodes[rim][piece.interface[rim] @ self._on_facet]].ravel(),
            rim_dofs=self._numbers[cell_nodes[rim]].reshape(matrices.shape[:2]),
            rim_matrices=matrices,
        )


def _merge(shares: list[_Share]) -> _Share:
    joined = {key: np.concatenate([vars(share)[key] for share in shares]) for key in vars(shares[0])}
    _, first = np.unique(joined["dofs"], return_index=True)
    return _Share(
        **joined | {key: joined[key][first] for key in ("dofs", "weights", "points", "core", "fixed")}
    )


def _problem(subdomain: int, share: _Share, block: PETSc.Mat) -> RobinProblem:
    size = len(share.dofs)
    on_interface = np.zeros(size, dtype=bool)
    on_interface[share.dofs.searchsorted(share.interface)] = True
    weights = np.where(on_interface & ~share.core, 0.0, share.weights)
    on_interface &= ~share.fixed

    positions = share.dofs.searchsorted(share.rim_dofs)
    rows, columns = np.broadcast_arrays(positions[:, :, None], positions[:, None, :])
    kept = on_interface[rows] & ~share.fixed[columns]
    assembled = sparse.csr_array((share.rim_matrices[kept], (rows[kept], columns[kept])), shape=(size, size))
    local = to_scipy(block)
    block.destroy()
    local.data[np.repeat(on_interface, np.diff(local.indptr))] = 0.0
    matrix = from_scipy(MPI.COMM_SELF, local + assembled, size)
    dofs = share.dofs.astype(PETSc.IntType)
    return RobinProblem(subdomain, dofs, weights, share.points, np.flatnonzero(on_interface), matrix)
