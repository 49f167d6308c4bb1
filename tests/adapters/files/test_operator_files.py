"""Nets from grid operators' files, against pypowsybl's own power flows and the files' figures."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from operator_files import (
    add_limit,
    add_phase_shifter,
    export,
    node_breaker_network,
    pandapower_flows,
    pglib_network,
    powsybl_flows,
    pypowsybl,
    ucte_network,
)

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore:.*(generation is|no branch a rating)"
)
EXAMPLES = [
    name
    for name in dir(pypowsybl.network)
    if name.startswith(("create_euro", "create_four", "create_ieee", "create_metrix", "create_micro_grid_nl"))
]
PHASE_SHIFTER = "FALPHA11 FALPHA12 1"


def assert_same_flows(network, net, ac=False, atol=None):
    expected, found = powsybl_flows(network, net, ac), pandapower_flows(net, ac)
    assert set(found.index) == set(expected.index)
    assert expected.abs().max() > 1
    np.testing.assert_allclose(found[expected.index], expected, rtol=0, atol=atol or (1e-3 if ac else 1e-6))


def read_and_compare(network, folder, kind="XIIDM", ac=True):
    path = export(network, folder, kind)
    net = pps.read_network(path)
    for in_ac in {False, ac}:
        assert_same_flows(pypowsybl.network.load(path), net, in_ac)
    return net


def element(net, table, name):
    return table, int(net[table].index[net[table]["name"] == name][0])


def by_name(net, table):
    return net[table].set_index("name")


def flows_of(net, result):
    data = result.data.isel(snapshot=0)
    branches = zip(data["branch_table"].to_numpy(), data["branch_label"].to_numpy(), strict=True)
    return pd.Series(
        data["flow"].to_numpy(), [net[table].at[int(label), "name"] for table, label in branches]
    )


@pytest.fixture(scope="module")
def case118(tmp_path_factory):
    return pglib_network("case118_ieee", tmp_path_factory.mktemp("case118"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["XIIDM", "PSS/E", "CGMES"])
def test_case118_keeps_its_flows_and_its_overload_after_outages(case118, kind, tmp_path):
    net = read_and_compare(case118, tmp_path, kind, ac=False)
    assert net["origin_format"] == kind
    if kind != "CGMES":  # pypowsybl exports this case to CGMES without its ratings
        result = pps.evaluate(net, objective="overload", power_flow="dc", contingencies="n-1-meshed")
        assert result.cost == pytest.approx(1245.765, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "kind"),
    [(ucte_network, "UCTE"), (node_breaker_network, "XIIDM"), (node_breaker_network, "CGMES")],
)
def test_flows_are_pypowsybls(make, kind, tmp_path):
    net = read_and_compare(make(), tmp_path, kind)
    assert pps.evaluate(net, objective="overload").cost > 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*regulates its flow")
@pytest.mark.parametrize("kind", ["XIIDM", "PSS/E", "CGMES"])
@pytest.mark.parametrize("example", EXAMPLES)
def test_pypowsybls_examples(example, kind, tmp_path):
    if (example, kind) == ("create_micro_grid_nl_network", "CGMES"):
        pytest.skip("pypowsybl exports it without its boundary set")
    if kind == "PSS/E" and example.startswith("create_four"):
        pytest.skip("pypowsybl misreads its VSC line, so test_raw.py compares with the original")
    # pypowsybl's own AC power flow does not converge on what it exports of these.
    has_ac = kind != "CGMES" or example not in ("create_ieee30", "create_ieee118", "create_ieee300")
    read_and_compare(getattr(pypowsybl.network, example)(), tmp_path, kind, has_ac)


def test_hvdc_links_compensators_and_islands(tmp_path):
    net = read_and_compare(pypowsybl.network.create_four_substations_node_breaker_network(), tmp_path)
    assert net.gen["slack"].sum() == 2
    assert by_name(net, "load").at["LCC1", "p_mw"] == 80
    assert by_name(net, "gen").loc["SVC", ["min_p_mw", "max_p_mw"]].tolist() == [0, 0]


def test_what_is_left_out_is_named(tmp_path):
    path = export(pypowsybl.network.create_micro_grid_be_network(), tmp_path)
    with pytest.warns(pps.SwitchingWarning) as caught:
        net = pps.read_network(path)
    assert_same_flows(pypowsybl.network.load(path), net)
    said = "\n".join(str(warning.message) for warning in caught)
    for words in ("regulates its flow", "losses of this shunt"):
        assert words in said
    assert net.shunt["losses_mw"].sum() == pytest.approx(7e-6 * 380**2)


def test_a_tie_line_is_one_branch_with_the_lower_rating_of_its_halves(tmp_path):
    network = pypowsybl.network.create_eurostag_tutorial_example1_with_tie_lines_and_areas()
    halves = network.get_tie_lines().loc["NHV1_NHV2_1"]
    add_limit(network, halves["boundary_line1_id"], 900, side="NONE")
    add_limit(network, halves["boundary_line2_id"], 700, side="NONE", temporary=[(600, 840)])
    line = by_name(read_and_compare(network, tmp_path), "line").loc["NHV1_NHV2_1"]
    assert line[["max_i_ka", "emergency_rating"]].tolist() == pytest.approx([0.7, 1.2])


def test_the_lowest_selected_limit_is_the_rating(tmp_path):
    network = node_breaker_network()
    add_limit(network, "hub-north", 400, "ACTIVE_POWER", "TWO", [(60, 900), (1200, 500)])
    add_limit(network, "hub-south", 500, "CURRENT", "TWO", [(600, 5000)])
    add_limit(network, "hub-west", 100, "APPARENT_POWER", group="summer")
    add_limit(network, "north-west", 200, "APPARENT_POWER", group="winter")
    network.update_lines(id="north-west", selected_limits_group_1="winter")
    lines = by_name(pps.read_network(export(network, tmp_path)), "line")
    lines = lines.loc[["hub-north", "hub-south", "hub-west", "north-west"]]
    normal = lines["max_i_ka"] * 400 * math.sqrt(3)
    assert normal.tolist() == pytest.approx([400, 200 * math.sqrt(3), 700, 200])
    assert (normal * lines["emergency_rating"]).tolist() == pytest.approx([500, 700, 700, 200])


def test_rate_b_of_a_raw_file_is_the_emergency_rating(tmp_path):
    network = ucte_network()
    add_limit(network, "FALPHA11 FCHARL11 1", 600, temporary=[(1200, 750)])
    add_limit(network, PHASE_SHIFTER, 1000, temporary=[(1200, 1100)])
    for name, parameters in (("grid.raw", {}), ("grid.rawx", {"psse.export.raw-format": "false"})):
        network.save(tmp_path / name, "PSS/E", parameters)
        net = pps.read_network(tmp_path / name)
        assert sorted(net.line["emergency_rating"]) == pytest.approx([1, 1, 1, 1, 1, 1.25])
        assert sorted(net.trafo["emergency_rating"]) == pytest.approx([1, 1.1])


def test_a_file_without_ratings_shows_no_overload_of_zero(tmp_path):
    network = pypowsybl.network.create_ieee14()
    add_limit(network, "L1-2-1", 100, group="summer")
    with pytest.warns(pps.SwitchingWarning) as caught:
        net = pps.read_network(export(network, tmp_path))
    for words in ("'L1-2-1': it has limits, but", "gives no branch a rating"):
        assert any(words in str(warning.message) for warning in caught)
    with pytest.raises(pps.InputError, match="No branch of the network has a rating"):
        pps.run_ots(net, objective="overload")


def test_identifiers_names_and_places(tmp_path):
    network = node_breaker_network()
    net = pps.read_network(export(network, tmp_path))
    assert set(net.switch["name"]) == set(net.switch["origin_id"]) == set(network.get_switches().index)
    assert set(net.bus["origin_id"].dropna()) == set(network.get_busbar_sections().index)
    assert by_name(net, "line").at["hub-east", "description"] == "Line from hub to east"
    assert json.loads(by_name(net, "bus").at["north busbar 1", "geo"])["coordinates"] == [3, 49]


def test_a_station_is_split_by_its_own_switches(tmp_path):
    network = node_breaker_network()
    net = pps.read_network(export(network, tmp_path))
    result = pps.run_ots(
        net, objective="overload", power_flow="dc", splittable="all", switchable=[], max_open=1
    )
    (split,) = result.splits
    for is_open, switches in ((False, split.closed), (True, split.opened)):
        for _, label in switches:
            network.update_switches(id=net.switch.at[label, "origin_id"], open=is_open)
    assert result.cost < result.base_cost - 10
    flows = flows_of(net, result)
    np.testing.assert_allclose(flows, powsybl_flows(network, net)[flows.index], atol=1e-6)


@pytest.mark.slow
def test_an_open_coupler_closes_and_a_phase_shifter_moves(tmp_path):
    path = export(ucte_network(), tmp_path, "UCTE")
    net, network = pps.read_network(path), pypowsybl.network.load(path)
    coupler, shifter = element(net, "switch", "FDELTA11 FDELTA12 1"), element(net, "trafo", PHASE_SHIFTER)
    assert net.trafo.loc[shifter[1], ["tap_min", "tap_pos", "tap_max"]].tolist() == [-6, 1, 6]
    result = pps.run_ots(
        net, objective="overload", power_flow="dc", shiftable="all", closable=[coupler], switchable=[]
    )
    assert result.cost < result.base_cost - 10
    pps.apply(net, result)
    network.update_phase_tap_changers(id=PHASE_SHIFTER, tap=int(net.trafo.at[shifter[1], "tap_pos"]))
    network.update_switches(id="FDELTA11 FDELTA12 1", open=not net.switch.at[coupler[1], "closed"])
    assert_same_flows(network, net)
    net.switch["closed"] = True
    network.update_switches(id="FDELTA11 FDELTA12 1", open=False)
    assert_same_flows(network, net)


def test_the_objectives_without_costs(tmp_path):
    net = pps.read_network(export(node_breaker_network(), tmp_path))
    with pytest.raises(pps.InputError, match=r'holds no costs\. Choose objective="overload"'):
        pps.run_ots(net)
    assert pps.run_ots(net, objective="redispatch", max_open=0).cost > 10
    assert pps.evaluate(net, objective="overload", power_flow="ac").cost > 10


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
def test_a_net_survives_saving(suffix, tmp_path):
    net = pps.read_network(export(mixed_network(1), tmp_path))
    pps.write_network(net, tmp_path / f"net{suffix}")
    again = pps.read_network(tmp_path / f"net{suffix}")
    assert again["origin_format"] == "XIIDM"
    for table in ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "gen", "load", "ward"):
        for column in ("name", "origin_id", "emergency_rating"):
            if column in net[table]:
                one, other = (own[table][column].dropna().tolist() for own in (net, again))
                assert other == pytest.approx(one)
    np.testing.assert_allclose(pandapower_flows(again, ac=True), pandapower_flows(net, ac=True), atol=1e-6)
    pps.write_network(again, tmp_path / "net.xiidm")
    assert (tmp_path / "net.xiidm").read_text() == (tmp_path / "grid.xiidm").read_text()


def mixed_network(seed, three_winding_losses=False):
    """Every kind of branch and most kinds of unit, with random figures."""
    random, network = np.random.default_rng(seed), pypowsybl.network.create_empty()
    levels = {"a": 400.0, "b": 380.0, "c": 225.0, "d": 63.0, "e": 400.0}
    network.create_substations(id="station")
    for bus, kv in levels.items():
        network.create_voltage_levels(
            id=bus.upper(), substation_id="station", topology_kind="BUS_BREAKER", nominal_v=kv
        )
        network.create_buses(id=bus, voltage_level_id=bus.upper())

    def ends(buses):
        sides = list(enumerate(buses, 1))
        return {f"bus{side}_id": bus for side, bus in sides} | {
            f"voltage_level{side}_id": bus.upper() for side, bus in sides
        }

    def at(name, bus):
        return {"id": name, "bus_id": bus, "voltage_level_id": bus.upper()}

    def near(value):
        return value * random.uniform(0.96, 1.04)

    for name, x, b2 in (
        ("ab", 30, 1e-5),
        ("be", 25, 3e-5),
        ("ae", 40, 1e-5),
        ("ea", -200, 2e-5),
        ("ae2", 9, 1e-5),
    ):
        network.create_lines(id=name, **ends(name[:2]), r=1.0, x=near(x), g1=1e-7, b1=1e-5, g2=1e-7, b2=b2)
        add_limit(network, name, near(200), "APPARENT_POWER", temporary=[(600, 250)])
    network.update_lines(id="ae2", connected2=False)
    for name, b in (("cb", near(2e-5)), ("ec", near(-2e-5))):
        network.create_2_windings_transformers(
            id=name, **ends(name), rated_u1=near(levels[name[0]]), rated_u2=levels[name[1]], r=0.5,
            x=near(30.0), g=1e-6, b=b,
        )  # fmt: skip
        add_limit(network, name, 150, "APPARENT_POWER")
    windings = {"id": "three", "rated_u0": 400.0, **ends("dac")}
    for leg, (bus, x) in enumerate(zip("dac", (60.0, 40.0, -3.0), strict=True), 1):
        windings |= {f"rated_u{leg}": near(levels[bus]), f"r{leg}": 0.4, f"x{leg}": near(x)}
        windings |= {f"g{leg}": 1e-6 * three_winding_losses, f"b{leg}": -5e-6 * three_winding_losses}
    network.create_3_windings_transformers(**windings)
    add_limit(network, "three", 120, "APPARENT_POWER", "THREE")
    for name, side in (("ec", {}), ("three", {"side": str(random.choice(["ONE", "TWO", "THREE"]))})):
        changer = {"id": name, "target_deadband": 0.0, "low_tap": 0, "tap": 2, "oltc": False, **side}
        steps = [{"id": name, "b": 0.0, "g": 0.0, "r": 0.0, "x": near(2), "rho": near(1)} for _ in range(3)]
        network.create_ratio_tap_changers(
            pd.DataFrame([changer]).set_index("id"), pd.DataFrame(steps).set_index("id")
        )
    add_phase_shifter(network, "ec", tap=int(random.integers(-3, 4)))
    if random.random() < 0.7:
        add_phase_shifter(network, "three", tap=2, side=str(random.choice(["ONE", "TWO", "THREE"])))
    network.create_generators(
        **at("plant", "a"), target_p=300.0, min_p=0.0, max_p=600.0, target_v=405.0, voltage_regulator_on=True
    )
    network.create_generators(
        **at("wind", "d"), target_p=20.0, min_p=0.0, max_p=60.0, target_q=5.0, voltage_regulator_on=False
    )
    network.create_batteries(**at("battery", "c"), target_p=15.0, target_q=4.0, min_p=-20.0, max_p=30.0)
    network.create_boundary_lines(**at("abroad", "e"), p0=35.0, q0=5.0, r=1.0, x=12.0, g=1e-7, b=4e-5)
    for bus, power in (("b", 120.0), ("c", 110.0), ("d", 70.0), ("e", 50.0)):
        network.create_loads(**at(f"load {bus}", bus), p0=power, q0=10.0)
    network.update_loads(id="load e", connected=False)
    return network


@pytest.mark.slow
@settings(max_examples=5, deadline=None, derandomize=True, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_random_branches_and_taps_give_pypowsybls_flows(seed, tmp_path_factory):
    network = mixed_network(seed)
    net = read_and_compare(network, tmp_path_factory.mktemp("mixed"))
    for name in network.get_phase_tap_changers().index:
        table, label = element(net, "trafo3w" if name == "three" else "trafo", name)
        if table == "trafo":
            network.update_phase_tap_changers(id=name, tap=-5)
        else:
            leg = ["ONE", "TWO", "THREE"].index(network.get_phase_tap_changers().at[name, "side"]) + 1
            network.update_3_windings_transformers(id=name, **{f"phase_tap_position{leg}": -5})
        net[table].at[label, "tap_pos"] = -5
    assert_same_flows(network, net)


@pytest.mark.slow
def test_three_windings_with_losses_and_a_disconnected_one(tmp_path):
    network = mixed_network(3, three_winding_losses=True)
    net = read_and_compare(network, tmp_path, ac=False)
    assert_same_flows(network, net, ac=True, atol=0.5)
    network = mixed_network(3)
    network.update_3_windings_transformers(id="three", connected3=False)
    read_and_compare(network, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("resistance", [0.0, 0.1])
def test_branches_and_windings_without_reactance(resistance, tmp_path):
    network = mixed_network(3)
    network.update_3_windings_transformers(id="three", r2=resistance, x2=0.0, x3=20.0)
    # pypowsybl leaves out the charging of a branch without impedance.
    network.update_2_windings_transformers(id="cb", r=resistance, x=0.0, g=0.0, b=0.0)
    network.update_lines(id="ab", r=resistance, x=0.0, g1=0.0, b1=0.0, g2=0.0, b2=0.0)
    assert_same_flows(network, pps.read_network(export(network, tmp_path)), ac=True, atol=0.3)  # of 850


def test_a_branch_between_two_voltages_is_rated_and_can_open(tmp_path):
    network = mixed_network(2)
    net = pps.read_network(export(network, tmp_path))
    opened = [element(net, "impedance", "ab"), element(net, "trafo", "cb")]
    result = pps.evaluate(net, opened[:1], objective="overload", power_flow="dc")
    rating = network.get_loading_limits().loc["ab", "value"].min()
    assert net.impedance.at[opened[0][1], "sn_mva"] == pytest.approx(rating)
    network.update_lines(id="ab", connected1=False, connected2=False)
    pps.apply(net, result)
    assert_same_flows(network, net)
    network.update_lines(id="ab", connected1=True, connected2=True)
    network.update_2_windings_transformers(id="cb", connected1=False, connected2=False)
    net.impedance["in_service"] = True
    pps.apply(net, pps.evaluate(net, opened[1:], objective="overload", power_flow="dc"))
    assert not net.ward["in_service"].any()
    assert_same_flows(network, net, ac=True)


@pytest.mark.slow
def test_the_files_slack_is_kept(tmp_path):
    network = ucte_network()
    network.update_loads(id="FCHARL11_load", p0=700.0)
    for bus, table, name in (
        ("FDELTA11", "gen", "FDELTA11_generator"),
        ("FBRAVO21", "ext_grid", "FBRAVO21 (slack)"),
    ):
        network.remove_extensions("slackTerminal", list(network.get_extensions("slackTerminal").index))
        unit = f"{bus}_generator" if table == "gen" else f"{bus}_load"
        network.create_extensions("slackTerminal", voltage_level_id=bus[:7], element_id=unit)
        net = pps.read_network(export(network, tmp_path))
        assert [*net.gen["name"][net.gen["slack"]], *net.ext_grid["name"]] == [name]
        assert pps.run_ots(net, objective="redispatch", max_open=0).cost > 0
        assert_same_flows(network, net)


@pytest.mark.slow
def test_a_run_keeps_to_the_emergency_ratings_of_the_file(tmp_path):
    network = pypowsybl.network.create_ieee14()
    add_limit(network, "L1-5-1", 100, "ACTIVE_POWER", temporary=[(1200, 180)])
    net = pps.read_network(export(network, tmp_path))
    label = {name: label for label, name in net.line["name"].items()}
    network.disconnect("L1-2-1")
    pypowsybl.loadflow.run_dc(network)
    flow = abs(network.get_lines().at["L1-5-1", "p1"])
    question = {"objective": "overload", "power_flow": "dc", "contingencies": [("line", label["L1-2-1"])]}
    for rating, limit in ((None, 180), (1, 100), (1.2, 120), ({("line", label["L2-3-1"]): 2}, 180)):
        result = pps.evaluate(net, **question, emergency_rating=rating)
        assert result.cost == pytest.approx(flow - limit)
        assert pps.check_security(net, result).violations["limit"].tolist() == pytest.approx([limit])
    unsecured = pps.evaluate(net, objective="overload", power_flow="dc")
    assert pps.check_security(net, unsecured).violations["limit"].tolist() == pytest.approx([180])
    for rating, limit in ((None, 100), (1.8, 180)):  # a remedy must reach the permanent rating
        table = pps.remedies(net, power_flow="dc", emergency_rating=rating)
        assert table["overload"].max() == pytest.approx(flow - limit)
    net.line.loc[label["L1-5-1"], "emergency_rating"] = 0.5
    with pytest.raises(pps.InputError, match="emergency_rating must be a factor of at least 1"):
        pps.evaluate(net, **question)


@pytest.mark.parametrize("power_flow", ["dc", "ac"])
def test_a_bridge_that_a_closing_puts_in_a_loop_is_named_and_checked(power_flow, tmp_path):
    if power_flow == "ac":
        pytest.importorskip("casadi")
    network = pypowsybl.network.create_ieee14()
    add_limit(network, "L1-5-1", 150, "ACTIVE_POWER")
    network.disconnect("L1-5-1")
    net = pps.read_network(export(network, tmp_path))
    line = {name: ("line", label) for label, name in net.line["name"].items()}
    question = {"objective": "overload", "contingencies": "n-1-meshed", "power_flow": power_flow}
    with pytest.warns(pps.SwitchingWarning, match=f"leave out the outage of line {line['L1-2-1'][1]}\\."):
        result = pps.evaluate(net, closed=[line["L1-5-1"]], **question)
    check = pps.check_security(net, result)
    network.connect("L1-5-1")
    network.disconnect("L1-2-1")
    pypowsybl.loadflow.run_dc(network)
    loading = 100 * abs(network.get_lines().at["L1-5-1", "p1"]) / 150
    [row] = check.violations.itertuples()
    assert not check.secure
    assert (row.outage, row.branch, row.change) == (line["L1-2-1"], line["L1-5-1"], "new")
    assert row.switched == pytest.approx(loading, rel=1e-6 if power_flow == "dc" else 0.25)
    assert line["L1-2-1"] not in check.bridges
    assert check.summary.at["switched", "outages"] == result.stats["outages"] + 1


def test_the_losses_of_a_redispatch_have_no_price(tmp_path):
    network = pypowsybl.network.create_ieee14()
    add_limit(network, "L1-2-1", 130, "ACTIVE_POWER")
    net = pps.read_network(export(network, tmp_path))
    result = pps.evaluate(net, objective="redispatch")
    check = pps.check_ac(net, result)
    assert result.data["lmp"].min() < 0 < check.summary["losses"].min()
    assert check.summary["loss_cost"].isna().all()
    assert "the gravest that remains is the overload of line 0" in repr(check)
