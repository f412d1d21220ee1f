from .case import load_case as load_case
from .output.publish import OutputError as OutputError
from .run import run_case as run_case
