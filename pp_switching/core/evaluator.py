"""What the search may ask about a topology."""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.incumbents import E, Incumbents
from pp_switching.core.topology import Action, Topology

Answer = TypeVar("Answer", contravariant=True)


class Evaluator(Protocol[E]):
    """Serves one thread. To *flip* one of the A `actions` is to take it, or to undo it if it is taken."""

    actions: Sequence[Action]
    budget: float  # the most actions, or inf
    exact_budget: bool
    switching_cost: float
    screens_all: bool  # a greedy step should run `screen` on every flip

    def evaluate(
        self, topology: Topology, clock: Clock, near: E | None = None, cutoff: float = math.inf
    ) -> E | None:
        """None if the topology is not allowed, is infeasible, or has no objective below `cutoff`."""

    def flipped(self, at: E, positions: Ints, kick: bool = False) -> Topology:
        """With these flips. For a station, the evaluator chooses the best split, or a new one to `kick`."""

    def allows(self, topology: Topology) -> bool:
        """It keeps the rules and cuts off no bus. It may have fewer actions than an exact budget."""

    def sensitivities(self, at: E) -> Floats:
        """(A,) a first-order estimate of the change in cost by each flip."""

    def screen(self, at: E, positions: Ints, cutoff: float) -> Floats:
        """A closer estimate for some of the flips, which may stop short beyond `cutoff`."""

    def hops(self, positions: Ints) -> Floats:
        """(A,) how many branches lie between each action and the nearest of the given ones."""

    def potential(self, at: E) -> float:
        """Roughly what switching could save, for use until a bound is known."""

    def combinations(
        self, at: E, min_gain: float, random: np.random.Generator, clock: Clock
    ) -> Iterator[Topology]:
        """Promising topologies several flips away. Each is a new try after the one before has failed."""


@runtime_checkable
class Continuing(Protocol[Answer]):
    """An `Evaluator` that can also reach topologies far away, and take apart how two differ."""

    def can_continue(self, at: Answer) -> bool: ...

    def continuation(
        self, at: Answer, start: Topology | None, min_gain: float, random: np.random.Generator, clock: Clock
    ) -> Iterator[Topology]:
        """A path of topologies that starts at overloaded ones with a cheap dispatch, and ends feasible."""

    def groups(self, at: Answer, positions: Ints) -> list[Ints]:
        """Nested groups of these flips that act on one another, the smallest first."""


class SnapshotEvaluator(Evaluator[E], Protocol):
    """For a topology per snapshot. Its `actions` hold in all snapshots."""

    snapshot_count: int
    coupled: bool  # rules or charges tie the topologies of the snapshots together

    def alone(self, at: E, snapshot: int, clock: Clock) -> tuple[Evaluator[E], Incumbents[E]]:
        """One snapshot by itself, with what ties it to the others held as it is `at`."""

    def stretches(self, at: E, min_gain: float, refused: set[Topology], clock: Clock) -> list[Topology]:
        """Sets of flips that each give one branch one status for consecutive snapshots, the best first."""
