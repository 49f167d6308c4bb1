"""What one window passes to the next."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np

from pp_switching.adapters.timeline import InitialConditions
from pp_switching.core.grid import STATUS, STEP, Element, Flags, element_id
from pp_switching.core.options import Options

_STORED_AS = ("switched", "held", "state", "base_state", "splits")  # keys in a chunk's file


@dataclass(frozen=True)
class Handover:
    switched: list[Element]  # in the last snapshot, against the network as it stands
    held: dict[str, int] = field(default_factory=dict)  # branch id -> snapshots until it may change again
    conditions: InitialConditions = field(default_factory=dict)
    base_conditions: InitialConditions = field(default_factory=dict)  # of the horizon without switching
    splits: list[dict[str, Any]] = field(default_factory=list)  # only for the search to start from

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Handover":
        switched = [(table, label) for table, label in stored["switched"]]
        return cls(switched, *(stored[key] for key in _STORED_AS[1:]))

    def stored(self) -> dict[str, Any]:
        return dict(zip(_STORED_AS, astuple(self), strict=True))

    def held_after(self, count: int, ids: list[str], changes: Flags, min_duration: int) -> dict[str, int]:
        """`held` after `count` snapshots with these (count, ids) changes of status."""
        held = {branch: left - count for branch, left in self.held.items()}
        for step, branch in np.argwhere(changes).tolist():
            held[ids[branch]] = step + min_duration - count
        return {branch: left for branch, left in held.items() if left > 0}

    def holding(self, options: Options) -> Callable[..., Any] | None:
        """The user's `extra_functionality`, and rows that keep the held branches as they are."""
        user = options.extra_functionality
        if not self.held:
            return user
        switched, closable = (
            set(map(element_id, listed or ())) for listed in (self.switched, options.closable)
        )

        def hold(net: Any, snapshots: Any) -> None:
            status = net.model[STATUS]
            for number, (branch, left) in enumerate(self.held.items()):
                first = status.sel(branch=branch, drop=True).isel({STEP: slice(left)})
                is_closed = (branch in switched) == (branch in closable)
                net.model.add_constraints(first == int(is_closed), name=f"ots_held_{number}")
            if user is not None:
                user(net, snapshots)

        return hold
