"""Warnings and log records, held back for one thread and no other.

`warnings.catch_warnings` swaps a list that all threads share. Two threads whose blocks overlap silence each
other, and put back each other's lists. So this package never uses it, and repairs what its libraries' use of
it leaves behind.
"""

import contextlib
import logging
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from pp_switching.errors import SwitchingWarning, intercepting


class _Pattern(threading.local):
    """The message pattern of a warning filter, which matches only in the thread that set `match`.

    It runs no Python code, since CPython goes through the filters trusting that no other thread gets a turn.
    """

    match = re.compile("(?!)").match


@contextlib.contextmanager
def quietly(*loggers: str) -> Iterator[None]:
    """For work on a private copy, whose warnings the user has had already or cannot act on."""
    with ignoring(), logging_from(logging.ERROR, "pp_switching", *loggers):
        yield


@contextlib.contextmanager
def ignoring(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Drops this thread's warnings of that category whose start matches the regular expression."""
    pattern: Any = _Pattern()
    pattern.match = match = re.compile(message).match
    entry = ("ignore", pattern, category, None, 0)
    with (
        keeping_warning_filters(),
        intercepting(lambda text: issubclass(SwitchingWarning, category) and bool(match(text))),
    ):
        filters: Any = warnings.filters
        filters.insert(0, entry)
        try:
            yield
        finally:
            del pattern.match  # a copy of the list that outlives the block then does no harm
            current: Any = warnings.filters
            for each in (filters, current):
                with contextlib.suppress(ValueError):
                    each.remove(entry)


@contextlib.contextmanager
def logging_from(level: int, *loggers: str) -> Iterator[None]:
    """Drops this thread's records below the level."""
    thread = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        return record.levelno >= level or threading.get_ident() != thread

    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, loggers):
            logger.addFilter(passes)
            stack.callback(logger.removeFilter, passes)
        yield


class _FilterKeeper:
    """Knows the filters from before the first of the threads that are now inside the package came in."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._threads: list[int] = []
        self._list: Any = []
        self._before: list[Any] = []
        self._overlapped = False

    def enter(self, thread: int) -> None:
        with self._lock:
            if not self._threads:
                self._list, self._before, self._overlapped = warnings.filters, list(warnings.filters), False
            self._threads.append(thread)
            self._overlapped |= thread != self._threads[0]

    def leave(self, thread: int) -> None:
        with self._lock:
            self._threads.remove(thread)
            if not self._threads:
                self.repair()

    def repair(self) -> None:
        """Only takes filters out: one that has gone since may have been that of a user's own block."""
        with self._lock:
            current: Any = warnings.filters
            for filters in (self._list, current) if self._overlapped else ():
                ours = [entry for entry in filters if isinstance(entry[1], _Pattern) and self._threads]
                filters[:] = ours + [
                    entry for entry in self._before if entry in filters and entry not in ours
                ]


_keeper = _FilterKeeper()


@contextlib.contextmanager
def keeping_warning_filters() -> Iterator[None]:
    """Around a public call, or as its decorator.

    pandas, xarray and the hosts use `catch_warnings`, some to ignore everything. Where threads have
    overlapped, such filters are taken out before each of our warnings, and when the last thread leaves.
    """

    def repair_and_pass(_: str) -> bool:
        _keeper.repair()
        return False

    thread = threading.get_ident()
    _keeper.enter(thread)
    try:
        with intercepting(repair_and_pass):
            yield
    finally:
        _keeper.leave(thread)
