"""A strategy in the other calls, and actions of every kind, against networks that are changed by hand."""

import copy
import json
import pickle
from dataclasses import replace

import pandas as pd
import pytest
from equipped import HUB, SHIFTER, attach, equipped, pp
from scheduled import BOTH, close_to, network
from solve.curative.test_strategies import asked, keywords
from solve.secure.test_secure_reference import pglib

import pp_switching as pps
from pp_switching import report, studies
from pp_switching.cli import main
from pp_switching.core.permitted import Permitted
from pp_switching.core.tables import CurativeAction
from pp_switching.operation.origin import Origin
from pp_switching.pipeline import read_options


def solved(host="pandapower", **more):
    question = asked(0)
    net = network(host, question)
    return net, pps.run_ots(net, **keywords(host, question) | more)


@pytest.mark.parametrize("host", BOTH)
def test_evaluate_holds_the_strategy_and_apply_takes_the_preventive_part(host):
    net, result = solved(host)
    again = pps.evaluate(net, pickle.loads(pickle.dumps(result)))
    assert len(result.curative)
    assert (again.cost, again.base_cost) == close_to((result.cost, result.base_cost))
    assert (again.opened, again.curative["element"][0]) == (result.opened, result.curative["element"][0])
    assert "urative" in repr(result)
    pps.apply(net, result)
    assert pps.evaluate(net, overload_cost=500.0).data["status"].sum() == 10 - len(result.opened)


def test_only_permitted_actions_are_taken_and_no_sound_branch_is_overloaded():
    question = asked(0, "overload")
    net, options = network("pandapower", question), question.options("pandapower")
    options |= {"curative": 1, "max_open": 0, "allow_new_overloads": False}
    free = pps.run_ots(net, **options)
    others = [
        ("line", line)
        for line in net.line.index
        if ("line", line) not in {*free.curative["element"], ("line", 5)}
    ]
    result = pps.run_ots(net, permitted=others, **options)
    assert len(free.curative)
    assert set(result.curative["element"]) <= set(others)
    assert free.cost <= result.cost + 1e-6
    assert (free.overloads["before"] > 0).all()


def test_what_cannot_take_curative_actions_refuses_them():
    net, options = network("pandapower", asked(0)), keywords("pandapower", asked(0))
    for more in ({"power_flow": "ac"}, {"ac_check": True}, {"contingencies": None, "emergency_rating": None}):
        with pytest.raises(pps.InputError, match="curative"):
            pps.run_ots(net, **options | more)
    with pytest.raises(pps.InputError, match="curative"):
        studies.sweep(net, [1], contingencies="n-1", curative=1)
    with pytest.raises(pps.InputError, match="curative_rating is above"):
        pps.run_ots(net, **options, curative_rating=2.0)


@pytest.mark.slow
def test_studies_and_the_report(tmp_path):
    net, result = solved()
    _, alone = solved(curative=0, curative_rating=1.0)
    study = studies.compare(alone, result)
    study.save(tmp_path / "study.nc")
    loaded = studies.Study.load(tmp_path / "study.nc")
    assert list(loaded.table()["cost"]) == close_to([alone.cost, result.cost])
    assert loaded.result(loaded.table()["case"].iloc[-1]).curative.equals(result.curative)
    report.write_report(study, tmp_path / "report.html")
    assert result.curative["description"][0] in (tmp_path / "report.html").read_text()
    report.write_report(study, tmp_path / "ordered.html", net=net)
    verb, (table, label) = result.curative[["action", "element"]].iloc[0]
    assert (
        f"Switching order</b><ol><li>{verb.capitalize()} {table} {label}"
        in (tmp_path / "ordered.html").read_text()
    )


@pytest.mark.slow
def test_series(tmp_path):
    question = asked(0, snapshots=2)
    net, options = network("pypsa", question), keywords("pypsa", question)
    series = pps.run_series(net, **options, window=1, folder=tmp_path / "series")
    again = pps.run_series(net, **options, window=1, folder=tmp_path / "series")
    assert len(series.curative)
    assert again.curative.equals(series.curative)


@pytest.mark.slow
def test_command_line(tmp_path, capsys):
    pp.to_json(network("pandapower", asked(0)), path := str(tmp_path / "net.json"))
    flags = "--contingencies n-1-meshed --emergency-rating 1.6 --overload-cost 500 --curative 1 --max-open 0"
    main(["solve", path, *flags.split(), "--json", "--actions", str(tmp_path / "orders.csv")])
    assert json.loads(capsys.readouterr().out)["curative"]
    assert (tmp_path / "orders.curative.csv").read_text().count("\n") > 1


def loading_by_hand(net, result, outage):
    """The highest, in pandapower's power flow after the outage and its actions."""
    net = copy.deepcopy(net)
    pps.apply(net, result)
    net[outage[0]].loc[outage[1], "in_service"] = False
    for row in result.curative[[lost == outage for lost in result.curative["outage"]]].itertuples():
        if row.action == "tap":
            net.trafo.loc[row.element[1], "tap_pos"] = row.setting
        elif row.action == "split":
            new = pp.create_bus(net, net.bus["vn_kv"][0])
            for element in row.setting["moved"]:
                attach(net, element, new)
        else:
            net[row.element[0]].loc[row.element[1], "in_service"] = row.action == "close"
    pp.rundcpp(net)
    return max(net.res_line["loading_percent"].max(), net.res_trafo["loading_percent"].max())


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("open", {}),
        ("split", {"splittable": [HUB], "switchable": []}),
        ("tap", {"shiftable": [SHIFTER], "switchable": []}),
    ],
)
def test_every_kind_of_action_keeps_the_ratings(kind, options, tmp_path):
    net = equipped(40.0)
    terms = {"contingencies": "n-1-meshed", "emergency_rating": 3.0, "max_open": 0, "work_limit": 100}
    result = pps.run_ots(net, curative=1, **terms, **options)
    assert set(result.curative["action"]) == {kind}
    assert result.cost < pps.run_ots(net, curative_rating=1.0, **terms).cost - 1
    worst = max(loading_by_hand(net, result, outage) for outage in result.curative["outage"])
    check = pps.check_security(net, result)
    assert worst <= 100.0001
    assert check.secure
    assert check.summary.at["switched", "max_loading"] >= worst - 1e-4
    assert pps.evaluate(net, result).cost == close_to(result.cost)
    assert not pps.check_security(net, result, emergency_rating=1.0).secure
    written = pps.write_actions(net, result, tmp_path / "orders.json")
    rows = json.loads(written.curative_paths[0].read_text())["actions"]
    assert len({row["outage"] for row in rows}) == len(result.curative)
    assert all(row["cleared"] for row in rows)


def test_a_curative_order_names_the_switch_that_is_permitted_after_that_outage(tmp_path):
    """Of three parallel lines, the weak one has a breaker at each end, and either opens it."""
    net = pp.create_empty_network()
    source, town, *bays = pp.create_buses(net, 4, 100.0)
    pp.create_ext_grid(net, source)
    pp.create_load(net, town, 90.0)
    for ends, mw in (((source, town), 200), ((source, town), 200), (bays, 40)):
        pp.create_line_from_parameters(net, *ends, 1, 0, 10, 0, mw / 100 / 3**0.5, max_loading_percent=100)
    pp.create_switches(net, [source, town], bays, "b", type="CB")
    listed = {f"breaker {at}": ("open", ("switch", at)) for at in (0, 1)}
    first, second = read_options(net, {"permitted": listed}).permitted.actions
    named = [
        one._replace(preventive=False, after=((("line", line),),)) for line, one in enumerate((first, second))
    ]
    terms = {"contingencies": [("line", 0), ("line", 1)], "emergency_rating": 3.0, "objective": "overload"}
    result = pps.run_ots(net, curative=1, permitted=Permitted(tuple(named)), threads=1, **terms)
    written = pps.write_actions(net, result, tmp_path / "orders.json")
    rows = json.loads(written.curative_paths[0].read_text())["actions"]
    assert [(row["outage"], row["table"], row["label"]) for row in rows] == [
        ("line 0", "switch", 0),
        ("line 1", "switch", 1),
    ]


@pytest.mark.parametrize("power_flow", ["dc", pytest.param("ac", marks=pytest.mark.slow)])
def test_curative_actions_follow_a_group_in_whatever_order_it_is_named(power_flow):
    net = equipped(40.0)
    group = [("line", 4), ("load", pp.create_load(net, HUB, 0.1, controllable=False))]
    terms = {"emergency_rating": 3.0, "max_open": 0, "work_limit": 100}
    result = pps.run_ots(net, contingencies=[group], curative=1, **terms)
    same, other = (
        pps.check_security(net, result, contingencies=[named], power_flow=power_flow).summary
        for named in (group, group[::-1])
    )
    assert len(result.curative)
    assert other.at["switched", "max_loading"] == close_to(same.at["switched", "max_loading"])
    assert power_flow == "ac" or other.at["switched", "max_loading"] <= 100.0001


def test_the_exact_method_leaves_a_station_that_is_too_large_to_list_to_the_search():
    net = equipped(40.0)
    for _ in range(40):
        pp.create_load(net, HUB, 0.01, controllable=False)
    terms = {"contingencies": [("line", 4)], "emergency_rating": 3.0, "curative": 1}
    result = pps.run_ots(net, splittable=[HUB], max_open=1, method="exact", work_limit=20, **terms)
    assert result.bound <= result.cost + 1e-6 < result.base_cost
    assert pps.check_security(net, result).secure


def test_a_preventive_split_is_undone_after_an_outage(tmp_path):
    net, terms = (
        equipped(40.0),
        {"contingencies": "n-1-meshed", "emergency_rating": 3.0, "overload_cost": 1e3},
    )
    splits = [{"bus": HUB, "moved": [("line", 0), ("line", 2)]}]
    planned = pps.evaluate(net, splits=splits, curative=1, **terms)
    merge = CurativeAction(0, 0, "merge", ("bus", HUB), {"bus": HUB}, "", 0.0)
    result = pps.evaluate(net, replace(planned, curative_actions=[merge]))
    (late,) = Origin(net, result).after_actions.values()
    merged = copy.deepcopy(net)
    pps.apply(merged, result)
    net.gen["p_mw"], net.line.loc[0, "in_service"] = merged.gen["p_mw"], False
    pp.rundcpp(net)
    assert late[: len(net.line)] == pytest.approx(net.res_line["p_from_mw"].abs().to_numpy(), abs=1e-6)
    net = equipped(40.0)
    written = pps.write_actions(net, result, tmp_path / "orders.csv")
    assert "back to the first busbar" in written.curative_paths[0].read_text()


@pytest.mark.slow
def test_the_dispatch_sets_a_continuous_shifter_for_each_outage():
    question = replace(asked(1), contingencies=asked(1).case.n_1())
    net, options = network("pypsa", question), keywords("pypsa", question, ()) | {"max_open": 0}
    net.transformers[["phase_shift_min", "phase_shift_max"]] = -8.0, 8.0
    result = pps.run_ots(net, **options, shiftable="all", work_limit=100)
    assert result.curative["setting"].nunique() > 1
    assert (
        result.cost < pps.run_ots(net, **options | {"curative": 0}, curative_rating=1, shiftable="all").cost
    )
    assert pps.evaluate(net, result).cost == close_to(result.cost)
    assert pps.check_security(net, result).secure == (result.overload < 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_pypowsybl_replays_the_strategy(tmp_path):
    files = pytest.importorskip("operator_files")
    net = pps.read_network(files.export(grid := files.ucte_network(), tmp_path))
    terms = {"contingencies": "n-1-meshed", "emergency_rating": 3.0, "objective": "margin", "work_limit": 100}
    result = pps.run_ots(
        net, curative=2, shiftable="all", closable="all", max_open=1, power_flow="dc", **terms
    )
    written = pps.write_actions(net, result, tmp_path / "a.json")
    for action in json.loads(written.powsybl_path.read_text())["actions"]:
        grid.update_branches(id=action["elementId"], connected1=False, connected2=False)
    analysis, (_, outages, actions, strategies) = (
        files.pypowsybl.security.create_analysis(),
        written.curative_paths,
    )
    analysis.add_contingencies_from_json_file(str(outages))
    analysis.add_actions_from_json_file(str(actions))
    analysis.add_operator_strategies_from_json_file(str(strategies))
    analysis.add_monitored_elements(branch_ids=grid.get_branches().index.tolist())
    flows = analysis.run_dc(grid).branch_results["p1"].abs().drop("", level="operator_strategy_id")
    ratings = {
        row.name: row.permanent_limit_mva for table in (net.line, net.trafo) for row in table.itertuples()
    }
    assert {"close", "tap"} <= set(result.curative["action"])
    assert flows.groupby("branch_id").max().sub(pd.Series(ratings)).max() == pytest.approx(
        result.cost, abs=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "without", "greedy"),
    [
        ("case5_pjm", 22869.596, 22310.000),
        ("case57_ieee", 37492.657, 37354.945),
        ("case118_ieee", 221097.208, 176726.257),
    ],
)
def test_the_reference_costs_are_met(name, without, greedy):
    terms = {"contingencies": "n-1-meshed", "emergency_rating": 1.5, "overload_cost": 1000, "max_open": 0}
    result = pps.run_ots(pglib(name), curative=1, work_limit=60, **terms)
    assert result.base_cost == close_to(without)
    assert result.bound <= result.cost <= greedy + 1e-2
