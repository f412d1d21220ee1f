"""A membrane as a surface: the flow through it is J = A ((P1 - P2) - (pi1 - pi2))."""

import numpy as np
from dolfinx import fem

from problems.darcy_stokes.device.spaces import Array, Indices, Spaces
from problems.darcy_stokes.terms import Term
from solvers.elements.nodal.assembly import CellTensors


class Osmosis:
    """The osmotic pressure in the cells, and ``behind`` the membranes on the boundary. None is zero."""

    pressure: fem.Function | None = None
    behind: fem.Function | None = None


def membrane(
    spaces: Spaces, sides: Indices, resistances: Array, exterior: np.ndarray, osmosis: Osmosis
) -> Term:
    """On the owned cells' ``sides``, each with its 1 / A. A membrane inside the mesh is listed from both.

    The term is built from the normal unknowns alone. A form would let the rounding of a tangential velocity
    through, and of the pressure drop act along the membrane.
    """
    rule, basis, divergence = spaces.rule, spaces.basis, spaces.divergence
    x, normals = rule.on(spaces.mesh, sides)
    weights, traces = rule.weights * spaces.weight(x), divergence.traces(sides, rule.points, rule.normals)
    shares = (resistances * np.where(exterior, 1.0, 0.5))[:, None] / np.linalg.norm(normals, axis=2)
    functions = divergence.functions(sides)
    unsigned = traces * basis.outward[sides[:, :1], functions][:, None]
    tensors = np.zeros((len(sides), basis.nodes.size, basis.nodes.size))
    places = np.arange(len(sides))[:, None, None], functions[:, :, None], functions[:, None]
    tensors[places] = np.einsum("fq,fqi,fqj->fij", weights * shares, unsigned, unsigned)

    def at_points(field: fem.Function | None) -> Array:
        if field is None:
            return np.zeros(weights.shape)
        element, values = (
            field.function_space.element.basix_element,
            field.x.array[field.function_space.dofmap.list],
        )
        tables = np.array([element.tabulate(0, points)[0, :, :, 0] for points in rule.points])
        return np.einsum("fqn,fn->fq", tables[sides[:, 1]], values[sides[:, 0]])

    def load() -> Array:
        pull = exterior[:, None] * at_points(osmosis.behind) - at_points(osmosis.pressure)
        return basis.sum(np.einsum("fq,fqi->fi", weights * pull, traces), basis.on_facets(sides))

    return Term(forms=[CellTensors(sides[:, 0], tensors)], load=load, drag=True, surface=True)
