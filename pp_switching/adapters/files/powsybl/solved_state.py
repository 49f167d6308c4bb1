"""The power balance of each bus at the voltages that a file holds, as a check of what was read.

With the admittances Y and the set-points P of the net, Re(V conj(Y V)) - P is about 0 in a solved state.
"""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import _add_ppc_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import BR_X
from pandapower.pypower.idx_bus import BUS_TYPE, PQ, REF
from pandapower.pypower.makeSbus import makeSbus
from pandapower.pypower.makeYbus import makeYbus
from pandapower.toolbox import element_bus_tuples
from scipy.sparse.linalg import spsolve

from pp_switching.adapters.files.powsybl.buses import Buses
from pp_switching.adapters.files.powsybl.tables import Net, warn_of
from pp_switching.network.graph import Graph

_LARGE_MW = 5.0
_LARGE_SHARE = 0.05  # of the largest flow at the bus
_ROUNDING = np.radians(0.01)  # of the angles, which counts for much across a short branch


def compare_with_solved_state(path: Path, net: Net, network: Any, buses: Buses) -> None:
    state = network.get_buses(attributes=["v_mag", "v_angle"]).dropna()
    state = state[state["v_mag"] > 0]
    # A flat start has one angle, or a few where transformers turn the phase.
    if not len(state) or state["v_angle"].value_counts().max() > 2 * len(state) / 3 or not _has_slack(net):
        return
    state = state.assign(bus=buses.terminals.groupby("bus_id")["bus"].min()).dropna()
    labels = state["bus"].to_numpy(int)
    pu = state["v_mag"].to_numpy() / buses.kv(labels) * np.exp(1j * np.radians(state["v_angle"].to_numpy()))
    missing = pd.Series(
        _missing_power(_as_solved(net, network), labels, pu), net.bus["name"].to_numpy()[labels]
    )
    missing = missing[missing != 0].sort_values(key=abs, ascending=False)
    if len(missing):
        mw = missing.iloc[0]
        warn_of(
            path,
            missing.index,
            "the power at this bus does not balance at the voltages in the file. At the first, they imply "
            f"{abs(mw):,.1f} MW {'more' if mw > 0 else 'less'} infeed than was read. Either the file was "
            "changed after it was solved, or something there is left out or misread. Check that bus.",
        )


def _has_slack(net: Net) -> bool:
    return bool(len(net.ext_grid) or net.gen["slack"].any())


def _as_solved(net: Net, network: Any) -> Net:
    """A copy with the shunts' losses, and with the generators' shares of the slack if the file gives them."""
    net, output = copy.deepcopy(net), -network.get_generators(attributes=["p"])["p"]
    net.shunt["p_mw"] = net.shunt.get("losses_mw", 0.0)
    for table in (net.gen, net.sgen):
        table["p_mw"] = table["origin_id"].map(output).astype(float).fillna(table["p_mw"])
    return net


def _case(net: Net, labels: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """pandapower's arrays for the supplied part of the net, and the rows of these buses there."""
    net.gen["vm_pu"] = net.ext_grid["vm_pu"] = 1.0  # They do not count here, and must not conflict.
    first = _fuse(net)
    net["_options"] = {}
    _add_ppc_options(
        net,
        calculate_voltage_angles=True,
        trafo_model="t",
        check_connectivity=True,
        mode="pf",
        switch_rx_ratio=2,
        init_vm_pu="flat",
        init_va_degree="flat",
        enforce_q_lims=False,
        enforce_p_lims=False,
        recycle=None,
    )
    case = _pd2ppc(net)[1]
    case["branch"][case["branch"][:, BR_X] == 0, BR_X] = 1e-9
    return case, net["_pd2ppc_lookups"]["bus"][first[labels]]


def _fuse(net: Net) -> np.ndarray:
    """Moves everything to the first of the buses that closed switches join, and returns those by bus.

    pandapower's own way takes a time that grows with the square of the grid.
    """
    between = net.switch[net.switch["et"] == "b"]
    island = Graph(len(net.bus), *between[["bus", "element"]].to_numpy(int).T).islands(
        between["closed"].to_numpy(bool)
    )
    _, lowest, which = np.unique(island, return_index=True, return_inverse=True)
    first = lowest[which]
    net.switch, net.bus = net.switch.drop(between.index), net.bus.iloc[np.sort(lowest)]
    for table, column in element_bus_tuples():
        net[table][column] = first[net[table][column].to_numpy(int)]
    return first


def _missing_power(net: Net, labels: np.ndarray, pu: np.ndarray) -> np.ndarray:
    """By label, in MW. It is 0 where it is small, and at a slack, whose set-point says nothing."""
    case, rows = _case(net, labels)
    base, count = case["baseMVA"], len(case["bus"])
    admittance = makeYbus(base, case["bus"], case["branch"])[0].tocsr()
    infeed = makeSbus(base, case["bus"], case["gen"])
    is_supplied = rows < count
    voltage = np.full(count, np.nan, dtype=complex)
    voltage[rows[is_supplied]] = pu[is_supplied]
    # Star points and open ends have no voltage in the file. They draw no current, which gives it.
    inner = np.flatnonzero(np.isnan(voltage) & (infeed == 0) & (case["bus"][:, BUS_TYPE] == PQ))
    voltage[inner] = 0
    if len(inner):
        voltage[inner] = spsolve(admittance[inner][:, inner], -(admittance @ voltage)[inner])
    pairs = admittance.tocoo()
    flows = np.abs(pairs.data * (voltage[pairs.row] - voltage[pairs.col]))
    largest = np.zeros(count)
    np.fmax.at(largest, pairs.row, flows)
    allowed = np.maximum(_LARGE_MW / base, _LARGE_SHARE * largest) + _ROUNDING * abs(admittance.diagonal())
    missing = (voltage * np.conj(admittance @ voltage) - infeed).real
    large = np.where((np.abs(missing) > allowed) & (case["bus"][:, BUS_TYPE] != REF), missing * base, 0.0)
    return np.where(is_supplied, large[np.minimum(rows, count - 1)], 0.0)
