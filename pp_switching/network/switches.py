"""What the switches between buses connect, and which of them may be operated.

A *part* is a set of buses that closed switches join. A disconnector may be operated only if another path
joins its two sides, or if no element is connected to one of them.
"""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from pp_switching.core.equipment import Operation, Switches
from pp_switching.network.graph import Graph


@dataclass(frozen=True)
class Coupling:
    """How a breaker joins two parts that both have elements."""

    buses: tuple[int, int]  # where it meets them
    operations: list[Operation]  # the breaker closes last
    between: set[int]  # the buses without elements that it takes

    @property
    def breaker(self) -> int:
        return self.operations[-1].switch


class SwitchState:
    """The switches as the network stands, or `after` some operations."""

    def __init__(self, switches: Switches) -> None:
        self.switches, self._graph = switches, Graph(len(switches.terminals), *switches.bus)
        self.changed: dict[int, bool] = {}
        # Lists, as all that follows looks at one switch at a time.
        self.ends: list[list[int]] = switches.bus.T.tolist()
        self.breaks_load: list[bool] = switches.breaks_load.tolist()
        self.is_real: list[bool] = (~switches.is_fictitious).tolist()
        self._closed: list[bool] = switches.closed.tolist()
        self._terminals: list[int] = switches.terminals.tolist()
        self.around: list[list[tuple[int, int]]] = [[] for _ in self._terminals]  # switch and far bus
        for switch, (one, other) in enumerate(self.ends):
            self.around[one].append((switch, other))
            self.around[other].append((switch, one))
        # Buses that no real switch parts have the same number.
        self.point: list[int] = self._graph.islands(switches.closed & switches.is_fictitious).tolist()

    def is_closed(self, switch: int) -> bool:
        return self.changed.get(switch, self._closed[switch])

    def after(self, operations: Iterable[tuple[int, bool]]) -> "SwitchState":
        state = copy.copy(self)
        state.changed = self.changed | dict(operations)
        return state

    def part(self, bus: int, stops: Sequence[bool] | None = None) -> set[int]:
        """It ends at the switches that `stops` marks too."""
        found, waiting = {bus}, [bus]
        while waiting:
            for switch, far in self.around[waiting.pop()]:
                if far not in found and self.is_closed(switch) and not (stops and stops[switch]):
                    found.add(far)
                    waiting.append(far)
        return found

    def border(self, buses: set[int], closed: bool) -> list[tuple[int, int]]:
        """The closed or the open switches that lead away from these buses, each with its far bus."""
        return sorted(
            (switch, far)
            for bus in buses
            for switch, far in self.around[bus]
            if far not in buses and self.is_closed(switch) == closed
        )

    def terminals(self, buses: Iterable[int]) -> int:
        return sum(self._terminals[bus] for bus in buses)

    def may_operate(self, switch: int) -> bool:
        if self.breaks_load[switch] or not self.is_real[switch]:
            return self.is_real[switch]
        one, other = map(self.after([(switch, False)]).part, self.ends[switch])
        return one == other or not (self.terminals(one) and self.terminals(other))

    def checked(self, steps: Iterable[Operation]) -> list[Operation] | None:
        """Those that change a switch; None unless each may be carried out when its turn comes."""
        done: list[Operation] = []
        for step in steps:
            if (state := self.after(done)).is_closed(step.switch) != step.closes:
                if not state.may_operate(step.switch):
                    return None
                done.append(step)
        return done

    def ordered(self, settings: Mapping[int, bool]) -> list[Operation] | None:
        """A safe order for those that change a switch, if any. Breakers close first and open last."""
        waiting = [Operation(*pair) for pair in settings.items() if self.is_closed(pair[0]) != pair[1]]
        waiting.sort(key=lambda step: (not step.closes, self.breaks_load[step.switch]))
        done: list[Operation] = []
        while waiting:
            state = self.after(done)
            if (step := next((step for step in waiting if state.may_operate(step.switch)), None)) is None:
                return None
            waiting.remove(step)
            done.append(step)
        return done

    @cached_property
    def couplings(self) -> list[Coupling]:
        """All that the network has as it stands, those with the fewest operations first."""
        switches, everything = self.switches, np.ones_like(self.switches.closed)
        site, part = self._graph.islands(everything), self._graph.islands(switches.closed)
        first = np.flatnonzero(switches.terminals)
        first = first[np.unique(part[first], return_index=True)[1]]
        is_divided = np.bincount(site[first], minlength=len(site))[site[switches.bus[0]]] > 1
        breakers = np.flatnonzero(is_divided & switches.breaks_load).tolist()
        found = [coupling for breaker in breakers for coupling in self.couplings_by(breaker)]
        return sorted(found, key=lambda coupling: len(coupling.operations))

    def couplings_by(self, breaker: int) -> Iterator[Coupling]:
        """With at most one further switch to close on each side, which is done while the breaker is open."""
        state, ends = self.after([(breaker, False)]), self.ends[breaker]
        parts = [state.part(end) for end in ends]
        is_idle = [not state.terminals(part) for part in parts]
        if self.is_closed(breaker) and not any(is_idle):
            return
        ways: list[list[tuple[int, list[Operation]]]] = [[(end, [])] for end in ends]
        for side in np.flatnonzero(is_idle).tolist():
            ways[side] = [
                (far, [Operation(switch, True)])
                for switch, far in state.border(parts[side], closed=False)
                if switch != breaker and self.is_real[switch] and state.terminals(state.part(far))
            ]
        between = {bus for part, idle in zip(parts, is_idle, strict=True) if idle for bus in part}
        opening = [Operation(breaker, False)] if self.is_closed(breaker) else []
        for (one, first), (other, second) in product(*ways):
            if parts[0] != parts[1] and other not in state.part(one):
                yield Coupling((one, other), [*opening, *first, *second, Operation(breaker, True)], between)
