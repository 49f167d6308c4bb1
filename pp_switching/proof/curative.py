"""The proof with curative actions: branch and bound over the contingencies, one topology after another.

A node has decided the actions of some contingencies. After all others only the temporary ratings hold, so its
cost is a bound. If each of those has actions that suffice at the node's dispatch, the node is solved.
Otherwise it branches on the contingency that is furthest from having any.
"""

import contextlib
import heapq
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import E, Incumbents
from pp_switching.core.topology import Curative, Topology
from pp_switching.errors import UnsolvedError
from pp_switching.opf.curative import CurativeOpf
from pp_switching.screening.curative import CurativeScreen

_MOST_LIMITS = 2e5  # contingencies times branches, beyond which the floors are all that it gives
_MOST_NODES = 200_000


class _Node(NamedTuple, Generic[E]):
    floor: float
    root: int
    bound: float
    age: int
    topology: Topology
    decided: Curative  # with the contingencies that get no action
    near: E


class CurativeTree(Generic[E]):
    """The `topologies` are all that are allowed."""

    def __init__(
        self,
        topologies: Iterable[Topology],
        opf_of: Callable[[Topology], CurativeOpf[E]],
        found: Incumbents[E],
    ) -> None:
        self._topologies, self._opf_of, self._found = iter(topologies), opf_of, found
        self._open: list[_Node[E]] = []
        self._ages, self._last = itertools.count(), None
        self._given_up = math.inf  # the least bound of the nodes that could not be solved

    def grow(self, clock: Clock, gap: float) -> None:
        """Goes on where it stopped."""
        found, near = self._found, None
        while (topology := next(self._topologies, None)) is not None:
            try:
                floor = self._opf_of(topology).floor(Clock(), near, found.objective)
            except UnsolvedError:
                floor, self._given_up = None, -math.inf
            if floor is not None:
                age, near = next(self._ages), floor
                heapq.heappush(
                    self._open, _Node(floor.objective, age, floor.objective, age, topology, {}, floor)
                )
            clock.count()
            if clock.expired and (following := next(self._topologies, None)) is not None:
                self._topologies = itertools.chain([following], self._topologies)
                return
        for count in itertools.count():
            if not count % 64 or not self._open or clock.expired:
                found.raise_bound(
                    min([self._given_up, found.objective, *(node.bound for node in self._open)])
                )
                if not self._open or clock.expired or found.within(gap) or len(self._open) > _MOST_NODES:
                    return
            if (node := heapq.heappop(self._open)).bound < found.objective - found.noise:
                is_settled = False
                with contextlib.suppress(UnsolvedError):
                    is_settled = self._settle(node)
                self._given_up = self._given_up if is_settled else min(self._given_up, node.bound)
                clock.count()

    def _settle(self, node: _Node[E]) -> bool:
        opf, found, decided = self._opf_of(node.topology), self._found, {}
        for number, steps in node.decided.items():
            if (ordered := opf.allowed(number, steps)) is None:
                return True
            decided[number] = ordered
        if len(opf.contingencies) * opf.closed.size > _MOST_LIMITS or (choices := opf.choices()) is None:
            return False
        acted = {number: steps for number, steps in decided.items() if steps}
        undecided = np.setdiff1d(np.arange(len(opf.contingencies)), list(decided))
        cutoff = found.objective - found.noise
        if (at := opf.solve(acted, Clock(), node.near, cutoff, undecided.tolist())) is None:
            return True
        screen, left = CurativeScreen(opf, at), {}
        for number, snapshot in screen.troubled(screen.present, undecided, everywhere=True):
            best = screen.best(screen.present, number, snapshot, 1)[:1]
            left[number] = best[0].overload if best else math.inf
            if best and best[0].steps:
                acted[number] = screen.steps(best[0])
        if not any(left.values()):
            found.offer(whole := opf.solve(opf.applicable(acted), Clock(), at))
            if whole is not None and whole.objective <= at.objective + 10 * found.noise:
                return True
        if not left:
            return False
        number = max(left, key=left.__getitem__)
        for steps in choices:
            child = node._replace(
                bound=at.objective, age=next(self._ages), decided=decided | {number: steps}, near=at
            )
            heapq.heappush(self._open, child)
        return True
