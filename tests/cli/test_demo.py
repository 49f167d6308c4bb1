"""The demo without options: what it prints is checked against pandapower's own power flows."""

import copy
import json
import re

import pytest

import pp_switching as pps
from pp_switching.cli import demo, main

pp = pytest.importorskip("pandapower")


def check_the_remedy(text):
    """Takes the outage and the split as they are printed."""
    lost, before, bus, moved, after = re.search(
        r"Outage: line (\S+) trips, and a line is loaded to (\d+) %\. "
        r"Remedy: split bus (\d+), moving (.+?)\. The highest loading falls to (\d+) %\. The report",
        text,
    ).groups()
    net, bus = demo.network(), int(bus)
    pps.apply(net, pps.evaluate(net, contingencies="n-1-meshed", overload_cost=demo.OPTIONS["overload_cost"]))

    def highest_loading():
        pp.runpp(net, numba=False, enforce_q_lims=True)
        return net.res_line["loading_percent"].max()

    net.line.loc[net.line["name"] == lost, "in_service"] = False
    assert highest_loading() == pytest.approx(float(before), abs=0.6)
    busbar = pp.create_bus(net, net.bus.at[bus, "vn_kv"])
    for name in moved.split(", "):  # parallel circuits share a name
        ends = net.line.loc[net.line["name"] == name, ["from_bus", "to_bus"]].stack()
        net.line.at[ends.index[ends == bus][0]] = busbar
    assert highest_loading() == pytest.approx(float(after), abs=0.6)
    assert float(after) < 100 < float(before)


def test_the_demo_shows_splits_with_their_checks_and_ends_with_a_remedy(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (mine := tmp_path / "demo-report.html").write_text("mine")
    assert main(["demo", "--json", "answer.json"]) == 0
    printed, answer = capsys.readouterr(), json.loads((tmp_path / "answer.json").read_text())
    text = " ".join(printed.out.split())
    assert printed.err == ""
    assert mine.read_text() == "mine"
    assert text.endswith("is demo-report-2.html.")
    page = (tmp_path / "demo-report-2.html").read_text("utf-8")
    assert "plotly" in page and "N-1 check in AC" in re.search('<p class="verdict.*?</p>', page)[0]
    assert answer["splits"]
    assert "After outages, in DC: secure" in text
    assert "In AC: passed" in text
    assert "reactive limits: not secure" in text
    check_the_remedy(text)

    steps = re.findall(r"^\d +(?:split|open) .* ([\d,.]+) +[\d,.]+$", printed.out, re.MULTILINE)
    worth = [float(figure.replace(",", "")) for figure in steps]
    assert len(worth) == len(answer["actions"]) <= 3
    assert min(worth) > 0
    assert sum(worth) == pytest.approx(answer["base_cost"] - answer["cost"], abs=0.02)

    net = demo.network()
    result = pps.evaluate(
        net,
        [(branch["table"], branch["label"]) for branch in answer["opened"]],
        splits=[{"bus": own["bus"], "moved": list(map(tuple, own["moved"]))} for own in answer["splits"]],
        contingencies="n-1-meshed",
    )
    assert result.cost == pytest.approx(answer["cost"])
    pps.apply(net, result)
    pp.runpp(in_ac := copy.deepcopy(net), numba=False)
    assert f"The highest loading is {in_ac.res_line['loading_percent'].max():.0f} %" in text
    assert in_ac.res_bus["vm_pu"].between(0.94, 1.06).all()
    for line in net.line.index[net.line["in_service"]][::6]:
        net.line.loc[line, "in_service"] = False
        pp.rundcpp(net, numba=False)
        assert net.res_bus["va_degree"].isna().any() or net.res_line["loading_percent"].max() < 100.001
        net.line.loc[line, "in_service"] = True
