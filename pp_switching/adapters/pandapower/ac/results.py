"""What an AC solution adds to a net's result tables."""

import numpy as np
from pandapower.pypower.idx_brch import PF, PT, QF, QT

from pp_switching.adapters.pandapower.ac.branches import charging_rows, pi_models, stub_ends
from pp_switching.adapters.pandapower.ac.ports import port_groups
from pp_switching.adapters.pandapower.charging import read_charging, ward_states
from pp_switching.adapters.pandapower.injections import GENERATOR_TABLES, Injections
from pp_switching.adapters.pandapower.inputs import UNIT_TABLES, Net, numbers
from pp_switching.adapters.pandapower.network import Network
from pp_switching.adapters.pandapower.switchgear import EndNodes
from pp_switching.core.grid import AcState, Complexes, Floats, Ints, Solution


class AcResults:
    """As in runpp, the charging that wards hold is reported with them, and not with their trafos."""

    def __init__(self, net: Net, network: Network, solution: Solution, nodes: EndNodes) -> None:
        assert solution.ac is not None
        self._net, self._network, self._nodes = net, network, nodes
        self._state: AcState = solution.ac
        self._charging = charging = read_charging(net)
        self._ward_row = charging_rows(network.case, charging)
        self._ward_node = nodes["ward"]["bus"][charging.ward]
        conducts = np.isin(self._ward_row, network.branch_row[solution.closed[0]])
        drawn = numbers(net, "ward", "qz_mvar")[charging.ward] * self._state.voltage[0, self._ward_node] ** 2
        self._ward_mvar = np.where(conducts, drawn, 0.0)

    def drawn(self, units: Injections, port_node: Ints) -> tuple[Ints, Ints, Floats]:
        """The bus, the node and the Mvar of all that counts in a bus's own power."""
        counts = units.table[units.port_unit] != "dcline"
        ward_bus = self._net.bus.index.get_indexer(ward_states(self._net)[0][self._charging.ward])
        return (
            np.r_[units.port_bus[counts], ward_bus],
            np.r_[port_node[counts], np.maximum(self._ward_node, 0)],
            np.r_[0.0 - self._state.reactive[0, counts], self._ward_mvar],
        )

    def fill_flows(self, branch: Floats) -> None:
        """`branch` is a copy of `Case.branch`."""
        power = np.zeros((2, len(branch)), dtype=complex)
        power[:, self._network.branch_row] = self._state.power[:, 0]
        row, side = stub_ends(self._network)
        power[side, row] = self._state.stub_power[0]
        np.subtract.at(power, (self._charging.side, self._ward_row), 1j * self._ward_mvar)
        branch[:, [PF, PT]], branch[:, [QF, QT]] = power.real.T + 0.0, power.imag.T + 0.0

    def loose_gain(self, row: Ints, side: Ints) -> Complexes:
        """The voltage at these loose ends over that at their other ends, without the phase shift."""
        models = pi_models(self._net, self._network.case)
        return models.rise[side, row] * models.ratio[row] ** np.where(side == 0, 1, -1)

    def unit_columns(self, units: Injections) -> dict[str, dict[str, Floats]]:
        net, state = self._net, self._state
        tables = (*UNIT_TABLES, "asymmetric_load", "asymmetric_sgen")
        added: dict[str, dict[str, Floats]] = {t: {"q_mvar": np.zeros(len(net[t]))} for t in tables}
        added["dcline"] = {f"q_{end}_mvar": np.zeros(len(net.dcline)) for end in ("from", "to")}
        for group in port_groups(net, units):
            sign = 1.0 if group.table in GENERATOR_TABLES else -1.0
            added[group.table][f"q{group.end}_mvar"][group.rows] = sign * state.reactive[0, group.ports] + 0.0
        added["ward"]["q_mvar"][self._charging.ward] = self._ward_mvar
        for table in ("shunt", "ward", "xward"):
            added[table]["vm_pu"] = np.append(state.voltage[0], 0.0)[self._nodes[table]["bus"]]
        return added
