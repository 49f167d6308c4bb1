"""Ranks curative actions at a given dispatch, by the engine of `contingency.curative`."""

from collections.abc import Iterable
from typing import Generic, NamedTuple

import numpy as np

from pp_switching.contingency.curative import Remedy, Search
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.incumbents import E
from pp_switching.core.topology import Step
from pp_switching.opf.curative import CurativeOpf

ROOM = 1e-5  # MW by which a dispatch may pass its limits
_HARD = 1e3  # the weight of a hard limit that no redispatch can mend
_LOWERED = 0.15  # of its rating: the most relief that a limit is asked for, so that the dispatch can move


class Aim(NamedTuple):
    """(S, K) arrays. A flow should keep to ``curative rating + overload where that is priced - lowered``."""

    overload: Floats
    lowered: Floats
    weight: Floats  # of a MW beyond that


class CurativeScreen(Generic[E]):
    """The contingencies and their actions, seen from the optimum `at`."""

    def __init__(self, opf: CurativeOpf[E], at: E) -> None:
        self.opf, self.at, self._limits = opf, at, opf.problem.limits
        self._is_fixed, overload = opf.rules.options.objective.fixed_dispatch, opf.overload(at)
        self._rating = np.nan_to_num(self._limits.emergency, posinf=0.0)
        self.present = Aim(overload, np.full(overload.shape, -ROOM), np.ones(overload.shape))
        """Actions that meet it keep the dispatch feasible, at the same cost."""

    def relieving(self, floor: E, share: float, elsewhere: float) -> Aim:
        """That `share` of the way to the `floor`, on the branches whose curative ratings bind.

        They weigh as their duals do. All other branches weigh `elsewhere` times as much as the dearest.
        """
        (rows, duals), overload = self.opf.binding(self.at), self.present.overload
        price = np.zeros(overload.shape)
        np.add.at(price, (rows[:, 0], rows[:, 1]), duals)
        if self._limits.by_margin:
            price[:] = price.max(axis=1, keepdims=True)
        depth = share * (price > 0)
        return Aim(
            overload - depth * np.maximum(overload - self.opf.overload(floor), 0.0),
            depth * _LOWERED * self._rating * (not self._is_fixed) - ROOM,
            np.where(price > 0, price / (price.max() or 1.0), elsewhere),
        )

    def unloading(self, share: float) -> Aim:
        """Every branch below that `share` of its rating, whatever the prices."""
        return Aim(0 * self._rating, (1 - share) * self._rating, self.present.weight)

    def limit(self, aim: Aim, snapshot: int, number: int) -> tuple[Floats, Floats]:
        """(K,) the limits after a contingency, and their weights."""
        branches = np.arange(self._rating.shape[1])
        limits = np.full(len(branches), snapshot), branches, np.full(len(branches), number)
        hard = self._limits.is_hard(*limits)
        lowered = np.where(hard & self._is_fixed, -ROOM, aim.lowered[snapshot])
        limit = self._limits.rating(*limits) + aim.overload[snapshot] * ~hard - lowered
        return np.maximum(limit, ROOM), np.where(hard & self._is_fixed, _HARD, aim.weight[snapshot])

    def troubled(
        self, aim: Aim, numbers: Ints | None = None, everywhere: bool = False
    ) -> list[tuple[int, int]]:
        """The contingencies that miss the aim, the worst first, each with its worst snapshot.

        Unless `everywhere`, only the branches are looked at where the aim is below the present one.
        """
        opf, limits = self.opf, self._limits
        numbers = np.arange(len(opf.contingencies)) if numbers is None else numbers
        excess = np.zeros((len(opf.snapshots), len(opf.contingencies)))
        is_lower = aim.overload - aim.lowered < self.present.overload
        for at in opf.snapshots:
            branches = np.flatnonzero((is_lower[at] | everywhere) & np.isfinite(limits.emergency[at]))
            ratings = limits.after_outage(at)
            most = (ratings.usual + aim.overload[at] * ~limits.hard[1, at] - aim.lowered[at])[branches]
            for block in opf.flows(self.at, at, numbers, branches) if len(branches) else ():
                passed = np.maximum(block.sizes(ratings) - most, 0.0) @ aim.weight[at, branches]
                excess[at, block.contingencies] = np.nan_to_num(passed, nan=np.inf)
        order = np.argsort(-excess.sum(axis=0), kind="stable")[: np.count_nonzero(excess.any(axis=0))]
        return [(number, int(excess[:, number].argmax())) for number in order.tolist()]

    def search(self, aim: Aim, number: int, snapshot: int) -> Search:
        return self.opf.search(self.at, snapshot, number, *self.limit(aim, snapshot, number))

    def best(self, aim: Aim, number: int, snapshot: int, top: int) -> list[Remedy]:
        """Those that help, and last the choice to do nothing."""
        if not self.opf.can_act(number):
            return []
        search = self.search(aim, number, snapshot)
        return [*search.best(self.opf.rules.options.curative, top), search.unaided]

    def steps(self, remedy: Remedy) -> tuple[Step, ...]:
        return tuple(map(self.opf.as_step, remedy.steps))

    def size(self, number: int, snapshot: int) -> Floats:
        """(K,) of the flows after a contingency and the actions that it has."""
        (block,) = self.opf.flows(self.at, snapshot, np.array([number]), np.arange(self._rating.shape[1]))
        return np.abs(block.flow[0])

    def sufficient(self, number: int, choices: Iterable[tuple[Step, ...]]) -> list[tuple[Step, ...]]:
        """Those with which the dispatch stays feasible in all snapshots, at the same cost."""
        kept = [steps for steps in choices if self.opf.allowed(number, steps) is not None]
        for snapshot in self.opf.snapshots:
            search = self.search(self.present, number, snapshot) if kept else None
            outcomes = [search.outcome(steps) for steps in kept] if search else []
            kept = [
                steps
                for steps, one in zip(kept, outcomes, strict=True)
                if one and one.cleared and one.harmless
            ]
        return kept
