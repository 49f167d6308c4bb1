"""The written actions, carried out row by row on the host's own network."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from operation.small_grids import Branch, Case, random_case
from operation.split_grids import add_range, double_busbar
from study_networks import network, scheduled

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("ignore:n.optimize", "ignore:The set-points of all units")
STORED = Path(__file__).parents[1] / "stored"


def written(net, result, folder, **more):
    pps.write_actions(net, result, folder / "actions.json", overwrite=True, **more)
    return json.loads((folder / "actions.json").read_text())


def carry_out(net, row):
    """On a pandapower net, without the package."""
    import pandapower as pp

    table, at, action = net[row["table"]], row["label"], row["action"]
    if action in ("open", "close"):
        table.at[at, "closed" if row["table"] == "switch" else "in_service"] = action == "close"
    elif action == "tap":
        assert table.at[at, "tap_pos"] == row["before"]
        table.at[at, "tap_pos"] = row["after"]
    elif action == "split":
        net["_split"] = at, pp.create_bus(net, table.at[at, "vn_kv"])
    elif action == "move":
        for column in {"bus", "from_bus", "to_bus", "hv_bus", "lv_bus"} & set(table):
            if table.at[at, column] == net["_split"][0]:
                table.at[at, column] = net["_split"][1]
    elif row["table"] != "ext_grid":
        table.at[at, "p_mw"] = row["after"]


def assert_leads_to(result, rows, case, net, host):
    """Within the ratings after each step, and between its switching and its redispatch."""
    limits = np.array([branch.limit for branch in case.branches])
    for row, following in zip(rows, [*rows[1:], None], strict=True):
        carry_out(net, row)
        ends_step = following is None or following["step"] != row["step"]
        if ends_step or (
            not row["together"] and (row["action"] == "redispatch") != (following["action"] == "redispatch")
        ):
            assert (np.abs(np.nan_to_num(host.flows(case, net))) <= limits + 1e-4).all(), row
    names = [" ".join(map(str, host.element(case, index))) for index in range(len(limits))]
    reported = result.data["flow"].isel(snapshot=0).reindex(branch=names, fill_value=0)
    assert np.nan_to_num(host.flows(case, net)) == pytest.approx(reported.to_numpy(), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "objective", "order"), [(6, "cost", "not safe"), (3, "redispatch", "conditional")]
)
def test_openings_closings_taps_and_redispatch(pandapower_host, tmp_path, seed, objective, order):
    case = random_case(seed, ties=1, shift=2.0)
    net, ties = add_range(pandapower_host.build(case)), [pandapower_host.element(case, i) for i in case.ties]
    net.sgen["p_mw"] = 1.0
    net.ext_grid["vm_pu"] = 1.08  # lowers the currents in AC, though the first case still overloads a trafo
    result = pps.run_ots(net, objective=objective, closable=ties, shiftable="all", max_open=3)
    with pytest.warns(pps.SwitchingWarning, match="safe only if.*would load a branch to 1"):
        found = written(net, result, tmp_path)
    rows = found["actions"]
    assert (found["order"], "not safe in the AC model" in found["note"]) == (order, order == "not safe")
    assert {"open", "tap", "redispatch"} <= {row["action"] for row in rows}
    first = next(row for row in rows if row["table"] == "sgen")
    assert first["before"] == (None if objective == "cost" else 1.0)
    assert_leads_to(result, rows, case, net, pandapower_host)


@pytest.mark.slow
@pytest.mark.parametrize("has_switches", [False, True])
def test_a_split(pandapower_host, tmp_path, has_switches):
    lines = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (2, 3), (3, 4), (4, 1)]
    case = Case([0, 40, 40, 40, 40], [(0, 500, 10), (2, 300, 50)], [Branch(*e, 10, 200) for e in lines])
    net = pandapower_host.build(case)
    net = double_busbar(net, 0) if has_switches else net
    result = pps.evaluate(net, splits=[{"bus": 0, "moved": [("line", 1), ("line", 2)]}])
    rows = written(net, result, tmp_path)["actions"]
    parts = [
        (row["action"], row["table"], row["label"]) for row in rows if row["part_of"] == "split of bus 0"
    ]
    if has_switches:
        assert [part[0] for part in parts] == ["close", "open", "close", "open", "open"]
        assert net.switch.at[parts[-1][2], "type"] == "CB"
    else:
        assert parts == [("move", "line", 1), ("move", "line", 2)]
    assert_leads_to(result, rows, case, net, pandapower_host)


def test_a_line_behind_an_open_switch(pandapower_host, tmp_path):
    case = Case([0, 100], [(0, 200, 10), (1, 200, 50)], [Branch(0, 1, 10, 60), Branch(0, 1, 10, 60)])
    net = pandapower_host.build(case)
    pandapower_host.module.create_switch(net, 1, 1, "l", closed=False, name="Q1")
    result = pps.run_ots(net, closable=[("line", 1)])
    rows = written(net, result, tmp_path)["actions"]
    assert [row["description"] for row in rows if row["action"] == "close"] == [
        "Close line 1",
        "Close switch 0 (Q1)",
    ]
    assert_leads_to(result, rows, case, net, pandapower_host)


def weak_twins(local):
    branches = [Branch(0, 1, 10, 200), Branch(0, 1, 10, 20), Branch(0, 1, 10, 20)]
    return Case([0, 100], [(0, 200, 10), (1, local, 50)], branches)


def test_units_move_first_where_the_opening_alone_would_overload(pandapower_host, tmp_path):
    net = pandapower_host.build(case := weak_twins(100))
    result = pps.run_ots(net)
    found = written(net, result, tmp_path)
    assert found["order"] == "safe"
    by_step = [[row["action"] for row in found["actions"] if row["step"] == step] for step in (1, 2)]
    assert by_step == [["redispatch", "redispatch", "open"], ["open", "redispatch", "redispatch"]]
    assert_leads_to(result, found["actions"], case, net, pandapower_host)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["cost", "overload"])
def test_no_safe_order(pandapower_host, tmp_path, objective):
    """Either weak line is overloaded more once the other is open."""
    net = pandapower_host.build(weak_twins(40))
    net.sgen["p_mw"] = 35.0
    result = pps.run_ots(net, objective=objective)
    with pytest.warns(pps.SwitchingWarning, match="No safe order"):
        pps.write_actions(net, result, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert set(table["order"]) == {"not safe"} and "No safe order" in table["note"][0]
    assert table.query("action == 'open'")[["step", "together"]].to_numpy().tolist() == [[1, True]] * 2


def test_the_order_avoids_overloading_a_sound_branch(pandapower_host, tmp_path):
    """Opening line 1 first would relieve most, but overload line 2 until line 3 is closed."""
    branches = [Branch(0, 1, 10, 200), Branch(0, 1, 10, 5), Branch(0, 1, 10, 45)]
    case = Case([0, 100], [(0, 200, 10)], [*branches, Branch(0, 1, 10, 200, closed=False)])
    net = pandapower_host.build(case)
    result = pps.evaluate(net, [("line", 1)], closed=[("line", 3)], objective="overload")
    found = written(net, result, tmp_path)
    assert found["order"] == "safe"
    assert [(row["action"], row["label"]) for row in found["actions"]] == [("close", 3), ("open", 1)]


def over_two_snapshots():
    net = network("pypsa")
    net.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    net.loads_t.p_set["town"] = [150.0, 60.0]
    return net


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["shared", "per_snapshot"])
def test_snapshots(tmp_path, topology):
    net = over_two_snapshots()
    found = written(net, pps.run_ots(net, topology=topology, switching_cost=1), tmp_path)
    (opening,) = (row for row in found["actions"] if row["action"] == "open")
    assert (opening["name"], opening["snapshot"]) == (
        "ac",
        None if topology == "shared" else str(net.snapshots[0]),
    )
    assert ("not checked" in found["note"]) == (topology == "per_snapshot")
    last = {(row["snapshot"][11:13], row["name"]): row["after"] for row in found["actions"] if row["unit"]}
    assert last == {("00", "cheap"): 150, ("00", "dear"): 0, ("01", "cheap"): 60, ("01", "dear"): 0}


@pytest.mark.slow
def test_a_result_without_a_plan_is_written_as_not_checked(tmp_path):
    net = network("pypsa")
    net.generators.loc["dear", ["p_nom_extendable", "capital_cost"]] = True, 1.0
    with pytest.warns(pps.SwitchingWarning, match="not checked.*extendable"):
        found = written(net, pps.run_ots(net), tmp_path)
    assert found["order"] == "not checked"
    assert [(row["step"], row["name"], row["after"]) for row in found["actions"]] == [
        (None, "ac", None),
        (None, "cheap", 150),
        (None, "dear", 0),
    ]


@pytest.mark.slow
def test_a_continuous_shift(pypsa_host, tmp_path):
    net = add_range(pypsa_host.build(random_case(6, shift=2.0)))
    result = pps.run_ots(net, shiftable="all", max_open=0)
    taps = [row for row in written(net, result, tmp_path)["actions"] if row["action"] == "tap"]
    assert taps and {(row["table"], row["label"]): row["after"] for row in taps} == pytest.approx(result.taps)


@pytest.mark.parametrize("suffix", ["json", "csv"])
def test_the_files_hold_all_that_the_stored_ones_do(tmp_path, suffix):
    net = scheduled(network("pandapower", names={"ac": "=A1"}))
    path = tmp_path / f"actions_v1.{suffix}"
    pps.write_actions(net, pps.run_ots(net, objective="redispatch"), path)
    if suffix == "csv":
        now, then = pd.read_csv(path), pd.read_csv(STORED / path.name)
        assert now["name"][now["action"] == "open"].tolist() == ["'=A1"]
    else:
        files = [json.loads(own.read_text()) for own in (path, STORED / path.name)]
        now, then = (pd.DataFrame(own.pop("actions")).assign(**own) for own in files)
    assert set(then["format_version"]) == {1}
    promised = then.columns.drop(["note", "description"])
    pd.testing.assert_frame_equal(now[promised], then[promised])


def test_destinations(tmp_path):
    result = pps.run_ots(net := network("pandapower"), objective="overload", max_open=0)
    (tmp_path / "a.csv").write_text("mine")
    for name, fault in (("a.csv", "exists already"), ("a.txt", ".csv or .json"), ("no/a.csv", "not exist")):
        with pytest.raises(pps.InputError, match=fault):
            pps.write_actions(net, result, tmp_path / name)
    assert (tmp_path / "a.csv").read_text() == "mine"
    found = pps.write_actions(net, result, tmp_path / "a.csv", overwrite=True)
    assert found.table.empty and found.powsybl_path is None and "leaves an overload" in found.note
    assert pd.read_csv(tmp_path / "a.csv").empty
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]
