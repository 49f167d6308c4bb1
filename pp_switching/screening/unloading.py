"""A tabu search for flips that unload the branches at a fixed dispatch, among a working set of W branches.

With d the angle across each branch less its shift, and R[c] the angles per MW sent along branch c, a flip is

    d -= R[c] d[c] / q        R -= outer(R[:, c], R[c]) / q        q = R[c, c] -+ 1 / b[c]

(minus to open). So a step judges every flip with no LP and no sparse solve. It minimises the penalties on
the overloads, and where no flip lowers them it raises the weights of those that persist. The columns of R
after the first W are the angles of some nodes, whose spread the angle box limits.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger

from pp_switching.contingency.update import ISLANDING
from pp_switching.core.grid import Flags, Floats

_PASSED = 1e-7  # rad
_JUDGED = 24  # flips that are judged on all branches, after all were on the overloaded ones
_TENURE = 6  # a flip is not reversed for 2 to so many more steps
_MOST_RAISED = 30  # the factor on the weights in one step


@dataclass(frozen=True, eq=False)
class WorkingSet:
    response: Floats  # (W, W + nodes) R, which the search overwrites
    angle: Floats  # (W + nodes,) d
    susceptance: Floats  # (W,)
    closed: Flags  # (W,)
    angle_range: Floats  # (2, W) of d while closed
    penalty: Floats  # (W,) per rad
    price: Floats  # (W,) of each flip: above 0 for an action, below 0 to undo one, inf if not allowed
    spare_actions: float
    spread: float  # rad
    box_penalty: float  # per rad


def unload(work: WorkingSet, steps: int, emphasis: float, random: np.random.Generator) -> Flags:
    """(W,) the statuses with the least sum of penalties and prices on the way. Weights rise by `emphasis`."""
    response, angle, closed, price = work.response, work.angle, work.closed.copy(), work.price.copy()
    count, spare, has_box = len(closed), work.spare_actions, len(work.angle) > len(work.closed)
    middle, room = work.angle_range.mean(axis=0), np.diff(work.angle_range, axis=0)[0] / 2
    weight, box_weight, conducts = work.penalty.copy(), work.box_penalty, 1.0 * closed
    self_response, reactance = response.diagonal(), np.where(closed, -1.0, 1.0) / work.susceptance
    smallest, barred_until = ISLANDING * np.abs(reactance), np.where(np.isinf(price), np.inf, 0.0)
    tenures, judged = 2 + random.integers(_TENURE, size=steps), np.arange(min(_JUDGED, count))
    best, least, paid, beyond, high, low = work.closed, np.inf, 0.0, 0.0, 0, 0
    for step in range(steps + 1):
        off = angle[:count] - middle
        excess = (np.abs(off) - room) * conducts
        over = (excess > _PASSED).nonzero()[0]
        if has_box:
            high, low = count + int(angle[count:].argmax()), count + int(angle[count:].argmin())
            beyond = max(angle[high] - angle[low] - work.spread - _PASSED, 0.0)
        excess = excess[over]
        if (total := work.penalty[over] @ excess + work.box_penalty * beyond + paid) < least and spare >= 0:
            best, least = closed.copy(), total
        if step == steps or not (len(over) or beyond or spare < 0):
            break
        divisor = self_response + reactance
        barred = (np.abs(divisor) < smallest) | (barred_until > step)
        if spare < 0:  # an exchange takes the new action first
            barred |= price > 0
        divisor[barred] = np.inf
        transaction, cost = angle[:count] / divisor, price.copy()
        cost[barred] = np.inf

        after = np.abs(off[over, None] - response[over, :count] * transaction) - room[over, None]
        after[np.arange(len(over)), over] = 0.0
        relief = weight[over] @ (excess[:, None] - np.maximum(after, 0.0))
        if beyond:
            relief += box_weight * np.minimum((response[:, high] - response[:, low]) * transaction, beyond)
        flips = (cost - relief).argpartition(_JUDGED)[:_JUDGED] if count > _JUDGED else judged

        angles = response[flips]
        angles *= -transaction[flips, None]
        angles += angle
        after = angles[:, :count] - middle
        np.abs(after, out=after)
        after -= room
        np.maximum(after, 0.0, out=after)
        change = after @ (weight * conducts) + cost[flips] - (weight[over] @ excess + box_weight * beyond)
        change += after[judged, flips] * (weight * (1 - 2 * conducts))[flips]
        if has_box:
            nodes = angles[:, count:]
            change += box_weight * np.maximum(nodes.max(axis=1) - nodes.min(axis=1) - work.spread, 0.0)
        if change[place := change.argmin()] >= 0 and spare >= 0:
            # The least factor on the weights at which a flip pays.
            factor = 1 + change / np.maximum(relief[flips], 1e-12)
            raised = emphasis
            if factor.min() < _MOST_RAISED:
                place = factor.argmin()
                raised = factor[place] * emphasis**0.3
            weight[over] *= raised
            box_weight *= raised if beyond else 1.0
        if change[place] == np.inf:
            continue
        flip = flips[place]
        angle, row = angles[place], response[flip].copy()
        dger(-1 / divisor[flip], row, row[:count], a=response.T, overwrite_a=True)
        paid, spare = paid + price[flip], spare - (1 if price[flip] > 0 else -1)
        closed[flip], conducts[flip] = not closed[flip], 1 - conducts[flip]
        reactance[flip], price[flip], barred_until[flip] = (
            -reactance[flip],
            -price[flip],
            step + tenures[step],
        )
    return best
