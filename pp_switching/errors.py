"""The errors and the warning that the package raises."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar

logger = logging.getLogger("pp_switching")
_interceptors: ContextVar[tuple[Callable[[str], bool], ...]] = ContextVar("interceptors", default=())
_recorded: ContextVar[list[str] | None] = ContextVar("recorded", default=None)


class SwitchingError(Exception):
    """Base of every error that this package raises."""


class InputError(SwitchingError, ValueError):
    """The network, a file or an option is wrong, or holds something that cannot be modelled."""


class InfeasibleError(SwitchingError):
    """No allowed topology has a feasible dispatch."""


class NoSolutionError(SwitchingError):
    """The run ended before anything feasible was found."""


class UnsolvedError(ArithmeticError):
    """A solver ran out of time or into numerical trouble, which says nothing about feasibility. Internal."""


class SwitchingWarning(UserWarning):
    """The call goes on, but its answer may not be what the user expects."""


@contextlib.contextmanager
def intercepting(takes: Callable[[str], bool]) -> Iterator[None]:
    """This thread's messages go to `takes` first, and no further if it returns True."""
    token = _interceptors.set((takes, *_interceptors.get()))
    try:
        yield
    finally:
        _interceptors.reset(token)


@contextlib.contextmanager
def recording() -> Iterator[list[str]]:
    """The warnings that this thread has given since the outermost such block began."""
    if (outer := _recorded.get()) is not None:
        yield outer
        return
    messages: list[str] = []

    def note(message: str) -> bool:
        messages.append(message)
        return False

    token = _recorded.set(messages)
    try:
        with intercepting(note):
            yield messages
    finally:
        _recorded.reset(token)


def listing(names: Iterable[object], most: int = 5) -> str:
    """``"a, b and 17 more"``"""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def refuse_all(faults: Iterable[str]) -> None:
    """Names every fault of a list at once, if it has any."""
    if message := "\n".join(faults):
        raise InputError(message)


def warn(message: str) -> None:
    if not any(takes(message) for takes in _interceptors.get()):
        logger.warning(message)
        warnings.warn(message, SwitchingWarning, stacklevel=3)
