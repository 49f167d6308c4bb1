"""What a problem knows of curative actions: which are allowed, and the flows after those that are chosen.

A contingency with its actions is one more state. With C contingencies, a branch's limit after the actions
of contingency c has the number ``C + c`` and the curative rating. Number c then has the temporary rating.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_switching.contingency.actions import Equipment
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.limits import Limits
from pp_switching.core.options import Options
from pp_switching.core.topology import Topology
from pp_switching.formulation.rules import Rules
from pp_switching.network.permitted import PermittedAction
from pp_switching.network.switchyard import Switchyard


@dataclass(frozen=True, eq=False)
class CurativeRules:
    """The problem's own `Limits` are those without any action, so they have the curative ratings."""

    options: Options
    temporary: Limits  # its ratings after a contingency hold until the actions are taken
    equipment: Equipment  # of the unswitched grid
    yard: Switchyard
    switchable: Flags  # (K,)
    permitted: Sequence[PermittedAction] | None
    shift_range: Floats  # (S, 2, K) the degrees that a continuous shifter may add to where it stands
    shift_columns: Ints  # (S, C, n) where in that range each of a contingency's shifters is set, from 0 to 1

    def relaxed(self, limits: Limits) -> Limits:
        """With the temporary ratings alone. No strategy costs less than the best topology then does."""
        names = "emergency", "emergency_factor", "extra"
        return replace(limits, **{name: getattr(self.temporary, name) for name in names})

    def raised(self, limits: Limits, numbers: Iterable[int]) -> Limits:
        """With the temporary ratings after these contingencies."""
        raised, extra = np.zeros((self.shift_columns.shape[1], 1)), []
        raised[list(numbers)] = 1.0
        for at in range(len(limits.normal)):
            rated = np.isfinite(limits.emergency[[at]])
            more = np.subtract(
                self.temporary.emergency[[at]], limits.emergency[[at]], out=0.0 * rated, where=rated
            )
            matrix = sparse.csr_array(raised) @ sparse.csr_array(more)
            for rows, given in ((raised, self.temporary.extra), (1 - raised, limits.extra)):
                matrix = matrix + given[at].multiply(rows) if given else matrix
            extra.append(sparse.csr_array(matrix))
        return replace(limits, extra=extra, final=limits)

    def in_equipment(self, rules: Rules, topology: Topology) -> Topology:
        """`permitted` leaves the rules only some of the equipment's stations, shifters and positions."""
        stations, shifters, actions = self.equipment.stations, self.equipment.shifters, set()
        for action in topology:
            if action.kind == "split":
                node = rules.stations[action.position].node
                action = action._replace(position=[station.node for station in stations].index(node))
            elif action.kind == "tap":
                shifter = rules.shifters[action.position]
                at = [one.element for one in shifters].index(shifter.element)
                row = shifters[at].positions.tolist().index(shifter.positions[action.setting])
                action = action._replace(position=at, setting=row)
            actions.add(action)
        return frozenset(actions)


class LowRank(NamedTuple):
    """One state's flows are ``f + (weights @ x[columns] + constant) @ response``, for the program's x."""

    columns: Ints
    weights: Floats  # (r, columns)
    constant: Floats  # (r,)
    response: Floats  # (r, K)


@dataclass(frozen=True, eq=False)
class CurativeStates:
    """The states after the actions of some contingencies, in one preventive topology."""

    numbers: Ints  # (n,) ascending
    by_snapshot: Sequence[Sequence[LowRank]]

    def flows(self, snapshot: int, flow: Floats, values: Floats) -> Floats:
        """(n, K) MW. The `values` of the columns include the (K,) flows before any contingency."""
        states = self.by_snapshot[snapshot]
        return flow + np.array(
            [(one.weights @ values[one.columns] + one.constant) @ one.response for one in states]
        ).reshape(len(states), len(flow))

    def terms(self, limits: Ints, chosen: Flags, width: int) -> tuple[sparse.csr_array, Floats]:
        """`other_terms` for the `chosen` rows of (snapshot, branch, contingency)."""
        columns, values = [np.zeros(0, dtype=int)], [np.zeros(0)]
        sizes, constant = np.zeros(len(limits) + 1, dtype=int), np.zeros(len(limits))
        for row in np.flatnonzero(chosen).tolist():
            snapshot, branch, number = limits[row]
            state = self.by_snapshot[snapshot][np.searchsorted(self.numbers, number)]
            columns.append(state.columns)
            values.append(state.response[:, branch] @ state.weights)
            sizes[row + 1], constant[row] = len(state.columns), state.response[:, branch] @ state.constant
        entries = np.concatenate(values), np.concatenate(columns), np.cumsum(sizes)
        return sparse.csr_array(entries, shape=(len(limits), width)), constant
