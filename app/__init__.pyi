from .case import load_case as load_case
