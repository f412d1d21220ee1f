"""How a run in time keeps its state, so that another run can continue it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dolfinx.fem import Function


@dataclass(frozen=True)
class Saved:
    """The last checkpoint of an earlier run, which may have had another number of ranks.

    ``read(name, function)`` fills a function, ghosts included, with the field or the frame of that name. It
    is collective, and serves until the next ``save`` for fields and until the run ends for frames.
    """

    notes: dict[str, Any]
    read: Callable[[str, Function], None]


class Checkpoints:
    """Keeps nothing; the application supplies one that does. Every method is collective."""

    def load(self) -> Saved | None:
        """What to continue from, if the user has asked for that. Call it once the mesh is loaded."""
        return None

    def guard(self) -> AbstractContextManager[None]:
        """Around the time loop. Inside it, a signal to stop waits for the next ``due`` and ``save``."""
        return nullcontext()

    def due(self) -> bool:
        """Whether to ``save`` now; the same on all ranks. Ask after every step but the last."""
        return False

    def save(
        self, notes: dict[str, Any], fields: Mapping[str, Function], frames: Mapping[str, Function]
    ) -> None:
        """Replace the checkpoint, and then raise ``KeyboardInterrupt`` if a signal is waiting.

        ``notes`` is JSON data, the same on all ranks. The functions are in discontinuous Lagrange spaces. A
        frame never changes, so it is looked up and written only when its name is new.
        """
