"""The command line, case files and output files.

The public names are those in ``__init__.pyi``. Each is imported on first use.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
