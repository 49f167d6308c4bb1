"""The grids of `scheduled` with stations split by hand, and the optimum by enumeration.

A split is (bus, moved), with `moved` a frozenset of ("branch", i) and ("unit", i). Nothing here imports the
package.
"""

import itertools
import math
from dataclasses import replace

from scheduled import element


def attached(case, bus):
    branches = [("branch", i) for i, branch in enumerate(case.branches) if bus in (branch.start, branch.end)]
    return branches + [("unit", i) for i, unit in enumerate(case.units) if bus in unit.ports]


def splits_of(case, bus):
    """Each once: the first element stays."""
    _, *rest = items = attached(case, bus)

    def in_service(own):
        return sum(kind == "branch" and case.branches[index].closed for kind, index in own)

    sets = (frozenset(own) for size in range(len(rest) + 1) for own in itertools.combinations(rest, size))
    return [(bus, moved) for moved in sets if 2 <= in_service(moved) <= in_service(items) - 2]


def with_splits(question, splits):
    """A bus that is lost takes both its busbars."""
    case, lost = question.case, question.contingencies
    for bus, moved in splits:
        new = case.buses
        case = replace(case, buses=new + 1)
        for kind, index in moved:
            if kind == "branch":
                case = case.with_branch(
                    index, **{"start" if case.branches[index].start == bus else "end": new}
                )
            else:
                case = case.with_unit(index, **{"bus" if case.units[index].bus == bus else "to": new})
        lost = tuple(own + (("bus", new),) * (("bus", bus) in own) for own in lost)
    return replace(question, case=case, contingencies=lost)


def value(question, switched, splits):
    """None if it cuts off more than the unswitched grid does, or makes a bridge that it may not."""
    split, case = with_splits(question, splits), question.case
    if not question.new_bridges and split.case.bridges(split.case.closed(switched)) - case.bridges(
        case.closed()
    ):
        return None
    for before, after in zip(((), *question.contingencies), ((), *split.contingencies), strict=True):
        live = case.left((), before)[1]
        live |= {case.buses + number for number, (bus, _) in enumerate(splits) if bus in live}
        if not split.case.left(switched, after)[1] >= live:
            return None
    return split.value(switched)


def best(question, budget, buses, switchable, max_splits=math.inf, charge=0.0):
    least = math.inf
    for count in range(min(budget, max_splits) + 1):
        for chosen in itertools.combinations(buses, count):
            for splits in itertools.product(*(splits_of(question.case, bus) for bus in chosen)):
                for size in range(budget - count + 1):
                    for switched in itertools.combinations(switchable, size):
                        if (own := value(question, switched, splits)) is not None:
                            least = min(least, own + charge * (count + size))
    return least


def from_result(host, case, result):
    splits = []
    for split in result.splits:
        names = {element(host, case, item): item for item in attached(case, int(split.bus))}
        splits.append((int(split.bus), frozenset(names[name] for name in split.moved)))
    return splits
