"""What the switches of a random station allow, and the fewest to operate, against all their states."""

import itertools

import numpy as np
import pytest

from pp_switching.core.equipment import Switchgear
from pp_switching.network.busbars import Busbars

BAYS, BUSES, SWITCHES = 4, 8, 12


def parts(ends, closed):
    part = list(range(BUSES))
    for one, other in itertools.compress(ends, closed):
        kept, merged = part[one], part[other]
        part = [kept if own == merged else own for own in part]
    return part[:BAYS]


def second_busbar(ends, closed):
    """None unless there are two busbars with two bays each."""
    part = parts(ends, closed)
    moved = frozenset(bay for bay in range(BAYS) if part[bay] != part[0])
    return moved if len(set(part)) == len(moved) == 2 else None


@pytest.mark.parametrize("seed", range(15))
def test_the_fewest_operations(seed):
    random = np.random.default_rng(seed)
    while True:
        ends = [random.choice(BUSES, 2, replace=False).tolist() for _ in range(SWITCHES)]
        closed = random.random(SWITCHES) < 0.5
        if len(set(parts(ends, closed))) == 1:
            break
    fewest = {}
    for state in itertools.product((False, True), repeat=SWITCHES):
        if moved := second_busbar(ends, state):
            fewest[moved] = min(fewest.get(moved, SWITCHES), (closed != state).sum())

    gear = Switchgear("bus", None, None, [], [], np.array(ends).T, closed, random.random(SWITCHES) < 0.3)
    busbars, found = Busbars(gear, np.arange(SWITCHES), dict.fromkeys(range(BAYS), 1), 0), {}
    for rest in itertools.product((False, True), repeat=len(busbars.bays) - 1):
        assignment = np.array([False, *rest])
        moved = frozenset(itertools.chain(*itertools.compress(busbars.bays, assignment)))
        if len(moved) == 2 and busbars.allow(assignment[None])[0]:
            operations, state = busbars.operations(assignment), closed.copy()
            state[operations.closed], state[operations.opened] = True, False
            assert second_busbar(ends, state) == moved
            found[moved] = len(operations)
    assert found == fewest
