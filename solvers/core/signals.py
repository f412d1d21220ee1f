"""Signals to stop that wait until a long computation can be saved."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from solvers.core.native import loops_beside

_handlers = loops_beside(__file__)


@contextmanager
def deferred_signals(notice: str) -> Iterator[Callable[[], bool]]:
    """Only note SIGINT, SIGTERM and SIGHUP, and give a function that tells whether one has come.

    A first SIGINT writes ``notice`` to standard error, and a later one acts as it would outside the block.
    Signals that the process ignores stay ignored. Blocks must not be nested.
    """
    handlers, text = _handlers(), notice.encode()
    handlers.defer_signals(text, len(text))
    try:
        yield lambda: bool(handlers.signal_has_arrived())
    finally:
        handlers.restore_signals()
