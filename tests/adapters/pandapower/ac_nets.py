"""Nets with reactive power, and checks against pandapower's AC power flow."""

import copy
import warnings

import numpy as np
import pytest
from adapters.pandapower.nets import fresh, pp, triangle, with_dead_buses_blank, zoo
from adapters.pandapower.stations import station

import pp_switching as pps

pytest.importorskip("casadi")

UNITS = ("ext_grid", "gen", "sgen", "load", "storage", "dcline", "motor", "ward", "shunt")


def with_ac_data(net):
    """Resistance, charging, reactive demand, and every limit, so that nothing has to be assumed."""
    net.line["r_ohm_per_km"] = 0.15 * net.line.x_ohm_per_km.abs()
    net.line[["c_nf_per_km", "g_us_per_km"]] = 300.0, 2.0
    net.load["q_mvar"] = 0.2 * net.load.p_mw
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.92, 1.08
    for table in ("ext_grid", "gen"):
        net[table][["min_q_mvar", "max_q_mvar"]] = -60.0, 60.0
    return net


@fresh
def ac_triangle():
    return with_ac_data(triangle())


@fresh
def ac_station(layout):
    """The hub also has a capacitor, and a line that is open at its far end."""
    net = with_ac_data(station(layout))
    pp.create_shunt(net, net.load.bus[0], -4.0)
    stub = pp.create_line_from_parameters(net, net.load.bus[0], 3, 1.0, 1.0, 8.0, 900.0, 1.0)
    pp.create_switch(net, 3, stub, "l", closed=False)
    return net


@fresh
def ac_zoo():
    """Every element that works in AC. Lines 11 and 12 and trafo 2 are energised from one end."""
    net = with_ac_data(zoo())
    net.xward["in_service"] = False
    net.trafo.loc[2, ["vn_hv_kv", "i0_percent"]] = 115.0, 0.8
    net.trafo.loc[6, ["vn_lv_kv", "i0_percent"]] = 20.5, 0.6
    net.impedance[["rtf_pu", "xtf_pu", "gf_pu", "bf_pu", "bt_pu"]] = 0.012, 0.21, 0.001, 0.02, 0.05
    net.ward[["qs_mvar", "qz_mvar"]] = 0.7, -1.5
    net.sgen[["q_mvar", "min_q_mvar", "max_q_mvar"]] = [[3.0, -2.0, 2.0], [0.5, -4.0, 4.0]]
    net.storage[["q_mvar", "min_q_mvar", "max_q_mvar"]] = 0.4, -1.0, 2.0
    net.load.loc[net.load.controllable, ["min_q_mvar", "max_q_mvar"]] = 0.5, 3.0
    net.dcline[["min_q_from_mvar", "max_q_from_mvar", "min_q_to_mvar", "max_q_to_mvar"]] = (
        -3.0,
        3.0,
        -2.0,
        2.0,
    )
    net.dcline[["to_bus", "loss_mw", "loss_percent"]] = 9, 0.1, 2.0
    net.dcline[["from_bus", "vm_from_pu", "vm_to_pu"]] = 12, 0.99, 1.01
    net.ext_grid["vm_pu"], net.gen["vm_pu"] = 1.02, 1.01
    pp.create_shunt(net, 2, -3.0)
    pp.create_shunt(net, 2, 5.0, in_service=False)
    return net


def power_flow(net, **options):
    solved = copy.deepcopy(net)
    pp.reset_results(solved)
    pp.runpp(solved, numba=False, tolerance_mva=1e-9, **options)
    return with_dead_buses_blank(solved)


def assert_runpp_confirms(net, result, tolerance=2e-3):
    """`apply` is silent, and a default runpp then gives every figure in the result tables of `net`."""
    replay = copy.deepcopy(net)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pps.SwitchingWarning)
        pps.apply(replay, result)
    replay = power_flow(replay)
    for table in ("bus", "line", "trafo", "trafo3w", "impedance", "switch", *UNITS):
        ours, theirs = net[f"res_{table}"], replay[f"res_{table}"].loc[net[table].index]
        for column in theirs if len(theirs) else ():
            own, other = ours[column].to_numpy(float), theirs[column].to_numpy(float)
            if table == "switch":  # runpp has no flow for an ideal one that the result closes
                own, other = own[~np.isnan(other)], other[~np.isnan(other)]
            if column.startswith("va_"):
                other = (
                    own + (other - own + 180) % 360 - 180
                    if (np.isnan(own) == np.isnan(other)).all()
                    else other
                )
            within = tolerance / 100 if column.startswith("vm_") else tolerance
            np.testing.assert_allclose(own, other, atol=within, rtol=1e-5, err_msg=f"{table}.{column}")
    return replay
