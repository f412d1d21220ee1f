"""A user's PETSc options take effect or are refused, and never turn a failure into a result."""

import pytest
from petsc4py import PETSc

from problems import CaseError
from solvers import ConvergenceError, SetupError
from tests.support import quantities, solve_case

ITERATIVE = {
    "darcy_stokes": {"n": 8, "structured": True, "solver": "multilevel"},
    "stokes": {"n": 6, "solver": "triangular"},
    "transport": {"n": 6, "solver": "soras"},
    "maxwell": {"n": 4},
    "periodic_control": {"n": 4},
    "spline_stokes": {"n": 4},
}


@pytest.mark.parametrize("command", ITERATIVE)
def test_the_tolerance_and_the_limit_are_those_of_the_run(command, caplog):
    def iterations(**keys):
        return solve_case(command, **ITERATIVE[command], **keys).solver.iterations

    assert iterations(petsc="-ksp_rtol 1e-3") == iterations(rtol=1e-3) < iterations()
    with pytest.raises(ConvergenceError, match="in 1 iterations"):
        iterations(petsc="-ksp_max_it 1")
    assert "did not use" not in caplog.text
    assert not PETSc.Options().hasName("ksp_max_it")


@pytest.mark.parametrize("option", ["-ksp_rtol 2", "-ksp_rtol", "-ksp_max_it 0", "-ksp_max_it many"])
def test_a_bad_value_is_refused(option):
    with pytest.raises(CaseError, match="cannot have that value"):
        solve_case("stokes", n=2, petsc=option)


def test_a_preconditioner_takes_effect_or_is_refused(caplog):
    assert solve_case("transport", **ITERATIVE["transport"], petsc="-pc_type lu").solver.iterations == 1
    with pytest.raises(SetupError, match="needs an assembled matrix"):
        solve_case("spline_stokes", n=4, petsc="-pc_type lu")
    solve_case("transport", n=6, petsc="-pc_factor_levels 2")
    assert "did not use -pc_factor_levels" in caplog.text


@pytest.mark.parametrize("command", ["stokes", "transport", "darcy_stokes"])
@pytest.mark.parametrize(
    "options",
    [
        "-ksp_type preonly",
        "-ksp_atol 1e-3",
        "-ksp_pc_side left",
        "-ksp_convergence_test skip -ksp_max_it 12",
        "-ksp_type richardson -ksp_norm_type none -ksp_max_it 12",
    ],
)
def test_a_method_that_stops_early_gives_the_right_answer_or_none(command, options):
    def answer(**keys):
        found = quantities(command, **ITERATIVE[command], **keys)
        return found["forces"]["top"] if command == "stokes" else found["flux"]

    try:
        found = answer(petsc=options)
    except (ConvergenceError, CaseError):
        assert options != "-ksp_pc_side left"
    else:
        assert found == pytest.approx(answer(), rel=1e-5, abs=1e-7)


def test_newton_obeys_or_refuses():
    def run(**keys):
        return quantities("navier_stokes", n=6, solver="triangular", **keys)

    assert run(petsc="-snes_rtol 1e-3")["newton"] == run(rtol=1e-3)["newton"] != run()["newton"]
    assert run(petsc="-ksp_rtol 1e-11")["iterations"] > run()["iterations"]
    for options in ("-snes_type ksponly", "-snes_atol 1", "-snes_convergence_test skip"):
        with pytest.raises(SetupError):
            run(petsc=options)
    with pytest.raises(ConvergenceError, match="DIVERGED_DTOL"):
        run(petsc="-ksp_type richardson -ksp_richardson_scale 50")


def test_the_limiter_cannot_be_stopped_short():
    with pytest.raises(ConvergenceError):
        solve_case("transport", n=6, nu=1e-4, stabilisation="limiter", petsc="-fixed_point_snes_rtol 0.5")
