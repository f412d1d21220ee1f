from types import SimpleNamespace

import numpy as np
import pytest

from app.cli import execute


@pytest.mark.parametrize(
    ("scalar", "index", "packages", "fault"),
    [
        (np.complex128, np.int32, {"mumps"}, "complex128 scalars."),
        (np.float32, np.int32, {"mumps"}, "float32 scalars."),
        (np.float64, np.int64, set(), "int64 indices and no MUMPS."),
    ],
)
def test_an_unfit_petsc_is_named_before_anything_is_solved(
    scalar, index, packages, fault, monkeypatch, capsys, tmp_path
):
    system = SimpleNamespace(hasExternalPackage=packages.__contains__)
    monkeypatch.setattr(
        "solvers.core.petsc_build.PETSc", SimpleNamespace(ScalarType=scalar, IntType=index, Sys=system)
    )
    assert execute(["stokes", "--n", "4", "--out", str(tmp_path / "out")]) == 2
    assert f"This PETSc has {fault}" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
