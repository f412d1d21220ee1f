"""The matrix-free operators against a direct quadrature of the weak form, with SciPy's splines."""

from functools import reduce
from itertools import product

import numpy as np
import pytest
import scipy.linalg
from scipy.interpolate import BSpline

from app import load_case
from problems.spline_stokes.spectra import pressure_spectra, velocity_spectra
from problems.spline_stokes.splines import Axis
from problems.spline_stokes.system import discretise
from problems.toolkit.case.expressions import evaluate


def basis(length, cells, degree, normal):
    """All functions of one axis as one vector-valued spline."""
    k = degree if normal else degree - 1
    knots = np.r_[[0] * k, np.linspace(0, length, cells + 1), [length] * k]
    identity = np.eye(cells + k)
    integrals = BSpline(knots, identity, k).integrate(0, length)
    return BSpline(knots, identity[:, 1:-1] if normal else identity / integrals, k)


def weak_form(settings, penalty):
    """The dense matrix and the load, from every component of every function at every point."""
    dim, sides = len(settings.cells), list(zip(settings.lengths, settings.cells, strict=True))
    nodes, weights = np.polynomial.legendre.leggauss(settings.degree + 1)
    rules = [
        ((np.arange(n)[:, None] + (nodes + 1) / 2).ravel() * L / n, np.tile(weights * L / n / 2, n))
        for L, n in sides
    ]

    def tabulate(rules):
        def table(field, derivative=None):
            splines = [basis(*sides[a], settings.degree, a == field) for a in range(dim)]
            return reduce(np.kron, [f(rules[a][0], int(a == derivative)) for a, f in enumerate(splines)])

        def vector(derivative=None):  # component, point, function
            blocks = scipy.linalg.block_diag(*(table(c, derivative) for c in range(dim)))
            return blocks.reshape(dim, -1, blocks.shape[1])

        x = dict(zip("xyz", np.transpose(list(product(*(rule[0] for rule in rules)))), strict=False))
        gradient = np.array([vector(a) for a in range(dim)])
        strain = (gradient + gradient.swapaxes(0, 1)) / 2
        return x, reduce(np.kron, [rule[1] for rule in rules]), vector(), strain, table(dim)

    def inner(a, w, b):
        return (a * w[:, None]).reshape(-1, a.shape[-1]).T @ b.reshape(-1, b.shape[-1])

    def given(vector, x):
        return np.array([evaluate(component, x) for component in vector])[..., None]

    x, w, v, strain, q = tabulate(rules)
    A = inner(strain, 2 * evaluate(settings.mu, x) * w, strain)
    B, f = inner(np.trace(strain), w, q), inner(v, w, given(settings.force, x))
    for normal, end in product(range(dim), (0, 1)):
        wall, (length, cells) = settings.wall(normal, end), sides[normal]
        if wall and wall.slip:
            continue
        x, w, v, strain, _ = tabulate([*rules[:normal], ([end * length], np.ones(1)), *rules[normal + 1 :]])
        w, alpha, strain_n = 2 * evaluate(settings.mu, x) * w, penalty * cells / length, strain[normal]
        strain_n = (2 * end - 1) * strain_n
        A += alpha * inner(v, w, v) - inner(strain_n, w, v) - inner(v, w, strain_n)
        if wall:
            g = given(wall.velocity, x)
            f += alpha * inner(v, w, g) - inner(strain_n, w, g)
    return A, B, f.ravel()


@pytest.mark.parametrize(
    ("mu", "operator"),
    [(0.3, "kronecker"), (0.3, "quadrature"), ("2 + y", "auto"), ("exp(x * y) + sin(x + LAST)", "auto")],
)
@pytest.mark.parametrize(
    ("size", "n", "degree"), [((1.3, 0.7), 4, 2), ((0.9, 2.1), 2, 5), ((1, 1), 2, 8), ((1.6, 0.6, 1.1), 2, 3)]
)
def test_operator_and_load_match_the_weak_form(size, n, degree, mu, operator):
    dim = len(size)
    settings = load_case(
        "spline_stokes", dim=dim, size=size, n=n, degree=degree, operator=operator, probes=None,
        mu=mu.replace("LAST", "xyz"[dim - 1]) if isinstance(mu, str) else mu,
        force=["x * y", 2, "cos(y)"][:dim],
        boundaries={
            "top": {"velocity": [*["x", "1 + y"][: dim - 1], 0]},
            "left": {"velocity": [0, "y^2", -1][:dim]},
            "right": {"slip": True},
        },
    )  # fmt: skip
    system = discretise(settings)
    A, B, f = weak_form(settings, system.penalty)
    rng, split = np.random.default_rng(0), len(A)
    u, q = rng.standard_normal(split), rng.standard_normal(B.shape[1])
    from_u, from_q = system.operator @ np.r_[u, 0 * q], system.operator @ np.r_[0 * u, q]
    for actual, expected in (
        (from_u[:split], A @ u),
        (from_u[split:], B.T @ u),
        (from_q, np.r_[B @ q, 0 * q]),
        (system.load, np.r_[f, 0 * q]),
    ):
        assert np.linalg.norm(actual - expected) < 1e-12 * np.linalg.norm(expected)
    assert np.linalg.eigvalsh(A).min() > 0


@pytest.mark.parametrize("mu", ["exp(30 * y)", "1 + 999 * (y > 0.97)"])
def test_the_default_penalty_keeps_a_viscous_wall_stable(mu):
    settings = load_case("spline_stokes", dim=2, n=4, mu=mu, force=[0, 0])
    scaled = [
        A / np.sqrt(abs(np.outer(A.diagonal(), A.diagonal())))
        for A, _, _ in (weak_form(settings, penalty) for penalty in (discretise(settings).penalty, 3.4))
    ]
    assert np.linalg.eigvalsh(scaled[0]).min() > 0 > np.linalg.eigvalsh(scaled[1]).min()


@pytest.mark.parametrize(("cells", "degree", "no_slip"), [(1, 2, (0, 1)), (8, 4, (1,)), (2, 8, (0, 1))])
def test_the_least_penalty_is_sharp(cells, degree, no_slip):
    axis = Axis(0.3, cells, degree, no_slip)
    below, above = (axis.stiffness_M(factor * axis.least_penalty).toarray() for factor in (0.99, 1.01))
    assert np.linalg.eigvalsh(below).min() < 0 < np.linalg.eigvalsh(above).min()


def test_spectra_are_those_of_figures_4_and_5():
    spectra = velocity_spectra(load_case("spline_stokes", n=2, degree=4), 3)
    assert [values[0] for values in spectra] == pytest.approx([0.71, 0.8319, 0.9717, 0.9992], abs=0.015)
    assert [values[-1] for values in spectra] == pytest.approx([1.41, 1, 1, 1], abs=0.005)
    conditions = {}
    for name, updates in (("exact", 2), ("updated", 4), ("initial", 4)):
        settings = load_case("spline_stokes", n=2, degree=4, schur_approximation=name)
        conditions[name] = np.array(
            [values[-1] / values[0] for values in pressure_spectra(settings, updates)]
        )
    # The paper: (4.5) can hardly be told from (4.7), and (4.6) improves for three updates only.
    assert (np.diff(conditions["updated"]) < 0).all()
    assert conditions["updated"][:3] == pytest.approx(conditions["exact"], rel=0.02)
    assert conditions["initial"].argmin() == 3
