"""When to stop: by wall time, by work done, or on request."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator


class Clock:
    """Work is counted in LP solves and branch-and-bound nodes. A part of a clock stops with the whole."""

    def __init__(
        self, seconds: float | None = None, work: float | None = None, whole: "Clock | None" = None
    ) -> None:
        self._started = time.monotonic()
        self._seconds = math.inf if seconds is None else seconds
        self._work = math.inf if work is None else work
        self._whole = whole
        self.was_stopped = False
        self.work_done = 0.0
        self._kept_back: Callable[[], float] = float

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def seconds_left(self) -> float:
        left = 0.0 if self.was_stopped else max(self._seconds - self.elapsed, 0.0)
        return (
            left if self._whole is None else min(left, max(self._whole.seconds_left - self._kept_back(), 0.0))
        )

    @property
    def work_left(self) -> float:
        left = max(self._work - self.work_done, 0.0)
        return left if self._whole is None else min(left, self._whole.work_left)

    @property
    def expired(self) -> bool:
        return self.seconds_left <= 0 or self.work_left <= 0

    @property
    def is_endless(self) -> bool:
        return math.isinf(self.seconds_left) and math.isinf(self.work_left)

    def count(self, work: float = 1.0) -> None:
        self.work_done += work
        if self._whole is not None:
            self._whole.count(work)

    def stop(self) -> None:
        self.was_stopped = True

    @contextlib.contextmanager
    def keeping_back(self, seconds: Callable[[], float]) -> Iterator[None]:
        """Leaves that much on the whole clock, for the steps that cannot be skipped."""
        self._kept_back = seconds
        try:
            yield
        finally:
            self._kept_back = float

    def part(self, fraction: float = 1.0) -> "Clock":
        """A share of what is left."""
        return Clock(self.seconds_left * fraction, self.work_left * fraction, self)
