"""What an error advises must work when it is followed."""

import re

import pytest
from study_networks import ANY_HOST, HOSTS, LINES, line, network, scheduled

import pp_switching as pps
from pp_switching import report, studies


def advice(call, *arguments, **options):
    with pytest.raises(pps.InputError) as caught:
        call(*arguments, **options)
    return str(caught.value)


def followed(message, **names):
    """Runs the call of `evaluate` that a message spells out."""
    return eval(re.search(r"evaluate\(net[^)]*\)", message)[0], {"evaluate": pps.evaluate, **names})


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize(("outage", "new_bridges"), [(True, True), (False, False), (True, False)])
def test_an_opening_that_leaves_a_bridge(host, outage, new_bridges):
    net, opened, bridge = network(host), [line(host, "ac")], line(host, "ab")
    options = {"contingencies": [bridge] if outage else None, "new_bridges": new_bridges, "overload_cost": 99}
    message = advice(pps.evaluate, net, opened, **options)
    assert "that of {} {}".format(*bridge) in message
    assert ("new_bridges=True" in message, "contingencies" in message) == (not new_bridges, outage)
    if "new_bridges=True" in message:
        options["new_bridges"] = True
    if "contingencies" in message:
        options["contingencies"] = None
    assert pps.evaluate(net, opened, **options).cost == pytest.approx(1500)


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_a_result_with_a_split_on_a_changed_network(host):
    lines = LINES | {"ab2": 200.0, "ac2": 200.0}
    moved = [line(host, name, lines) for name in ("ac", "ab2")]
    splits = [{"bus": "a" if host == "pypsa" else 0, "moved": moved}]
    result, net = pps.evaluate(network(host, lines=lines), splits=splits), network(host, 140.0, lines=lines)
    again = followed(advice(pps.check_security, net, result), net=net, result=result)
    assert again.splits == result.splits != []
    assert again.cost == pytest.approx(1400)
    assert len(pps.check_security(net, again).summary) == 2


@pytest.mark.slow
def test_a_report_of_one_result(tmp_path):
    net, options = scheduled(network(ANY_HOST)), {"objective": "redispatch"}
    result = pps.evaluate(net, [line(ANY_HOST, "ac")], **options)
    before = followed(advice(report.write_report, result, tmp_path / "a.html"), net=net, options=options)
    report.write_report(studies.compare(before, result), tmp_path / "a.html")
    assert "The cost of redispatch falls from 120.00 to 0.00" in (tmp_path / "a.html").read_text("utf-8")


def test_prices_of_a_study_of_overload():
    net = scheduled(network(ANY_HOST))
    message = advice(studies.sweep(net, [0], objective="overload").table, "lmp")
    assert "Leave that objective out, and price the overloads with overload_cost" in message
    assert studies.sweep(net, [0], overload_cost=30).table("lmp")["lmp"].tolist() == pytest.approx(
        [10, 20, 30]
    )
