"""The triangle of `study_networks` with reactive power and every limit, and its host's AC power flow."""

import copy

import numpy as np
import pytest
from study_networks import network, over_time

import pp_switching as pps

pytest.importorskip("casadi")

AC = {"power_flow": "ac", "threads": 1}


def with_ac_data(net, reactive=30.0):
    """Unit c gives so little reactive power that it has a price."""
    if hasattr(net, "generators"):
        net.lines["r"], net.loads["q_set"] = 1.0, reactive
        net.buses[["v_mag_pu_min", "v_mag_pu_max"]] = 0.9, 1.1
        net.generators["q_min"], net.generators["q_max"] = -100.0, [200.0, 10.0]
        net.generators["control"] = ["Slack", "PV"]
        return net
    net.line["r_ohm_per_km"], net.load["q_mvar"] = 1.0, reactive
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    net.ext_grid[["min_q_mvar", "max_q_mvar", "vm_pu"]] = -100.0, 200.0, 1.1
    net.gen[["min_q_mvar", "max_q_mvar"]] = -100.0, 10.0
    return net


def ac_network(host, **changes):
    return with_ac_data(network(host, **changes))


def ac_over_time(host, loads, weights, **changes):
    net, arguments = over_time(host, loads, weights, **changes)
    return with_ac_data(net), arguments | AC


def in_power_flow(net, result):
    """The losses and the voltages that the host finds once the result is applied."""
    net = copy.deepcopy(net) if hasattr(net, "ext_grid") else net.copy()
    pps.apply(net, result)
    if hasattr(net, "generators"):
        net.pf()
        return np.nansum(net.lines_t.p0 + net.lines_t.p1), net.buses_t.v_mag_pu.to_numpy()[0]
    pytest.importorskip("pandapower").runpp(net, numba=False)
    return net.res_line.pl_mw.sum(), net.res_bus.vm_pu.to_numpy()
