"""The iterative solvers in a slit whose cells are 100 times as long as high."""

import pytest

from problems import PROBLEMS

SLIT = """Point(1) = {0, 0, 0}; Point(2) = {Cos(0.5), Sin(0.5), 0};
Line(1) = {1, 2}; Transfinite Curve{1} = 17;
side() = Extrude {-0.01 * Sin(0.5), 0.01 * Cos(0.5), 0} { Curve{1}; Layers{16}; };
Physical Surface("water") = {side(1)};
Physical Curve("outlet") = {Abs(side(2))}; Physical Curve("inlet") = {Abs(side(3))};
"""


@pytest.mark.parametrize("command", ["stokes", "navier_stokes"])
def test_poiseuille_flow_takes_few_iterations(tmp_path, command):
    (tmp_path / "slit.geo").write_text(SLIT)
    problem, ends = PROBLEMS[command], {"inlet": {"pressure": 12}, "outlet": {"pressure": 0}}
    result = problem.solve(
        problem.settings(mesh=tmp_path / "slit.geo", mu=1e-2, boundaries=ends, solver="triangular")
    )
    assert result.quantities["flux"]["outlet"] == pytest.approx(1e-4, rel=1e-6)
    assert result.solver.iterations <= 60
