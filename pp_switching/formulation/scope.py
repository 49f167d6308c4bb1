"""What the options mean on a given grid: which branches may switch, and what must survive their outage."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from pp_switching.core.errors import InputError, logger
from pp_switching.core.grid import Element, Flags, Floats, Grid, Ints, element_id
from pp_switching.core.options import Options
from pp_switching.network.graph import Graph


@dataclass(frozen=True, eq=False)
class Security:
    outages: Flags  # (K,)
    limit: Floats  # (S, K) MW after an outage
    left_out: list[Element]  # listed, but bridges already


@dataclass(frozen=True, eq=False)
class Scope:
    graph: Graph
    candidates: Flags  # (K,) branches with a status variable
    group: Ints  # (S,) which of the G topologies a snapshot has
    stage: Ints  # (S,) snapshots of one stage have the same branches built
    stages: Flags  # (stages, K) those branches
    closed_angle: Floats  # (2, K) rad, range of angle_from - angle_to while closed
    open_angle: float  # rad, limit on angle_from - angle_to - shift while open
    security: Security | None

    @property
    def group_count(self) -> int:
        return int(self.group.max()) + 1


def find_branches(grid: Grid, branches: Iterable[Element], purpose: str) -> Flags:
    found = np.zeros(len(grid.branches), dtype=bool)
    for branch in branches:
        if branch not in grid.branch_index:
            example = f", such as {grid.branches[0]!r}" if grid.branches else ""
            raise InputError(
                f"{purpose} names {branch!r}, which is unknown or not in service. "
                f"Name a branch that is in service and connected{example}."
            )
        found[grid.branch_index[branch]] = True
    return found


def find_switchable(grid: Grid, branches: Iterable[Element], purpose: str) -> Flags:
    found = find_branches(grid, branches, purpose)
    for index in np.flatnonzero(found & ~grid.can_switch):
        raise InputError(f"{purpose} names {grid.branches[index]!r}, which cannot be switched. Leave it out.")
    return found


def define_scope(grid: Grid, options: Options, use_angle_range: bool) -> Scope:
    graph = Graph(grid.node_count, grid.from_node, grid.to_node)
    stages, stage = np.unique(grid.present, axis=0, return_inverse=True)
    _refuse_joining_islands(grid, graph, stages)
    if options.switchable is None:
        candidates = grid.switchable & grid.can_switch
    else:
        candidates = find_switchable(grid, options.switchable, "switchable")
    closed_angle = np.where(use_angle_range, grid.angle_range, [[-np.inf], [np.inf]])
    if options.angle_diff_limit is not None:
        closed_angle = np.array(
            [
                np.maximum(closed_angle[0], -options.angle_diff_limit),
                np.minimum(closed_angle[1], options.angle_diff_limit),
            ]
        )
    snapshot_count = len(grid.snapshots)
    return Scope(
        graph=graph,
        candidates=(candidates | ~grid.closed) & grid.present.any(axis=0),
        group=np.arange(snapshot_count)
        if options.topology == "per_snapshot"
        else np.zeros(snapshot_count, int),
        stage=stage.ravel(),
        stages=stages,
        closed_angle=closed_angle,
        open_angle=options.reclose_angle_limit or np.inf,
        security=_security(grid, graph, stages, options),
    )


def _refuse_joining_islands(grid: Grid, graph: Graph, stages: Flags) -> None:
    for present in stages if not grid.closed.all() else ():
        island = graph.islands(present & grid.closed)
        for index in np.flatnonzero(present & (island[grid.from_node] != island[grid.to_node])):
            raise InputError(
                f"Closing {element_id(grid.branches[index])} would join two islands, and switching keeps the "
                "islands as they are. Take it out of closable, or put it in service."
            )


def _security(grid: Grid, graph: Graph, stages: Flags, options: Options) -> Security | None:
    factor = _emergency_factor(grid, options.emergency_rating)
    if options.contingencies is None:
        if (factor != 1).any():
            raise InputError(
                'emergency_rating applies after an outage. Give contingencies too, such as "n-1".'
            )
        return None
    if isinstance(options.contingencies, str):
        listed = np.ones(len(grid.branches), dtype=bool)
    else:
        listed = find_branches(grid, options.contingencies, "contingencies")
    bridges = np.any([graph.bridges(present & grid.closed) for present in stages], axis=0)
    left_out = [grid.branches[index] for index in np.flatnonzero(listed & bridges)]
    if left_out:
        logger.warning(
            "No dispatch survives the loss of a bridge, so these outages are left out: %s",
            ", ".join(map(element_id, left_out)),
        )
    return Security(listed & ~bridges, grid.limit * factor, left_out)


def _emergency_factor(grid: Grid, rating: float | Mapping[Element, float]) -> Floats:
    by_branch = dict(rating.items()) if hasattr(rating, "items") else None
    for value in [rating] if by_branch is None else by_branch.values():
        if not isinstance(value, Real) or not 1 <= float(value) < np.inf:
            raise InputError(
                "emergency_rating is a factor of at least 1 on the normal rating, or a dict of such factors "
                f"by branch; got {value!r}."
            )
    if by_branch is None:
        return np.full(len(grid.branches), rating, dtype=float)
    find_branches(grid, by_branch, "emergency_rating")
    return np.array([by_branch.get(branch, 1.0) for branch in grid.branches], dtype=float)
