"""Exact solutions: orders of convergence in space and time, boundary fluxes and bounds."""

import math

import numpy as np
import pytest

from tests.support import on_ranks, quantities, rate, solve_case

PLAIN = {"geometry": "box", "source": 0, "c0": 0, "boundary_value": None, "stabilisation": "auto"}


def run(**keys):
    return quantities("transport", **PLAIN | keys)


def manufactured(dim, eps):
    """u = sin(s) with s = x + 2 y + z, a = (1 + x y, x, 0), nu = eps (1 + x), c0 = 1 + y."""
    s, squares = ("(x + 2*y)", 5) if dim == 2 else ("(x + 2*y + z)", 6)
    diffusion = f"eps * (cos{s} - (1 + x) * {squares} * sin{s})"
    boundaries = {
        "left": {"inflow": f"sin{s} - eps * cos{s}"},  # what enters is carried or diffused on
        "right": {"flux": f"-eps * (1 + x) * cos{s}"},
    }
    return {
        "dim": dim,
        "parameters": {"eps": eps},
        "velocity": ["1 + x*y", "x", 0][:dim],
        "nu": "eps * (1 + x)",
        "c0": "1 + y",
        "source": f"(1 + 2*y) * sin{s} + (1 + x*y + 2*x) * cos{s} - {diffusion}",
        "boundaries": boundaries,
        "boundary_value": f"sin{s}",
        "exact": {"concentration": f"sin{s}"},
    }


@pytest.mark.parametrize(("dim", "sizes"), [(2, (8, 16, 32)), (3, (4, 8))])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("eps", [1.0, 1e-6])
def test_optimal_order_with_inflow_and_outflow(dim, sizes, degree, eps):
    runs = [run(n=n, degree=degree, **manufactured(dim, eps)) for n in sizes]
    loss = 0.2 if eps == 1 else 0.5  # in the limit of pure convection, SUPG guarantees half an order less
    for norm, order in (("L2", degree + 1), ("H1", degree)):
        errors = [result["errors"][f"concentration_{norm}"] for result in runs]
        assert rate(1 / np.array(sizes), errors) > order - loss
    assert max(result["mass_balance"] for result in runs) < 1e-9


def test_limiter_is_of_second_order_on_a_smooth_solution():
    runs = [run(n=n, stabilisation="limiter", **manufactured(2, 1e-6)) for n in (16, 32, 64)]
    assert rate([4, 2, 1], [result["errors"]["concentration_L2"] for result in runs]) > 1.5


def every_solver(degree):
    keys = manufactured(2, 0.01) | {"n": 12, "degree": degree, "rtol": 1e-11, "probes": {"p": [0.3, 0.6]}}
    results = [run(solver=solver, **keys) for solver in ("direct", "multigrid", "soras", "oras")]
    return [[result["probes"]["p"]["concentration"], *result["flux"].values()] for result in results]


@pytest.mark.parametrize("degree", [1, 2])
def test_solvers_and_ranks_agree(degree):
    values = np.array(every_solver(degree) + on_ranks(2, every_solver, degree))
    np.testing.assert_allclose(values, np.broadcast_to(values[0], values.shape), atol=1e-8)


def test_fluxes_of_a_linear_solution_are_exact_at_corners():
    result = run(n=3, velocity=[2, 0], nu=0.5, source=2, boundary_value="x + 3*y")
    assert result["flux"] == pytest.approx({"left": -2.5, "right": 4.5, "bottom": 1.5, "top": -1.5})
    assert (result["minimum"], result["maximum"], result["source"]) == pytest.approx((0, 4, 2))


def test_layers_in_series_at_any_scale():
    """Diffusion through a bed 0.5 deep and a fluid 1 high, across a length of 2."""
    for scale, nu in ((1.0, 1.0), (1e-6, 1e-15)):
        result = run(
            geometry="channel",
            structured=True,
            n=4,
            scale=scale,
            velocity=None,
            nu=nu,
            solver="multigrid",
            regions={"porous": {"nu": 0.01 * nu}},
            boundaries={"lid": {"value": 1}, "bottom": {"value": 0}},
        )
        assert result["flux"]["bottom"] / nu == pytest.approx(2 / (1 + 0.5 / 0.01), rel=1e-6)
        assert result["flux"]["lid"] / result["flux"]["bottom"] == pytest.approx(-1, rel=1e-6)


@pytest.mark.parametrize("stabilisation", ["supg", "limiter"])
def test_second_order_in_time(stabilisation):
    exact = "(1 + x) * (2 + sin(3*t))"
    keys = {
        "n": 8,
        "velocity": [1, 0],
        "nu": 0.1,
        "porosity": 0.5,
        "source": "1.5 * (1 + x) * cos(3*t) + 2 + sin(3*t)",
        "boundaries": {"left": {"value": exact}, "right": {"value": exact}},
        "exact": {"concentration": exact},
        "stabilisation": stabilisation,
    }
    runs = [run(time={"end": 0.4, "steps": steps, "initial": exact}, **keys) for steps in (8, 16, 32)]
    assert rate([4, 2, 1], [result["errors"]["concentration_L2"] for result in runs]) > 1.8
    assert max(result["mass_balance"] for result in runs) < 1e-10


def test_limited_decay_is_of_second_order():
    keys = {"n": 2, "velocity": None, "c0": 1, "stabilisation": "limiter"}
    minima = [run(time={"end": 1, "steps": steps, "initial": 1}, **keys)["minimum"] for steps in (10, 20)]
    assert abs(np.array(minima) - math.exp(-1)).max() < 2e-4


def test_breakthrough_follows_ogata_and_banks():
    nu = 0.004
    keys = {"geometry": "strip", "size": [1.5, 0.03], "n": 3, "velocity": [1, 0], "nu": nu}
    result = solve_case(
        "transport",
        **PLAIN | keys | {"stabilisation": "limiter"},
        boundaries={"left": {"value": 1}},
        probes={"p": [1, 0.015]},
        time={"end": 1.4, "steps": 140, "frames": 7},
    )
    curve = result.curves["breakthrough"]
    t = np.array(curve["time"][1:])
    erfc = np.vectorize(math.erfc)
    exact = (erfc((1 - t) / np.sqrt(4 * nu * t)) + math.exp(1 / nu) * erfc((1 + t) / np.sqrt(4 * nu * t))) / 2
    np.testing.assert_allclose(curve["probe p"][1:], exact, atol=0.025)
    assert list(curve) == ["time", "right", "domain mean", "probe p"]
    assert [time for time, _ in result.grids["solution"].frames()] == pytest.approx(np.linspace(0, 1.4, 8))


@pytest.mark.parametrize("time", [None, {"end": 1, "steps": 3}, {"end": 1, "steps": 40}])
def test_limiter_keeps_bounds_where_supg_breaks_them(time):
    keys = {
        "n": 16,
        "velocity": [1, 0.4],
        "nu": 1e-8,
        "boundary_value": "(x < 0.01) * (y > 0.3)",
        "time": time,
    }
    limited, supg = (run(stabilisation=name, **keys) for name in ("limiter", "supg"))
    assert limited["minimum"] > -1e-7 and limited["maximum"] < 1 + 1e-7 and limited["mass_balance"] < 1e-10
    assert supg["maximum"] > 1.02


@pytest.mark.parametrize("solver", ["multigrid", "soras"])
@pytest.mark.parametrize(
    ("nu", "values", "flux"),
    [
        ("where(abs(x - 0.5) < 0.125, 1e-15, 1e-9)", (1, 0), 1 / (0.25 / 1e-15 + 0.75 / 1e-9)),
        (1e-3, (300.01, 300), 1e-5),
    ],
    ids=["membrane", "background"],
)
def test_a_flux_that_is_small_beside_the_boundary_values_keeps_its_accuracy(nu, values, flux, solver):
    boundaries = {"left": {"value": values[0]}, "right": {"value": values[1]}}
    result = run(n=32, nu=nu, velocity=[0, 0], boundaries=boundaries, solver=solver)
    assert [result["flux"][side] / flux for side in boundaries] == pytest.approx([-1, 1], rel=1e-5)
