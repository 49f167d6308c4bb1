"""What the checks of a result need from a host, above all its AC power flow.

A host's ``power_flow`` module offers ``ac_power_flow(net, result, options)``,
``as_solved(net, result)``, ``complete(adapter, solution, result)`` and ``limits(net, result)``.
"""

import contextlib
import importlib
import logging
import warnings
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from pp_switching.core.errors import InputError
from pp_switching.core.grid import Element, Flags, Floats, Ints
from pp_switching.core.options import suggest
from pp_switching.hosts import host_of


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


def power_flow_of(net: Any) -> ModuleType:
    return importlib.import_module(f"{host_of(net).__name__}.power_flow")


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
