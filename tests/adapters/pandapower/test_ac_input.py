"""What AC assumes where a net is silent, and what it refuses."""

import numpy as np
import pytest
from adapters.pandapower.nets import KV, add_gen, add_line, pp, triangle

from pp_switching.adapters.pandapower import read
from pp_switching.core.options import Options
from pp_switching.errors import InputError


def ac_network(net, **options):
    adapter = read(net, Options(power_flow="ac", **options))
    return adapter.ac_network(adapter.schedule())


def test_missing_limits_are_assumed_and_named():
    net = triangle()
    net.ext_grid["vm_pu"] = 1.12
    limited = pp.create_bus(net, KV, min_vm_pu=0.85, max_vm_pu=1.15)  # gives the other buses 0 and 2
    pp.create_switch(net, 1, limited, "b")
    ac = ac_network(net)
    assert ac.voltage_range[:, 0].T.tolist() == [[0.9, 1.12], [0.85, 1.15], [0.9, 1.12], [0.85, 1.15]]
    assert ac.port_voltage[:, 0, 0].tolist() == [1.12, 1.12]
    assert np.isinf(ac.reactive_range[:, 0, :2]).all()
    voltage, reactive = ac.assumed
    assert "bus 2, so 0.9 to 1.12" in voltage and "ext_grid 0; gen 0" in reactive


def test_a_held_voltage_overrules_the_limits_of_its_bus():
    net = triangle()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    net.gen[["controllable", "vm_pu"]] = False, 1.07
    ac = ac_network(net)
    assert ac.voltage_range[1, 0].tolist() == [1.05, 1.05, 1.07]
    assert "holds bus 2 outside" in ac.assumed[0]


def test_a_shunt_without_active_power_is_a_unit_only_in_ac():
    net = triangle()
    pp.create_shunt(net, 1, -5.0)
    assert ("shunt", 0) in read(net, Options(power_flow="ac")).schedule().elements
    assert ("shunt", 0) not in read(net, Options()).schedule().elements


def setting(table, **values):
    return lambda net: net.update({table: net[table].assign(**values)})


def without_impedance(net):
    net.line.loc[add_line(net, 0, 1, 0.0), "r_ohm_per_km"] = 0.0


REFUSED = {
    "xward 0.*ac.*replace_xward": lambda net: pp.create_xward(net, 1, 1, 1, 0, 0, 0.1, 5, 1.0),
    "svc 0.*ac.*gen": lambda net: pp.create_svc(net, 1, 1.0, -10.0, 1.0, 120.0),
    "ssc 0.*ac.*gen": lambda net: pp.create_ssc(net, 1, 0.0, 5.0),
    "asymmetric_load 0.*ac": lambda net: pp.create_asymmetric_load(net, 1, 1.0),
    "load 0: const_i_q_percent.*ac": setting("load", const_i_q_percent=30.0),
    "gen 0.*its curve in net.q_capability_curve_table is missing": setting(
        "gen", reactive_capability_curve=True
    ),
    "gen 0 has a piecewise.*ac": lambda net: pp.create_pwl_cost(net, 0, "gen", [[0, 9, 1]], "q", check=False),
    "ext_grid 0 has a concave.*ac": setting("poly_cost", cq2_eur_per_mvar2=-1.0),
    "line 3 has no impedance.*ac": without_impedance,
    "ext_grid 0 and gen 1 hold the same bus": lambda net: add_gen(
        net, 0, 1.0, controllable=False, vm_pu=1.03
    ),
    "consider_line_temperature=True.*ac": lambda net: pp.set_user_pf_options(
        net, consider_line_temperature=True
    ),
    "load 0: q_mvar is missing": setting("load", q_mvar=np.nan),
    "line 0, 1, 2: c_nf_per_km is missing": setting("line", c_nf_per_km=np.nan),
    "ext_grid 0: vm_pu is missing": setting("ext_grid", vm_pu=np.nan),
    "cq1_eur_per_mvar is missing": setting("poly_cost", cq1_eur_per_mvar=np.nan),
    "gen 0: min_q_mvar is above": setting("gen", min_q_mvar=5.0, max_q_mvar=-5.0),
    "bus 0, 1, 2: .* allow no voltage": setting("bus", min_vm_pu=1.05, max_vm_pu=0.95),
}


@pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")
@pytest.mark.parametrize("message", REFUSED)
def test_what_ac_cannot_model_is_refused_there_alone(message):
    net = triangle()
    REFUSED[message](net)
    assert read(net, Options()).grid.node_count == 3
    with pytest.raises(InputError, match=message):
        ac_network(net)
