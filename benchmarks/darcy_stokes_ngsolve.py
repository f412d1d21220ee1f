"""The peer of benchmarks/darcy_stokes.py and accuracy.py: the inclusion case in NGSolve, on one thread.

Run it with the Python of an environment that has ngsolve: ``darcy_stokes_ngsolve.py DIM DEGREE K``, then
``--grid N``, ``--graded LEVELS MAXH`` or ``--bricks LEVELS RATIO``. It prints one line of JSON.

The scheme is the one that suits NGSolve best: H(div) hybrid DG with projected jumps (Lehrenfeld and Schoeberl
2016), divergence-free interior functions, static condensation, and an augmented Lagrangian in place of the
pressure. Only the velocity is computed, from one symmetric positive definite factorisation.
"""

import argparse
import json
import re
import time
from pathlib import Path

import ngsolve as ng
import numpy as np
from netgen import meshing, occ
from ngsolve import meshes

AUGMENTATION = 1e4
UZAWA_STEPS = 3


def grid(dim: int, n: int) -> ng.Mesh:
    """The unit square or cube in simplices, with the regions "fluid" and "porous"."""
    if dim == 2:
        base = meshes.MakeStructured2DMesh(quads=False, nx=n, ny=n).ngmesh
    else:
        base = meshes.MakeStructured3DMesh(hexes=False, nx=n, ny=n, nz=n).ngmesh
    return _labelled(base, dim, dim + 1)


def bricks(levels: int, ratio: float, *, quarter: bool) -> ng.Mesh:
    """Hexahedra that thin by this ``ratio``, ``levels`` times, towards the planes of the block's faces.

    The walls are of slip, so a ``quarter`` of the cube carries a quarter of the flow.
    """
    steps = np.r_[ratio ** np.arange(levels + 1), 0] / 4
    half = np.r_[0.25 - steps, 0.25 + steps[-2::-1]]
    whole = np.r_[half, 1 - half[-2::-1]]
    lines = [whole, *[half if quarter else whole] * 2]

    def mapping(*point: float) -> tuple[float, ...]:
        return tuple(float(line[round(t * (line.size - 1))]) for t, line in zip(point, lines, strict=True))

    nx, ny, nz = (line.size - 1 for line in lines)
    return _labelled(meshes.MakeStructured3DMesh(True, nx, ny, nz, mapping=mapping).ngmesh, 3, 8)


def _labelled(base: meshing.Mesh, dim: int, corners: int) -> ng.Mesh:
    cells = (base.Elements2D if dim == 2 else base.Elements3D)().NumPy()
    centres = base.Coordinates()[cells["nodes"][:, :corners] - 1].mean(axis=1)
    labels = np.array([base.AddRegion(name, dim=dim) for name in ("fluid", "porous")])
    cells["index"] = labels[((centres > 0.25) & (centres < 0.75)).all(axis=1).astype(int)]
    ends = {"left": "inlet", "right": "outlet"} if dim == 2 else {"back": "inlet", "front": "outlet"}
    for index, name in enumerate(ng.Mesh(base).GetBoundaries()):
        base.SetBCName(index, ends.get(name, "walls"))
    return ng.Mesh(base)


def graded(dim: int, levels: int, maxh: float) -> ng.Mesh:
    """Cells of size ``maxh``, refined ``levels`` times at the block's singular corners or edges."""
    if dim == 2:
        box, block = occ.Rectangle(1, 1).Face(), occ.MoveTo(0.25, 0.25).Rectangle(0.5, 0.5).Face()
        sides, singular = box.edges, block.vertices
    else:
        box, block = occ.Box((0, 0, 0), (1, 1, 1)), occ.Box((0.25, 0.25, 0.25), (0.75, 0.75, 0.75))
        sides, singular = box.faces, block.edges
    sides.name = "walls"
    sides.Min(occ.X).name, sides.Max(occ.X).name = "inlet", "outlet"
    singular.maxh = maxh
    fluid = box - block
    for shape, name in ((fluid, "fluid"), (block, "porous")):
        (shape.faces if dim == 2 else shape.solids).name = name
    mesh = ng.Mesh(occ.OCCGeometry(occ.Glue([fluid, block]), dim=dim).GenerateMesh(maxh=maxh))
    for _ in range(levels):
        offsets = np.abs(mesh.ngmesh.Coordinates() - 0.5)
        on_edge = (np.isclose(offsets, 0.25).sum(axis=1) >= 2) & (offsets.max(axis=1) < 0.25 + 1e-9)
        for cell in mesh.Elements():
            mesh.SetRefinementFlag(cell, any(on_edge[vertex.nr] for vertex in cell.vertices))
        mesh.Refine()
    return mesh


def solve(mesh: ng.Mesh, degree: int, K: float) -> dict[str, object]:
    """With mu = alpha = 1."""
    fluid, porous = mesh.Materials("fluid"), mesh.Materials("porous")
    normal = ng.specialcf.normal(mesh.dim)
    clock, start = [time.perf_counter()], time.process_time()

    fluxes = ng.HDiv(mesh, order=degree, dirichlet="walls", hodivfree=True)
    projected = {"highest_order_dc": True, "hide_highest_order_dc": True}
    space = fluxes * ng.TangentialFacetFESpace(mesh, order=degree, definedon=fluid, **projected)
    (u, u_hat), (v, v_hat) = space.TnT()
    interface = ng.GridFunction(facets := ng.FacetFESpace(mesh, order=0))
    interface.vec.FV().NumPy()[:] = np.array(facets.GetDofs(fluid) & facets.GetDofs(porous))

    def along(w: ng.CF) -> ng.CF:
        return w - ng.InnerProduct(w, normal) * normal

    strain_u, strain_v = ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v))
    jump_u, jump_v = along(u - u_hat), along(v - v_hat)
    penalty = 6 * degree**2 / ng.specialcf.mesh_size
    skeleton = 2 * (penalty * jump_u * jump_v - (strain_u * normal) * jump_v - (strain_v * normal) * jump_u)
    skeleton += interface / np.sqrt(K) * along(u_hat) * along(v_hat)
    expansion = AUGMENTATION * mesh.MaterialCF({"fluid": 1, "porous": 1 / K}) * ng.div(u) * ng.div(v) * ng.dx
    form = ng.BilinearForm(space, symmetric=True, condense=True)
    form += 2 * ng.InnerProduct(strain_u, strain_v) * ng.dx(fluid) + u * v / K * ng.dx(porous) + expansion
    form += skeleton.Compile() * ng.dx(fluid, element_boundary=True)
    form.Assemble()
    load = ng.LinearForm(-ng.InnerProduct(v.Trace(), normal) * ng.ds("inlet")).Assemble().vec
    clock.append(time.perf_counter())

    factors = form.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")  # faster here than Pardiso
    identity = ng.IdentityMatrix(space.ndof)
    outer = (identity + form.harmonic_extension) @ factors @ (identity + form.harmonic_extension_trans)
    clock.append(time.perf_counter())

    solution, pressure_force = ng.GridFunction(space), ng.BilinearForm(expansion, nonassemble=True).mat
    for step in range(UZAWA_STEPS):
        if step:
            load.data -= pressure_force * solution.vec
        solution.vec.data = outer * load + form.inner_solve * load
    clock.append(time.perf_counter())
    cpu_seconds = time.process_time() - start

    inflow = -ng.Integrate(solution.components[0] * normal, mesh, definedon=mesh.Boundaries("inlet"))
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return {
        "stages": dict(zip(("assemble", "setup", "solve"), np.diff(clock).tolist(), strict=True)),
        "peak_mb": int(peak) / 1024,
        "unknowns": space.FreeDofs(True).NumSet(),
        "quantities": {"flux": {"outlet": inflow}, "cells": mesh.ne, "cpu_seconds": cpu_seconds},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, kind in (("dim", int), ("degree", int), ("K", float)):
        parser.add_argument(name, type=kind)
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("--grid", type=int, metavar="N")
    choice.add_argument("--graded", type=float, nargs=2, metavar=("LEVELS", "MAXH"))
    choice.add_argument("--bricks", type=float, nargs=2, metavar=("LEVELS", "RATIO"), help="in 3D")
    parser.add_argument("--quarter", action="store_true", help="of the bricks, with a quarter of the flow")
    options = parser.parse_args()
    ng.SetNumThreads(1)
    if options.grid:
        mesh = grid(options.dim, options.grid)
    elif options.bricks:
        mesh = bricks(int(options.bricks[0]), options.bricks[1], quarter=options.quarter)
    else:
        mesh = graded(options.dim, int(options.graded[0]), options.graded[1])
    print(json.dumps(solve(mesh, options.degree, options.K)))


if __name__ == "__main__":
    main()
