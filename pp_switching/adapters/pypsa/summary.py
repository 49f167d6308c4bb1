"""The summary of the last run, in ``n.meta["switching"]``."""

import math
from typing import Any

from pypsa import Network

from pp_switching.adapters.pypsa.network import BRANCHES
from pp_switching.core.equipment import Split
from pp_switching.core.grid import Element, Grid, Solution
from pp_switching.core.options import Options
from pp_switching.result import FORMAT_VERSION, SUMMARY_FIGURES, Result

KEY = "switching"


def summarise(grid: Grid, solution: Solution, result: Result) -> dict[str, Any]:
    """Strict JSON: lists for pairs, and None for a number that is NaN or infinite."""
    is_open = grid.closed & grid.present[-1] & ~solution.closed[-1]
    return {
        "format_version": FORMAT_VERSION,
        "converged": True,
        "status": str(result.status),
        "objective": str(result.objective),
        "power_flow": "dc" if solution.ac is None else "ac",
        **{name: _number(getattr(result, name)) for name in SUMMARY_FIGURES},
        "opened": _pairs(result.opened),
        "closed": _pairs(result.closed),
        "splits": [{"bus": str(split.bus), "moved": _pairs(split.moved)} for split in result.splits],
        "taps": [
            [table, str(name), degrees[0] if len(degrees) == 1 else list(degrees)]
            for (table, name), _, degrees in result.tap_settings
        ],
        "open_at_end": _pairs([grid.branches[branch] for branch in is_open.nonzero()[0]]),
        "settlement": {str(name): _number(value) for name, value in result.settlement.items()},
    }


def is_current(net: Network) -> bool:
    """Whether the tables on the network are those of the run that the summary describes."""
    summary = net.meta.get(KEY)
    return isinstance(summary, dict) and summary.get("converged") is True


def mark_failed(net: Network) -> None:
    """Flag that the tables on the network are not those of the last call."""
    if isinstance(net.meta.get(KEY), dict):
        net.meta = {**net.meta, KEY: {**net.meta[KEY], "converged": False}}


def previous_topology(net: Network, options: Options | None = None) -> list[Element]:
    """The active branches that the last successful run left open in its last snapshot."""
    summary = net.meta.get(KEY)
    if not isinstance(summary, dict):
        return []
    active = {(component, name) for component in BRANCHES for name in net.c[component].active_assets}
    return [(table, name) for table, name in summary.get("open_at_end", []) if (table, name) in active]


def has_split(net: Network, split: Split) -> bool:
    """Whether the last run that wrote on the network made this split."""
    summary = net.meta.get(KEY)
    entry = {"bus": str(split.bus), "moved": _pairs(split.moved)}
    return isinstance(summary, dict) and entry in summary.get("splits", ())


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _pairs(branches: list[Element]) -> list[list[str]]:
    return [[table, str(name)] for table, name in branches]
