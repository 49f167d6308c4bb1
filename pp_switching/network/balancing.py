"""The slacks' set-points: what balances those of the other units, as in the host's linear power flow.

A distributed slack shares the mismatch among the generators. Otherwise an island's first slack takes it up.
Where the host holds the angles of several, the others inject the q that solves
``X q = angle wanted - angle without them``, with X the angles there per MW injected.
"""

from dataclasses import replace

import numpy as np

from pp_switching.core.grid import Flags, Floats, Grid, Ints, element_id
from pp_switching.core.schedule import Schedule
from pp_switching.errors import InputError, warn
from pp_switching.network.connectivity import Connectivity
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.network.factors import LinearNetwork

_BALANCED = 1e-7  # MW


def unswitched_network(grid: Grid, connectivity: Connectivity, period: int) -> LinearNetwork:
    closed = connectivity.built[period] & grid.closed
    try:
        return LinearNetwork(connectivity.graph, grid.susceptance, closed)
    except SingularNetworkError:
        negative = [element_id(grid.branches[k]) for k in np.flatnonzero(closed & (grid.susceptance < 0))]
        raise InputError(
            "A negative reactance cancels the rest of its loop, which leaves the flows undefined. "
            f"Check the reactance of {', '.join(negative[:10])}."
        ) from None


def first_slacks(schedule: Schedule, island: Ints) -> Ints:
    """One unit for each island that has a slack."""
    slack_island = island[schedule.port_node[schedule.first_port[schedule.slacks]]]
    return schedule.slacks[np.unique(slack_island, return_index=True)[1]]


def with_slack_distributed(schedule: Schedule, distributed: bool | None) -> Schedule:
    """As the option says or, without it, as the network's own tool does."""
    if distributed is None or not (distributed or schedule.distributed or has_participation(schedule)):
        return schedule
    weight = (
        schedule.slack_weight if schedule.distributed or has_participation(schedule) else schedule.capacity
    )
    return replace(schedule, distributed=distributed, slack_weight=weight * distributed)


def has_participation(schedule: Schedule) -> bool:
    """Whether the network gives a weight to a unit that is no slack, which takes all by default."""
    return bool(np.delete(schedule.slack_weight, schedule.slacks[: schedule.angle_holders]).any())


def able_to_balance(schedule: Schedule) -> Flags:
    """(U,)"""
    able = (schedule.capacity > 0) | (schedule.slack_weight > 0)
    able[schedule.slacks] = True
    return able


def take_up(
    schedule: Schedule, left: Flags, lacking: float = 0.0, power: Floats | None = None, snapshot: int = 0
) -> Floats:
    """(U,) the share of the `lacking` MW that each of the units that are `left` makes up.

    That goes by their weights; else the first slack takes all; else the generators share it by capacity.
    Given their (U,) `power`, a unit stops at its limit, and the others take more. What none can take, all do.
    """
    weight = schedule.slack_weight * left
    if not weight.any():
        weight[schedule.slacks[left[schedule.slacks]][:1]] = 1.0
    if not weight.any() and not (weight := schedule.capacity * left).any():
        return weight
    if power is None or abs(lacking) <= _BALANCED:
        return weight / weight.sum()
    room = np.maximum((schedule.power_range[int(lacking > 0), snapshot] - power) / lacking, 0.0)
    shares, free = np.zeros(len(weight)), weight > 0
    while free.any():
        shares[free] = (1 - shares[~free].sum()) * weight[free] / weight[free].sum()
        if not (full := free & (shares > room)).any():
            return shares
        shares[full], free = room[full], free & ~full
    return shares + (1 - shares.sum()) * weight / weight.sum()


def _distributed(schedule: Schedule, p: Floats, snapshot: int, island: Ints) -> Floats:
    """(U,) one snapshot's set-points, with each island's mismatch shared."""
    injection, first = schedule.injection(p)[snapshot], schedule.first_port
    port_island, gain, p = island[schedule.port_node], schedule.gain[snapshot, first], p[snapshot].copy()
    mismatch = np.bincount(port_island, injection)
    for unbalanced in np.flatnonzero(np.abs(mismatch) > _BALANCED).tolist():
        left, lacking = (port_island[first] == unbalanced) & (gain != 0), -mismatch[unbalanced]
        p[left] += lacking * take_up(schedule, left, lacking, injection[first], snapshot)[left] / gain[left]
    return p


def balanced_set_points(grid: Grid, connectivity: Connectivity, schedule: Schedule) -> Floats:
    """(S, U)"""
    node, p = schedule.port_node[schedule.first_port], schedule.set_point.copy()
    holding = schedule.slacks[: schedule.angle_holders]
    _refuse_missing(
        schedule, np.union1d(holding, first_slacks(schedule, connectivity.islands[0])).astype(int)
    )
    p = np.nan_to_num(p)
    if schedule.distributed:
        islands, holding = connectivity.islands[connectivity.period], holding[:0]
        p = np.array([_distributed(schedule, p, *pair) for pair in enumerate(islands)])
    p[:, holding] = 0.0
    for period, island in enumerate(connectivity.islands):
        snapshots, first = np.flatnonzero(connectivity.period == period), first_slacks(schedule, island)
        injection = np.zeros((len(snapshots), grid.node_count))
        np.add.at(injection.T, schedule.port_node, schedule.injection(p)[snapshots].T)
        anchor = np.full(island.max() + 1, -1)
        anchor[island[node[first]]] = node[first]
        mismatch = np.array([np.bincount(island, row) for row in injection])
        for snapshot, unserved in np.argwhere((np.abs(mismatch) > _BALANCED) & (anchor < 0)):
            raise InputError(
                f"The set-points in the island of {grid.describe_node(int(np.argmax(island == unserved)))} "
                f"are off balance by {mismatch[snapshot, unserved]:.6g} MW, and it has no generator or "
                "storage to act as slack. Add one, or balance them."
            )
        taken = np.zeros_like(injection)
        taken[:, anchor[anchor >= 0]] = -mismatch[:, anchor >= 0]
        if len(others := np.setdiff1d(node[holding], anchor)):
            closed, origin = connectivity.built[period] & grid.closed, anchor[island[others]]
            factors = unswitched_network(grid, connectivity, period).factors(closed)
            angle = factors.power_flow(injection + taken, grid.shift[snapshots])[1]
            response = factors.base.between(others, origin)
            wanted = [
                grid.reference_angles[a] - grid.reference_angles[b]
                for a, b in zip(others, origin, strict=True)
            ]
            missing = wanted - (angle[:, others] - angle[:, origin])
            taken[:, others] = np.linalg.lstsq((response[:, others] - response[:, origin]).T, missing.T)[0].T
            np.subtract.at(taken.T, origin, taken[:, others].T)
        units = np.union1d(holding, first).astype(int)
        share = taken[:, node[units]] / np.bincount(node[units])[node[units]]
        gain = schedule.gain[np.ix_(snapshots, schedule.first_port[units])]
        for _, unit in np.argwhere((gain == 0) & (np.abs(share) > _BALANCED)):
            raise InputError(
                f"{element_id(schedule.elements[units[unit]])} is the slack, but is not active in all "
                "snapshots. Make another unit the slack, or choose the snapshots in which it is."
            )
        p[np.ix_(snapshots, units)] += np.divide(share, gain, out=np.zeros_like(share), where=gain != 0)
    return p


def _refuse_missing(schedule: Schedule, slacks: Ints) -> None:
    needed = schedule.has_variable.copy()
    needed[:, slacks] = False
    missing = needed & np.isnan(schedule.set_point)
    if len(units := np.flatnonzero(missing.any(axis=0))):
        named = element_id(schedule.elements[units[0]]) + f" and {len(units) - 1} more" * (len(units) > 1)
        if (missing == needed).all(axis=1).any():
            raise InputError(
                f"This objective starts from the units' set-points, and there are none for {named}. Set "
                "p_set, or take the cheapest dispatch with apply(net, run_ots(net, max_open=0))."
            )
        warn(f"There is no set-point for {named}, which counts as 0 MW, as in a power flow. Set p_set.")
    elif needed.any() and not schedule.set_point[needed].any():
        warn(
            "The set-points of all units that can be dispatched are 0 MW, so the slack alone supplies the "
            "grid. Set them, or take the cheapest dispatch with apply(net, run_ots(net, max_open=0))."
        )
