"""Boundary keys, developed profiles and the balance of mass, apart from any solver."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from pydantic import ValidationError

from meshes.builtin.catalogue import Geometry
from meshes.domain import Domain, Group
from meshes.sources import generate
from problems.flow.balance import absorb_net_inflow, check_net_inflow, flux_summary
from problems.flow.boundaries import describe_boundaries, facets_of, is_closed, resolve_boundaries
from problems.flow.profile import developed_profile
from problems.flow.settings import FlowBoundary
from problems.toolkit.case.errors import CaseError
from tests.support import on_ranks

NONE = np.empty(0, np.int32)


def box(dim=2, n=4):
    return generate(MPI.COMM_WORLD, Geometry.named("box", dim=dim, n=n))


def resolve(domain, **conditions):
    return resolve_boundaries(domain, {name: FlowBoundary(**keys) for name, keys in conditions.items()})


def profile_error(domain, facets, slip, exact):
    """The largest error at the nodes of the facets."""
    w = developed_profile(domain.mesh, facets, slip, name="inlet")
    dofs = fem.locate_dofs_topological(w.function_space, domain.dim - 1, facets)
    x = w.function_space.tabulate_dof_coordinates()[dofs].T
    return domain.comm.allreduce(np.abs(w.x.array[dofs] - exact(x)).max(initial=0.0), op=MPI.MAX)


@pytest.mark.parametrize("keys", [{}, {"pressure": 0, "slip": True}, {"slip": False}, {"velocity": 1}])
def test_a_boundary_takes_exactly_one_condition(keys):
    with pytest.raises(ValidationError):
        FlowBoundary(**keys)


def test_overlapping_boundaries_must_agree():
    domain = box()
    both = np.union1d(domain.boundary("left").entities, domain.boundary("top").entities)
    domain = Domain(domain.mesh, domain.regions, (*domain.boundaries, Group(9, "both", both)))
    patches = resolve(domain, left={"slip": True}, both={"slip": True})
    assert [patch.facets.size for patch in patches] == [4, 4, 8]
    assert np.array_equal(facets_of(patches, "slip"), both)
    assert is_closed(patches)
    with pytest.raises(CaseError, match="'left' and 'both' overlap"):
        resolve(domain, left={"slip": True}, both={"pressure": 1})
    with pytest.raises(CaseError, match="3 components"):
        resolve(domain, left={"velocity": [1, 0, 0]})


def test_every_boundary_is_described():
    domain = box()
    unnamed_top = Domain(domain.mesh, domain.regions, tuple(g for g in domain.boundaries if g.name != "top"))
    patches = resolve(unnamed_top, left={"flow_rate": 2}, right={"pressure": "y"})
    porous = domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0], 1].mean(axis=1) < 0.5
    assert describe_boundaries(unnamed_top, patches, porous) == {
        "left": "inflow 2, developed profile (fluid part); inflow 2, uniform (porous part)",
        "right": "pressure y, no tangential velocity (fluid part); pressure y (porous part)",
        "bottom": "no flow",
        "(unnamed)": "no-slip wall",
    }


def profile_errors():
    square, cube = box(), box(3, 8)
    left, bottom, top = (square.boundary(name).entities for name in ("left", "bottom", "top"))
    slits = locate_entities_boundary(square.mesh, 1, lambda x: (x[0] < 1e-9) & (abs(x[1] - 0.625) > 0.1))
    slits = np.setdiff1d(slits, locate_entities_boundary(square.mesh, 1, lambda x: abs(x[1] - 0.625) < 0.13))

    def two_slits(x):
        s = np.where(x[1] < 0.6, 2 * x[1], 4 * x[1] - 3)
        return 6 * s * (1 - s) / 0.75

    def duct(x):
        odd = np.arange(1, 200, 2)[:, None, None]
        j, k = odd, odd.swapaxes(0, 1)
        terms = 1 / (j * k * (j**2 + k**2))
        rate = np.sum(terms * 4 / (np.pi**2 * j * k))
        return np.sum(terms * np.sin(j * np.pi * x[1]) * np.sin(k * np.pi * x[2]), axis=(0, 1)) / rate

    return [
        profile_error(square, left, NONE, lambda x: 6 * x[1] * (1 - x[1])),
        profile_error(square, left, top, lambda x: 1.5 * x[1] * (2 - x[1])),
        profile_error(square, left, np.union1d(bottom, top), lambda x: 1.0),
        profile_error(square, slits, NONE, two_slits),
        profile_error(cube, cube.boundary("left").entities, NONE, duct),
    ]


@pytest.mark.parametrize("ranks", [1, 3])
def test_developed_profiles_are_the_classical_ones(ranks):
    *planar, duct = profile_errors() if ranks == 1 else on_ranks(ranks, profile_errors)
    assert max(planar) < 1e-12
    assert duct < 1e-2


def test_a_real_mismatch_is_refused_and_a_slight_one_mentioned(caplog):
    domain = box()
    inlet, outlet, _ = resolve(domain, left={"velocity": [1, 0]}, right={"flow_rate": -1})
    inflow = {inlet: fem.Constant(domain.mesh, (1.0, 0.0))}
    check_net_inflow(domain.mesh, inflow, {outlet: -1.0})
    check_net_inflow(domain.mesh, inflow, {outlet: -1.5}, source=0.5)
    assert not caplog.records
    check_net_inflow(domain.mesh, inflow, {outlet: -1.001})
    assert "differ by 0.1%" in caplog.text
    with pytest.raises(CaseError, match=r"net inflow is 0\.01 "):
        check_net_inflow(domain.mesh, inflow, {outlet: -0.99})


@pytest.mark.parametrize("element", [("Lagrange", 2, (2,)), ("BDM", 2)])
def test_a_discrete_mismatch_is_absorbed(element):
    domain = box()
    u = fem.Function(fem.functionspace(domain.mesh, element))
    u.interpolate(lambda x: ((1 + 0.02 * x[0]) * x[1] * (1 - x[1]), 0 * x[0]))
    assert flux_summary(domain, u)["mass_balance"] == pytest.approx(0.02 / 1.01)
    absorb_net_inflow([(u, domain.exterior_facets)])
    summary = flux_summary(domain, u)
    assert summary["mass_balance"] < 1e-14
    assert summary["flux"] == pytest.approx(
        {"left": -1.01 / 6, "right": 1.01 / 6, "bottom": 0, "top": 0}, 1e-3
    )
