"""The AC power flow beside plain formulas, pandapower's `runpp` and pypowsybl's defaults."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pp_switching as pps
from pp_switching.adapters import host_of
from pp_switching.contingency.ac import AcAnalysis, AcScan
from pp_switching.contingency.actions import Equipment
from pp_switching.contingency.analysis import OperatingPoint
from pp_switching.core.limits import Contingency
from pp_switching.core.options import Options
from pp_switching.core.topology import Action
from pp_switching.network import jacobian
from pp_switching.network.ac_grid import Joints
from pp_switching.network.graph import Graph

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning", "ignore::DeprecationWarning")


def scan_of(net):
    """With a contingency for each branch, in their order."""
    adapter = host_of(net).read(net, Options(objective="overload", power_flow="ac"))
    grid, schedule = adapter.grid, adapter.schedule()
    listed = [Contingency((branch,), (index,)) for index, branch in enumerate(grid.branches)]
    point = OperatingPoint(
        grid, 0, grid.closed, schedule.port_node, schedule.injection(schedule.set_point)[0], None
    )
    return AcScan(AcAnalysis(adapter.ac_network(schedule), listed).power_flow(point), listed, grid)


@pytest.mark.parametrize("seed", range(5))
def test_the_kernels_solve_the_jacobian_of_finite_differences(seed):
    random, count = np.random.default_rng(seed), 12
    ends = random.integers(count, size=(2, 25))
    graph, closed = Graph(count, *ends), random.random(25) < 0.4
    first = np.unique(graph.islands(closed), return_index=True)[1]
    assert (jacobian.islands(count, ends, closed) == first[graph.islands(closed)]).all()

    admittance, shunt = random.normal(size=(2, 2, 25, 2)) @ [1, 1j], random.normal(size=(count, 2)) @ [1, 1j]
    matrix = np.diag(shunt)
    np.add.at(matrix, (ends, ends), admittance[0])
    np.add.at(matrix, (ends, ends[::-1]), admittance[1])

    def plain(state):
        voltage = state[1::2] * np.exp(1j * state[::2])
        return (voltage * np.conj(matrix @ voltage)).view(float)

    state, free = random.normal([0, 1], 0.1, (count, 2)), random.random((count, 2)) < 0.7
    free[:, 0] &= np.isin(np.arange(count), ends[:, ends[0] != ends[1]])
    free[0, 0], unit = False, np.eye(2 * count)
    dense = np.transpose([plain(state.ravel() + h) - plain(state.ravel() - h) for h in 1e-6 * unit]) / 2e-6
    dense = np.where(free.reshape(-1, 1), dense, unit)

    voltage, drawn = np.empty((2, count), dtype=complex)
    jacobian.balance(state, ends, admittance, shunt, voltage, drawn)
    assert drawn.view(float) == pytest.approx(plain(state.ravel()))
    pattern = jacobian.pattern_of(Joints(graph, closed & False))
    blocks = np.zeros((count + 2 * len(pattern.later), 4))
    jacobian.assemble(blocks, pattern.place, state, ends, admittance, voltage, drawn, free)
    jacobian.factorise(blocks, *pattern[:3])
    for factors, product in ((blocks, dense), (jacobian.transposed(blocks, count), dense.T)):
        sides = product.T.reshape(-1, count, 2).copy()
        jacobian.solve(factors, *pattern[:3], sides)
        assert sides.reshape(unit.shape) == pytest.approx(unit, abs=1e-4)


def test_outages_with_reactive_limits_are_those_of_runpp():
    net = pytest.importorskip("pandapower.networks").case9()
    net.gen[["min_q_mvar", "max_q_mvar"]] = [[-30.0, 20.0], [-30.0, 30.0]]
    scan, limited, cut_off = scan_of(net), 0, 0
    for number in (1, 3, 4, 5, 6, 7):
        flow, net.line["in_service"] = scan.after(number), net.line.index != number
        pp.runpp(net, enforce_q_lims=True, numba=False)
        assert flow.magnitude == pytest.approx(net.res_bus["vm_pu"].to_numpy(), abs=1e-7, nan_ok=True)
        assert flow.power[0].real == pytest.approx(net.res_line["p_from_mw"].fillna(0).to_numpy(), abs=1e-4)
        limited, cut_off = limited + flow.at_limit.any(), cut_off + (not flow.connected.all())
    assert limited and cut_off


def test_a_tap_and_a_new_busbar_give_the_flows_of_runpp():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110.0)
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, [1, 2], 40.0, 10.0)
    for start, end in ((0, 1), (0, 2), (1, 2)):
        pp.create_line_from_parameters(net, start, end, 1, 1.0, 8.0, 100.0, 1)
    tap = {
        "tap_min": -4,
        "tap_max": 4,
        "tap_pos": 0,
        "tap_neutral": 0,
        "tap_side": "lv",
        "tap_changer_type": "Ratio",
    }
    pp.create_transformer_from_parameters(
        net, 0, 2, 100, 110, 110, 0.5, 10, 0, 0, tap_step_percent=2, tap_step_degree=60, **tap
    )
    before = scan_of(net).before
    adapter = host_of(net).read(net, Options(objective="overload", shiftable="all"))
    (shifter,), shift = adapter.shifters(), before.grid.shift.copy()
    shift[shifter.branches] += shifter.shift[2]
    equipment = Equipment(adapter.grid, 0, before.grid.port_node, [], [shifter])
    ac = equipment.switched_in_ac(before.grid.ac, [Action(0, "tap", setting=2)])
    grid = replace(before.grid, shift=shift, ac=ac)
    graph = Graph(4, grid.graph.from_node, np.array([1, 3, 3, 2]))
    flow = before.changed(replace(grid, graph=graph), origin=np.array([0, 1, 2, 2]))
    assert flow.solve()
    net.trafo["tap_pos"], net.line.loc[[1, 2], "to_bus"] = shifter.positions[2], pp.create_bus(net, 110.0)
    pp.runpp(net, numba=False)
    assert flow.magnitude == pytest.approx(net.res_bus["vm_pu"].to_numpy(), abs=1e-7)
    assert flow.power[0, 3] == pytest.approx(
        complex(*net.res_trafo.loc[0, ["p_hv_mw", "q_hv_mvar"]]), abs=1e-4
    )


def test_it_converges_from_its_dc_start_where_shunts_draw_much_of_the_load():
    net = pytest.importorskip("pandapower.networks").case145()
    net.gen[["min_q_mvar", "max_q_mvar"]] = np.nan
    flow = scan_of(net).before
    pp.runpp(net, numba=False)
    assert flow.magnitude == pytest.approx(net.res_bus["vm_pu"].to_numpy(), abs=1e-7)


def test_a_pypsa_generator_at_its_limit_is_a_pq_generator():
    n = pytest.importorskip("pypsa").Network()
    n.add("Bus", ["a", "b"], v_nom=110.0)
    n.add("Line", "ab", bus0="a", bus1="b", r=0.5, x=5.0, s_nom=100.0)
    n.add("Load", "town", bus="b", p_set=60.0, q_set=70.0)
    n.add("Generator", ["grid", "plant"], bus=["a", "b"], control=["Slack", "PV"], p_nom=100.0, p_set=10.0)
    n.generators[["q_min", "q_max"]] = [-5.0, 5.0]
    flow = scan_of(n).before
    n.generators.loc["plant", ["control", "q_set"]] = "PQ", 5.0
    n.pf()
    assert flow.magnitude == pytest.approx(n.buses_t.v_mag_pu.to_numpy()[0], abs=1e-7)
    assert flow.magnitude[1] < 0.98


def test_a_series_capacitor_may_cancel_its_line():
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 110.0)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 3, 50.0, 10.0)
    for start, end, ohm in ((0, 1, 5), (1, 2, 8), (2, 3, -8), (3, 4, 5), (4, 0, 5), (1, 4, 9), (0, 3, 7)):
        pp.create_line_from_parameters(net, start, end, 1, 0, ohm, 0, 1)
    flow = scan_of(net).before
    pp.runpp(net, numba=False)
    assert flow.power[0].real == pytest.approx(net.res_line["p_from_mw"].to_numpy(), abs=1e-4)


@pytest.fixture(scope="module")
def operators(tmp_path_factory):
    """A ring with chords, in which every kind of control acts, with a plant and a converter on spurs."""
    pypowsybl = pytest.importorskip("pypowsybl")
    network = pypowsybl.network.create_empty()
    network.create_substations(id="S")
    for at in "1234567":
        network.create_voltage_levels(
            id=f"V{at}", substation_id="S", topology_kind="BUS_BREAKER", nominal_v=400.0
        )
        network.create_buses(id=f"B{at}", voltage_level_id=f"V{at}")

    def at_bus(at, side=""):
        return {f"voltage_level{side}_id": f"V{at}", f"bus{side}_id": f"B{at}"}

    for one, other in ("12", "23", "34", "45", "51", "24", "13", "56", "57"):
        ends = at_bus(one, 1) | at_bus(other, 2)
        network.create_lines(
            id=f"L{one}{other}", r=2.0, x=30.0, g1=0.0, b1=2e-4 * (one == "1"), g2=0.0, b2=0.0, **ends
        )
    for side, amperes in (("ONE", 900.0), ("TWO", 700.0)):
        network.create_loading_limits(
            element_id="L12", side=side, name="p", type="CURRENT", value=amperes, acceptable_duration=-1
        )
    plants = {
        "G1": (300, 900, 150),
        "G1b": (100, 110, 50),
        "G2": (200, 500, 300),
        "G5": (0, 200, 0.2),
        "G6": (250, 400, 200),
    }
    for name, (mw, most, mvar) in plants.items():
        powers = {"target_p": float(mw), "min_p": 0.0, "max_p": float(most), "target_q": 0.1}
        network.create_generators(
            id=name, target_v=404.0, voltage_regulator_on=True, **powers, **at_bus(name[1])
        )
        network.create_minmax_reactive_limits(id=name, min_q=-float(mvar), max_q=float(mvar))
    network.create_curve_reactive_limits(
        id=["G6"] * 2, p=[0.0, 400.0], min_q=[-90.0, -20.0], max_q=[90.0, 20.0]
    )
    for at, mw, mvar in (("3", 450.0, 110.0), ("4", 350.0, 160.0), ("5", 120.0, 20.0)):
        network.create_loads(id=f"D{at}", p0=mw, q0=mvar, **at_bus(at))
    network.update_generators(id=["G1", "G1b", "G2"], regulated_element_id=["D3"] * 3)
    network.create_static_var_compensators(
        id="C",
        b_min=-5e-4,
        b_max=5e-4,
        regulation_mode="VOLTAGE",
        regulating=True,
        target_v=400.0,
        **at_bus("4"),
    )
    network.create_extensions("activePowerControl", id="G2", droop=8.0, participate=True)
    for at in "37":
        network.create_vsc_converter_stations(
            id=f"H{at}", loss_factor=1.0, voltage_regulator_on=False, target_q=0.0, **at_bus(at)
        )
    stations = {
        "converter_station1_id": "H7",
        "converter_station2_id": "H3",
        "converters_mode": "SIDE_1_RECTIFIER_SIDE_2_INVERTER",
    }
    network.create_hvdc_lines(id="H", r=1.0, nominal_v=400.0, max_p=200.0, target_p=60.0, **stations)
    network.save(path := tmp_path_factory.mktemp("operator") / "ring.xiidm")
    return pypowsybl, path


def test_outages_are_those_of_pypowsybls_security_analysis(operators):
    pypowsybl, path = operators
    net, network = pps.read_network(path), pypowsybl.network.load(path)
    scan = scan_of(net)
    ids = [net[table].at[label, "origin_id"] for table, label in scan.grid.branches]
    analysis = pypowsybl.security.create_analysis()
    analysis.add_single_element_contingencies(ids)
    analysis.add_monitored_elements(branch_ids=ids)
    exact = pypowsybl.loadflow.Parameters(provider_parameters={"slackBusPMaxMismatch": "0.01"})
    results = analysis.run_ac(network, exact).branch_results.droplevel(1)
    for number, name in [(-1, ""), *enumerate(ids)]:
        flow, wanted = scan.after(number), results.loc[name].reindex(ids).fillna(0.0)
        assert flow.power[0] == pytest.approx((wanted["p1"] + 1j * wanted["q1"]).to_numpy(), abs=0.2), name
        loading = (wanted.loc["L12", ["i1", "i2"]] / [900, 700]).max()
        assert (abs(flow.flow) / scan.grid.limit[0])[ids.index("L12")] == pytest.approx(loading, abs=1e-3)
    assert sum(scan.after(number).at_limit.any() for number in range(len(ids))) > 2


def test_responses_are_finite_differences(operators):
    before = scan_of(pps.read_network(operators[1])).before
    set_points = replace(before.settled, reactive_limits=np.nan * before.settled.reactive_limits)
    set_points = replace(set_points, power_range=np.tile([[-np.inf], [np.inf]], len(set_points.power)))

    def solved(**changes):
        flow = before.changed(before.grid, replace(set_points, **changes))
        assert flow.solve()
        return flow, np.array(
            [flow.power[1, 2].real, flow.power[1, 2].imag, flow.magnitude[flow.grid.ends[1, 2]]]
        )

    (flow, values), grid = solved(), before.grid
    (response,) = flow.responses(np.array([1]), np.array([2]))
    for port in np.flatnonzero(~grid.ac.holds_voltage):
        for kind, step in enumerate((0.1, 0.1j)):
            moved = solved(power=set_points.power + step * (np.arange(len(grid.port_node)) == port))[1]
            assert (moved - values) / 0.1 == pytest.approx(response[:, kind, grid.port_node[port]], abs=1e-3)
    held = np.where(grid.ac.regulated_node < 0, grid.port_node, grid.ac.regulated_node)
    for node in np.unique(held[grid.ac.holds_voltage]):
        moved = solved(voltage=set_points.voltage + 1e-4 * (held == node))[1]
        assert (moved - values) / 1e-4 == pytest.approx(response[:, 2, node], rel=0.01, abs=0.5)


def town_with_a_plant(points):
    """The line is too weak for the town's Mvar, so the plant gives all that it can."""
    net = pp.create_empty_network()
    grid, town = pp.create_buses(net, 2, 110.0, min_vm_pu=0.8, max_vm_pu=1.1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, grid, min_q_mvar=-500, max_q_mvar=500), "ext_grid", 10.0)
    pp.create_load(net, town, 100.0, 90.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 100.0, "min_q_mvar": -60.0, "max_q_mvar": 60.0}
    pp.create_poly_cost(net, pp.create_gen(net, town, 30.0, controllable=True, **limits), "gen", 50.0)
    pp.create_line_from_parameters(net, grid, town, 1, 1.0, 10, 0, 0.4, max_loading_percent=100)
    if points:
        columns = pd.DataFrame(points, columns=["p_mw", "q_min_mvar", "q_max_mvar"])
        net["q_capability_curve_table"] = columns.assign(id_q_capability_curve=0)
        net.gen[["reactive_capability_curve", "id_q_capability_characteristic"]] = True, 0
    return net


@pytest.mark.parametrize("middle", [55.0, 35.0], ids=["convex", "not convex"])
def test_the_opf_keeps_to_a_capability_curve(middle):
    net = town_with_a_plant([(0.0, -60.0, 60.0), (80.0, -40.0, middle), (100.0, -10.0, 35.0)])
    pps.evaluate(net, power_flow="ac", threads=1)
    (mw, mvar), curve = net.res_gen.loc[0, ["p_mw", "q_mvar"]], net.q_capability_curve_table
    assert mvar == pytest.approx(np.interp(mw, curve["p_mw"], curve["q_max_mvar"]), abs=1e-3)
    assert mvar < 59


def test_in_the_opf_a_compensator_gives_less_at_a_low_voltage():
    net = town_with_a_plant([])
    net.gen["svc"] = True
    pps.evaluate(net, power_flow="ac", threads=1)
    mvar, voltage = net.res_gen.loc[0, ["q_mvar", "vm_pu"]]
    assert 0.99 * 60 * voltage**2 < mvar <= 60 * voltage**2 < 59


def test_a_voltage_that_apply_writes_for_runpp_leaves_the_target():
    from pp_switching.adapters.pandapower.ac.setpoints import set_settled_voltages

    net = town_with_a_plant([])
    adapter = host_of(net).read(net, Options(objective="overload", power_flow="ac"))
    before = scan_of(net).before
    set_settled_voltages(net, adapter._injections, before.magnitude)
    pp.runpp(net, numba=False)
    assert net.res_gen.at[0, "q_mvar"] == pytest.approx(60, abs=1e-3)
    assert scan_of(net).before.set_points.voltage == pytest.approx(before.set_points.voltage, nan_ok=True)
    net.gen["vm_pu"] = 0.93
    assert scan_of(net).before.magnitude[1] == pytest.approx(0.93)
