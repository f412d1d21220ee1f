"""Convergence to solutions that are known in closed form."""

import math
from collections import Counter

import pytest

from tests.support import quantities, rate

PARTS = ("state_real", "state_imag", "control_real", "control_imag")


def heat_keys(dim):
    """The target is one eigenfunction plus i times another; each is damped by 1 + nu (lambda^2 + omega^2)."""
    depth = " * sin(pi*z)" if dim == 3 else ""
    modes = (f"sin(pi*x) * sin(2*pi*y){depth}", f"sin(pi*x) * sin(pi*y){depth}")
    first, second = eigenvalues = ((dim + 3) * math.pi**2, dim * math.pi**2)
    a, b = (f"{mode} / (1 + nu * ({lam**2} + omega^2))" for mode, lam in zip(modes, eigenvalues, strict=True))
    exact = (a, b, f"{first} * {a} - omega * {b}", f"{second} * {b} + omega * {a}")
    return {"target": modes[0], "target_imag": modes[1], "exact": dict(zip(PARTS, exact, strict=True))}


def laplacian(terms):
    result = Counter()
    for orders, factor in terms.items():
        for axis in range(len(orders)):
            result[tuple(k + 2 * (i == axis) for i, k in enumerate(orders))] += factor
    return result


def text(terms):
    """A sum of derivatives of the product of sin(pi s)^4 over the coordinates."""

    def derivative(s, k):
        waves = f"{-((2 * math.pi) ** k) / 2} * cos(2*pi*{s} + {k}*pi/2)"
        return f"({0 if k else 3 / 8} + {waves} + {(4 * math.pi) ** k / 8} * cos(4*pi*{s} + {k}*pi/2))"

    products = (f"{c} * " + "*".join(map(derivative, "xyz", orders)) for orders, c in terms.items())
    return f"({' + '.join(products) or 0})"


def stokes_keys(dim):
    """For the target (1 + 2i) (v + nu (Lap^2 + omega^2) v) + grad(phi), the state is (1 + 2i) v."""
    v = [{(0, 1, 0)[:dim]: 1}, {(1, 0, 0)[:dim]: -1}, {}][:dim]
    gradient = ["-pi * sin(pi*x) * cos(pi*y)", "-pi * cos(pi*x) * sin(pi*y)", "0"]
    target = [f"((1 + nu * omega^2) * {text(c)} + nu * {text(laplacian(laplacian(c)))})" for c in v]

    def mix(a, b):
        return [f"{a} * {text(c)} + {b} * {text(laplacian(c))}" for c in v]

    exact = (mix(1, 0), mix(2, 0), mix("-2 * omega", -1), mix("omega", -2))
    return {
        "target": [f"{part} + {slope}" for part, slope in zip(target, gradient, strict=False)],
        "target_imag": [f"2 * {part}" for part in target],
        "exact": dict(zip(PARTS, exact, strict=True)) | {"pressure_real": 0, "pressure_imag": 0},
    }


@pytest.mark.parametrize(("dim", "degree", "sizes"), [(2, 1, (16, 32)), (2, 2, (8, 16)), (3, 1, (10, 20))])
def test_heat_converges_at_the_optimal_order(dim, degree, sizes):
    keys = {"dim": dim, "degree": degree, "omega": 10, "nu": 1e-3, **heat_keys(dim)}
    runs = [quantities("periodic_control", "heat", n=n, **keys) for n in sizes]
    for part in PARTS:
        assert rate([1 / n for n in sizes], [run["errors"][f"{part}_L2"] for run in runs]) > degree + 0.85


@pytest.mark.parametrize(("dim", "sizes"), [(2, (16, 32)), (3, (8, 12))])
def test_stokes_converges_at_the_optimal_order(dim, sizes):
    keys = {"dim": dim, "omega": 10, "nu": 1e-4, **stokes_keys(dim)}
    runs = [quantities("periodic_control", "stokes", n=n, **keys) for n in sizes]
    for name in runs[0]["errors"]:
        order = rate([1 / n for n in sizes], [run["errors"][name] for run in runs])
        assert order > (1.85 if "pressure" in name else 2.75), name


def test_cost_and_probes_of_one_mode():
    omega, nu, lam = 10.0, 1e-3, 5 * math.pi**2
    m, amplitude = nu * (lam**2 + omega**2), 1 - 2j
    mode = "sin(pi*x) * sin(2*pi*y)"
    keys = {"target": f"1.0 * {mode}", "target_imag": f"-2.0 * {mode}", "probes": {"peak": [0.5, 0.25]}}
    run = quantities("periodic_control", "heat", n=128, omega=omega, nu=nu, **keys)

    half_square = abs(amplitude) ** 2 / 8
    assert run["cost"] == pytest.approx(half_square * m / (1 + m), rel=1e-3)
    assert run["tracking_cost"] == pytest.approx(half_square * (m / (1 + m)) ** 2, rel=1e-3)
    assert run["control_cost"] == pytest.approx(half_square * m / (1 + m) ** 2, rel=1e-3)
    state, control = (complex(*run["probes"]["peak"][name]) for name in ("state", "control"))
    assert state == pytest.approx(amplitude / (1 + m), rel=1e-3)
    assert control == pytest.approx((lam + 1j * omega) * amplitude / (1 + m), rel=1e-3)
    assert run["linear_solves"] == 1, "a target of one phase needs one real solve"
