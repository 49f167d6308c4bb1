"""The networks on which the release was recorded. Changing one makes the records void."""

import numpy as np
import pytest

import pp_switching as pps


def case(name, rating=1.0):
    net = getattr(pytest.importorskip("pandapower.networks"), name)()
    net.line["max_loading_percent"] *= rating
    return net


def ieee118(load=1.0):
    pytest.importorskip("pandapower")
    net = pps.cases.ieee118_congested()
    net.load["p_mw"] *= load
    return net


def ieee118_with_lines_out(lines):
    net = ieee118()
    net.line.loc[lines, "in_service"] = False
    return net


def weak_lines(local_mw=100.0):
    """Opening lines 1 and 3 is cheapest in DC. Opening line 1 gives an undervoltage in AC."""
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    plant, town, works = pp.create_buses(net, 3, vn_kv=110.0, min_vm_pu=0.975, max_vm_pu=1.05)
    pp.create_poly_cost(net, pp.create_ext_grid(net, plant), "ext_grid", 10.0)
    for bus, q_mvar in ((town, 30.0), (works, 0.0)):
        pp.create_load(net, bus, p_mw=100.0, q_mvar=q_mvar)
        local = pp.create_sgen(net, bus, 0.0, min_p_mw=0.0, max_p_mw=local_mw, controllable=True)
        pp.create_poly_cost(net, local, "sgen", 50.0)
        for max_i_ka in (1.0, 0.2):
            pp.create_line_from_parameters(net, plant, bus, 1, 1, 10, 0, max_i_ka, max_loading_percent=100)
    return net


def mesh(snapshots=1, storage=False, commitment=False, backup_mw=150.0, side=4, seed=3):
    """A PyPSA lattice with cheap units in two corners and dear ones at every other bus."""
    n = pytest.importorskip("pypsa").Network()
    draw = np.random.RandomState(seed).uniform  # NumPy keeps this stream unchanged
    n.set_snapshots(range(snapshots))
    buses = [f"b{number}" for number in range(side * side)]
    pairs = [(a, a + 1) for a in range(len(buses)) if (a + 1) % side]
    pairs += [(a, a + side) for a in range(len(buses) - side)]
    n.add("Carrier", "AC")
    n.add("Bus", buses, v_nom=220.0)
    n.add(
        "Line",
        [f"l{a}_{b}" for a, b in pairs],
        bus0=[buses[a] for a, _ in pairs],
        bus1=[buses[b] for _, b in pairs],
        x=draw(5, 25, len(pairs)),
        r=0.5,
        s_nom=draw(30, 220, len(pairs)),
    )
    n.add("Generator", ["west", "east"], bus=[buses[0], buses[-1]], p_nom=600.0, marginal_cost=[10.0, 18.0])
    dear = buses[1:-1:2]
    prices = draw(35, 80, len(dear))
    committed = {
        "committable": True,
        "p_min_pu": 0.2,
        "start_up_cost": 200.0,
        "min_up_time": 2,
        "up_time_before": 0,
    }
    n.add(
        "Generator", dear, bus=dear, p_nom=backup_mw, marginal_cost=prices, **committed if commitment else {}
    )
    peak = draw(15, 50, len(buses))
    n.add("Load", buses, bus=buses, p_set=peak * draw(0.6, 1.3, (snapshots, len(buses))))
    if storage:
        n.add("StorageUnit", "battery", bus=buses[side + 2], p_nom=25.0, max_hours=2.0, efficiency_store=0.9)
    return n
