"""What can be done to a grid: an `Action`, and a `Topology` as a set of them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

EVERY_SNAPSHOT = -1
Kind = Literal["open", "close", "split", "merge", "move", "tap"]
RECONFIGURING = ("split", "tap")  # the preventive kinds that change more of a grid than its statuses


class Action(NamedTuple):
    """A tap is a set-point, so no budget counts it. It is listed here as it changes the grid's equations."""

    position: int  # in `Grid.branches`; for a split in `Rules.stations`, for a tap in `Rules.shifters`
    kind: Kind  # a move's position is in `Switchyard.moves`; a merge, which is curative, undoes a split
    snapshot: int = EVERY_SNAPSHOT  # a position only if the branch is not switched in all of them
    setting: int = 0  # of a split, a bit for each bay that moves; of a tap, its row in the `Shifter`


Topology = frozenset[Action]
"""The network as it stands, with these actions taken. Sort it wherever the order can change an answer."""
UNSWITCHED: Topology = frozenset()
Step = tuple[Action, ...]
"""What counts as one action. It has several where they share their breakers, or are permitted as a set."""
Curative = Mapping[int, tuple[Step, ...]]
"""By contingency, the steps to take after it, in order. Their positions are those of the `Equipment`."""


def only(topology: Topology, *kinds: str) -> Topology:
    return frozenset(action for action in topology if action.kind in kinds)


def action_count(topology: Topology) -> int:
    """What a budget counts: the actions of the snapshot that has most."""
    counts = Counter(action.snapshot for action in topology if action.kind != "tap")
    return counts.pop(EVERY_SNAPSHOT, 0) + max(counts.values(), default=0)


def by_element(topology: Topology) -> dict[Action, Topology]:
    """The actions of each switched branch and each split station, under the `place` of those actions."""
    actions: dict[Action, set[Action]] = {}
    for action in sorted(topology - only(topology, "tap")):
        actions.setdefault(place(action), set()).add(action)
    return {key: frozenset(taken) for key, taken in actions.items()}


def place(action: Action) -> Action:
    """Without its snapshot and setting."""
    return Action(action.position, action.kind)


def by_snapshot(topology: Topology, snapshot_count: int) -> list[Topology]:
    """Each snapshot's openings and closings, as those of a problem that has only this snapshot."""
    return [
        frozenset(place(action) for action in topology if action.snapshot in (snapshot, EVERY_SNAPSHOT))
        for snapshot in range(snapshot_count)
    ]


def joined(topologies: Sequence[Topology]) -> Topology:
    """The inverse of `by_snapshot`."""
    always = frozenset.intersection(*topologies)
    return always | {
        action._replace(snapshot=snapshot)
        for snapshot, topology in enumerate(topologies)
        for action in topology - always
    }
