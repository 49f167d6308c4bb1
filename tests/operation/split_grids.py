"""The grids of `small_grids` with a range of taps, with switches, or split by hand."""

from dataclasses import replace


def is_pypsa(net):
    return hasattr(net, "transformers")


def add_range(net, kind="Ideal"):
    """Seven positions, of a degree each if ideal, or in PyPSA from -3 to 3 degrees."""
    if is_pypsa(net):
        net.transformers[["phase_shift_min", "phase_shift_max"]] = -3.0, 3.0
        return net
    step = {"tap_step_degree": 1.0} if kind == "Ideal" else {"tap_step_degree": 60.0, "tap_step_percent": 2.0}
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -3, "tap_max": 3}
    net.trafo = net.trafo.assign(**taps, **step, tap_changer_type=kind)
    return net


def set_taps(net, position):
    if is_pypsa(net):
        net.transformers["phase_shift"] = position
    else:
        net.trafo["tap_pos"] = position
    return net


def double_busbar(net, bus):
    """Each element of a pandapower bus gets a bay with two disconnectors, and the busbars a breaker."""
    import pandapower as pp

    second = pp.create_bus(net, net.bus.vn_kv[bus])
    pp.create_switch(net, bus, second, "b", type="CB")
    ends = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}
    for table in ("line", "trafo", "load", "sgen", "ext_grid"):
        for column in ends.get(table, ("bus",)):
            for label in net[table].index[net[table][column] == bus]:
                net[table].at[label, column] = bay = pp.create_bus(net, net.bus.vn_kv[bus])
                for busbar in (bus, second):
                    pp.create_switch(net, busbar, bay, "b", closed=busbar == bus, type="DS")
    return net


def split_by_hand(case, split):
    """The new busbar is the last bus. `split` has the names of either host."""
    bus, new = int(split["bus"]), len(case.demand)
    demand, generators = [*case.demand, 0.0], list(case.generators)
    for table, label in split["moved"]:
        index = int(str(label).removeprefix("g")) + (table == "sgen")
        if table.lower() == "load":
            demand[bus], demand[new] = 0.0, demand[bus]
        elif table in ("sgen", "ext_grid", "Generator"):
            generators[index] = (new, *generators[index][1:])
        else:
            case = case.with_branch(index, **{"start" if case.branches[index].start == bus else "end": new})
    return replace(case, demand=demand, generators=generators)
