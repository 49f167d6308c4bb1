"""What can be done to a grid: an `Action`, and a `Topology` as a set of them."""

from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

EVERY_SNAPSHOT = -1


class Action(NamedTuple):
    branch: int  # its position in `Grid.branches`
    kind: Literal["open", "close"]
    snapshot: int = EVERY_SNAPSHOT  # a position only if the branch is not switched in all of them


Topology = frozenset[Action]
"""The network as it stands, with these actions taken. Sort it wherever the order can change an answer."""
UNSWITCHED: Topology = frozenset()


def action_count(topology: Topology) -> int:
    """What a budget counts: the actions of the snapshot that has most."""
    counts = Counter(action.snapshot for action in topology)
    return counts.pop(EVERY_SNAPSHOT, 0) + max(counts.values(), default=0)


def by_branch(topology: Topology) -> dict[int, Topology]:
    """The actions of each switched branch, in the order of the branches."""
    actions: dict[int, set[Action]] = {}
    for action in sorted(topology):
        actions.setdefault(action.branch, set()).add(action)
    return {branch: frozenset(own) for branch, own in actions.items()}


def by_snapshot(topology: Topology, snapshot_count: int) -> list[Topology]:
    """Each snapshot's actions, as those of a problem that has only this snapshot."""
    return [
        frozenset(
            Action(branch, kind) for branch, kind, when in topology if when in (snapshot, EVERY_SNAPSHOT)
        )
        for snapshot in range(snapshot_count)
    ]


def joined(topologies: Sequence[Topology]) -> Topology:
    """The inverse of `by_snapshot`."""
    always = frozenset.intersection(*topologies)
    return always | {
        action._replace(snapshot=snapshot)
        for snapshot, own in enumerate(topologies)
        for action in own - always
    }
