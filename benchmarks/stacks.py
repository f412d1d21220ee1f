"""Random stacks of membranes and water, against their exact series resistance.

    python -m benchmarks.stacks --draws 1000

Each draw picks the dimension, the degree, the units, one to four membranes, a rotation, a pressure level,
gravity, the grouping of the cells and the solver. It exits with 1 if an answer is wrong or refused.
"""

import argparse
import logging
import sys
from dataclasses import dataclass, replace
from typing import Any
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import compute_midpoints
from numpy.typing import NDArray
from scipy.stats import special_ortho_group

from meshes import Domain, Group
from problems import PROBLEMS, Context
from problems.darcy_stokes.settings import CaseSettings
from problems.toolkit.fem.domain import load_domain
from solvers import ConvergenceError

type Array = NDArray[np.float64]

TOLERANCE = 1e-5


@dataclass(frozen=True)
class Stack:
    """Layers along the first column of ``axes``, from ``edges[i]`` to ``edges[i + 1]``. Water has K = inf."""

    K: Array
    edges: Array
    width: float
    axes: Array
    mu: float
    weight: Array
    level: float
    drop: float
    across: int  # cells through each layer
    keys: dict[str, Any]

    @property
    def resistances(self) -> Array:
        return self.mu * np.diff(self.edges) / self.K

    @property
    def speed(self) -> float:
        return float(self.drop / self.resistances.sum())

    def pressure(self, x: Array) -> Array:
        behind = np.r_[np.cumsum(self.resistances[::-1])[::-1], 0.0]
        return self.level + x @ self.weight + self.speed * np.interp(x @ self.axes[:, 0], self.edges, behind)


def draw(seed: int) -> Stack:
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    dim, size = int(rng.choice([2, 2, 3])), between(1e-6, 1e3)
    K, thickness = [], []
    for gap in range(1 + (count := rng.integers(1, 5))):
        if rng.random() < 0.8:
            K, thickness = [*K, np.inf], [*thickness, size * between(0.3, 3)]
        if gap < count:
            K, thickness = (
                [*K, between(1e-21, min(1e-8, 1e-4 * size**2))],
                [*thickness, size * between(0.02, 1)],
            )
    axes = special_ortho_group.rvs(dim, random_state=rng) if rng.random() < 0.8 else np.eye(dim)
    gravity = 9.81 * special_ortho_group.rvs(dim, random_state=rng)[0] * (rng.random() < 0.7)
    stack = Stack(
        np.array(K), np.r_[0, np.cumsum(thickness)], size * between(0.5, 6), axes, between(1e-5, 1),
        1000 * gravity, between(1, 1e7) * (rng.random() < 0.7), between(1, 1e7), int(rng.integers(1, 4)), {},
    )  # fmt: skip

    head = " + ".join(f"{g!r} * {x}" for g, x in zip(stack.weight.tolist(), "xyz", strict=False))
    inlet: dict[str, Any] = {"pressure": f"{stack.level + stack.drop!r} + {head}"}
    if rng.random() < 0.3:
        inlet = {"flow_rate": stack.speed * stack.width ** (dim - 1)}
    sides = ("bottom", "top", "back", "front")[: 2 * dim - 2]
    boundaries = {"left": inlet, "right": {"pressure": f"{stack.level!r} + {head}"}}
    regions = _regions(stack, together=rng.random() < 0.3)
    keys = {
        "geometry": "box", "dim": dim, "n": 1, "size": (len(K) * stack.across, *[7 - 2 * dim] * (dim - 1)),
        "degree": int(rng.integers(1, 6 - dim)), "mu": stack.mu, "alpha": between(0.1, 4),
        "boundaries": boundaries | {side: {"slip": True} for side in sides}, "regions": regions,
        "solver": str(rng.choice(["auto", "multilevel", "direct"])),
    }  # fmt: skip
    if rng.random() < 0.5:
        keys |= {"rho": 1000, "gravity": gravity.tolist(), "inertia": False}
    else:
        keys["regions"] = {name: table | {"force": stack.weight.tolist()} for name, table in regions.items()}
    return replace(stack, keys=keys)


def _regions(stack: Stack, *, together: bool) -> dict[str, dict[str, Any]]:
    """All water in one region. The membranes in one each, or in one whose K is an expression."""
    membranes = np.flatnonzero(np.isfinite(stack.K)).tolist()
    K, edges = stack.K.tolist(), stack.edges.tolist()
    water = {"water": {"type": "fluid"}} if len(membranes) < len(K) else {}
    if not together:
        return water | {str(i): {"type": "porous", "K": K[i]} for i in membranes}
    along = " + ".join(f"{a!r} * {x}" for a, x in zip(stack.axes[:, 0].tolist(), "xyz", strict=False))
    value = repr(K[membranes[-1]])
    for i in reversed(membranes[:-1]):
        value = f"where({along} < {edges[i + 1]!r}, {K[i]!r}, {value})"
    return water | {"all": {"type": "porous", "K": value}}


def error(stack: Stack, **keys: Any) -> float:
    """The worst relative error of the two fluxes, of any cell's velocity and of any layer's pressure."""
    settings = CaseSettings(**stack.keys | keys)
    domain, layer = _mesh(stack, settings)
    with patch("problems.darcy_stokes.flow.load_domain", lambda *_: domain):
        result: Any = PROBLEMS["darcy_stokes"].solve(settings)
    cells, dim = np.arange(layer.size, dtype=np.int32), domain.dim
    x = compute_midpoints(domain.mesh, dim, cells)
    rate, flux = stack.speed * stack.width ** (dim - 1), result.quantities["flux"]
    velocity = np.abs(result.velocity.eval(x, cells) / stack.speed - stack.axes[:, 0])
    exact = stack.pressure(x[:, :dim])
    viscous = stack.mu * stack.speed / np.minimum(np.diff(stack.edges), stack.width)
    own = np.array([np.abs(exact[layer == i]).max(initial=0) for i in range(stack.K.size)])
    own = np.max(domain.comm.allgather(own), axis=0)[layer] + viscous[layer]
    pressure = np.abs(result.pressure.eval(x, cells).ravel() - exact) / own
    errors = (
        abs(flux["left"] / rate + 1),
        abs(flux["right"] / rate - 1),
        velocity.max(initial=0),
        pressure.max(initial=0),
    )
    return domain.comm.allreduce(float(np.max(errors)), op=MPI.MAX)


def _mesh(stack: Stack, settings: CaseSettings) -> tuple[Domain, NDArray[np.intp]]:
    """The box's grid, stretched and turned, and each cell's layer."""
    box = load_domain(settings, Context())
    cells, x = box.regions[0].entities, box.mesh.geometry.x[:, : box.dim]
    layer = (compute_midpoints(box.mesh, box.dim, cells)[:, 0] // stack.across).astype(int)
    x[:, 0] = np.interp(x[:, 0] / stack.across, np.arange(stack.edges.size), stack.edges)
    x[:, 1:] *= stack.width / stack.keys["size"][1]
    x[:] = x @ stack.axes.T
    names = np.where(
        np.isinf(stack.K),
        "water",
        "all" if "all" in settings.regions else np.arange(stack.K.size).astype(str),
    )
    groups = (Group(100 + i, name, cells[names[layer] == name]) for i, name in enumerate(settings.regions))
    return replace(box, regions=tuple(groups)), layer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="The first seed.")
    logging.disable(logging.WARNING)  # some draws are far too fast for creeping flow, which is exact here
    arguments, errors = parser.parse_args(), []
    for seed in range(arguments.first, arguments.first + arguments.draws):
        try:
            errors.append(error(draw(seed)))
            outcome = f"error {errors[-1]:.1e}"
        except ConvergenceError as refusal:
            errors.append(np.inf)
            outcome = str(refusal)
        print(f"seed {seed}: {outcome}", flush=True)
    failures = sum(not value <= TOLERANCE for value in errors)
    print(f"{failures} of {len(errors)} draws wrong or refused; the worst error is {max(errors):.1e}.")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
