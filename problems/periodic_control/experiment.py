"""One assembled case, solved for many frequencies and weights."""

from mpi4py import MPI

import numpy as np

from problems.periodic_control.method import Harmonic, Method
from problems.periodic_control.operators import Amplitude, Operators
from problems.periodic_control.optimality import Optimality
from problems.periodic_control.settings import CaseSettings
from problems.periodic_control.solve import METHODS
from problems.periodic_control.target import Target
from problems.toolkit.case.context import Context
from problems.toolkit.case.settings import Settings
from problems.toolkit.fem.domain import load_domain
from solvers.core.garbage import collect_garbage
from solvers.core.report import SolverReport


class Experiment:
    """A case with ``omega``, whose target stays as it is when ``omega`` and ``nu`` change. Collective."""

    def __init__(self, settings: Settings, comm: MPI.Intracomm = MPI.COMM_WORLD) -> None:
        assert isinstance(settings, CaseSettings)
        self._settings, self._context = settings, Context(comm=comm)
        self._domain = domain = load_domain(settings, self._context)
        self.operators = Operators(domain, settings.degree, settings.equation == "stokes", self._context)
        self.unknowns = 2 * self.operators.size
        self._load = Target(settings, self.operators, self._context).amplitude()

    def solve(self, omega: float, nu: float) -> Harmonic:
        """The solution, by a solver that is set up afresh."""
        harmonic = self._method(nu).solve(omega, self._load)
        collect_garbage(self._domain.mesh.comm)
        return harmonic

    def report(self, omega: float, nu: float) -> SolverReport:
        """That of the longest linear solve."""
        return max(self.solve(omega, nu).reports, key=lambda report: report.iterations)

    def iterations(self, omega: float, nu: float) -> int:
        return self.report(omega, nu).iterations

    def eigenvalues(self, omega: float, nu: float) -> Amplitude:
        """Those of P^-1 A for a solver of the whole system, from a dense matrix on one rank.

        The boundary nodes and the constant pressures are left out.
        """
        method, operators = self._method(nu), self.operators
        assert isinstance(method, Optimality) and operators.comm.size == 1
        matrix, pc = method.system(omega)
        free = np.ones((4, operators.size), dtype=bool)
        for component in range(operators.components):
            free[:, component * operators.owned + operators.boundary] = False
        indices, columns = np.flatnonzero(free), []
        x, y = matrix.createVecs()
        for index in indices:
            x.array_w[:] = np.arange(free.size) == index
            matrix.mult(x, y)
            pc.apply(y, x)
            columns.append(x.array_r[indices])
        values = np.linalg.eigvals(columns).astype(complex)
        return values[np.argsort(abs(values))][4 if operators.D else 0 :]

    def _method(self, nu: float) -> Method:
        settings = self._settings.model_copy(update={"nu": nu})
        return METHODS[settings.solver](self.operators, settings, self._context)
