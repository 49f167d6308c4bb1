"""One thread for many short solves, as HiGHS and SuperLU set themselves up anew in each thread."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from typing import Any

from pp_switching.runtime.threads import in_thread

Caller = Callable[[Callable[[], Any]], Any]
"""Runs a job, and returns or raises what it does."""


@contextlib.contextmanager
def lasting_thread() -> Iterator[Caller]:
    """The thread ends after the block, once its last job is done. Unlike a pool's, it holds up no exit."""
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
