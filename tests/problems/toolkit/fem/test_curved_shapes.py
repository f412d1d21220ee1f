"""Refinement towards the curves and surfaces of a script."""

import math

from mpi4py import MPI

import numpy as np
import pytest

from meshes.adaptation.quadratic import determinants, jacobians, lattice, spans
from meshes.adaptation.vertices import owned_nodes
from meshes.formats.via_gmsh.worker_process import Worker
from problems import Context
from problems.darcy_stokes.flow import Flow
from problems.darcy_stokes.settings import CaseSettings
from problems.toolkit.fem.adaptive import AdaptiveMesh
from tests.meshes.adaptation.support import (
    adaptive,
    at_vertices,
    everywhere,
    fingerprint,
    misplaced,
    scattered,
)
from tests.meshes.samples import exterior_area_is_tagged, measures
from tests.support import on_ranks

# A quarter ring from r = 1 to 2. Its first layer is 1/180 as thick as the sag of a straight side.
RING = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0}; Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {5, 4}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1, 2, -3, 4}; Plane Surface(1) = {1};
Transfinite Curve{2, 4} = 5; Transfinite Curve{1, 3} = 14 Using Progression 2; Transfinite Surface{1};
Physical Surface("ring") = {1};
Physical Curve("inner") = {4}; Physical Curve("outer") = {2};
Physical Curve("start") = {1}; Physical Curve("end") = {3};
"""
BEAD = """
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1, 0, Pi / 2, Pi / 2}; Box(2) = {0, 0, 0, 1.5, 1.5, 1.5};
BooleanFragments{ Volume{:}; Delete; }{ }
Physical Volume("bead") = {1}; Physical Volume("around") = {2};
Physical Surface("skin") = {Abs(CombinedBoundary{ Volume{:}; })};
Mesh.MeshSizeMin = 0.8; Mesh.MeshSizeMax = 0.8;
"""
FLUID = {"type": "fluid"}


def script(folder, text):
    (folder / "shape.geo").write_text(text)
    return folder / "shape.geo"


def evenness(domain):
    """The least ratio of two Jacobians in one cell, which is negative if a cell is folded."""
    x = domain.mesh.geometry.x[owned_nodes(domain.mesh), : domain.dim]
    sizes = determinants(jacobians(x, lattice(domain.dim, 7))) / determinants(spans(x))[:, None]
    return domain.comm.allreduce((sizes.min(axis=1) / sizes.max(axis=1)).min(initial=1), op=MPI.MIN)


def thin_layers(path):
    mesh = adaptive(mesh=path, scale=1e-3, regions={"ring": FLUID})
    for step in range(4):
        x = mesh.domain.mesh.geometry.x[:, :2] / 1e-3
        radii = np.hypot(*x.T)
        assert evenness(mesh.domain) > 0.3
        assert ((radii > 1 - 1e-9) & (radii < 2 + 1e-9)).all()
        assert (x[abs(x) < 1e-9] == 0).all()
        assert measures(mesh.domain)["boundary inner"] == pytest.approx(1e-3 * math.pi / 2, rel=5e-5)
        assert exterior_area_is_tagged(mesh.domain)
        mesh.refine(
            at_vertices(mesh.domain, lambda x, step=step: scattered(np.round(x * 1e3, 5), 0.05, step))
        )
    return fingerprint(mesh.domain)


def test_thin_layers_bend_with_their_wall_on_any_number_of_ranks(tmp_path):
    path = script(tmp_path, RING)
    assert on_ranks(2, thin_layers, path) == pytest.approx(thin_layers(path), abs=1e-11)


def test_an_interface_tends_to_its_sphere_and_the_misfit_says_how_far_it_is(tmp_path):
    mesh, errors = adaptive(mesh=script(tmp_path, BEAD), regions={"bead": FLUID, "around": FLUID}), []
    for level in range(2):
        if level:
            mesh.refine(everywhere(mesh.domain))
        volumes = measures(mesh.domain)
        errors.append(abs(volumes["region bead"] - math.pi / 6))
        assert volumes["region bead"] + volumes["region around"] == pytest.approx(1.5**3, rel=1e-12)
        # The cells on either side count it.
        assert misplaced(mesh) == pytest.approx(2 * errors[-1], rel=0.3)
    assert errors[1] < errors[0] / 12


def test_a_straight_geometry_keeps_straight_cells_and_no_process(monkeypatch):
    workers, start = [], Worker.__init__
    monkeypatch.setattr(Worker, "__init__", lambda self, *given: workers.append(self) or start(self, *given))
    mesh = adaptive(geometry="inclusion", n=2, regions={"fluid": FLUID, "porous": FLUID})
    mesh.refine(everywhere(mesh.domain))
    assert mesh.domain.mesh.geometry.cmaps[0].degree == 1
    assert [worker.close.alive for worker in workers] == [False]


@pytest.mark.parametrize("solver", ["direct", "multilevel"])
def test_the_flow_around_a_bend_converges_at_fourth_order(tmp_path, solver):
    """A drop of pressure G per radian drives u = G (a r + b / r - r ln(r) / 2) / mu, with u(1) = u(2) = 0."""
    settings = CaseSettings(
        mesh=script(tmp_path, RING.replace("14 Using Progression 2", "3")),
        regions={"ring": FLUID},
        boundaries={"start": {"pressure": math.pi / 2}, "end": {"pressure": 0}},
        solver=solver,
        rtol=1e-10,
    )
    mesh, errors = AdaptiveMesh(settings, Context()), []
    for _ in range(3):
        mesh.refine(everywhere(mesh.domain))
        flow = Flow(settings, Context(), steady_on=mesh.domain)
        flow.solve()
        errors.append(abs(flow.result().quantities["flux"]["end"] / (3 / 8 - 2 / 3 * math.log(2) ** 2) - 1))
        assert flow.iteration.iterations < 80
    assert errors[2] < errors[1] / 12 < errors[0] / 12**2
