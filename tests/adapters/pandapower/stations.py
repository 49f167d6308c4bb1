"""A small congested net whose hub is a station of one of several layouts."""

import copy

import numpy as np
from adapters.pandapower.nets import KV, add_gen, add_line, assert_power_flow_confirms, empty, fresh, pp

HUB = 0
BAYS = [("line", 0), ("line", 1), ("line", 2), ("line", 3), ("load", 0), ("gen", 0)]


@fresh
def hub():
    """Bus 0 has four lines, a load and a gen. Cheap power from bus 1 overloads line 0, which leads to it."""
    net = empty()
    pp.create_buses(net, 5, KV, name=list("HABCD"), min_vm_pu=0.9, max_vm_pu=1.1)
    for far, x_ohm, mw in ((1, 5.0, 50.0), (2, 9.0, 70.0), (3, 11.0, 90.0), (4, 7.0, 40.0)):
        add_line(net, HUB, far, x_ohm, mw)
    for start, end, x_ohm, mw in (
        (1, 2, 12.0, 90.0),
        (2, 3, 14.0, 30.0),
        (3, 4, 10.0, 60.0),
        (4, 1, 25.0, 60.0),
    ):
        add_line(net, start, end, x_ohm, mw)
    pp.create_ext_grid(net, 1, min_p_mw=0.0, max_p_mw=500.0)
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    add_gen(net, HUB, 40.0, 30.0)
    add_gen(net, 3, 55.0)
    add_gen(net, 4, 70.0)
    pp.create_loads(net, [HUB, 3, 4], [35.0, 75.0, 45.0])
    return net


def attach(net, element, bus):
    table, label = element
    net[table].at[label, "from_bus" if table == "line" else "bus"] = bus


def _own_bus(net, element):
    attach(net, element, bus := pp.create_bus(net, KV))
    return bus


def _breaker(net, one, other):
    """Between two disconnectors."""
    inner = pp.create_buses(net, 2, KV)
    pp.create_switches(net, [one, *inner], [*inner, other], "b", type=["DS", "CB", "DS"])


@fresh
def station(layout):
    net = hub()
    if layout == "bus":
        return net
    if layout == "ring":
        buses = [HUB, *(_own_bus(net, element) for element in BAYS[1:])]
        order = [buses[at] for at in (0, 4, 2, 1, 5, 3)]
        for one, other in zip(order, np.roll(order, 1), strict=True):
            _breaker(net, one, other)
        return net
    second = pp.create_bus(net, KV)
    bays = [_own_bus(net, element) for element in BAYS]
    if layout == "breaker and a half":
        for pair in ((0, 3), (1, 2), (4, 5)):
            string = [HUB, *(bays[at] for at in pair), second]
            pp.create_switches(net, string[:-1], string[1:], "b", type="CB")
        return net
    pp.create_switch(net, HUB, second, "b", closed=layout == "double", type="CB")
    for at, bay in enumerate(bays):
        on_second = layout == "double" and at % 2 == 1
        pp.create_switches(net, [HUB, second], [bay, bay], "b", closed=[not on_second, on_second], type="DS")
    return net


def split_by_hand(moved):
    net = hub()
    new = pp.create_bus(net, KV)
    for element in moved:
        attach(net, element, new)
    return net


def power_flow(net):
    solved = copy.deepcopy(net)
    pp.reset_results(solved)
    pp.rundcpp(solved)
    return solved


def assert_tables_confirmed(net, result):
    """Flows, and every angle and bus power in the tables, are those of rundcpp after `apply`."""
    replay = assert_power_flow_confirms(net, result)
    # With several slacks, another of them may keep its angle.
    turn = (replay.res_bus.va_degree - net.res_bus.va_degree).median() if len(net.ext_grid) > 1 else 0.0
    for table in ("bus", "line", "trafo", "trafo3w", "gen"):
        ours, theirs = net[f"res_{table}"], replay[f"res_{table}"].loc[net[table].index]
        columns = [name for name in theirs if name.startswith("va_") or name == "p_mw"]
        turned = ours[columns] + [0.0 if name == "p_mw" else turn for name in columns]
        np.testing.assert_allclose(turned, theirs[columns], atol=1e-5, err_msg=table)
    return replay
