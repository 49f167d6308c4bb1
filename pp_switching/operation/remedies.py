"""For each contingency that overloads the grid, the best single actions to take afterwards."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.contingency.listing import emergency_factors
from pp_switching.core.equipment import Shifter
from pp_switching.core.grid import Flags, Floats, element_id
from pp_switching.core.options import Options
from pp_switching.core.tables import describe_action, describe_split, describe_tap
from pp_switching.core.values import whole_number
from pp_switching.errors import InputError, warn
from pp_switching.network.factors import Factors
from pp_switching.network.stations import Station
from pp_switching.operation.ac_remedies import AcRemedies
from pp_switching.operation.aftermath import MW, Aftermath, Remedy, Snapshot
from pp_switching.operation.corrective_flips import best_flips
from pp_switching.operation.corrective_splits import SplitFinder
from pp_switching.operation.corrective_taps import best_shift, best_tap
from pp_switching.operation.names import Names
from pp_switching.pipeline import read
from pp_switching.results.model import Model
from pp_switching.runtime.quiet import keeping_warning_filters
from pp_switching.runtime.threads import one_blas_thread

_OPTIONS = ("contingencies", "emergency_rating", "switchable", "closable", "new_bridges", "snapshots")
_EQUIPMENT = ("splittable", "max_splits", "shiftable")
_IN_AC = ("power_flow", "ac_limit")
_PROPOSED = 5  # by DC for an outage in AC, beyond twice those that are wanted
_COLUMNS = ["outage", "overload", "rank", "action", "overload_after", "description", "kind", "snapshot"]


@keeping_warning_filters()
def remedies(net: Any, top: int = 5, **options: Any) -> pd.DataFrame:
    """This outage overloads the grid: what can be switched afterwards? The network stays as it is.

    Units stay at their set-points, as with ``objective="overload"``, and the network needs no costs.

    Args:
        net: A pandapower net or a PyPSA Network.
        top: The most actions to list for each outage.
        **options: `contingencies` (here ``"n-1"`` by default), `emergency_rating`, `switchable`, `closable`,
            `splittable`, `max_splits`, `shiftable`, `new_bridges`, `snapshots`, `power_flow` and `ac_limit`,
            as in `run_ots`.

    Returns:
        A row for each action that helps, the worst outage first: `outage`, its `overload` in MW above the
        emergency ratings, `rank` from 1, the `action`, `overload_after`, a `description`, its `kind` and the
        `snapshot`. The action of an ``"open"`` or ``"close"`` is the branch, that of a ``"split"`` is as in
        `Result.splits`, and that of a ``"tap"`` is a dict like `Result.taps`. An outage that no action helps
        has one row, whose `action` is None. In AC the overloads are in MVA, and inf where the power flow
        does not converge.
    """
    top = whole_number("top", top, 1)
    Options.from_keywords(options)
    for name in sorted(options.keys() - {*_OPTIONS, *_EQUIPMENT, *_IN_AC}):
        if (name, options[name]) != ("objective", "overload") and name not in ("threads", "progress"):
            raise InputError(f"remedies tries every single action, so {name} has no meaning. Leave it out.")
    outages = options.get("contingencies")
    checked = Options.from_keywords(
        options | {"objective": "overload", "contingencies": "n-1" if outages is None else outages}
    )
    model = read(net, checked)
    declared, grid = model.declared, model.declared.grid
    contingencies, schedule = declared.contingencies, declared.schedule
    assert contingencies is not None and schedule is not None and declared.set_point is not None
    factors, ports = emergency_factors(grid, checked), schedule.injection(declared.set_point)
    blocks: list[list[tuple[Any, ...]]] = []
    with one_blas_thread:
        in_ac = AcRemedies(model, top) if checked.power_flow.is_ac else None
        actions = _Actions(model, Names(net), ports, top if in_ac is None else 2 * top + _PROPOSED)
        for snapshot, label in enumerate(grid.snapshots):
            flows = Snapshot(
                grid,
                declared.connectivity,
                contingencies,
                snapshot,
                schedule.port_node,
                ports[snapshot],
                grid.limit[snapshot] * factors,
            )
            best = partial(actions.best, snapshot, flows.factors)
            in_dc = ((after.number, after.overload, best(after)) for after in flows.overloaded())
            for number, overload, rows in in_dc if in_ac is None else in_ac.of(snapshot, flows, best):
                outage = contingencies.listed[number].name, overload
                words = (
                    "The AC power flow does not converge"
                    if overload == math.inf
                    else "No single action helps"
                )
                rows = rows or [Remedy(None, overload, words, None)]
                blocks.append([(*outage, rank, *row, label) for rank, row in enumerate(rows, 1)])
    blocks.sort(key=lambda block: -block[0][1])
    return pd.DataFrame([row for block in blocks for row in block], columns=_COLUMNS)


class _Actions:
    """Those that the options allow. `ports` are the (S, P) MW of the set-points."""

    def __init__(self, model: Model, names: Names, ports: Floats, top: int) -> None:
        self._names = names
        self._declared, self._options, self._top = model.declared, model.options, top
        self._grid = grid = model.declared.grid
        self._bus_name = dict(zip(grid.bus_node[::-1].tolist(), grid.bus_names[::-1], strict=True))
        couplers = grid.is_coupler & grid.closed
        looped = couplers & ~model.declared.connectivity.graph.bridges(couplers)
        self._splits = SplitFinder(self._stations(ports, looped), len(grid.branches), ports.shape[1])
        self._shifters = [
            shifter
            for shifter in model.declared.shifters
            if not self._is_refused(element_id(shifter.element), "shiftable", looped[shifter.branches])
        ]
        if not all(shifter.has_taps for shifter in self._shifters):
            dispatch = model.problem.dispatch
            self._shift_range = dispatch.bounds(dispatch.shift)

    def _stations(self, ports: Floats, looped: Flags) -> list[Station]:
        active, contingencies = np.count_nonzero(ports, axis=0) > 0, self._declared.contingencies
        for losses in contingencies.by_snapshot if contingencies else ():
            active[losses.takers] = True
        return [
            station.with_active_ports(active)
            for station in self._declared.stations
            if self._options.max_splits != 0
            and not self._is_refused(f"bus {station.bus}", "splittable", looped[station.branches])
        ]

    def _is_refused(self, name: str, option: str, looped: Flags) -> bool:
        if looped.any():
            fault = (
                f"{name} lies in a loop of branches without reactance, where remedies cannot tell the flows"
            )
            if not isinstance(getattr(self._options, option), str):
                raise InputError(f"{fault}. Give those branches reactances, or take it out of {option}.")
            warn(f"{fault}, so it is left out of {option}. Give those branches reactances.")
        return bool(looped.any())

    def best(self, snapshot: int, before: Factors, after: Aftermath) -> list[Remedy]:
        """Among equals a tap comes first, as it takes nothing out, and a split last, as it is most work."""
        found = [*self._taps(snapshot, after), *self._flips(snapshot, after)]
        rivals = [remedy.overload_after for remedy in found]
        for station, moved, left in self._splits.best(
            before, after, self._options.new_bridges, rivals, self._top
        ):
            split = station.as_split(moved)
            name = self._grid.bus_names[self._grid.buses.get_loc(split.bus)]
            found.append(
                Remedy(split, left, self._names.described(split, describe_split(split, name)), "split")
            )
        return sorted(found, key=lambda remedy: round(remedy.overload_after / MW))[: self._top]

    def _flips(self, snapshot: int, after: Aftermath) -> Iterator[Remedy]:
        grid = self._grid
        places = np.flatnonzero(
            self._declared.switchable & grid.present[snapshot] & after.factors.graph.meshed
        )
        for branch, left in best_flips(
            after, places, grid.shift[snapshot], self._options.new_bridges, self._top
        ):
            ends = [self._bus_name.get(int(nodes[branch]), "") for nodes in (grid.from_node, grid.to_node)]
            kind, element = "open" if grid.closed[branch] else "close", grid.branches[branch]
            yield Remedy(element, left, describe_action(kind, element, grid.branch_names[branch], ends), kind)

    def _taps(self, snapshot: int, after: Aftermath) -> Iterator[Remedy]:
        for shifter in self._shifters:
            if after.live[shifter.branches].any():
                position, left = self._setting(shifter, snapshot, after)
                if left < after.overload - MW:
                    words = describe_tap(shifter, [shifter.standing[snapshot]], [position])
                    yield Remedy({shifter.element: position}, left, self._names.reworded(words), "tap")

    def _setting(self, shifter: Shifter, snapshot: int, after: Aftermath) -> tuple[float, float]:
        if shifter.has_taps:
            position, left = best_tap(after, shifter)
            return int(position), left
        branch = int(shifter.branches[0])
        change, left = best_shift(after, branch, *self._shift_range[:, snapshot, branch].tolist())
        return float(shifter.standing[snapshot] + change), left
