"""Splits and taps as the statuses of further branches, so that the MILP of openings covers them too.

A station gets a second busbar behind a coupler of status c. Each bay that can move gets a node of its own,
with a disconnector to each busbar, of statuses 1 - y and y. With w the bay's number of branches, and m the
fewest on a busbar:

    y <= 1 - c        m (1 - c) <= sum of w y <= sum of w - m        sum of all 1 - c <= max_splits

Where switches allow only some assignments, y is a convex combination of those, or a row cuts off each of the
others, whichever are fewer. A tap that changes only the shift has a binary for each position. One that
changes the susceptance too has a parallel branch for each position, of which one is closed, in series with a
coupler that keeps the transformer's rating and status.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from pp_switching.core.equipment import Shifter
from pp_switching.core.grid import Flags, Floats, Ints, element_id
from pp_switching.core.topology import Action, Topology, only
from pp_switching.formulation.equations import usage_rows
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Rows
from pp_switching.formulation.reconfigured import with_dispatch, with_nodes
from pp_switching.formulation.rules import Usage
from pp_switching.network.graph import Graph
from pp_switching.network.stations import MOST_LISTED_BAYS, Station, setting_of


@dataclass(eq=False)
class _StationParts:
    """Branches of the node-breaker problem."""

    coupler: int
    bays: Ints  # that can move
    first: Ints  # their disconnectors to the first busbar
    second: Ints


@dataclass(eq=False)
class _TapParts:
    copies: Ints | None = None  # (L, n) parallel branches
    binaries: Ints | None = None  # (n,) columns


@dataclass(eq=False)
class _NewBranches:
    count: int
    ends: list[tuple[int, int]] = field(default_factory=list)
    origin: list[int] = field(default_factory=list)  # the node of the first grid that each lies within
    susceptance: list[float] = field(default_factory=list)
    shift: list[Floats | float] = field(default_factory=list)
    closed: list[bool] = field(default_factory=list)

    def add(
        self,
        origin: int,
        ends: tuple[int, int],
        closed: bool,
        susceptance: float = np.inf,
        shift: Floats | float = 0.0,
    ) -> int:
        for name, value in zip(
            ("origin", "ends", "closed", "susceptance", "shift"),
            (origin, ends, closed, susceptance, shift),
            strict=True,
        ):
            getattr(self, name).append(value)
        self.count += 1
        return self.count - 1


class NodeBreaker:
    """Its `problem` has the optimum of the first, unless `loose` names a part of which it is a relaxation."""

    def __init__(self, first: Problem) -> None:
        self._first, grid, self.loose = first, first.grid, ""
        self._ends = np.array([grid.from_node, grid.to_node])
        self._port_node = first.dispatch.port_node.copy()
        self._origin: list[int] = []
        self._middles: list[int] = []  # the nodes between a transformer's coupler and its parallel branches
        self._new = _NewBranches(len(grid.branches))
        self._stations = [self._add_station(station) for station in first.rules.stations]
        self._taps = {
            position: self._add_copies(shifter)
            for position, shifter in enumerate(first.rules.shifters)
            if shifter.has_taps
        }
        ends = np.hstack([self._ends, np.array(self._new.ends, dtype=int).reshape(-1, 2).T])
        problem = with_nodes(self._with_branches(), np.array(self._origin, dtype=int), ends, self._port_node)
        if self._middles:
            # Limits on angles are for the network's own buses and breakers.
            program, inner = problem.dispatch.program, problem.dispatch.angle[:, self._middles]
            program.lower[inner], program.upper[inner] = -np.inf, np.inf
            problem = replace(problem, limits=replace(problem.limits, open_angle=np.inf))
        self.problem = self._with_rules(problem)

    def _add_node(self, origin: int) -> int:
        self._origin.append(origin)
        return self._first.grid.node_count + len(self._origin) - 1

    def _add_station(self, station: Station) -> _StationParts:
        node, bays, new = station.node, np.flatnonzero(~station.idle[1:]) + 1, self._new
        busbar, disconnectors = self._add_node(node), []
        for bay in bays.tolist():
            bay_node, there = self._add_node(node), station.end_bay == bay
            self._ends[station.sides[there], station.branches[there]] = bay_node
            self._port_node[station.ports[station.port_bay == bay]] = bay_node
            disconnectors.append(
                [new.add(node, (bay_node, node), True), new.add(node, (bay_node, busbar), False)]
            )
        return _StationParts(new.add(node, (node, busbar), True), bays, *np.array(disconnectors).T)

    def _add_copies(self, shifter: Shifter) -> _TapParts:
        grid = self._first.grid
        if (shifter.susceptance == shifter.susceptance[0]).all():
            return _TapParts()
        limits = self._first.limits
        if np.isfinite(np.append(limits.closed_angle[:, shifter.branches], limits.open_angle)).any():
            self.loose = f"the limit on the angle across {element_id(shifter.element)}"
        copies = []
        for branch, shifts, values in zip(
            shifter.branches, shifter.shift.T, shifter.susceptance.T, strict=True
        ):
            origin, far = int(grid.to_node[branch]), int(self._ends[1, branch])
            self._ends[1, branch] = middle = self._add_node(origin)
            self._middles.append(middle)
            copies.append(
                [
                    self._new.add(origin, (middle, far), row == 0, value, grid.shift[:, branch] + shift)
                    for row, (shift, value) in enumerate(zip(shifts, values, strict=True))
                ]
            )
        return _TapParts(copies=np.array(copies))

    def _with_branches(self) -> Problem:
        """The new branches are unrated, and have both ends at their origin as yet."""
        first, new = self._first, self._new
        grid, dispatch, limits, rules = first.grid, first.dispatch, first.limits, first.rules
        count, snapshots, closed = len(new.origin), len(grid.snapshots), np.array(new.closed, dtype=bool)

        def longer(array: np.ndarray, values: object) -> np.ndarray:
            added = np.broadcast_to(np.asarray(values, dtype=array.dtype), (*array.shape[:-1], count))
            return np.concatenate([array, added], axis=-1)

        shift = np.array([np.broadcast_to(own, snapshots) for own in new.shift]).reshape(count, snapshots).T
        endless = np.array([-np.inf, np.inf])
        grid = replace(
            grid,
            branches=[*grid.branches, *(("part", number) for number in range(count))],
            from_node=longer(grid.from_node, new.origin),
            to_node=longer(grid.to_node, new.origin),
            susceptance=longer(grid.susceptance, new.susceptance),
            shift=longer(grid.shift, shift),
            limit=longer(grid.limit, np.inf),
            present=longer(grid.present, True),
            closed=longer(grid.closed, closed),
        )
        closed_angle = longer(limits.closed_angle, endless[:, None])
        for position, parts in self._taps.items():
            if parts.copies is not None:
                own = rules.shifters[position].branches
                grid.susceptance[own] = np.inf
                grid.shift[:, own] = 0.0
                closed_angle[:, own] = endless[:, None]

        status = dispatch.program.column_count + np.arange(count)
        flow = status + count * np.arange(1, snapshots + 1)[:, None]
        program = dispatch.program.with_columns(count, 0.0, 1.0).with_columns(flow.size, -np.inf, np.inf)
        program.integer[status] = True
        # A second busbar holds nothing while its coupler is closed.
        couplers = np.array([parts.coupler for parts in self._stations], dtype=int)
        idle = flow[:, couplers - len(first.grid.branches)]
        program.lower[idle] = program.upper[idle] = 0.0
        counted = longer(np.ones_like(first.grid.closed), False)
        counted[couplers] = True
        decisions = replace(
            rules.decisions,
            status=longer(rules.decisions.status, status),
            change=longer(rules.decisions.change, -1),
            acted=longer(rules.decisions.acted, -1),
            unswitched=grid.closed[None],
            initial=longer(rules.decisions.initial, closed),
            counted=counted,
        )
        dispatch = replace(
            dispatch,
            program=program,
            flow=longer(dispatch.flow, flow),
            decisions=decisions.columns,
            **{name: longer(getattr(dispatch, name), -1) for name in ("shift", "loss", "overload")},
        )
        connectivity = replace(
            first.connectivity,
            graph=Graph(grid.node_count, grid.from_node, grid.to_node),
            built=longer(first.connectivity.built, True),
            protected=longer(first.connectivity.protected, False),
        )
        limits = replace(
            limits,
            normal=longer(limits.normal, np.inf),
            emergency=longer(limits.emergency, np.inf),
            hard=longer(limits.hard, True),
            extra=[
                sparse.hstack([extra, sparse.csr_array((extra.shape[0], count))], "csr")
                for extra in limits.extra
            ],
            closed_angle=closed_angle,
        )
        rules = replace(
            rules,
            decisions=decisions,
            may_close=longer(rules.may_close, True),
            may_open=longer(rules.may_open, True),
            stations=(),
            shifters=(),
            usage=None,
        )
        return Problem(grid, connectivity, dispatch, limits, first.contingencies, rules)

    def _with_rules(self, problem: Problem) -> Problem:
        self._program, self._shift = problem.dispatch.program, problem.dispatch.shift.copy()
        status, rules, rows = problem.rules.decisions.status[0], self._first.rules, []
        for station, parts in zip(rules.stations, self._stations, strict=True):
            rows += self._define_station(
                station, status[parts.coupler], parts.bays, status[parts.first], status[parts.second]
            )
        if couplers := [status[parts.coupler] for parts in self._stations]:
            rows.append(_row(couplers, 1.0, len(couplers) - rules.most_splits, np.inf))
        for position, tap_parts in self._taps.items():
            rows += self._define_tap(rules.shifters[position], tap_parts, status)
        if rules.usage is not None:
            rows.append(self._define_usage(rules.usage, status, couplers))
        dispatch = replace(problem.dispatch, program=self._program.with_rows(*rows), shift=self._shift)
        return with_dispatch(
            replace(problem, rules=replace(problem.rules, rows=dispatch.rule_program())), dispatch
        )

    def _add_columns(self, count: int, lower: Floats | float, upper: Floats | float) -> Ints:
        self._program = self._program.with_columns(count, lower, upper)
        return self._program.column_count - count + np.arange(count)

    def _define_station(
        self, station: Station, coupler: int, bays: Ints, first: Ints, second: Ints
    ) -> list[Rows]:
        counts, fewest = station.branch_count[bays], station.fewest_branches
        most = station.branch_count.sum() - fewest
        rows = [
            Rows.of([(1.0, first), (1.0, second)], 1.0, 1.0),
            Rows.of([(1.0, second), (1.0, coupler)], upper=1.0),
            _row([*second, coupler], [*counts, fewest], fewest, np.inf),
            _row(second, counts, -np.inf, most),
        ]
        if station.busbars is None:
            return rows
        if station.free_bays > MOST_LISTED_BAYS:
            self.loose = f"the switches of bus {station.bus}"
            return rows
        allowed, bits = station.assignments[:, bays], 1 << np.arange(len(bays))
        if station.permitted is None:
            barred = np.setdiff1d(np.arange(2 ** len(bays)), allowed @ bits)[:, None] & bits > 0
            barred = barred[(fewest <= barred @ counts) & (barred @ counts <= most)]
            if len(barred) < len(allowed):
                return rows + [_row(second, 1.0 - 2 * moves, 1.0 - moves.sum(), np.inf) for moves in barred]
        shares = self._add_columns(len(allowed), 0.0, 1.0)
        rows.append(_row([*shares, coupler], 1.0, 1.0, 1.0))
        return rows + [
            _row([*shares[moves], status], [*np.ones(moves.sum()), -1.0], 0.0, 0.0)
            for moves, status in zip(allowed.T, second, strict=True)
        ]

    def _define_tap(self, shifter: Shifter, parts: _TapParts, status: Ints) -> list[Rows]:
        if parts.copies is not None:
            own = status[parts.copies]
            return [_row(own[0], 1.0, 1.0, 1.0), Rows.of([(1.0, own[1:]), (-1.0, own[:1])], 0.0, 0.0)]
        degrees = np.degrees(shifter.shift)
        parts.binaries = binaries = self._add_columns(len(degrees), 0.0, 1.0)
        self._program.integer[binaries] = True
        self._shift[:, shifter.branches] = shift = self._add_columns(
            degrees.shape[1], degrees.min(0), degrees.max(0)
        )
        return [
            _row(binaries, 1.0, 1.0, 1.0),
            *(
                _row([*binaries, own], [*values, -1.0], 0.0, 0.0)
                for own, values in zip(shift, degrees.T, strict=True)
            ),
        ]

    def _define_usage(self, usage: Usage, status: Ints, couplers: list[int]) -> Rows:
        """A split opens its coupler, and a tap that moves leaves its first position."""
        closed, standing = self._first.grid.closed, []
        for parts in self._taps.values():
            columns = parts.binaries if parts.copies is None else status[parts.copies[0]]
            assert columns is not None
            standing.append(columns[0])
        return usage_rows(
            np.hstack([usage.by_branch, usage.by_station, usage.by_shifter[:, list(self._taps)]]),
            usage.most,
            np.array([*status[: len(closed)], *couplers, *standing], dtype=int),
            np.append(closed, np.ones(len(couplers) + len(standing), dtype=bool)),
        )

    def state_of(self, topology: Topology, integers: Floats) -> tuple[Flags, Floats]:
        """The statuses and the integers that stand for a topology of the first problem."""
        rules, statuses = self._first.rules, self.problem.rules.decisions.unswitched.copy()
        statuses[:, : len(self._first.grid.branches)] = rules.decisions.statuses(topology)
        for split in only(topology, "split"):
            parts = self._stations[split.position]
            moved = rules.stations[split.position].moved(split.setting)[parts.bays]
            statuses[0, parts.coupler] = False
            statuses[0, parts.first] = ~moved
            statuses[0, parts.second] = moved
        row_of = {tap.position: tap.setting for tap in only(topology, "tap")}
        for position, tap_parts in self._taps.items():
            chosen = np.arange(len(rules.shifters[position].positions)) == row_of.get(position, 0)
            if tap_parts.copies is None:
                integers = np.append(integers, chosen)
            else:
                statuses[0, tap_parts.copies] = chosen
        return statuses, integers

    def topology_of(self, statuses: Flags, values: Floats) -> Topology | None:
        """The inverse; None where a split is not one that the station's switches allow."""
        rules = self._first.rules
        actions = set(rules.decisions.topology(statuses[:, : len(self._first.grid.branches)]))
        for position, (station, parts) in enumerate(zip(rules.stations, self._stations, strict=True)):
            if not statuses[0, parts.coupler]:
                moved = np.zeros_like(station.idle)
                moved[parts.bays] = statuses[0, parts.second]
                if not station.allows(moved[None])[0]:
                    listed = station.assignments if station.free_bays <= MOST_LISTED_BAYS else moved[None][:0]
                    if not len(alike := listed[(listed == moved)[:, parts.bays].all(axis=1)]):
                        return None
                    moved = alike[0]
                actions.add(Action(position, "split", setting=setting_of(moved)))
        for position, tap_parts in self._taps.items():
            if row := int(
                np.argmax(
                    values[tap_parts.binaries]
                    if tap_parts.copies is None
                    else statuses[0, tap_parts.copies[0]]
                )
            ):
                actions.add(Action(position, "tap", setting=row))
        return frozenset(actions)


def _row(columns: object, coefficients: object, lower: float, upper: float) -> Rows:
    row_columns = np.asarray(columns, dtype=int)[None]
    return Rows(
        row_columns,
        np.broadcast_to(np.asarray(coefficients, dtype=float), row_columns.shape),
        *np.array([[lower], [upper]], float),
    )
