"""The objectives that start from a net's set-points, against rundcpp."""

import copy

import numpy as np
import pandas as pd
import pytest
from scheduled import Question, build, by_unit, close_to, random_case

import pp_switching as pps

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")


def plain_net():
    """No costs and no limits on units, and one of each element that injects."""
    net = build("pandapower", random_case(2, ["shift", "trafo3w"]))
    net.poly_cost = net.poly_cost.iloc[:0]
    for table in ("gen", "ext_grid", "storage"):
        net[table] = net[table].drop(columns=["min_p_mw", "max_p_mw", "controllable"], errors="ignore")
    net.dcline["loss_mw"] = 0.5
    pp.create_dcline(net, 3, 2, -9.0, 4.0, 0.7, 1.0, 1.0, index=9)
    pp.create_sgen(net, 3, 30.0, scaling=0.8, max_p_mw=10.0)
    pp.create_load(net, 4, 11.0, controllable=True, min_p_mw=0.0, max_p_mw=5.0, index=30)
    pp.create_ward(net, 5, 4.0, 0.0, 3.0, 0.0)
    pp.create_shunt(net, 1, 0.0, 2.0)
    pp.create_motor(net, 2, 6.0, 0.9)
    return net


def excess(net):
    """By line, trafo and winding, from rundcpp. These nets are rated at 100 MW for 100 %."""
    pp.rundcpp(net)
    ends = [("line", "from"), ("trafo", "hv"), *(("trafo3w", side) for side in ("hv", "mv", "lv"))]
    over = [net[f"res_{t}"][f"p_{end}_mw"].abs() - net[t]["max_loading_percent"] for t, end in ends]
    return np.nan_to_num(np.concatenate(over)).clip(0)


LOST = [("line", 0), ("line", 3), ("trafo", 6), ("trafo3w", 0), ("gen", 2), ("sgen", 0), ("load", 30)]
LOST += [("dcline", 5), ("dcline", 9), ("ward", 0), ("storage", 6), ("bus", 5), ("dcline", 10)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "groups",
    [
        [[element] for element in LOST],
        [LOST[1:9:2] + LOST[-1:]],
        *([[element]] for element in LOST),
    ],
)
def test_overloads_equal_rundcpp_outage_by_outage(groups):
    net = plain_net()
    far, fed = pp.create_buses(net, 2, 100.0)  # an island of its own, behind a dcline
    pp.create_ext_grid(net, far)
    pp.create_line_from_parameters(net, far, fed, 1.0, 0.0, 9.0, 0.0, 3**-0.5, max_loading_percent=10.0)
    pp.create_load(net, fed, 30.0)
    pp.create_dcline(net, 4, fed, 20.0, 2.0, 0.3, 1.0, 1.0, index=10)
    net.line["max_loading_percent"] *= 0.3
    result = pps.evaluate(net, [("line", 7)], objective="overload", contingencies=groups)
    switched = copy.deepcopy(net)
    pps.apply(switched, result)
    worst = excess(switched)
    for group in groups:
        after = copy.deepcopy(switched)
        for table, label in group:
            after[table].loc[label, "in_service"] = False
        worst = np.maximum(worst, excess(after))
    assert result.cost == close_to(worst.sum())
    assert net.res_line["overload_mw"].to_numpy() == close_to(worst[: len(net.line)])
    assert net.res_trafo3w["overload_mw"].item() == close_to(worst[-3:].sum())


def test_applying_an_overload_result_changes_only_statuses():
    net = plain_net()
    before = copy.deepcopy(net)
    pps.apply(net, pps.evaluate(net, [("line", 7)], objective="overload"))
    before.line.loc[7, "in_service"] = False
    for table in ("line", "gen", "sgen", "load", "storage", "dcline", "ext_grid"):
        pd.testing.assert_frame_equal(net[table], before[table])


def test_several_slacks_start_from_the_flows_of_rundcpp():
    net = plain_net()
    pp.create_ext_grid(net, 2, va_degree=-1.5)
    with pytest.warns(pps.SwitchingWarning, match="ext_grid 0 and ext_grid 1 are slacks of one island"):
        result = pps.evaluate(net, objective="overload")
    assert result.cost == close_to(excess(net).sum())


@pytest.mark.parametrize(
    "options", [{"objective": "overload"}, {"objective": "redispatch"}, {"overload_cost": 9}]
)
@pytest.mark.filterwarnings("ignore::pp_switching.SwitchingWarning")
def test_a_net_without_ratings_is_refused(options):
    with pytest.raises(pps.InputError, match=r"No branch .* has a rating.*max_loading_percent"):
        pps.run_ots(networks.example_simple(), **options)


def test_a_table_without_ratings_is_pointed_out():
    net = plain_net()
    del net.line["max_loading_percent"]
    with pytest.warns(pps.SwitchingWarning, match="No line has a rating"):
        pps.evaluate(net, objective="overload")


def test_a_missing_set_point_is_named():
    net = plain_net()
    net.gen.loc[2, "p_mw"] = np.nan
    with pytest.raises(pps.InputError, match="gen 2: p_mw is missing"):
        pps.run_ots(net, objective="overload")


@pytest.mark.slow
def test_set_points_that_are_all_0_are_pointed_out():
    net = networks.case9()
    net.gen["p_mw"] = 0.0
    with pytest.warns(pps.SwitchingWarning, match="the slack alone supplies"):
        pps.evaluate(net, objective="overload")


def test_redispatch_warns_of_units_without_a_minimum_though_the_net_has_no_costs():
    with pytest.warns(pps.SwitchingWarning, match="gen 1, 2, 3, 4: there is no min_p_mw"):
        pps.evaluate(plain_net(), objective="redispatch", overload_cost=10)


def test_a_unit_without_prices_is_held_where_others_have_some():
    case = random_case(1, ["prices"])
    question = Question(case, "redispatch", price=200.0)
    options = question.options("pandapower")
    free = pps.evaluate(build("pandapower", case), **options)
    unit = int(by_unit("pandapower", case, free, "redispatch_up").argmax())
    held = Question(case.with_unit(unit, up=np.nan, down=np.nan), "redispatch", price=200.0)
    with pytest.warns(pps.SwitchingWarning, match=f" {unit} has no redispatch price"):
        result = pps.evaluate(build("pandapower", held.case), **options)
    assert result.cost == close_to(held.value())
    assert result.cost > free.cost + 1


def test_prices_that_are_all_0_count_as_none():
    question = Question(random_case(1), "redispatch", price=200.0)
    net = build("pandapower", question.case)
    net.poly_cost[["redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"]] = 0.0
    with pytest.warns(pps.SwitchingWarning, match="Every redispatch price is 0"):
        result = pps.evaluate(net, **question.options("pandapower"))
    assert result.cost == close_to(question.value())


def test_prices_that_pay_for_moving_both_ways_are_refused():
    case = random_case(1, ["prices"]).with_unit(2, up=5.0, down=-6.0)
    with pytest.raises(pps.InputError, match="redispatch prices of gen 2"):
        pps.evaluate(build("pandapower", case), objective="redispatch")


def test_a_contingency_that_is_unknown_is_named():
    with pytest.raises(pps.InputError, match="unknown or not in service"):
        pps.evaluate(plain_net(), objective="overload", contingencies=[("gen", 77)])


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
def test_the_tables_hold_redispatch_and_overload_and_survive_saving(suffix, tmp_path):
    case = random_case(1, ["prices", "shift"])
    net, options = build("pandapower", case), {"objective": "redispatch", "overload_cost": 45.0}
    net.line["max_loading_percent"] *= 0.5
    before = copy.deepcopy(net)
    result = pps.run_ots(net, max_open=1, contingencies="n-1-meshed", **options)
    pps.write_network(net, path := tmp_path / f"net{suffix}")
    saved = pps.read_network(path)
    pp.rundcpp(before)
    total = 0.0
    for table, column, sign in (
        ("ext_grid", "p_mw", 1),
        ("gen", "p_mw", 1),
        ("storage", "p_mw", -1),
        ("dcline", "p_from_mw", 1),
    ):
        own = saved[f"res_{table}"]
        moved = sign * (own[column] - before[f"res_{table}"][column]).to_numpy()
        assert own["redispatch_up_mw"].to_numpy() == close_to(moved.clip(0))
        assert own["redispatch_down_mw"].to_numpy() == close_to((-moved).clip(0))
        total += own["cost"].sum()
    summary = saved.res_switching.iloc[0]
    overload = saved.res_line["overload_mw"].sum() + saved.res_trafo["overload_mw"].sum()
    assert min(total, overload) > 1
    assert (summary["objective"], summary["overload"]) == ("redispatch", close_to(overload))
    assert (summary["base_overload"], summary["cost"]) == close_to(
        (result.base_overload, total + 45 * overload)
    )
    assert pps.evaluate(saved, result.opened, contingencies="n-1-meshed", **options).cost == close_to(
        result.cost
    )

    pps.apply(saved, result)
    pp.rundcpp(saved)
    assert saved.res_line["p_from_mw"].to_numpy() == close_to(net.res_line["p_from_mw"].to_numpy())
    pps.evaluate(net)
    assert "overload_mw" not in net.res_line and "redispatch_up_mw" not in net.res_gen


def triangle():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110.0)
    pp.create_lines_from_parameters(net, [0, 1, 0], [1, 2, 2], 10, 0.01, 0.4, 0, 1.0, max_loading_percent=100)
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 1, 20.0, scaling=0.5, min_p_mw=0.0, max_p_mw=200.0, slack_weight=1.0)
    pp.create_load(net, 2, 120.0)
    return net


def test_a_shared_slack_holds_in_rundcpp_and_in_the_ac_check():
    net = triangle()
    result = pps.evaluate(net, objective="overload", distributed_slack=True)
    flows = np.array([55 - 65, 55 + 2 * 65, 2 * 55 + 65]) / 3  # each takes half of the 110 MW that lack
    assert result.data["flow"].to_numpy()[0] == pytest.approx(flows)
    loading = pps.check_ac(net, result).summary.at["switched", "max_loading"]
    assert loading == pytest.approx(100 * flows.max() / (np.sqrt(3) * 110), rel=0.01)
    pps.apply(net, result)
    pp.rundcpp(net)
    assert net.res_line.p_from_mw.to_numpy() == pytest.approx(flows)
    pps.revert(net, result)
    assert net.gen.p_mw.tolist() == [20.0]


def test_a_weight_that_shares_no_imbalance_is_named():
    net = triangle()
    pp.create_xward(net, 2, 4.0, 0, 0, 0, 1, 1, 1.0, slack_weight=1.0)
    with pytest.warns(pps.SwitchingWarning, match="xward 0: its slack_weight"):
        pps.evaluate(net, objective="overload", distributed_slack=True)
    assert net.res_gen.p_mw.tolist() == pytest.approx([10 + 114 / 2])


def test_storage_that_is_held_beyond_its_limits_is_named():
    net = triangle()
    pp.create_storage(net, 2, 10.0, 100.0, scaling=2.0, controllable=True, min_p_mw=-15.0, max_p_mw=15.0)
    with pytest.raises(pps.InputError, match=r"storage 0: p_mw times scaling .* hold_storage"):
        pps.evaluate(net, objective="redispatch", hold_storage=True)
    net.storage["scaling"] = 1.5
    pps.evaluate(net, objective="redispatch", hold_storage=True)
    assert net.res_storage.p_mw.tolist() == pytest.approx([15.0])


@pytest.mark.parametrize("order", [1, -1])
def test_a_windings_factor_goes_before_that_of_its_transformer(order):
    net = triangle()
    middle, low = pp.create_bus(net, 20.0), pp.create_bus(net, 10.0)
    pp.create_transformer3w(net, 2, middle, low, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100)
    pp.create_loads(net, [middle, low], [20.0, 30.0])
    factors = dict([(("trafo3w_lv", 0), 1.0), (("trafo3w", 0), 0.5)][::order])
    result = pps.evaluate(net, objective="overload", rating_factor=factors)
    assert result.cost == pytest.approx((50 - 63 / 2) + (20 - 25 / 2))
