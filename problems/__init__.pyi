from .registry import PROBLEMS as PROBLEMS
from .registry import Problem as Problem
from .toolkit.case.context import Context as Context
from .toolkit.case.errors import CaseError as CaseError
from .toolkit.case.result import Grid as Grid
from .toolkit.case.result import Result as Result
