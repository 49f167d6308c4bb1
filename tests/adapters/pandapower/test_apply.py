"""Which branches may change, and making a result the net's input."""

import copy

import pytest
from adapters.pandapower.nets import (
    KV,
    add_line,
    assert_power_flow_confirms,
    assert_same_net,
    bundled,
    pp,
    triangle,
    zoo,
)

import pp_switching as pps
from pp_switching.errors import SwitchingWarning


def test_apply_twice_is_apply_once():
    net = zoo()
    result = pps.run_ots(net, max_open=1)
    lines = net.line
    pps.apply(net, result)
    assert net.line is lines and not net.line.in_service[0]
    assert net.line.in_service.equals(net.res_line.in_service)
    once = copy.deepcopy(net)
    pps.apply(net, result)
    assert_same_net(net, once)


def test_apply_to_a_saved_copy_whose_rows_are_in_another_order():
    net = zoo()
    saved = pp.from_json_string(pp.to_json(net))
    saved.bus, saved.line, saved.gen = saved.bus.iloc[::-1], saved.line.iloc[::-1], saved.gen.iloc[::-1]
    pps.apply(saved, pps.run_ots(net, max_open=1))
    pp.rundcpp(saved)
    assert saved.res_line.p_from_mw.to_dict() == pytest.approx(net.res_line.p_from_mw.to_dict(), abs=1e-6)


def test_a_second_result_replaces_the_first():
    net = triangle()
    unswitched = pps.evaluate(net, [])
    pps.apply(net, pps.run_ots(net))
    with pytest.warns(SwitchingWarning, match="line 0: .* closed it again"):
        pps.apply(net, unswitched)
    pp.rundcpp(net)
    assert net.res_line.p_from_mw.tolist() == pytest.approx([40, 20, 20])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: net.update(bundled("case5")), "buses"),
        (lambda net: net.line.drop(0, inplace=True), "no line 0"),
        (lambda net: add_line(net, 0, 1), "line 3 is not in the result"),
        (
            lambda net: net.line.replace({"x_ohm_per_km": {10.0: 11.0}}, inplace=True),
            "line 1 has another reactance",
        ),
        (lambda net: net.line.replace({"from_bus": {1: 0}}, inplace=True), "connected differently"),
        (lambda net: pp.create_load(net, 1, 5.0), "load 1 is not in the result"),
        (lambda net: net.gen.drop(0, inplace=True), "gen 0 is missing"),
        (lambda net: net.gen.replace({"bus": {2: 1}}, inplace=True), "gen 0 is at another bus"),
    ],
)
def test_a_result_of_another_net_is_refused_before_any_change(change, message):
    result, other = pps.run_ots(triangle()), triangle()
    change(other)
    before = copy.deepcopy(other)
    with pytest.raises(pps.InputError, match=f"does not belong.*{message}"):
        pps.apply(other, result)
    assert_same_net(other, before)


def test_a_changed_load_is_warned_of():
    net = triangle()
    result = pps.run_ots(net)
    net.load["p_mw"] = 120.0
    with pytest.warns(SwitchingWarning, match="load 0 have changed"):
        pps.apply(net, result)


def test_angles_with_no_reference_leave_the_ext_grids_own():
    net = triangle()
    net.ext_grid["va_degree"] = 50.0
    replay = assert_power_flow_confirms(net, pps.run_ots(net, angle_limit=0.1))
    assert replay.ext_grid.va_degree.tolist() == [50]


def test_a_switchable_column():
    net = triangle()
    net.line["switchable"] = [False, True, True]
    assert pps.run_ots(net).opened == []
    assert pps.run_ots(net, switchable=[("line", 0)]).opened == [("line", 0)]
    net.line["switchable"] = [False, None, None]
    with pytest.raises(pps.InputError, match="line 1, 2: switchable must be True or False"):
        pps.run_ots(net)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["out of service", "open switch"])
def test_a_closable_line_is_put_in(how):
    net = triangle()
    useful, useless = add_line(net, 0, 2, 1.0, 500.0), add_line(net, 0, 2, 1.0, 1.0)
    for line in (useful, useless):
        if how == "open switch":
            pp.create_switch(net, 2, line, "l", closed=False)
        else:
            net.line.loc[line, "in_service"] = False
    result = pps.run_ots(net, switchable=[], closable=[("line", useful), ("line", useless)])
    assert (result.closed, result.opened) == ([("line", useful)], [])
    assert (result.base_cost, result.cost) == pytest.approx((2600, 1000))
    replay = assert_power_flow_confirms(net, result)
    assert replay.line.in_service.equals(net.res_line.in_service)
    assert replay.switch.closed.tolist() == ([True, False] if how == "open switch" else [])


@pytest.mark.parametrize(
    ("branch", "message"),
    [
        (("line", 3), "line 3, which would energise bus 3"),
        (("line", 1), "line 1, which is closed already"),
        (("line", 9), "line 9, which is not in net.line"),
        (("load", 0), "load 0, but only"),
    ],
)
def test_what_cannot_be_closed_is_named(branch, message):
    net = triangle()
    add_line(net, 1, pp.create_bus(net, KV), in_service=False)
    with pytest.raises(pps.InputError, match=message):
        pps.run_ots(net, closable=[branch])
