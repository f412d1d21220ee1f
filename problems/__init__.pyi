from .context import Context as Context
from .errors import CaseError as CaseError
from .registry import PROBLEMS as PROBLEMS
from .registry import Problem as Problem
from .result import Grid as Grid
from .result import Result as Result
