"""What each action of the option `permitted` does to a grid, as `Action`s."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pp_switching.core.equipment import Operation, Shifter
from pp_switching.core.grid import Element, Flags
from pp_switching.core.permitted import NamedAction, Permitted, Setting, UsageLimit
from pp_switching.core.topology import Action
from pp_switching.errors import InputError, warn
from pp_switching.network.sequence import actions_of, operations_of
from pp_switching.network.stations import Station
from pp_switching.network.switchyard import Switchyard


@dataclass(frozen=True, eq=False)
class PermittedAction:
    """One way to take a named action, which counts as one. A range of taps has one for each position.

    `Declared.permitted` lists them, with positions in `Declared.stations` and `Declared.shifters`. No other
    action may be taken. Before any outage they are those that are `named.preventive`, after one those that
    `may_follow` it, and several together must be `within_limits`.
    """

    named: NamedAction
    actions: tuple[Action, ...]  # taken together; the tap of a continuous shifter has the setting 0
    operations: tuple[Operation, ...]  # of the switches that it names, in a safe order
    by_switches: tuple[Action, ...]  # those of `actions` that these carry out

    def may_follow(self, lost: Iterable[Element]) -> bool:
        """`lost` are the `Contingency.elements`."""
        return self.named.after is None or set(lost) in map(set, self.named.after)


def within_limits(limits: Iterable[UsageLimit], taken: Sequence[PermittedAction], curative: bool) -> bool:
    """`limits` are those of `Options.permitted`."""
    return all(
        sum(limit.weights.get(one.named.name, 0) for one in taken) <= limit.most
        for limit in limits
        if limit.curative == curative
    )


def permitted_actions(
    permitted: Permitted,
    yard: Switchyard,
    stations: Sequence[Station],
    shifters: Sequence[Shifter],
    may_open: Flags,
) -> list[PermittedAction]:
    """A list serves many states of a grid, so what does not suit this one is left out, with a warning."""
    found, left_out = [], defaultdict(list)
    for named in permitted.actions:
        try:
            found += _ways(named, yard, stations, shifters, may_open)
        except InputError as reason:
            left_out[str(reason)].append(repr(named.name))
    for why, names in left_out.items():
        warn(f"Each of these permitted actions {why}, so it is left out: {', '.join(names)}.")
    return found


def _ways(
    named: NamedAction,
    yard: Switchyard,
    stations: Sequence[Station],
    shifters: Sequence[Shifter],
    may_open: Flags,
) -> list[PermittedAction]:
    grid, switches, direct, taps = yard.grid, {}, [], []
    for setting in named.settings:
        closes, branch = setting.action == "close", grid.branch_index.get(setting.element)
        if setting.action == "tap":
            taps.append(_taps(setting, shifters))
        elif setting.element in yard.switch_index:
            switches[yard.switch_index[setting.element]] = closes
        elif branch is None and closes:
            raise InputError("closes what cannot be put back, or is not closable")
        elif branch is None and setting.element in grid.whole.values():
            raise InputError("opens a branch that is not switchable")
        elif branch is not None and grid.closed[branch] != closes:
            direct.append(Action(branch, "close" if closes else "open"))
    by_switches, operations = actions_of(yard, stations, switches) if switches else ([], [])
    actions = tuple(dict.fromkeys([*by_switches, *direct]))
    if not all(may_open[action.position] for action in actions if action.kind == "open"):
        raise InputError("opens a branch that is not switchable")
    if direct and operations_of(yard, stations, actions) is None:
        raise InputError("has no switching order that takes out nothing else")
    ways = [(*actions, *filter(None, moved)) for moved in product(*taps)]
    if not any(ways):
        raise InputError("changes nothing by itself in the grid as it stands")
    return [PermittedAction(named, way, tuple(operations), tuple(by_switches)) for way in ways if way]


def _taps(setting: Setting, shifters: Sequence[Shifter]) -> list[Action | None]:
    """None stands for the position at which it is."""
    at = next((at for at, shifter in enumerate(shifters) if shifter.element == setting.element), None)
    if at is None:
        raise InputError("moves a tap that is not shiftable")
    if not shifters[at].has_taps:
        return [Action(at, "tap")]
    positions = shifters[at].positions
    least, most = np.array([setting.positions, setting.steps], dtype=float).T + np.array([0, positions[0]])
    if not len(
        rows := np.flatnonzero(~((positions[:, None] < least) | (positions[:, None] > most)).any(axis=1))
    ):
        raise InputError("sets a tap to a position that it does not have")
    return [Action(at, "tap", setting=row) if row else None for row in rows.tolist()]


def read_openings(yard: Switchyard, permitted: Sequence[PermittedAction]) -> Flags:
    """(K,) the branches that these open. The yard learns of those that only named switches may open."""
    opened = np.zeros_like(yard.grid.closed)
    opened[[action.position for one in permitted for action in one.actions if action.kind == "open"]] = True
    # What may be done before an outage is not done with the switches of a curative action.
    early = {one.actions for one in permitted if one.named.preventive}
    ways = [one for one in permitted if one.named.preventive or one.actions not in early]
    directly = {action for one in ways for action in one.actions if action not in one.by_switches}
    for one in ways:
        if len(one.actions) == 1 and (action := one.actions[0]).kind == "open" and action not in directly:
            yard.permitted.setdefault(action, list(one.operations))
            yard.opens_alone[action.position] = True
    return opened


def refuse_combined(permitted: Iterable[PermittedAction]) -> None:
    """A run chooses each opening, closing, split and tap by itself."""
    faults = {
        f"{one.named.name!r} ({', '.join(f'{count} {kind}' for kind, count in kinds.items())})": None
        for one in permitted
        for kinds in [Counter(action.kind for action in one.actions)]
        if one.named.preventive and (len(one.actions) > 1 or "move" in kinds)
    }
    if faults:
        raise InputError(
            "run_ots and build_model take a permitted action only if it is one opening, closing, split or "
            f"tap, unlike {', '.join(faults)}. Permit each part by itself, leave these out, or use remedies."
        )


def with_permitted_splits(
    stations: Sequence[Station], permitted: Iterable[PermittedAction]
) -> dict[int, Station]:
    """By position, the stations that these actions split, with those splits alone and by those switches."""
    ways: dict[int, dict[int, list[Operation]]] = defaultdict(dict)
    for one in sorted(permitted, key=lambda one: len(one.operations)):
        if (action := one.actions[0]).kind == "split":
            ways[action.position].setdefault(action.setting, list(one.operations))
    return {at: replace(stations[at], permitted=ways[at]) for at in sorted(ways)}


def with_permitted_taps(
    shifters: Sequence[Shifter], permitted: Iterable[PermittedAction]
) -> dict[int, Shifter]:
    """By position, the shifters that these actions move, with those taps alone."""
    rows: dict[int, set[int]] = defaultdict(set)
    for one in permitted:
        if (action := one.actions[0]).kind == "tap":
            rows[action.position] |= {0, action.setting}
    return {
        at: replace(
            one, positions=one.positions[kept], shift=one.shift[kept], susceptance=one.susceptance[kept]
        )
        for at in sorted(rows)
        for one in [shifters[at]]
        for kept in [sorted(rows[at]) if one.has_taps else []]
    }
