"""For each contingency that overloads the grid, the best single actions to take afterwards.

With f the flows after the contingency, the flip of branch j changes them by ``LODF[:, j] * f[j]``, or its
like for a closing. On the overloaded branches alone that bounds the overload from below, for all j at once.
Flips are then judged on all branches, the lowest bound first, until no bound is below the overload of the
last one wanted.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.core.errors import InputError
from pp_switching.core.grid import Flags, Floats, Grid, Ints
from pp_switching.core.limits import Contingencies, contingency_name
from pp_switching.core.options import Options, whole_number
from pp_switching.core.tables import describe_action
from pp_switching.network.connectivity import Connectivity
from pp_switching.network.factors import Factors, LinearNetwork, Update
from pp_switching.network.outages import OutageScan, surplus_of
from pp_switching.pipeline import read
from pp_switching.runtime.process_settings import one_blas_thread
from pp_switching.runtime.quiet import keeping_warning_filters

_OPTIONS = ("contingencies", "emergency_rating", "switchable", "closable", "new_bridges", "snapshots")
_COLUMNS = ["outage", "overload", "rank", "action", "overload_after", "description", "snapshot"]
_MW = 1e-6
_BRIDGE = 1e-9  # less than this share of a transfer can go round the branch
_AT_ONCE = 24


@keeping_warning_filters()
def remedies(net: Any, top: int = 5, **options: Any) -> pd.DataFrame:
    """This outage overloads the grid: what can be switched afterwards? The network stays as it is.

    Units stay at their set-points, as with ``objective="overload"``, and the network needs no costs.

    Args:
        net: A pandapower net or a PyPSA Network.
        top: The most actions to list for each outage.
        **options: `contingencies` (here ``"n-1"`` by default), `emergency_rating`, `switchable`, `closable`,
            `new_bridges` and `snapshots`, as in `run_ots`.

    Returns:
        A row for each action that helps, the worst outage first: `outage`, its `overload` in MW above the
        emergency ratings, `rank` from 1, the branch to switch as `action`, `overload_after`, a `description`
        and the `snapshot`. An outage that no action helps has one row, whose `action` is None.
    """
    top = whole_number("top", top, 1)
    Options.from_keywords(options)
    for name in options.keys() - set(_OPTIONS):
        if (name, options[name]) != ("objective", "overload") and name not in ("threads", "progress"):
            raise InputError(f"remedies tries every single action, so {name} has no meaning. Leave it out.")
    outages = options.get("contingencies")
    checked = Options.from_keywords(
        options | {"objective": "overload", "contingencies": "n-1" if outages is None else outages}
    )
    declared = read(net, checked).declared
    grid, contingencies, schedule = declared.grid, declared.contingencies, declared.schedule
    assert contingencies is not None and schedule is not None and declared.set_point is not None
    groups, ports = [other.elements for other in contingencies.others], schedule.injection(declared.set_point)
    bus_name = dict(zip(grid.bus_node[::-1].tolist(), grid.bus_names[::-1], strict=True))
    blocks: list[list[tuple[Any, ...]]] = []
    with one_blas_thread:
        for snapshot, label in enumerate(grid.snapshots):
            flows = _Snapshot(
                grid, declared.connectivity, contingencies, snapshot, schedule.port_node, ports[snapshot]
            )
            for number, overload, best in flows.remedies(declared.switchable, checked.new_bridges, top):
                rows: list[tuple[Any, ...]] = []
                for branch, after in best:
                    ends = [bus_name.get(int(nodes[branch]), "") for nodes in (grid.from_node, grid.to_node)]
                    words = describe_action(
                        "open" if grid.closed[branch] else "close",
                        grid.branches[branch],
                        grid.branch_names[branch],
                        ends,
                    )
                    rows.append((grid.branches[branch], after, words))
                outage = contingency_name(number, grid.branches, groups)
                rows = rows or [(None, overload, "No single action helps")]
                blocks.append([(outage, overload, rank, *row, label) for rank, row in enumerate(rows, 1)])
    blocks.sort(key=lambda block: -block[0][1])
    return pd.DataFrame([row for block in blocks for row in block], columns=_COLUMNS)


class _Snapshot:
    def __init__(
        self,
        grid: Grid,
        connectivity: Connectivity,
        contingencies: Contingencies,
        snapshot: int,
        port_node: Ints,
        ports: Floats,
    ) -> None:
        self._graph, self._contingencies, self._built = (
            connectivity.graph,
            contingencies,
            grid.present[snapshot],
        )
        closed, self._shift, self._ports = grid.closed & self._built, grid.shift[[snapshot]], ports[None]
        self._factors = LinearNetwork(self._graph, grid.susceptance, closed).factors(closed)
        self._injection = np.bincount(port_node, ports, grid.node_count).astype(float)[None]
        self._flow = self._factors.power_flow(self._injection, self._shift)[0]
        self._limit = grid.limit[snapshot] * contingencies.emergency_factor

    def _after(self) -> Iterator[tuple[int, Ints, Factors, Floats]]:
        """Each contingency that may overload something: its number, lost branches, factors and injections."""
        factors, flow = self._factors, self._flow[0]
        for outages in factors.outage_blocks(np.flatnonzero(self._contingencies.outages & factors.closed)):
            after = flow + factors.lodf_block(outages) * flow[outages, None]
            for lost in outages[self._overload(after) > _MW].tolist():
                yield (
                    lost,
                    np.array([lost]),
                    factors.switched(factors.closed & (np.arange(len(flow)) != lost)),
                    self._injection,
                )
        for index, other in enumerate(self._contingencies.others):
            # What the remaining branches carry now, and the surplus.
            injection = (
                np.where(np.isin(np.arange(len(flow)), other.branches), 0.0, flow)[None]
                @ self._graph.incidence
            )
            injection[:, other.nodes] += surplus_of(other, self._flow, self._ports)
            yield -2 - index, other.branches, factors.switched(other.remaining(factors.closed)), injection

    def _overload(self, flow: Floats, branches: Ints | slice = slice(None)) -> Floats:
        return np.maximum(np.abs(flow) - self._limit[branches], 0.0).sum(axis=-1)

    def remedies(
        self, switchable: Flags, new_bridges: bool, top: int
    ) -> Iterator[tuple[int, float, list[tuple[int, float]]]]:
        places = np.flatnonzero(switchable & self._built & self._graph.meshed)
        for number, lost, factors, injection in self._after():
            (flow,), (angle,) = factors.power_flow(injection, self._shift)
            if (overload := float(self._overload(flow))) <= _MW:
                continue
            best: list[tuple[int, float]] = []
            if len(places):
                slope = OutageScan.of(factors, places, places).slopes(factors)
                usable = (np.abs(slope) > _BRIDGE) & ~np.isin(places, lost)
                if not new_bridges:
                    classes = self._graph.cut_classes(factors.closed)
                    _, members, counts = np.unique(classes, return_inverse=True, return_counts=True)
                    usable &= ~(factors.closed & (counts[members] > 1))[places]
                across = angle[self._graph.from_node] - angle[self._graph.to_node] - self._shift[0]
                carried = np.where(factors.closed, flow, factors.base.susceptance * across)
                best = self._best(
                    factors, flow, places[usable], -carried[places[usable]] / slope[usable], overload, top
                )
            yield number, overload, best

    def _best(
        self, factors: Factors, flow: Floats, branches: Ints, transaction: Floats, overload: float, top: int
    ) -> list[tuple[int, float]]:
        over = np.flatnonzero(np.abs(flow) > self._limit)
        changed = flow[over] - factors.across(factors.ptdf(over), branches).T * transaction[:, None]
        bounds = self._overload(np.where(branches[:, None] == over, 0.0, changed), over)
        bounds[factors.base.is_coupler[branches]] = 0.0  # its update is not symmetric
        order = np.argsort(bounds, kind="stable")
        best: list[tuple[int, float]] = []
        for start in range(0, len(order), _AT_ONCE):
            own = order[start : start + _AT_ONCE]
            if not len(own := own[bounds[own] < (best[-1][1] if len(best) == top else overload - _MW)]):
                break
            after = (
                flow
                - factors.susceptance
                * factors.across(Update(factors, branches[own]).response)
                * transaction[own, None]
            )
            after[np.arange(len(own)), branches[own]] = np.where(
                factors.closed[branches[own]], 0.0, transaction[own]
            )
            found = zip(branches[own].tolist(), self._overload(after).tolist(), strict=True)
            best = sorted(
                [*best, *(pair for pair in found if pair[1] < overload - _MW)], key=lambda pair: pair[1]
            )[:top]
        return best
