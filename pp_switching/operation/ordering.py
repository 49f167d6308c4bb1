"""An order of actions that passes through as few infeasible states as can be found."""

import heapq
import math
from collections.abc import Callable, Sequence

from pp_switching.runtime.clock import Clock

State = frozenset[int]
_SPARE_STATES = 4096  # beyond those of one pass: enough to see every state of twelve actions


def order_actions(
    actions: Sequence[int], cost: Callable[[State], float], clock: Clock
) -> tuple[list[list[int]], bool]:
    """The actions in steps that each end in a state of finite cost, and whether no finer steps exist.

    Depth first, cheapest state first; an infeasible state is entered only when no path avoids it.
    """
    goal = frozenset(actions)
    most = len(goal) * (len(goal) + 1) // 2 + _SPARE_STATES
    seen: set[State] = {frozenset()}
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
            if (state := done | {action}) not in seen and not clock.expired:
                seen.add(state)
                value = cost(state)
                heapq.heappush(
                    waiting, (infeasible + (value == math.inf), -len(state), value, (*path, action))
                )
    steps = _steps(_completed(furthest, actions, cost), cost)
    return steps, len(steps) == len(goal)


def _completed(
    path: tuple[int, ...], actions: Sequence[int], cost: Callable[[State], float]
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


def _steps(order: Sequence[int], cost: Callable[[State], float]) -> list[list[int]]:
    steps, start = [], 0
    for end in range(1, len(order) + 1):
        if end == len(order) or cost(frozenset(order[:end])) < math.inf:
            steps.append(list(order[start:end]))
            start = end
    return steps
