"""Groups of limits, fictitious elements and regulation, as IIDM defines them."""

import math
import re
import warnings

import pytest
from operator_files import (
    add_limit,
    export,
    node_breaker_network,
    pandapower,
    pandapower_flows,
    powsybl_flows,
    pypowsybl,
    ucte_network,
)

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore:.*(generation is|no branch a rating)"
)
LIMITS = [
    "permanent_limit_mva",
    "permanent_limit_type",
    "temporary_limit_mva",
    "temporary_limit_type",
    "temporary_limit_s",
]


def edited(network, folder, *changes):
    """As XIIDM, with the first match of each pattern replaced, for what pypowsybl cannot create."""
    text = network.save_to_string("XIIDM")
    for pattern, new in changes:
        text, count = re.subn(pattern, new, text, count=1)
        assert count, pattern
    (path := folder / "grid.xiidm").write_text(text)
    return path


def limits_of(net, name):
    row = net.line.set_index("name").loc[name]
    normal = row["max_i_ka"] * 400 * math.sqrt(3)
    assert normal == pytest.approx(row["permanent_limit_mva"])
    given = row[LIMITS].dropna()
    assert normal * row["emergency_rating"] == pytest.approx(given.get("temporary_limit_mva", normal))
    return given.tolist()


def assert_flows_of_pypowsybl(path, net, ac=False):
    expected = powsybl_flows(pypowsybl.network.load(path), net, ac)
    assert pandapower_flows(net, ac)[expected.index].tolist() == pytest.approx(expected.tolist(), abs=1e-2)


def test_every_selected_group_holds_with_its_own_temporary_limits(tmp_path):
    network = node_breaker_network()
    add_limit(network, "hub-north", 400, "ACTIVE_POWER", "TWO", [(0, 999), (600, 450)], "breaker")
    add_limit(network, "hub-north", 420, "APPARENT_POWER", "TWO", [(300, 440)], "wire, old")
    add_limit(network, "hub-north", 600, "ACTIVE_POWER", "TWO", [(1200, 800)], "last")
    add_limit(network, "hub-north", 10, "ACTIVE_POWER", "TWO", group="summer")
    add_limit(network, "hub-south", 200, "APPARENT_POWER", "TWO", [(0, 900)])
    network.update_lines(id="hub-north", selected_limits_group_2="last")
    path = edited(network, tmp_path, ('Ids2="last"', 'Ids2="breaker,&quot;wire, old&quot;,last"'))
    pypowsybl.network.load(path).save(tmp_path / "grid.jiidm", "JIIDM")
    for file in (path, tmp_path / "grid.jiidm"):
        net = pps.read_network(file)
        assert limits_of(net, "hub-north") == [400, "active_power", 440, "apparent_power", 300]
        assert limits_of(net, "hub-south") == [200, "apparent_power"]


def test_low_limits_and_fictitious_ones(tmp_path):
    def step(seconds, value, more=""):
        return (
            f'<iidm:temporaryLimit name="{seconds}" acceptableDuration="{seconds}" value="{value}" {more}/>'
        )

    low = step(600, 250) + step(60, 280)
    high = step(1200, 710, 'fictitious="true"') + step(60, 750)
    old, tag = '<iidm:apparentPowerLimits[^>]*"{}.0"/>', "iidm:apparentPowerLimits"
    path = edited(
        node_breaker_network(),
        tmp_path,
        (old.format(300), f'<{tag} detectionKind="LOW">{low}</{tag}>'),
        (old.format(700), f'<{tag} detectionKind="HIGH" permanentLimit="700">{high}</{tag}>'),
    )
    net = pps.read_network(path)
    assert limits_of(net, "hub-east") == [250, "apparent_power", 280, "apparent_power", 600]
    assert limits_of(net, "hub-north") == [700, "apparent_power", 750, "apparent_power", 60]


@pytest.mark.parametrize(
    "create",
    [
        node_breaker_network,
        pypowsybl.network.create_micro_grid_be_network,  # with three windings and boundary lines
        pypowsybl.network.create_eurostag_tutorial_example1_with_tie_lines_and_areas,
    ],
)
@pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")
def test_older_xiidm_gives_the_same_net_from_the_tables_as_from_a_copy(create, tmp_path, monkeypatch):
    network = create()
    for line in [*network.get_lines().index[:1], *network.get_boundary_lines().index[:1]]:
        side = "TWO" if line in network.get_lines().index else "NONE"
        add_limit(network, line, 400, "ACTIVE_POWER", side, [(0, 999), (1200, 410), (600, 450)])
        add_limit(network, line, 10, "CURRENT", side, group="summer")
    text = network.save_to_string("XIIDM", {"iidm.export.xml.version": "1.14"})
    (path := tmp_path / "grid.xiidm").write_text(
        text.replace('name="for 1200"', 'name="a" fictitious="true"')
    )
    with monkeypatch.context() as patch:
        patch.delattr("pp_switching.adapters.files.powsybl.conversion._records")
        net = pps.read_network(path)
    monkeypatch.setattr("pp_switching.adapters.files.powsybl.loading._fits_tables", lambda _: False)
    expected = pps.read_network(path)
    assert 600 in {*net.line["temporary_limit_s"], *net.impedance.get("temporary_limit_s", ())}
    for table in ("bus", "switch", "line", "impedance", "trafo", "trafo3w", "load"):
        assert net[table].equals(expected[table]), table


def test_a_solved_state_is_checked_across_closed_switches(tmp_path):
    network = node_breaker_network()
    pypowsybl.loadflow.run_ac(network)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*does not balance")
        pps.read_network(export(network, tmp_path))
    network.update_loads(id="east load", p0=500.0)
    with pytest.warns(pps.SwitchingWarning, match="'east.*does not balance.* 100.0 MW less"):
        pps.read_network(export(network, tmp_path))


def test_limits_in_no_selected_group_are_named(tmp_path):
    network = pypowsybl.network.create_ieee9()
    add_limit(network, "L7-8-0", 100, group="summer")
    with pytest.warns(pps.SwitchingWarning, match="'L7-8-0': it has limits, but in no selected group"):
        assert pps.read_network(export(network, tmp_path)).line["permanent_limit_mva"].isna().all()


def test_every_set_of_limits_in_cgmes_holds(tmp_path):
    network = node_breaker_network()
    add_limit(network, "hub-north", 400, "APPARENT_POWER", temporary=[(600, 450)], group="breaker")
    with pytest.warns(pps.SwitchingWarning, match="'hub-north': it has several sets"):
        net = pps.read_network(export(network, tmp_path, "CGMES"))
    assert limits_of(net, "hub-north") == [400, "apparent_power", 450, "apparent_power", 600]


def test_a_fictitious_injection_stays_at_its_node(tmp_path):
    injection = '<iidm:inj node="1" fictitiousP0="60" fictitiousQ0="5"/></iidm:nodeBreakerTopology>'
    path = edited(
        node_breaker_network(), tmp_path, ("</iidm:nodeBreakerTopology>", injection),
        ('id="hub coupler"', 'id="hub coupler" fictitious="true"'),
    )  # fmt: skip
    net = pps.read_network(path)
    load = net.load.set_index("name").loc["hub busbar 2 (fictitious load)"]
    assert (net.bus.at[load["bus"], "name"], load["p_mw"], load["q_mvar"]) == ("hub busbar 2", 60, 5)
    assert net.switch.loc[net.switch["fictitious"].astype(bool), ["name", "type"]].to_numpy().tolist() == [
        ["hub coupler", "CB"]
    ]
    assert_flows_of_pypowsybl(path, net, ac=True)
    assert len(pandapower.create_switches(net, [0], [1], "b")) == 1


def test_a_fictitious_injection_and_the_slack_stay_at_their_bus(tmp_path):
    network = ucte_network()
    network.update_switches(id="FDELTA11 FDELTA12 1", open=False)
    network.remove_elements("FDELTA11_generator")
    network.create_extensions("slackTerminal", voltage_level_id="FDELTA1", element_id="FDELTA12_load")
    net = pps.read_network(
        edited(network, tmp_path, ('bus id="FDELTA12"', 'bus id="FDELTA12" fictitiousP0="60"'))
    )
    assert net.bus["name"][[net.load["bus"].iloc[-1], *net.ext_grid["bus"]]].tolist() == ["FDELTA12"] * 2
    assert net.ext_grid["max_p_mw"].tolist() == [0]  # the generators make up the 160 MW


def test_whether_a_tap_moves_under_load(tmp_path):
    network = ucte_network()
    for on_load in (True, False):
        network.update_phase_tap_changers(id="FALPHA11 FALPHA12 1", oltc=on_load)
        assert pps.read_network(export(network, tmp_path)).trafo["oltc"].tolist() == [on_load, False]


@pytest.mark.parametrize("mode", ["REACTIVE_POWER", "VOLTAGE_PER_REACTIVE_POWER"])
def test_units_are_read_without_the_columns_that_pypowsybl_deprecates(mode, tmp_path, monkeypatch):
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    network.update_static_var_compensators(id="SVC", local_target_q=30.0, slope=1e-9)
    network.update_static_var_compensators(id="SVC", regulation_mode=mode)
    path, get = export(network, tmp_path), pypowsybl.network.Network.get_elements

    def without_deprecated(*given, **more):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rows = get(*given, **more)
        return rows.drop(columns=re.findall(r'Column "(\w+)"', " ".join(str(w.message) for w in caught)))

    with monkeypatch.context() as patch:
        patch.setattr(pypowsybl.network.Network, "get_elements", without_deprecated)
        assert "target_v" not in network.get_generators(all_attributes=True)
        net = pps.read_network(path)
    assert_flows_of_pypowsybl(path, net, ac=True)


def test_a_slack_that_the_surplus_cannot_reach_is_moved(tmp_path):
    network = ucte_network()
    network.update_lines(id=["FALPHA12 FDELTA11 1", "FCHARL11 FDELTA11 1"], x=[900.0, 900.0])
    network.update_generators(id="FALPHA11_generator", target_p=1900.0, max_p=2000.0)
    network.create_extensions("referencePriorities", id="FDELTA11_generator", priority=1)
    with pytest.warns(pps.SwitchingWarning, match="the slack is 'FALPHA11_generator' instead"):
        net = pps.read_network(path := export(network, tmp_path))
    assert net.gen["p_mw"].tolist() == [1900, 100]
    assert_flows_of_pypowsybl(path, net, ac=True)
