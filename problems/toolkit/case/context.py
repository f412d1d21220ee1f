"""Where a problem runs, and how it tells of its progress."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

from mpi4py import MPI

from problems.toolkit.case.checkpoints import Checkpoints
from problems.toolkit.case.settings import Settings
from solvers.core.report import Control

type Stage = Literal[
    "mesh", "compile", "assemble", "setup", "solve", "estimate", "refine", "results", "write"
]


def _tell_nobody(step: int, steps: int, time: float) -> None:
    pass


@dataclass(kw_only=True)
class Context:
    """The communicator, the progress callbacks, the checkpoints and the clock of one run.

    Notes and warnings go through ``logging``, and must be the same on every rank.
    """

    comm: MPI.Intracomm = field(default_factory=lambda: MPI.COMM_WORLD)
    on_stage: Callable[[Stage], None] | None = None
    on_iteration: Callable[[int, float], None] | None = None
    on_step: Callable[[int, int, float], None] = _tell_nobody
    """A time loop calls it with the steps that are done, all steps and the time: first, and after each."""
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    seconds: dict[str, float] = field(default_factory=dict)
    meshes: dict[str, str] = field(default_factory=dict)
    """The digest of each mesh file and data file that the run has read, by its path."""
    _open: list[Stage] = field(default_factory=list, init=False, repr=False)
    _since: float = field(default=0.0, init=False, repr=False)

    @contextmanager
    def stage(self, name: Stage) -> Iterator[None]:
        """Add the block's wall time to ``seconds[name]``. A nested stage stops the outer one's clock."""
        self._switch([*self._open, name])
        try:
            yield
        finally:
            self._switch(self._open[:-1])

    def control(self, settings: Settings) -> Control:
        """The settings' stopping rule, reporting to this run."""
        return Control(rtol=settings.rtol, max_iterations=settings.max_iterations, monitor=self.on_iteration)

    def _switch(self, stages: list[Stage]) -> None:
        now = time.perf_counter()
        if self._open:
            self.seconds[self._open[-1]] = self.seconds.get(self._open[-1], 0.0) + now - self._since
        self._open, self._since = stages, now
        if stages and self.on_stage:
            self.on_stage(stages[-1])
