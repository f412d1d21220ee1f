"""The whole optimality system in real form, with the preconditioners of Krendl, Simoncini and Zulehner.

With s = sqrt(nu) and b = s omega, the state y and the scaled control q = s u satisfy

    [ M             s K - i b M ] [y]   [F]
    [ s K + i b M   -M          ] [q] = [0].

The unknowns are ordered Re y, Im y, Re q, Im q, which makes the real matrix symmetric.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from problems.periodic_control.method import Harmonic, Method
from problems.periodic_control.operators import Amplitude, Operators
from solvers.core.preconditioner import Preconditioner
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.matrices.stacking import Stack


class Optimality(Method):
    """One Krylov solve for each frequency."""

    krylov: str

    @abstractmethod
    def preconditioner(self, s: float, b: float) -> Preconditioner:
        """The preconditioner for these parameters."""

    def system(self, omega: float) -> tuple[PETSc.Mat, PETSc.PC]:
        """The matrix and its preconditioner."""
        s = math.sqrt(self.nu)
        b = s * omega
        mass = [[1, 0, 0, b], [0, 1, -b, 0], [0, -b, -1, 0], [b, 0, 0, -1]]
        matrix = self.operators.combine(mass, np.kron([[0, s], [s, 0]], np.eye(2)))
        return matrix, self.preconditioner(s, b).as_pc(matrix)

    def solve(self, omega: float, load: Amplitude) -> Harmonic:
        with self.context.stage("setup"):
            matrix, pc = self.system(omega)
        x, b = matrix.createVecs()
        b.array_w[:] = np.concatenate([load.real, load.imag, np.zeros(2 * load.size)])

        def norm(r: PETSc.Vec) -> float:
            if self.krylov != "minres":
                return r.norm()
            z = r.duplicate()
            pc.apply(r, z)
            return math.sqrt(abs(r.dot(z)))

        ksp = create_ksp(matrix, self.krylov, pc)
        report = solve_linear(ksp, b, x, name=self.name, control=self.control, norm=norm)
        ksp.destroy()
        parts = x.array_r.reshape(4, -1)
        y, q = parts[0] + 1j * parts[1], parts[2] + 1j * parts[3]
        return Harmonic(omega, y, q / math.sqrt(self.nu), (report,))


class BlockDiagonal(Optimality):
    """MINRES with P = (1 + b) M + s K on each component, and S = nu D P^-1 D^T on each pressure.

    The multilevel form takes S^-1 = (s Mp^-1 + (1 + b) Kp^-1) / nu, after Cahouet and Chabard.
    """

    name = "block_diagonal"
    krylov = "minres"

    def preconditioner(self, s: float, b: float) -> Preconditioner:
        operators = self.operators
        terms = [[(1 / (1 + b), self.shifted_inverse(s / (1 + b)))]] * operators.components
        if operators.D and self.exact:
            terms.append([(1.0, _ExactSchur(operators, s, b).as_pc(operators.Mp))])
        elif operators.D:
            terms.append(list(zip((s / self.nu, (1 + b) / self.nu), self.pressure_inverses, strict=True)))
        return _Diagonal(4 * operators.fields, 4 * terms)


class Indefinite(Optimality):
    """GMRES with [[0, Z^H], [Z, -M]], where Z = M + s K + i b M."""

    name = "indefinite"
    krylov = "gmres"

    def preconditioner(self, s: float, b: float) -> Preconditioner:
        return _AntiTriangular(self.operators, s, b, with_mass=True)


class SimpleIndefinite(Optimality):
    """GMRES with [[0, Z^H], [Z, 0]]."""

    name = "simple_indefinite"
    krylov = "gmres"

    def preconditioner(self, s: float, b: float) -> Preconditioner:
        return _AntiTriangular(self.operators, s, b, with_mass=False)


class _Diagonal(Preconditioner):
    """On each block, a weighted sum of inverses."""

    def __init__(self, blocks: list[PETSc.Mat], terms: list[list[tuple[float, PETSc.PC]]]) -> None:
        self._terms = terms
        self._stack = Stack([block.createVecRight() for block in blocks])
        self._work = blocks[-1].createVecRight()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self._stack(x, y) as parts:
            for ((factor, inverse), *others), source, result in zip(self._terms, *parts, strict=True):
                inverse.apply(source, result)
                result.scale(factor)
                for factor, inverse in others:
                    inverse.apply(source, self._work)
                    result.axpy(factor, self._work)

    def describe(self) -> str:
        return f"block diagonal, {len(self._terms)} blocks"

    def parts(self) -> Mapping[str, PETSc.PC]:
        distinct = {inverse.handle: inverse for terms in self._terms for _, inverse in terms}
        return {f"inverse {i}": inverse for i, inverse in enumerate(distinct.values())}


class _ExactSchur(Preconditioner):
    """S^-1 on pressures whose sum is zero, from the factors of [[P, -s D^T], [-s D, 0]]."""

    def __init__(self, operators: Operators, s: float, b: float) -> None:
        # A smaller penalty would let rounding in other free pressures show in the norm of MINRES.
        self._factors = operators.factorise(1 + b, s, prefix="schur_", penalty=1e-9)
        self._x, self._b = self._factors.getOperators()[0].createVecs()
        self._b.zeroEntries()
        self._start = operators.components * operators.owned

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._b.array_w[self._start :] = x.array_r - x.sum() / x.getSize()
        self._factors.apply(self._b, self._x)
        y.array_w[:] = -self._x.array_r[self._start :]
        y.shift(-y.sum() / y.getSize())

    def describe(self) -> str:
        return "exact Schur complement"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"saddle point": self._factors}


class _AntiTriangular(Preconditioner):
    """q = Z^-H r1 and y = Z^-1 (r2 + M q), or y = Z^-1 r2, from the factors of a symmetric real form of Z."""

    def __init__(self, operators: Operators, s: float, b: float, *, with_mass: bool) -> None:
        # This form takes v to the conjugate of Z v.
        self._factors = operators.factorise([[1, -b], [-b, -1]], [[s, 0], [0, -s]], prefix="state_")
        self._mass = operators.M if with_mass else None
        self._components = operators.components
        self._rhs = self._factors.getOperators()[0].createVecRight()
        self._halves = Stack([self._rhs, self._rhs])
        self._fields = Stack([field.createVecRight() for field in 2 * operators.fields])

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self._halves(x, y) as ((r1, r2), (state, control)):
            self._factors.apply(r1, control)
            _conjugate(control)
            r2.copy(self._rhs)
            if self._mass:
                with self._fields(control, self._rhs) as (sources, sums):
                    for i, (source, total) in enumerate(zip(sources, sums, strict=True)):
                        if i % (len(sums) // 2) < self._components:
                            self._mass.multAdd(source, total, total)
            _conjugate(self._rhs)
            self._factors.apply(self._rhs, state)

    def describe(self) -> str:
        return f"indefinite, [[0, Z^H], [Z, {'-M' if self._mass else '0'}]]"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"Z": self._factors}


def _conjugate(vector: PETSc.Vec) -> None:
    vector.array_w[vector.getLocalSize() // 2 :] *= -1
