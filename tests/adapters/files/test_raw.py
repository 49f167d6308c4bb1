"""PSS/E files. The wanted values follow from the format's rules, as pypowsybl misreads several records."""

import math
import warnings

import pytest
from operator_files import export, pandapower, pandapower_flows, pypowsybl, ucte_network

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

TAIL = "trafo area lcc vsc table mtdc section zone transfer owner facts switched"
ORDER = {
    30: "bus load gen line trafo area lcc vsc switched table mtdc section zone transfer owner facts",
    31: f"bus load shunt gen line {TAIL}",
    32: f"bus load shunt gen line {TAIL} gne",
    33: f"bus load shunt gen line {TAIL} gne motor",
    34: f"system bus load shunt gen line device {TAIL} gne motor station",
    35: f"system bus load shunt gen line device {TAIL} gne motor station",
}
PLANT = "1,'1',90.0,0.0,300.0,-300.0,1.0"


def raw(version=33, head=None, **changed):
    """A triangle of equal lines, in which bus 1 supplies 90 MW to bus 3."""
    name = "''," if version >= 34 else ""
    sections = {
        "system": ["GENERAL, THRSHZ=0.0001", 'RATING, 1, "RATE1 ", "RATING SET 1"'],
        "bus": ["1,'A',230.0,3", "2,'B',230.0,1", "3,'C',230.0,1"],
        "load": ["3,'1',1,1,1,90.0,0.0"],
        "gen": [PLANT],
        "line": [f"{ends},'1',0.0,0.1,0.0,{name}100.0,120.0" for ends in ("1,2", "2,3", "1,3")],
    } | changed
    rows = [row for part in ORDER[version].split() for row in (*sections.get(part, []), "0 / END OF DATA")]
    return "\n".join([head or f"0,100.0,{version},0,0,60.0", "WINTER'S PEAK", "", *rows, "Q", ""])


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "grid.raw").write_text(text, encoding="utf-8")
        return pps.read_network(tmp_path / "grid.raw")

    return read


def flows(net):
    return pandapower_flows(net).tolist()


@pytest.mark.parametrize("version", ORDER)
def test_each_version_gives_the_same_net(read, version):
    more = "0," * 9 if version >= 34 else ""
    node, name = "0," if version == 35 else "", "'NAME'," if version >= 34 else ""
    bus = "{},'N',{},{},0.0,{},1,1,1.0,0.0,1" if version == 30 else "{},'N',{},{},1,1,1,1.0,0.0"
    switched = {30: "1", 31: "1", 35: "'1',1,0,1"}.get(version, "1,0,1")
    net = read(
        raw(
            version,
            bus=[bus.format(*row) for row in ((1, 400, 3, 0), (2, 400, 1, 7), (3, 220, 1, 0))],
            shunt=["2,'1',1,0.0,7.0"],
            gen=[f"{PLANT},0,{node}100.0,0,1,0,0,1,1,100,250.0,20.0"],
            line=[
                f"1,-2,'{circuit}',0.0,0.01,0.0,{name}80.0,120.0,0.0,{more}0,0,0,0,{status}"
                for circuit, status in ((1, 1), (2, 1), (3, 0))
            ],
            trafo=[
                "2,3,0,'1',2,1,1,0,0,2,'STEP, DOWN',1",
                "0,0.05",
                f",0,0,200.0,260.0,0,{more}1,3,{node}440.0,360.0,1.1,0.9,5",
                "220.0",
            ],
            switched=[f"3,{switched},1.1,0.9,0,{node}100.0,' ',12.5,2,10.0"],
        )
    )
    assert flows(net) == pytest.approx([45, 45, 0, 90])
    assert net.line["name"].tolist() == ["L-1-2-1", "L-1-2-2", "L-1-2-3"]
    assert net.line["emergency_rating"].tolist() == pytest.approx([1.5] * 3)
    assert net.trafo[["sn_mva", "emergency_rating", "tap_pos", "tap_max"]].values[0] == pytest.approx(
        [200, 1.3, 2, 4]
    )
    assert net.gen[["min_p_mw", "max_p_mw"]].values.tolist() == [[20, 250]]
    assert sorted(net.shunt["q_mvar"]) == pytest.approx([-12.5, -7])


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (raw().replace("'A'", "'KING'S, A/B'"), "KING'S, A/B"),
        (raw().replace("'A'", "'KING''S'"), "KING'S"),
        (raw().replace("'A'", '"Łódź 1"'), "Łódź 1"),
        (raw().replace(",", "  "), "A"),
        (raw().replace(",", " ,\t").replace("'", ""), "A"),
        (raw(load=["3,,,,,90.0 / 1,2 'it's"], gen=["", "@! I,'ID'", "/ a remark", PLANT]), "A"),
        (raw(head="0,100.0 / PSS(R)E-33.2"), "A"),
        (raw(30, head="0,100.0 / PSS(tm)E-30 RAW"), "A"),
        (raw(34, head="@!IC,SBASE,REV\n0,100.0,34").replace("Q\n", ""), "A"),
        (raw().partition("1,3,'1'")[0] + "1,3,,,0.1\nQ", "A"),
    ],
    ids=range(10),
)
def test_records_as_they_are_written(read, text, name):
    net = read(text)
    assert flows(net) == pytest.approx([30, 30, 60])
    assert net.bus.at[0, "description"] == name


def test_a_load_draws_its_power_at_the_voltage_in_the_file(read):
    bus = ["1,'A',230.0,3", "2,'B',230.0,1", "3,'C',230.0,1,1,1,1,1.1"]
    loads = ["3,'1',1,1,1,1,2,10,20,100,-200", "2,'1',1,1,1,50,5,0,0,0,0,1,1,0,20,1,1"]
    net = read(raw(35, bus=bus, load=[*loads, "2,'2',1,1,1,50,5,0,0,0,0,1,1,0,20,1,0"]))
    assert net.load["p_mw"].tolist() == pytest.approx([1 + 11 + 121, 30, 50])
    assert net.load["q_mvar"].tolist() == pytest.approx([2 + 22 + 242, 4, 5])


def test_nothing_runs_at_an_isolated_bus(read):
    winding = "1.0,0,0,100.0"
    net = read(
        raw(
            bus=["1,'A',230.0,3", "2,'B',230.0,4", "3,'C',230.0,1"],
            load=["3,'1',1,1,1,90.0", "2,'1',1,1,1,40.0"],
            trafo=["1,2,3,'1'", "0,0.1,100,0,0.1,100,0,0.1,100", winding, winding, winding],
            vsc=["'LINK',1,0.0", "2,1,1,300.0", "3,2,1,30.0"],
        )
    )
    pandapower.rundcpp(net)
    assert net.res_line["p_from_mw"].fillna(0).tolist() == pytest.approx([0, 0, 45])
    assert net.load["in_service"].tolist() == [True, False]


def test_a_machine_at_a_load_bus_is_off_and_reversed_limits_are_put_in_order(read):
    with pytest.warns(pps.SwitchingWarning, match="'B2-G7': this machine is at a bus of type 1"):
        net = read(raw(gen=[PLANT, "2,'7',30.0,0.0,-50.0,50.0,1.0,0,100,0,1,0,0,1,1,100,-9.0,0.0"]))
    assert flows(net) == pytest.approx([30, 30, 60])
    assert net.sgen[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]].values.tolist() == [
        [-9, 0, -50, 50]
    ]


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize(("mw", "ka"), [(57.6, 0.2), (-62.4, -0.2)])
def test_a_vsc_line_holds_its_power_at_the_converter_that_sets_it(read, mw, ka, is_first):
    """At 0.2 kA the line loses 0.4 MW, and each converter 1 MW + 5 kW/A."""
    ends = ["2,1,1,300.0,1.0,1000,5", f"3,2,2,{mw},0.8,1000,5"]
    net = read(raw(vsc=["'LINK',1,10.0", *(ends[::-1] if is_first else ends)]))
    assert net.sgen[["p_mw", "q_mvar"]].values[0] == pytest.approx([mw, 0.75 * mw])
    assert net.gen["p_mw"].iloc[-1] == pytest.approx(-300 * ka - 2)


@pytest.mark.parametrize(
    ("mode", "demand", "kv", "compounding"), [(1, 102, 500, 0), (1, -100, 500, 0), (2, 200, 510, 50)]
)
def test_a_two_terminal_line_holds_its_power_or_current(read, mode, demand, kv, compounding):
    """Each is 0.2 kA from 510 kV to 500 kV."""
    bridges = f"2,25,5,0,0,{600 / 2 * math.pi / 3 / math.sqrt(2)}"
    net = read(raw(lcc=[f"'LINK',{mode},50.0,{demand},{kv},0,{compounding}", f"2,{bridges}", f"3,{bridges}"]))
    stations = net.load.iloc[1:]
    assert stations["p_mw"].tolist() == pytest.approx([102, -100])
    assert (stations["p_mw"] ** 2 + stations["q_mvar"] ** 2).tolist() == pytest.approx([120**2] * 2)


@pytest.mark.parametrize(
    ("version", "table"),
    [
        (33, ["7,0.9,1.0,1.1,3.0"]),
        (33, ["6,-30,5.0,30,5.0", "7,-30,1.0,30,3.0,0,0"]),
        (35, ["7,0.8,5.0,0,0.9,1.0,0", "1.1,3.0,0,0.0,0.0,0.0"]),
    ],
)
def test_a_correction_table_scales_the_impedance(read, version, table):
    rates = "100,0,0," + "0," * (10 if version == 35 else 0)
    winding = f"1.0,0,0,{rates}0,0,1.1,0.9,1.1,0.9,33,7"
    net = read(raw(version, trafo=["1,3,0", "0,0.05", winding, "1.0"], table=table))
    assert flows(net) == pytest.approx([18, 18, 36, 36])


@pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")
def test_a_file_that_pypowsybl_wrote_gives_the_flows_of_its_network(tmp_path):
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    net = pps.read_network(export(network, tmp_path, "PSS/E"))
    original = pps.read_network(export(network, tmp_path))
    assert flows(net) == pytest.approx(flows(original), abs=1e-6)


def test_a_record_that_repeats_an_identifier_is_not_lost(read):
    lines = [f"{ends},'1',0.0,0.1,0.0,100.0" for ends in ("1,2", "2,3", "1,3", "1,3")]
    with pytest.warns(pps.SwitchingWarning, match="repeats the identifier"):
        net = read(raw(line=lines, load=["3,'1',1,1,1,45.0"] * 2))
    assert flows(net) == pytest.approx([18, 18, 36, 36])
    assert net.line["description"].tolist() == ["A_B_1", "B_C_1", "A_C_1", "A_C_1#2"]


def test_a_system_switching_device_is_a_branch(read):
    devices = [f"1,3,'{name}',0.1,50.0,{'0,' * 11}{status}" for name, status in (("@1", 1), ("@2", 0))]
    assert flows(read(raw(34, device=devices))) == pytest.approx([18, 18, 36, 36, 0])


def test_the_switches_of_a_station_count(read):
    nodes, terminals = ["1,'BAR',2,1", "2,'BAY',2,1"], ["2,1,'B',1,'1'", "2,2,'B',3,'1'"]
    for status, wanted in ((1, [30, 30, 60]), (0, [0, 0, 90])):
        station = ["1,'B'", *nodes, "0", f"1,2,'1','BREAKER',2,{status}", "0", *terminals, "0"]
        assert flows(read(raw(34, station=station))) == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (raw(gne=["'DEVICE','MODEL',1,3"]), "general network elements"),
        (raw(facts=['"TCSC 1",2,3,1']), "FACTS devices in series"),
        (raw(head="1,100.0,33"), "IC is not 0"),
    ],
    ids=range(3),
)
def test_what_is_left_out_is_named(read, text, words):
    with pytest.warns(pps.SwitchingWarning, match=words):
        assert flows(read(text)) == pytest.approx([30, 30, 60])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (raw(head="0,100.0,36"), "of version 36"),
        (raw(head="0,100.0 / PSS/E-29.0"), "of version 29"),
        (raw(load=["9,'1',1,1,1,90.0"]), "line 8 .*no bus 9"),
        (raw(head="1,100.0,33", load=["9,'1',1,1,1,90.0"]), "no bus 9.*only changes another case"),
        (raw(load=["3,'1',1,1,1,9O.0"]), "line 8 .*PL must be a number, not '9O.0'"),
        (raw(line=["1,2,'1',0.1"]), "line 13 .*XPU is missing"),
        (raw(bus=["1,'A',230.0,3"] * 2), "line 5 .*bus 1 is listed twice"),
        (raw(trafo=["1,2,0", "0,0", "1", "1"]), "line 17 .*X1-2 must not be 0"),
        (raw().partition("2,3,'1'")[0], "cut short"),
    ],
    ids=range(9),
)
def test_a_refusal_names_the_record_and_the_cause(read, text, words):
    with pytest.raises(pps.InputError, match=words):
        read(text)


@pytest.mark.parametrize("kind", ["PSS/E", "XIIDM"])
def test_a_bus_that_does_not_balance_at_the_solved_voltages_is_named(kind, tmp_path):
    def said():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pps.read_network(export(network, tmp_path, kind))
        return "".join(
            str(warning.message) for warning in caught if "does not balance" in str(warning.message)
        )

    network = ucte_network()
    assert not said()
    network.update_loads(id="FCHARL11_load", p0=950.0)  # for the generators to share
    pypowsybl.loadflow.run_ac(network)
    assert not said()
    network.update_loads(id="FBRAVO21_load", p0=210.0, p=210.0)
    assert "60.0 MW more infeed" in said()
