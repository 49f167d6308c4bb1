"""Threads for the solvers."""

import contextvars
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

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
