"""The base of the preconditioners that PETSc does not have."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from petsc4py import PETSc


class Preconditioner(ABC):
    """The Python context of a PETSc PC. Its constructor does the set-up.

    Use ``attach`` on the PC of a KSP or of a field split, or ``as_pc`` to nest it in another
    preconditioner.
    """

    @abstractmethod
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Overwrite ``y`` with the preconditioner's action on ``x``."""

    @abstractmethod
    def describe(self) -> str:
        """One line on the method and its parameters, for ``-ksp_view``."""

    def parts(self) -> Mapping[str, PETSc.PC | PETSc.KSP]:
        """The nested solvers, by role."""
        return {}

    def attach(self, pc: PETSc.PC) -> PETSc.PC:
        """Make ``pc`` this preconditioner, and return it."""
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(self)
        return pc

    def as_pc(self, matrix: PETSc.Mat) -> PETSc.PC:
        """A new PC, ready to apply to vectors laid out as those of ``matrix``."""
        pc = PETSc.PC().create(matrix.comm)
        pc.setOperators(matrix)
        self.attach(pc).setUp()
        return pc

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        viewer.printfASCII(f"{self.describe()}\n")
        for role, part in self.parts().items():
            viewer.printfASCII(f"{role}:\n")
            viewer.pushASCIITab()
            part.view(viewer)
            viewer.popASCIITab()
