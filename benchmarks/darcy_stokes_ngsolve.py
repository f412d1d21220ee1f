"""The peer of benchmarks/darcy_stokes.py: the inclusion case in NGSolve, on one thread.

Run it with the Python of an environment that has ngsolve: ``darcy_stokes_ngsolve.py DIM N DEGREE K``. It
prints one line of JSON.

The scheme is the one that suits NGSolve best: H(div) hybrid DG with projected jumps (Lehrenfeld and Schoeberl
2016), divergence-free interior functions, static condensation, and an augmented Lagrangian in place of the
pressure. Only the velocity is computed, from one symmetric positive definite factorisation.
"""

import json
import re
import sys
import time
from pathlib import Path

import ngsolve as ng
import numpy as np
from ngsolve import meshes

AUGMENTATION = 1e4
UZAWA_STEPS = 3


def grid(dim: int, n: int) -> ng.Mesh:
    """The unit square or cube in simplices, with the regions "fluid" and "porous"."""
    if dim == 2:
        base = meshes.MakeStructured2DMesh(quads=False, nx=n, ny=n).ngmesh
    else:
        base = meshes.MakeStructured3DMesh(hexes=False, nx=n, ny=n, nz=n).ngmesh
    cells = (base.Elements2D if dim == 2 else base.Elements3D)().NumPy()
    centres = base.Coordinates()[cells["nodes"][:, : dim + 1] - 1].mean(axis=1)
    labels = np.array([base.AddRegion(name, dim=dim) for name in ("fluid", "porous")])
    cells["index"] = labels[((centres > 0.25) & (centres < 0.75)).all(axis=1).astype(int)]
    return ng.Mesh(base)


def solve(dim: int, n: int, degree: int, K: float) -> dict[str, object]:
    """With mu = alpha = 1."""
    ng.SetNumThreads(1)
    mesh = grid(dim, n)
    inlet, walls = {2: ("left", "bottom|top"), 3: ("back", "bottom|top|left|right")}[dim]
    fluid, porous = mesh.Materials("fluid"), mesh.Materials("porous")
    normal = ng.specialcf.normal(dim)
    clock = [time.perf_counter()]

    fluxes = ng.HDiv(mesh, order=degree, dirichlet=walls, hodivfree=True)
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
    load = ng.LinearForm(-ng.InnerProduct(v.Trace(), normal) * ng.ds(inlet)).Assemble().vec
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

    inflow = -ng.Integrate(solution.components[0] * normal, mesh, definedon=mesh.Boundaries(inlet))
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return {
        "stages": dict(zip(("assemble", "setup", "solve"), np.diff(clock).tolist(), strict=True)),
        "peak_mb": int(peak) / 1024,
        "unknowns": space.FreeDofs(True).NumSet(),
        "quantities": {"flux": {"outlet": inflow}, "version": ng.__version__},
    }


if __name__ == "__main__":
    print(json.dumps(solve(*map(int, sys.argv[1:4]), float(sys.argv[4]))))
