"""A host's AC power flow of a result, in one form for all hosts."""

import contextlib
import logging
import warnings
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from pp_switching.core.errors import InputError
from pp_switching.core.grid import Element, Flags, Floats, Ints
from pp_switching.core.options import suggest


@dataclass(frozen=True, eq=False)
class AcFlow:
    """All R branches and B buses of the network; NaN where out of service or not converged."""

    converged: Flags  # (S,)
    branches: list[Element]  # (R,)
    ends: Ints  # (R, 2) positions in `buses`
    loading: Floats  # (S, R) percent of the rating
    most_loading: Floats  # (S, R) percent
    loss: Floats  # (S, R) MW
    buses: list[Element]  # (B,)
    voltage: Floats  # (S, B) per unit
    voltage_range: Floats  # (2, S, B) per unit


def refuse_unknown(options: Iterable[str], known: Collection[str]) -> None:
    for name in options:
        if name not in known:
            choices = [*known, "loading_tolerance", "voltage_tolerance"]
            raise InputError(f"Unknown option {name!r} of the AC check. {suggest(name, choices)}")


@contextlib.contextmanager
def quietly(*loggers: str) -> Iterator[None]:
    """For work on a private copy, whose warnings the user has had already or cannot act on."""

    def is_error(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.simplefilter("ignore")
        for logger in map(logging.getLogger, ("pp_switching", *loggers)):
            logger.addFilter(is_error)
            stack.callback(logger.removeFilter, is_error)
        yield
