"""Carry a result's splits, closed switches and taps out on a net's tables, and take them back."""

from collections.abc import Hashable

import numpy as np
import pandapower
import pandas as pd

from pp_switching.adapters.pandapower.inputs import SWITCH_TYPES, Net, flags, names
from pp_switching.adapters.pandapower.switches import BUS_COLUMNS
from pp_switching.adapters.pandapower.taps import tap_columns
from pp_switching.core.equipment import Split
from pp_switching.core.grid import Element, Floats, element_id
from pp_switching.errors import InputError
from pp_switching.result import Result

_MOVABLE = BUS_COLUMNS | {"switch": ("bus", "element")}


def foreign(difference: str) -> InputError:
    return InputError(
        f"The result does not belong to this net: {difference}. Run run_ots or evaluate on the net."
    )


def added_buses(net: Net, result: Result) -> dict[int, Hashable]:
    """The buses that `apply` has added for the result's splits, each with the bus that it was split from."""
    split = {split.bus for split in result.splits if not split.opened}
    couplers = net.switch[(net.switch["et"] == "b") & net.switch["bus"].isin(split)]
    data = result.data
    couplers = couplers[
        ~couplers.index.isin(data["branch_label"].to_numpy()[data["branch_table"] == "switch"])
    ]
    couplers = couplers[~couplers["element"].isin(data["bus"].to_numpy())].drop_duplicates("bus")
    return dict(zip(couplers["element"].tolist(), couplers["bus"].tolist(), strict=True))


def by_bus(net: Net, result: Result, name: str) -> Floats:
    """The result's `node`, `angle` or `voltage` for each bus of a net on which its splits are made."""
    data, added = result.data.isel(snapshot=0), added_buses(net, result)
    values = pd.Series(data[name].to_numpy(), data["bus"].to_numpy())
    if added:
        new = data[f"busbar_{name}"].sel(busbar=list(added.values())).to_numpy()
        values = pd.concat([values, pd.Series(new, list(added))])
    return values.loc[net.bus.index].to_numpy()


def set_splits(net: Net, result: Result) -> None:
    """A bus that an earlier call has added is used again."""
    second = {bus: new for new, bus in added_buses(net, result).items()}
    _operate(net, result.closed_switches, [])
    for split in result.splits:
        if split.opened:
            _operate(net, split.closed, split.opened)
            continue
        if (new := second.get(split.bus)) is None:
            new = _add_busbar(net, split.bus)
        _rejoin(net, split.bus, new)
        _operate(net, [], _couplers(net, split.bus, new))
        for element in split.moved:
            if not _move(net, element, split.bus, new):
                raise foreign(f"{element_id(element)} is not at bus {split.bus}")


def undo_splits(net: Net, result: Result) -> None:
    for new, bus in added_buses(net, result).items():
        _rejoin(net, bus, new)
        net["switch"] = net.switch.drop([label for _, label in _couplers(net, bus, new)])
        net["bus"] = net.bus.drop(new)
    known = {*result.data["branch"].to_numpy(), *result.data["unit"].to_numpy()}
    for split in result.splits:
        _operate(net, split.opened, split.closed)
        _put_back_in_service(net, split, known)
    _operate(net, [], result.closed_switches)


def set_taps(net: Net, result: Result, *, undo: bool = False) -> None:
    positions = {element: (before if undo else after)[0] for element, before, after in result.tap_settings}
    for element in positions:
        _check_known(net, element)
    for (table, label), column in tap_columns(net, positions).items():
        if column not in net[table]:
            raise foreign(f"{table} {label} has no tap")
        net[table].at[label, column] = positions[table, label]


def _check_known(net: Net, element: Element) -> None:
    if element[0] not in _MOVABLE or element[1] not in net[element[0]].index:
        raise foreign(f"the net has no {element_id(element)}")


def _operate(net: Net, closed: list[Element], opened: list[Element]) -> None:
    states = flags(net, "switch", "closed")
    for state, switches in ((True, closed), (False, opened)):
        for switch in switches:
            _check_known(net, switch)
            states[net.switch.index.get_loc(switch[1])] = state
    net.switch["closed"] = states


def _couplers(net: Net, bus: Hashable, new: int) -> list[Element]:
    switch = net.switch
    between = (switch["et"] == "b") & (switch["bus"] == bus) & (switch["element"] == new)
    return [("switch", label) for label in switch.index[between][:1]]


def _add_busbar(net: Net, bus: Hashable) -> int:
    new, name = int(net.bus.index.max()) + 1, names(net, "bus")[net.bus.index.get_loc(bus)] or str(bus)
    row = net.bus.loc[[bus]].set_axis(pd.Index([new], name=net.bus.index.name))
    net["bus"] = pd.concat([net.bus, row.assign(name=f"{name}, busbar 2") if "name" in row else row])
    pandapower.create_switch(net, bus, new, "b", closed=False, type="CB", name=f"{name}, coupler")
    return new


def _rejoin(net: Net, bus: Hashable, new: int) -> None:
    """Moves all but the coupler from the new busbar to the first."""
    coupler = _couplers(net, bus, new)
    for table, columns in _MOVABLE.items():
        if table not in net or not len(frame := net[table]):
            continue
        there = (frame[list(columns)] == new).any(axis=1)
        if table == "switch":
            there &= frame["et"] == "b"
        for label in frame.index[there].tolist():
            if (table, label) not in coupler:
                _move(net, (table, label), new, bus)


def _move(net: Net, element: Element, old: Hashable, new: Hashable) -> bool:
    """With its switches, and the measurements that name their side by its bus. False if it is not there."""
    _check_known(net, element)
    (table, label), frame = element, net[element[0]]
    columns = [column for column in _MOVABLE[table] if frame.at[label, column] == old]
    for column in columns:
        frame.at[label, column] = new
    for attached, kind, code, column in (
        ("switch", "et", SWITCH_TYPES.get(table), "bus"),
        ("measurement", "element_type", table, "side"),
    ):
        if code is not None and attached in net and len(along := net[attached]):
            along.loc[
                (along[kind] == code) & (along["element"] == label) & (along[column] == old), column
            ] = new
    return bool(columns)


def _put_back_in_service(net: Net, split: Split, known: set[str]) -> None:
    """`apply` takes out a dcline or a branch that leads to a dead bus, and a split may have moved one."""
    for table, label in split.moved:
        _check_known(net, (table, label))
        if table in ("dcline", "trafo", "impedance") and element_id((table, label)) not in known:
            net[table]["in_service"] = flags(net, table, "in_service") | np.array(net[table].index == label)
