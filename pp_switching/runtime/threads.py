"""Threads for the solvers, and the settings of the process that they share."""

import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from pp_switching.core.per_thread import per_thread

Outcome = TypeVar("Outcome")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_thread(job: Callable[..., Outcome], *arguments: Any) -> "Future[Outcome]":
    """A thread that does not hold up the interpreter's exit. HiGHS keeps one pool of workers per thread."""
    future: Future[Outcome] = Future()

    def work() -> None:
        try:
            future.set_result(job(*arguments))
        except BaseException as error:
            future.set_exception(error)
        finally:
            per_thread.held.clear()

    # In the caller's context, so that its warnings go where the caller's do.
    threading.Thread(target=contextvars.copy_context().run, args=[work], daemon=True).start()
    return future


Caller = Callable[[Callable[[], Any]], Any]
"""Runs a job, and returns or raises what it does."""


@contextlib.contextmanager
def lasting_thread() -> Iterator[Caller]:
    """One thread for many short solves, as HiGHS and SuperLU set themselves up anew in each thread.

    It ends after the block, once its last job is done. Unlike a pool's, it holds up no exit.
    """
    waiting: SimpleQueue[tuple[Callable[[], Any], Future] | None] = SimpleQueue()

    def serve() -> None:
        for job, future in iter(waiting.get, None):  # type: ignore[misc]
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)

    def call(job: Callable[[], Any]) -> Any:
        future: Future = Future()
        waiting.put((partial(contextvars.copy_context().run, job), future))
        return future.result()

    try:
        in_thread(serve)
        yield call
    finally:
        waiting.put(None)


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
