"""The commands on operators' files, and their action lists replayed in pypowsybl's security analysis."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
from operator_files import add_limit, add_phase_shifter, export, node_breaker_network, pypowsybl, ucte_network

import pp_switching as pps
from pp_switching.cli import main, printing
from pp_switching.operation.names import Names

OVERLOAD = {"objective": "overload", "power_flow": "dc"}
SHIFTER, WEAK, COUPLER = "FALPHA11 FALPHA12 1", "FALPHA11 FCHARL11 1", "FDELTA11 FDELTA12 1"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def replayed(path, actions, outage=None):
    """By id, the MW of each branch that carries any, after the outage and the actions."""
    network, analysis = pypowsybl.network.load(path), pypowsybl.security.create_analysis()
    ids = [action["id"] for action in json.loads(Path(actions).read_text())["actions"]]
    assert ids == sorted(set(ids))
    if outage is None:  # a strategy needs a contingency, and the loss of an idle load changes nothing
        places = [*network.get_busbar_sections().index, *network.get_bus_breaker_view_buses().index]
        pypowsybl.network.create_load_bay(
            network,
            id=(outage := "idle"),
            p0=0.0,
            q0=0.0,
            bus_or_busbar_section_id=places[0],
            position_order=99,
        )
    analysis.add_single_element_contingency(outage, "outage")
    analysis.add_actions_from_json_file(str(Path(actions).resolve()))
    analysis.add_operator_strategy("answer", "outage", ids)
    analysis.add_monitored_elements(branch_ids=network.get_branches().index.tolist())
    outcome = analysis.run_dc(network, pypowsybl.loadflow.Parameters(distributed_slack=False))
    assert outcome.find_operator_strategy_results("answer").status.name == "CONVERGED"
    return carrying(outcome.branch_results["p1"].xs("answer", level="operator_strategy_id").droplevel(0))


def carrying(flows):
    return flows[flows.abs() > 1e-6].to_dict()


def element(net, table, name):
    return table, int(net[table].index[net[table]["name"] == name][0])


def assert_replays(path, net, result, *kinds):
    written = pps.write_actions(net, result, "actions.csv")
    assert written.powsybl_path == Path("actions.powsybl.json")
    assert {action["type"] for action in json.loads(written.powsybl_path.read_text())["actions"]} == {*kinds}
    data = result.data.query(branch="branch_table == 'line' or branch_table == 'trafo'")
    reported = carrying(pd.Series(data["flow"].to_numpy()[0], data["branch_name"].to_numpy()))
    assert replayed(path, written.powsybl_path) == pytest.approx(reported, abs=1e-3)


@pytest.mark.slow
def test_a_split_with_an_opening():
    net = pps.read_network(path := export(node_breaker_network(), Path.cwd()))
    moved = [element(net, "line", name) for name in ("hub-north", "hub-east")]
    splits = [{"bus": element(net, "bus", "hub busbar 1")[1], "moved": moved}]
    result = pps.evaluate(net, [element(net, "line", "north-east")], splits=splits, **OVERLOAD)
    assert_replays(path, net, result, "SWITCH")


@pytest.mark.slow
def test_solve_splits_by_identifier_and_the_outage_replays(capsys):
    path = export(node_breaker_network(), Path.cwd())
    flags = ["--objective", "overload", "--switchable", "none", "--splittable", "hub busbar 1", "--plan"]
    flags += ["--power-flow", "dc"]
    flags += ["--contingencies", "line:north-east", "--actions", "a.json", "--json", "answer.json"]
    assert main(["solve", str(path), *flags]) == 0
    text, answer = " ".join(capsys.readouterr().out.split()), json.loads(Path("answer.json").read_text())
    assert "Split bus hub busbar 1: move line hub-" in text and "switch hub coupler." in text
    assert "PowSyBl's action list is in a.powsybl.json." in text
    assert answer["splits"][0]["opened_names"][-1] == "hub coupler"
    assert answer["plan"][0]["switches_names"][-1] == ["open", "hub coupler"]
    assert json.loads(Path("a.json").read_text())["actions"][-1]["name"] == "hub coupler"
    assert answer["overloads"]
    for row in answer["overloads"]:
        flows = replayed(path, "a.powsybl.json", row["contingency_name"])
        assert flows[row["branch_name"]] == pytest.approx(row["flow"], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["XIIDM", "UCTE"])
def test_closings_and_a_tap(kind):
    network = ucte_network()
    network.update_lines(id="FBRAVO11 FCHARL11 1", connected1=False, connected2=False)
    net = pps.read_network(path := export(network, Path.cwd(), kind))
    closed = [element(net, "line", "FBRAVO11 FCHARL11 1"), element(net, "switch", COUPLER)]
    result = pps.evaluate(net, closed=closed, taps={element(net, "trafo", SHIFTER): -4}, **OVERLOAD)
    assert_replays(path, net, result, "SWITCH", "TERMINALS_CONNECTION", "PHASE_TAP_CHANGER_TAP_POSITION")


def test_closing_a_line_that_is_open_at_one_end_is_named():
    network = ucte_network()
    network.update_lines(id=WEAK, connected2=False)
    net = pps.read_network(export(network, Path.cwd()))
    result = pps.evaluate(net, closed=[element(net, "line", WEAK)], **OVERLOAD)
    with pytest.warns(pps.SwitchingWarning, match=f"cannot express the closing of line {WEAK}"):
        written = pps.write_actions(net, result, "a.json")
    assert written.powsybl_path is None and written.table["name"].tolist() == [WEAK]


@pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")
def test_redispatch_with_an_opening():
    net = pps.read_network(path := export(node_breaker_network(), Path.cwd()))
    result = pps.evaluate(net, [element(net, "line", "north-east")], objective="redispatch")
    assert_replays(path, net, result, "GENERATOR", "SWITCH")  # the line's breakers


@pytest.mark.slow
def test_the_tap_of_a_three_winding_transformer():
    network = ucte_network()
    legs = {}
    for leg, (bus, kv) in enumerate((("FBRAVO21", 220.0), ("FBRAVO11", 380.0), ("FBRAVO11", 380.0)), 1):
        legs |= {f"voltage_level{leg}_id": bus[:7], f"bus{leg}_id": bus, f"rated_u{leg}": kv, f"x{leg}": 20.0}
        legs |= {f"{part}{leg}": 0.0 for part in "rgb"}
    network.create_3_windings_transformers(id="star", rated_u0=380.0, **legs)
    add_phase_shifter(network, "star", side="TWO")
    add_limit(network, "star", 2000.0)
    net = pps.read_network(path := export(network, Path.cwd()))
    result = pps.evaluate(net, taps={("trafo3w", 0): 3}, **OVERLOAD)
    assert_replays(path, net, result, "PHASE_TAP_CHANGER_TAP_POSITION")


def test_a_split_without_switches_is_named_and_leaves_no_list():
    network = ucte_network()
    ends = {"voltage_level1_id": "FBRAVO1", "bus1_id": "FBRAVO11", "voltage_level2_id": "FDELTA1"}
    network.create_lines(id="tie", **ends, bus2_id="FDELTA11", r=1.0, x=9.0, g1=0.0, b1=0.0, g2=0.0, b2=0.0)
    net = pps.read_network(export(network, Path.cwd()))
    moved = [element(net, "line", name) for name in ("tie", "FBRAVO11 FCHARL11 1")]
    result = pps.evaluate(net, splits=[(element(net, "bus", "FBRAVO11")[1], moved)], **OVERLOAD)
    Path("a.powsybl.json").write_text("of an earlier answer")
    with pytest.raises(pps.InputError, match=r"a\.powsybl\.json exists already"):
        pps.write_actions(net, result, "a.csv")
    with pytest.warns(pps.SwitchingWarning, match="cannot express the split of bus FBRAVO11, as the file"):
        written = pps.write_actions(net, result, "a.csv", overwrite=True)
    assert written.powsybl_path is None and not Path("a.powsybl.json").exists()
    table = pd.read_csv("a.csv")
    assert table["name"].tolist() == ["FBRAVO11", "FBRAVO11 FCHARL11 1", "tie"]
    assert "cannot express" in table["note"][0]


@pytest.mark.slow
def test_remedies_and_errors_speak_in_identifiers(capsys):
    path = str(export(ucte_network(), Path.cwd(), "UCTE"))
    flags = ["--switchable", "none", "--shiftable", f"trafo:{SHIFTER}", "--json", "r.json"]
    assert main(["remedies", path, "--contingencies", "line:FALPHA11 FBRAVO11 1", *flags]) == 0
    text, (row,) = capsys.readouterr().out, json.loads(Path("r.json").read_text())["remedies"]
    assert "line FALPHA11 FBRAVO11 1" in text and f"tap of trafo {SHIFTER} from 1" in text
    assert (row["outage_name"], row["name"]) == ("FALPHA11 FBRAVO11 1", SHIFTER)
    assert main(["remedies", path, "--closable", f"line:{WEAK}"]) == 2
    assert f"is '{WEAK}'" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["CGMES", "UCTE", "PSS/E", "XIIDM"])
def test_study_series_and_solve_take_each_format(kind):
    path = export(ucte_network(), Path.cwd(), kind)
    Path("loads.csv").write_text("time,load.0.scaling\n0,1.0\n1,0.9\n")
    flags = [str(path), "--objective", "overload", "--max-open", "1", "--threads", "1"]
    assert main(["study", *flags, "--out", "study"]) == 0
    assert main(["series", *flags, "--profiles", "loads.csv", "--workers", "1", "--out", "series"]) == 0
    assert main(["solve", *flags, "--out", "solved.json", "--report", "report.html"]) == 0
    net = pps.read_network(path)
    result = pps.run_ots(net, max_open=1, **OVERLOAD)
    assert_replays(path, net, result, "TERMINALS_CONNECTION")


@pytest.mark.slow
@pytest.mark.parametrize("make", [node_breaker_network, ucte_network])
def test_pypowsybl_replays_the_remedies(make):
    path = str(export(network := make(), Path.cwd()))
    flags = (
        "--splittable all --closable all --shiftable all --max-actions 2 --redispatch --power-flow dc --top 2"
    )
    assert main(["remedies", path, *flags.split(), "--actions", "r.csv", "--json", "r.json"]) == 0
    rows = [row for row in json.loads(Path("r.json").read_text())["remedies"] if row["operations"]]
    assert len(pd.read_csv("r.csv").dropna(subset="number")) == sum(len(row["operations"]) for row in rows)
    analysis = pypowsybl.security.create_analysis()
    analysis.add_contingencies_from_json_file(str(Path("r.contingencies.json").resolve()))
    analysis.add_actions_from_json_file(str(Path("r.powsybl.json").resolve()))
    analysis.add_operator_strategies_from_json_file(str(Path("r.strategies.json").resolve()))
    analysis.add_monitored_elements(branch_ids=network.get_branches().index.tolist())
    flows, net = analysis.run_dc(network).branch_results["p1"].abs(), pps.read_network(path)
    ratings = pd.concat([net.line, net.trafo]).set_index("name")["permanent_limit_mva"]
    assert len({row["kind"] for row in rows}) > 1
    for row in rows:
        after = flows[row["outage_name"], f"{row['outage_name']}, remedy {row['rank']}"]
        assert 100 * (after / ratings).max() == pytest.approx(row["loading_after"], abs=0.01)
    assert pps.evaluate(net, contingencies="r.contingencies.json", **OVERLOAD).outages.count


def test_the_terminal_and_the_map_give_the_amperes_and_the_durations_of_the_file(tmp_path):
    grid, strong, lost = ucte_network(), "FBRAVO11 FCHARL11 1", "FALPHA11 FBRAVO11 1"
    add_limit(grid, WEAK, 600.0, temporary=[(1200, 720.0)])
    grid.save(path := str(tmp_path / "grid.xiidm"), "XIIDM")
    net = pps.read_network(path)
    result = pps.evaluate(net, objective="overload", contingencies=[lost])
    text = " ".join(printing.answer(None, result, Names(net)).split())
    flow, percent = re.search(rf"after {lost} ([\d,]+) of 720 A, for 20 min ([\d.]+) %", text).groups()
    grid.remove_elements([lost])
    pypowsybl.loadflow.run_ac(grid)
    amperes = grid.get_lines().loc[WEAK, ["i1", "i2"]].max()
    assert (float(flow.replace(",", "")), float(percent)) == pytest.approx(
        (amperes, amperes / 7.2), rel=0.005
    )

    figure = pps.report.interactive_map(result, net=net)
    labels = {text.split("</b>")[0]: text for trace in figure.data for text in trace.hovertext or ()}
    assert (
        "% of 600 A, permanent" in labels[f"<b>{WEAK}"]
        and "% of 1,500 A, permanent" in labels[f"<b>{strong}"]
    )
    assert labels[f"<b>{WEAK}"].endswith(f"{percent} % of 720 A, for 20 min")


def test_remedies_name_the_most_loaded_branch_with_its_amperes(capsys):
    grid, lost = ucte_network(), "FALPHA11 FBRAVO11 1"
    add_limit(grid, WEAK, 600.0, temporary=[(1200, 720.0)])
    grid.save(path := str(Path("grid.xiidm").resolve()), "XIIDM")
    flags = ["--switchable", "none", "--shiftable", "all", "--json", "r.json", "--report", "r.html"]
    assert main(["remedies", path, "--contingencies", lost, *flags]) == 0
    (row,) = json.loads(Path("r.json").read_text())["remedies"]
    assert row["worst_branch_name"] == WEAK and f"line {WEAK}" in capsys.readouterr().out
    words = r"the most loaded branch is \w+ (.*?), with ([\d,]+) of ([\d,]+) A, permanent"
    before, after = re.findall(words, Path("r.html").read_text("utf-8"))
    assert (before[0], before[2], after[0]) == (WEAK, "600", row["worst_branch_after_name"])
    grid.remove_elements([lost])
    for name, amperes, _ in (before, after):
        pypowsybl.loadflow.run_ac(grid)
        at_rated_end = grid.get_lines().at[name, "i1"]
        assert float(amperes.replace(",", "")) == pytest.approx(at_rated_end, abs=1)
        grid.update_phase_tap_changers(id=SHIFTER, tap=int(row["action"]["position"]))
