"""Small Darcy-Stokes cases on grids, with any regions."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
from dolfinx.mesh import compute_midpoints

from meshes import Group
from problems import PROBLEMS
from problems.darcy_stokes.settings import CaseSettings
from problems.toolkit.fem.domain import load_domain
from tests.support import solve_case

FLUID = {"type": "fluid"}
DRIVEN = {"left": {"pressure": 1}, "right": {"pressure": 0}}


def porous(K, **keys):
    return {"type": "porous", "K": K, **keys}


def brinkman(K, **keys):
    return {"type": "brinkman", "K": K, **keys}


def solve_keys(**keys):
    """The case that has these keys and no others."""
    return PROBLEMS["darcy_stokes"].solve(CaseSettings(**keys))


def solve(case=None, **keys):
    """A built-in case on its uniform grid."""
    return solve_case("darcy_stokes", case, **{"structured": True, **keys})


def solve_box(layout, regions, boundaries, **keys):
    """A box whose cell with the midpoint x is in the region number ``layout(x)``, counting from 0."""

    def divided(settings, context):
        domain = load_domain(settings, context)
        cells = domain.regions[0].entities
        number = np.broadcast_to(layout(compute_midpoints(domain.mesh, domain.dim, cells).T), cells.shape)
        groups = (Group(i + 1, name, cells[number == i]) for i, name in enumerate(regions))
        return replace(domain, regions=tuple(groups))

    settings = CaseSettings(
        **{"geometry": "box", "n": 8, "regions": regions, "boundaries": boundaries, **keys}
    )
    with patch("problems.darcy_stokes.flow.load_domain", divided):
        return PROBLEMS["darcy_stokes"].solve(settings)


def plug(x):
    """A porous band across the unit box."""
    return abs(x[0] - 0.5) < 0.25


def block(x):
    """The middle of the unit square."""
    return (abs(x[0] - 0.5) < 0.25) & (abs(x[1] - 0.5) < 0.25)
