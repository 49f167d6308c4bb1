"""Which options choose a topology, and which describe the dispatch of one."""

from collections.abc import Mapping
from typing import Any

OVER_TIME = ("topology", "change_cost", "max_changes", "min_duration", "initial_open")
BUDGETS = ("max_open", "exact_open")
_CHOOSING = (*BUDGETS, "switchable", "closable", "method", "step", "start", "ac_check", *OVER_TIME)


def without(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in names}


def for_evaluation(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that `evaluate` takes."""
    return without(options, *_CHOOSING)


def for_unswitched(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a run that switches nothing, but has the same branches as one that does."""
    return {**for_evaluation(options), "closable": options.get("closable"), "max_open": 0}
