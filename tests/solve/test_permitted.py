"""Runs that may take only some actions, against the enumeration of those."""

import math
import pickle
from itertools import combinations

import pytest
from study_networks import HOSTS, costs, line, network, over_time

import pp_switching as pps
from pp_switching.core.permitted import Permitted, UsageLimit
from pp_switching.pipeline import read_options


@pytest.mark.parametrize("host", HOSTS)
def test_only_permitted_branches_are_opened_and_closed(host):
    lines = {"ab": 200.0, "bc": 200.0, "ac": 60.0, "ac2": 200.0, "ac3": 200.0}
    net = network(host, lines=lines)
    if host == "pypsa":
        net.lines.loc[["ac2", "ac3"], "active"] = False
    else:
        net.line.loc[[3, 4], "in_service"] = False
    assert pps.run_ots(net, permitted=["ab"], threads=1).cost == pytest.approx(3900)
    permitted = {"spare": ("close", "ac3"), "useless": ("open", "ab")}
    result = pps.run_ots(net, permitted=permitted, threads=1)
    assert (result.opened, result.closed) == ([], [line(host, "ac3", lines)])
    model = pps.build_model(net, permitted=permitted)
    model.model.solve(solver_name="highs", output_flag=False)
    assert model.status(line(host, "ac2", lines)).solution == 0
    with pytest.raises(pps.InputError, match=r"unlike 'swap' \(1 open, 1 close\)"):
        pps.run_ots(net, permitted={"swap": [("open", "ac"), ("close", "ac3")]})
    with pytest.warns(pps.SwitchingWarning, match="changes nothing.*'close ab'"):
        pps.run_ots(net, permitted=[("close", "ab")])


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_series_and_studies_take_the_lists(host, tmp_path):
    """Opening a-c would save 2,400, and opening a-b saves nothing."""
    (path := tmp_path / "permitted.csv").write_text("element\nab\n")
    net, arguments = over_time(host, [150.0, 150.0], [1.0, 1.0])
    arguments |= {"folder": tmp_path / "series", "permitted": path}
    for _ in range(2):
        assert pps.run_series(net, **arguments).cost == pytest.approx(2 * 3900)
    assert costs(pps.studies.sweep(network(host), [1], permitted=path))["J=1"] == pytest.approx(3900)
    path.write_text("element\nac\n")
    assert costs(pps.studies.sweep(network(host), [1], permitted=path))["J=1"] == pytest.approx(1500)
    with pytest.raises(pps.InputError, match="differs in: permitted"):
        pps.run_series(net, **arguments)


@pytest.mark.slow
def test_in_ac(station):
    pytest.importorskip("casadi")
    permitted = {name: SETTINGS[name] for name in ("split", "opening")}
    options = OVERLOAD | {"power_flow": "ac"}
    result = pps.run_ots(station, permitted=permitted, max_open=1, **options)
    (split,) = pps.run_ots(station, permitted={"split": SETTINGS["split"]}, **options).splits
    alone = pps.evaluate(station, splits=[split], **options), pps.evaluate(station, ["hub-west"], **options)
    assert [station.switch.at[label, "name"] for _, label in split.closed + split.opened] == ["hub coupler"]
    assert result.cost == pytest.approx(min(one.cost for one in alone), rel=1e-4)


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    """With two bays of the hub on its second busbar, and a phase shifter on a path of its own."""
    operator_files = pytest.importorskip("operator_files")
    grid = operator_files.node_breaker_network()
    for bay in ("hub-north", "hub-south"):
        grid.update_switches(id=[f"{bay} at hub disconnector {bar}" for bar in (1, 2)], open=[True, False])
    grid.create_voltage_levels(
        id="far", substation_id="west station", topology_kind="BUS_BREAKER", nominal_v=400.0
    )
    grid.create_buses(id="far bus", voltage_level_id="far")
    ideal = {"r": 0.0, "x": 40.0, "voltage_level2_id": "far", "bus2_id": "far bus", "node1": 50}
    grid.create_2_windings_transformers(
        id="shifter", voltage_level1_id="west", rated_u1=400.0, rated_u2=400.0, g=0.0, b=0.0, **ideal
    )
    grid.create_lines(id="south-far", voltage_level1_id="south", g1=0.0, b1=0.0, g2=0.0, b2=0.0, **ideal)
    for level in ("west", "south"):
        grid.create_switches(id=f"{level} 50", voltage_level_id=level, node1=0, node2=50, kind="BREAKER")
    operator_files.add_phase_shifter(grid, "shifter")
    net = pps.read_network(operator_files.export(grid, tmp_path_factory.mktemp("station")))
    net.trafo["oltc"] = True
    net.line.loc[net.line["name"] == "hub-east", "max_loading_percent"] = 30.0
    return net


OVERLOAD = {"objective": "overload", "power_flow": "dc", "allow_new_overloads": True, "threads": 1}
SETTINGS = {
    "split": [("open", "hub coupler")],
    "opening": [("open", "hub-west at hub breaker")],
    "up": [("tap", "shifter", 2)],
    "down": [("tap", "shifter", -2)],
}


@pytest.fixture(scope="module")
def overloads(station):
    """Of each set of those actions, by pandapower's power flow."""
    import pandapower

    found = {}
    for names in (names for count in range(4) for names in combinations(SETTINGS, count)):
        net = pickle.loads(pickle.dumps(station))
        for action, name, *tap in (SETTINGS[name][0] for name in names):
            table, column = (net.trafo, "tap_pos") if action == "tap" else (net.switch, "closed")
            table.loc[table["name"] == name, column] = tap[0] if tap else False
        pandapower.rundcpp(net, numba=False)
        ratings = net.line["max_i_ka"] * net.line["max_loading_percent"] * 4 * math.sqrt(3)
        found[names] = (net.res_line["p_from_mw"].abs() - ratings).clip(lower=0).sum()
    return {names: overload for names, overload in found.items() if not {"up", "down"} <= set(names)}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["search", "exact"])
@pytest.mark.parametrize("budget", [1, 2, None])
def test_splits_and_taps_are_those_permitted_and_each_counts(station, overloads, method, budget):
    result = pps.run_ots(station, permitted=SETTINGS, max_open=budget, method=method, **OVERLOAD)
    best = min(overload for names, overload in overloads.items() if len(names) <= (budget or 3))
    assert result.cost == pytest.approx(best) and best < overloads[()]
    assert len(result.opened + result.splits + result.moved_taps) <= (budget or 3)


@pytest.mark.slow
def test_an_operators_limit_holds_and_only_the_permitted_switches_are_operated(station, overloads, tmp_path):
    named = read_options(station, {"permitted": SETTINGS}).permitted.actions
    limited = Permitted(named, (UsageLimit(False, 1, {"split": 1, "opening": 1}),))
    best = min(overload for names, overload in overloads.items() if not {"split", "opening"} <= set(names))
    assert best > min(overloads.values())
    result = pickle.loads(pickle.dumps(pps.run_ots(station, permitted=limited, **OVERLOAD)))
    assert result.cost == pytest.approx(best) and result.status == "optimal"
    rows = pps.write_actions(station, result, tmp_path / "actions.csv").table.dropna(subset="number")
    assert len(rows) == 2 and set(rows["name"]) <= {settings[0][1] for settings in SETTINGS.values()}
    model = pps.build_model(station, permitted=limited, **OVERLOAD).model
    model.solve(solver_name="highs", output_flag=False)
    assert model.objective.value == pytest.approx(best)
