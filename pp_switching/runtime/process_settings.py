"""Settings of the whole process that a call has to change while it runs."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent import futures

from threadpoolctl import threadpool_limits


class SharedSetting:
    """Made by the first thread that enters, and undone by the last that leaves.

    If each thread undid its own, the later one would put back what the earlier one had set.
    """

    def __init__(self, change: Callable[[], contextlib.AbstractContextManager[object]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._users = 0
        self._undo = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@contextlib.contextmanager
def _blas_limited() -> Iterator[None]:
    """threadpoolctl lets only the thread that set a limit lift it, so one thread of its own does both."""
    with futures.ThreadPoolExecutor(1) as owner:
        limit = owner.submit(threadpool_limits, 1, "blas").result()
        try:
            yield
        finally:
            owner.submit(limit.restore_original_limits).result()


one_blas_thread = SharedSetting(_blas_limited)
