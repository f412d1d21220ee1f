"""How far a run in time has come, and how long it will still take."""

from collections import deque

_RECENT_SECONDS, _RECENT_STEPS = 30.0, 10
"""The pace is that of the last steps which span both."""


class Pace:
    """Follows the steps of one time loop, from whichever step it starts at."""

    def __init__(self) -> None:
        self._marks: deque[tuple[int, float]] = deque()
        self._first = 0

    def describe(self, step: int, steps: int, time: float, now: float) -> str:
        """Note that ``step`` is done when the clock shows ``now``, and say how the run stands."""
        marks = self._marks
        if not marks or step <= marks[-1][0]:
            marks.clear()
            self._first = step
        marks.append((step, now))
        if len(marks) == 3 and marks[0][0] == self._first:
            marks.popleft()  # the first step also sets up the solver
        while len(marks) > _RECENT_STEPS + 1 and now - marks[1][1] > _RECENT_SECONDS:
            marks.popleft()
        text = f"step {step:,} of {steps:,}, t = {time:.4g}"
        if len(marks) == 1:
            return text
        return f"{text}, about {_duration((now - marks[0][1]) / (step - marks[0][0]) * (steps - step))} left"


def _duration(seconds: float) -> str:
    minutes = round(seconds / 60)
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{minutes} min" if minutes < 100 else f"{minutes // 60} h {minutes % 60} min"
