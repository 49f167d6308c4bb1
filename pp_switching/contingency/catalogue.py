"""All actions that one topology offers, with their columns in one sparse matrix."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, groupby
from operator import itemgetter

import numpy as np
from scipy import sparse

from pp_switching.contingency.actions import Equipment
from pp_switching.contingency.analysis import spans
from pp_switching.contingency.columns import Columns, Linear
from pp_switching.core.grid import Flags, Floats, Ints, element_id
from pp_switching.core.options import Options
from pp_switching.core.topology import Action, Step
from pp_switching.errors import InputError, warn
from pp_switching.network.permitted import PermittedAction
from pp_switching.network.stations import setting_of
from pp_switching.network.switchyard import Switchyard

Claim = tuple[str, int]  # see `claims`

_LISTED_IN_ALL, _MOST_BAYS = 2**18, 14  # a station within its share of splits has all of them listed
_SOLVED_AT_ONCE = 48


@dataclass(frozen=True, eq=False)
class Place:
    """A branch, a station, a bay or a shifter, with the n ways to act there."""

    step: Callable[[int], Step]
    columns: Columns
    operations: Floats  # (n,) of switches; for a tap a little under 1, and the less the nearer it is


def in_order(step: Step) -> Step:
    """Closings come first, as they cut nothing off."""
    return tuple(sorted(step, key=lambda action: action.kind != "close"))


def claims(equipment: Equipment, step: Step) -> tuple[set[Claim], set[Claim]]:
    """What a step uses up, and what it needs that no other, and no outage, has used up.

    A station is split once, and then keeps its bays.
    """
    uses, needs, grid = set[Claim](), set[Claim](), equipment.grid
    for at, kind, _, _ in step:
        if kind == "split":
            uses.add(("busbars", node := equipment.stations[at].node))
            needs |= {("bays", node), ("supply", node)}
        elif kind == "merge":
            uses.add(("merge", at))
            needs.add(("supply", equipment.stations[at].node))
        elif kind == "move":
            nodes = equipment.moves[at].bay.node, equipment.moves[at].to_node
            uses |= {("bay", equipment.moves[at].bay.buses[0]), *(("bays", node) for node in nodes)}
            needs |= {(what, node) for node in nodes for what in ("busbars", "supply")}
        elif kind == "tap":
            uses.add(("tap", at))
            needs |= {("circuit", branch) for branch in equipment.shifters[at].branches.tolist()}
        else:
            uses.add(("status", at))
            needs |= {("supply", int(grid.origin[nodes[at]])) for nodes in (grid.from_node, grid.to_node)}
    return uses, needs | {one for one in uses if one[0] != "bays"}


class Catalogue:
    """Its *entries* are numbered place by place, and so are their columns.

    Args:
        steps: Openings, closings, moves and sets of actions, each with its number of switch operations.
        stations: Positions of those that offer all their splits.
        shifters: The same for taps. A continuous shifter has the least and the most degrees that it may add.
    """

    def __init__(
        self,
        linear: Linear,
        steps: Mapping[Step, int],
        stations: Iterable[int] = (),
        shifters: Mapping[int, tuple[float, float]] | None = None,
    ) -> None:
        self.linear, equipment, shifters = linear, linear.equipment, shifters or {}
        self.offered = steps, (stations := list(stations)), shifters
        split = {action.position for action in equipment.taken if action.kind == "split"}
        self.shift_range = {at: ends for at, ends in shifters.items() if not equipment.shifters[at].has_taps}
        self.assignments: dict[
            int, tuple[int, Flags]
        ] = {}  # by place: a station without switches, and its splits
        self.at_branch: dict[int, list[int]] = defaultdict(list)  # those places
        self.partly_listed: set[int] = set()
        self.is_whole = True  # every split of every station is an entry
        places = [
            Place(partial(_the_step, step), linear.columns(step), np.array([1.0 * operations]))
            for step, operations in steps.items()
            if all(map(self.is_possible, step))
        ]
        places += [self._taps(at) for at in shifters if at not in self.shift_range]
        for at in (at for at in stations if at not in split):
            station = equipment.stations[at]
            is_whole = 2**station.free_bays <= min(_LISTED_IN_ALL / len(stations), 2**_MOST_BAYS)
            moved = station.assignments if is_whole else station.listed[0]
            self.is_whole &= is_whole
            if len(moved) and station.busbars is None:
                self.assignments[len(places)] = at, moved
                self.partly_listed.update([len(places)] * (not is_whole))
                for branch in station.branches.tolist():
                    self.at_branch[branch].append(len(places))
            places += [self.splits(at, moved)] if len(moved) else []
        self.places, sizes = places, [len(place.operations) for place in places]
        self.first_entry, self.place = np.cumsum([0, *sizes]), np.repeat(np.arange(len(places)), sizes)
        self.operations = np.concatenate([[], *(place.operations for place in places)])
        widths = np.array([place.columns.offset.shape[1] for place in places], dtype=int)[self.place]
        self.first_column = np.append(0, np.cumsum(widths))
        self.offset = np.concatenate([[], *(place.columns.offset.ravel() for place in places)])
        self.matrix = _stacked([place.columns for place in places], linear.size + len(linear.port_node))
        self.by_width = {width: np.flatnonzero(widths == width) for width in np.unique(widths).tolist()}
        self.columns_by_width = {
            width: self.first_column[entries, None] + np.arange(width)
            for width, entries in self.by_width.items()
        }
        self.link = linear.link[[place.columns.support[0] for place in places]]  # one at each place
        self.closes = np.array(
            [place.step(0)[0].kind in ("close", "move", "merge") for place in places], dtype=bool
        )
        self._needing: dict[Claim, list[int]] = defaultdict(list)
        for at, place in enumerate(places):
            for need in claims(equipment, place.step(0))[1]:
                self._needing[need].append(at)

    @classmethod
    def of(
        cls,
        equipment: Equipment,
        yard: Switchyard,
        switchable: Flags,
        options: Options,
        shift_range: Floats,
        permitted: Sequence[PermittedAction] | None = None,
    ) -> "Catalogue":
        """What the options allow. `shift_range` has the (2, K) degrees that a continuous shifter may add."""
        linear = Linear(equipment)
        if permitted is not None:
            return cls._of_permitted(linear, permitted, shift_range)
        steps, looped = _flips(linear, yard, switchable, options), linear.factors.base.in_loop
        named = [] if isinstance(options.splittable, str) else [one.node for one in equipment.stations]
        for at, move in enumerate(equipment.moves):
            if isinstance(options.splittable, str) or move.bay.node in named:
                steps[(Action(at, "move"),)] = move.operation_count
        steps |= {(Action(at, "merge"),): 1 for at in equipment.busbars}
        stations = [
            at
            for at, station in enumerate(equipment.stations)
            if options.max_splits != 0
            and _is_clear(looped[station.branches], f"bus {station.bus}", "splittable", options)
        ]
        shifters = {
            at: tuple(shift_range[:, shifter.branches[0]].tolist())
            for at, shifter in enumerate(equipment.shifters)
            if _is_clear(looped[shifter.branches], element_id(shifter.element), "shiftable", options)
        }
        return cls(linear, steps, stations, shifters)

    @classmethod
    def _of_permitted(
        cls, linear: Linear, permitted: Sequence[PermittedAction], shift_range: Floats
    ) -> "Catalogue":
        steps: dict[Step, int] = {}
        shifters, free = linear.equipment.shifters, {}
        for one in permitted:
            count = len(one.operations) + len(one.actions) - len(one.by_switches)
            steps[one.actions] = min(count, steps.get(one.actions, count))
            for at in (tap.position for tap in one.actions if tap.kind == "tap" and not tap.setting):
                free[at] = tuple(shift_range[:, shifters[at].branches[0]].tolist())
        return cls(linear, steps, (), free)

    def __len__(self) -> int:
        return len(self.place)

    def is_possible(self, action: Action) -> bool:
        linear, link = self.linear, self.linear.equipment.link(action)
        if action.kind == "split":
            return not linear.factors.base.in_loop[linear.equipment.stations[action.position].branches].any()
        if action.kind == "tap":
            return not linear.factors.base.in_loop[linear.equipment.shifters[action.position].branches].any()
        if action.kind == "open":  # one coupler of a loop changes only the others' flows
            return bool(linear.factors.closed[link] and not linear.factors.base.in_loop[link])
        return not linear.factors.closed[link] and not np.ptp(linear.island[linear.ends[:, link]])

    def _taps(self, position: int) -> Place:
        positions = self.linear.equipment.shifters[position].positions
        now = self.linear.equipment.tap_row(position)
        rows = np.delete(np.arange(len(positions)), now)
        return Place(
            lambda at: (Action(position, "tap", setting=int(rows[at])),),
            self.linear.taps(position, rows),
            1 - 1 / (2 + np.abs(positions[rows] - positions[now])),
        )

    def splits(self, position: int, moved: Flags) -> Place:
        """Without switches, each element that moves is an operation."""
        station = self.linear.equipment.stations[position]
        counts = moved @ [len(bay) for bay in station.elements]
        return Place(
            lambda at: (Action(position, "split", setting=setting_of(moved[at])),),
            self.linear.splits(station, moved),
            1.0 * counts if station.busbars is None else station.operation_counts(moved),
        )

    def step(self, entry: int) -> Step:
        return self.places[self.place[entry]].step(entry - self.first_entry[self.place[entry]])

    def is_free(self, used: Iterable[Claim]) -> Flags:
        """By entry, whether it needs none of that."""
        free = np.ones(len(self.places), dtype=bool)
        free[list(chain.from_iterable(self._needing.get(one, ()) for one in used))] = False
        return np.repeat(free, np.diff(self.first_entry))

    def rows(self, entries: Ints) -> tuple[Ints, Ints, Ints, Floats]:
        """Their columns, where each entry's begin among those, and the support and values of the columns."""
        columns, owners = spans(self.first_column, entries)
        positions, rows = spans(self.matrix.indptr, columns)
        support, places = np.unique(self.matrix.indices[positions], return_inverse=True)
        values = np.zeros((len(columns), len(support)))
        values[rows, places] = self.matrix.data[positions]
        return columns, np.searchsorted(owners, np.arange(len(entries))), support, values

    @cached_property
    def couplings(self) -> dict[int, Floats]:
        """By width L, the (n, L, L) ``C' Q C + diag(m)`` of the entries `by_width`."""
        found: dict[int, list[Floats]] = defaultdict(list)
        for batch in _batches([place.columns for place in self.places]):
            support = np.unique(np.concatenate([columns.support for columns in batch]))
            block, inside = np.zeros((len(support),) * 2), support[support < self.linear.size]
            block[: len(inside), : len(inside)] = self.linear.respond(inside, np.eye(len(inside)))[:, inside]
            for columns in batch:
                at, (count, width, _) = np.searchsorted(support, columns.support), columns.values.shape
                half = (columns.values.reshape(count * width, -1) @ block[at[:, None], at]).reshape(
                    count, width, -1
                )
                coupling = np.einsum("nis,njs->nij", half, columns.values)
                found[width].append(coupling + columns.diagonal[:, None] * np.eye(width))
        return {width: np.concatenate(parts) for width, parts in found.items()}


def _flips(linear: Linear, yard: Switchyard, switchable: Flags, options: Options) -> dict[Step, int]:
    """An opening takes along the branches that share its breakers, such as the other legs of a tee."""
    grid, steps, seen = linear.grid, dict[Step, int](), set[int]()
    if options.switchable is None:
        switchable = switchable | (grid.switchable & grid.can_switch)
    offered = (
        switchable & grid.present[linear.equipment.snapshot] & linear.factors.graph.meshed[: len(switchable)]
    )
    for at in np.flatnonzero(offered).tolist():
        if not grid.closed[at]:
            steps[(Action(at, "close"),)] = len(yard.gear.closings.get(grid.branches[at], ())) or 1
        elif at not in seen and not ((trip := yard.opening(at)).ports or trip.parted):
            seen.update(legs := [at, *(leg for leg in trip.branches if leg != at and grid.closed[leg])])
            steps[tuple(Action(leg, "open") for leg in legs)] = len(trip.breakers) or 1
    return steps


def _is_clear(looped: Flags, name: str, option: str, options: Options) -> bool:
    if looped.any():
        fault = f"{name} lies in a loop of branches without reactance, where the flows are not determined"
        if not isinstance(getattr(options, option), str):
            raise InputError(f"{fault}. Give those branches reactances, or take it out of {option}.")
        warn(f"{fault}, so it is left out of {option}. Give those branches reactances.")
    return not looped.any()


def _the_step(step: Step, _: int) -> Step:
    return step


def _batches(parts: list[Columns]) -> Iterator[list[Columns]]:
    batch = np.cumsum([len(part.support) for part in parts], dtype=int) // _SOLVED_AT_ONCE
    return (
        [part for _, part in group] for _, group in groupby(zip(batch, parts, strict=True), itemgetter(0))
    )


def _stacked(parts: list[Columns], width: int) -> sparse.csr_array:
    counts, indices, data = [np.zeros(1, int)], [np.zeros(0, int)], [np.zeros(0)]
    for part in parts:
        given = part.values != 0
        counts.append(given.sum(axis=2).ravel())
        indices.append(part.support[np.nonzero(given)[2]])
        data.append(part.values[given])
    first = np.cumsum(np.concatenate(counts), dtype=np.int32)
    arrays = np.concatenate(data), np.concatenate(indices, dtype=np.int32), first
    return sparse.csr_array(arrays, shape=(len(first) - 1, width))
