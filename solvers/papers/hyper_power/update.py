"""The hyper-power update of a preconditioner (Mika, ten Eikelder, Schillinger and Hiemstra)."""

import logging
from collections.abc import Mapping
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from solvers.core.errors import SetupError
from solvers.core.options import Options
from solvers.core.preconditioner import Preconditioner
from solvers.drivers.krylov import create_ksp

type Safeguard = Literal["rescale", "refuse", "trust"]

_log = logging.getLogger(__name__)

# A few Krylov steps see the largest eigenvalue from below. The true one is taken to be within this factor.
_MARGIN = 1.1
# Below this, 2 x - x^2 is so close to 2 x that an update would be wasted.
_TOO_SMALL = 0.5


class HyperPower(Preconditioner):
    """P_k from P_0 = ``scale`` times ``base`` and P_(j+1) = 2 P_j - P_j A P_j, with A = ``operator``.

    Each update turns an eigenvalue x of P A into 2 x - x^2, so P_k tends to the inverse of A, and stays
    positive definite, if the spectrum of P_0 A lies in (0, 2). A may be any cheap approximation of the matrix
    being solved, and may be singular. One application costs 2^k of ``base`` and 2^k - 1 of A, so updates pay
    only where those are much cheaper than a step of the outer iteration.

    ``spectrum`` holds the extreme eigenvalues of ``base`` times A, from ten steps of CG, or of GMRES
    unless both are ``symmetric`` (options under ``prefix`` + ``estimate_``). No scale cures a negative
    eigenvalue, which is a ``SetupError``. For the upper end, ``safeguard`` chooses:

    - ``"rescale"``: centre the spectrum on 1 if it may reach 2, or if all of it is below 1/2;
    - ``"refuse"``: raise ``SetupError`` if it may reach 2;
    - ``"trust"``: estimate nothing.
    """

    def __init__(
        self,
        base: PETSc.PC | Preconditioner,
        operator: PETSc.Mat,
        updates: int = 1,
        *,
        safeguard: Safeguard = "rescale",
        symmetric: bool = True,
        prefix: str = "hyper_power_",
    ) -> None:
        if updates < 0:
            raise SetupError(f"The number of hyper-power updates cannot be negative, but is {updates}.")
        if safeguard not in ("rescale", "refuse", "trust"):
            raise SetupError(f"The safeguard must be 'rescale', 'refuse' or 'trust', not {safeguard!r}.")
        self._base = base.as_pc(operator) if isinstance(base, Preconditioner) else base
        self._operator = operator
        self.updates = updates
        self.scale = 1.0
        self.spectrum: tuple[float, float] | None = None
        if updates and safeguard != "trust":
            values = _ritz_values(self._base, operator, symmetric, f"{prefix}estimate_")
            self.spectrum = (float(values.real.min()), float(abs(values).max()))
            self.scale = _safe_scale(values, safeguard)
        self._work = [operator.createVecs() for _ in range(updates)]

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(self.updates, x, y)

    def _apply(self, level: int, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if level == 0:
            self._base.apply(x, y)
            if self.scale != 1.0:
                y.scale(self.scale)
            return
        z, residual = self._work[level - 1]
        self._apply(level - 1, x, z)
        self._operator.mult(z, residual)
        residual.axpby(2.0, -1.0, x)
        self._apply(level - 1, residual, y)

    def describe(self) -> str:
        spectrum = "not estimated" if self.spectrum is None else "[{:.3g}, {:.3g}]".format(*self.spectrum)
        return (
            f"Hyper-power method: {self.updates} updates, initial spectrum {spectrum}, scale {self.scale:.3g}"
        )

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"Initial preconditioner": self._base}


def _ritz_values(base: PETSc.PC, operator: PETSc.Mat, symmetric: bool, prefix: str) -> NDArray[np.complex128]:
    # The wrapper keeps the KSP from replacing the operators of the caller's PC.
    options: Options = {"ksp_max_it": 10, "ksp_rtol": 1e-10, "ksp_divtol": 1e300, "ksp_pc_side": "left"}
    method = "cg" if symmetric else "gmres"
    ksp = create_ksp(operator, method, HyperPower(base, operator, 0), prefix=prefix, options=options)
    ksp.setComputeEigenvalues(True)
    x, b = operator.createVecs()
    x.array_w[:] = np.random.default_rng(operator.comm.rank).standard_normal(x.local_size)
    operator.mult(x, b)  # in the range, so that a null space stays unseen
    ksp.solve(b, x)
    reason, reasons = ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
    finished = ksp.getIterationNumber() > 0 and (reason > 0 or reason == reasons.DIVERGED_MAX_IT)
    values = ksp.computeEigenvalues() if finished else None
    for used in (ksp, x, b):
        used.destroy()
    if values is None or not values.real.min() > 0:
        raise SetupError(
            "The hyper-power update needs a spectrum within (0, 2), but the preconditioned operator is not "
            "positive definite. Use a definite operator and preconditioner, "
            + ("symmetric=False if either is not symmetric, " if symmetric else "")
            + "or no updates."
        )
    return values


def _safe_scale(values: NDArray[np.complex128], safeguard: Safeguard) -> float:
    smallest, largest = values.real.min(), abs(values).max()
    # |1 - s x| < 1 for every eigenvalue x as long as s is below this; for real ones it is 2 / largest.
    limit = (2 * values.real / abs(values) ** 2).min() / _MARGIN
    if limit > 1 and (safeguard == "refuse" or largest >= _TOO_SMALL):
        return 1.0
    scale = float(2 / (smallest + 2 / limit))
    if safeguard == "refuse":
        raise SetupError(
            "The hyper-power update needs a spectrum safely within (0, 2), but it spans about "
            f"[{smallest:.3g}, {largest:.3g}]. Multiply the preconditioner by {scale:.3g}, "
            "or pass safeguard='rescale'."
        )
    _log.debug("Hyper-power: the spectrum [%.3g, %.3g] is scaled by %.3g.", smallest, largest, scale)
    return scale
