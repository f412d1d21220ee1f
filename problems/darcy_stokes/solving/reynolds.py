"""The Reynolds number of a flow."""

import numpy as np

from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.model import Model
from problems.flow.boundaries import facets_of


class Reynolds:
    """The greatest among the compartments that have viscous stress, each on its mean speed and its width.

    The width is a channel's height in 2D, and the hydraulic diameter in 3D or in a revolution. In a Brinkman
    region it is at most that of a channel of the same resistance. Collective.
    """

    def __init__(self, model: Model) -> None:
        self._spaces, self._pieces = spaces, pieces = model.spaces, model.network.compartments
        free = np.r_[model.conditions.opened, facets_of(model.conditions.patches, "slip", "flow_rate")]
        walls = pieces.sum(model.network.areas * ~np.isin(pieces.facets, free), pieces.inner)
        volumes, factor = pieces.sum(spaces.volumes), 2 * (spaces.dim + spaces.revolved - 1)
        widths = factor * volumes / np.maximum(walls, factor * volumes / model.medium.length)
        widths = np.minimum(widths, np.sqrt(12 * model.network.permeability)) * ~model.network.darcy
        self._factors = model.medium.fluid.rho * widths / (model.mu * volumes)

    def __call__(self, velocity: Array) -> float:
        speeds = np.linalg.norm(self._spaces.cell_means(velocity), axis=1)
        return float(np.max(self._factors * self._pieces.sum(speeds * self._spaces.volumes[: speeds.size])))
