from .errors import ConvergenceError as ConvergenceError
from .errors import SetupError as SetupError
from .krylov import solve_linear as solve_linear
from .preconditioner import Preconditioner as Preconditioner
from .report import Control as Control
from .report import SolverReport as SolverReport
