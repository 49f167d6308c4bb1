"""Which options choose a topology, and which describe the dispatch of one."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from pp_switching.core.options import CHOOSING_A_TOPOLOGY
from pp_switching.errors import InputError


def without(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in names}


def for_evaluation(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that `evaluate` takes."""
    return without(options, *CHOOSING_A_TOPOLOGY, "ac_check")


def for_unswitched(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a run that switches nothing, but has the same branches as one that does.

    They keep `shiftable`, so only `run_unswitched` leaves the taps where they stand.
    """
    return {**for_evaluation(options), "closable": options.get("closable"), "max_open": 0}


def positive_numbers(name: str, values: Iterable[float]) -> list[float]:
    """In the order given, each once."""
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if not listed:
        raise InputError(f"{name} must be a list of numbers above 0, not {values!r}.")
    for value in listed:
        if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
            raise InputError(f"{name} takes numbers above 0, not {value!r}.")
    return list(dict.fromkeys(float(f"{value:.10g}") for value in listed))


def require_one_topology(study: str, options: Mapping[str, Any]) -> None:
    if options.get("topology") == "per_snapshot":
        raise InputError(
            f'{study} follows one topology for all snapshots. Leave topology="per_snapshot" out.'
        )


def require_cost_objective(study: str, objective: str | None, reason: str) -> None:
    if objective not in (None, "cost"):
        raise InputError(
            f'{study} does not work with objective="{objective}", {reason}. Leave objective out.'
        )


def is_ac(options: Mapping[str, Any]) -> bool:
    return options.get("power_flow") == "ac"


def refuse_options(study: str, options: Mapping[str, Any], *names: str) -> None:
    for name in names:
        if options.get(name) is not None:
            raise InputError(f"{study} does not work together with {name}. Leave it out, or use sweep.")


def refuse_keep_savings(study: str, options: Mapping[str, Any]) -> None:
    if options.get("keep_savings") is not None:
        raise InputError(
            f"{study} follows the best topologies found, from which keep_savings would take actions away. "
            "Leave keep_savings out, and limit the actions with max_open."
        )
