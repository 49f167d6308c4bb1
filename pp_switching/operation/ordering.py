"""An order of actions that passes through as few infeasible topologies as can be found."""

import heapq
import math
from collections.abc import Callable, Sequence

from pp_switching.core.clock import Clock

Taken = frozenset[int]  # the actions so far, by their numbers
_SPARE_TOPOLOGIES = 4096  # beyond those of one pass: enough to see every topology of twelve actions


def order_actions(
    actions: Sequence[int], cost: Callable[[Taken], float], clock: Clock
) -> tuple[list[list[int]], bool]:
    """The actions in steps that each end in a topology of finite cost, and whether no finer steps exist.

    Depth first, cheapest topology first; an infeasible topology is entered only when no path avoids it.
    """
    goal = frozenset(actions)
    most = len(goal) * (len(goal) + 1) // 2 + _SPARE_TOPOLOGIES
    seen: set[Taken] = {frozenset()}
    waiting: list[tuple[int, int, float, tuple[int, ...]]] = [(0, 0, 0.0, ())]
    furthest: tuple[int, ...] = ()
    while len(seen) < most and not clock.expired:
        infeasible, _, _, path = heapq.heappop(waiting)
        done = frozenset(path)
        if done == goal:
            return _steps(path, cost), True
        if len(path) > len(furthest) and cost(done) < math.inf:
            furthest = path
        for action in actions:
            if (taken := done | {action}) not in seen and not clock.expired:
                seen.add(taken)
                value = cost(taken)
                heapq.heappush(
                    waiting, (infeasible + (value == math.inf), -len(taken), value, (*path, action))
                )
    steps = _steps(_completed(furthest, actions, cost), cost)
    return steps, len(steps) == len(goal)


def _completed(
    path: tuple[int, ...], actions: Sequence[int], cost: Callable[[Taken], float]
) -> Sequence[int]:
    """Takes each action that is feasible when its turn comes, and the rest when none is."""
    order, left = list(path), [action for action in actions if action not in path]
    while True:
        count = len(order)
        for action in list(left):
            if cost(frozenset([*order, action])) < math.inf:
                order.append(action)
                left.remove(action)
        if len(order) == count:
            return order + left


def _steps(order: Sequence[int], cost: Callable[[Taken], float]) -> list[list[int]]:
    steps, start = [], 0
    for end in range(1, len(order) + 1):
        if end == len(order) or cost(frozenset(order[:end])) < math.inf:
            steps.append(list(order[start:end]))
            start = end
    return steps
