"""Which splits the switches of a station allow, and how to operate them for one.

The buses and switches are reduced to a small graph, whose edges are *chains* of switches in series. A *bay*
holds elements that can only move together. Most bays hang on one of several busbar *sections* by their
selectors. Any other, as in a ring, is a section itself. A *scheme* deals the sections out to two sides that
are each connected, with a breaker between them. An assignment m of the bays then takes

    min over the schemes s of    operations(s) + sum over the bays g of  cost(s, g, m_g)

operations, where the cost is 0 if the bay's section is on side m_g, and else that of changing its selector.
The order is safe by construction: the couplers close, which makes all sections one node; the bays change
over one at a time; the disconnectors between the sides open; and the breakers between them open last.
Sets of sections are the bits of an integer.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, compress, islice

import numpy as np

from pp_switching.core.equipment import Operation
from pp_switching.core.grid import Flags, Floats
from pp_switching.network.switches import SwitchState

MOST_SCHEMES = 20_000
_MOST_SPARES = 3  # dead sections that one split energises
_NEVER = 1e4  # operations; finite, so that sums of products work
_NUMBERS_AT_ONCE = 2**20


@dataclass(frozen=True)
class _Chain:
    switches: tuple[int, ...]
    open: tuple[int, ...]
    breaker: int | None

    def __add__(self, other: "_Chain") -> "_Chain":
        breaker = other.breaker if self.breaker is None else self.breaker
        return _Chain(self.switches + other.switches, self.open + other.open, breaker)


_Around = dict[int, dict[int, list[_Chain]]]


class Busbars:
    def __init__(
        self,
        state: SwitchState,
        switches: list[int],
        held: Collection[int],
        first_bus: int,
        fills_a_busbar: Callable[[list[int]], bool],
    ) -> None:
        """The `held` buses have elements, and are all connected. Bay 0 is that of `first_bus`."""
        self._state, self.switches = state, switches
        around, members = _reduced(state, switches, held, fills_a_busbar)
        order = sorted(members, key=lambda point: (first_bus not in members[point], min(members[point])))
        self.bays, hanging = [members[point] for point in order], _hanging(around, order)
        section = {point: at for at, point in enumerate(sorted({*around, *order} - hanging))}
        self._section_count = len(section)
        self._selectors = [
            [(section[far], chain) for far, chains in around[point].items() for chain in chains]
            if point in hanging
            else [(section[point], _Chain((), (), None))]
            for point in order
        ]
        self._links = sorted(
            (
                (section[one], section[other], chain)
                for one in section
                for other, chains in around[one].items()
                for chain in chains
                if one < other and other in section
            ),
            key=lambda link: (len(link[2].open), link[2].breaker is None),
        )
        sides = list(islice(self._sides_of_schemes(), MOST_SCHEMES + 1))
        self.is_too_large, bits = len(sides) > MOST_SCHEMES, range(self._section_count)
        on_side = np.array([side >> at & 1 for pair in sides for side in pair for at in bits], dtype=bool)
        self._read_schemes(on_side.reshape(-1, 2, self._section_count))

    def _neighbours(self, only_closed: bool) -> list[int]:
        neighbours = [0] * self._section_count
        for one, other, chain in self._links:
            if not (only_closed and chain.open):
                neighbours[one] |= 1 << other
                neighbours[other] |= 1 << one
        return neighbours

    def _sides_of_schemes(self) -> Iterator[tuple[int, int]]:
        if all(chain.breaker is None for _, _, chain in self._links):
            return
        home = next(section for section, chain in self._selectors[0] if not chain.open)
        spares = _components(self._neighbours(True), 2**self._section_count - 1)
        spares.remove(live := next(part for part in spares if part >> home & 1))
        neighbours = self._neighbours(False)
        for count in range(_MOST_SPARES + 1):
            for used in (live + sum(chosen) for chosen in combinations(spares, count)):
                yield from ((side, used ^ side) for side in _bonds(neighbours, used))

    def _read_schemes(self, on_side: Flags) -> None:
        """From (schemes, 2, sections), the links that each closes and opens. One with no breaker is dropped.

        By Kruskal's algorithm within each side, where a link costs the switches that are open in it.
        """
        side = on_side[:, 0] + 2 * on_side[:, 1]
        part, has_coupler = np.tile(np.arange(self._section_count), (len(side), 1)), np.zeros(len(side), bool)
        closes, opens = np.zeros((2, len(self._links), len(side)), dtype=bool)
        for link, (one, other, chain) in enumerate(self._links if len(side) else ()):
            product, kept, merged = side[:, one] * side[:, other], part[:, one, None], part[:, other, None]
            is_across, joins = product == 2, (product % 3 == 1) & (kept != merged)[:, 0]
            part = np.where(joins[:, None] & (part == merged), kept, part)
            couples = is_across & ~has_coupler & (chain.breaker is not None)
            closes[link], opens[link] = joins | couples, couples if chain.open else is_across
            has_coupler |= couples
        self._on_side, self._closes, self._opens = (
            array[has_coupler] for array in (on_side, closes.T, opens.T)
        )
        self.scheme_count = len(self._on_side)

    @cached_property
    def _costs(self) -> tuple[Floats, Floats]:
        """(schemes,) the operations of each, and (schemes, G, 2) those that put a bay on either side."""
        at_section = np.full((len(self.bays), self._section_count), _NEVER, dtype=np.float32)
        for costs, selectors in zip(at_section, self._selectors, strict=True):
            for section, chain in selectors:
                costs[section] = min(costs[section], len(chain.open) + bool(chain.open))
        fixed = self._opens.sum(axis=1) + self._closes @ [len(chain.open) for _, _, chain in self._links]
        by_bay = np.where(self._on_side[:, None], at_section[:, None], _NEVER).min(axis=3)
        return fixed.astype(np.float32), by_bay

    def by_couplers(self) -> tuple[Flags, Flags]:
        """(schemes, G) the assignment of each if no bay changes over, and the bays that could."""
        by_bay = self._costs[1]
        return by_bay[..., 1] == 0, by_bay.max(axis=2) < _NEVER

    def _by_scheme(self, moved: Flags) -> Floats:
        """(2, schemes, C) the operations, with the moved bays on the second side or on the first."""
        fixed, by_bay = self._costs
        change = (by_bay[..., 1] - by_bay[..., 0]) @ moved.T.astype(np.float32)
        return (fixed + by_bay.sum(axis=1).T)[..., None] + np.array([change, -change])

    def operation_counts(self, moved: Flags) -> Floats:
        """For (C, G) assignments of the bays; inf where the switches cannot make it."""
        blocks = np.array_split(moved, 1 + len(moved) * self.scheme_count // _NUMBERS_AT_ONCE)
        counts = np.concatenate([self._by_scheme(block).min(axis=(0, 1)) for block in blocks])
        return np.where(counts < _NEVER, counts, np.inf)

    def operations(self, moved: Flags) -> list[Operation]:
        """The fewest, in order, for a (G,) assignment that the switches can make."""
        number, swapped = divmod(int(self._by_scheme(moved[None])[..., 0].T.argmin()), 2)
        chains, breaks_load = [chain for _, _, chain in self._links], self._state.breaks_load
        steps = [
            Operation(switch, True)
            for chain in sorted(compress(chains, self._closes[number]), key=lambda one: one.breaker is None)
            for switch in sorted(chain.open, key=breaks_load.__getitem__)
        ]
        for selectors, side in zip(self._selectors, (moved ^ bool(swapped)).tolist(), strict=True):
            usable = [chain for section, chain in selectors if self._on_side[number, int(side), section]]
            if (new := min(usable, key=lambda chain: len(chain.open))).open:
                old = next(chain for _, chain in selectors if not chain.open)
                steps += [
                    *(Operation(switch, True) for switch in new.open),
                    Operation(old.switches[0], False),
                ]
        opened = compress(chains, self._opens[number])
        parting = [chain.switches[0] if chain.breaker is None else chain.breaker for chain in opened]
        return steps + [Operation(switch, False) for switch in sorted(parting, key=breaks_load.__getitem__)]

    def buses_after(self, moved: Flags, operations: list[Operation]) -> tuple[list[int], list[int]]:
        """The buses of the first busbar and of the new one."""
        state = self._state.after(operations)
        return sorted(state.part(self.bays[0][0])), sorted(state.part(self.bays[int(moved.argmax())][0]))


def _components(neighbours: list[int], sections: int) -> list[int]:
    found = []
    while sections:
        part = waiting = sections & -sections
        while waiting:
            lowest = waiting & -waiting
            new = neighbours[lowest.bit_length() - 1] & sections & ~part
            part, waiting = part | new, waiting ^ lowest | new
        found.append(part)
        sections ^= part
    return found


def _bonds(neighbours: list[int], sections: int) -> Iterator[int]:
    """One side of each way to cut the sections into two connected sets. It grows by a neighbour at a time."""
    if len(_components(neighbours, sections)) > 1:
        return
    seen: set[int] = set()
    grown = [sections & -sections]
    for start in grown:
        for rest in _components(neighbours, sections ^ start):
            if (side := sections ^ rest) not in seen:
                seen.add(side)
                yield side
                grown += [
                    side | 1 << at for at, near in enumerate(neighbours) if rest >> at & 1 and near & side
                ]


def _hanging(around: _Around, bays: list[int]) -> set[int]:
    """The bays that have nothing but selectors, of which one is closed. No two of them are neighbours."""
    found: set[int] = set()
    for point in sorted(bays, key=lambda point: (len(around[point]), point)):
        chains = [chain for parallel in around[point].values() for chain in parallel]
        has_selectors = all(chain.breaker is None for chain in chains)
        if has_selectors and sum(not chain.open for chain in chains) == 1 and found.isdisjoint(around[point]):
            found.add(point)
    return found


def _reduced(
    state: SwitchState,
    switches: list[int],
    held: Collection[int],
    fills_a_busbar: Callable[[list[int]], bool],
) -> tuple[_Around, dict[int, list[int]]]:
    """The chains between the points that are left, and for each point that is a bay, its held buses."""
    members: dict[int, list[int]] = {}
    around: _Around = defaultdict(dict)
    beside_breaker = set()

    def join(one: int, other: int, chain: _Chain) -> None:
        around[other][one] = around[one].setdefault(other, [])
        around[one][other].append(chain)

    for bus in held:
        members.setdefault(state.point[bus], []).append(bus)
    for switch in switches:
        one, other = (state.point[bus] for bus in state.ends[switch])
        if one != other and state.is_real[switch]:
            breaker = switch if state.breaks_load[switch] else None
            join(one, other, _Chain((switch,), () if state.is_closed(switch) else (switch,), breaker))
    for bus in {bus for switch in switches for bus in state.ends[switch]}:
        if any(state.breaks_load[switch] for switch, _ in state.around[bus]):
            beside_breaker.add(state.point[bus])
    waiting = sorted(around)
    while waiting:
        if (point := waiting.pop()) not in around:
            continue
        near = around[point]
        chains = [chain for parallel in near.values() for chain in parallel]
        has_breaker = any(chain.breaker is not None for chain in chains)
        is_unused_bay = point in beside_breaker and not (has_breaker or point in members)
        if is_unused_bay and sum(not chain.open for chain in chains) < 2:
            pass  # its selectors are no way to join two busbars
        elif point not in members and len(near) == len(chains) == 2:
            one, other = near
            join(one, other, chains[0] + chains[1])
        elif len(near) != 1:
            continue
        elif point in members:
            if all(chain.open for chain in chains) or (has_breaker and fills_a_busbar(members[point])):
                continue
            (neighbour,) = near  # it cannot be a busbar by itself, so it goes where its neighbour goes
            members[neighbour] = members.get(neighbour, []) + members.pop(point)
        for neighbour in around.pop(point):
            del around[neighbour][point]
            waiting.append(neighbour)
    return around, members
