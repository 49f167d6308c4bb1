"""With a topology per snapshot, ranks the flips of one branch over consecutive snapshots.

Giving a branch one status from snapshot i to j changes the objective by about the sum of its screened changes
in those snapshots, plus `change_cost` for each change of status that this adds.
"""

import math

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats
from pp_switching.core.topology import Topology
from pp_switching.formulation.rules import Rules
from pp_switching.network.factors import Factors
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.screening import Screen, first_order

_SCREENED = 80


def ranked_stretches(
    screen: Screen, at: Optimum, factors: list[Factors], min_gain: float, refused: set[Topology], clock: Clock
) -> list[Topology]:
    rules = screen.problem.rules
    guess = np.where(rules.free, np.minimum(first_order(screen.problem, at), 0.0), 0.0).sum(axis=0)
    acted = ((at.statuses != rules.decisions.unswitched) & rules.free).any(axis=0)
    favoured = np.argsort(guess * screen.leverage)[: min(_SCREENED, np.count_nonzero(guess))]
    branches, changes = np.union1d(favoured, np.flatnonzero(acted)), []
    for snapshot, own in enumerate(factors):
        if clock.expired or not len(branches):
            return []
        clock.count()
        changes.append(screen.in_snapshot(at, snapshot, own, branches, math.inf))
    pairs = zip(branches, np.transpose(changes), strict=True)
    stretches = filter(None, (_best_stretch(rules, at, *pair, min_gain, refused) for pair in pairs))
    return [topology ^ at.topology for _, topology in sorted(stretches, key=lambda stretch: stretch[0])]


def _best_stretch(
    rules: Rules, at: Optimum, branch: int, changes: Floats, min_gain: float, refused: set[Topology]
) -> tuple[float, Topology] | None:
    """The change in the objective and the topology, for the best allowed stretch among the most promising."""
    decisions, now = rules.decisions, at.statuses[:, branch]
    count, choices = len(now), []
    changes = np.clip(np.where(rules.free[:, branch], changes, np.inf), -1e15, 1e15)
    padded = np.concatenate([[decisions.initial[branch]], now])
    switches = np.append(0, np.cumsum(padded[1:] != padded[:-1]))
    first, end = np.triu_indices(count + 1, 1)
    for status in (False, True):
        sums = np.append(0.0, np.cumsum(np.where(now != status, changes, 0.0)))
        after = np.append(now, status)[end] != status
        more = (
            1 * (padded[first] != status) + after - (switches[np.minimum(end + 1, count)] - switches[first])
        )
        gain = sums[end] - sums[first] + decisions.change_cost * more
        if decisions.max_changes is not None:
            made = np.count_nonzero(at.statuses != np.vstack([decisions.initial, at.statuses[:-1]]))
            gain[made + more > decisions.max_changes] = np.inf
        best = np.argsort(gain, kind="stable")[
            : min(4 * count, np.count_nonzero(gain < decisions.switching_cost))
        ]
        choices += [(gain[i], sums[end[i]] - sums[first[i]], first[i], end[i], status) for i in best]
    for _, change, start, stop, status in sorted(choices):
        statuses = at.statuses.copy()
        statuses[start:stop, branch] = status
        in_all = change + decisions.charge(statuses) - at.charge
        if (
            in_all < -min_gain
            and rules.admit(statuses)
            and (new := decisions.topology(statuses)) not in refused
        ):
            return in_all, new
    return None
